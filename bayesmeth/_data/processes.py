"""Draws of the latent processes, each with precision 1, in time linear in the sites."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dtbtrs


def random_walk(gaps: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Steps of variance `gap`, centred: a fit's intercept takes up the walk's mean too."""
    walk = np.cumsum(np.sqrt(gaps) * noise)
    return walk - walk.mean()


def ornstein_uhlenbeck(gaps: np.ndarray, noise: np.ndarray, decay: float) -> np.ndarray:
    """Stationary, with correlation exp(-decay * gap)."""
    carried = np.exp(-decay * gaps)
    carried[0] = 0.0
    return _recur(carried[None, :], np.sqrt(1 - carried**2) * noise)


def autoregression(noise: np.ndarray, pacf: Sequence[float]) -> np.ndarray:
    """Stationary from the first site, which Durbin-Levinson gives by raising the order in turn."""
    weights = np.zeros((len(pacf), len(noise)))
    scale = np.ones(len(noise))
    phi = np.empty(0)
    for order, partial in enumerate(pacf, start=1):
        phi = np.append(phi - partial * phi[::-1], partial)
        weights[:order, order:] = phi[:, None]
        scale[order:] *= np.sqrt(1 - partial**2)
    return _recur(weights, scale * noise)


def _recur(weights: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    """x[t] = shocks[t] + sum_k weights[k - 1, t] x[t - k], as one banded triangular solve."""
    band = np.ones((len(weights) + 1, len(shocks)), order="F")
    for lag, row in enumerate(weights, start=1):
        band[lag, :-lag] = -row[lag:]
    return dtbtrs(band, shocks, uplo="L", diag="U")[0]
