"""The Gaussian integral under the site factors, by a Kalman filter, in O(T p^2).

The filter runs on the data and on each column of x at once (de Jong 1991, "The diffuse Kalman
filter"), which leaves p normal equations. It carries variances, and every update of one is a sum
or a product of positive terms, so a stiff walk and a process switched off lose no digits.

Before site t, eta_t is N(m, s). With r = centre - m and f = 1 / (1 + weight s), its factor
integrates to sqrt(f) exp(f (slope^2 s / 2 - slope r - weight r^2 / 2)).
"""

import math
from typing import Any

from bayesmeth._native.basis import Basis
from bayesmeth._native.elementary import exp, log
from bayesmeth._native.jit import inline, kernel
from bayesmeth._native.lanes import if_less, lanes, spread, sqrt, state_matrix, state_vector
from bayesmeth._native.processes import COVARIATES, IID, Prior, Steps
from bayesmeth._native.workspace import BLOCK, EXPONENT, TILE, VOLUME, Normal, Workspace


@inline
def iid_variance(prior: Prior) -> Any:
    theta = lanes(prior.theta)[IID]
    return if_less(theta, math.inf, exp(0.0 - theta), 0.0)


@inline
def advance(order: int, transition: Any, kind: int, state: Any) -> None:
    """state <- A state"""
    moved = state_vector()
    for i in range(order):
        moved[i] = transition[kind, i, 0] * state[0]
        for j in range(1, order):
            moved[i] += transition[kind, i, j] * state[j]
    for i in range(order):
        state[i] = moved[i]


@inline
def retreat(order: int, transition: Any, kind: int, adjoint: Any) -> None:
    """adjoint <- A' adjoint"""
    moved = state_vector()
    for i in range(order):
        moved[i] = transition[kind, 0, i] * adjoint[0]
        for j in range(1, order):
            moved[i] += transition[kind, j, i] * adjoint[j]
    for i in range(order):
        adjoint[i] = moved[i]


@inline
def _predict_covariance(order: int, transition: Any, noise: Any, kind: int, state: Any) -> None:
    """state <- A state A' + Q"""
    if order == 1:
        squared = transition[kind, 0, 0] * transition[kind, 0, 0]
        state[0, 0] = squared * state[0, 0] + noise[kind, 0, 0]
        return
    half = state_matrix()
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


@inline
def filter_columns(
    order: int, transition: Any, kind: int, gain: Any, x: Any, t: int, columns: Any, tile: Any
) -> None:
    """Take site t into every column's state, and leave the columns' innovations in the tile."""
    state, own = state_vector(), state_matrix()
    local = state_vector()
    for i in range(order):
        local[i] = gain[i]
        for j in range(order):
            own[i, j] = transition[kind, i, j]
    for column in range(len(x)):
        for i in range(order):
            state[i] = own[i, 0] * columns[column, 0]
            for j in range(1, order):
                state[i] += own[i, j] * columns[column, j]
        innovation = x[column, t] - state[0]
        tile[t & (TILE - 1), column] = innovation
        for i in range(order):
            columns[column, i] = state[i] + local[i] * innovation


@inline
def _add_tile(count: int, p: int, tile: Any, weights: Any, gram: Any, gradient: Any) -> None:
    """Add the tile's outer products to the lower triangle, one 4 x 4 block at a time."""
    zero = spread(0.0)
    for i in range(0, p, BLOCK):
        for j in range(0, i, BLOCK):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = d0 = d1 = d2 = d3 = zero
            for t in range(count):
                w = weights[t, 0]
                v0, v1, v2, v3 = tile[t, j], tile[t, j + 1], tile[t, j + 2], tile[t, j + 3]
                a, b = w * tile[t, i], w * tile[t, i + 1]
                c, d = w * tile[t, i + 2], w * tile[t, i + 3]
                a0, a1, a2, a3 = a0 + a * v0, a1 + a * v1, a2 + a * v2, a3 + a * v3
                b0, b1, b2, b3 = b0 + b * v0, b1 + b * v1, b2 + b * v2, b3 + b * v3
                c0, c1, c2, c3 = c0 + c * v0, c1 + c * v1, c2 + c * v2, c3 + c * v3
                d0, d1, d2, d3 = d0 + d * v0, d1 + d * v1, d2 + d * v2, d3 + d * v3
            _add_row(gram, i, j, a0, a1, a2, a3)
            _add_row(gram, i + 1, j, b0, b1, b2, b3)
            _add_row(gram, i + 2, j, c0, c1, c2, c3)
            _add_row(gram, i + 3, j, d0, d1, d2, d3)
        a0 = b0 = b1 = c0 = c1 = c2 = d0 = d1 = d2 = d3 = g0 = g1 = g2 = g3 = zero
        for t in range(count):
            w, u = weights[t, 0], weights[t, 1]
            v0, v1, v2, v3 = tile[t, i], tile[t, i + 1], tile[t, i + 2], tile[t, i + 3]
            a, b, c, d = w * v0, w * v1, w * v2, w * v3
            a0, b0, b1 = a0 + a * v0, b0 + b * v0, b1 + b * v1
            c0, c1, c2 = c0 + c * v0, c1 + c * v1, c2 + c * v2
            d0, d1, d2, d3 = d0 + d * v0, d1 + d * v1, d2 + d * v2, d3 + d * v3
            g0, g1, g2, g3 = g0 + u * v0, g1 + u * v1, g2 + u * v2, g3 + u * v3
        _add_row(gram, i, i, a0, zero, zero, zero)
        _add_row(gram, i + 1, i, b0, b1, zero, zero)
        _add_row(gram, i + 2, i, c0, c1, c2, zero)
        _add_row(gram, i + 3, i, d0, d1, d2, d3)
        gradient[i] += g0
        gradient[i + 1] += g1
        gradient[i + 2] += g2
        gradient[i + 3] += g3


@inline
def _add_row(gram: Any, i: int, j: int, a: Any, b: Any, c: Any, d: Any) -> None:
    gram[i, j] += a
    gram[i, j + 1] += b
    gram[i, j + 2] += c
    gram[i, j + 3] += d


@kernel
def assemble(steps: Steps, prior: Prior, basis: Basis, work: Workspace) -> None:
    """Filter, and form the normal equations. Those of independent chains add up."""
    factors, track, normal = work
    order, x, n_sites = len(steps.order), basis.x, len(steps.kind)
    transition, noise, iid = lanes(prior.transition), lanes(prior.noise), iid_variance(prior)
    centre, slope, weight = lanes(factors.centre), lanes(factors.slope), lanes(factors.weight)
    offset, covariance, shrink = lanes(track.offset), lanes(track.covariance), lanes(track.shrink)
    columns, tile, tile_weights = lanes(track.columns), lanes(track.tile), lanes(track.tile_weights)
    gram, gradient = lanes(normal.gram), lanes(normal.gradient)
    for i in range(len(x)):
        gradient[i] = 0.0
        for j in range(i + 1):
            gram[i, j] = 0.0
        for j in range(order):
            columns[i, j] = 0.0

    mean, gain, variance = state_vector(), state_vector(), state_matrix()
    exponent, volume, product = spread(0.0), spread(0.0), spread(1.0)
    for first in range(0, n_sites, TILE):
        count = min(TILE, n_sites - first)
        for t in range(first, first + count):
            kind, g, w = steps.kind[t], slope[t], weight[t]
            advance(order, transition, kind, mean)
            _predict_covariance(order, transition, noise, kind, variance)
            base = 1.0 + w * iid
            f = 1.0 / (base + w * variance[0, 0])
            r = centre[t] - offset[t] - mean[0]
            score = f * (g + w * r)
            exponent += 0.5 * (f * g * (g * (variance[0, 0] + iid) - r) - score * r)
            shrink[t], tile_weights[t - first, 0], tile_weights[t - first, 1] = f, w * f, score
            for i in range(order):
                covariance[t, i] = variance[i, 0]
                gain[i] = variance[i, 0] * w * f
                mean[i] += variance[i, 0] * score
            for i in range(1, order):
                for j in range(1, order):
                    variance[i, j] -= gain[i] * variance[0, j]
            for i in range(order):
                variance[i, 0] = variance[0, i] = variance[i, 0] * base * f
            filter_columns(order, transition, kind, gain, x, t, columns, tile)
            product *= f
            if t & 7 == 7:
                volume, product = volume + log(product), spread(1.0)
        _add_tile(count, len(x), tile, tile_weights, gram, gradient)
    totals = lanes(normal.totals)
    totals[EXPONENT], totals[VOLUME] = exponent, 0.5 * (volume + log(product))


@kernel
def solve(prior: Prior, basis: Basis, normal: Normal) -> None:
    """Add the coefficients' prior, and sum them out. A lane that cannot be factorised gives NaN."""
    p, totals, theta = len(basis.back), lanes(normal.totals), lanes(prior.theta)[COVARIATES]
    gram, step, point = lanes(normal.gram), lanes(normal.gradient), lanes(normal.coefficients)
    precision, intercept, row = exp(theta), spread(0.0), basis.back[0]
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
                # A pivot that has lost thirteen digits is rounding error, not curvature.
                entry = if_less(1e-13 * gram[i, i], entry, entry, math.nan)
                gram[i, i] = sqrt(entry)
                volume -= 0.5 * log(entry)
        step[i] /= gram[i, i]
        exponent += 0.5 * step[i] * step[i]
    for i in range(p - 1, -1, -1):
        step[i] /= gram[i, i]
        for j in range(i):
            step[j] -= gram[i, j] * step[i]
    totals[EXPONENT], totals[VOLUME] = exponent, volume
