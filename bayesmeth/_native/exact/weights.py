"""What a set of importance weights says of its own mean."""

import math

import numpy as np
from scipy.special import logsumexp, softmax


def log_mean(log_weight: np.ndarray) -> float:
    return float(logsumexp(log_weight)) - math.log(len(log_weight))


def effective_count(log_weight: np.ndarray) -> float:
    return float(1 / (softmax(log_weight) ** 2).sum())


def standard_error(log_weight: np.ndarray) -> float:
    """Of `log_mean`."""
    n = len(log_weight)
    return math.sqrt(max(n / effective_count(log_weight) - 1, 0) / (n - 1))


def tail_index(log_weight: np.ndarray) -> float:
    """Hill's estimate from the largest weights. From 1 / 2 up their variance is infinite."""
    largest = np.sort(log_weight)[-math.isqrt(len(log_weight)) - 1 :]
    return float((largest[1:] - largest[0]).mean())
