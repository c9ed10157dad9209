"""Draws from a model's prior, and of data given them.

Studies judge the methods by these draws, so nothing here is shared with any method.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesmeth._design.design import Design
from bayesmeth._errors import InputError
from bayesmeth.model.priors import BetaPrior, Hyperparameter
from bayesmeth.model.tables import internal_values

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

    A flat intercept must be given. Under a walk a given intercept includes its mean.
    """
    model, given = design.model, given or {}
    with np.errstate(all="ignore"):  # a wild draw is refused below
        named = {
            each.name: given.get(each.name, _draw(each, rng)) for each in model.hyperparameters()
        }
        noise = rng.standard_normal(len(design.columns))
        drawn = np.exp(-internal_values(model.covariates, named)[0] / 2) * noise
        coefficients = {
            k: given.get(k, float(v)) for k, v in zip(design.columns, drawn, strict=True)
        }
        eta, level = design.x @ np.array([*coefficients.values()]), 0.0
        for term in model.latent:
            values = term.draw(internal_values(term, named), design.places, rng)
            level += 0.0 if term.stationary else float(values[design.fitted].mean())
            eta += values
        if "Intercept" in given:
            intercept = given["Intercept"]
        else:
            intercept = level + rng.standard_normal() / math.sqrt(model.intercept_precision)
        eta += intercept - level
        theta = internal_values(model.response, named)
        distribution = model.response.distribution(design.size, theta, eta)
        mean, is_discrete = distribution.mean(), hasattr(distribution.dist, "pmf")
    if not np.isfinite([eta, mean]).all() or (is_discrete and mean.max() > _LARGEST_MEAN_COUNT):
        raise InputError("a draw from the prior is too large to simulate; tighten the priors")
    value = np.asarray(distribution.rvs(len(eta), random_state=rng), dtype=float)
    return Truth({"Intercept": intercept} | coefficients | named, eta, value)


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


def _draw(each: Hyperparameter, rng: np.random.Generator) -> float:
    return float(
        each.natural(each.distribution.draw(rng)) if each.distribution else each.fixed or 0
    )
