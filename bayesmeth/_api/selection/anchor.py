"""The evidence of one model from the hyperparameter posterior of a similar one, its anchor.

    p(y) / p0(y) = E[exp(D(theta))] under p0(theta | y),  D = log p(y, theta) - log p0(y, theta).

An integral over four or five hyperparameters takes thousands of points. But D is nearly linear
where p differs from p0 by a covariate, or is the same model under EP, so it is evaluated at a few
dozen of the anchor's points and interpolated at the rest.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayesmeth._core.engine import Engine
from bayesmeth._core.integration import Integrated

LogDensity = Callable[[np.ndarray], np.ndarray]

TOLERANCE = 0.03
_ROUND, _MOST_ROUNDS = 16, 6
_SETTLED = 0.03
_RANGE, _NUGGET = 2.0, 1e-4  # of a Matern kernel about a linear trend, in standard deviations
_LEAST_WEIGHT = 1e-8
# The anchor's points cover a posterior that has moved by this many standard deviations.
_REACH, _REACH_OF_A_FEW, _FEW = 1.5, 0.7, 100


class Anchor:
    """`engine` holds the anchor's model, whose integral is `integrated`."""

    def __init__(self, engine: Engine, integrated: Integrated) -> None:
        self._integrated, self.log_evidence = integrated, integrated.log_evidence
        kept = integrated.weight > _LEAST_WEIGHT
        self._theta, self._weight = integrated.theta[kept], integrated.weight[kept]
        centred = self._theta - self._weight @ self._theta
        variances, axes = np.linalg.eigh((centred.T * self._weight) @ centred)
        self._z = centred @ axes / np.sqrt(variances.clip(1e-12))
        self._first = _spread(self._z, self._weight, np.empty(0, dtype=int))
        self._values = engine.log_density(self._theta[self._first], TOLERANCE)
        self._interpolation = self._interpolate(self._first, np.eye(len(self._first)))

    def estimate(self, other: LogDensity) -> float:
        """A rough log evidence of `other`, from one round of points."""
        differences = other(self._theta[self._first]) - self._values
        filled = self._interpolation @ differences
        return self.log_evidence + self._reweigh(np.minimum(filled, differences.max() + 1))[0]

    def refine(self, own: LogDensity, other: LogDensity) -> Integrated | None:
        """The integral of `other`, from rounds of points until it settles, if it is in reach."""
        chosen = self._first
        differences = other(self._theta[chosen]) - self._values
        before = np.inf
        for _ in range(_MOST_ROUNDS):
            if np.isnan(differences).any():
                break
            shift, weight = self._reweigh(self._interpolate(chosen, differences))
            if abs(shift - before) < _SETTLED or len(chosen) == len(weight):
                # For two normals of one width, this is the distance of their means.
                moved = np.sqrt(max(np.log((weight**2 / self._weight).sum()), 0))
                reach = _REACH if len(weight) > _FEW else _REACH_OF_A_FEW
                carried = replace(self._integrated, theta=self._theta, weight=weight)
                carried = replace(carried, log_evidence=self.log_evidence + shift)
                return carried if moved < reach else None
            more = _spread(self._z, weight, chosen)
            theta = self._theta[more]
            chosen, before = np.append(chosen, more), shift
            differences = np.append(differences, other(theta) - own(theta))
        return None

    def _interpolate(self, chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        """By kriging, which unlike a spline needs no points in general position."""
        z = self._z
        inner, lengths = z @ z[chosen].T, (z**2).sum(axis=1)
        distance = np.sqrt(np.maximum(lengths[:, None] + lengths[chosen] - 2 * inner, 0)) / _RANGE
        kernel = 1e6 + 100 * inner + (1 + distance + distance**2 / 3) * np.exp(-distance)
        return kernel @ np.linalg.solve(kernel[chosen] + _NUGGET * np.eye(len(chosen)), values)

    def _reweigh(self, differences: np.ndarray) -> tuple[float, np.ndarray]:
        top = differences.max()
        weight = self._weight * np.exp(differences - top)
        return float(top + np.log(weight.sum())), weight / weight.sum()


def _spread(z: np.ndarray, weight: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """A round of new points, each as heavy and as far from the earlier ones as can be."""
    gaps = np.full(len(z), 1e6)
    for index in taken:
        gaps = np.minimum(gaps, ((z - z[index]) ** 2).sum(axis=1))
    chosen = []
    for _ in range(min(_ROUND, len(z) - len(taken))):
        chosen.append(index := (gaps * np.sqrt(weight)).argmax())
        gaps = np.minimum(gaps, ((z - z[index]) ** 2).sum(axis=1))
    return np.array(chosen, dtype=int)
