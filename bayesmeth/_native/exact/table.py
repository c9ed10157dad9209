"""A log-concave function, tabled by its logarithm on a uniform grid, and its Gaussian blur.

A Gaussian guide says where the function matters. It sets the grid's centre, spacing and extent, and
has no other bearing on the result.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesmeth._native.elementary import exp
from bayesmeth._native.jit import inline, kernel
from bayesmeth._native.lanes import WIDTH, lanes, spread

MAX_NODES = 2**17
MIDDLE = MAX_NODES // 2
COMPLETE, TOO_WIDE = -1, -2
_HALF_STENCIL = 4
_LAGRANGE = tuple((-1) ** k / (math.factorial(k) * math.factorial(8 - k)) for k in range(9))
# The trapezoid rule errs by 2 exp(-2 pi^2 (sd / spacing)^2), which is 4e-8 at this ratio.
_RESOLVED = 0.95
_NEGLIGIBLE = 20.0
# The rows of `Memory.scratch`.
_COUNT, _NODE, _LOG_WEIGHT, TERMS = range(4)


class Memory(NamedTuple):
    values: np.ndarray  # [MAX_NODES]
    blocks: np.ndarray  # the same, as [MAX_NODES / 8, 8]
    ends: np.ndarray  # the first and the last node filled
    scratch: np.ndarray


class Table(NamedTuple):
    """Node i is at centre + (i - MIDDLE) spacing."""

    memory: Memory
    centre: float
    spacing: float
    # The function is roughly exp(shift x - precision x^2 / 2).
    precision: float
    shift: float
    # All else in the model weighs x roughly by a normal of this variance.
    rest: float


def memory() -> Memory:
    values, (nodes, weights) = np.empty(MAX_NODES), np.polynomial.hermite_e.hermegauss(WIDTH)
    log_weights = np.log(weights / weights.sum()) + nodes**2 / 2
    scratch = np.array([np.arange(WIDTH), nodes, log_weights, np.zeros(WIDTH)])
    return Memory(values, values.reshape(-1, WIDTH), np.zeros(2, dtype=np.int64), scratch)


@inline
def lay_out(
    memory: Memory, precision: float, shift: float, mean: float, rest: float, fineness: float
) -> Table:
    """An empty table. The likelihood bends within one unit of eta, however wide the marginal is."""
    memory.ends[0], memory.ends[1] = MIDDLE, MIDDLE - 1
    spacing = 1.0 / (fineness * math.sqrt(1.5 * (precision + 1.0 / rest) + 4.0))
    centre = (mean + rest * shift) / (1.0 + rest * precision)
    return Table(memory, centre, spacing, precision, shift, rest)


@inline
def position(table: Table, node: int) -> float:
    return table.centre + (node - MIDDLE) * table.spacing


@inline
def _height(table: Table, node: int) -> float:
    """The log marginal at a node over that at the centre, with exponential tails for the rest."""
    u, values = (node - MIDDLE) * table.spacing, table.memory.values
    knee = 1.0 + table.rest / (1.0 + table.rest * table.precision)
    bend = u * u / (table.rest * (1.0 + math.sqrt(1.0 + u * u / knee)))
    return values[node] - values[MIDDLE] - (table.shift - table.precision * table.centre) * u - bend


@kernel
def next_node(table: Table, depth: float) -> int:
    """The node to fill next. Each end passes the fall by `depth`, by half a stencil."""
    ends = table.memory.ends
    for side in (1, -1):
        end = (side + 1) // 2
        inner = ends[end] - side * _HALF_STENCIL
        if side * (inner - MIDDLE) <= 0 or _height(table, inner) > -depth:
            node = ends[end] = ends[end] + side
            if not 0 <= node < MAX_NODES:
                return TOO_WIDE
            if node // WIDTH != (node - side) // WIDTH:
                lanes(table.memory.blocks)[node // WIDTH] = -math.inf
            return node
    return COMPLETE


@inline
def _log_total(scratch: np.ndarray, terms: Any) -> float:
    lanes(scratch)[TERMS], total = terms, 0.0
    for lane in range(WIDTH):
        total += scratch[TERMS, lane]
    return math.log(total)


@inline
def _trapezoid(table: Table, mean: float, variance: float, guess: float) -> float:
    """The sum over the nodes, outwards from the integrand's peak."""
    values, blocks, ends, scratch = table.memory
    origin, bend = (mean - table.centre) / table.spacing + MIDDLE, table.spacing**2 / (2 * variance)
    peak = int(min(max(guess + MIDDLE, ends[0]), ends[1]))
    top = values[peak] - bend * (peak - origin) ** 2
    for side in (1, -1):
        while ends[0] <= peak + side <= ends[1]:
            level = values[peak + side] - bend * (peak + side - origin) ** 2
            if not level > top:
                break
            peak, top = peak + side, level
    total = spread(0.0)
    for side in (1, -1):
        block = peak // WIDTH - (side < 0)
        while ends[0] // WIDTH <= block <= ends[1] // WIDTH:
            u = lanes(scratch)[_COUNT] + (block * WIDTH - origin)
            total += exp(lanes(blocks)[block] - bend * u * u - top)
            edge = block * WIDTH + (WIDTH - 1) * (side > 0)
            if values[edge] - bend * (edge - origin) ** 2 < top - _NEGLIGIBLE:
                break
            block += side
    return top + _log_total(scratch, total * math.sqrt(bend / math.pi))


@inline
def _continued(memory: Memory, node: int) -> float:
    """The value at a node, and beyond the ends that of a concave parabola."""
    values, end = memory.values, min(max(node, memory.ends[0]), memory.ends[1])
    if end == node:
        return values[node]
    side, distance = (1, node - end) if node > end else (-1, end - node)
    slope = values[end] - values[end - side]
    bend = min(slope - values[end - side] + values[end - 2 * side], 0.0)
    return values[end] + distance * (slope + 0.5 * bend * (distance + 1))


@inline
def _hermite(table: Table, mean: float, variance: float, guess: float) -> float:
    """Gauss-Hermite around the guide's peak, on the polynomial through the nine nearest nodes."""
    scratch, shrink = table.memory.scratch, 1.0 / (1.0 + variance * table.precision)
    nearest = math.floor(guess + 0.5)
    z = lanes(scratch)[_NODE] * math.sqrt(shrink)
    u = z * (math.sqrt(variance) / table.spacing) + (guess - nearest)
    base = _continued(table.memory, MIDDLE + nearest)
    rise, product = spread(0.0), spread(1.0)
    for k in range(2 * _HALF_STENCIL + 1):
        value = _continued(table.memory, MIDDLE + nearest + k - _HALF_STENCIL) - base
        factor = u - (k - _HALF_STENCIL)
        rise, product = rise * factor + product * (value * _LAGRANGE[k]), product * factor
    step = z + math.sqrt(variance) * shrink * (table.shift - table.precision * mean)
    lanes(scratch)[TERMS] = terms = rise - 0.5 * step * step + lanes(scratch)[_LOG_WEIGHT]
    top = -math.inf
    for lane in range(WIDTH):
        top = max(top, scratch[TERMS, lane])
    return base + top + _log_total(scratch, exp(terms - top) * math.sqrt(shrink))


@kernel
def blur(table: Table, mean: float, variance: float) -> float:
    """log of the integral of the function against N(mean, variance), for any variance from 0 up."""
    shrink = 1.0 / (1.0 + variance * table.precision)
    guess = ((mean + variance * table.shift) * shrink - table.centre) / table.spacing
    if not abs(guess) < 1e15:
        return math.nan
    if variance * shrink > (_RESOLVED * table.spacing) ** 2:
        return _trapezoid(table, mean, variance, guess)
    return _hermite(table, mean, variance, guess)
