"""A stationary autoregression of order 1 to 3, with variance 1 / precision.

It takes one step to each distinct position, fitted or not. Its shape is given by its partial
autocorrelations r, whose internal scale is log((1 + r) / (1 - r)).
"""

import math
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator, model_validator

from bayesmeth.model.priors import Hyperparameter, NormalPrior, hyperparameter, number_between
from bayesmeth.model.tables import BadKey, Count
from bayesmeth.terms.base import START, Process, by_history

_ORDERS = (1, 2, 3)
_LOGIT_PACF = NormalPrior((0.0, 1 / 0.15))
# Long, short, alternating and oscillating correlation can each have a mode.
_SHAPES = [
    *((first,) for first in (2.5, 5.0, 0.5, -2.0)),
    *((first, -2.5) for first in (3.0, 1.0, -1.0)),
    (1.0, 3.0),
    *((1.0, second, third) for second in (-1.0, 1.0) for third in (-2.5, 3.0)),
]


def _correlations(value: Any) -> tuple[float, ...]:
    listed = value if isinstance(value, list | tuple) else [value]
    return tuple(number_between(r, -1, 1, "numbers above -1 and below 1") for r in listed)


_Correlations = Annotated[
    tuple[float, ...], PlainValidator(_correlations), PlainSerializer(lambda values: list(values))
]


class Autoregression(Process):
    order: Count = 1
    pacf: _Correlations | None = None

    FIRST_KEYS = ("kind", "name", "order", "over", "by")
    by_rank = True

    @classmethod
    def _complete(cls, data: dict[str, Any]) -> dict[str, Any]:
        if isinstance(data.get("pacf"), list | tuple):
            data.setdefault("order", max(len(data["pacf"]), 1))
        return super()._complete(data)

    @model_validator(mode="after")
    def _order_in_range(self) -> "Autoregression":
        if self.order not in _ORDERS:
            raise BadKey("order", f"expected 1, 2 or 3, got {self.order}")
        if self.pacf is not None and len(self.pacf) != self.order:
            raise BadKey("pacf", f"order {self.order} needs as many values, got {len(self.pacf)}")
        return self

    @property
    def label(self) -> str:
        return f"ar{self.order}" if self.name == self.kind else self.name

    @property
    def memory(self) -> int:
        return self.order

    def hyperparameters(self) -> list[Hyperparameter]:
        given: Sequence[Any] = self.pacf or [_LOGIT_PACF] * self.order
        shape = [hyperparameter(f"{self.name}.pacf{k}", r, "logit") for k, r in enumerate(given, 1)]
        return super().hyperparameters() + shape

    def initial_points(self, gap: float, variance: float) -> list[tuple[float, ...]]:
        shapes = (shape for shape in _SHAPES if len(shape) <= self.order)
        return [(-math.log(variance), *shape, 0.0, 0.0)[: 1 + self.order] for shape in shapes]

    @staticmethod
    def state_space(theta: Any, gap: float, lead: float, transition: Any, noise: Any) -> None:
        """The state is the last three values. theta comes padded with zeros for a lower order."""
        (r1, left1), (r2, left2), (r3, left3) = _pacf(theta[1]), _pacf(theta[2]), _pacf(theta[3])
        variance, first = np.exp(-theta[0]), r1 - r2 * r1
        phi = first - r3 * r2, r2 - r3 * first, r3  # by Durbin and Levinson's recursion
        autocovariance = variance, variance * r1, variance * (first * r1 + r2)
        for i in range(3):
            transition[i, i] = 0.0 if gap == START else 1.0
            for j in range(3 if gap == START else 0):
                noise[i, j] = autocovariance[abs(i - j)]
        for _ in range(int(gap)):
            for i in range(3):
                for j in range(3):
                    shock = transition[i, 0] * transition[j, 0]
                    noise[i, j] += shock * variance * left1 * left2 * left3
            for j in range(3):
                a, b, c = transition[0, j], transition[1, j], transition[2, j]
                transition[0, j] = phi[0] * a + phi[1] * b + phi[2] * c
                transition[1, j], transition[2, j] = a, b

    stan = """
        // Durbin-Levinson: row k + 1 predicts from k earlier values.
        int K = rows(theta) - 1;
        matrix[K + 1, K + 1] table = rep_matrix(0, K + 1, K + 1);
        table[1, K + 1] = exp(-theta[1]);
        for (k in 1:K) {
          real r = tanh(theta[k + 1] / 2);
          for (j in 1:(k - 1)) {
            table[k + 1, j] = table[k, j] - r * table[k, k - j];
          }
          table[k + 1, k] = r;
          table[k + 1, K + 1] = table[k, K + 1] / square(cosh(theta[k + 1] / 2));
        }
        return table[depth];
    """

    def conditionals(self, xp: Any, theta: Any, gap: Any, history: Any) -> tuple[list[Any], Any]:
        weights, left = _durbin_levinson(theta[1:], xp)
        by_lag = [by_history(history, column) for column in zip(*weights, strict=True)]
        return by_lag, xp.exp(-theta[0]) * by_history(history, left)


def _pacf(logit: Any) -> tuple[Any, Any]:
    """r, and 1 - r^2 without cancellation."""
    odds = np.exp(logit)
    return (odds - 1.0) / (odds + 1.0), 4.0 * odds / ((odds + 1.0) * (odds + 1.0))


def _durbin_levinson(logit_pacf: Sequence[Any], xp: Any) -> tuple[list[list[Any]], list[Any]]:
    """Entry k predicts a stationary series of variance 1 from k earlier values: their weights,
    padded with zeros, and the variance that is left. `xp` is NumPy or PyTensor."""
    weights: list[list[Any]] = [[]]
    left: list[Any] = [1.0]
    for logit in logit_pacf:
        r, last = xp.tanh(logit / 2), weights[-1]
        weights.append([a - r * b for a, b in zip(last, last[::-1], strict=True)] + [r])
        left.append(left[-1] / xp.cosh(logit / 2) ** 2)
    return [row + [0.0] * (len(logit_pacf) - len(row)) for row in weights], left
