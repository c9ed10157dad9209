"""Each family's observations: (value, size, fitted), in input order."""

import numpy as np
import pandas as pd

from bayesmeth._design.columns import numbers, refuse, refuse_missing
from bayesmeth._errors import InputError
from bayesmeth._spec.model import Model
from bayesmeth._spec.tables import Response
from bayesmeth.io.read import describe

Observations = tuple[np.ndarray, np.ndarray, np.ndarray]


def read_observations(model: Model, sites: pd.DataFrame) -> Observations:
    """Of a part of a table, which need not hold anything to fit."""
    return _READERS[model.response.family](model.response, sites)


def read_response(model: Model, sites: pd.DataFrame) -> Observations:
    response = model.response
    value, size, fitted = read_observations(model, sites)
    if not fitted.any():
        reason = f"has a value of {response.value!r}; check the column"
        if response.family == "binomial":
            way_out = "lower min_trials" if size.any() else "use a region with reads"
            reason = f"has {response.trials!r} of {response.min_trials} or more; {way_out}"
        raise InputError(f"nothing to fit: no site in {describe(sites)} {reason}")
    if model.intercept_precision == 0 and response.family != "gaussian":
        full = response.family == "binomial" and (value == size)[fitted].all()
        if full or not value[fitted].any():
            raise InputError(
                f"every fitted site in {describe(sites)} "
                f"{'is fully methylated' if full else 'has a count of zero'}, so a flat intercept "
                "has no posterior; set intercept = { precision = 0.01 } under [covariates]"
            )
    return value, size, fitted


def _counts(sites: pd.DataFrame, name: str, role: str) -> np.ndarray:
    counts = numbers(sites, name, role, complete=False)
    refuse(sites, counts < 0, lambda row: f"{name!r} is negative ({counts[row]:g}); give counts")
    refuse(
        sites,
        counts > np.floor(counts),
        lambda row: f"{name!r} is {counts[row]}, not a whole number; give counts, not proportions",
    )
    return counts


def _binomial(response: Response, sites: pd.DataFrame) -> Observations:
    successes = _counts(sites, response.successes, "response.successes")
    trials = _counts(sites, response.trials, "response.trials")
    refuse_missing(sites, response.trials, np.isnan(trials) & ~np.isnan(successes))
    refuse(
        sites,
        successes > trials,
        lambda row: (
            f"{response.successes!r} ({successes[row]:.0f}) is above {response.trials!r} "
            f"({trials[row]:.0f}); the second must count all reads, methylated or not"
        ),
    )
    trials = np.where(np.isnan(successes), 0.0, trials)
    return np.nan_to_num(successes), trials, trials >= response.min_trials


def _poisson(response: Response, sites: pd.DataFrame) -> Observations:
    counts = _counts(sites, response.value, "response.value")
    exposure = np.ones(len(sites))
    if name := response.exposure:
        exposure = numbers(sites, name, "response.exposure", complete=False)
        refuse_missing(sites, name, np.isnan(exposure) & ~np.isnan(counts))
        refuse(sites, exposure < 0, lambda _: f"{name!r} is negative; give it unlogged")
        refuse(
            sites,
            (exposure == 0) & (counts > 0),
            lambda row: f"a count of {counts[row]:.0f} where {name!r} is 0; correct one of them",
        )
    exposure = np.where(np.isnan(counts), 0.0, exposure)
    return np.nan_to_num(counts), exposure, exposure > 0


def _gaussian(response: Response, sites: pd.DataFrame) -> Observations:
    value = numbers(sites, response.value, "response.value", complete=False)
    fitted = ~np.isnan(value)
    return np.nan_to_num(value), fitted.astype(float), fitted


_READERS = {"binomial": _binomial, "poisson": _poisson, "gaussian": _gaussian}
