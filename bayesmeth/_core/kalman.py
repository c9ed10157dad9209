"""The Gaussian integral under the site factors, by a Kalman filter, in O(T p^2).

The filter runs on the data and on each column of x at once (de Jong 1991, "The diffuse Kalman
filter"), which leaves p normal equations. It carries variances, and every update of one is a sum
or a product of positive terms, so a stiff walk and a process switched off lose no digits.

Before site t, eta_t is N(m, s). With r = centre - m and f = 1 / (1 + weight s), its factor
integrates to sqrt(f) exp(f (slope^2 s / 2 - slope r - weight r^2 / 2)).
"""

import math
from typing import Any

from bayesmeth._core.basis import Basis
from bayesmeth._core.elementary import exp, log
from bayesmeth._core.jit import inline, kernel, unsigned
from bayesmeth._core.lanes import (
    binary_exponent,
    if_less,
    inverse_power,
    is_single,
    lanes,
    spread_like,
    sqrt,
    state_matrix,
    state_vector,
)
from bayesmeth._core.processes import COVARIATES, StateSpace, Steps, advance, iid_variance
from bayesmeth._core.workspace import EXPONENT, SCORE, TILE, VOLUME, NormalEquations, Workspace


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
def assemble(steps: Steps, prior: StateSpace, basis: Basis, work: Workspace) -> None:
    """Filter, and form the normal equations. Those of independent chains add up."""
    clear(work)
    factors, track, normal = work
    order, n_sites = len(steps.order), len(steps.kind)
    transition, noise, iid = lanes(prior.transition), lanes(prior.noise), iid_variance(prior)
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
                doublings += if_less(product, largest, binary_exponent(product), math.nan)
                scale = inverse_power(product)
                product, numerator, inverse = product * scale, numerator * scale, inverse / scale
        add_tile(steps, prior, basis.x, work, first, count)
    totals = lanes(normal.totals)
    totals[EXPONENT] = 0.5 * exponent
    totals[VOLUME] = -0.5 * (doublings * math.log(2) + log(product))


@kernel
def solve(prior: StateSpace, basis: Basis, normal: NormalEquations) -> None:
    """Add the coefficients' prior, and sum them out. A lane that cannot be factorised gives NaN."""
    p, totals, theta = len(basis.back), lanes(normal.totals), lanes(prior.theta)[COVARIATES]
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
                entry = if_less(least_pivot * gram[i, i], entry, entry, math.nan)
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
def clear(work: Workspace) -> None:
    columns, gram = lanes(work.track.columns), lanes(work.normal.gram)
    for i in range(len(work.normal.gradient)):
        lanes(work.normal.gradient)[i] = 0.0
        for j in range(i + 1):
            gram[i, j] = 0.0
        for j in range(work.track.columns.shape[1]):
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
    steps: Steps, prior: StateSpace, x: Any, work: Workspace, first: int, count: int, i: int
) -> tuple[Any, Any, Any, Any, Any]:
    """Filter columns i and i + 1 over one tile. A last odd column stands for both.

    Returns their sums with the score, and their own corner of the Gram matrix.
    """
    order, track, k = len(steps.order), work.track, min(i + 1, len(x) - 1)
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
def add_tile(
    steps: Steps, prior: StateSpace, x: Any, work: Workspace, first: int, count: int
) -> None:
    """Add one tile's sites to the gradient and the lower triangle of the Gram matrix."""
    tile, pair = lanes(work.track.tile), lanes(work.track.pair)
    gram, gradient = lanes(work.normal.gram), lanes(work.normal.gradient)
    for i in range(0, len(x), 2):
        us, vs, uu, uv, vv = filter_pair(steps, prior, x, work, first, count, i)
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
