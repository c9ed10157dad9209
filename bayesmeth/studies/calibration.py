"""Whether stated probabilities hold, on data simulated from a prior.

If parameters come from the prior and data from them, the parameters are one more draw from the
posterior, so their rank among a right method's draws is uniform.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmeth._arguments import one_of
from bayesmeth._design.build import prepare
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError, InputError
from bayesmeth.methods import Variant, as_labels, as_variants, libraries_of, method_names
from bayesmeth.model.spec import Model
from bayesmeth.results.posterior import name_parameters
from bayesmeth.results.storage import provenance
from bayesmeth.results.studies import CALIBRATION, summarise_inclusion, summarise_ranks
from bayesmeth.studies.prior import Simulator, draw_terms
from bayesmeth.studies.replicates import recording, replicate_streams, report

_DRAWS = 400
_LIKELIHOOD = "(log likelihood)"
# `fit` or `select`, given the model and the threads.
Infer = Callable[..., Any]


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
        free = [each.name for each in layout.free]
        reported = name_parameters(
            layout, np.zeros(()), np.zeros(len(layout.columns)), np.zeros(len(free))
        )
        pairs = zip(["Intercept", *layout.columns, *free], reported, strict=False)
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

    @staticmethod
    def variants(methods: Iterable[str]) -> dict[str, Variant]:
        return as_variants(methods, posterior=True)

    def measure(self, case: Case, fit: Infer, variant: Variant, seed: int) -> np.ndarray:
        """Each true value's rank, spread evenly over its step and over any ties."""
        result = fit(case.table, method=variant.method, draws=_DRAWS, seed=seed, **variant.keywords)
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
            pointwise = design.log_likelihood(eta[..., design.row[design.fitted]], named)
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

    @staticmethod
    def variants(methods: Iterable[str]) -> dict[str, Variant]:
        for label in (labels := as_labels(methods)):
            one_of("method for inclusion", label, method_names("deterministic"))
        return as_variants(labels)

    def measure(self, case: Case, select: Infer, variant: Variant, seed: int) -> np.ndarray:
        found = select(case.table, threshold=None, seed=seed, rescore=variant.method.name)
        if failed := found["n_failed"].item():
            raise FitError(f"{failed:,} of {found['n_models'].item():,} models could not be scored")
        return found["inclusion"].sel(term=self.names).values

    def summarise(self, frame: xr.Dataset, truth: np.ndarray, found: np.ndarray) -> xr.Dataset:
        stated = frame.assign_coords(term=self.names).assign(
            inclusion=(("replicate", "method", "term"), found),
            included=(("replicate", "term"), truth == 1),
        )
        return summarise_inclusion(stated)


EXPERIMENTS: dict[str, type[Ranks | Inclusion]] = {"posterior": Ranks, "inclusion": Inclusion}


def calibrate(
    target: str,
    model: Model,
    generator: Model,
    sites: pd.DataFrame,
    infer: Infer,
    variants: Mapping[str, Variant],
    replicates: int,
    seed: int,
) -> xr.Dataset:
    _check_generator(generator, model)
    simulator = Simulator(generator, sites)
    layout = simulator.design if generator == model else simulator.layout(model)
    experiment = EXPERIMENTS[target](simulator, layout)

    found = np.full((replicates, len(variants), len(experiment.names)), np.nan)
    truth, failure = found[:, 0].copy(), np.full(found.shape[:2], "", dtype=object)
    for replicate in range(replicates):
        rng, fit_seed = replicate_streams(seed, replicate)
        with recording(partial(failure.__setitem__, replicate), InputError):
            case = experiment.simulate(rng)
            truth[replicate] = case.truth
        if failure[replicate, 0]:
            continue
        for column, variant in enumerate(variants.values()):
            with recording(partial(failure.__setitem__, (replicate, column)), FitError):
                found[replicate, column] = experiment.measure(case, infer, variant, fit_seed)

    frame = xr.Dataset(
        {"failure": (("replicate", "method"), failure.astype(str))},
        {"replicate": np.arange(replicates), "method": list(variants)},
    )
    settings = {"target": target, "generator": generator.to_toml(), "design": layout.fingerprint()}
    attrs = provenance(
        CALIBRATION,
        spec=model.to_toml(),
        seed=seed,
        settings=settings,
        libraries=libraries_of(variants),
    )
    return report(experiment.summarise(frame, truth, found), attrs, [])


def _check_generator(generator: Model, model: Model) -> None:
    if generator.intercept_precision == 0:
        raise InputError(
            "a flat intercept cannot be drawn; set intercept = { precision = 0.25 } under "
            "[covariates], or give a generator that has it"
        )
    reads = [(each.response.level.name, each.response.columns) for each in (generator, model)]
    if reads[0] != reads[1]:
        raise InputError("the generator and the model differ in their response; give both the same")
