"""The error and cost of each method's evidence, on simulated data like the user's."""

import math
import os
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from bayesmeth._design.build import prepare
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError, InputError, NotApplicable, suggest
from bayesmeth.methods import METHODS, Variant, libraries_of
from bayesmeth.methods.base import Options
from bayesmeth.model.priors import number_between
from bayesmeth.model.spec import Model
from bayesmeth.results.storage import provenance
from bayesmeth.results.studies import ACCURACY, Measurements, build_accuracy
from bayesmeth.studies.prior import Simulator
from bayesmeth.studies.replicates import recording, replicate_streams, report

_RANGES = {"log": (0, math.inf, "a positive number"), "logit": (-1, 1, "a number between -1 and 1")}


def measure_accuracy(
    model: Model,
    sites: pd.DataFrame,
    truth: Mapping[str, float] | None,
    variants: Mapping[str, Variant],
    options: Options,
    replicates: int,
    seed: int,
) -> xr.Dataset:
    reference, simulator = _reference(variants), Simulator(model, sites)
    layout, given = simulator.design, _checked_truth(truth, simulator.design)
    free = np.flatnonzero(~layout.always)

    found = Measurements.empty(replicates, len(variants), 1 + len(free))
    for replicate in range(replicates):
        rng, fit_seed = replicate_streams(seed, replicate)
        designs = []
        with recording(partial(found.failure.__setitem__, replicate), InputError):
            design = prepare(model, simulator.draw(rng, given)[1])
            designs = [design, *(design.keep(np.arange(len(design.terms)) != k) for k in free)]
        for column, (method, keywords) in enumerate(variants.values()):
            for index, design in enumerate(designs):
                with recording(
                    partial(found.failure.__setitem__, (replicate, column)), FitError, NotApplicable
                ):
                    started = _cpu_seconds()
                    own = method.run(design, replace(options, seed=fit_seed + index, **keywords))
                    found.enter((replicate, column, index), own, _cpu_seconds() - started)

    result = build_accuracy(found, list(variants), [layout.terms[k] for k in free], reference)
    notes = []
    if doubtful := int((~result["converged"].sel({"method": reference})).sum()):
        notes.append(
            f"the reference, {reference}, gave no trusted answer in {doubtful} of {replicates} "
            "replicates, whose errors are unknown; ask for more draws, or simulate at a `truth`"
        )
    settings = {"truth": given, "draws": options.draws, "design": layout.fingerprint()}
    attrs = provenance(
        ACCURACY,
        spec=model.to_toml(),
        seed=seed,
        settings=settings,
        libraries=libraries_of(variants),
    )
    return report(result, attrs, notes)


def _reference(variants: Mapping[str, Variant]) -> str:
    """The best method whose error is Monte Carlo's alone; of equals, the last one registered."""
    ranks = {
        name: method.rank
        for name, method in reversed(METHODS.items())
        if name in variants and method.rank is not None and not method.deterministic
    }
    if not ranks:
        raise InputError("there is nothing to measure against; add 'exact' or 'stan' to methods")
    return min(ranks, key=ranks.__getitem__)


def _checked_truth(truth: Mapping[str, float] | None, design: Design) -> dict[str, float]:
    if not isinstance(truth, Mapping | None):
        raise InputError(f"truth must be a dict such as {{'Intercept': -3}}, not {truth!r:.60}")
    ranges = dict.fromkeys(("Intercept", *design.columns), (-math.inf, math.inf, "a finite number"))
    ranges |= {
        each.name: _RANGES[each.scale]
        for each in design.model.hyperparameters()
        if each.scale in _RANGES
    }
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
