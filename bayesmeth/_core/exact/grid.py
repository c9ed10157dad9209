"""The likelihood given coefficients and hyperparameters, by a filter on grids."""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesmeth._core.elementary import exp, maths, own_theta
from bayesmeth._core.jit import inline, kernel
from bayesmeth._core.lanes import WIDTH, lanes, spread
from bayesmeth._core.likelihood import Observations
from bayesmeth.families.base import Family

# A log-concave function, tabled by its logarithm on a uniform grid, and its Gaussian blur.
#
# A Gaussian guide says where the function matters. It sets the grid's centre, spacing and extent,
# and has no other bearing on the result.

MAX_NODES = 2**17
MIDDLE = MAX_NODES // 2
COMPLETE, TOO_WIDE = -1, -2
_HALF_STENCIL = 4
_LAGRANGE = tuple((-1) ** k / (math.factorial(k) * math.factorial(8 - k)) for k in range(9))
# The trapezoid rule errs by 2 exp(-2 pi^2 (sd / spacing)^2), which is 4e-8 at this ratio.
_RESOLVED = 0.95
_NEGLIGIBLE = 20.0
# The rows of `GridMemory.scratch`.
_COUNT, _NODE, _LOG_WEIGHT, TERMS = range(4)


class GridMemory(NamedTuple):
    values: np.ndarray  # [MAX_NODES]
    blocks: np.ndarray  # the same, as [MAX_NODES / 8, 8]
    ends: np.ndarray  # the first and the last node filled
    scratch: np.ndarray


class LogTable(NamedTuple):
    """Node i is at centre + (i - MIDDLE) spacing."""

    memory: GridMemory
    centre: float
    spacing: float
    # The function is roughly exp(shift x - precision x^2 / 2).
    precision: float
    shift: float
    # All else in the model weighs x roughly by a normal of this variance.
    rest: float


def memory() -> GridMemory:
    values, (nodes, weights) = np.empty(MAX_NODES), np.polynomial.hermite_e.hermegauss(WIDTH)
    log_weights = np.log(weights / weights.sum()) + nodes**2 / 2
    scratch = np.array([np.arange(WIDTH), nodes, log_weights, np.zeros(WIDTH)])
    return GridMemory(values, values.reshape(-1, WIDTH), np.zeros(2, dtype=np.int64), scratch)


@inline
def lay_out(
    memory: GridMemory, precision: float, shift: float, mean: float, rest: float, fineness: float
) -> LogTable:
    """An empty table. The likelihood bends within one unit of eta, however wide the marginal is."""
    memory.ends[0], memory.ends[1] = MIDDLE, MIDDLE - 1
    spacing = 1.0 / (fineness * math.sqrt(1.5 * (precision + 1.0 / rest) + 4.0))
    centre = (mean + rest * shift) / (1.0 + rest * precision)
    return LogTable(memory, centre, spacing, precision, shift, rest)


@inline
def position(table: LogTable, node: int) -> float:
    return table.centre + (node - MIDDLE) * table.spacing


@inline
def _height(table: LogTable, node: int) -> float:
    """The log marginal at a node over that at the centre, with exponential tails for the rest."""
    u, values = (node - MIDDLE) * table.spacing, table.memory.values
    knee = 1.0 + table.rest / (1.0 + table.rest * table.precision)
    bend = u * u / (table.rest * (1.0 + math.sqrt(1.0 + u * u / knee)))
    return values[node] - values[MIDDLE] - (table.shift - table.precision * table.centre) * u - bend


@kernel
def next_node(table: LogTable, depth: float) -> int:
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
def _trapezoid(table: LogTable, mean: float, variance: float, guess: float) -> float:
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
def _continued(memory: GridMemory, node: int) -> float:
    """The value at a node, and beyond the ends that of a concave parabola."""
    values, end = memory.values, min(max(node, memory.ends[0]), memory.ends[1])
    if end == node:
        return values[node]
    side, distance = (1, node - end) if node > end else (-1, end - node)
    slope = values[end] - values[end - side]
    bend = min(slope - values[end - side] + values[end - 2 * side], 0.0)
    return values[end] + distance * (slope + 0.5 * bend * (distance + 1))


@inline
def _hermite(table: LogTable, mean: float, variance: float, guess: float) -> float:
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
def blur(table: LogTable, mean: float, variance: float) -> float:
    """log of the integral of the function against N(mean, variance), for any variance from 0 up."""
    shrink = 1.0 / (1.0 + variance * table.precision)
    guess = ((mean + variance * table.shift) * shrink - table.centre) / table.spacing
    if not abs(guess) < 1e15:
        return math.nan
    if variance * shrink > (_RESOLVED * table.spacing) ** 2:
        return _trapezoid(table, mean, variance, guess)
    return _hermite(table, mean, variance, guess)


# p(y | coefficients, theta) by a grid filter, for a process with one number as its state.
#
# From the last site to the first, with delta_(t+1) = a delta_t + N(0, q),
#
#     F_t(delta) = blur(likelihood_t; offset_t + delta, iid variance) blur(F_(t+1); a delta, q).
#
# Each is log-concave. Each gets a grid of its own, placed by the same filter run on Gaussian
# factors, so the grids follow the process wherever the coefficients and the gaps take it.


class Realisation(NamedTuple):
    """The latent field of one draw. All arrays are [T]."""

    offset: np.ndarray  # x'c
    transition: np.ndarray  # a, from the site before
    noise: np.ndarray  # q
    iid: float
    theta: np.ndarray  # the same in all lanes
    # The guide: each likelihood is roughly exp(shift eta - weight eta^2 / 2).
    weight: np.ndarray
    shift: np.ndarray


def filtered(family: Family, observed: Observations, draw: Realisation, level: int) -> float:
    """The log likelihood, or NaN. Each `level` from 0 up has finer and wider grids."""
    predicted = np.empty((len(draw.offset), 2))
    fineness, depth = 1.4**level, 16.0 * 1.5**level
    memories = memory(), memory(), memory()
    return _filter(maths(family), observed, draw, predicted, memories, fineness, depth)


@inline
def _factor_on_delta(draw: Realisation, t: int) -> tuple[float, float]:
    shrink = 1.0 / (1.0 + draw.weight[t] * draw.iid)
    return draw.weight[t] * shrink, (draw.shift[t] - draw.weight[t] * draw.offset[t]) * shrink


@inline
def _predict(draw: Realisation, predicted: np.ndarray) -> None:
    """The guide's mean and variance of each delta_t, given the earlier sites."""
    mean, variance = 0.0, 0.0
    for t in range(len(predicted)):
        a, (precision, shift) = draw.transition[t], _factor_on_delta(draw, t)
        mean, variance = a * mean, a * a * variance + draw.noise[t]
        predicted[t, 0], predicted[t, 1] = mean, variance
        shrink = 1.0 / (1.0 + variance * precision)
        mean, variance = (mean + variance * shift) * shrink, variance * shrink


@inline
def _fill_likelihood(
    family: Any, y: float, n: float, theta: Any, table: LogTable, depth: float
) -> int:
    scratch, node = table.memory.scratch, next_node(table, depth)
    while node >= 0:
        lanes(scratch)[TERMS] = family.log_kernel(y, n, theta, spread(position(table, node)))
        table.memory.values[node] = scratch[TERMS, 0]
        node = next_node(table, depth)
    return node


@kernel
def _filter(
    family: Any,
    observed: Observations,
    draw: Realisation,
    predicted: np.ndarray,
    memories: tuple[GridMemory, GridMemory, GridMemory],
    fineness: float,
    depth: float,
) -> float:
    _predict(draw, predicted)
    theta = own_theta(draw.theta, 0, len(draw.theta))
    total, a, q, precision, shift = observed.constant, 0.0, 0.0, 0.0, 0.0
    later = lay_out(memories[0], 0.0, 0.0, 0.0, 1.0, fineness)
    for t in range(len(predicted) - 1, -1, -1):
        mean, variance, offset = predicted[t, 0], predicted[t, 1], draw.offset[t]
        shrink = 1.0 / (1.0 + variance * precision)
        cavity = offset + (mean + variance * shift) * shrink, draw.iid + variance * shrink
        site = lay_out(memories[2], draw.weight[t], draw.shift[t], cavity[0], cavity[1], fineness)
        y, n = observed.value[t], observed.size[t]
        if _fill_likelihood(family, y, n, theta, site, depth) == TOO_WIDE:
            return math.nan
        if variance == 0:
            total += blur(site, offset, draw.iid)
            continue
        own = _factor_on_delta(draw, t)
        table = lay_out(
            memories[t & 1], precision + own[0], shift + own[1], mean, variance, fineness
        )
        middle, node = 0.0, next_node(table, depth)
        while node >= 0:
            delta = position(table, node)
            value = blur(site, offset + delta, draw.iid)
            if a != 0:
                value += blur(later, a * delta, q)
            if node == MIDDLE:
                middle = value
            table.memory.values[node] = value - middle
            node = next_node(table, depth)
        if node == TOO_WIDE:
            return math.nan
        total, later, a, q = total + middle, table, draw.transition[t], draw.noise[t]
        if a == 0:
            total += blur(table, 0.0, q)
        shrink = 1.0 / (1.0 + q * table.precision)
        precision, shift = a * a * table.precision * shrink, a * table.shift * shrink
    return total
