"""The public functions. Each checks its arguments, and delegates.

Each imports what does its work, so that none waits for the libraries of the others.
"""

from bayesmeth.api.any_model import bridge_sampling, evidence_of, harmonic_mean
from bayesmeth.api.differences import diff
from bayesmeth.api.models import evidence, fit, load, mjmcmc, select, to_pymc, to_stan
from bayesmeth.api.studies import accuracy, benchmark, calibration, compare

__all__ = [
    "accuracy",
    "benchmark",
    "bridge_sampling",
    "calibration",
    "compare",
    "diff",
    "evidence",
    "evidence_of",
    "fit",
    "harmonic_mean",
    "load",
    "mjmcmc",
    "select",
    "to_pymc",
    "to_stan",
]
