"""The Gaussian integral under the site factors, by a Kalman filter, in O(T p^2).

The filter runs on the data and on each column of x at once (de Jong 1991, "The diffuse Kalman
filter"), which leaves p normal equations. It carries variances, and every update of one is a sum
or a product of positive terms, so a stiff walk and a variance near zero lose no digits.

Before site t, eta_t is N(m, s). With r = centre - m and f = 1 / (1 + weight s), its factor
integrates to sqrt(f) exp(f (slope^2 s / 2 - slope r - weight r^2 / 2)).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesmeth._core.basis import Basis
from bayesmeth._core.elementary import exp, log
from bayesmeth._core.jit import inline, kernel, unsigned
from bayesmeth._core.lanes import (
    absolute,
    binary_exponent,
    inverse_power,
    is_single,
    lanes,
    spread_like,
    sqrt,
    state_matrix,
    state_vector,
    where,
)
from bayesmeth._core.likelihood import Factors
from bayesmeth._core.structs import struct

TILE = 32  # sites whose filtered columns are held at once, to stay in the first-level cache
SCORE = 0
EXPONENT, VOLUME = range(2)


@struct
class Steps(NamedTuple):
    """Sites that follow their neighbour by the same gap share a row of the prior's tables."""

    order: tuple[int, ...]  # its length, known to the compiler, is that of the state
    kind: np.ndarray  # int32[T]: each site's row
    gap: np.ndarray  # by kind, as in `Process.state_space`
    lead: np.ndarray


@struct
class StateSpace(NamedTuple):
    """s_t = A s_(t-1) + N(0, Q), and eta_t = x_t'c + delta_t + zeta_t with delta_t = s_t[0]."""

    transition: np.ndarray  # A: [kinds, order, order]
    noise: np.ndarray  # Q
    # In theta: the log precisions of c and of zeta (-1 if there is none), and a process's rows.
    coefficients_row: int
    iid_row: int
    process_rows: tuple[int, int]
    tabulate_at: int  # the address of what fills the tables, or 0


@struct
class FilterState(NamedTuple):
    """What the filter leaves for the smoother. All is given the coefficients and earlier sites."""

    offset: np.ndarray  # [T]: x'c
    covariance: np.ndarray  # [T, order]: of the state with delta_t
    shrink: np.ndarray  # [T]: f = 1 / (1 + weight * variance of eta_t)
    # For the sites of one tile:
    gains: np.ndarray  # [TILE, 3 + order]: the Gram matrix's weight, the Kalman gain, a scalar step
    tile: np.ndarray  # [TILE, 1 + p]: the SCORE, then each column's innovation times that weight
    pair: np.ndarray  # [TILE, 2]: two columns' innovations
    columns: np.ndarray  # [p, order]: the state's mean, were each column of x the data
    # Filtered columns are not kept for every site, but made again from each tile's first state.
    restarts: np.ndarray  # [tiles, p, order]
    adjoints: np.ndarray  # [p, order]


@struct
class NormalEquations(NamedTuple):
    """Of the coefficients, with delta and zeta summed out."""

    coefficients: np.ndarray  # [p]: the point of expansion, c
    gram: np.ndarray  # [p, p], lower; `solve` replaces it with the Cholesky factor
    gradient: np.ndarray  # [p]; `solve` replaces it with the step to the mean


@struct
class KalmanSolver(NamedTuple):
    """A `Solver`. With no columns in its basis, the coefficients stay where they are held."""

    theta: np.ndarray
    factors: Factors
    mean: np.ndarray
    variance: np.ndarray
    totals: np.ndarray
    track: FilterState
    normal: NormalEquations
    warm: np.ndarray
    steps: Steps
    prior: StateSpace
    basis: Basis


def iid_variances(solver: Any) -> np.ndarray:
    row = solver.prior.iid_row
    return np.exp(-solver.theta[row]) * (row >= 0)


@inline
def iid_variance(solver: Any) -> Any:
    row = solver.prior.iid_row
    return exp(-lanes(solver.theta)[max(row, 0)]) * (1.0 if row >= 0 else 0.0)


@inline
def advance(order: int, transition: Any, kind: int, state: Any) -> None:
    """state <- A state"""
    moved = state_vector(transition)
    for i in range(order):
        moved[i] = transition[kind, i, 0] * state[0]
        for j in range(1, order):
            moved[i] += transition[kind, i, j] * state[j]
    for i in range(order):
        state[i] = moved[i]


@inline
def apply_transpose(order: int, transition: Any, kind: int, adjoint: Any) -> None:
    """adjoint <- A' adjoint"""
    moved = state_vector(transition)
    for i in range(order):
        moved[i] = transition[kind, 0, i] * adjoint[0]
        for j in range(1, order):
            moved[i] += transition[kind, j, i] * adjoint[j]
    for i in range(order):
        adjoint[i] = moved[i]


@inline
def _predict_covariance(order: int, transition: Any, noise: Any, kind: int, state: Any) -> None:
    """state <- A state A' + Q"""
    half = state_matrix(transition)
    for i in range(order):
        for j in range(order):
            for k in range(order):
                half[i, j] += transition[kind, i, k] * state[k, j]
    for i in range(order):
        for j in range(i + 1):
            total = noise[kind, i, j]
            for k in range(order):
                total += half[i, k] * transition[kind, j, k]
            state[i, j], state[j, i] = total, total


@kernel
def assemble(solver: KalmanSolver) -> None:
    """Filter, and form the normal equations. Those of independent segments add up."""
    _clear(solver)
    factors, track, steps, prior = solver.factors, solver.track, solver.steps, solver.prior
    order, n_sites = len(steps.order), len(steps.kind)
    transition, noise, iid = lanes(prior.transition), lanes(prior.noise), iid_variance(solver)
    centre, slope, weight = lanes(factors.centre), lanes(factors.slope), lanes(factors.weight)
    offset, covariance, shrink = lanes(track.offset), lanes(track.covariance), lanes(track.shrink)
    tile, gains = lanes(track.tile), lanes(track.gains)
    mean, variance = state_vector(transition), state_matrix(transition)
    exponent = doublings = numerator = spread_like(iid, 0.0)
    # The product of 1 / f. With a state of one number, the variance is carried as numerator /
    # product, whose update is linear: no site then waits for the division of the one before.
    product = inverse = spread_like(iid, 1.0)
    largest = 1e32 if is_single(iid) else 1e290
    for first in range(0, n_sites, TILE):
        count = min(TILE, n_sites - first)
        for t in range(first, first + count):
            kind, g, w, row = steps.kind[unsigned(t)], slope[t], weight[t], t - first
            base, gap = 1.0 + w * iid, centre[t] - offset[t]
            if order == 1:
                a, before = transition[kind, 0, 0], product
                numerator = a * a * numerator + noise[kind, 0, 0] * product
                spread = numerator * inverse
                product, numerator = base * product + w * numerator, base * numerator
                inverse = 1.0 / product
                f, r = before * inverse, gap - a * mean[0]
                score, gain = f * (g + w * r), spread * f
                mean[0] = a * base * f * mean[0] + gain * (g + w * gap)
                covariance[t, 0], gains[row, 1] = spread, gain * w
                note_transition(gains, row, a)
            else:
                advance(order, transition, kind, mean)
                _predict_covariance(order, transition, noise, kind, variance)
                spread, r = variance[0, 0], gap - mean[0]
                f, product = 1.0 / (base + w * spread), product * (base + w * spread)
                score = f * (g + w * r)
                for i in range(order):
                    covariance[t, i] = variance[i, 0]
                    gains[row, 1 + i] = variance[i, 0] * w * f
                    mean[i] += variance[i, 0] * score
                for i in range(1, order):
                    for j in range(1, order):
                        variance[i, j] -= gains[row, 1 + i] * variance[0, j]
                for i in range(order):
                    variance[i, 0] = variance[0, i] = variance[i, 0] * base * f
            exponent += f * g * (g * (spread + iid) - r) - score * r
            shrink[t], tile[row, SCORE], gains[row, 0] = f, score, w * f
            if t & 7 == 7:  # before the product can overflow
                size = absolute(product)  # A negative weight can turn it, until later sites count.
                doublings += where(size < largest, binary_exponent(size), math.nan)
                scale = inverse_power(product)
                product, numerator, inverse = product * scale, numerator * scale, inverse / scale
        _add_tile(solver, first, count)
    totals = lanes(solver.totals)
    totals[EXPONENT] = 0.5 * exponent
    totals[VOLUME] = -0.5 * (doublings * math.log(2) + log(product))


@kernel
def solve(solver: Any) -> None:
    """Add the coefficients' prior, and sum them out. A lane that cannot be factorised gives NaN."""
    basis, normal, p = solver.basis, solver.normal, len(solver.basis.x)
    if p == 0:
        return
    totals, theta = lanes(solver.totals), lanes(solver.theta)[solver.prior.coefficients_row]
    gram, step, point = lanes(normal.gram), lanes(normal.gradient), lanes(normal.coefficients)
    precision, intercept, row = exp(theta), spread_like(theta, 0.0), basis.back[0]
    least_pivot = 1e-5 if is_single(theta) else 1e-13
    for i in range(p):
        intercept += row[i] * point[i]
    exponent = totals[EXPONENT] - 0.5 * basis.intercept_precision * intercept * intercept
    flat = basis.intercept_precision == 0
    volume = totals[VOLUME] + 0.5 * (p - 1) * theta
    volume += 0.5 * math.log(2 * math.pi if flat else basis.intercept_precision)
    for i in range(p):
        if i > 0:
            gram[i, i] += precision
            step[i] -= precision * point[i]
            exponent -= 0.5 * precision * point[i] * point[i]
        step[i] -= basis.intercept_precision * row[i] * intercept
        for j in range(i + 1):
            entry = gram[i, j] + basis.intercept_precision * row[i] * row[j]
            for k in range(j):
                entry -= gram[i, k] * gram[j, k]
            if j < i:
                gram[i, j] = entry / gram[j, j]
                step[i] -= gram[i, j] * step[j]
            else:
                # A pivot that has lost nearly all its digits is rounding error, not curvature.
                entry = where(least_pivot * gram[i, i] < entry, entry, math.nan)
                gram[i, i] = sqrt(entry)
                volume -= 0.5 * log(entry)
        step[i] /= gram[i, i]
        exponent += 0.5 * step[i] * step[i]
    for i in range(p - 1, -1, -1):
        step[i] /= gram[i, i]
        for j in range(i):
            step[j] -= gram[i, j] * step[i]
    totals[EXPONENT], totals[VOLUME] = exponent, volume


# The filter run on the columns of x, and the sums of their products: the O(T p^2) of the core.
#
# Work goes a tile of sites at a time, to stay in the first-level cache. Two columns are filtered
# together, and their products with three others are summed together, which fits the sixteen vector
# registers of AVX2.


@inline
def _clear(solver: KalmanSolver) -> None:
    columns, gram = lanes(solver.track.columns), lanes(solver.normal.gram)
    for i in range(len(solver.normal.gradient)):
        lanes(solver.normal.gradient)[i] = 0.0
        for j in range(i + 1):
            gram[i, j] = 0.0
        for j in range(solver.track.columns.shape[1]):
            columns[i, j] = 0.0


@inline
def note_transition(gains: Any, row: int, a: Any) -> None:
    """For a state of one number, what every column would otherwise work out again."""
    gains[row, 2], gains[row, 3] = a, a - a * gains[row, 1]


@inline
def _innovation(
    steps: Steps, prior: StateSpace, gains: Any, t: int, row: int, value: float, state: Any
) -> Any:
    """A column's value less its prediction. The column's state then takes the value in."""
    order = len(steps.order)
    if order == 1:  # the same, with a shorter chain of dependence
        innovation = value - gains[row, 2] * state[0]
        state[0] = gains[row, 3] * state[0] + gains[row, 1] * value
        return innovation
    advance(order, lanes(prior.transition), steps.kind[t], state)
    innovation = value - state[0]
    for i in range(order):
        state[i] += gains[row, 1 + i] * innovation
    return innovation


@inline
def filter_pair(
    solver: KalmanSolver, first: int, count: int, i: int
) -> tuple[Any, Any, Any, Any, Any]:
    """Filter columns i and i + 1 over one tile. A last odd column stands for both.

    Returns their sums with the score, and their own corner of the Gram matrix.
    """
    steps, prior, x = solver.steps, solver.prior, solver.basis.x
    order, track, k = len(steps.order), solver.track, min(i + 1, len(x) - 1)
    columns, gains = lanes(track.columns), lanes(track.gains)
    tile, pair = lanes(track.tile), lanes(track.pair)
    one, other = state_vector(tile), state_vector(tile)
    for j in range(order):
        one[j], other[j] = columns[i, j], columns[i + 1, j]
    us = vs = uu = uv = vv = spread_like(one[0], 0.0)
    for row in range(count):
        t, w, score = unsigned(first + row), gains[row, 0], tile[row, SCORE]
        u = _innovation(steps, prior, gains, t, row, x[unsigned(i), t], one)
        v = _innovation(steps, prior, gains, t, row, x[unsigned(k), t], other)
        wu, wv = w * u, w * v
        pair[row, 0], pair[row, 1], tile[row, 1 + i], tile[row, 2 + i] = u, v, wu, wv
        us, vs, uu, uv, vv = us + u * score, vs + v * score, uu + u * wu, uv + v * wu, vv + v * wv
    for j in range(order):
        columns[i, j], columns[i + 1, j] = one[j], other[j]
    return us, vs, uu, uv, vv


@inline
def _add_tile(solver: KalmanSolver, first: int, count: int) -> None:
    """Add one tile's sites to the gradient and the lower triangle of the Gram matrix."""
    tile, pair = lanes(solver.track.tile), lanes(solver.track.pair)
    gram, gradient = lanes(solver.normal.gram), lanes(solver.normal.gradient)
    for i in range(0, len(solver.basis.x), 2):
        us, vs, uu, uv, vv = filter_pair(solver, first, count, i)
        gradient[i] += us
        gradient[i + 1] += vs
        gram[i, i] += uu
        gram[i + 1, i] += uv
        gram[i + 1, i + 1] += vv
        for j in range(0, i, 3):
            u0 = u1 = u2 = v0 = v1 = v2 = spread_like(us, 0.0)
            for row in range(count):
                u, v = pair[row, 0], pair[row, 1]
                a, b, c = tile[row, 1 + j], tile[row, 2 + j], tile[row, 3 + j]
                u0, v0, u1, v1 = u0 + u * a, v0 + v * a, u1 + u * b, v1 + v * b
                u2, v2 = u2 + u * c, v2 + v * c
            _add_sums(gram, i, j, u0, v0)
            _add_sums(gram, i, j + 1, u1, v1)
            _add_sums(gram, i, j + 2, u2, v2)


@inline
def _add_sums(gram: Any, i: int, j: int, one: Any, other: Any) -> None:
    """Of columns i and i + 1 with column j, unless that is one of them."""
    if j < i:
        gram[i, j] += one
        gram[i + 1, j] += other
