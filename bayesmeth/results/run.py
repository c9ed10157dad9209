"""A result of `fit` or `select`, joined to the sites that it came from.

The fitting code is imported where it is used, so that a plot does not wait for numba.
"""

import warnings
from collections.abc import Generator, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr
from scipy.special import ndtri

from bayesmeth._arguments import thread_count
from bayesmeth._design.build import prepare
from bayesmeth._design.columns import Columns, find_column
from bayesmeth._design.covariates import MAX_COLUMNS_OF_A_TERM
from bayesmeth._errors import BayesmethWarning, FitError, InputError, warn
from bayesmeth.families.base import Family
from bayesmeth.io.names import UNKNOWN
from bayesmeth.io.sites import SiteTable
from bayesmeth.methods import METHODS
from bayesmeth.methods.base import Options
from bayesmeth.model.spec import Model
from bayesmeth.results.storage import PARQUET
from bayesmeth.results.summaries import Effect, effects
from bayesmeth.results.writers import for_parquet

ESTIMATES = ("naive", "mean", "lower", "upper", "p_methylated", "imputed")
_IDENTIFIERS = ("chrom", "pos", "strand", "context", "row_name", "id", "name", "sample")
_NO_LEVELS = "this selection has no site levels; run select with a threshold"
_OTHER_SITES = "the result is from other sites; give the same rows, in the same order"


def kind_of(result: Any) -> str | None:
    attrs = getattr(result, "attrs", None)
    return attrs.get("kind") if isinstance(attrs, Mapping) else None


class FinishedRun:
    """The result of `fit` or `select`, with its model, design and table of sites."""

    threads = 1  # that writing may use

    def __init__(self, result: Any, sites: pd.DataFrame) -> None:
        self._read(result)
        self.sites, self.design = sites, prepare(self.model, sites)
        if "naive" in self.levels:
            value, size = self.by_row(self.design.value), self.by_row(self.design.size)
            _check_same_sites(self.levels["naive"].values, self.model.response.naive(value, size))

    def _read(self, result: Any) -> None:
        self.result, self.levels = result, _levels_of(result)
        self.is_fit = kind_of(result) == "fit"
        self.model = Model.from_toml(result.attrs["spec"])
        if not self.is_fit and "model_structure" in result:
            self.model = self.model.with_structure(str(result["model_structure"].values[0]))

    @property
    def has_structures(self) -> bool:
        """Whether latent structures were weighed. `model` then has the best model's."""
        return not self.is_fit and "structure" in self.result.dims

    @cached_property
    def table(self) -> pd.DataFrame:
        """What sites.tsv holds."""
        if "mean" not in self.levels:
            raise InputError(_NO_LEVELS)
        estimates = {name: self.levels[name].values for name in ESTIMATES}
        table = site_rows(self.model, self.sites, estimates)
        empty = [n for n in ("strand", "context") if n in table and (table[n] == UNKNOWN).all()]
        return table.drop(columns=empty)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """An array of the design, in input order."""
        ordered = np.empty_like(values)
        ordered[self.design.row] = values
        return ordered

    def chunks(self, folder: Path) -> Generator[pd.DataFrame, None, None]:
        """The rows of sites.tsv, which is being written in `folder`."""
        yield self.table

    def fit_and_effects(self) -> tuple[Any, list[Effect]]:
        """A selection holds no coefficients, so its best model is fitted."""
        if self.is_fit:
            return self.result, effects(self.result, self.design)
        design = self.design.keep(self.result["best_model"].values)
        try:
            fit = METHODS["ep"].posterior(design, Options(seed=int(self.result.attrs["seed"])))
        except FitError as error:
            warn(f"the report has no effects, as the best model could not be fitted by ep: {error}")
            return None, []
        return fit, effects(fit, design)

    def notes(self) -> list[str]:
        """What the report should say beside the result's warnings."""
        return []


def _levels_of(result: Any) -> Any:
    if kind_of(result) not in ("fit", "selection"):
        raise InputError(f"expected a result of fit or select, not a {type(result).__name__}")
    return result["sites"] if kind_of(result) == "fit" else result


def _check_same_sites(naive: np.ndarray, own: np.ndarray) -> None:
    seen = ~np.isnan(own)
    if len(naive) != len(own) or not np.allclose(naive[seen], own[seen]):
        raise InputError(_OTHER_SITES)


def site_rows(
    model: Model, sites: pd.DataFrame, estimates: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """The columns that identify these sites, their observations, and their `ESTIMATES`."""
    response, process = model.response, model.process
    places = [process.over, *(n for n in process.by if n != "strand_group")] if process else []
    places += [
        name
        for term in model.latent
        if term is not process
        for name in term.segment_columns
        if name != "strand_group"
    ]
    columns = {}
    for name in [*_IDENTIFIERS, *places, *response.columns]:
        column = _context(sites) if name == "context" else find_column(sites, name)
        if column is not None:
            label = name.casefold() if name.casefold() in _IDENTIFIERS else name
            columns[f"input_{label}" if label in ESTIMATES else label] = column.array
    for name in ESTIMATES:
        short = (
            response.level.is_probability and name != "imputed"
        )  # Seven digits are plenty for a probability.
        columns[name] = np.asarray(estimates[name], np.float32 if short else None)
    return pd.DataFrame(columns, copy=False)


def _context(sites: pd.DataFrame) -> pd.Series | None:
    """The table's own, or else what the indicators CG and CHG say."""
    own = find_column(sites, "context")
    if own is not None and not (own == UNKNOWN).all():
        return own
    cg, chg = find_column(sites, "CG"), find_column(sites, "CHG")
    if cg is None or chg is None or not (cg.isin([0, 1]) & chg.isin([0, 1])).all():
        return own
    codes = np.select([cg == 1, chg == 1], [0, 1], 2)
    return pd.Series(pd.Categorical.from_codes(codes, ["CG", "CHG", "CHH"]))


# The outputs of a run by blocks: every site in the files, and a sample of them in the pictures.

_SITES_IN_THE_SAMPLE = 400_000
_SITES_A_RUN = 1000
_SATURATED = 37.0  # the logit of a probability that rounds to 1


def open_run(result: Any, sites: pd.DataFrame | SiteTable) -> FinishedRun:
    from bayesmeth._blocks.routing import as_table

    if "cut_error" in _levels_of(result) and isinstance(sites, pd.DataFrame | SiteTable):
        return GenomeRun(result, as_table(sites))
    return FinishedRun(result, sites.whole() if isinstance(sites, SiteTable) else sites)


class GenomeRun(FinishedRun):
    """Its `sites` are runs of neighbours, evenly spread over the input."""

    def __init__(self, result: Any, table: SiteTable) -> None:
        self._read(result)
        self._table, levels, self.threads = table, self.levels, table.threads
        if "mean" in levels:
            table.estimates = {name: levels[name].values for name in ESTIMATES}
        elif "n_sites" not in levels:
            raise InputError(_NO_LEVELS)
        elif not table.spooled:
            raise InputError("this result's site levels are in the files that its command wrote")
        if levels.sizes.get("site", table.n_sites) != table.n_sites:
            raise InputError(_OTHER_SITES)

        every, first, parts = -(-table.n_sites // _SITES_IN_THE_SAMPLE), 0, []
        self._known: set[str] = set()
        for sites, estimates in table.bands():
            value, size, _ = self.model.response.read(Columns(sites))
            _check_same_sites(estimates["naive"], self.model.response.naive(value, size))
            chosen = (first + np.arange(len(sites))) // _SITES_A_RUN % every == 0
            chosen |= _first_of_each_level(sites)
            parts.append((sites[chosen], pd.DataFrame(estimates)[chosen]))
            rows = site_rows(self.model, sites, estimates)
            self._known |= {
                n for n in ("strand", "context") if n in rows and (rows[n] != UNKNOWN).any()
            }
            first += len(sites)
        self.sites, sampled = (
            pd.concat(each, ignore_index=True) for each in zip(*parts, strict=True)
        )
        self.sites.attrs = table.attrs
        self.levels = xr.Dataset({name: ("site", sampled[name].to_numpy()) for name in ESTIMATES})
        with warnings.catch_warnings():  # What is constant in the sample need not be in the data.
            warnings.simplefilter("ignore", BayesmethWarning)
            self.design = prepare(self.model, self.sites)

    def chunks(self, folder: Path) -> Generator[pd.DataFrame, None, None]:
        """The rows of sites.tsv. As they pass, they are written to `folder` as Parquet too."""
        writer = None
        try:
            for sites, estimates in self._table.bands():
                rows = site_rows(self.model, sites, estimates)
                rows = rows.drop(columns={"strand", "context"} & {*rows} - self._known)
                arrow = pa.table({name: for_parquet(column) for name, column in rows.items()})
                writer = writer or pq.ParquetWriter(
                    folder / PARQUET,
                    arrow.schema,
                    use_dictionary=[name for name in rows if name not in ("pos", *ESTIMATES)],
                )
                writer.write_table(arrow)
                yield rows
        finally:
            if writer:
                writer.close()

    def fit_and_effects(self) -> tuple[Any, list[Effect]]:
        from bayesmeth.methods.by_blocks import Resources, fit_genome

        fit, design = self.result, self.design
        if not self.is_fit:
            terms = self.result["best_model"].values
            fit, design = self._table.best_fit, design.keep(terms)
            if fit is None:
                resources = Resources(threads=thread_count(None))
                seed = int(self.result.attrs["seed"])
                fit = fit_genome(
                    self.model, self._table, resources, threshold=None, seed=seed, terms=terms
                )
        n_free = sum(each.fixed is None for each in self.model.hyperparameters())
        if len(design.columns) + 1 + n_free != len(fit["posterior"].data_vars):
            return fit, []  # The sample lacks a level.
        predictor = _stand_in_draws(self.model.response, self.levels)
        latent = {"linear_predictor": xr.DataArray(predictor)}
        found = effects({"posterior": fit["posterior"], "latent": latent}, design)
        share = len(self.sites) / self._table.n_sites
        return fit, [replace(each, n_sites=round(each.n_sites / share)) for each in found]

    def notes(self) -> list[str]:
        if len(self.sites) == self._table.n_sites:
            return []
        return [
            f"the pictures, and the sites over which effects are averaged, are a sample of "
            f"{len(self.sites):,} sites; the files and the estimates are from all"
        ]


def _stand_in_draws(family: Family, levels: xr.Dataset) -> np.ndarray:
    """Eight values of each site's linear predictor, with the width and the mean level it has."""
    from bayesmeth.methods.marginals import CHAINS, LIMIT_SCORES

    def link(level: np.ndarray) -> np.ndarray:
        return np.nan_to_num(family.link_function(level), posinf=_SATURATED, neginf=-_SATURATED)

    mean, lower, upper = (link(levels[name].values) for name in ("mean", "lower", "upper"))
    scores = ndtri((np.arange(2 * CHAINS) + 0.5) / (2 * CHAINS))
    predictor = mean + np.outer(scores / scores.std(), (upper - lower) / np.ptp(LIMIT_SCORES))
    for _ in range(8):
        predictor += mean - link(family.inverse_link(predictor).mean(axis=0))
    return predictor.reshape(CHAINS, 2, -1)


def _first_of_each_level(sites: pd.DataFrame) -> np.ndarray:
    marked = np.zeros(len(sites), dtype=bool)
    for _, column in sites.items():
        if column.dtype.kind not in "biuf":
            firsts = ~column.duplicated().to_numpy()
            marked |= firsts & (firsts.sum() <= MAX_COLUMNS_OF_A_TERM)
    return marked
