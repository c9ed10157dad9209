"""What `accuracy` and `calibration` share: the user's table with simulated responses."""

import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmeth._design.build import prepare
from bayesmeth._design.columns import find_column
from bayesmeth._design.design import Design
from bayesmeth._errors import BayesmethWarning, FitError, warn
from bayesmeth.model.spec import Model
from bayesmeth.studies.simulate import Truth, draw_from_prior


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
        in_input_order = truth.value[np.argsort(self.design.row)]
        table[self._label] = np.where(table[self._label].isna(), np.nan, in_input_order)
        table.attrs = {}  # no message about these numbers may point into the user's file
        return truth, table


def replicate_streams(seed: int, replicate: int) -> tuple[np.random.Generator, int]:
    """A generator for a replicate's data and a seed for its fits, whatever else is run."""
    rng = np.random.default_rng([seed, replicate])
    return rng, int(rng.integers(2**31))


@contextmanager
def recording(record: Callable[[str], object], *errors: type[Exception]) -> Iterator[None]:
    """Run one step of a study without its warnings. Any of `errors` is recorded, not raised."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesmethWarning)
        try:
            yield
        except errors as error:
            record(str(error))


def report(result: xr.Dataset, attrs: Mapping[str, Any], notes: list[str]) -> xr.Dataset:
    """Stamp a study, and warn of its failed replicates and of `notes`."""
    failure = result["failure"].transpose("method", "replicate").values
    if (failure != "").all():
        raise FitError(f"every replicate failed, the first because {failure[0, 0]}")
    failed = [
        f"{method} failed in {len(reasons)} of {len(row)} replicates, which its summaries leave "
        f"out; the first because {reasons[0]}"
        for method, row in zip(result["method"].values, failure, strict=True)
        if len(reasons := row[row != ""])
    ]
    for note in failed + notes:
        warn(note)
    return result.assign_attrs({**attrs, "warnings": json.dumps(failed + notes)})
