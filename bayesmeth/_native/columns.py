"""The filter run on the columns of x, and the sums of their products: the O(T p^2) of the core.

Work goes a tile of sites at a time, to stay in the first-level cache. Two columns are filtered
together, and their products with three others are summed together, which fits the sixteen vector
registers of AVX2.
"""

from typing import Any

from bayesmeth._native.jit import inline, unsigned
from bayesmeth._native.lanes import lanes, spread_like, state_vector
from bayesmeth._native.processes import Prior, Steps, advance
from bayesmeth._native.workspace import SCORE, Workspace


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
    steps: Steps, prior: Prior, gains: Any, t: int, row: int, value: float, state: Any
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
    steps: Steps, prior: Prior, x: Any, work: Workspace, first: int, count: int, i: int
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
def add_tile(steps: Steps, prior: Prior, x: Any, work: Workspace, first: int, count: int) -> None:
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
