"""The compiled loops: weighted regression across samples, and recursions along the genome."""

import math
from typing import NamedTuple

import numpy as np

from bayesmeth._core.jit import compiled, inline

_NEGLIGIBLE = 1e-9  # the share of a column's squared length below which others explain it
_MOST_NEIGHBOURS = 30


class Nuisance(NamedTuple):
    """What a test adjusts for. The largest factor is swept out by means, so pairs cost O(S)."""

    stratum: np.ndarray  # int64[S]: each sample's level of that factor; all 0 for an intercept
    columns: np.ndarray  # [p, S]: the others


@inline
def _sweep(
    x: np.ndarray,
    w: np.ndarray,
    stratum: np.ndarray,
    basis: np.ndarray,
    rows: int,
    work: np.ndarray,
) -> float:
    """Replace x by its residual, and return the weighted sum of squares that is left."""
    before = after = 0.0
    for s in range(len(x)):
        work[1, s] = 0.0
    for s in range(len(x)):
        work[1, stratum[s]] += w[s] * x[s]
        before += w[s] * x[s] * x[s]
    for s in range(len(x)):
        x[s] -= work[1, stratum[s]] * work[0, stratum[s]]
    for j in range(rows):
        along = 0.0
        for s in range(len(x)):
            along += w[s] * basis[j, s] * x[s]
        for s in range(len(x)):
            x[s] -= along * basis[j, s]
    for s in range(len(x)):
        after += w[s] * x[s] * x[s]
    if after > _NEGLIGIBLE * before:
        return after
    for s in range(len(x)):
        x[s] = 0.0
    return 0.0


@inline
def _orthonormalise(
    w: np.ndarray, nuisance: Nuisance, basis: np.ndarray, work: np.ndarray, lengths: np.ndarray
) -> int:
    """Gram-Schmidt under the weights. Returns the rank; the product of `lengths` is det X'WX."""
    stratum, rank = nuisance.stratum, 0
    for s in range(len(w)):
        lengths[s] = 0.0
    for s in range(len(w)):
        lengths[stratum[s]] += w[s]
    for s in range(len(w)):
        work[0, s] = 1 / lengths[s] if lengths[s] > 0 else 0.0
        rank += lengths[s] > 0
    for j in range(len(basis)):
        for s in range(len(w)):
            basis[j, s] = nuisance.columns[j, s]
        length = lengths[len(w) + j] = _sweep(basis[j], w, stratum, basis, j, work)
        if length > 0:
            rank += 1
            for s in range(len(w)):
                basis[j, s] /= math.sqrt(length)
    return rank


@compiled
def regress(
    y: np.ndarray, x: np.ndarray, w: np.ndarray, nuisance: Nuisance
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted least squares of each row of y [T, S] on the row of x, beside the nuisance.

    y and x are replaced by their residuals from the nuisance. Returns their sums x'Wx, x'Wy and
    y'Wy with the degrees of freedom of y, as [4, T], and the terms of det N'WN.
    """
    n_rows, n_samples = y.shape
    sums, lengths = np.zeros((4, n_rows)), np.empty((n_rows, n_samples + len(nuisance.columns)))
    basis, work = np.empty_like(nuisance.columns), np.empty((2, n_samples))
    for t in range(n_rows):
        sums[3, t] = -_orthonormalise(w[t], nuisance, basis, work, lengths[t])
        sums[0, t] = _sweep(x[t], w[t], nuisance.stratum, basis, len(basis), work)
        sums[2, t] = _sweep(y[t], w[t], nuisance.stratum, basis, len(basis), work)
        for s in range(n_samples):
            sums[1, t] += w[t, s] * x[t, s] * y[t, s]
            sums[3, t] += w[t, s] > 0
    return sums, lengths


@compiled
def forward_backward(
    likelihood: np.ndarray, kept: np.ndarray, transition: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A hidden Markov chain that steps by `transition` with probability kept[t], else restarts.

    Returns each state's posterior [T, K], and the probability that t has the state of t - 1.
    """
    n_sites, n_states = likelihood.shape
    posterior, scale, same = np.empty_like(likelihood), np.empty(n_sites), np.zeros(n_sites)
    message, ahead = np.zeros(n_states), np.empty(n_states)
    for t in range(n_sites):
        keep = kept[t] if t else 0.0
        for k in range(n_states):
            ahead[k] = 0.0
        for j in range(n_states):
            for k in range(n_states):
                ahead[k] += message[j] * transition[j, k]
        total = 0.0
        for k in range(n_states):
            message[k] = (keep * ahead[k] + (1 - keep) * start[k]) * likelihood[t, k]
            total += message[k]
        scale[t] = 1 / total
        for k in range(n_states):
            message[k] *= scale[t]
            posterior[t, k] = message[k]
    message[:] = 1.0
    backward = transition.T.copy()
    for t in range(n_sites - 1, 0, -1):
        fresh = 0.0
        for k in range(n_states):
            ahead[k] = likelihood[t, k] * message[k] * scale[t]
            fresh += (1 - kept[t]) * start[k] * ahead[k]
            stays = kept[t] * transition[k, k] + (1 - kept[t]) * start[k]
            same[t] += posterior[t - 1, k] * stays * ahead[k]
        message[:] = fresh
        for k in range(n_states):
            for j in range(n_states):
                message[j] += kept[t] * ahead[k] * backward[k, j]
        for k in range(n_states):
            posterior[t - 1, k] *= message[k]
    return posterior, same


@compiled
def window_sums(values: np.ndarray, link: np.ndarray) -> np.ndarray:
    """Row t is the sum over u of values[u] times the product of the links between t and u.

    link[t] joins t - 1 to t.
    """
    n_sites, width = values.shape
    sums, later = values.copy(), np.zeros(width)
    for t in range(1, n_sites):
        for s in range(width):
            sums[t, s] += link[t] * sums[t - 1, s]
    for t in range(n_sites - 2, -1, -1):
        for s in range(width):
            later[s] = link[t + 1] * (later[s] + values[t + 1, s])
            sums[t, s] += later[s]
    return sums


@compiled
def span_sums(values: np.ndarray, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(first), values.shape[1]))
    for i in range(len(first)):
        for t in range(first[i], stop[i]):
            for s in range(values.shape[1]):
                sums[i, s] += values[t, s]
    return sums


@compiled
def shared_reads(total: np.ndarray, sd: np.ndarray, gap: np.ndarray, length: float) -> np.ndarray:
    """The sum over neighbours u of sd[t] sd[u] times the reads that may cover both t and u."""
    shared = np.zeros_like(total)
    for t in range(len(total)):
        distance = 0.0
        for u in range(t + 1, min(t + _MOST_NEIGHBOURS, len(total))):
            distance += gap[u]
            if distance > 4 * length:
                break
            if distance > 1:  # Adjacent positions are the two strands of a CpG.
                factor = sd[t] * sd[u] * math.exp(-distance / length)
                for s in range(total.shape[1]):
                    both = factor * min(total[t, s], total[u, s])
                    shared[t, s] += both
                    shared[u, s] += both
    return shared
