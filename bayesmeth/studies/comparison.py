"""One model, or a few, by several methods: each timed, and with any failure caught."""

import json
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmeth._design.build import prepare
from bayesmeth._design.design import Design
from bayesmeth._errors import BayesmethWarning, FitError, InputError, NotApplicable, warn
from bayesmeth._estimate import Estimate
from bayesmeth.methods import COMPARED, Variant, libraries_of
from bayesmeth.methods.base import Method, Options
from bayesmeth.model.spec import Model
from bayesmeth.results.storage import provenance
from bayesmeth.results.studies import (
    COMPARISON,
    Marginal,
    MethodResult,
    build_comparison,
    weighted_marginal,
)

_DRAWS_FOR_MARGINALS = 4000
_SITES_TO_WARM_UP, _DRAWS_TO_WARM_UP = 50, 100


def compare_methods(
    model: Model,
    sites: pd.DataFrame,
    terms: object,
    variants: Mapping[str, Variant],
    options: Options,
    progress: Callable[[int, int], object] | None,
) -> xr.Dataset:
    several = not (terms is None or isinstance(terms, str))
    designs = _designs(model, sites, terms if several else [terms])
    marginals = any(method.samples for method, _ in variants.values())
    cold = {method for method, _ in variants.values() if method.compiled}

    found: dict[str, dict[str, MethodResult]] = {formula: {} for formula in designs}
    runs, notes = [(formula, label) for formula in designs for label in variants], []
    for done, (formula, label) in enumerate(runs):
        if progress:
            progress(done, len(runs))
        design, (method, keywords) = designs[formula], variants[label]
        own = replace(options, **keywords)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BayesmethWarning)  # a run lists its own
            if method in cold:
                cold.remove(method)
                _warm_up(method, design, own)
            found[formula][label] = _run(method, design, own, marginals)
        if not found[formula][label].applicable and tuple(variants) == COMPARED:
            continue  # Nobody asked for it by name.
        for note in found[formula][label].estimation.notes:
            notes.append(f"{label} on {formula}: {note}" if several else f"{label}: {note}")
            warn(notes[-1])
    if progress:
        progress(len(runs), len(runs))

    attrs = provenance(
        COMPARISON,
        spec=next(iter(designs.values())).model.to_toml(),
        seed=options.seed,
        settings={"draws": options.draws, "engine": options.engine},
        libraries=libraries_of(variants),
    )
    return build_comparison(found, several=several).assign_attrs(attrs, warnings=json.dumps(notes))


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


def _warm_up(method: Method, design: Design, options: Options) -> None:
    """Run once on a few sites, so that the method's time leaves out compiling."""
    few = design.fitted & (np.cumsum(design.fitted) <= _SITES_TO_WARM_UP)
    small = replace(design.keep(np.zeros(len(design.terms), dtype=bool)), fitted=few)
    with suppress(Exception):  # the real run will report whatever matters
        method.run(small, replace(options, draws=_DRAWS_TO_WARM_UP, seed=0, threads=1))


def _run(method: Method, design: Design, options: Options, marginals: bool) -> MethodResult:
    started = time.perf_counter()
    try:
        found = method.run(design, options)
    except Exception as error:  # the samplers' libraries raise their own kinds
        reason, seconds = reason_of(error), time.perf_counter() - started
        notes = [f"failed: {reason}"]
        failed = Estimate(np.nan, converged=False, seconds=seconds, notes=notes)
        return MethodResult(method, failed, {}, reason, not isinstance(error, NotApplicable))
    try:
        if method.samples:
            return MethodResult(method, found, _sampled_marginals(design, found))
        if marginals and method.has_posterior:
            return MethodResult(method, found, _fitted_marginals(method, design, options))
    except Exception as error:
        found = replace(found, notes=[*found.notes, f"no marginals: {reason_of(error)}"])
    return MethodResult(method, found, {})


def _sampled_marginals(design: Design, found: Any) -> dict[str, Marginal]:
    """The draws of all modes, weighted by the modes' probabilities."""
    shares, modes = zip(*found.draws, strict=True)
    counts = [drawn["Intercept"].size for drawn in modes]
    pooled = {name: np.concatenate([drawn[name].ravel() for drawn in modes]) for name in modes[0]}
    return _marginals(design, pooled, np.repeat(np.divide(shares, counts), counts))


def _fitted_marginals(method: Method, design: Design, options: Options) -> dict[str, Marginal]:
    options = replace(options, draws=_DRAWS_FOR_MARGINALS, threads=1)
    posterior = method.posterior(design, options)["posterior"]
    drawn = {name: array.values.ravel() for name, array in posterior.data_vars.items()}
    marginals = _marginals(design, drawn, np.ones(len(drawn["Intercept"])))
    for name in marginals.keys() & drawn:  # a coefficient's moments are free of sampling noise
        moments = {key: posterior[name].attrs[key] for key in ("mean", "sd")}
        marginals[name] = marginals[name]._replace(**moments)
    return marginals


def _marginals(
    design: Design, drawn: Mapping[str, np.ndarray], weight: np.ndarray
) -> dict[str, Marginal]:
    """On the internal scale: a precision's own moments say little, and may be infinite."""
    scaled = dict(drawn)
    for each in design.free:
        scaled[f"{each.scale}({each.name})"] = each.internal(scaled.pop(each.name))
    return {name: weighted_marginal(draws, weight) for name, draws in scaled.items()}


def reason_of(error: Exception) -> str:
    line = " ".join(str(error).split())
    known = isinstance(error, FitError | InputError)
    return line if known else f"{type(error).__name__}: {line:.300}"
