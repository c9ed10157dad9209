"""The mean and variance of each site's eta given all sites, after `assemble` and `solve`.

These are the disturbance smoother's recursions (Durbin and Koopman 2012, chapter 4), which invert
no state variance. Below, c is the state's covariance with delta_t and f the filter's shrinkage.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesmeth._core.basis import Basis
from bayesmeth._core.jit import inline, kernel, unsigned
from bayesmeth._core.kalman import filter_pair, note_transition
from bayesmeth._core.lanes import allocate, lanes, spread, state_matrix, state_vector
from bayesmeth._core.processes import StateSpace, Steps, advance, apply_transpose, iid_variance
from bayesmeth._core.workspace import TILE, Workspace


class Variances(NamedTuple):
    of_eta: np.ndarray  # [T]
    # Filtered columns are not kept for every site, but made again from each tile's first state.
    restarts: np.ndarray  # [tiles, p, order]
    adjoints: np.ndarray  # [p, order]


def empty_variances(n_sites: int, n_columns: int, order: int) -> Variances:
    tiles = -(-n_sites // TILE)
    return Variances(
        allocate(n_sites), allocate(tiles, n_columns, order), allocate(n_columns, order)
    )


@kernel
def take_step(basis: Basis, work: Workspace) -> None:
    """Move the coefficients to their mean."""
    point, step = lanes(work.normal.coefficients), lanes(work.normal.gradient)
    for i in range(len(basis.back)):
        point[i] += step[i]


@inline
def _linear_predictor(x: Any, point: Any, offset: Any, first: int, end: int) -> None:
    """x'c for a few sites, four at a time to share the loads of c."""
    for start in range(first, end, 4):
        r, s, t = (
            unsigned(start),
            unsigned(min(start + 1, end - 1)),
            unsigned(min(start + 2, end - 1)),
        )
        u = unsigned(min(start + 3, end - 1))
        a = b = c = d = point[0]
        for j in range(1, len(x)):
            row, weight = unsigned(j), point[j]
            a, b = a + x[row, r] * weight, b + x[row, s] * weight
            c, d = c + x[row, t] * weight, d + x[row, u] * weight
        offset[r], offset[s], offset[t], offset[u] = a, b, c, d


@kernel
def smooth_means(steps: Steps, prior: StateSpace, basis: Basis, work: Workspace) -> None:
    """Fill `track.mean` and `track.offset` for the current coefficients."""
    factors, track, normal = work
    order, n_sites, point = len(steps.order), len(steps.kind), lanes(normal.coefficients)
    transition, iid = lanes(prior.transition), iid_variance(prior)
    centre, slope, weight = lanes(factors.centre), lanes(factors.slope), lanes(factors.weight)
    offset, covariance, shrink = lanes(track.offset), lanes(track.covariance), lanes(track.shrink)
    mean, state, adjoint = lanes(track.mean), state_vector(transition), state_vector(transition)
    for first in range(0, n_sites, TILE):
        end = min(first + TILE, n_sites)
        _linear_predictor(basis.x, point, offset, first, end)
        for t in range(first, end):
            advance(order, transition, steps.kind[unsigned(t)], state)
            f, w, predicted = shrink[t], weight[t], state[0]
            pull = slope[t] + w * (centre[t] - offset[t])
            mean[t] = offset[t] + predicted
            for i in range(1, order):
                state[i] += covariance[t, i] * f * (pull - w * predicted)
            gain = covariance[t, 0] * f
            state[0] = (1.0 - gain * w) * predicted + gain * pull
    for t in range(n_sites - 1, -1, -1):
        f, w, variance = shrink[t], weight[t], covariance[t, 0]
        score = f * (slope[t] + w * (centre[t] - mean[t]))
        smoothed = mean[t] + (variance + iid) * score
        for i in range(1, order):
            later = covariance[t, i] * f * adjoint[i]
            smoothed, score = smoothed + later, score - w * later
        mean[t] = smoothed + variance * f * adjoint[0]
        adjoint[0] = (1.0 - variance * f * w) * adjoint[0] + score
        apply_transpose(order, transition, steps.kind[unsigned(t)], adjoint)


@inline
def _filter_tile(steps: Steps, prior: StateSpace, x: Any, work: Workspace, first: int) -> None:
    """Each column's innovations, with weight 1."""
    track, count = work.track, min(TILE, len(steps.kind) - first)
    covariance, shrink, gains = lanes(track.covariance), lanes(track.shrink), lanes(track.gains)
    for t in range(first, first + count):
        gains[t - first, 0] = 1.0
        for i in range(len(steps.order)):
            gains[t - first, 1 + i] = covariance[t, i] * lanes(work.factors.weight)[t] * shrink[t]
        if len(steps.order) == 1:
            note_transition(gains, t - first, lanes(prior.transition)[steps.kind[t], 0, 0])
    for column in range(0, len(x), 2):
        filter_pair(steps, prior, x, work, first, count, column)


@inline
def _transpose_both_sides(order: int, transition: Any, kind: int, matrix: Any) -> None:
    """matrix <- A' matrix A, for a symmetric matrix."""
    half = state_matrix(transition)
    for i in range(order):
        for j in range(order):
            for k in range(order):
                half[i, j] += matrix[i, k] * transition[kind, k, j]
    for i in range(order):
        for j in range(i + 1):
            total = spread(0.0)
            for k in range(order):
                total += transition[kind, k, i] * half[k, j]
            matrix[i, j], matrix[j, i] = total, total


@kernel
def smooth_variances(
    steps: Steps, prior: StateSpace, basis: Basis, work: Workspace, variances: Variances
) -> None:
    """var eta_t = s f - f^2 c'Nc + f^2 |L^-1 z|^2.

    N is the information from later sites, f z the slope of eta_t's mean in the coefficients, and
    L the Cholesky factor of their precision.
    """
    order, n_sites, p, track = len(steps.order), len(steps.kind), len(basis.x), work.track
    transition, iid, weight = (
        lanes(prior.transition),
        iid_variance(prior),
        lanes(work.factors.weight),
    )
    covariance, shrink, factor = (
        lanes(track.covariance),
        lanes(track.shrink),
        lanes(work.normal.gram),
    )
    columns, tile, inverse = lanes(track.columns), lanes(track.tile), lanes(work.normal.gradient)
    restarts, adjoints = lanes(variances.restarts), lanes(variances.adjoints)
    for j in range(p):
        inverse[j] = 1.0 / factor[j, j]
        for i in range(order):
            columns[j, i], adjoints[j, i] = 0.0, 0.0
    n_tiles = -(-n_sites // TILE)
    for index in range(n_tiles):
        for j in range(p):
            for i in range(order):
                restarts[index, j, i] = columns[j, i]
        _filter_tile(steps, prior, basis.x, work, index * TILE)

    information, pulled, adjoint = (
        state_matrix(transition),
        state_vector(transition),
        state_vector(transition),
    )
    for index in range(n_tiles - 1, -1, -1):
        first = index * TILE
        for j in range(p):
            for i in range(order):
                columns[j, i] = restarts[index, j, i]
        _filter_tile(steps, prior, basis.x, work, first)
        for t in range(min(first + TILE, n_sites) - 1, first - 1, -1):
            kind, f, row = steps.kind[t], shrink[t], t - first
            wf, explained, uncertain = weight[t] * f, spread(0.0), spread(0.0)
            for i in range(order):
                pulled[i] = 0.0
                for k in range(order):
                    pulled[i] += information[i, k] * covariance[t, k]
                explained += covariance[t, i] * pulled[i]
            for j in range(p):
                z = tile[row, 1 + j]
                for i in range(order):
                    adjoint[i] = adjoints[j, i]
                    z -= covariance[t, i] * adjoint[i]
                adjoint[0] += wf * z
                apply_transpose(order, transition, kind, adjoint)
                for i in range(order):
                    adjoints[j, i] = adjoint[i]
                for k in range(j):
                    z -= factor[j, k] * tile[row, 1 + k]
                tile[row, 1 + j] = z = z * inverse[j]
                uncertain += z * z
            lanes(variances.of_eta)[t] = f * (covariance[t, 0] + iid + f * (uncertain - explained))
            # N <- (I - k H)' N (I - k H) + H' wf H, with gain k = c wf and H = (1, 0, ...).
            for i in range(order):
                information[0, i] -= wf * pulled[i]
                information[i, 0] -= wf * pulled[i]
            information[0, 0] += wf * (1.0 + wf * explained)
            _transpose_both_sides(order, transition, kind, information)
