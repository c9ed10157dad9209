"""The difference in methylation level, with its variance, in a region and at a site."""

import numpy as np

from bayesmeth._diff.noise import Noise, Proportions, room, site_variance
from bayesmeth._diff.regions import HiddenChain
from bayesmeth._diff.windows import (
    Labels,
    Total,
    around_sites,
    fit_rows,
    ratio,
    slopes,
    spans,
    window_means,
)

_WINDOW_SITES, _WINDOW_BASES = 8, 500  # over which a site's weight falls by a factor of e
_UNSEEN = 0.35**2  # the variance of a difference about which no read says anything
_UNEVEN = 0.1  # the squared coefficient of variation of a region's sites, before the data


class Differences:
    """Of one stretch of sites. Nothing is subtracted here: the samples' offsets count as noise."""

    def __init__(
        self,
        levels: Proportions,
        labels: Labels,
        gap: np.ndarray,
        chain: HiddenChain,
        noise: Noise,
    ) -> None:
        self._levels, self._labels, self._noise, self._chain = levels, labels, noise, chain
        self._fits = fits = fit_rows(levels.proportion, levels.reads, labels)
        # Windows stop at the edges of regions.
        self._link = chain.same * np.exp(-gap / _WINDOW_BASES - 1 / _WINDOW_SITES)
        self._around = around_sites(self._link)
        slope = ratio(self._around(fits.xy, 1), self._around(fits.xx, 1))
        self._variance = site_variance(levels, fits, slope)

    def _over(self, total: Total) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean and variance, over all sizes of the samples' departures."""
        means = window_means(self._fits, self._labels, total, self._levels.spread, self._variance)
        found = slopes(means, self._labels, self._noise.of_sites.variability, room(means.spread))
        weights = np.exp(self._noise.of_difference.log_posterior(found, means.features))
        mean = np.einsum("tk,tk->t", weights, found.estimate)
        spread = found.variance + (found.estimate - mean[:, None]) ** 2
        return mean, np.minimum(np.einsum("tk,tk->t", weights, spread), 1.0)

    def of_regions(self, first: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._over(spans(first, stop))

    def of_sites(self) -> tuple[np.ndarray, np.ndarray]:
        """A window's mean, moved towards the site's own as far as the sites of regions vary."""
        fits = self._fits
        mean, variance = self._over(self._around)
        informed = fits.xx > 0
        own = ratio((fits.w * fits.x**2 * self._variance).sum(axis=1), fits.xx**2)
        inside = self._chain.up + self._chain.down
        share = ratio(fits.xx, self._around(fits.xx, 1))  # of the site in its own window
        # A site is nearer to the mean of a window that holds it.
        excess = (fits.slope - mean) ** 2 / np.maximum(1 - 1.5 * share, 0.25) - own
        uneven = _unevenness(excess, mean, own, informed & (inside > 0.9) & (share < 0.5))
        uneven = uneven * inside * mean**2
        # At an edge a site has the whole difference D or none, with the variance P (1 - P) D^2.
        # It counts in proportion to P: where that is small, the window's own variance covers it.
        uneven += np.abs(1 - inside) * (self._chain.size * room(self._levels.spread)) ** 2
        pull = np.where(informed, ratio(uneven, uneven + own), 0)
        mean += pull * (fits.slope - mean)
        variance = (1 - pull) ** 2 * (variance + (1 - share) * uneven)
        variance += pull * (pull + 2 * (1 - pull) * share) * own

        # The power spares a lone site between informed ones, and leaves a long run as it is.
        unseen = _unlinked(self._link, informed) ** 1.5
        return (1 - unseen) * mean, (1 - unseen) * variance + unseen * _UNSEEN


def _unevenness(excess: np.ndarray, mean: np.ndarray, own: np.ndarray, used: np.ndarray) -> float:
    """By moments, the c for which a site's difference has the variance c mean^2 about the mean."""
    square, excess = mean[used] ** 2, excess[used]
    weight = ratio(square, (own[used] + _UNEVEN * square) ** 2)
    return max((weight @ excess + 100 * _UNEVEN) / (weight @ square + 100), 0.0)


def _unlinked(link: np.ndarray, informed: np.ndarray) -> np.ndarray:
    """The probability that a site is tied to the nearest informed one on neither side."""
    distance = -np.cumsum(np.log(np.maximum(link, 1e-12)))
    before = np.maximum.accumulate(np.where(informed, distance, -np.inf))
    after = np.minimum.accumulate(np.where(informed, distance, np.inf)[::-1])[::-1]
    return np.expm1(before - distance) * np.expm1(distance - after)
