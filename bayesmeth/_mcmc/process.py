"""The latent process in NumPy: its one-step prior, and its values between the nodes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg.lapack import dtbtrs

from bayesmeth._mcmc.layout import Layout
from bayesmeth.terms.rw1 import START_SD


def transition(layout: Layout, theta: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """(weights, variance) of delta[n] ~ N(sum_k weights[n, k] delta[n - 1 - k], variance[n])."""
    if layout.kind == "ar":
        weights, left = durbin_levinson(
            [theta[f"ar.pacf{lag + 1}"] for lag in range(layout.order)], np
        )
        variance = np.array(left) * np.exp(-theta["ar.precision"])
        return np.array(weights)[layout.history], variance[layout.history]
    weight, variance = _step(layout, theta, layout.gap)
    continues = layout.history > 0
    return (weight * continues)[:, None], np.where(continues, variance, _start(layout, theta))


def durbin_levinson(logit_pacf: list[Any], math: Any) -> tuple[list[list[Any]], list[Any]]:
    """Entry k predicts a stationary series of variance 1 from k earlier values: their weights,
    padded with zeros, and the variance that is left. `math` is NumPy or PyTensor."""
    weights: list[list[Any]] = [[]]
    left: list[Any] = [1.0]
    for logit in logit_pacf:
        r, last = math.tanh(logit / 2), weights[-1]
        weights.append([a - r * b for a, b in zip(last, last[::-1], strict=True)] + [r])
        left.append(left[-1] / math.cosh(logit / 2) ** 2)
    return [row + [0.0] * (len(logit_pacf) - len(row)) for row in weights], left


def recur(weights: np.ndarray, shocks: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    """Solve x[n] = shocks[n] + sum_k weights[n, k] x[n - 1 - k], or the transposed system."""
    band = np.zeros((weights.shape[1] + 1, len(weights)), order="F")
    for lag in range(1, len(band)):
        band[lag, :-lag] = -weights[lag:, lag - 1]
    return dtbtrs(band, shocks, uplo="L", trans="T" if transposed else "N", diag="U")[0]


def innovations(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The shocks that `recur` turns into `values`, which may have columns."""
    shocks = values.copy()
    for lag in range(1, weights.shape[1] + 1):
        shocks[lag:] -= (weights[lag:, lag - 1] * values[:-lag].T).T
    return shocks


def fill_in(
    layout: Layout, theta: np.ndarray, delta: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draws of the process at every site, from draws at the nodes (on the last axis).

    Each missing place is drawn given the place before it and the next node of its chain.
    """
    chain, position, by_name = layout.place_chain, layout.place_position, layout.by_name(theta)
    nodes, missing = np.flatnonzero(layout.is_node), np.flatnonzero(~layout.is_node)
    values = np.empty((len(chain), *delta.shape[:-1]))
    values[nodes] = np.moveaxis(delta, -1, 0)
    for here, following in zip(missing, np.searchsorted(nodes, missing), strict=True):
        after = nodes[min(following, len(nodes) - 1)]
        has_after = after > here and chain[after] == chain[here]
        if here > 0 and chain[here - 1] == chain[here]:
            weight, variance = _step(layout, by_name, position[here] - position[here - 1])
            precision, shift = 1 / variance, weight * values[here - 1] / variance
        else:
            # A walk starts at its first fitted site, and runs backwards from there.
            unanchored = layout.kind == "rw1" and has_after
            precision, shift = 0.0 if unanchored else 1 / _start(layout, by_name), 0.0
        if has_after:
            weight, variance = _step(layout, by_name, position[after] - position[here])
            precision = precision + weight**2 / variance
            shift = shift + weight * values[after] / variance
        noise = rng.standard_normal(delta.shape[:-1])
        values[here] = shift / precision + noise / np.sqrt(precision)
    return np.moveaxis(values[layout.place], 0, -1)


def _step(layout: Layout, theta: Mapping[str, Any], gap: Any) -> tuple[Any, Any]:
    if layout.kind == "rw1":
        return 1.0, gap * np.exp(-theta["rw1.precision"])
    decayed = np.exp(theta["ou.decay"]) * gap
    return np.exp(-decayed), -np.expm1(-2 * decayed) * np.exp(-theta["ou.precision"])


def _start(layout: Layout, theta: Mapping[str, Any]) -> Any:
    return START_SD**2 if layout.kind == "rw1" else np.exp(-theta["ou.precision"])
