"""The results of the studies of methods: `compare`, `accuracy` and `calibration`."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import chdtrc, eval_legendre, expit, ndtri, softmax

from bayesmeth._errors import InputError, suggest
from bayesmeth._estimate import Estimate, estimated_error
from bayesmeth.methods.base import Method


def by_method(result: Any, method: str | Sequence[str]) -> Any:
    """One method's part of a result, or that of several.

    xarray's own ``result.sel(method="ep")`` returns every row, because `sel` has an option of that
    name.

    Parameters
    ----------
    result
        From `compare`, `accuracy`, `calibration` or `benchmark`, or one variable of such a result.
    method
        A method's name, or a list of them.

    Examples
    --------
    >>> table = bm.compare("toy", pd.DataFrame({"y": [2]}), methods=["laplace", "ep"])
    >>> print(f"{bm.by_method(table, 'ep').log_evidence:.4f}")
    -7.8267
    """
    if "method" not in getattr(result, "dims", ()):
        raise InputError("this result has no dimension `method`; give one of compare or a study")
    names, several = result["method"].values.tolist(), isinstance(method, list | tuple)
    wanted = [getattr(each, "name", each) for each in (method if several else [method])]
    for name in wanted:
        if name not in names:
            raise InputError(f"the result has no method {name!r:.60}; {suggest(str(name), names)}")
    return result.sel({"method": wanted if several else wanted[0]})


# The result of `compare`: the methods side by side.

COMPARISON = "comparison"
_OF_MARGINALS = ("mean", "sd", "mean_shift", "sd_ratio", "kolmogorov_distance")


class Marginal(NamedTuple):
    """One parameter's posterior: its moments, and draws whose weights sum to 1."""

    mean: float
    sd: float
    draws: np.ndarray
    weight: np.ndarray


class MethodResult(NamedTuple):
    """What one method made of one model. Without a log evidence, `failure` says why."""

    method: Method
    estimation: Estimate
    marginals: Mapping[str, Marginal]
    failure: str = ""
    applicable: bool = True


def weighted_marginal(draws: np.ndarray, weight: np.ndarray) -> Marginal:
    weight = weight / weight.sum()
    mean = float(weight @ draws)
    return Marginal(mean, float(np.sqrt(weight @ (draws - mean) ** 2)), draws, weight)


def kolmogorov_distance(one: Marginal, other: Marginal) -> float:
    """The largest gap between the two distribution functions."""
    _, place = np.unique(np.append(one.draws, other.draws), return_inverse=True)
    gaps = np.bincount(place, np.append(one.weight, -other.weight)).cumsum()
    return float(np.abs(gaps).max())


def build_comparison(
    by_terms: Mapping[str, Mapping[str, MethodResult]], *, several: bool
) -> xr.Dataset:
    """From each covariate set's outcomes by method. With `several`, `terms` is a dimension."""
    parameters = [
        name
        for outcomes in by_terms.values()
        for outcome in outcomes.values()
        for name in outcome.marginals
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


def _one_model(outcomes: Mapping[str, MethodResult], parameters: Sequence[str]) -> xr.Dataset:
    found = [outcome.estimation for outcome in outcomes.values()]
    columns = {
        "log_evidence": [each.log_evidence for each in found],
        "se": [np.nan if each.se is None else each.se for each in found],
        "estimated_error": [estimated_error(each) for each in found],
        "converged": [bool(each.converged) for each in found],
        "seconds": [each.seconds for each in found],
        "failure": [outcome.failure for outcome in outcomes.values()],
        "applicable": [outcome.applicable for outcome in outcomes.values()],
    }
    table = xr.Dataset({k: ("method", v) for k, v in columns.items()}, {"method": list(outcomes)})
    reference = _best(outcomes)
    level = table["log_evidence"].sel({"method": reference}).item() if reference else np.nan
    table = table.assign(distance=table["log_evidence"] - level, reference=reference)
    return table.merge(_marginals(outcomes, parameters)) if parameters else table


def _best(outcomes: Mapping[str, MethodResult]) -> str:
    """The most trustworthy converged method, or "". Among equals, the one of least error."""
    ranked = [
        (method.rank, found.se or 0.0, label.endswith((":eb", ":ccd")), label)
        for label, (method, found, *_) in outcomes.items()
        if found.converged and method.rank is not None
    ]
    return min(ranked)[-1] if ranked else ""


def _marginals(outcomes: Mapping[str, MethodResult], parameters: Sequence[str]) -> xr.Dataset:
    reference = _best({label: each for label, each in outcomes.items() if each.method.samples})
    truth = outcomes[reference].marginals if reference else {}
    values = np.full((len(_OF_MARGINALS), len(outcomes), len(parameters)), np.nan)
    for row, outcome in enumerate(outcomes.values()):
        for name, own in outcome.marginals.items():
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


# The result of `accuracy`: each method's errors in evidence, Bayes factors and inclusion.

ACCURACY = "accuracy"


class Measurements(NamedTuple):
    """By (replicate, method, model): first the whole model, then that without each term."""

    log_evidence: np.ndarray
    se: np.ndarray
    estimated_error: np.ndarray
    cpu_seconds: np.ndarray
    converged: np.ndarray
    failure: np.ndarray  # by (replicate, method)

    @classmethod
    def empty(cls, *shape: int) -> "Measurements":
        log_evidence, se, estimated, cpu_seconds = np.full((4, *shape), np.nan)
        failure = np.full(shape[:2], "", dtype=object)
        return cls(log_evidence, se, estimated, cpu_seconds, np.zeros(shape, dtype=bool), failure)

    def enter(self, place: tuple[int, int, int], found: Estimate, cpu_seconds: float) -> None:
        self.log_evidence[place], self.converged[place] = found.log_evidence, found.converged
        self.se[place] = np.nan if found.se is None else found.se
        self.estimated_error[place], self.cpu_seconds[place] = estimated_error(found), cpu_seconds


def build_accuracy(
    found: Measurements, methods: Sequence[str], terms: Sequence[str], reference: str
) -> xr.Dataset:
    """`terms` are those that were left out in turn."""
    column = [methods.index(reference)]
    trusted = np.where(found.converged, found.log_evidence, np.nan)[:, column]

    def effects(log_evidence: np.ndarray) -> dict[str, np.ndarray]:
        factor = log_evidence[..., :1] - log_evidence[..., 1:]
        return {"log_bayes_factor": factor, "inclusion": expit(factor)}

    by_term, true = effects(found.log_evidence), effects(trusted)
    by_term |= {f"{name}_error": values - true[name] for name, values in by_term.items()}
    by_model = found._asdict() | {"error": found.log_evidence - trusted}
    by_method = {name: values[..., 0] for name, values in by_model.items() if name != "failure"}
    by_method["failure"] = found.failure.astype(str)
    dims = ("replicate", "method", "term")
    result = xr.Dataset(
        {name: (dims[: values.ndim], values) for name, values in (by_method | by_term).items()},
        {
            "replicate": np.arange(len(trusted)),
            "method": list(methods),
            "term": np.array(terms, dtype=str),
        },
    )
    error = result["error"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # one replicate has no spread
        return result.assign(
            bias=error.mean("replicate"),
            bias_se=error.std("replicate", ddof=1) / error.count("replicate") ** 0.5,
            rmse=(error**2).mean("replicate") ** 0.5,
            reference=reference,
        )


# The result of `calibration`: its summaries, and the tests behind its verdict.

CALIBRATION = "calibration"
LEVEL = 0.01  # the chance that a calibrated method is rejected, over all its tests together
FEWEST_REPLICATES = 20
_DEGREES = np.arange(1, 5)
_BIN_EDGES = np.array([0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1])
_NULL_BLOCKS, _NULL_BLOCK = 20, 1000


def summarise_ranks(result: xr.Dataset) -> xr.Dataset:
    """From `rank` by (replicate, method, quantity), which is uniform if the posterior is right."""
    rank = result["rank"]
    p_value = xr.apply_ufunc(uniformity, rank, input_core_dims=[["replicate"]], vectorize=True)
    inside = (abs(rank - 0.5) < 0.475).where(rank.notnull())
    return result.assign(
        bias=-xr.apply_ufunc(ndtri, rank).mean("replicate"),
        coverage=inside.mean("replicate"),
        p_value=p_value,
        calibrated=_verdict(p_value, "quantity"),
    )


def summarise_inclusion(result: xr.Dataset) -> xr.Dataset:
    """From `inclusion` by (replicate, method, term), and whether each term was `included`."""
    stated, included, pooled = result["inclusion"], result["included"], ["replicate", "term"]
    p_value = xr.apply_ufunc(
        reliability, stated, included, input_core_dims=[["replicate"]] * 2, vectorize=True
    )
    lower = xr.DataArray(_BIN_EDGES[:-1], {"bin": _BIN_EDGES[:-1]})
    in_bin = (stated >= lower) & (stated < lower.shift(bin=-1, fill_value=np.inf))
    return result.assign(
        predicted=stated.where(in_bin).mean(pooled),
        observed=included.where(in_bin).mean(pooled),
        cases=in_bin.sum(pooled),
        brier=((stated - included) ** 2).mean(pooled),
        p_value=p_value,
        calibrated=_verdict(p_value, "term"),
    )


def uniformity(ranks: np.ndarray) -> float:
    """The p-value of Neyman's smooth test, which looks at shift, spread, skew and tails.

    Under uniformity the orthonormal Legendre polynomials have mean 0 and variance 1.
    """
    ranks = ranks[~np.isnan(ranks)]
    if len(ranks) < FEWEST_REPLICATES:
        return np.nan
    means = eval_legendre(_DEGREES[:, None], 2 * ranks - 1).mean(axis=1)
    return float(chdtrc(len(_DEGREES), len(ranks) * (2 * _DEGREES + 1) @ means**2))


def reliability(stated: np.ndarray, happened: np.ndarray) -> float:
    """The p-value of a score test that events happen with their stated probabilities.

    The two scores are for too many events and for too much confidence. Probabilities near 0 and 1
    leave them far from normal, so their null distribution is simulated.
    """
    known = ~np.isnan(stated)
    p, happened = stated[known], happened[known]
    if len(p) < FEWEST_REPLICATES:
        return np.nan
    directions = np.column_stack([np.ones(len(p)), 1 - 2 * p])
    information = (directions.T * p * (1 - p)) @ directions
    weights = np.linalg.inv(information + 1e-9 * np.eye(2))

    def statistic(events: np.ndarray) -> np.ndarray:
        scores = (events - p) @ directions
        return ((scores @ weights) * scores).sum(axis=-1)

    rng, seen = np.random.default_rng(0), statistic(happened) * (1 - 1e-9)
    null = (statistic(rng.random((_NULL_BLOCK, len(p))) < p) for _ in range(_NULL_BLOCKS))
    return (1 + sum(int((each >= seen).sum()) for each in null)) / (1 + _NULL_BLOCKS * _NULL_BLOCK)


def _verdict(p_value: xr.DataArray, dim: str) -> xr.DataArray:
    """Bonferroni's rule. A method with too few replicates to test does not pass."""
    return p_value.fillna(1).min(dim) * p_value.count(dim) > LEVEL
