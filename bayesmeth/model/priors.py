"""Priors as a model file writes them, and the hyperparameters that they govern."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from bayesmeth._errors import suggest

LOG_DECAY_VARIANCE = 5.0
PACF_VARIANCE = 1 / 0.15
WALK_START_SD = 10.0


@dataclass(frozen=True)
class Prior:
    """Gamma(shape, rate) on a precision, or the penalised-complexity prior P(sd > u) = alpha."""

    kind: Literal["gamma", "pc"]
    parameters: tuple[float, float]


@dataclass(frozen=True)
class BetaPrior:
    """Beta(a, b) on an inclusion probability that all terms share."""

    a: float
    b: float


VAGUE = Prior("gamma", (1.0, 5e-5))


@dataclass(frozen=True)
class Hyperparameter:
    """One hyperparameter of a model, fixed or free.

    Its internal value is theta = log(value) on the "log" scale and log((1 + r) / (1 - r)) on the
    "logit" scale. `parameters` is (shape, rate) for "gamma", (u, alpha) for "pc", (mean, variance)
    of theta for "normal", and empty for "fixed".
    """

    name: str
    scale: Literal["log", "logit"]
    prior: Literal["fixed", "gamma", "pc", "normal"]
    parameters: tuple[float, ...]
    fixed: float | None

    def natural(self, theta: Any) -> Any:
        return np.exp(theta) if self.scale == "log" else np.tanh(np.divide(theta, 2))

    def internal(self, value: Any) -> Any:
        return np.log(value) if self.scale == "log" else 2 * np.arctanh(value)


def keyword(word: Any) -> Any:
    """The file's own words, unlike the names of columns, may be in any letter case."""
    return word.strip().lower() if isinstance(word, str) else word


def precision_hyperparameter(owner: str, precision: float | Prior) -> Hyperparameter:
    name = f"{owner}.precision"
    if isinstance(precision, Prior):
        return Hyperparameter(name, "log", precision.kind, precision.parameters, None)
    return Hyperparameter(name, "log", "fixed", (), precision)


def shape_hyperparameter(
    name: str, scale: Literal["log", "logit"], variance: float, fixed: float | None
) -> Hyperparameter:
    """A decay or a partial autocorrelation: fixed, or normal about 0 on its internal scale."""
    if fixed is None:
        return Hyperparameter(name, scale, "normal", (0.0, variance), None)
    return Hyperparameter(name, scale, "fixed", (), fixed)


def number_between(value: Any, low: float, high: float, expected: str) -> float:
    """`value` as a float strictly inside (low, high). Text and booleans are not numbers."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise ValueError(f"expected {expected}, got {value!r:.60}")
    return float(value)


def positive(value: Any) -> float:
    return number_between(value, 0, math.inf, "a positive number")


def probability(value: Any) -> float:
    return number_between(value, 0, 1, "a probability above 0 and below 1")


def _read_precision(value: Any) -> float | Prior:
    forms = "a positive number, { gamma = [shape, rate] } or { pc = [u, alpha] }"
    if isinstance(value, Prior):
        return value
    if not isinstance(value, Mapping) or len(value) != 1:
        return number_between(value, 0, math.inf, forms)
    ((kind, pair),) = value.items()
    if (kind := keyword(kind)) not in ("gamma", "pc"):
        raise ValueError(f"unknown prior {kind!r}; {suggest(str(kind), ['gamma', 'pc'])}")
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise ValueError(f"{kind} takes two numbers; write {forms}")
    return Prior(kind, (positive(pair[0]), (probability if kind == "pc" else positive)(pair[1])))


def _write_precision(value: float | Prior) -> Any:
    return {value.kind: list(value.parameters)} if isinstance(value, Prior) else value


Precision = Annotated[
    float | Prior, PlainValidator(_read_precision), PlainSerializer(_write_precision)
]
