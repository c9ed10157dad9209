"""p(y | coefficients, theta) by a grid filter, for a process with one number as its state.

From the last site to the first, with delta_(t+1) = a delta_t + N(0, q),

    F_t(delta) = blur(likelihood_t; offset_t + delta, iid variance) blur(F_(t+1); a delta, q).

Each is log-concave. Each gets a grid of its own, placed by the same filter run on Gaussian factors,
so the grids follow the process wherever the coefficients and the gaps take it.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesmeth._native.exact.table import (
    MIDDLE,
    TERMS,
    TOO_WIDE,
    Memory,
    Table,
    blur,
    lay_out,
    memory,
    next_node,
    position,
)
from bayesmeth._native.families import Observations, log_likelihood
from bayesmeth._native.jit import inline, kernel
from bayesmeth._native.lanes import lanes, spread


class Chain(NamedTuple):
    """The latent field of one draw. All arrays are [T]."""

    offset: np.ndarray  # x'c
    transition: np.ndarray  # a, from the site before
    noise: np.ndarray  # q
    iid: float
    # The guide: each likelihood is roughly exp(shift eta - weight eta^2 / 2).
    weight: np.ndarray
    shift: np.ndarray


def filtered(observed: Observations, chain: Chain, level: int) -> float:
    """The log likelihood, or NaN. Each `level` from 0 up has finer and wider grids."""
    predicted = np.empty((len(chain.offset), 2))
    fineness, depth = 1.4**level, 16.0 * 1.5**level
    return _filter(observed, chain, predicted, (memory(), memory(), memory()), fineness, depth)


@inline
def _factor_on_delta(chain: Chain, t: int) -> tuple[float, float]:
    shrink = 1.0 / (1.0 + chain.weight[t] * chain.iid)
    return chain.weight[t] * shrink, (chain.shift[t] - chain.weight[t] * chain.offset[t]) * shrink


@inline
def _predict(chain: Chain, predicted: np.ndarray) -> None:
    """The guide's mean and variance of each delta_t, given the earlier sites."""
    mean, variance = 0.0, 0.0
    for t in range(len(predicted)):
        a, (precision, shift) = chain.transition[t], _factor_on_delta(chain, t)
        mean, variance = a * mean, a * a * variance + chain.noise[t]
        predicted[t, 0], predicted[t, 1] = mean, variance
        shrink = 1.0 / (1.0 + variance * precision)
        mean, variance = (mean + variance * shift) * shrink, variance * shrink


@inline
def _fill_likelihood(observed: Observations, t: int, table: Table, depth: float) -> int:
    scratch, y, n = table.memory.scratch, observed.value[t], observed.size[t]
    node = next_node(table, depth)
    while node >= 0:
        eta, one = spread(position(table, node)), spread(1.0)
        lanes(scratch)[TERMS] = log_likelihood(observed.family, y, n, one, eta)
        table.memory.values[node] = scratch[TERMS, 0]
        node = next_node(table, depth)
    return node


@kernel
def _filter(
    observed: Observations,
    chain: Chain,
    predicted: np.ndarray,
    memories: tuple[Memory, Memory, Memory],
    fineness: float,
    depth: float,
) -> float:
    _predict(chain, predicted)
    total, a, q, precision, shift = observed.constant, 0.0, 0.0, 0.0, 0.0
    later = lay_out(memories[0], 0.0, 0.0, 0.0, 1.0, fineness)
    for t in range(len(predicted) - 1, -1, -1):
        mean, variance, offset = predicted[t, 0], predicted[t, 1], chain.offset[t]
        shrink = 1.0 / (1.0 + variance * precision)
        cavity = offset + (mean + variance * shift) * shrink, chain.iid + variance * shrink
        site = lay_out(memories[2], chain.weight[t], chain.shift[t], cavity[0], cavity[1], fineness)
        if _fill_likelihood(observed, t, site, depth) == TOO_WIDE:
            return math.nan
        if variance == 0:
            total += blur(site, offset, chain.iid)
            continue
        own = _factor_on_delta(chain, t)
        table = lay_out(
            memories[t & 1], precision + own[0], shift + own[1], mean, variance, fineness
        )
        middle, node = 0.0, next_node(table, depth)
        while node >= 0:
            delta = position(table, node)
            value = blur(site, offset + delta, chain.iid)
            if a != 0:
                value += blur(later, a * delta, q)
            if node == MIDDLE:
                middle = value
            table.memory.values[node] = value - middle
            node = next_node(table, depth)
        if node == TOO_WIDE:
            return math.nan
        total, later, a, q = total + middle, table, chain.transition[t], chain.noise[t]
        if a == 0:
            total += blur(table, 0.0, q)
        shrink = 1.0 / (1.0 + q * table.precision)
        precision, shift = a * a * table.precision * shrink, a * table.shift * shrink
    return total
