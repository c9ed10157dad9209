"""The importance distribution: a Student mixture for theta, and one Student for z."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, ndtr, softmax

from bayesmeth._core.integration import Integrated

_FREEDOM = 7.0
# This share of each distribution is drawn from a much wider one, which bounds the weights.
_DEFENCE, _WIDER, _WIDE_FREEDOM = 0.08, 1.6, 4.0
_LARGEST_WEIGHT, _MOST_ADDED = 4.0, 40


@dataclass(frozen=True)
class Student:
    """A defended Student distribution, for a target of this mean and covariance."""

    mean: np.ndarray
    covariance: np.ndarray

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        wide = rng.random(count) < _DEFENCE
        freedom = np.where(wide, _WIDE_FREEDOM, self._freedom)
        radius = np.where(wide, _WIDER, 1.0) * np.sqrt(freedom / rng.chisquare(freedom))
        unit = rng.standard_normal((count, len(self.mean))) * radius[:, None]
        return self.mean + unit @ np.linalg.cholesky(self.covariance).T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        d, root = len(self.mean), np.linalg.cholesky(self.covariance)
        squared = (np.linalg.solve(root, (points - self.mean).T) ** 2).sum(axis=0)
        parts = [
            np.log(share)
            + gammaln((freedom + d) / 2)
            - gammaln(freedom / 2)
            - d / 2 * np.log(np.pi * freedom * scale**2)
            - (freedom + d) / 2 * np.log1p(squared / (freedom * scale**2))
            for share, scale, freedom in (
                (1 - _DEFENCE, 1.0, self._freedom),
                (_DEFENCE, _WIDER, _WIDE_FREEDOM),
            )
        ]
        return np.logaddexp(*parts) - np.log(np.diag(root)).sum()

    @property
    def _freedom(self) -> float:
        return _FREEDOM + len(self.mean) / 4

    def refit(self, points: np.ndarray, log_weight: np.ndarray) -> "Student":
        """Move towards the weighted moments, as far as they stand out from their own noise."""
        d = len(self.mean)
        if d == 0 or not np.isfinite(log_weight).any():
            return self
        weight, root = softmax(log_weight), np.linalg.cholesky(self.covariance)
        noise = d * (weight @ weight)
        unit = np.linalg.solve(root, (points - self.mean).T)
        shift = unit @ weight
        shift *= max(0.0, 1 - noise / max(shift @ shift, 1e-12))
        unit -= shift[:, None]
        variances, axes = np.linalg.eigh((unit * weight) @ unit.T)
        # Sampling alone spreads the eigenvalues this far (Marchenko and Pastur 1967).
        low, high = max(0.0, 1 - 1.5 * noise**0.5) ** 2, (1 + noise**0.5) ** 2
        variances = np.where((low < variances + 1e-9) & (variances < high), 1.0, variances)
        scaled = root @ axes * np.sqrt(variances.clip(0.25, 9.0))
        return Student(self.mean + root @ shift, scaled @ scaled.T)


def standard(d: int) -> Student:
    return Student(np.zeros(d), np.eye(d))


@dataclass(frozen=True)
class StudentMixture:
    parts: list[Student]
    shares: np.ndarray

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        counts = rng.multinomial(count, self.shares)
        return np.vstack([part.draw(rng, n) for part, n in zip(self.parts, counts, strict=True)])

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """[components, points], shares included."""
        own = np.array([part.log_density(points) for part in self.parts])
        return own + np.log(self.shares)[:, None]

    def refit(self, points: np.ndarray, log_weight: np.ndarray) -> "StudentMixture":
        """One step of EM. Every part keeps a share of the draws, whatever its mass seems to be."""
        densities = self.log_densities(points)
        owned = densities - logsumexp(densities, axis=0) + log_weight
        parts = [part.refit(points, own) for part, own in zip(self.parts, owned, strict=True)]
        return StudentMixture(parts, _defended(softmax(logsumexp(owned, axis=1))))


def around_modes(integrated: Integrated) -> StudentMixture:
    parts = [Student(mode.centre, mode.scale @ mode.scale.T) for mode in integrated.modes]
    return StudentMixture(parts, _defended(integrated.mode_shares()))


def covering(
    mixture: StudentMixture, points: np.ndarray, log_density: np.ndarray
) -> StudentMixture:
    """`mixture`, with parts added on the ridges and plateaus where it falls short of the target.

    `log_density` is that of the normalised target at `points`.
    """
    for _ in range(_MOST_ADDED):
        densities = mixture.log_densities(points)
        shortfall = log_density - logsumexp(densities, axis=0)
        worst = shortfall.argmax()
        if shortfall[worst] < np.log(_LARGEST_WEIGHT):
            break
        part = Student(points[worst], mixture.parts[densities[:, worst].argmax()].covariance)
        share = min(0.2, 2 * np.exp(log_density[worst] - part.log_density(points[[worst]])[0]))
        mixture = StudentMixture(
            [*mixture.parts, part], np.append(mixture.shares * (1 - share), share)
        )
    return mixture


def _defended(shares: np.ndarray) -> np.ndarray:
    return 0.85 * shares / shares.sum() + 0.15 / len(shares)


# Bends the proposal along coefficients whose posterior is skewed.
#
# Where a covariate separates the data, its coefficient has a wall on one side and only the prior on
# the other. No ellipse fits several such at once, but each can be straightened by itself.

_KNOTS = np.linspace(-2.5, 2.5, 11)
_LINE = np.sinh(np.linspace(-4.5, 4.5, 64))
# A wall moves a little with the other parameters, so the proposal must not stop dead at it.
_LEAST_SLOPE = 0.3
_STRAIGHT = 0.25


class Warp(NamedTuple):
    """Along `direction`, a piecewise linear map that takes `_KNOTS` to `images`."""

    direction: np.ndarray
    images: np.ndarray


def warp(warps: list[Warp], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row of z through all the warps, the last first, and the log Jacobian."""
    log_jacobian = np.zeros(len(z))
    for direction, images in reversed(warps):
        along = z @ direction
        piece = np.searchsorted(_KNOTS[1:-1], along)
        slope = (np.diff(images) / np.diff(_KNOTS))[piece]
        z = z + np.outer(images[piece] + slope * (along - _KNOTS[piece]) - along, direction)
        log_jacobian += np.log(slope)
    return z, log_jacobian


def straighten(
    log_density: Callable[[np.ndarray], np.ndarray], directions: np.ndarray
) -> list[Warp]:
    """Warps under which the density is nearly standard normal on a line along each direction."""
    warps: list[Warp] = []
    for direction in directions:
        z, log_jacobian = warp(warps, np.outer(_LINE, direction))
        level = np.nan_to_num(log_density(z) + log_jacobian, nan=-np.inf)
        height = np.exp(level - level.max())
        mass = np.append(0, np.cumsum((height[1:] + height[:-1]) * np.diff(_LINE)))
        quantiles = np.interp(ndtr(_KNOTS) * mass[-1], mass, _LINE)
        if np.abs(quantiles - _KNOTS).max() > _STRAIGHT:
            rises = np.maximum(np.diff(quantiles), _LEAST_SLOPE * np.diff(_KNOTS))
            images, middle = np.append(0, np.cumsum(rises)), len(_KNOTS) // 2
            warps.append(Warp(direction, images + quantiles[middle] - images[middle]))
    return warps


# What a set of importance weights says of its own mean.


def log_mean(log_weight: np.ndarray) -> float:
    return float(logsumexp(log_weight)) - math.log(len(log_weight))


def effective_count(log_weight: np.ndarray) -> float:
    return float(1 / (softmax(log_weight) ** 2).sum())


def standard_error(log_weight: np.ndarray) -> float:
    """Of `log_mean`."""
    n = len(log_weight)
    return math.sqrt(max(n / effective_count(log_weight) - 1, 0) / (n - 1))


def tail_index(log_weight: np.ndarray) -> float:
    """Hill's estimate from the largest weights. From 1 / 2 up their variance is infinite."""
    largest = np.sort(log_weight)[-math.isqrt(len(log_weight)) - 1 :]
    return float((largest[1:] - largest[0]).mean())
