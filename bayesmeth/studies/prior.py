"""Draws from a model's prior, and of data given them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmeth._design.build import prepare
from bayesmeth._design.columns import column, find_column
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError, InputError
from bayesmeth.families.base import Family
from bayesmeth.model.priors import BetaPrior, Hyperparameter
from bayesmeth.model.spec import Model, structured
from bayesmeth.model.tables import internal_values
from bayesmeth.results import posterior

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
    with np.errstate(all="ignore"):  # a wild draw is refused below
        parameters, eta = _draw_predictor(design, rng, given or {})
    theta = internal_values(design.model.response, parameters)
    value = _draw_values(design.model.response, design.size, theta, eta, rng)
    if value is None:
        raise InputError("a draw from the prior is too large to simulate; tighten the priors")
    return Truth(parameters, eta, value)


def _draw_predictor(
    design: Design, rng: np.random.Generator, given: Mapping[str, float]
) -> tuple[dict[str, float], np.ndarray]:
    model, means = design.model, design.prior_means
    named = {each.name: given.get(each.name, _draw(each, rng)) for each in model.hyperparameters()}
    sd = np.exp(-internal_values(model.covariates, named)[0] / 2) * design.prior_scales
    drawn = means[1:] + sd * rng.standard_normal(len(design.columns))
    coefficients = {k: given.get(k, float(v)) for k, v in zip(design.columns, drawn, strict=True)}
    eta, level = design.x @ np.array([*coefficients.values()]), 0.0
    # Terms, intercept, noise: a seed's data depend on this order of the draws.
    for term in structured(model):
        values = term.draw(internal_values(term, named), design.places_of(term), rng)
        level += float(values[design.fitted].mean()) if term.has_level else 0.0
        eta += values
    if "Intercept" in given:
        intercept = given["Intercept"]
    else:
        intercept = means[0] + level + rng.standard_normal() / math.sqrt(model.intercept_precision)
    eta += intercept - level + (0.0 if design.offset is None else design.offset)
    if iid := model.iid:
        eta += iid.draw(internal_values(iid, named), design.places, rng)
    for term in model.latent:
        named |= {k: float(v) for k, v in term.derived(internal_values(term, named)).items()}
    return {"Intercept": intercept} | coefficients | named, eta


def _draw_values(
    family: Family, size: np.ndarray, theta: Any, eta: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """None if they would be too large."""
    with np.errstate(all="ignore"):
        distribution = family.distribution(size, theta, eta)
        mean, is_discrete = distribution.mean(), hasattr(distribution, "logpmf")
    if not np.isfinite([eta, mean]).all() or (is_discrete and mean.max() > _LARGEST_MEAN_COUNT):
        return None
    return np.asarray(distribution.rvs(eta.shape, random_state=rng), dtype=float)


def add_draws(fit: Any, design: Design, *, prior: bool, predictive: bool) -> Any:
    """A fit with the groups `prior` and `posterior_predictive`, as asked for."""
    rng, groups = np.random.default_rng([fit.attrs["seed"], 1]), {}
    if prior:
        groups["prior"] = _prior_draws(design, fit["posterior"]["Intercept"].size, rng)
    if predictive:
        groups["posterior_predictive"] = {"y": _replicates(fit, design, rng)}
    return posterior.with_groups(fit, **{name: own for name, own in groups.items() if own})


def _prior_draws(design: Design, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Of the parameters of the posterior, in one chain. A flat intercept has none."""
    is_flat = design.model.intercept_precision == 0
    if is_flat or not any(term.has_level for term in design.model.latent):
        design = design.at(np.flatnonzero(design.fitted)[:1])  # Then the sites do not matter.
    with np.errstate(all="ignore"):
        drawn = [
            _draw_predictor(design, rng, {"Intercept": 0.0} if is_flat else {})[0]
            for _ in range(count)
        ]
        values = {name: np.array([[each[name] for each in drawn]]) for name in drawn[0]}
        none = np.empty((1, count, 0))
        coefficients = np.dstack([none, *(values[name] for name in design.columns)])
        theta = np.dstack([none, *(each.internal(values[each.name]) for each in design.free)])
        named = posterior.name_parameters(design, values["Intercept"], coefficients, theta)
    return dict(list(named.items())[is_flat:])


def _replicates(fit: Any, design: Design, rng: np.random.Generator) -> np.ndarray:
    """At the fitted sites, with new noise: the log likelihood has that integrated out too, so the
    two together give leave-one-out predictions."""
    model, latent, rows = design.model, fit["latent"], fit["observed_data"]["site"].values
    eta = latent["linear_predictor"].values[..., rows]
    named = {
        name: each.values[:, : eta.shape[1], None]
        for name, each in fit["posterior"].data_vars.items()
    }
    if iid := model.iid:
        name = design.effects_of(iid, iid.nodes(design.places, design.fitted))[0]
        sd = np.exp(-internal_values(iid, named)[0] / 2)
        eta += sd * rng.standard_normal(eta.shape) - latent[name].values[..., rows]
    size, theta = design.size[np.argsort(design.row)][rows], internal_values(model.response, named)
    if (values := _draw_values(model.response, size, theta, eta, rng)) is None:
        raise FitError("the posterior predictive draws are too large to hold; tighten the priors")
    return values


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


# What `accuracy` and `calibration` share: the user's table with simulated responses.


class Simulator:
    """Keeps a table's positions, covariates and depths, and replaces its responses.

    The table needs no responses of its own. Where it has them, an empty one stays empty.
    """

    def __init__(self, model: Model, sites: pd.DataFrame) -> None:
        self._label: Any = model.response.columns[0]
        self.sites = sites
        if isinstance(sites, pd.DataFrame):
            if (found := find_column(sites, self._label)) is None:
                self.sites = sites.assign(**{self._label: 0})
            else:
                self._label = found.name
        self.design = self.layout(model)

    def layout(self, model: Model) -> Design:
        """A model's design on the table, whose own responses need not bound a flat intercept."""
        tables = model.model_dump()
        tables["covariates"]["intercept"] = {"precision": 1.0}
        design = prepare(Model(**tables), self.sites)
        return replace(design, model=model)

    def draw(
        self,
        rng: np.random.Generator,
        given: Mapping[str, float] | None = None,
        design: Design | None = None,
    ) -> tuple[Truth, pd.DataFrame]:
        """`design` may be one with other columns."""
        truth, table = draw_from_prior(design or self.design, rng, given), self.sites.copy()
        order, missing = np.argsort(self.design.row), table[self._label].isna()
        written = self.design.model.response.write(truth.value[order], self.design.size[order])
        for name, values in written.items():
            table[column(table, name, "response").name] = np.where(missing, np.nan, values)
        table.attrs = {}  # no message about these numbers may point into the user's file
        return truth, table
