"""The Monte Carlo error of a mean over correlated draws."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft


@dataclass(frozen=True)
class Estimate:
    """A log evidence with its standard error."""

    log_evidence: float
    se: float
    diagnostics: dict[str, float]


def autocorrelation_time(series: np.ndarray) -> float:
    """How many draws are worth one independent draw: Geyer's initial positive sequence.

    Chains may be joined end to end. If they disagree, that shows as a long correlation.
    """
    centred = series - series.mean()
    length = next_fast_len(2 * len(series), real=True)
    covariance = irfft(np.abs(rfft(centred, length)) ** 2, length)[: len(series) // 2 * 2]
    if not covariance.size or covariance[0] <= 0:
        return 1.0
    pairs = covariance.reshape(-1, 2).sum(axis=1) / covariance[0]
    positive = pairs[: np.argmax(np.append(pairs, 0.0) <= 0)]
    return max(2 * float(positive.sum()) - 1, 1.0)


def variance_of_mean(series: np.ndarray) -> float:
    return float(series.var()) * autocorrelation_time(series) / len(series)
