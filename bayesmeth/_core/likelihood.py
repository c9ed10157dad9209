"""A family's likelihood at every site, and the two ways to stand a Gaussian factor in for it.

Each loop here is compiled for one family, and called by its address. So the code that calls them
is compiled once for all families.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesmeth._core.elementary import exp, log, maths, on_lanes, own_theta
from bayesmeth._core.jit import address, call, generic, inline, kernel, unsigned
from bayesmeth._core.lanes import (
    absolute,
    allocate,
    any_of,
    lanes,
    maximum,
    minimum,
    spread,
    spread_like,
    sqrt,
    where,
)
from bayesmeth._core.structs import struct
from bayesmeth.families.base import Family, add_node, centre_node

# The rows of `Likelihood.state`. VALUE ends as log p(y | theta), or NaN if the fit failed.
# FLOOR is the least that a factor's weight may be, which is 0 if the likelihood is concave.
VALUE, ERROR, TOTAL, MISMATCH, DAMPING, BEFORE, COARSE, FLOOR = range(8)
# A site's share of Newton's error is u^2 times this, times its weight over _FULL_WEIGHT if less.
_ERROR_A_SITE, _FULL_WEIGHT = 0.05, 1 / 30
# The next step, of u^2 / 2, also misses weight u^6 / 48, which large counts make the greater part.
_CUBIC = 2 * _FULL_WEIGHT / _ERROR_A_SITE / 48
_RUN = 32  # sites whose sum is taken apart, which bounds its rounding error
_MAX_NODES = 20_000
# A likelihood is analytic within pi / 2 of the real line, which limits the trapezoid's spacing.
_SMOOTHNESS = 0.7
# The quadrature's spacing, and the share of its sum at which it ends: exact, and twice as fast.
FINE, _ROUGH = (1.0, 1e-7), (1.6, 2e-4)
# Unless the likelihood is concave, it must also cross any valley between two peaks.
THOROUGH = (1.0, 1e-10)
# On a plateau of the likelihood EP's weights are negative. Among this many sites some cavity is
# then improper and EP has no fixed point, so it holds those weights at 0 and matches their means.
_MANY_ON_A_PLATEAU, _HELD = 1000, -1e-30

_add_node, _centre_node = on_lanes(add_node), on_lanes(centre_node)
# Looking an address up takes longer than a small model's fit.
_ADDRESSES: dict[tuple[Any, ...], tuple[int, int, int]] = {}


@struct
class Observations(NamedTuple):
    """The response at each site. A site of size 0 is carried along without data.

    In the core, eta is the linear predictor less its prior mean, which is `offset`.
    """

    value: np.ndarray
    size: np.ndarray
    offset: np.ndarray
    start: np.ndarray  # a first guess at eta
    # The likelihood is flat below `low_tail` and above `high_tail`: eta may jump there safely.
    low_tail: np.ndarray
    high_tail: np.ndarray
    constant: float  # the terms of the log likelihood that hold no parameter


@struct
class Factors(NamedTuple):
    """Each site's likelihood, stood in for by exp(slope u - weight u^2 / 2), u = eta - centre."""

    centre: np.ndarray
    slope: np.ndarray
    weight: np.ndarray


@struct
class Likelihood(NamedTuple):
    observed: Observations
    state: np.ndarray  # what Newton's method or EP carries from one step to the next
    # EP's third cumulant of each tilted distribution over its variance cubed. Like the third
    # derivative of a log likelihood, it gives any sum of the eta its skewness.
    third: np.ndarray
    expand_at: int
    add_up_at: int
    match_at: int  # 0 unless it was made for EP
    is_concave: bool
    floor: float  # EP's FLOOR


def observations(
    family: Family, value: np.ndarray, size: np.ndarray, offset: np.ndarray | None = None
) -> Observations:
    offset = np.zeros(len(value)) if offset is None else offset
    start, (below, above) = family.initial_eta(value, size) - offset, family.bounds(value, size)
    if not family.is_concave:  # Its plateaus are no places to jump to.
        below = above = size > 0
    low = np.where(above & (not family.is_normal), np.where(below, -np.inf, start - 1), np.inf)
    high = np.where(below & (not family.is_normal), np.where(above, np.inf, start + 1), -np.inf)
    # Newton's method walks down a tail one unit a step, so it gets a head start.
    start = start + 2.0 * (below.astype(float) - above)
    constant = float(family.log_constant(value, size).sum())
    return Observations(value, size, offset, start, low, high, constant)


def holds_weights(family: Family, n_fitted: int) -> bool:
    """Whether EP keeps every weight from falling below 0, although the family is not concave."""
    return family.has_plateau and n_fitted >= _MANY_ON_A_PLATEAU


def likelihood(
    family: Family, observed: Observations, *, ep: bool = False, held: bool = False
) -> Likelihood:
    """In the precision of `observed`. `held` is as from `holds_weights`."""
    own, state = maths(family), allocate(8, dtype=observed.value.dtype.type)
    third = allocate(len(observed.value) * ep, dtype=state.dtype.type)
    if (key := (own._numba_type_, state.dtype, ep)) not in _ADDRESSES:
        arguments = own, observed, state, Factors(state, state, state)
        _ADDRESSES[key] = (
            address(_expand, *arguments, state, 1.0, state),
            address(_add_up, *arguments, state),
            address(_match_moments, *arguments, state, state, third, state) if ep else 0,
        )
    floor = 0.0 if family.is_concave else _HELD if held else -math.inf
    return Likelihood(observed, state, third, *_ADDRESSES[key], bool(family.is_concave), floor)


@generic
def expand(likelihood: Likelihood, theta: Any, factors: Factors, mean: Any, radius: float) -> None:
    """Expand each likelihood to second order at `mean`, or as near as `radius` allows.

    state[ERROR] estimates what one more step would change in the log determinant. After a step of
    u the next is of order u^2, and counts by the site's leverage, which grows with its weight.
    """
    observed, state = likelihood.observed, likelihood.state
    call(likelihood.expand_at, (observed, theta, factors, mean, radius, state))


@generic
def add_up(likelihood: Likelihood, theta: np.ndarray, factors: Factors) -> None:
    """state[TOTAL] gets the log likelihood at the factors' centres."""
    call(likelihood.add_up_at, (likelihood.observed, theta, factors, likelihood.state))


@generic
def match_moments(
    likelihood: Likelihood, theta: Any, factors: Factors, mean: Any, variance: Any
) -> None:
    """Move every factor by state[DAMPING] towards its tilted moments, and centre it on `mean`.

    state[TOTAL] turns the old factors' Gaussian integral into the EP evidence, and
    state[MISMATCH] is the sum of the divergences from marginal to tilted distribution.
    state[COARSE] asks for a rough quadrature.
    """
    observed, state, third = likelihood.observed, likelihood.state, likelihood.third
    call(likelihood.match_at, (observed, theta, factors, mean, variance, third, state))


@kernel
def _expand(
    family: Any,
    observed: Observations,
    all_theta: np.ndarray,
    factors: Factors,
    mean: np.ndarray,
    radius: float,
    state: np.ndarray,
) -> None:
    centre, slope, weight = lanes(factors.centre), lanes(factors.slope), lanes(factors.weight)
    theta, target = own_theta(all_theta, 0, len(all_theta)), lanes(mean)
    total, n_sites, floor = spread_like(theta[0], 0.0), len(observed.value), lanes(state)[FLOOR]
    # Short loops run faster than one long one, as more of their iterations overlap.
    for first in range(0, n_sites, _RUN):
        sites = range(unsigned(first), unsigned(min(first + _RUN, n_sites)))
        for t in sites:
            step = target[t] - centre[t]
            highest = maximum(centre[t], observed.low_tail[t]) + radius
            lowest = minimum(centre[t], observed.high_tail[t]) - radius
            centre[t], slope[t] = minimum(maximum(target[t], lowest), highest), step * step
        for t in sites:
            eta, square = centre[t] + observed.offset[t], slope[t]
            g, w = family.derivatives(observed.value[t], observed.size[t], theta, eta)
            leverage = minimum(absolute(w + weight[t]), 2 * _FULL_WEIGHT)
            total += (leverage + _CUBIC * absolute(w) * square * square) * square
            slope[t], weight[t] = g, maximum(w, floor)
    lanes(state)[ERROR] = total * (_ERROR_A_SITE / (2 * _FULL_WEIGHT))


@kernel
def _add_up(
    family: Any, observed: Observations, all_theta: np.ndarray, factors: Factors, state: np.ndarray
) -> None:
    centre, theta = lanes(factors.centre), own_theta(all_theta, 0, len(all_theta))
    total, n_sites = spread_like(theta[0], observed.constant), len(observed.value)
    for first in range(0, n_sites, _RUN):
        part = spread_like(total, 0.0)
        for t in range(unsigned(first), unsigned(min(first + _RUN, n_sites))):
            eta = centre[t] + observed.offset[t]
            part += family.log_kernel(observed.value[t], observed.size[t], theta, eta)
        total += part
    lanes(state)[TOTAL] = total


@kernel
def _match_moments(
    family: Any,
    observed: Observations,
    all_theta: np.ndarray,
    factors: Factors,
    means: np.ndarray,
    variances: np.ndarray,
    third: np.ndarray,
    state: np.ndarray,
) -> None:
    centre, slope, weight = lanes(factors.centre), lanes(factors.slope), lanes(factors.weight)
    theta, share = own_theta(all_theta, 0, len(all_theta)), lanes(state)[DAMPING]
    total, mismatch = spread(observed.constant), spread(0.0)
    floor, is_held = lanes(state)[FLOOR], state[FLOOR, 0] == _HELD
    rule = _ROUGH if state[COARSE, 0] else THOROUGH if state[FLOOR, 0] < 0 else FINE
    for t in range(len(observed.value)):
        mean, variance, w = lanes(means)[t], lanes(variances)[t], weight[t]
        shift, centre[t] = mean - centre[t], mean
        if observed.size[t] == 0:
            continue
        g, precision = slope[t] - w * shift, 1.0 / variance
        site = observed.value[t], observed.size[t], theta
        # Negative weights elsewhere can leave a cavity improper. That is no fixed point.
        improper = where(floor < 0.0, w > precision * (1.0 + 1e-6), 0.0)
        cavity = where(improper, 0.1 * precision, maximum(precision - w, 0.0))
        mismatch += improper
        mass, log_top, offset, tilted, cumulant, mean_slope, covariance = tilted_moments(
            family, site, mean + observed.offset[t], precision, cavity, g, rule
        )
        total += log_top + 0.5 * log(mass * mass * precision * (0.5 / math.pi))
        total -= (g + 0.5 * w * shift) * shift
        # By parts, the matching factor is the regression of l' on u. The usual difference of two
        # precisions would cancel wherever one site counts for little.
        inverse = 1.0 / tilted
        matched = maximum(-covariance * inverse, floor)
        ratio = (w - matched) * tilted if is_held else tilted * precision - 1.0
        mismatch += 0.5 * offset * offset * precision + 0.25 * ratio * ratio
        weight[t] = w + share * (matched - w)
        slope[t] = g + share * (mean_slope + matched * offset - g)
        lanes(third)[t] = cumulant * inverse * inverse * inverse
    lanes(state)[TOTAL], lanes(state)[MISMATCH] = total, mismatch


@inline
def tilted_moments(
    family: Any, site: Any, centre: Any, precision: Any, cavity: Any, pull: Any, rule: Any
) -> tuple[Any, ...]:
    """Integrate exp(l(centre + u) - pull u - cavity u^2 / 2) over u, by the trapezoid rule.

    `site` is (y, n, theta), and `precision` about that of u. Returns the integral as m and t in
    m exp(t), u's first three cumulants, and the mean of l' and its covariance with u. It steps
    outwards until the integrand is negligible, which misses nothing of a log-concave one.
    """
    (y, n, theta), (widening, negligible) = site, rule
    peak, near_peak = spread(0.0), False
    for _ in range(100):
        g, w = family.derivatives(y, n, theta, centre + peak)
        curvature, rise = maximum(cavity + w, precision), g - pull - cavity * peak
        if not any_of(rise * rise > 16.0 * curvature):
            near_peak = True
            break
        peak += minimum(maximum(rise / curvature, -1.0), 1.0)
    spacing = widening / sqrt(1.2 * curvature + (1 / _SMOOTHNESS**2 + family.sharpness(y, n)))
    top = family.log_kernel(y, n, theta, centre + peak) - (pull + 0.5 * cavity * peak) * peak
    sums, start = _centre_node(peak), 1
    if near_peak:
        sums, start = family.near_nodes(n, centre + peak, rise, cavity, spacing, negligible)
    for node in range(start, _MAX_NODES + 1 if start else 0):
        before = sums[0]
        for side in (-1.0, 1.0):
            v = side * node * spacing
            u = peak + v
            level = family.log_kernel(y, n, theta, centre + u) - (pull + 0.5 * cavity * u) * u
            excess = family.derivatives(y, n, theta, centre + u)[0] - g
            sums = _add_node(sums, v, exp(maximum(level - top, -200.0)), excess)
        if not any_of(sums[0] - before > negligible * sums[0]):
            break
        if node == _MAX_NODES:
            sums = _add_node(sums, peak, spread(math.nan), peak)
    mass, first, second, third, slope, cross = sums
    scale = 1.0 / mass
    first, slope = first * scale, slope * scale
    variance, covariance = second * scale - first * first, cross * scale - first * slope
    cumulant = third * scale - first * (3.0 * variance + first * first)
    return mass * spacing, top, peak + first, variance, cumulant, g + slope, covariance
