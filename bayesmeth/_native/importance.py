"""The integral over theta where a lattice would be too large: quasi-random importance sampling.

The proposal is a mixture of Student distributions, one for each mode at first, refitted to the
weighted points after each round. All rounds are weighted by the mixture of all proposals (Cornuet
et al. 2012, "Adaptive multiple importance sampling"). The points are fixed, so the result is too.
"""

from collections.abc import Callable

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

from bayesmeth._native.modes import TOLERANCE, Mode
from bayesmeth._native.quadrature import ACCEPTED_ERROR, Integral, failure

_FREEDOM = 4
_ROUND = 256
_REACH = 20.0  # the slowest prior, exp(-theta / 2), has no mass this far from a mode
_MOST_FAILED = 0.02
_CONFOUNDED = 0.5  # a standard deviation of a log precision


def importance(
    log_density: Callable[[np.ndarray, float], np.ndarray],
    modes: list[Mode],
    rivals: np.ndarray,
    budget: int,
) -> Integral:
    d = len(modes[0].centre)
    sequence = stats.qmc.Sobol(d + 1, seed=0)
    shapes = [(mode.centre, 1.3 * mode.scale @ mode.scale.T) for mode in modes]
    arms = _arms(modes[0], rivals)
    shares = softmax([mode.log_mass for mode in modes] + [modes[0].log_mass - 1.5] * len(arms))
    shapes, size = shapes + arms, _ROUND * (2 if arms else 1)
    theta, values, proposals, counts = np.empty((0, d)), np.empty(0), [], []
    while True:
        uniform = sequence.random(size).clip(1e-9, 1 - 1e-9)
        z = stats.norm.ppf(uniform[:, :d])
        z /= np.sqrt(stats.chi2.ppf(uniform[:, d:], _FREEDOM) / _FREEDOM)
        shares = 0.8 * shares + 0.2 / len(shares)
        ends = np.round(np.cumsum(shares[:-1]) * size).astype(int)
        for (centre, shape), part in zip(shapes, np.split(z, ends), strict=True):
            # Neighbours in turn make good warm starts.
            points = centre + part[np.lexsort(np.sign(part).T)] @ np.linalg.cholesky(shape).T
            theta = np.vstack([theta, points])
            found, near = np.full(len(points), -np.inf), _in_reach(points, modes)
            found[near] = log_density(points[near], 3 * TOLERANCE)
            values = np.append(values, found)
            proposals.append(stats.multivariate_t(centre, shape, df=_FREEDOM))
            counts.append(len(part))
        densities = np.array([proposal.logpdf(theta) for proposal in proposals])
        mixture = logsumexp(densities, b=np.array(counts)[:, None], axis=0)
        failed = np.isnan(values)
        if failed.mean() > _MOST_FAILED:
            return failure(d)
        log_weight = np.where(failed, -np.inf, values - mixture)
        weight = softmax(log_weight)
        error = float(np.sqrt(max(weight @ weight - 1 / len(weight), 0)))
        # A point that failed might have been among the heavy ones.
        error += float(failed.sum() * np.quantile(weight, 0.9))
        if error < ACCEPTED_ERROR or len(theta) >= budget:
            # Proposals fitted to their own points bias the sum by about its standard error.
            return Integral(float(logsumexp(log_weight)), 1.5 * error, theta, log_weight)
        owned = weight * softmax(densities[-len(shapes) :] + np.log(shares)[:, None], axis=0)
        shapes = [_refit(theta, part, *old) for part, old in zip(owned, shapes, strict=True)]
        shares = owned.sum(axis=1)


def _in_reach(points: np.ndarray, modes: list[Mode]) -> np.ndarray:
    """A Student draw can land where there is no mass and no fit would converge."""
    return np.any([np.abs(points - mode.centre).max(axis=1) < _REACH for mode in modes], axis=0)


def _arms(mode: Mode, rivals: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Where the data fix only a sum of variances, a thin ridge runs out to each place where one
    term has it all. Those are no modes, and points around the mode would never find them."""
    if rivals.sum() < 2:
        return []
    variance = np.exp(-mode.centre) * rivals
    spread = np.linalg.norm(mode.scale, axis=1)
    if not (spread[rivals] > _CONFOUNDED).any():
        return []
    of_sum = np.linalg.norm(variance / variance.sum() @ mode.scale)
    arms = []
    for k in np.flatnonzero(rivals):
        centre = np.where(rivals, 2.5 - np.log(variance.sum()), mode.centre)
        widths = np.where(rivals, 1.8, 1.3 * spread)
        centre[k], widths[k] = 0.15 - np.log(variance.sum()), 1.3 * np.hypot(of_sum, 0.1)
        arms.append((centre, np.diag(widths**2)))
    return arms


def _refit(
    theta: np.ndarray, weight: np.ndarray, centre: np.ndarray, shape: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted moments, shrunk towards the old ones where few points carry the weight."""
    if weight.sum() < 1e-12:
        return centre, shape
    weight = weight / weight.sum()
    trust = 1 / (1 + 10 * weight @ weight)
    centre = centre + trust * (weight @ theta - centre)
    offsets = theta - centre
    return centre, (1 - trust) * shape + trust * (offsets.T * weight) @ offsets
