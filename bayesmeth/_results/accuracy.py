"""The result of `accuracy`: each method's errors in evidence, Bayes factors and inclusion."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import expit

from bayesmeth._results.evidence import Evidence

KIND = "accuracy"


class Measurements(NamedTuple):
    """By (replicate, method, model): first the whole model, then that without each term."""

    log_evidence: np.ndarray
    se: np.ndarray
    cpu_seconds: np.ndarray
    converged: np.ndarray
    failure: np.ndarray  # by (replicate, method)

    @classmethod
    def empty(cls, *shape: int) -> "Measurements":
        log_evidence, se, cpu_seconds = np.full((3, *shape), np.nan)
        failure = np.full(shape[:2], "", dtype=object)
        return cls(log_evidence, se, cpu_seconds, np.zeros(shape, dtype=bool), failure)

    def enter(self, place: tuple[int, int, int], evidence: Evidence, cpu_seconds: float) -> None:
        self.log_evidence[place], self.converged[place] = evidence.log_evidence, evidence.converged
        self.se[place] = np.nan if evidence.se is None else evidence.se
        self.cpu_seconds[place] = cpu_seconds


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
