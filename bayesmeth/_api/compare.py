"""`bayesmeth.compare`: one model, or a few, by several methods."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bayesmeth._api.evidence import INTEGRATIONS, METHODS
from bayesmeth._api.studies.contest import Contest
from bayesmeth._arguments import as_seed, one_of, thread_count, whole_number
from bayesmeth._design.build import prepare
from bayesmeth._design.design import Design
from bayesmeth._errors import InputError, warn
from bayesmeth._mcmc.engines import STAN_ENGINES
from bayesmeth.model.spec import Model, as_model
from bayesmeth.results.storage import provenance
from bayesmeth.results.studies import COMPARISON, SAMPLERS, MethodResult, build_comparison

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def compare(
    model: Model | str | Path,
    sites: pd.DataFrame,
    *,
    methods: Iterable[str] = METHODS,
    terms: str | Iterable[str | Iterable[str]] | None = None,
    draws: int | None = None,
    engine: str = "auto",
    seed: int | None = None,
    threads: int | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> xr.Dataset:
    """The evidence by each method, with its error and its cost.

    Parameters
    ----------
    model
        A Model, a model file, or the name of a shipped model.
    methods
        Those of `evidence`, by default all. "laplace" and "ep" may name a rule of integration, as
        in "laplace:ccd".
    terms
        A formula in place of the model's, or a list of covariate sets to weigh against each other,
        each a formula or a list of terms.
    draws, engine, seed, threads
        As in `evidence`, which gives the same numbers for the same seed.
    progress
        Called with the number of runs done and their total.

    Returns
    -------
    A Dataset over `method`: `log_evidence`, `se`, `converged`, `seconds`, and the `distance` from
    the method named by `reference`. A method that fails has NaN, and the reason in `failure`.
    Pick a row with ``.sel({"method": "ep"})``: xarray takes ``method=`` for an option of its own.

    A list of sets adds the dimension `terms`, the `log_bayes_factor` against the first set, and
    each set's `probability` under equal prior odds.

    With "pymc" or "stan" among the methods it also has, over `parameter`, the posterior `mean` and
    `sd`, and against `marginal_reference` the `mean_shift`, `sd_ratio` and `kolmogorov_distance`.
    """
    labels = as_labels(methods)
    one_of("engine", engine, STAN_ENGINES)
    draws = None if draws is None else whole_number(draws, "draws", 1)
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of (done, total), not {progress!r:.60}")
    seed, model = as_seed(seed), as_model(model)
    several = not (terms is None or isinstance(terms, str))
    designs = _designs(model, sites, terms if several else [terms])
    sampled = any(label in SAMPLERS for label in labels)
    contest = Contest(draws, engine, seed, thread_count(threads), marginals=sampled)

    outcomes: dict[str, dict[str, MethodResult]] = {formula: {} for formula in designs}
    runs, notes = [(formula, label) for formula in designs for label in labels], []
    for done, (formula, label) in enumerate(runs):
        if progress:
            progress(done, len(runs))
        outcomes[formula][label], remarks = contest.run(designs[formula], label)
        for remark in remarks:
            notes.append(f"{label} on {formula}: {remark}" if several else f"{label}: {remark}")
            warn(notes[-1])
    if progress:
        progress(len(runs), len(runs))

    result = build_comparison(outcomes, several=several)
    libraries = {"pymc": ("pymc",), "stan": ("stanli", "cmdstanpy")}
    result.attrs = provenance(
        COMPARISON,
        spec=next(iter(designs.values())).model.to_toml(),
        seed=seed,
        settings={"draws": draws, "engine": engine},
        libraries=tuple(name for label in labels for name in libraries.get(label, ())),
    ) | {"warnings": json.dumps(notes)}
    return result


def as_labels(methods: Iterable[str]) -> list[str]:
    """Each method once, from a list or from text with commas."""
    given = methods.split(",") if isinstance(methods, str) else methods
    labels = [str(label).strip() for label in given] if isinstance(given, Iterable) else []
    if not labels:
        raise InputError(f"methods must list one or more of {', '.join(METHODS)}")
    for label in labels:
        method, colon, rule = label.partition(":")
        one_of("method", method, METHODS)
        if colon:
            one_of("integration", rule, INTEGRATIONS)
            if method not in ("laplace", "ep"):
                raise InputError(f"only laplace and ep take a rule of integration; write {method}")
    return list(dict.fromkeys(labels))


def _designs(model: Model, sites: pd.DataFrame, sets: object) -> dict[str, Design]:
    """By formula. All are built before any is run, so that a mistake shows at once."""
    designs: dict[str, Design] = {}
    for terms in sets if isinstance(sets, Iterable) else ():
        if terms is not None and not isinstance(terms, str):
            terms = list(terms) if isinstance(terms, Iterable) else [terms]
            if not all(isinstance(name, str) for name in terms):
                raise InputError(f"a covariate set is a formula or a list of names: {terms!r:.60}")
        design = prepare(model if terms is None else model.with_terms(terms), sites)
        formula = " + ".join(design.terms) or "1"
        for earlier, other in designs.items():
            if set(other.terms) == set(design.terms):
                raise InputError(f"the covariate set {earlier!r} is given twice; drop one")
            if not np.array_equal(other.fitted, design.fitted):
                raise InputError(
                    f"{earlier!r} and {formula!r} fit different sites, so their evidences cannot "
                    "be compared; drop the rows that lack a covariate"
                )
        designs[formula] = design
    if not designs:
        raise InputError('terms must be a formula, or a list of them such as ["1", "CHG + CG"]')
    return designs
