"""The moments of one site's likelihood times a normal density, by the trapezoid rule."""

import math
from typing import Any

from bayesmeth._core.elementary import exp, log
from bayesmeth._core.families import BINOMIAL, derivatives, exponential, log_likelihood
from bayesmeth._core.jit import inline
from bayesmeth._core.lanes import any_less, at_least, at_most, if_less, spread, sqrt

_MAX_NODES = 20_000
# The likelihood is analytic within pi / 2 of the real line, which limits the trapezoid's spacing.
_SMOOTHNESS = 0.7
# Within this many nodes of the peak, no factor of `_binomial_sums` can overflow.
_NEAR = 40
_TINY = 1e-100  # a floor that keeps products from being denormal
_NEGLIGIBLE = 1e-7


@inline
def tilted_moments(
    family: int, y: float, n: float, centre: Any, variance: Any, cavity: Any, pull: Any
) -> tuple[Any, Any, Any, Any, Any]:
    """Integrate exp(l(centre + u) - pull u - cavity u^2 / 2) over u.

    Returns the log integral, u's mean and variance, and the mean of l' and its covariance with u.
    The integrand is log-concave, so stepping outwards until it is negligible misses nothing.
    """
    one, zero, peak, near_peak = spread(1.0), spread(0.0), spread(0.0), False
    for _ in range(100):
        g, w = derivatives(family, y, n, one, centre + peak)
        curvature, rise = at_least(cavity + w, 1.0 / variance), g - pull - cavity * peak
        if not any_less(16.0 * curvature, rise * rise):
            near_peak = True
            break
        peak += at_most(at_least(rise / curvature, -1.0), 1.0)
    spacing = 1.0 / sqrt(1.2 * curvature + 1 / _SMOOTHNESS**2)
    top = log_likelihood(family, y, n, one, centre + peak) - (pull + 0.5 * cavity * peak) * peak
    sums, start = (one, zero, zero, zero, zero), 1
    if family == BINOMIAL and near_peak:
        sums, start = _binomial_sums(n, centre + peak, rise, cavity, spacing)
    for node in range(start, _MAX_NODES + 1 if start else 0):
        before = sums[0]
        for side in (-1.0, 1.0):
            v = side * node * spacing
            u = peak + v
            level = log_likelihood(family, y, n, one, centre + u) - (pull + 0.5 * cavity * u) * u
            excess = derivatives(family, y, n, one, centre + u)[0] - g
            sums = _add(sums, v, exp(at_least(level - top, -200.0)), excess)
        if not any_less(_NEGLIGIBLE * sums[0], sums[0] - before):
            break
        if node == _MAX_NODES:
            sums = _add(sums, zero, spread(math.nan), zero)
    mass, first, second, slope, cross = sums
    scale = 1.0 / mass
    first, slope = first * scale, slope * scale
    moments = second * scale - first * first, g + slope, cross * scale - first * slope
    return top + log(mass * spacing), peak + first, moments[0], moments[1], moments[2]


@inline
def _add(sums: Any, v: Any, density: Any, excess: Any) -> Any:
    """One node's terms of 1, v, v^2, the excess of l' over its value at the peak, and that v."""
    mass, first, second, slope, cross = sums
    moment = density * v
    return (
        mass + density,
        first + moment,
        second + moment * v,
        slope + density * excess,
        cross + moment * excess,
    )


@inline
def _binomial_sums(n: float, eta: Any, rise: Any, cavity: Any, spacing: Any) -> tuple[Any, int]:
    """The sums over the nearest nodes with no exp or log at each, and the next node (0 if none).

    With p = 1 - q the level at the peak, the density at a distance v from it is
    exp(rise v - cavity v^2 / 2) / (p exp(q v) + q exp(-p v))^n, and on even steps every one of
    these exponentials is a running product.
    """
    odds, one, zero = exponential(BINOMIAL, eta), spread(1.0), spread(0.0)
    larger = 1.0 / (1.0 + odds)
    p, q = if_less(eta, 0.0, odds * larger, larger), if_less(eta, 0.0, larger, odds * larger)
    up, down, half = exp(q * spacing), exp(p * spacing), exp(-0.5 * cavity * spacing * spacing)
    tilt, bend, weight = exp(rise * spacing), half * half, n * p * q
    over_up, over_down = 1.0 / up, 1.0 / down
    # Each pair is the left side, then the right.
    a, b, normal, ratio = (one, one), (one, one), (one, one), (half / tilt, half * tilt)
    sums = (one, zero, zero, zero, zero)
    for node in range(1, _NEAR + 1):
        a, b = (a[0] * over_up, a[1] * up), (b[0] * down, b[1] * over_down)
        normal = at_least(normal[0] * ratio[0], _TINY), at_least(normal[1] * ratio[1], _TINY)
        ratio = ratio[0] * bend, ratio[1] * bend
        left, right = p * a[0] + q * b[0], p * a[1] + q * b[1]
        both = 1.0 / (left * right)
        left, right = right * both, left * both
        powers, before, v = _powers(left, right, int(n)), sums[0], node * spacing
        sums = _add(sums, 0.0 - v, normal[0] * powers[0], weight * (b[0] - a[0]) * left)
        sums = _add(sums, v, normal[1] * powers[1], weight * (b[1] - a[1]) * right)
        if not any_less(_NEGLIGIBLE * sums[0], sums[0] - before):
            return sums, 0
    return sums, _NEAR + 1


@inline
def _powers(one: Any, other: Any, n: int) -> tuple[Any, Any]:
    """Two numbers of at most 1, each to the power n, by squaring."""
    first = second = spread(1.0)
    while True:
        if n & 1:
            first, second = at_least(first * one, _TINY), at_least(second * other, _TINY)
        n >>= 1
        if n == 0:
            return first, second
        one, other = at_least(one * one, _TINY), at_least(other * other, _TINY)
