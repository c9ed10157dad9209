"""A result joined to the sites that it came from."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmeth._api.inputs import prepare
from bayesmeth._data.names import UNKNOWN
from bayesmeth._design.columns import find_column
from bayesmeth._errors import InputError
from bayesmeth._results.structures import best_structure
from bayesmeth._spec.model import Model

ESTIMATES = ("naive", "mean", "lower", "upper", "p_methylated", "imputed")
LEVEL_NAMES = {"binomial": "methylation", "poisson": "rate", "gaussian": "mean"}
_IDENTIFIERS = ("chrom", "pos", "strand", "context", "row_name", "id", "name", "sample")


def kind_of(result: Any) -> str | None:
    attrs = getattr(result, "attrs", None)
    return attrs.get("kind") if isinstance(attrs, Mapping) else None


class Run:
    """The result of `fit` or `select`, with its model, design and table of sites."""

    def __init__(self, result: Any, sites: pd.DataFrame) -> None:
        if kind_of(result) not in ("fit", "selection"):
            raise InputError(f"expected a result of fit or select, not a {type(result).__name__}")
        self.result, self.sites = result, sites
        self.is_fit = kind_of(result) == "fit"
        self.model = Model.from_toml(result.attrs["spec"])
        if not self.is_fit and (structure := best_structure(result)):
            self.model = self.model.with_structure(structure)
        self.design = design = prepare(self.model, sites)
        self.levels = result["sites"] if self.is_fit else result
        if "naive" in self.levels:
            naive = self.levels["naive"].values
            seen = design.size > 0
            if len(naive) != len(sites) or not np.allclose(
                naive[design.row][seen], design.value[seen] / design.size[seen]
            ):
                raise InputError(
                    "the result is from other sites; give the same rows, in the same order"
                )

    @property
    def has_structures(self) -> bool:
        """Whether latent structures were weighed. `model` then has the best model's."""
        return not self.is_fit and "structure" in self.result.dims

    @cached_property
    def table(self) -> pd.DataFrame:
        """What sites.tsv holds."""
        if "mean" not in self.levels:
            raise InputError("this selection has no site levels; run select with a threshold")
        estimates = {name: self.levels[name].values for name in ESTIMATES}
        table = site_rows(self.model, self.sites, estimates)
        empty = [n for n in ("strand", "context") if n in table and (table[n] == UNKNOWN).all()]
        return table.drop(columns=empty)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """An array of the design, in input order."""
        ordered = np.empty_like(values)
        ordered[self.design.row] = values
        return ordered


def site_rows(
    model: Model, sites: pd.DataFrame, estimates: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """The columns that identify these sites, their observations, and their `ESTIMATES`."""
    response, process = model.response, model.process
    places = [process.over, *(n for n in process.by if n != "strand_group")] if process else []
    binomial = response.family == "binomial"
    observed = [response.successes, response.trials] if binomial else [response.value]
    columns = {}
    for name in filter(None, [*_IDENTIFIERS, *places, *observed, response.exposure]):
        column = _context(sites) if name == "context" else find_column(sites, name)
        if column is not None:
            label = name.casefold() if name.casefold() in _IDENTIFIERS else name
            columns[f"input_{label}" if label in ESTIMATES else label] = column.array
    for name in ESTIMATES:
        short = binomial and name != "imputed"  # Seven digits are plenty for a probability.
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
