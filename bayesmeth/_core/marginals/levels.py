"""Each site's level (probability, rate or mean) under a mixture of marginals of eta."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayesmeth._core.elementary import exp, log, maths, own_theta
from bayesmeth._core.jit import kernel
from bayesmeth._core.lanes import WIDTH, allocate, lanes, maximum, minimum, spread
from bayesmeth._core.likelihood import FINE, THOROUGH, Observations, tilted_moments
from bayesmeth._core.marginals import tables
from bayesmeth._core.marginals.gaussian import (
    GaussianFit,
    LatentField,
    skewness_from_others,
)
from bayesmeth._core.marginals.tables import from_grid
from bayesmeth._core.structs import struct
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError
from bayesmeth.families.base import Family
from bayesmeth.model.tables import internal_values

SITES_AT_ONCE = 4096
# Makes the tables of a stretch of sites. Those of all sites at all points would be too large.
SiteTables = Callable[[slice | np.ndarray], np.ndarray]


class Levels(NamedTuple):
    mean: np.ndarray  # [T]
    above: np.ndarray  # [T]: the probability that the level is above the threshold
    quantiles: np.ndarray  # [T, scores]: of eta


def mix_levels(
    family: Family,
    offset: np.ndarray,
    parts: Sequence[SiteTables],
    shares: np.ndarray,
    threshold: float,
    scores: np.ndarray,
    threads: int = 1,
) -> Levels:
    cut, level, n_sites = float(family.link_function(threshold)), family.level, len(offset)
    shift = 2.0 if family.is_normal or math.isfinite(level.high) else 30.0
    found = Levels(np.zeros(n_sites), np.empty(n_sites), np.empty((n_sites, len(scores))))

    def mix(first: int) -> None:
        sites = slice(first, first + SITES_AT_ONCE)
        stack = np.array([part(sites) for part in parts])
        stack += offset[sites, None]
        if not np.isfinite(stack).all():
            raise FitError(
                "the posterior of some sites could not be computed; give the intercept and "
                "the coefficients tighter priors, or try another method"
            )
        for table, share in zip(stack, shares, strict=True):
            tables.add_mean_level(
                maths(family), table, shift, share, allocate(2), found.mean[sites]
            )
        tables.mix_above(stack, tables.SCORES, shares, cut, found.above[sites])
        tables.mix_quantiles(stack, tables.SCORES, shares, scores, found.quantiles[sites])

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(mix, range(0, n_sites, SITES_AT_ONCE)))
    found.mean.clip(level.low, level.high, out=found.mean)
    return found


# A site's true likelihood against a normal: EP's marginal, and the likelihood without zeta.

_BLOCKS = 64  # of eight nodes, on each side of the mean
_DEPTH = 15.0  # the grid ends where the log density has fallen by this much


def corrected_tables(field: LatentField) -> SiteTables:
    engine, gaussian = field.engine, field.gaussian
    skewness = skewness_from_others(gaussian, partial(field.cubed_covariances, roughly=True))
    return partial(tilted_tables, engine.family, engine.observed, gaussian, skewness)


@struct
class Cavities(NamedTuple):
    mean: np.ndarray  # of the marginal, from which u is measured
    variance: np.ndarray
    slope: np.ndarray  # of the site's own factor
    precision: np.ndarray
    exchanged: np.ndarray  # the part of that precision which the exponential factor replaces
    rate: np.ndarray


# The rate is that of a count's own likelihood, 1, where all sites move together. Otherwise the
# skewness is less, and the rate in standard deviations is this multiple of it.
_STEEPER, _MOST_EXCHANGED = 1.1, 0.98


def tilted_tables(
    family: Family,
    observed: Observations,
    gaussian: GaussianFit,
    skewness: np.ndarray,
    sites: slice | np.ndarray,
) -> np.ndarray:
    """The marginals with each site's own factor replaced by its likelihood, which have the skew
    that a count of zero gives, and with the `skewness` that other sites add.

    Many counts of zero together act as one factor exp(-c exp(rate eta)). So a share of the cavity
    is exchanged for such a factor, which has this skewness and keeps the mean and variance to first
    order. Where the skewness is large it also undoes the narrowness of EP's Gaussian.
    """
    mean, variance, slope, weight = (each[sites] for each in gaussian[2:6])
    sd, skewness = np.sqrt(variance), skewness[sites]
    found = tables.normal(mean, sd)
    if not family.is_normal:
        cavity = np.maximum(1 / variance - weight, 0.0)
        steepness = np.minimum(sd, np.maximum(_STEEPER * np.abs(skewness), 1.0))
        exchanged = np.minimum(np.abs(skewness) / steepness / variance, _MOST_EXCHANGED * cavity)
        rate = np.copysign(steepness / sd, -skewness)
        cavities = Cavities(mean, variance, slope, cavity, exchanged, rate)
        grid, offsets = np.empty((2, 2 * _BLOCKS * WIDTH)), np.arange(float(WIDTH))[None]
        counts = observed.value[sites], observed.size[sites], observed.offset[sites]
        _tilt(maths(family), gaussian.theta, *counts, cavities, offsets, grid, found)
    return found


@kernel
def _tilt(
    family: Any,
    all_theta: np.ndarray,
    value: np.ndarray,
    size: np.ndarray,
    prior_mean: np.ndarray,
    cavities: Cavities,
    offsets: np.ndarray,
    grid: np.ndarray,
    out: np.ndarray,
) -> None:
    """The lanes hold eight neighbouring nodes. The grid grows outwards until the density has
    fallen enough."""
    logs, densities, theta = grid[0], grid[1], own_theta(all_theta, 0, len(all_theta))
    mean, variance, slope = cavities.mean, cavities.variance, cavities.slope
    cavity, exchanged, rates = cavities.precision, cavities.exchanged, cavities.rate
    for t in range(len(mean)):
        if size[t] == 0 and exchanged[t] * variance[t] < 1e-3:
            continue
        rate, height = rates[t], exchanged[t] / rates[t] ** 2
        sd = math.sqrt(variance[t])
        step = max(min(0.4 * sd, 0.5), 0.05 * sd)
        first, last, top = _BLOCKS, _BLOCKS, -math.inf
        for side in range(2):
            for count in range(_BLOCKS):
                block = -1 - count if side else count
                u = (lanes(offsets)[0] + block * WIDTH) * step
                level = family.log_kernel(value[t], size[t], theta, (prior_mean[t] + mean[t]) + u)
                steep = exp(maximum(minimum(rate * (u - 0.5 * rate * variance[t]), 50.0), -200.0))
                level += height * (rate * u * (1.0 + 0.5 * rate * u) - steep)
                start = (_BLOCKS + block) * WIDTH
                lanes(grid)[_BLOCKS + block] = level - (slope[t] + 0.5 * cavity[t] * u) * u
                first, last = min(first, _BLOCKS + block), max(last, _BLOCKS + block + 1)
                for node in range(start, start + WIDTH):
                    top = max(top, logs[node])
                if logs[start if side else start + WIDTH - 1] < top - _DEPTH:
                    break
        start, end = first * WIDTH, last * WIDTH
        # Chords lie below a concave curve, by a twelfth of its second difference on average.
        before = logs[start]
        for node in range(start + 1, end - 1):
            before, bend = logs[node], 2 * logs[node] - before - logs[node + 1]
            logs[node] += min(max(bend / 12, -0.3), 0.3)
        for block in range(first, last):
            relative = maximum(lanes(grid)[block] - top, -200.0)
            lanes(grid)[block], lanes(grid)[2 * _BLOCKS + block] = relative, exp(relative)
        origin = mean[t] + (first - _BLOCKS) * WIDTH * step
        from_grid(origin, step, logs[start:end], densities[start:end], out[t])


def log_likelihood_without_iid(
    design: Design, structured: np.ndarray, parameters: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Of each fitted site, on the last axis, given the predictor without zeta.

    Leaving out a site takes all information on its zeta along, so only this form suits LOO.
    """
    family, iid = design.model.response, design.model.iid
    if iid is None:
        return design.log_likelihood(structured, parameters)
    y, n = design.value[design.fitted], design.size[design.fitted]
    theta = [*internal_values(family, parameters), *internal_values(iid, parameters)]
    *theta, of_iid = (np.broadcast_to(each, structured.shape[:-1]) for each in theta)
    if family.is_normal:
        slope, weight = family.derivatives(y, n, [each[..., None] for each in theta], structured)
        variance = np.exp(-of_iid)[..., None]
        gain = slope**2 * variance / (1 + weight * variance) - np.log1p(weight * variance)
        return design.log_likelihood(structured, parameters) + gain / 2
    rows = np.reshape([*theta, of_iid], (len(theta) + 1, of_iid.size))
    result, rule = structured.reshape(-1, len(y)).copy(), FINE if family.is_concave else THOROUGH
    order = np.argsort(rows[-1])  # lanes alike in width need alike numbers of nodes
    for first in range(0, len(order), WIDTH):
        draws = np.resize(order[first : first + WIDTH], WIDTH)
        block = np.ascontiguousarray(result[draws].T)
        _integrate(maths(family), np.ascontiguousarray(rows[:, draws]), y, n, block, rule)
        result[draws] = block.T
    return family.log_constant(y, n) + result.reshape(structured.shape)


@kernel
def _integrate(
    family: Any, rows: np.ndarray, value: np.ndarray, size: np.ndarray, means: np.ndarray, rule: Any
) -> None:
    """`rows` has the family's theta, and then zeta's log precision."""
    theta, precision = own_theta(rows, 0, len(rows) - 1), exp(lanes(rows)[len(rows) - 1])
    for t in range(len(value)):
        site, mean = (value[t], size[t], theta), lanes(means)[t]
        mass, top = tilted_moments(family, site, mean, precision, precision, spread(0.0), rule)[:2]
        lanes(means)[t] = top + 0.5 * log(mass * mass * precision * (0.5 / math.pi))
