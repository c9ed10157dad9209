"""What an estimator of the evidence returns."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any


@dataclass(frozen=True)
class Estimate:
    """A log evidence, as `estimate(problem, rng)` returns it.

    Parameters
    ----------
    log_evidence
        The natural log of the marginal likelihood, with all constants.
    se
        Its Monte Carlo standard error, if there is one.
    converged
        False says that the number is not to be trusted.
    notes
        Warnings for the user, such as why it did not converge.
    diagnostics
        Any other numbers, by name. They reach the result's `diagnostics`.
    seconds
        The time to report, if that is not the time that `estimate` took.

    Examples
    --------
    >>> bm.Estimate(-3.25, se=0.01).converged
    True
    """

    log_evidence: float
    se: float | None = None
    _: KW_ONLY
    converged: bool = True
    notes: Sequence[str] = ()
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    seconds: float = math.nan


@dataclass(frozen=True)
class SampledEstimate(Estimate):
    # For each mode of the hyperparameters, its probability and its draws of the named scalars.
    draws: Sequence[tuple[float, Mapping[str, Any]]] = ()


def estimated_error(estimate: Estimate) -> float:
    """NaN where there is none."""
    error = estimate.diagnostics.get("estimated_error")
    return math.nan if error is None else error
