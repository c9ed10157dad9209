"""Each site's level (probability, rate or mean) under a mixture of marginals of eta."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from bayesmeth._core.elementary import exp, log
from bayesmeth._core.families import BINOMIAL, GAUSSIAN, POISSON, Observations, log_likelihood
from bayesmeth._core.jit import kernel
from bayesmeth._core.lanes import WIDTH, at_least, lanes, spread
from bayesmeth._core.marginals import tables
from bayesmeth._core.marginals.gaussian import GaussianFit
from bayesmeth._core.marginals.tables import from_grid
from bayesmeth._core.moments import tilted_moments
from bayesmeth._errors import FitError

SITES_AT_ONCE = 4096
# Makes the tables of a stretch of sites. Those of all sites at all points would be too large.
SiteTables = Callable[[slice | np.ndarray], np.ndarray]


class Levels(NamedTuple):
    mean: np.ndarray  # [T]
    above: np.ndarray  # [T]: the probability that the level is above the threshold
    quantiles: np.ndarray  # [T, scores]: of eta


def mix_levels(
    family: int,
    n_sites: int,
    parts: Sequence[SiteTables],
    shares: np.ndarray,
    threshold: float,
    scores: np.ndarray,
    threads: int = 1,
) -> Levels:
    cut = float({BINOMIAL: logit, POISSON: np.log}.get(family, float)(threshold))
    found = Levels(np.zeros(n_sites), np.empty(n_sites), np.empty((n_sites, len(scores))))

    def mix(first: int) -> None:
        sites = slice(first, first + SITES_AT_ONCE)
        stack = np.array([part(sites) for part in parts])
        if not np.isfinite(stack).all():
            raise FitError(
                "the posterior of some sites could not be computed; give the intercept and "
                "the coefficients tighter priors, or try another method"
            )
        for table, share in zip(stack, shares, strict=True):
            tables.add_mean_level(family, table, share, found.mean[sites])
        tables.mix_above(stack, tables.SCORES, shares, cut, found.above[sites])
        tables.mix_quantiles(stack, tables.SCORES, shares, scores, found.quantiles[sites])

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(mix, range(0, n_sites, SITES_AT_ONCE)))
    if family == BINOMIAL:
        found.mean.clip(max=1.0, out=found.mean)
    return found


# A site's true likelihood against a normal: EP's marginal, and the likelihood without zeta.

_BLOCKS = 64  # of eight nodes, on each side of the mean
_DEPTH = 15.0  # the grid ends where the log density has fallen by this much


def tilted_tables(
    observed: Observations, gaussian: GaussianFit, sites: slice | np.ndarray
) -> np.ndarray:
    """The marginals with each site's own factor replaced by its likelihood.

    They have the Gaussian's means and variances, and the skew that a count of zero gives.
    """
    mean, variance, slope, weight = (each[sites] for each in gaussian[2:])
    found = tables.normal(mean, np.sqrt(variance))
    if observed.family != GAUSSIAN:
        counts = observed.value[sites], observed.size[sites]
        cavity = np.maximum(1 / variance - weight, 0.0)
        grid, offsets = np.empty((2, 2 * _BLOCKS * WIDTH)), np.arange(float(WIDTH))[None]
        _tilt(observed.family, *counts, mean, variance, slope, cavity, offsets, grid, found)
    return found


@kernel
def _tilt(
    family: int,
    value: np.ndarray,
    size: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    slope: np.ndarray,
    cavity: np.ndarray,
    offsets: np.ndarray,
    grid: np.ndarray,
    out: np.ndarray,
) -> None:
    """The lanes hold eight neighbouring nodes. The density is log-concave, so the grid grows
    outwards until it has fallen enough."""
    logs, densities = grid[0], grid[1]
    for t in range(len(mean)):
        if size[t] == 0:
            continue
        sd = math.sqrt(variance[t])
        step = max(min(0.4 * sd, 0.5), 0.05 * sd)
        first, last, top = _BLOCKS, _BLOCKS, -math.inf
        for side in range(2):
            for count in range(_BLOCKS):
                block = -1 - count if side else count
                u = (lanes(offsets)[0] + block * WIDTH) * step
                level = log_likelihood(family, value[t], size[t], spread(1.0), mean[t] + u)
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
            logs[node] += min(bend / 12, 0.3)
        for block in range(first, last):
            relative = at_least(lanes(grid)[block] - top, -200.0)
            lanes(grid)[block], lanes(grid)[2 * _BLOCKS + block] = relative, exp(relative)
        origin = mean[t] + (first - _BLOCKS) * WIDTH * step
        from_grid(origin, step, logs[start:end], densities[start:end], out[t])


def log_integrals(
    family: int, value: np.ndarray, size: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """The log mean of each site's likelihood, less its constant, over eta ~ N(mean, variance).

    `mean` is by [draw, site] and `variance` by draw.
    """
    order = np.argsort(variance)  # lanes alike in width need alike numbers of nodes
    padded = np.append(order, np.full(-len(order) % WIDTH, order[-1]))
    result = np.empty_like(mean)
    for draws in padded.reshape(-1, WIDTH):
        block = np.ascontiguousarray(mean[draws].T)
        _integrate(family, value, size, variance[draws][None], block)
        result[draws] = block.T
    return result


@kernel
def _integrate(
    family: int, value: np.ndarray, size: np.ndarray, variances: np.ndarray, means: np.ndarray
) -> None:
    variance = lanes(variances)[0]
    normaliser = 0.5 * log(2 * math.pi * variance)
    for t in range(len(value)):
        moments = tilted_moments(
            family, value[t], size[t], lanes(means)[t], variance, 1.0 / variance, spread(0.0)
        )
        lanes(means)[t] = moments[0] - normaliser
