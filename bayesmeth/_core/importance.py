"""The integral over theta where a lattice would be too large: quasi-random importance sampling.

The proposal is a mixture of Student distributions, one for each mode at first. After each round its
parts are refitted to all points so far, weighted against all proposals (Cornuet et al. 2012,
"Adaptive multiple importance sampling"), and a part is added at the heaviest point, which is how it
comes to follow a bent ridge. Those weights would bias the integral downwards. So for that, each
round is weighted against its own proposal, and later rounds count for more by a rule fixed in
advance. The points are fixed, so the result is too.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri, logsumexp, ndtri, softmax

from bayesmeth._core.modes import TOLERANCE, Mode

_FREEDOM = 5
_ROUND, _GROWTH = 256, 0.25  # later rounds add this share of the points so far
_REACH = 20.0  # the slowest prior, exp(-theta / 2), has no mass this far from a mode
_MOST_FAILED = 0.02
_CONFOUNDED = 0.5  # a standard deviation of a log precision
_EVEN, _FEW = 8.0, 4  # times the mean weight, and dimensions
_MARGIN = 1.5  # for the tails that the points have not met
_NEIGHBOURS = 8  # for each dimension, that shape a new part


class WeightedPoints(NamedTuple):
    error: float  # of the log of their sum; infinite if too many failed
    theta: np.ndarray
    log_weight: np.ndarray


def importance(
    log_density: Callable[[np.ndarray, float], np.ndarray],
    modes: list[Mode],
    rivals: np.ndarray,
    target: float,
    budget: int,
) -> WeightedPoints:
    """Until the standard error is `target`, or the points are `budget`."""
    from scipy.stats import qmc  # which takes most of a second to import

    d = len(modes[0].centre)
    sequence = qmc.Sobol(d + 1, seed=0)
    shapes = [(mode.centre, 1.2 * mode.scale @ mode.scale.T) for mode in modes]
    arms = _arms(modes[0], rivals)
    shares = softmax([mode.log_mass for mode in modes] + [modes[0].log_mass - 1.5] * len(arms))
    shapes, size = shapes + arms, _ROUND * (2 if arms else 1)
    theta, values, mixture = np.empty((0, d)), np.empty(0), np.empty(0)
    earlier: list[tuple[np.ndarray, np.ndarray, int]] = []
    rounds: list[np.ndarray] = []
    while True:
        uniform = sequence.random(size).clip(1e-9, 1 - 1e-9)
        # The weights depend most on the radius, so it has a coordinate of the sequence to itself.
        z, radius = ndtri(uniform[:, 1:]), np.sqrt(d * fdtri(d, _FREEDOM, uniform[:, :1]))
        z *= radius / np.linalg.norm(z, axis=1, keepdims=True)
        shares = 0.8 * shares + 0.2 / len(shares)
        parts = np.split(z, np.round(np.cumsum(shares[:-1]) * size).astype(int))
        # Neighbours in turn make good warm starts.
        points = np.vstack(
            [
                centre + part[np.lexsort(np.sign(part).T)] @ np.linalg.cholesky(shape).T
                for (centre, shape), part in zip(shapes, parts, strict=True)
            ]
        )
        found, near = np.full(size, -np.inf), _in_reach(points, modes)
        found[near] = log_density(points[near], 3 * TOLERANCE)
        theta, values = np.vstack([theta, points]), np.append(values, found)
        latest = [(*shape, len(part)) for shape, part in zip(shapes, parts, strict=True)]
        densities = np.array([_log_student(theta, *each) for each in latest])
        before = [np.full(size, -np.inf), *(_log_student(points, *each) for each in earlier)]
        mixture = np.append(mixture, logsumexp(before, axis=0))
        mixture, earlier = logsumexp([mixture, *densities], axis=0), earlier + latest

        own = found - logsumexp(densities[:, -size:], axis=0)
        rounds.append(np.nan_to_num(own, nan=-np.inf, neginf=-np.inf))
        failed, (log_weight, error) = np.isnan(values), _pooled(rounds, d)
        if failed.mean() > _MOST_FAILED:
            return WeightedPoints(math.inf, theta, log_weight)
        # A point that failed might have been among the heavy ones.
        error += float(failed.sum() * np.quantile(softmax(log_weight), 0.9))
        if error < target or len(theta) >= budget:
            return WeightedPoints(_MARGIN * error, theta, log_weight)
        weight = softmax(np.where(failed, -np.inf, values - mixture))
        owned, top = weight * softmax(densities, axis=0), int(weight.argmax())
        added = _around(theta, weight, top, shapes[densities[:, top].argmax()][1])
        shapes = [_refit(theta, part, *old) for part, old in zip(owned, shapes, strict=True)]
        shares = owned.sum(axis=1)
        if (share := min(weight[top] * np.sqrt(weight[top] * len(theta)), 0.2)) > 0.02:
            shapes, shares = [*shapes, added], np.append((1 - share) * shares, share)
        size = _ROUND * max(round(_GROWTH * len(theta) / _ROUND), 1)


def _pooled(rounds: list[np.ndarray], d: int) -> tuple[np.ndarray, float]:
    """Log weights that add up to a weighted mean of the rounds' estimates, and its relative
    error."""
    sizes = np.array(list(map(len, rounds)))
    shares = sizes * np.cumsum(sizes) ** 2.0
    log_weight = np.concatenate(rounds) + np.repeat(np.log(shares / shares.sum()), sizes)
    parts = np.split(softmax(log_weight), np.cumsum(sizes)[:-1])
    error = math.sqrt(sum(len(part) * part.var() for part in parts))
    # That is the error of random points. In few dimensions, and where no weight stands out, these
    # do at least twice as well.
    is_even = len(rounds) > 1 and all(part.max() < _EVEN * part.mean() for part in parts[1:])
    return log_weight, error / 2 if is_even and d <= _FEW else error


def _log_student(
    theta: np.ndarray, centre: np.ndarray, shape: np.ndarray, count: int
) -> np.ndarray:
    """The log of `count` times the density."""
    root, half = np.linalg.cholesky(shape), (_FREEDOM + len(centre)) / 2
    squared = (((theta - centre) @ np.linalg.inv(root).T) ** 2).sum(axis=1)
    constant = math.lgamma(half) - math.lgamma(_FREEDOM / 2) - np.log(root.diagonal()).sum()
    constant += math.log(count or 1e-300) - len(centre) / 2 * math.log(_FREEDOM * math.pi)
    return constant - half * np.log1p(squared / _FREEDOM)


def _around(
    theta: np.ndarray, weight: np.ndarray, top: int, shape: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A part at one point, shaped by the weighty points nearest to it."""
    offsets = theta - theta[top]
    distance = (offsets @ np.linalg.inv(shape) * offsets).sum(axis=1)
    distance[weight < 0.1 / len(weight)] = np.inf
    nearest = offsets[np.argsort(distance)[1 : 1 + _NEIGHBOURS * len(shape)]]
    return theta[top], 0.6 * nearest.T @ nearest / len(nearest) + 0.1 * shape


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
