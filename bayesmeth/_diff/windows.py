"""The comparison of samples over a window of sites.

A sample's mean over a window is normal about its regression on the design, with the variance of its
reads and tau^2 more: the sample's own regional departure. Most windows have almost none and a few
have much, so tau has a prior on a grid, which is learnt from the residuals of all windows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp, softmax

from bayesmeth._diff.kernels import Nuisance, regress, span_sums, window_sums

# On the methylation scale, at a level of one half.
DEPARTURES = np.append(0, 0.0125 * 2.0 ** np.arange(7))
TINY = 1e-12
_STEPS = np.arange(len(DEPARTURES)) - 3.0
_LEAST_LOG_PRIOR = -14.0  # No departure is ruled out, however alike the replicates are elsewhere.

# total(values, power) sums the rows of values over each window, by its kernel to that power.
Total = Callable[[np.ndarray, int], np.ndarray]


class Labels(NamedTuple):
    """What a test compares: the coefficient of x, beside the nuisance."""

    x: np.ndarray
    nuisance: Nuisance


class SiteFits(NamedTuple):
    """Each site's regression across samples. y and x are residuals from the nuisance."""

    y: np.ndarray
    x: np.ndarray
    w: np.ndarray
    xx: np.ndarray
    xy: np.ndarray
    yy: np.ndarray
    df: np.ndarray
    log_det: np.ndarray | None

    @property
    def slope(self) -> np.ndarray:
        return ratio(self.xy, self.xx)


def ratio(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """0 where there is nothing to divide by."""
    return np.where(bottom > TINY, top, 0.0) / np.maximum(bottom, TINY)


def fit_rows(y: np.ndarray, w: np.ndarray, labels: Labels, *, log_det: bool = False) -> SiteFits:
    y, x = y.copy(), np.tile(labels.x, (len(y), 1))
    (xx, xy, yy, df), lengths = regress(y, x, w, labels.nuisance)
    return SiteFits(y, x, w, xx, xy, yy, df, _log_product(lengths) if log_det else None)


def _log_product(values: np.ndarray) -> np.ndarray:
    return np.log(np.where(values > 0, values, 1.0)) @ np.ones(values.shape[1])


def spans(first: np.ndarray, stop: np.ndarray) -> Total:
    """Windows that weigh the sites first..stop - 1 alike."""
    return lambda values, _: _by_rows(span_sums, values, first, stop)


def around_sites(link: np.ndarray) -> Total:
    """A window about each site, whose weights are the products of the links on the way."""
    return lambda values, power: _by_rows(window_sums, values, link**power)


def _by_rows(sums: Callable[..., np.ndarray], values: np.ndarray, *where: np.ndarray) -> np.ndarray:
    found = sums(np.ascontiguousarray(values, float).reshape(len(values), -1), *where)
    return found if values.ndim > 1 else found[:, 0]


class Means(NamedTuple):
    """By window: each sample's mean, and its precision from the reads alone."""

    y: np.ndarray
    precision: np.ndarray
    features: np.ndarray  # what the prior of the departures depends on
    spread: np.ndarray
    informed: np.ndarray


def window_means(
    fits: SiteFits,
    labels: Labels,
    total: Total,
    spread: np.ndarray,
    variance: np.ndarray | None = None,
) -> Means:
    """`spread` is each site's p (1 - p), and `variance` that of y times w, by default 1.

    Means are of residuals from each site's own nuisance, so that samples with reads at different
    sites do not differ by that alone.
    """
    w, own = fits.w, fits.w * fits.x**2
    information, weight = total(fits.xx, 1), total(w, 1)
    slope = ratio(total(fits.xy, 1), information)[:, None]
    y = ratio(total(w * fits.y, 1) - slope * total(w * fits.x, 1), weight) + slope * labels.x
    if variance is not None:
        w, own = w * variance, own * variance
    precision = ratio(weight**2, total(w, 2))
    # With no departures, the slope of the means must have the variance that the sites give it.
    exact = ratio(information**2, total(own.sum(axis=1), 2))
    precision *= ratio(exact, fit_rows(y, precision, labels).xx)[:, None]

    used = (fits.xx > 0).astype(float)
    n_sites = ratio(total(used, 1) ** 2, total(used, 2))
    spread = np.maximum(ratio(total(spread * fits.xx, 1), information), 1e-3)
    features = np.log([np.clip(n_sites, 1, 512) / 8, spread / 0.1]).T
    return Means(y, precision, features, spread, precision.sum(axis=1) > 0)


class Slopes(NamedTuple):
    """By window and by size of departure."""

    estimate: np.ndarray
    variance: np.ndarray
    log_likelihood: np.ndarray  # of the residuals, which the slope does not touch (REML)


def slopes(
    means: Means, labels: Labels, variability: np.ndarray, scale: np.ndarray | float = 1.0
) -> Slopes:
    """`variability` multiplies the variance of each sample's departures, and `scale` the size of
    each window's."""
    relative = means.precision * np.outer(np.square(scale), variability)
    found = np.empty((3, len(means.y), len(DEPARTURES)))
    for k, tau in enumerate(DEPARTURES):
        w = means.precision / (1 + tau**2 * relative)
        fits = fit_rows(means.y, w, labels, log_det=True)
        xx = np.maximum(fits.xx, TINY)
        misfit = fits.yy - fits.slope * fits.xy + fits.log_det + np.log(xx) - _log_product(w)
        found[:, :, k] = fits.slope, 1 / xx, -misfit / 2
    return Slopes(*found)


class DeparturePrior(NamedTuple):
    """Log weights of DEPARTURES, tilted by a window's number of sites and by its level."""

    base: np.ndarray
    tilt: np.ndarray

    def log_weights(self, features: np.ndarray) -> np.ndarray:
        return log_softmax(self.base + np.outer(features @ self.tilt, _STEPS), axis=1)

    def log_posterior(self, found: Slopes, features: np.ndarray) -> np.ndarray:
        if not len(features):
            return found.log_likelihood
        prior = self.log_weights(features)
        prior = np.maximum(prior, _LEAST_LOG_PRIOR) if np.isfinite(self.base).all() else prior
        return log_softmax(prior + found.log_likelihood, axis=1)


NO_DEPARTURES = DeparturePrior(np.where(DEPARTURES > 0, -np.inf, 0.0), np.zeros(2))


def fit_prior(log_likelihood: np.ndarray, features: np.ndarray) -> DeparturePrior:
    """By maximum likelihood, with a penalty on curvature."""
    size = len(DEPARTURES)
    usual = np.append(-0.5 * np.arange(size), [0, 0])  # what is left with too few windows
    if not len(features):
        return DeparturePrior(usual[:size], usual[size:])
    second = np.diff(np.eye(size), 2, axis=0)
    penalty = np.diag([0.01] * size + [1, 1])
    penalty[:size, :size] += second.T @ second

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        prior = DeparturePrior(values[:size], values[size:]).log_weights(features)
        joint, pull = prior + log_likelihood, penalty @ (values - usual)
        excess = softmax(joint, axis=1) - np.exp(prior)
        gradient = np.append(excess.sum(axis=0), features.T @ (excess @ _STEPS))
        return (values - usual) @ pull - logsumexp(joint, axis=1).sum(), 2 * pull - gradient

    best = minimize(loss, usual, jac=True, method="L-BFGS-B", options={"ftol": 1e-7})
    return DeparturePrior(best.x[:size], best.x[size:])
