"""Summing out the coefficients' shared precision.

Only the p coefficients bear on it, so however many the sites, its posterior can be skewed or have
two modes. But a pass does not depend on it. If the coefficients are N(m, V) at precision t, with
V diagonalised, then at precision t + e the log evidence is higher by

    p log(1 + e / t) / 2 - sum(log(1 + e V) + e m^2 / (1 + e V)) / 2.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayesmeth._core import hyperparameters

_REACH, _MOST_STEPS = 25.0, 1000  # of the grid, on each side


class Shrinkage(NamedTuple):
    place: int  # in theta
    log_width: float  # the log of the integral along that axis, less the log density at theta
    top: float  # where on the axis the density is highest


class Grid:
    """Points along that axis through `theta`, for models of up to `n_columns` columns."""

    def __init__(
        self, layout: hyperparameters.Hyperprior, place: int, theta: np.ndarray, n_columns: int
    ) -> None:
        self._place = place
        self._centre, axis = theta[place], np.eye(len(theta))[place]

        def log_prior(offsets: np.ndarray) -> np.ndarray:
            points = theta + np.outer(offsets, axis)
            return np.array([hyperparameters.log_prior(layout, each) for each in points])

        curvature = abs(np.diff(log_prior(np.array([-0.1, 0.0, 0.1])), 2)[0]) / 0.1**2
        self._spacing = 0.5 / np.sqrt(1 + curvature + n_columns)
        steps = min(int(_REACH / self._spacing), _MOST_STEPS)
        self._offsets = self._spacing * np.arange(-steps, steps + 1)
        self._log_prior = log_prior(self._offsets) - log_prior(np.zeros(1))

    def integrate(self, mode: np.ndarray, covariance: np.ndarray, drift: np.ndarray) -> Shrinkage:
        """The arguments begin with the intercept, which is not shrunk. `drift` is as in Summary."""
        variances, vectors = np.linalg.eigh(covariance[1:, 1:])
        variances, means = variances.clip(0), mode[1:] @ vectors
        before, after = np.exp(self._centre), np.exp(self._centre + self._offsets)[:, None]
        ratios = np.maximum(1 - before * variances, 0) + after * variances
        pulls = (after - before) * means / ratios
        values = self._log_prior + len(means) * self._offsets / 2 - np.log(ratios).sum(axis=1) / 2
        values -= pulls @ (means / 2 + drift @ covariance[:, 1:] @ vectors)
        log_width = float(logsumexp(values) + np.log(self._spacing))
        return Shrinkage(self._place, log_width, self._centre + self._offsets[values.argmax()])
