"""How the samples vary where nothing differs, learnt from the residuals of the design.

Beyond the binomial there are four parts: overdispersion at each site, reads that span several
sites, each sample's offset over the genome, and its regional departures.
"""

from typing import NamedTuple

import numpy as np

from bayesmeth._diff.kernels import shared_reads, window_sums
from bayesmeth._diff.windows import (
    NO_DEPARTURES,
    DeparturePrior,
    Labels,
    Means,
    SiteFits,
    fit_prior,
    fit_rows,
    ratio,
    slopes,
    spans,
    window_means,
)

LONGEST_GAP = 1000  # bases between neighbours in a region
_READ_LENGTH = 60.0
_SPREADS = np.array([0.03, 0.11, 0.21])  # p (1 - p) at which overdispersion is estimated
_LEVELS = np.array([0.0, 0.5, 1.0])  # at which offsets are
_WINDOWS_OF_A_LENGTH = 800


class SiteReads(NamedTuple):
    """Sites of one context in order. `gap` is to the site before, and infinite at a start."""

    gap: np.ndarray
    methylated: np.ndarray
    total: np.ndarray


class SiteNoise(NamedTuple):
    overdispersion: np.ndarray  # the correlation of a site's reads, at each of _SPREADS
    variability: np.ndarray  # by sample: its group's factor on that, and on its departures


class Noise(NamedTuple):
    of_sites: SiteNoise
    offsets: np.ndarray  # by level and sample
    of_test: DeparturePrior
    of_difference: DeparturePrior


class Proportions(NamedTuple):
    """The reads as proportions. They serve true and wrong labels alike."""

    proportion: np.ndarray
    reads: np.ndarray  # the effective number
    pooled: np.ndarray
    spread: np.ndarray  # p (1 - p), kept from zero


def levels_of(stretch: SiteReads, noise: SiteNoise) -> Proportions:
    total = stretch.total.astype(float)
    proportion = stretch.methylated / np.maximum(total, 1)
    _, spread = _pool(proportion, total)
    rho = np.outer(np.interp(spread, _SPREADS, noise.overdispersion), noise.variability)
    reads = total / (1 + np.minimum(rho, 0.9) * np.maximum(total - 1, 0))
    return Proportions(proportion, reads, *_pool(proportion, reads))


def _pool(proportion: np.ndarray, reads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    methylated, total = np.einsum("ts,ts->t", proportion, reads), reads.sum(axis=1)
    shrunk = (methylated + 0.5) / (total + 1)
    return ratio(methylated, total), shrunk * (1 - shrunk)


def room(spread: np.ndarray) -> np.ndarray:
    """The size of a difference at this level, relative to its size at one half.

    The power is midway between the identity link's 0 and the arcsine link's 1/2.
    """
    return (4 * spread) ** 0.25


def for_test(
    stretch: SiteReads, levels: Proportions, noise: Noise
) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's departure from the pooled level, in units of `room`, and its precision."""
    total, spread = stretch.total.astype(float), levels.spread[:, None]
    # Kish's design effect. The sites of a read are alike at middling levels, and hardly at others.
    shared = shared_reads(total, 2.5 * levels.spread, stretch.gap, _READ_LENGTH)
    reads = levels.reads / (1 + levels.reads * shared / np.maximum(total, 1) ** 2)
    y = (levels.proportion - levels.pooled[:, None]) / room(spread)
    return y - _by_level(levels.pooled) @ noise.offsets, reads * (room(spread) ** 2 / spread)


def _by_level(pooled: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(pooled, _LEVELS, each) for each in np.eye(len(_LEVELS))])


def site_variance(
    levels: Proportions, fits: SiteFits, slope: np.ndarray | None = None
) -> np.ndarray:
    """Each sample's p (1 - p) at its fitted level, less the bias that the fitting brings.

    `fits` are of the proportions. `slope` is from many sites, and by default each site's own.
    """
    reads, n_fitted = levels.reads.sum(axis=1), np.count_nonzero(fits.w, axis=1) - fits.df
    if slope is None:
        slope, n_fitted = fits.slope, n_fitted + (fits.xx > 0)
    fitted = np.clip(levels.proportion - fits.y + slope[:, None] * fits.x, 0, 1)
    variance = fitted * (1 - fitted) * (reads / np.maximum(reads - n_fitted, 0.5))[:, None]
    # A run of sites with no methylated read is not known to have none.
    return variance + (levels.spread / (reads + 1))[:, None]


def fit_noise(stretch: SiteReads, labels: Labels, groups: np.ndarray, replicated: bool) -> Noise:
    """`groups` numbers each sample's. Without replicates there is only the sampling of reads."""
    of_sites = SiteNoise(np.zeros(len(_SPREADS)), np.ones(len(groups)))
    offsets = np.zeros((len(_LEVELS), len(labels.x)))
    noise = Noise(of_sites, offsets, NO_DEPARTURES, NO_DEPARTURES)
    if not replicated:
        return noise
    if groups.max() > 0:
        of_sites = of_sites._replace(
            variability=_fit_variability(stretch, labels, groups, of_sites)
        )
    of_sites, _ = _fit_overdispersion(stretch, labels, of_sites)
    levels, total = levels_of(stretch, of_sites), spans(*_windows(stretch.gap))
    y, w = for_test(stretch, levels, noise)
    offsets = _fit_offsets(y, w, levels.pooled, stretch.gap, labels)

    def prior_of(means: Means, scale: np.ndarray | float) -> DeparturePrior:
        log_likelihood = slopes(means, labels, of_sites.variability, scale).log_likelihood
        return fit_prior(log_likelihood[means.informed], means.features[means.informed])

    fits = fit_rows(y - _by_level(levels.pooled) @ offsets, w, labels)
    of_test = prior_of(window_means(fits, labels, total, levels.spread), 1.0)
    fits = fit_rows(levels.proportion, levels.reads, labels)
    means = window_means(fits, labels, total, levels.spread, site_variance(levels, fits))
    return Noise(of_sites, offsets, of_test, prior_of(means, room(means.spread)))


def _windows(gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An even sample of windows of each length, without long gaps."""
    found = []
    for length in 2 ** np.arange(1, 10):
        breaks = np.cumsum(gap > max(LONGEST_GAP, 40 * length))
        first = np.arange(0, len(gap) - length + 1, length // 2)
        first = first[breaks[first] == breaks[first + length - 1]]
        first = first[:: len(first) // _WINDOWS_OF_A_LENGTH + 1]
        found.append([first, first + length])
    return tuple(np.concatenate(found, axis=1))


def _fit_variability(
    stretch: SiteReads, labels: Labels, groups: np.ndarray, noise: SiteNoise
) -> np.ndarray:
    """Tumours vary more than controls. Taken as alike, a small group of them differs everywhere."""
    logs, weights = np.zeros((2, groups.max() + 1))
    for group in range(len(logs)):
        own = SiteReads(stretch.gap, *(counts * (groups == group) for counts in stretch[1:]))
        fitted, information = _fit_overdispersion(own, labels, noise)
        logs[group] = np.log(0.005 + ratio(fitted.overdispersion @ information, information.sum()))
        weights[group] = information.sum() / (information.sum() + 200)  # 0 without replicates
    logs = weights * (logs - ratio(weights @ logs, weights.sum()))
    # A few individuals differ that much by chance, so a factor under about two is not believed.
    return np.exp(logs / (1 + ratio(0.6, abs(logs)) ** 6))[groups]


def _fit_overdispersion(
    stretch: SiteReads, labels: Labels, noise: SiteNoise
) -> tuple[SiteNoise, np.ndarray]:
    """Williams' method: the weights under which the residuals have the binomial's variance.

    Also returns how much the data say at each of _SPREADS.
    """
    for _ in range(5):
        levels, rho = levels_of(stretch, noise), noise.overdispersion
        fits = fit_rows(levels.proportion, levels.reads, labels)
        df, reads = fits.df - (fits.xx > 0), levels.reads.sum(axis=1)
        expected = df * ratio((site_variance(levels, fits) * levels.reads).sum(axis=1), reads)
        # Minus the derivative of the sum of squares by rho, where it has its expected value.
        rate = ratio(levels.reads * (stretch.total - 1.0), stretch.total) @ noise.variability
        rate = expected * ratio(rate, np.count_nonzero(stretch.total, axis=1))
        shares = np.array([np.interp(levels.spread, _SPREADS, e) for e in np.eye(len(rho))])
        excess = shares @ (fits.yy - fits.slope * fits.xy - expected)
        noise = noise._replace(overdispersion=np.clip(rho + excess / (shares @ rate + 1), 0, 0.9))
    return noise, shares @ rate


def _fit_offsets(
    y: np.ndarray, w: np.ndarray, pooled: np.ndarray, gap: np.ndarray, labels: Labels
) -> np.ndarray:
    """Each sample's usual departure by level, as from conversion or from the mix of cells.

    A difference between the groups' offsets is removed only as far as replicates differ too.
    Beyond that it is a finding.
    """
    basis, link = _by_level(pooled), np.exp(-gap / LONGEST_GAP - 0.1)
    information, trust = window_sums(w, link**2), np.ones((len(y), 1))
    for _ in range(3):  # Regions in which the samples differ much lose their weight.
        normal = np.einsum("ti,tj->ijt", basis, basis) @ (w * trust)
        normal = normal.transpose(2, 0, 1) + np.eye(len(_LEVELS)) / 0.05**2
        offsets = np.linalg.solve(normal, ((w * trust * y).T @ basis)[..., None])[..., 0].T
        misfit = window_sums(w * (y - basis @ offsets), link) ** 2
        misfit = ratio(misfit, information).sum(axis=1, keepdims=True)
        trust = 1 / (1 + ratio(misfit, 3 * np.median(misfit)) ** 2)
    fits = fit_rows(np.ascontiguousarray(offsets), np.ones(offsets.shape), labels)
    variance = (fits.yy - fits.slope * fits.xy).sum() / (fits.df - 1).sum()
    limit = 3 * np.sqrt(max(variance, 0) / fits.xx)
    return offsets - (fits.slope - np.clip(fits.slope, -limit, limit))[:, None] * fits.x
