"""Ruling out, in one batch, the modes in which the walk or the iid term is switched off.

With one of the two off, the other takes up its variance, so each such mode lies on a line. Four
points along each line bound its height.
"""

import math

import numpy as np

from bayesmeth._native.hyperparameters import Starts
from bayesmeth._native.jit import compiled
from bayesmeth._native.lanes import WIDTH
from bayesmeth._native.modes import Mode

_ON_LINE = WIDTH // 2
# Across its line a mode has the prior's width, whose log is 1 under Gamma(1, b). The rest is slack.
_ACROSS = 1.5
_OFF_VARIANCE = 0.15


@compiled
def all_on(starts: Starts, mode: Mode) -> bool:
    """A process is off if its precision is as high, and about as uncertain, as the prior has it."""
    for k in range(len(mode.centre)):
        variance = 0.0
        for j in range(len(mode.centre)):
            variance += mode.scale[k, j] ** 2
        if mode.centre[k] > starts.off[k] - 2 and variance > _OFF_VARIANCE:
            return False
    return True


@compiled
def trade_points(starts: Starts, mode: np.ndarray) -> np.ndarray:
    """Evenly spaced: first with the walk (theta[0]) off, then with the iid term off."""
    points = np.empty((WIDTH, 2))
    traded = math.log(1 + starts.exchange * math.exp(mode[0] - mode[1]))
    for m in range(_ON_LINE):
        share = m / (_ON_LINE - 1)
        points[m, 0], points[m, 1] = starts.off[0], mode[1] + 0.2 - 3.0 * share
        points[_ON_LINE + m, 0] = mode[0] - 0.3 * traded + 0.2 - (0.7 * traded + 0.8) * share
        points[_ON_LINE + m, 1] = starts.off[1]
    return points


@compiled
def first_tolerance(starts: Starts, mode: Mode) -> float:
    """Rough values do where a line lies far below. A variance that is z standard errors from zero
    costs about z^2 nats to drop."""
    margin = 1 / (mode.scale[1, 0] ** 2 + mode.scale[1, 1] ** 2) - starts.switch_gain - 5
    return max(margin * min(abs(margin) / 80, 0.5), 0.5)


@compiled
def trade_bounds(
    starts: Starts,
    points: np.ndarray,
    values: np.ndarray,
    tolerance: float,
    floor: float,
    theta: np.ndarray,
    bounds: np.ndarray,
) -> bool:
    """Set both starts' `bounds` on log mass, and move their `theta` to the top of their lines.

    Returns whether that is all there is to learn, or else exact values might rule out more.
    """
    settled = True
    for line in range(2):
        first, index, free = line * _ON_LINE, starts.n_on + line, 1 - line
        a, b, c, d = values[first], values[first + 1], values[first + 2], values[first + 3]
        top, where, third = -math.inf, 0.0, d - 3 * c + 3 * b - a
        for step in range(-5, 36):  # the cubic through the four, a little beyond their ends
            s = step / 10
            value = a + s * (b - a + (s - 1) / 2 * (c - 2 * b + a + (s - 2) / 3 * third))
            if value > top:
                top, where = value, s
        spacing = points[first + 1, free] - points[first, free]
        curvature, bounds[index] = -(c - 2 * b + a + third * (where - 1)) / spacing**2, math.inf
        if -0.5 < where < 3.5 and curvature > 1:
            along = 0.5 * math.log(2 * math.pi / curvature)
            bounds[index] = top + abs(third) / 16 + tolerance + along + _ACROSS
            theta[index, free] = points[first, free] + where * spacing
        settled = settled and (tolerance < 1 or bounds[index] < floor)
    return settled
