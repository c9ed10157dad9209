"""The mean and variance of each site's eta given all sites, after `assemble` and `solve`.

These are the disturbance smoother's recursions (Durbin and Koopman 2012, chapter 4), which invert
no state variance. Below, c is the state's covariance with delta_t and f the filter's shrinkage.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bayesmeth._core.jit import inline, kernel, unsigned
from bayesmeth._core.kalman import (
    TILE,
    KalmanSolver,
    advance,
    apply_transpose,
    filter_pair,
    iid_variance,
    note_transition,
)
from bayesmeth._core.lanes import allocate, lanes, spread, state_matrix, state_vector
from bayesmeth._core.structs import struct


@inline
def linear_predictor(x: Any, point: Any, offset: Any, first: int, end: int) -> None:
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
def smooth_means(solver: KalmanSolver) -> None:
    """Fill `mean` and `track.offset` for the current coefficients."""
    factors, track, steps, x = solver.factors, solver.track, solver.steps, solver.basis.x
    order, n_sites, point = len(steps.order), len(steps.kind), lanes(solver.normal.coefficients)
    transition, iid = lanes(solver.prior.transition), iid_variance(solver)
    centre, slope, weight = lanes(factors.centre), lanes(factors.slope), lanes(factors.weight)
    offset, covariance, shrink = lanes(track.offset), lanes(track.covariance), lanes(track.shrink)
    mean, state, adjoint = lanes(solver.mean), state_vector(transition), state_vector(transition)
    for first in range(0, n_sites, TILE):
        end = min(first + TILE, n_sites)
        if len(x):
            linear_predictor(x, point, offset, first, end)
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
def _filter_tile(solver: KalmanSolver, first: int) -> None:
    """Each column's innovations, with weight 1."""
    steps, x = solver.steps, solver.basis.x
    track, count = solver.track, min(TILE, len(steps.kind) - first)
    covariance, shrink, gains = lanes(track.covariance), lanes(track.shrink), lanes(track.gains)
    for t in range(first, first + count):
        gains[t - first, 0] = 1.0
        for i in range(len(steps.order)):
            gains[t - first, 1 + i] = covariance[t, i] * lanes(solver.factors.weight)[t] * shrink[t]
        if len(steps.order) == 1:
            note_transition(gains, t - first, lanes(solver.prior.transition)[steps.kind[t], 0, 0])
    for column in range(0, len(x), 2):
        filter_pair(solver, first, count, column)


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


@struct
class Cubes(NamedTuple):
    """For the sum over sites i < j of third_i third_j cov(eta_i, eta_j)^3, in O(T p^3).

    That covariance is s_i'v_j + u_i'u_j, where u = f L^-1 z is the coefficients' part, s = f c, and
    v_j is how eta_j answers a pull on the state at i. So the sum over j of third_j (v_j, u_j)^3 is
    a symmetric tensor that moves back a site at a time. It is kept by its axes on the state.
    """

    third: np.ndarray  # [T]
    matrices: np.ndarray  # [order + p, order, order]: three axes, then two
    vectors: np.ndarray  # [p (p + 1) / 2, order]
    scalars: np.ndarray  # [p (p + 1) (p + 2) / 6]
    step: np.ndarray  # [1, order, order]
    total: np.ndarray  # [1]


def sum_cubes(solver: KalmanSolver, third: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By lane, after `assemble` and `solve`: a sixth of that sum is the first result, plus a
    twelfth of the squared length of the second. Both add up over independent segments."""
    p, order = len(solver.basis.x), len(solver.steps.order)
    shapes = (
        (order + p, order, order),
        (p * (p + 1) // 2, order),
        (len(orderings := _orderings(p)),),
    )
    cubes = Cubes._make([third, *(allocate(*each) for each in (*shapes, (1, order, order), (1,)))])
    smooth_variances(solver, cubes)
    return cubes.total[0] / 6, np.sqrt(orderings)[:, None] * cubes.scalars


@cache
def _orderings(p: int) -> np.ndarray:
    """How many entries of a symmetric tensor each (a, b, c) with a >= b >= c stands for."""
    triples = ((a, b, c) for a in range(p) for b in range(a + 1) for c in range(b + 1))
    return np.array([(1.0, 3.0, 6.0)[len(set(each)) - 1] for each in triples])


@inline
def _add_cubes(
    solver: KalmanSolver, cubes: Cubes, t: int, row: int, pulled: Any, explained: Any, shared: Any
) -> None:
    """Add site t's pairs with later sites, move the tensor back past it, and add the site to it."""
    order, p, kind = len(solver.steps.order), len(solver.basis.x), solver.steps.kind[t]
    transition, covariance = lanes(solver.prior.transition), lanes(solver.track.covariance)
    matrices, vectors, scalars = lanes(cubes.matrices), lanes(cubes.vectors), lanes(cubes.scalars)
    f, third, tile = lanes(solver.track.shrink)[t], lanes(cubes.third)[t], lanes(solver.track.tile)
    wf, step = lanes(solver.factors.weight)[t] * f, lanes(cubes.step)
    s, v, vector, matrix = (
        state_vector(step),
        state_vector(step),
        state_vector(step),
        state_matrix(step),
    )
    for i in range(order):
        s[i], v[i] = f * covariance[t, i], -f * pulled[i]
        for j in range(order):
            step[0, i, j] = transition[kind, i, j] - wf * covariance[t, i] * transition[kind, 0, j]
    v[0] += f * (1.0 + wf * explained)
    apply_transpose(order, transition, kind, v)
    for a in range(p):
        tile[row, 1 + a] *= f
    shared *= f * f
    pairs = -0.5 * third * shared * shared * shared  # the scalars' squares count i = j too
    for a in range(order):
        pairs += s[a] * _quadratic_form(order, matrices, a, s)
    for i in range(order):  # the first axis of three moves here, and the others below
        for j in range(order):
            for a in range(order):
                vector[a] = matrices[a, i, j]
            apply_transpose(order, step, 0, vector)
            for a in range(order):
                matrices[a, i, j] = vector[a]
    for a in range(order + p):
        along = v[a] if a < order else tile[row, 1 + a - order]
        if a >= order:
            pairs += 3.0 * along * _quadratic_form(order, matrices, a, s)
        for i in range(order):
            for j in range(order):
                matrix[i, j] = matrices[a, i, j]
        _transpose_both_sides(order, step, 0, matrix)
        for i in range(order):
            for j in range(order):
                matrices[a, i, j] = matrix[i, j] + third * along * v[i] * v[j]
    n_pairs = n_triples = 0
    for a in range(p):
        for b in range(a + 1):
            product = tile[row, 1 + a] * tile[row, 1 + b]
            weighted, counted = third * product, product * (3.0 if a == b else 6.0)
            for i in range(order):
                vector[i] = vectors[n_pairs, i]
                pairs += counted * (vector[i] * s[i])
            apply_transpose(order, step, 0, vector)
            for i in range(order):
                vectors[n_pairs, i] = vector[i] + weighted * v[i]
            for c in range(b + 1):
                scalars[n_triples + c] += weighted * tile[row, 1 + c]
            n_pairs, n_triples = n_pairs + 1, n_triples + b + 1
    lanes(cubes.total)[0] += third * pairs


@inline
def _quadratic_form(order: int, matrices: Any, index: int, vector: Any) -> Any:
    total = spread(0.0)
    for i in range(order):
        for j in range(order):
            total += vector[i] * matrices[index, i, j] * vector[j]
    return total


@kernel
def smooth_variances(solver: KalmanSolver, cubes: Cubes | None) -> None:
    """var eta_t = s f - f^2 c'Nc + f^2 |L^-1 z|^2.

    N is the information from later sites, f z the slope of eta_t's mean in the coefficients, and
    L the Cholesky factor of their precision. `cubes`, which come as zeros, are summed on the way.
    """
    steps, track = solver.steps, solver.track
    order, n_sites, p = len(steps.order), len(steps.kind), len(solver.basis.x)
    transition, iid, weight = (
        lanes(solver.prior.transition),
        iid_variance(solver),
        lanes(solver.factors.weight),
    )
    covariance, shrink, factor = (
        lanes(track.covariance),
        lanes(track.shrink),
        lanes(solver.normal.gram),
    )
    columns, tile, inverse = lanes(track.columns), lanes(track.tile), lanes(solver.normal.gradient)
    restarts, adjoints = lanes(track.restarts), lanes(track.adjoints)
    for j in range(p):
        inverse[j] = 1.0 / factor[j, j]
        for i in range(order):
            columns[j, i], adjoints[j, i] = 0.0, 0.0
    n_tiles = -(-n_sites // TILE)
    for index in range(n_tiles):
        for j in range(p):
            for i in range(order):
                restarts[index, j, i] = columns[j, i]
        _filter_tile(solver, index * TILE)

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
        _filter_tile(solver, first)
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
            lanes(solver.variance)[t] = f * (covariance[t, 0] + iid + f * (uncertain - explained))
            if cubes is not None:
                _add_cubes(solver, cubes, t, row, pulled, explained, uncertain)
            # N <- (I - k H)' N (I - k H) + H' wf H, with gain k = c wf and H = (1, 0, ...).
            for i in range(order):
                information[0, i] -= wf * pulled[i]
                information[i, 0] -= wf * pulled[i]
            information[0, 0] += wf * (1.0 + wf * explained)
            _transpose_both_sides(order, transition, kind, information)
