"""`bayesmeth.calibration`: whether stated probabilities hold, on data simulated from a prior.

If parameters come from the prior and data from them, the parameters are one more draw from the
posterior, so their rank among a right method's draws is uniform.
"""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmeth._api.evidence import INTEGRATIONS
from bayesmeth._api.fit import METHODS, STRATEGIES
from bayesmeth._api.studies.experiments import Inclusion, Ranks
from bayesmeth._api.studies.replicates import (
    Simulator,
    libraries_of,
    recording,
    replicate_streams,
    report,
)
from bayesmeth._arguments import as_seed, one_of, thread_count, whole_number
from bayesmeth._errors import FitError, InputError
from bayesmeth.model.spec import Model, as_model
from bayesmeth.results.storage import provenance
from bayesmeth.results.studies import CALIBRATION, FEWEST_REPLICATES

TARGETS = ("posterior", "inclusion")


def calibration(
    model: Model | str | Path,
    sites: pd.DataFrame,
    *,
    target: str = "posterior",
    methods: Iterable[str] = ("laplace", "ep"),
    generator: Model | str | Path | None = None,
    replicates: int = 200,
    seed: int | None = None,
    threads: int | None = None,
) -> xr.Dataset:
    """Simulate responses from a prior, fit each set, and hold the answers against the truth.

    Parameters
    ----------
    sites
        The design: positions, covariates and depths. Its responses are replaced, and may be absent.
    target
        "posterior" checks `fit`, by the rank of each true value among 400 draws. "inclusion" checks
        `select`, with the true terms drawn from the prior over models.
    methods
        For "posterior", those of `fit`, with a rule or strategy if wanted: "ep:eb", "laplace:full".
        For "inclusion", "laplace", and "ep" for a rescored search.
    generator
        The model to simulate from, if not `model`: to see what a wrong model does. It needs a
        proper intercept.
    seed
        A replicate's data depend on the seed and its number, and not on `model` or `methods`.

    Returns
    -------
    A Dataset with `calibrated` by `method` (no test rejects, at 1% for all together), the tests'
    `p_value`, and `failure` by `replicate` and `method`.

    For "posterior", by `quantity`: each replicate's `rank` from 0 to 1, the `coverage` of central
    95% intervals, and the `bias` in posterior standard deviations. The quantities are the
    parameters that both models have, the linear predictor at a random site, and the log likelihood.

    For "inclusion": each replicate's `inclusion` and `included` by `term`; by `bin` of probability,
    the `predicted` and `observed` shares of so many `cases`; and the `brier` score.
    """
    one_of("target", target, TARGETS)
    options = {label: _options(label, target) for label in _labels(methods)}
    replicates = whole_number(replicates, "replicates", FEWEST_REPLICATES)
    model, seed, threads = as_model(model), as_seed(seed), thread_count(threads)
    generator = model if generator is None else as_model(generator)
    _check_generator(generator, model)
    simulator = Simulator(generator, sites)
    layout = simulator.design if generator == model else simulator.layout(model)
    experiment: Ranks | Inclusion = (
        Ranks(simulator, layout) if target == "posterior" else Inclusion(simulator, layout)
    )

    found = np.full((replicates, len(options), len(experiment.names)), np.nan)
    truth, failure = found[:, 0].copy(), np.full(found.shape[:2], "", dtype=object)
    for replicate in range(replicates):
        rng, fit_seed = replicate_streams(seed, replicate)
        with recording(partial(failure.__setitem__, replicate), InputError):
            case = experiment.simulate(rng)
            truth[replicate] = case.truth
        if failure[replicate, 0]:
            continue
        for column, own in enumerate(options.values()):
            with recording(partial(failure.__setitem__, (replicate, column)), FitError):
                found[replicate, column] = experiment.measure(case, own, fit_seed, threads)

    frame = xr.Dataset(
        {"failure": (("replicate", "method"), failure.astype(str))},
        {"replicate": np.arange(replicates), "method": list(options)},
    )
    settings = {"target": target, "generator": generator.to_toml(), "design": layout.fingerprint()}
    attrs = provenance(
        CALIBRATION,
        spec=model.to_toml(),
        seed=seed,
        settings=settings,
        libraries=libraries_of(options),
    )
    return report(experiment.summarise(frame, truth, found), attrs, [])


def _labels(methods: Iterable[str]) -> list[str]:
    given = methods.split(",") if isinstance(methods, str) else methods
    if not isinstance(given, Iterable) or not (labels := [str(each).strip() for each in given]):
        raise InputError(f"methods must list one or more of {', '.join(METHODS)}")
    return labels


def _options(label: str, target: str) -> dict[str, Any]:
    """A method's label as arguments of `fit` or `select`."""
    if target == "inclusion":
        one_of("method for inclusion", label, ("laplace", "ep"))
        return {"rescore": "ep" if label == "ep" else None}
    method, colon, variant = label.partition(":")
    one_of("method", method, METHODS)
    if not colon:
        return {"method": method}
    variants = {"laplace": INTEGRATIONS + STRATEGIES, "ep": INTEGRATIONS}.get(method, ())
    one_of(f"variant of {method}", variant, variants)
    return {"method": method, "strategy" if variant in STRATEGIES else "integration": variant}


def _check_generator(generator: Model, model: Model) -> None:
    if generator.intercept_precision == 0:
        raise InputError(
            "a flat intercept cannot be drawn; set intercept = { precision = 0.25 } under "
            "[covariates], or give a generator that has it"
        )
    reads = [(each.response.family, each.response.columns) for each in (generator, model)]
    if reads[0] != reads[1]:
        raise InputError("the generator and the model differ in their response; give both the same")
