"""Distributions as tables: the quantiles at fixed normal scores z, joined by straight lines.

A table is exact for a normal distribution and close for a skewed one. It is also the map that
carries a Gaussian draw to that distribution.
"""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from bayesmeth._core.jit import inline, kernel
from bayesmeth._core.lanes import WIDTH, lanes

_STEP, _EDGE = 0.25, 4.0
SCORES = np.arange(-_EDGE, _EDGE + _STEP, _STEP)
PROBABILITIES = ndtr(SCORES)
_LAST_PIECE = len(SCORES) - 2


def normal(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    return mean[:, None] + sd[:, None] * SCORES


def moments(tables: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's mean, standard deviation and skewness."""
    weights = np.exp(-(SCORES**2) / 2)
    weights /= weights.sum()
    mean = tables @ weights
    offsets = tables - mean[:, None]
    powers = offsets * offsets
    sd = np.sqrt(powers @ weights)
    powers *= offsets
    return mean, sd, powers @ weights / (sd * sd * sd)


@inline
def _quantile(table: np.ndarray, score: float) -> float:
    place = (score + _EDGE) / _STEP
    piece = min(max(int(place), 0), _LAST_PIECE)
    return table[piece] + (place - piece) * (table[piece + 1] - table[piece])


@kernel
def carry(tables: np.ndarray, scores: np.ndarray) -> None:
    """Replace each normal score in [draw, row] by the quantile of that row's table."""
    for draw in range(len(scores)):
        for row in range(len(tables)):
            scores[draw, row] = _quantile(tables[row], scores[draw, row])


@kernel
def add_mean_level(
    family: Any,
    tables: np.ndarray,
    shift: float,
    share: float,
    nodes: np.ndarray,
    total: np.ndarray,
) -> None:
    """Add `share` times each row's mean of the inverse link, by the trapezoid rule in z.

    A growing inverse link moves the integrand's peak out to z = sd, or at most to `shift`.
    `nodes` is scratch for two rows of lanes.
    """
    for row in range(len(tables)):
        table = tables[row]
        sd = (table[-1] - table[0]) / (2 * _EDGE)
        step = max(min(0.5, 0.8 / sd), 0.004)
        mean, mass, density = 0.0, 0.0, 1.0
        ratio = math.exp(-0.5 * step * step)
        decline = ratio * ratio
        for first in range(0, int((5.5 + min(sd, shift)) / step) + 1, WIDTH // 2):
            for lane in range(WIDTH):
                node = first + lane // 2
                nodes[0, lane] = _quantile(table, (1 - 2 * (lane & 1)) * node * step)
                nodes[1, lane] = density if node else 0.5
                if lane & 1:
                    density, ratio = density * ratio, ratio * decline
            lanes(nodes)[0] = family.inverse_link(lanes(nodes)[0]) * lanes(nodes)[1]
            for lane in range(WIDTH):
                mean, mass = mean + nodes[0, lane], mass + nodes[1, lane]
        total[row] += share * mean / mass


@inline
def _mixture_at(
    tables: np.ndarray, scores: np.ndarray, shares: np.ndarray, row: int, value: float, sign: float
) -> tuple[float, float]:
    """The probability below `value` (above, for a sign of -1), and the density there."""
    tail, density = 0.0, 0.0
    for part in range(len(shares)):
        low, high = 0, len(scores) - 1
        while high - low > 1:
            middle = (low + high) // 2
            if tables[part, row, middle] <= value:
                low = middle
            else:
                high = middle
        start = tables[part, row, low]
        slope = (scores[high] - scores[low]) / max(tables[part, row, high] - start, 1e-150)
        score = scores[low] + (value - start) * slope
        tail += shares[part] * math.erfc(-sign * score / math.sqrt(2))
        density += shares[part] * slope * math.exp(-0.5 * score * score)
    return 0.5 * tail, density / math.sqrt(2 * math.pi)


@kernel
def mix_above(
    tables: np.ndarray, scores: np.ndarray, shares: np.ndarray, value: float, out: np.ndarray
) -> None:
    """The probability above `value` in each row's mixture of tables[part, row]."""
    for row in range(len(out)):
        out[row] = min(_mixture_at(tables, scores, shares, row, value, -1.0)[0], 1.0)


@kernel
def mix_quantiles(
    tables: np.ndarray, scores: np.ndarray, shares: np.ndarray, wanted: np.ndarray, out: np.ndarray
) -> None:
    """The quantiles of each row's mixture at the `wanted` scores, by safeguarded Newton steps."""
    for column in range(len(wanted)):
        score, piece = wanted[column], 0
        while piece < len(scores) - 2 and scores[piece + 1] < score:
            piece += 1
        along = (score - scores[piece]) / (scores[piece + 1] - scores[piece])
        sign = -1.0 if score > 0 else 1.0
        target = 0.5 * math.erfc(abs(score) / math.sqrt(2))
        for row in range(len(out)):
            # The parts' own quantiles bracket the mixture's.
            low, high, value = math.inf, -math.inf, 0.0
            for part in range(len(shares)):
                own = (1 - along) * tables[part, row, piece] + along * tables[part, row, piece + 1]
                low, high, value = min(low, own), max(high, own), value + shares[part] * own
            for _ in range(60 if low < high else 0):
                tail, density = _mixture_at(tables, scores, shares, row, value, sign)
                miss = math.log(tail / target)
                if sign * miss > 0:
                    high = value
                else:
                    low = value
                value -= sign * miss * tail / density
                if not low <= value <= high:
                    value = 0.5 * (low + high)
                elif abs(miss) < 0.01:
                    break
            out[row, column] = value


@kernel
def from_grid(
    start: float, step: float, log_density: np.ndarray, density: np.ndarray, table: np.ndarray
) -> None:
    """Fill `table` from a density and its log at start + i * step, taken as log-linear between."""
    total, column = 0.0, 0
    for sweep in range(2):
        below = 0.0
        for i in range(len(density) - 1):
            rise = log_density[i + 1] - log_density[i]
            flat = abs(rise) < 1e-6
            mass = density[i] if flat else (density[i + 1] - density[i]) / rise
            while sweep and column < len(table) and PROBABILITIES[column] * total < below + mass:
                part = (PROBABILITIES[column] * total - below) / density[i]
                part = part if flat else math.log(1 + part * rise) / rise
                table[column] = start + (i + min(part, 1.0)) * step
                column += 1
            below += mass
        total = below
    for missing in range(column, len(table)):
        table[missing] = math.nan
