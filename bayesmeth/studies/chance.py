"""Whether a model would take chance for an effect: its residuals, and rotated covariates.

Both checks use Laplace's approximation at one point of theta, whatever method gave the result.
"""

import json
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtri

from bayesmeth._core.engine import Engine
from bayesmeth._core.lanes import WIDTH
from bayesmeth._core.marginals.gaussian import LatentField, gaussians
from bayesmeth._design.build import prepare
from bayesmeth._design.columns import find_column
from bayesmeth._design.design import Design
from bayesmeth._errors import BayesmethWarning, FitError, InputError, warn
from bayesmeth.io.sites import SiteTable
from bayesmeth.model.spec import Model

_ROWS_FOR_RESIDUALS, _ROWS_FOR_ROTATIONS = 100_000, 500_000
_FEWEST_WINDOWS, _WIDENING = 12, 4
_TAIL, _INFLATED = 1e-3, 1.5
_LEAST_SHIFT = 0.05  # of the sites, so that a rotated covariate has left its place
_OFTEN = 0.05


class Inflation(NamedTuple):
    """The variance of the residuals' sums over windows of one width, over what the model expects.
    The squared z-score of a meaningless covariate that changes on that scale grows as much."""

    ratio: float
    width: float
    least: float  # a lower confidence bound of the ratio


def inflations(design: Design, theta: np.ndarray, position: np.ndarray) -> list[Inflation]:
    """At widths from a few sites to a twelfth of them all. `position` is that of the design's rows.

    With the sites' scores g and weights W, and the posterior covariance S of eta, z'g has the
    variance z'Wz - (Wz)'S(Wz). Over random signs z for the windows, the mean of (z'g)^2 is the sum
    of the windows' squared sums.
    """
    engine, rng = Engine(design), np.random.default_rng(0)
    (fit,) = gaussians(engine, theta[None])
    field, position, weight = LatentField(engine, fit), position[engine.kept], fit.weight[:, None]
    gaps, found = np.diff(np.unique(position)), []
    width = _WIDENING * float(np.median(gaps)) if len(gaps) else np.inf
    while (window := np.unique(position // width, return_inverse=True)[1]).max() >= _FEWEST_WINDOWS:
        signs = rng.choice([-1.0, 1.0], (window.max() + 1, WIDTH))[window]
        moved = field.respond(weight * signs, np.zeros((field.size, WIDTH))).eta
        expected = (weight * signs * (signs - moved)).sum(axis=0).mean()
        information = np.bincount(window, np.abs(fit.weight))
        if expected > 1e-6 * information.sum():
            ratio = float((np.bincount(window, fit.slope) ** 2).sum() / expected)
            # Satterthwaite's degrees of freedom, halved as neighbouring sums are correlated.
            freedom = information.sum() ** 2 / (information**2).sum() / 2
            found.append(Inflation(ratio, width, ratio * freedom / chdtri(freedom, _TAIL)))
        width *= _WIDENING
    return found


def with_residual_check(
    result: Any, model: Model, sites: Any, theta: np.ndarray | None = None
) -> Any:
    """The result of `fit` or `select`, whose (best) model this is. Sites without positions, and too
    few for a dozen windows, leave it as it is."""
    try:
        sample, design = _sample(model, sites, _ROWS_FOR_RESIDUALS)
        if (position := _position(design, sample)) is None:
            return result
        found = inflations(design, _mode(design) if theta is None else theta, position)
    except InputError:  # A sample of the sites may lack what the whole has.
        return result
    except FitError as error:  # Laplace's method may fail where the result's own did not.
        _say(result, f"the residuals could not be checked for correlation: {error}")
        return result
    if not found:
        return result
    worst = max(found, key=lambda each: each.least)
    result.attrs.update(residual_inflation=worst.ratio, residual_width=worst.width)
    if worst.ratio > _INFLATED and worst.least > 1:
        _say(
            result,
            f"sites within about {float(f'{worst.width:.2g}'):,.10g} of each other in position are "
            "more alike than the model allows: their residuals' sums have "
            f"{worst.ratio:.1f} times the expected variance. So inclusion probabilities are too "
            "sure and intervals too narrow; add a latent term on that scale",
        )
    return result


def median_theta(fit: Any, model: Model) -> np.ndarray:
    free = [each for each in model.hyperparameters() if each.distribution]
    return np.array([each.internal(np.median(fit["posterior"][each.name])) for each in free])


def checked_selection(
    result: xr.Dataset, sites: Any, theta: np.ndarray | None, rotations: int | None
) -> xr.Dataset:
    """With the best model's residuals checked, and a null check of so many rotations."""
    model = Model.from_toml(result.attrs["spec"])
    if "model_structure" in result:
        model = model.with_structure(str(result["model_structure"].values[0]))
    best = model.with_terms(result.term.values[result.best_model.values].tolist())
    result = with_residual_check(result, best, sites, theta)
    return _with_null_check(result, model, sites, rotations) if rotations else result


def _with_null_check(result: xr.Dataset, model: Model, sites: Any, count: int) -> xr.Dataset:
    """Each term of the median model is rotated `count` times beside the best model's others."""
    names, rng = result.term.values.tolist(), np.random.default_rng(int(result.attrs["seed"]))
    frequency = np.full(len(names), np.nan)
    selected = result.median_model.values & (result.inclusion_prior.values < 1)
    for index in np.flatnonzero(selected):
        held = result.best_model.values | (np.arange(len(names)) == index)
        try:
            own = model.with_terms(result.term.values[held].tolist())
            sample, design = _sample(own, sites, _ROWS_FOR_ROTATIONS)
            frequency[index] = _rotated(design, sample, names[index], count, rng)
        except (FitError, InputError) as error:
            _say(result, f"the null check of {names[index]} failed: {error}")
    if len(often := np.flatnonzero(frequency > _OFTEN)):
        listed = ", ".join(f"{names[k]} ({frequency[k]:.0%})" for k in often)
        _say(
            result,
            f"rotated along the sites, so that they mean nothing, these covariates often do as "
            f"well as in their true place: {listed}; do not take them for findings",
        )
    return result.assign(null_frequency=("term", frequency), n_rotations=count)


def _rotated(
    design: Design, sites: pd.DataFrame, term: str, count: int, rng: np.random.Generator
) -> float:
    """The share of rotations whose evidence is at least the term's own. Theta is that of the model
    without the term, which favours neither."""
    others = np.array(design.terms) != term
    theta, columns = _mode(design.keep(others))[None], ~others[design.term_of_column]
    order, n = _along_the_genome(design, sites), len(design.row)
    shifts = np.ceil((n - 1) * rng.uniform(_LEAST_SHIFT, 1 - _LEAST_SHIFT, count)).astype(int)
    scores = []
    for shift in [0, *shifts]:
        x = design.x.copy()
        x[np.ix_(order, columns)] = design.x[np.ix_(np.roll(order, shift), columns)]
        scores.append(Engine(replace(design, x=x)).log_density(theta, 1e-3)[0])
    if not np.isfinite(scores).all():
        raise FitError("a rotated model could not be fitted")
    return float(np.mean(np.array(scores[1:]) >= scores[0] - 0.01))


def _sample(model: Model, sites: Any, most: int) -> tuple[pd.DataFrame, Design]:
    """All the sites, or of very many a run from the middle of the first chromosomes."""
    if isinstance(sites, SiteTable):
        sites = next(sites.groups(together=False))
    if len(sites) > most:
        sites = sites.iloc[(len(sites) - most) // 2 :][:most]
    with warnings.catch_warnings():  # The fit itself has given those that hold for all sites.
        warnings.simplefilter("ignore", BayesmethWarning)
        return sites, prepare(model, sites)


def _mode(design: Design) -> np.ndarray:
    engine = Engine(design)
    if not engine.free:
        return np.empty(0)
    if not (modes := engine.modes(engine.best_starts())):
        raise FitError("found no mode of the hyperparameters")
    return modes[0].centre


def _position(design: Design, sites: pd.DataFrame) -> np.ndarray | None:
    """Along the first process's axis, or else the column `pos`."""
    if design.model.process:
        return design.position
    if (column := find_column(sites, "pos")) is None or column.dtype.kind not in "iuf":
        return None
    return np.nan_to_num(column.to_numpy(float, na_value=np.nan))[design.row]


def _along_the_genome(design: Design, sites: pd.DataFrame) -> np.ndarray:
    """The design's rows by chromosome and position, as far as they have any."""
    keys, chrom = [design.row, _position(design, sites)], find_column(sites, "chrom")
    keys.append(None if chrom is None else pd.factorize(chrom)[0][design.row])
    return np.lexsort([key for key in keys if key is not None])


def _say(result: Any, note: str) -> None:
    warn(note)
    result.attrs["warnings"] = json.dumps([*json.loads(result.attrs.get("warnings", "[]")), note])
