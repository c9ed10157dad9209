"""The result of `fit`, in one shape for every backend.

This is the only module that knows ArviZ 0.x's InferenceData from the DataTree of ArviZ 1.
"""

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from bayesmeth._design.design import Design
from bayesmeth.model.tables import internal_values
from bayesmeth.results.storage import provenance

KIND = "fit"
_BY_DRAW = ("chain", "draw")


@dataclass(frozen=True)
class SiteSummary:
    """Each site's level (probability, rate or mean) in design order: mean, 95% limits, and the
    probability that it exceeds the threshold."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    p_methylated: np.ndarray


@dataclass(frozen=True)
class SiteDraws:
    """Draws by (chain, draw, site) in design order. They may be the first draws only.

    `delta` is the sum of the terms but the noise, or None if there are none. `nodes` joins those
    terms' nodes for all sites, and may be empty if `delta` is one process. `structured` is the
    linear predictor without the noise, and `log_likelihood` covers the fitted sites.
    """

    nodes: np.ndarray
    delta: np.ndarray | None
    structured: np.ndarray
    linear_predictor: np.ndarray
    log_likelihood: np.ndarray


def summarise_sites(design: Design, linear_predictor: np.ndarray, threshold: float) -> SiteSummary:
    """A summary from draws of the linear predictor, with sites on the last axis."""
    level = design.model.response.inverse_link(linear_predictor)
    level = level.reshape(-1, level.shape[-1])
    lower, upper = np.quantile(level, [0.025, 0.975], axis=0)
    return SiteSummary(level.mean(axis=0), lower, upper, (level > threshold).mean(axis=0))


def name_parameters(
    design: Design, intercept: np.ndarray, coefficients: np.ndarray, theta: np.ndarray
) -> dict[str, np.ndarray]:
    """The scalars of the `posterior` group, from arrays by (chain, draw, ...).

    `theta` holds the free hyperparameters on their internal scale, in the model's order.
    """
    named = {"Intercept": intercept}
    for index, column in enumerate(design.columns):
        # netCDF and DataTree read "/" as a path, and the dimensions' names are taken.
        name = column.replace("/", "\N{DIVISION SLASH}")
        while name in named or name in _BY_DRAW:
            name += "_"
        named[name] = coefficients[..., index]
    return named | name_hyperparameters(design, theta)


def name_hyperparameters(design: Design, theta: np.ndarray) -> dict[str, np.ndarray]:
    """The free ones on their natural scales, and then what the terms derive from them."""
    named = {each.name: each.natural(theta[..., i]) for i, each in enumerate(design.free)}
    for term in design.model.latent:
        named |= term.derived(internal_values(term, named))
    return named


def label_sites(design: Design, summary: SiteSummary) -> xr.Dataset:
    """A summary in input order, with the imputed sites marked and the naive levels beside it."""
    naive = design.model.response.naive(design.value, design.size)
    by_site = vars(summary) | {"imputed": ~design.fitted, "naive": naive}
    order = np.argsort(design.row)
    variables = {name: ("site", values[order]) for name, values in by_site.items()}
    return xr.Dataset(variables, {"site": np.arange(len(order))})


def build_posterior(
    design: Design,
    parameters: Mapping[str, np.ndarray],
    draws: SiteDraws,
    summary: SiteSummary,
    *,
    method: str,
    engine: str,
    seed: int | None,
    settings: Mapping[str, Any],
    sample_stats: Mapping[str, np.ndarray] | None = None,
    notes: Sequence[str] = (),
    libraries: tuple[str, ...] = (),
) -> Any:
    """Label a backend's arrays, with sites in input order. `notes` are the warnings it gave."""
    fitted_rows = design.row[design.fitted]
    among_fitted = np.argsort(fitted_rows)
    fitted_site = {"site": fitted_rows[among_fitted]}
    never = np.zeros(parameters["Intercept"].shape, dtype=bool)
    observed = design.value[design.fitted][among_fitted]
    groups = {
        "posterior": _by_draw(parameters),
        "log_likelihood": _by_draw(
            {"y": _in_order(draws.log_likelihood, among_fitted)}, fitted_site
        ),
        "sample_stats": _by_draw(sample_stats or {"diverging": never}),
        "observed_data": xr.Dataset({"y": ("site", observed)}, fitted_site),
        "latent": _latent(design, draws),
        "sites": label_sites(design, summary),
    }
    spec = design.model.to_toml()
    attrs = provenance(KIND, spec=spec, seed=seed, settings=settings, libraries=libraries)
    return _labelled(groups, attrs | {"method": method, "engine": engine}, notes)


def _latent(design: Design, draws: SiteDraws) -> xr.Dataset:
    """Each term's effects, before any column multiplies them, then `delta` and the predictor."""
    order, first, everywhere = np.argsort(design.row), 0, np.ones_like(design.fitted)
    site = {"site": np.arange(len(order))}
    delta = None if draws.delta is None else _in_order(draws.delta, order)
    parts = [_by_draw({"linear_predictor": _in_order(draws.linear_predictor, order)}, site)]
    for term in design.model.latent:
        nodes = term.nodes(design.places_of(term), everywhere)
        name, index, coords = design.effects_of(term, nodes)
        if term is design.model.iid:
            values = _in_order(draws.linear_predictor - draws.structured, order)
        elif delta is not None and not draws.nodes.shape[-1]:
            values = delta
        else:
            values = draws.nodes[..., first + (index if coords else index[order])]
            first += len(nodes.gap)
            if term.has_level:
                values -= (values @ (design.fitted[order] / design.fitted.sum()))[..., None]
        parts.append(_by_draw({name: values}, {k: np.array(v) for k, v in coords.items()} or site))
    if delta is not None:
        parts.insert(0, _by_draw({"delta": delta}, site))
    return xr.Dataset({name: each for part in parts for name, each in part.data_vars.items()})


def with_groups(fit: Any, **more: Mapping[str, np.ndarray]) -> Any:
    """A fit with more groups of draws: of scalars, or of "y" at the fitted sites."""
    names = fit.children if isinstance(fit, xr.DataTree) else fit.groups()
    groups = {
        name: fit[name].to_dataset() if isinstance(fit, xr.DataTree) else fit[name]
        for name in names
    }
    for name, variables in more.items():
        by_site = next(iter(variables.values())).ndim > 2
        groups[name] = _by_draw(
            variables, {"site": fit["observed_data"]["site"].values} if by_site else None
        )
    # ArviZ tells counts from continuous data by their type.
    both = "observed_data", "posterior_predictive"
    if both[1] in groups and all((groups[name]["y"] % 1 == 0).all() for name in both):
        groups |= {name: groups[name].astype(np.int64) for name in both}
    return _for_arviz(groups, dict(fit.attrs))


def build_parameters(
    design: Design,
    parameters: Mapping[str, np.ndarray],
    *,
    seed: int,
    sites: xr.Dataset | None = None,
    settings: Mapping[str, Any] | None = None,
    notes: Sequence[str] = (),
) -> Any:
    """A fit by blocks, which has no draws of the sites."""
    never = np.zeros(parameters["Intercept"].shape, dtype=bool)
    groups = {"posterior": _by_draw(parameters), "sample_stats": _by_draw({"diverging": never})}
    attrs = provenance(KIND, spec=design.model.to_toml(), seed=seed, settings=settings)
    attrs |= {"method": "ep", "engine": "native"}
    return _labelled(groups if sites is None else groups | {"sites": sites}, attrs, notes)


def _labelled(groups: dict[str, xr.Dataset], attrs: dict[str, Any], notes: Sequence[str]) -> Any:
    attrs = attrs | {"warnings": json.dumps(list(notes))}
    groups["posterior"].attrs = dict(attrs)
    return _for_arviz(groups, attrs)


def from_stored(tree: xr.DataTree) -> Any:
    """A fit that was read from a file, in the form that the installed ArviZ takes."""
    groups = {str(name): node.to_dataset() for name, node in tree.children.items()}
    attrs = tree.attrs or groups["posterior"].attrs
    return _for_arviz(groups, {str(name): value for name, value in attrs.items()})


def convergence(parameters: Mapping[str, np.ndarray]) -> dict[str, tuple[float, float]]:
    """For each scalar, its rank-normalised R-hat and the smaller of its bulk and tail ESS."""
    arviz, posterior = _arviz(), _by_draw(parameters)
    r_hat, bulk, tail = (
        arviz.rhat(posterior),
        arviz.ess(posterior, method="bulk"),
        arviz.ess(posterior, method="tail"),
    )
    return {k: (float(r_hat[k]), float(np.minimum(bulk[k], tail[k]))) for k in parameters}


def _in_order(draws: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Most input is sorted already, and then the draws need no copy."""
    return draws if (np.diff(order) > 0).all() else draws.take(order, axis=-1)


def _by_draw(
    variables: Mapping[str, np.ndarray], more: Mapping[str, np.ndarray] | None = None
) -> xr.Dataset:
    n_chains, n_draws = next(iter(variables.values())).shape[:2]
    coords = {"chain": np.arange(n_chains), "draw": np.arange(n_draws), **(more or {})}
    return xr.Dataset({name: (tuple(coords), array) for name, array in variables.items()}, coords)


def _for_arviz(groups: dict[str, xr.Dataset], attrs: dict[str, Any]) -> Any:
    if metadata.version("arviz").startswith("0."):
        return _arviz().InferenceData(attrs=attrs, **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def _arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces its successor
        import arviz
    return arviz
