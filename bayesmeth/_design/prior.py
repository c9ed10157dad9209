"""Draws from a model's prior, and of data given them.

Studies judge the methods by these draws, so nothing here is shared with any method.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from bayesmeth._design.design import Design
from bayesmeth._errors import InputError
from bayesmeth.model.priors import WALK_START_SD, BetaPrior, Hyperparameter
from bayesmeth.studies import simulate as processes

_LARGEST_MEAN_COUNT = 1e15  # beyond it a float no longer holds every whole number
_TRIES, _TRIES_AT_ONCE = 100, 2000


@dataclass(frozen=True)
class Truth:
    """One draw. Sites are in the design's order.

    `parameters` has the intercept as a fit reports it, each column, and every hyperparameter.
    """

    parameters: dict[str, float]
    linear_predictor: np.ndarray
    value: np.ndarray


def draw_from_prior(
    design: Design, rng: np.random.Generator, given: Mapping[str, float] | None = None
) -> Truth:
    """Parameters, latent values and observations, with the parameters in `given` held fixed.

    A flat intercept must be given. Under an rw1 a given intercept includes the walk's mean.
    """
    model, given = design.model, given or {}
    named = {
        each.name: given.get(each.name, _hyperparameter(each, rng))
        for each in model.hyperparameters()
    }

    def normal(owner: str, count: int) -> np.ndarray:
        return rng.standard_normal(count) / np.sqrt(named[f"{owner}.precision"])

    with np.errstate(all="ignore"):  # a wild draw is refused below
        drawn = zip(design.columns, normal("covariates", len(design.columns)), strict=True)
        coefficients = {name: given.get(name, float(value)) for name, value in drawn}
        delta = _process(design, named, rng)
        walks = model.process is not None and model.process.kind == "rw1"
        level = float(delta[design.fitted].mean()) if walks else 0.0
        if "Intercept" in given:
            intercept = given["Intercept"]
        else:
            intercept = level + rng.standard_normal() / math.sqrt(model.intercept_precision)
        eta = intercept + design.x @ np.array([*coefficients.values()]) + delta - level
        if model.iid:
            eta += normal("iid", len(eta))

        family = model.response.family
        mean = eta + normal("response", len(eta)) if family == "gaussian" else eta
        if family == "poisson":
            mean = np.where(design.size > 0, design.size * np.exp(eta), 0.0)
    if not np.isfinite([eta, mean]).all() or (
        family == "poisson" and mean.max() > _LARGEST_MEAN_COUNT
    ):
        raise InputError("a draw from the prior is too large to simulate; tighten the priors")
    if family == "binomial":
        mean = rng.binomial(design.size.astype(np.int64), expit(eta))
    elif family == "poisson":
        mean = rng.poisson(mean)
    return Truth({"Intercept": intercept} | coefficients | named, eta, mean.astype(float))


def draw_terms(design: Design, rng: np.random.Generator) -> np.ndarray:
    """Which terms are in, under the prior over models. `max_terms` is met by rejection."""
    covariates, index = design.model.covariates, design.terms.index
    cap, shared = covariates.max_terms, covariates.inclusion
    enough = np.any if covariates.heredity == "weak" else np.all
    count = 1 if cap is None else _TRIES_AT_ONCE
    for _ in range(_TRIES):
        chance = design.inclusion
        if isinstance(shared, BetaPrior):
            chance = rng.beta(shared.a, shared.b, (count, 1))
        rows = design.always | (rng.random((count, len(design.terms))) < chance)
        for child, parents in covariates.parents().items():  # lower orders come first
            rows[:, index(child)] &= enough(rows[:, [*map(index, parents)]], axis=1)
        if cap is not None:
            rows = rows[rows[:, ~design.always].sum(axis=1) <= cap]
        if len(rows):
            return rows[0]
    raise InputError(f"the prior hardly ever draws {cap} terms or fewer; lower its inclusion")


def _hyperparameter(each: Hyperparameter, rng: np.random.Generator) -> float:
    if each.fixed is not None:
        return each.fixed
    first, second = each.parameters
    if each.prior == "gamma":
        return rng.gamma(first, 1 / second)
    if each.prior == "pc":  # the standard deviation is exponential, with P(sd > u) = alpha
        return rng.exponential(-first / math.log(second)) ** -2
    return float(each.natural(rng.normal(first, math.sqrt(second))))


def _process(design: Design, named: Mapping[str, float], rng: np.random.Generator) -> np.ndarray:
    """delta at every site. Rows of one chain at one position share a node."""
    process, delta = design.model.process, np.zeros(len(design.row))
    if process is None:
        return delta
    sd = 1 / np.sqrt(named[f"{process.kind}.precision"])
    for rows in np.split(np.arange(len(delta)), np.flatnonzero(np.diff(design.chain)) + 1):
        places, node = np.unique(design.position[rows], return_inverse=True)
        gaps, noise = np.diff(places, prepend=places[0]), rng.standard_normal(len(places))
        if process.kind == "rw1":
            path = sd * processes.random_walk(gaps, noise)
            path += rng.normal(0, WALK_START_SD) - path[node[design.fitted[rows].argmax()]]
        elif process.kind == "ou":
            path = sd * processes.ornstein_uhlenbeck(gaps, noise, named["ou.decay"])
        else:
            pacf = [named[f"ar.pacf{lag + 1}"] for lag in range(process.order)]
            path = sd * processes.autoregression(noise, pacf)
        delta[rows] = path[node]
    return delta
