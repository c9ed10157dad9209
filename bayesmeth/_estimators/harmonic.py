"""The harmonic mean estimator (Newton and Raftery, 1994), here to be compared against.

1 / evidence = E[1 / likelihood] over the posterior. The terms usually have infinite variance:
the mean is decided by draws far too rare to be seen, so the estimate comes out too high and
hardly depends on the prior, and its standard error shows none of that.
"""

import numpy as np

from bayesmeth._estimators.error import Estimate, variance_of_mean

UNRELIABLE = (
    "the harmonic mean is unreliable: it is usually many nats too high, whatever its standard "
    "error says; use it only to compare with other methods"
)


def harmonic_mean(log_likelihood: np.ndarray) -> Estimate:
    """From the log likelihood at each posterior draw."""
    lowest = log_likelihood.min()
    terms = np.exp(lowest - log_likelihood)
    return Estimate(
        log_evidence=float(lowest - np.log(terms.mean())),
        se=float(np.sqrt(variance_of_mean(terms)) / terms.mean()),
        diagnostics={"draws": len(terms), "largest_share": float(1 / terms.sum())},
    )
