"""`bayesmeth.accuracy`: the error and cost of each evidence method, on data like the user's."""

import math
import os
import time
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayesmeth._api.compare import as_labels
from bayesmeth._api.evidence import design_evidence
from bayesmeth._api.studies.replicates import (
    Simulator,
    libraries_of,
    recording,
    replicate_streams,
    report,
)
from bayesmeth._arguments import as_seed, thread_count, whole_number
from bayesmeth._design.build import prepare
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError, InputError, suggest
from bayesmeth.model.priors import number_between
from bayesmeth.model.spec import Model, as_model
from bayesmeth.results.storage import provenance
from bayesmeth.results.studies import ACCURACY, Measurements, build_accuracy

_REFERENCES = ("exact", "stan", "pymc")
_RANGES = {"log": (0, math.inf, "a positive number"), "logit": (-1, 1, "a number between -1 and 1")}


def accuracy(
    model: Model | str | Path,
    sites: pd.DataFrame,
    *,
    truth: Mapping[str, float] | None = None,
    methods: Iterable[str] = ("laplace", "ep", "exact"),
    replicates: int = 10,
    draws: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
) -> xr.Dataset:
    """How far each method's evidence is from a reference, over simulated responses.

    Parameters
    ----------
    model
        Each of its terms that is not in `always` is also left out in turn, for a Bayes factor.
    sites
        The design: positions, covariates and depths. Its responses are replaced, and may be absent.
    truth
        Values to simulate at, by the names that `fit` reports. Parameters not named are drawn from
        their priors in each replicate. A flat intercept must be named.
    methods
        As in `compare`. The reference is "exact", or without it "stan" or "pymc".
    draws, threads
        As in `evidence`.
    seed
        A replicate's data depend on the seed and its number, and not on `methods`.

    Returns
    -------
    A Dataset. By `replicate` and `method`: `log_evidence`, `se`, `error` (against the reference),
    `converged`, `cpu_seconds` and `failure`. By `term` too: its `log_bayes_factor`, its `inclusion`
    at even prior odds with the other terms in, and the `_error` of each. By `method`: `bias`, its
    standard error `bias_se`, and `rmse`. Errors are NaN where the reference did not converge.
    """
    labels = as_labels(methods)
    reference = next((name for name in _REFERENCES if name in labels), None)
    if reference is None:
        raise InputError("there is nothing to measure against; add 'exact' or 'stan' to methods")
    replicates = whole_number(replicates, "replicates", 1)
    draws = None if draws is None else whole_number(draws, "draws", 1)
    model, seed, threads = as_model(model), as_seed(seed), thread_count(threads)
    simulator = Simulator(model, sites)
    layout, given = simulator.design, _checked_truth(truth, simulator.design)
    free = np.flatnonzero(~layout.always)

    found = Measurements.empty(replicates, len(labels), 1 + len(free))
    for replicate in range(replicates):
        rng, fit_seed = replicate_streams(seed, replicate)
        designs = []
        with recording(partial(found.failure.__setitem__, replicate), InputError):
            design = prepare(model, simulator.draw(rng, given)[1])
            designs = [design, *(design.keep(np.arange(len(design.terms)) != k) for k in free)]
        for column, label in enumerate(labels):
            method, _, rule = label.partition(":")
            run = partial(design_evidence, integration=rule or "auto", draws=draws, threads=threads)
            for index, design in enumerate(designs):
                with recording(partial(found.failure.__setitem__, (replicate, column)), FitError):
                    started = _cpu_seconds()
                    evidence = run(design, method, seed=fit_seed + index)
                    found.enter((replicate, column, index), evidence, _cpu_seconds() - started)

    result = build_accuracy(found, labels, [layout.terms[k] for k in free], reference)
    notes = []
    if doubtful := int((~result["converged"].sel({"method": reference})).sum()):
        notes.append(
            f"the reference, {reference}, gave no trusted answer in {doubtful} of {replicates} "
            "replicates, whose errors are unknown; ask for more draws, or simulate at a `truth`"
        )
    settings = {"truth": given, "draws": draws, "design": layout.fingerprint()}
    attrs = provenance(
        ACCURACY, spec=model.to_toml(), seed=seed, settings=settings, libraries=libraries_of(labels)
    )
    return report(result, attrs, notes)


def _checked_truth(truth: Mapping[str, float] | None, design: Design) -> dict[str, float]:
    if not isinstance(truth, Mapping | None):
        raise InputError(f"truth must be a dict such as {{'Intercept': -3}}, not {truth!r:.60}")
    ranges = dict.fromkeys(("Intercept", *design.columns), (-math.inf, math.inf, "a finite number"))
    ranges |= {each.name: _RANGES[each.scale] for each in design.model.hyperparameters()}
    given = {}
    for name, value in (truth or {}).items():
        if name not in ranges:
            raise InputError(f"truth: no parameter {name!r:.60}; {suggest(str(name), ranges)}")
        try:
            given[name] = number_between(value, *ranges[name])
        except ValueError as error:
            raise InputError(f"truth of {name!r}: {error}") from None
    if design.model.intercept_precision == 0 and "Intercept" not in given:
        raise InputError("a flat intercept cannot be drawn; give truth={'Intercept': ...}")
    return given


def _cpu_seconds() -> float:
    """Of this process, and of the samplers' processes that have ended."""
    return time.process_time() + sum(os.times()[2:4])
