"""Each site's level (probability, rate or mean) under a mixture of marginals of eta."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from bayesmeth._errors import FitError
from bayesmeth._native.families import BINOMIAL, POISSON
from bayesmeth._native.marginals import tables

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
