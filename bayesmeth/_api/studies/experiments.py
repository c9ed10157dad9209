"""The two experiments of `calibration`. Each simulates a case, and measures a method on it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmeth._api.fit import fit
from bayesmeth._api.select import select
from bayesmeth._api.studies.replicates import Simulator
from bayesmeth._design.build import prepare
from bayesmeth._design.design import Design
from bayesmeth._design.prior import draw_terms
from bayesmeth._errors import FitError, InputError
from bayesmeth.results.posterior import log_likelihood, name_parameters
from bayesmeth.results.studies import summarise_inclusion, summarise_ranks

_DRAWS = 400
_LIKELIHOOD = "(log likelihood)"


class Case(NamedTuple):
    """One simulated table, and the true value of each of the experiment's `names`."""

    table: pd.DataFrame
    design: Design
    truth: np.ndarray
    rows: tuple[int, ...] = ()  # the sites that are watched, as rows of the table


class Ranks:
    """Simulation-based calibration of `fit`.

    The log likelihood is ranked too. A method that ignored the data and returned the prior would
    give every parameter a uniform rank, and only a quantity that involves the data can tell.
    """

    def __init__(self, simulator: Simulator, layout: Design) -> None:
        self._simulator, self._model = simulator, layout.model
        source = simulator.design
        known = {"Intercept", *source.columns, *(h.name for h in source.model.hyperparameters())}
        free = [each.name for each in layout.model.hyperparameters() if each.fixed is None]
        reported = name_parameters(
            layout, np.zeros(()), np.zeros(len(layout.columns)), np.zeros(len(free))
        )
        pairs = zip(["Intercept", *layout.columns, *free], reported, strict=True)
        self._parameters = {name: shown for name, shown in pairs if name in known}
        pools = {"(fitted site)": layout.fitted, "(predicted site)": ~layout.fitted}
        self._pools = {name: layout.row[pool] for name, pool in pools.items() if pool.any()}
        self.names = [*self._parameters.values(), *self._pools, _LIKELIHOOD]

    def simulate(self, rng: np.random.Generator) -> Case:
        truth, table = self._simulator.draw(rng)
        design = prepare(self._model, table)
        rows = tuple(int(rng.choice(pool)) for pool in self._pools.values())
        named = {name: np.full((1, 1), value) for name, value in truth.parameters.items()}
        eta = truth.linear_predictor[np.argsort(self._simulator.design.row)]
        return Case(table, design, self._quantities(design, rows, named, eta[None, None])[0], rows)

    def measure(self, case: Case, options: dict[str, Any], seed: int, threads: int) -> np.ndarray:
        """Each true value's rank, spread evenly over its step and over any ties."""
        result = fit(self._model, case.table, draws=_DRAWS, seed=seed, threads=threads, **options)
        if "latent" not in result:
            raise InputError("so long a table is fitted without draws of its sites; take a region")
        eta, posterior = result["latent"]["linear_predictor"].values, result["posterior"]
        named = {
            name: posterior[shown].values[:, : eta.shape[1]]
            for name, shown in self._parameters.items()
        }
        drawn = self._quantities(case.design, case.rows, named, eta)
        if np.isnan(drawn).any():
            raise FitError("the draws hold NaN")
        below, tied = (drawn < case.truth).sum(axis=0), (drawn == case.truth).sum(axis=0)
        place = np.random.default_rng([seed, 1]).random(len(self.names))
        return (below + place * (tied + 1)) / (len(drawn) + 1)

    def summarise(self, frame: xr.Dataset, truth: np.ndarray, found: np.ndarray) -> xr.Dataset:
        ranks = frame.assign_coords(quantity=self.names).assign(
            rank=(("replicate", "method", "quantity"), found),
            truth=(("replicate", "quantity"), truth),
        )
        return summarise_ranks(ranks)

    def _quantities(
        self, design: Design, rows: tuple[int, ...], named: dict[str, np.ndarray], eta: np.ndarray
    ) -> np.ndarray:
        """By (draw, quantity), from arrays by (chain, draw), with sites in the table's order."""
        with np.errstate(over="ignore"):
            pointwise = log_likelihood(design, eta[..., design.row[design.fitted]], named)
        columns = [*(named[name] for name in self._parameters), *(eta[..., row] for row in rows)]
        return np.column_stack([each.ravel() for each in (*columns, pointwise.sum(axis=-1))])


class Inclusion:
    """Whether terms that `select` gives a probability p are in the true model that often."""

    def __init__(self, simulator: Simulator, layout: Design) -> None:
        self._simulator, self._model = simulator, layout.model
        self.names = [str(term) for term in np.array(layout.terms)[~layout.always]]
        if not self.names:
            raise InputError("the model has no term that select may drop; add one to its formula")

    def simulate(self, rng: np.random.Generator) -> Case:
        source = self._simulator.design
        included = draw_terms(source, rng)
        wide, held = source.by_column(), source.marks(included[None])[0]
        absent = np.array(wide.columns)[~held[wide.term_of_column]]
        table = self._simulator.draw(rng, dict.fromkeys(absent, 0.0), wide)[1]
        truth = np.isin(self.names, np.array(source.terms, dtype=str)[included])
        return Case(table, prepare(self._model, table), truth)

    def measure(self, case: Case, options: dict[str, Any], seed: int, threads: int) -> np.ndarray:
        found = select(
            self._model, case.table, threshold=None, seed=seed, threads=threads, **options
        )
        if failed := found["n_failed"].item():
            raise FitError(f"{failed:,} of {found['n_models'].item():,} models could not be scored")
        return found["inclusion"].sel(term=self.names).values

    def summarise(self, frame: xr.Dataset, truth: np.ndarray, found: np.ndarray) -> xr.Dataset:
        stated = frame.assign_coords(term=self.names).assign(
            inclusion=(("replicate", "method", "term"), found),
            included=(("replicate", "term"), truth == 1),
        )
        return summarise_inclusion(stated)
