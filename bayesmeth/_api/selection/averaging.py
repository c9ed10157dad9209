"""Each site's level, averaged over models."""

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmeth._core.integration import Integrated
from bayesmeth._core.lanes import WIDTH
from bayesmeth._core.marginals import tables
from bayesmeth._core.marginals.levels import Levels
from bayesmeth._core.marginals.mixture import ep_levels, point_count
from bayesmeth._core.marginals.theta import explore
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError
from bayesmeth.methods.marginals import LIMIT_SCORES, summarise_levels
from bayesmeth.results import posterior


class Explored(NamedTuple):
    """A design whose hyperparameters' posterior under EP is known already."""

    design: Design
    integrated: Integrated


Candidate = Design | Explored | np.ndarray
Member = tuple[Candidate, float]
# Models are added, heaviest first, until they hold this mass or the work reaches this many sites.
_WANTED_MASS, _MOST_WORK = 0.99, 100_000
_FEWEST_MODELS, MOST_MODELS = 3, 64
_LEAST_MASS = 0.9
_MINOR_SHARE = 0.1  # a model below this is mixed over one batch of hyperparameter points
# Each model's marginals are kept as quantiles at these normal scores.
_SCORES = np.sort(np.concatenate([LIMIT_SCORES, [-3.0, -1.0, 0.0, 1.0, 3.0]]))


def average_sites(
    design: Design, members: Sequence[Member], *, threshold: float = 0.5, threads: int = 1
) -> xr.Dataset:
    """What `fit` gives in `sites` under EP, for the mixture of the models that hold the mass.

    A member is a model and its weight. The model is a design of the same input rows, with any
    latent structure, or else marks terms of `design`. `averaged_models` and `averaged_mass` say how
    many went in, and their share of all the weight. A model whose fit fails is left out.
    """
    weights = np.array([weight for _, weight in members], dtype=float)
    weights /= weights.sum()
    chosen = _heaviest(weights, len(design.row))
    work = partial(_levels, design, threshold)
    with ThreadPoolExecutor(threads) as pool:
        results = list(pool.map(work, [members[i][0] for i in chosen], weights[chosen]))
    if not (fitted := [levels for levels in results if levels is not None]):
        raise FitError("expectation propagation failed for every model that holds mass")
    mass = weights[chosen][[levels is not None for levels in results]]
    shares = mass / mass.sum()

    limits = np.empty((len(design.row), len(LIMIT_SCORES)))
    stack = np.array([levels.quantiles for levels in fitted])
    tables.mix_quantiles(stack, _SCORES, shares, LIMIT_SCORES, limits)
    mean = np.average([levels.mean for levels in fitted], axis=0, weights=shares)
    above = np.average([levels.above for levels in fitted], axis=0, weights=shares)
    mixed = Levels(mean[design.row], above[design.row], limits[design.row])
    sites = posterior.label_sites(design, summarise_levels(design, mixed))
    return sites.assign(averaged_models=len(fitted), averaged_mass=min(mass.sum(), 1.0))


def cautions(averaged: xr.Dataset) -> Iterable[str]:
    if (mass := averaged.averaged_mass.item()) < _LEAST_MASS:
        yield (
            f"the site levels are averaged over {averaged.averaged_models.item()} models that hold "
            f"{mass:.0%} of the mass, so their intervals may be somewhat narrow"
        )


def _heaviest(weights: np.ndarray, n_sites: int) -> np.ndarray:
    order = np.argsort(-weights, kind="stable")
    needed = 1 + np.searchsorted(np.cumsum(weights[order]), _WANTED_MASS)
    return order[: min(needed, np.clip(_MOST_WORK // n_sites, _FEWEST_MODELS, MOST_MODELS))]


def _levels(whole: Design, threshold: float, model: Candidate, share: float) -> Levels | None:
    """In input order, since designs with other chains sort their sites otherwise."""
    model, known = model if isinstance(model, Explored) else (model, None)
    design = model if isinstance(model, Design) else whole.keep(model)
    n_points = point_count(len(design.row)) if share > _MINOR_SHARE else WIDTH
    try:
        levels = ep_levels(design, known or explore(design, "ep"), n_points, threshold, _SCORES)
    except FitError:
        return None
    order = np.argsort(design.row)
    return Levels(*(each[order] for each in levels))
