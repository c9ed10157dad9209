"""The result of `compare`: the methods side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import softmax

from bayesmeth._results.evidence import Evidence

KIND = "comparison"
# Which method to measure the others against. The harmonic mean is never one.
_RANKS = {"exact": 0, "pymc": 1, "stan": 1, "ep": 2, "laplace": 3}
SAMPLERS = ("pymc", "stan")
_OF_MARGINALS = ("mean", "sd", "mean_shift", "sd_ratio", "kolmogorov_distance")


class Marginal(NamedTuple):
    """One parameter's posterior: its moments, and draws whose weights sum to 1."""

    mean: float
    sd: float
    draws: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True)
class Outcome:
    """What one method made of one model. Without an evidence, `failure` says why."""

    evidence: Evidence | None
    seconds: float
    failure: str = ""
    marginals: Mapping[str, Marginal] | None = None


def weighted_marginal(draws: np.ndarray, weight: np.ndarray) -> Marginal:
    weight = weight / weight.sum()
    mean = float(weight @ draws)
    return Marginal(mean, float(np.sqrt(weight @ (draws - mean) ** 2)), draws, weight)


def kolmogorov_distance(one: Marginal, other: Marginal) -> float:
    """The largest gap between the two distribution functions."""
    _, place = np.unique(np.append(one.draws, other.draws), return_inverse=True)
    gaps = np.bincount(place, np.append(one.weight, -other.weight)).cumsum()
    return float(np.abs(gaps).max())


def build_comparison(by_terms: Mapping[str, Mapping[str, Outcome]], *, several: bool) -> xr.Dataset:
    """From each covariate set's outcomes by method. With `several`, `terms` is a dimension."""
    parameters = [
        name
        for outcomes in by_terms.values()
        for outcome in outcomes.values()
        for name in outcome.marginals or ()
    ]
    parts = [_one_model(each, list(dict.fromkeys(parameters))) for each in by_terms.values()]
    if not several:
        return parts[0]
    result = xr.concat(parts, "terms", data_vars="all").assign_coords(terms=list(by_terms))
    evidence = result["log_evidence"]
    return result.assign(
        log_bayes_factor=evidence - evidence.isel(terms=0, drop=True),
        # One failure leaves all of a method's probabilities unknown.
        probability=(evidence.dims, softmax(evidence.values, axis=0)),
    )


def _one_model(outcomes: Mapping[str, Outcome], parameters: Sequence[str]) -> xr.Dataset:
    found = [outcome.evidence for outcome in outcomes.values()]
    columns = {
        "log_evidence": [each.log_evidence if each else np.nan for each in found],
        "se": [each.se if each and each.se is not None else np.nan for each in found],
        "converged": [bool(each and each.converged) for each in found],
        "seconds": [outcome.seconds for outcome in outcomes.values()],
        "failure": [outcome.failure for outcome in outcomes.values()],
    }
    table = xr.Dataset({k: ("method", v) for k, v in columns.items()}, {"method": list(outcomes)})
    reference = _best(outcomes)
    level = table["log_evidence"].sel({"method": reference}).item() if reference else np.nan
    table = table.assign(distance=table["log_evidence"] - level, reference=reference)
    return table.merge(_marginals(outcomes, parameters)) if parameters else table


def _best(outcomes: Mapping[str, Outcome]) -> str:
    """The most trustworthy converged method, or "". Among equals, the one of least error."""
    ranked = [
        (_RANKS[found.method], found.se or 0.0, label.endswith((":eb", ":ccd")), label)
        for label, outcome in outcomes.items()
        if (found := outcome.evidence) and found.converged and found.method in _RANKS
    ]
    return min(ranked)[-1] if ranked else ""


def _marginals(outcomes: Mapping[str, Outcome], parameters: Sequence[str]) -> xr.Dataset:
    reference = _best({label: outcomes[label] for label in outcomes if label in SAMPLERS})
    truth = (outcomes[reference].marginals or {}) if reference else {}
    values = np.full((len(_OF_MARGINALS), len(outcomes), len(parameters)), np.nan)
    for row, outcome in enumerate(outcomes.values()):
        for name, own in (outcome.marginals or {}).items():
            cell = values[:, row, parameters.index(name)]
            cell[:2] = own.mean, own.sd
            if true := truth.get(name):
                shift, ratio = (own.mean - true.mean) / true.sd, own.sd / true.sd
                cell[2:] = shift, ratio, kolmogorov_distance(own, true)
    by_parameter = zip(_OF_MARGINALS, values, strict=True)
    return xr.Dataset(
        {name: (("method", "parameter"), array) for name, array in by_parameter},
        {"parameter": list(parameters)},
    ).assign(marginal_reference=reference)
