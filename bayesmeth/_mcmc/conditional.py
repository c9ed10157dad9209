"""The latent part of the proposal for bridge sampling.

It is EP's Gaussian at each theta, which follows a process along the sites as no normal fitted to
the draws can in thousands of dimensions. Yet each skewed site, as one with no methylated read is,
adds to its distance from the posterior, and the overlap falls exponentially with their sum.

Annealing shortens that distance (Neal, 2001). A draw passes through the densities
Gaussian * exp(power * remainder), for powers that rise to 1, by one Hamiltonian move in each. A
posterior draw takes the same moves backwards. The bridge then joins the two laws of whole paths,
whose ratio has the same normaliser however well the moves mix.
"""

from collections.abc import Iterator

import numpy as np

from bayesmeth._mcmc.approximation import Approximation
from bayesmeth._mcmc.guide import Coordinates, Preconditioner, precondition
from bayesmeth._mcmc.layout import Layout

_LEAPFROGS = (3, 4, 6, 8, 12, 16, 24, 32)
_ACCEPTANCE = 0.7


class ConditionalGaussian:
    """Over the points of a sampler that uses `preconditioner`. At each theta it is the standard
    normal in the coordinates of one built for that very theta. Once it anneals, a "log density" is
    the random stand-in for one that makes posterior / proposal the ratio of the paths' laws."""

    def __init__(
        self,
        layout: Layout,
        preconditioner: Preconditioner,
        approximation: Approximation,
        rng: np.random.Generator,
    ) -> None:
        self._layout, self._preconditioner = layout, preconditioner
        self._approximation, self._rng = approximation, rng
        self._powers, self._leapfrogs = np.zeros(1), 0

    def anneal(self, stages: int, pilot: np.ndarray) -> None:
        """From now on, with the fewest leapfrog steps that move the posterior draws `pilot`."""
        self._powers = np.linspace(0, 1, stages + 1) ** 1.5  # The remainder varies most near 0.
        starts = [
            (own, self._carry(pilot[row], samplers, own))
            for row, own, samplers in self._coordinates(self._layout.split(pilot)[0])
        ]
        for leapfrogs in _LEAPFROGS:
            self._leapfrogs = leapfrogs
            chances = [self._trajectory(own, 1.0, (z, *own.remainder(z)))[1] for own, z in starts]
            if np.mean(chances) > _ACCEPTANCE:
                break

    def draw(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A point for each row of `theta`, and its log density given theta."""
        d, log_density = theta.shape[1], np.empty(len(theta))
        z = self._rng.standard_normal((len(theta), self._layout.dimension - d))
        points = np.hstack([theta, z])
        for row, own, samplers in self._coordinates(theta):
            points[row, d:], log_density[row] = self._walk(own, z[row], forwards=True)
            if own is not samplers:
                points[row, d:] = self._carry(points[row], own, samplers)
                log_density[row] += samplers.log_jacobian - own.log_jacobian
        return points, log_density

    def log_density(self, points: np.ndarray) -> np.ndarray:
        theta, values = self._layout.split(points)[0], np.empty(len(points))
        for row, own, samplers in self._coordinates(theta):
            values[row] = self._walk(own, self._carry(points[row], samplers, own), forwards=False)[
                1
            ]
            if own is not samplers:
                values[row] += samplers.log_jacobian - own.log_jacobian
        return values

    def _carry(self, point: np.ndarray, source: Coordinates, target: Coordinates) -> np.ndarray:
        if source is target:
            return point
        return target.standardised(source.latent(self._layout.split(point)[1:]))

    def _coordinates(self, theta: np.ndarray) -> Iterator[tuple[int, Coordinates, Coordinates]]:
        """Each row, with the coordinates built for it and those of the sampler."""
        layout = self._layout
        if not layout.free:
            shared = Coordinates(layout, self._preconditioner, ())
            yield from ((row, shared, shared) for row in range(len(theta)))
            return
        # Neighbours in theta come in turn, so that each fit starts from a similar one.
        rows = np.lexsort(np.round(theta).T)
        for row, observed in zip(rows, self._approximation.observe(theta[rows]), strict=True):
            own = Coordinates(layout, precondition(layout, theta[row], observed), theta[row])
            yield row, own, Coordinates(layout, self._preconditioner, theta[row])

    def _walk(self, own: Coordinates, z: np.ndarray, *, forwards: bool) -> tuple[np.ndarray, float]:
        """The posterior's end of a path that starts at z, and the log density that it stands for."""
        correction = 0.0
        if self._leapfrogs:
            path = [(z, *own.remainder(z))]
            for power in self._powers[1:] if forwards else self._powers[:0:-1]:
                moved, chance = self._trajectory(own, power, path[-1])
                path.append(moved if self._rng.random() < chance else path[-1])
            path = path if forwards else path[::-1]
            *before, last = (state[1] for state in path)
            z, correction = path[-1][0], last - np.diff(self._powers) @ before
        return z, correction - 0.5 * (z @ z + len(z) * np.log(2 * np.pi))

    def _trajectory(self, own: Coordinates, power: float, state: tuple) -> tuple[tuple, float]:
        """A quarter turn, which the Gaussian alone would make an independent draw, and the chance
        of accepting it. A state is z with its remainder and gradient."""
        (z, value, gradient), step = state, np.pi / 2 / self._leapfrogs
        cos, sin, momentum = np.cos(step), np.sin(step), self._rng.standard_normal(len(z))
        energy = (z @ z + momentum @ momentum) / 2 - power * value
        with np.errstate(all="ignore"):  # Overflow is a rejection.
            for _ in range(self._leapfrogs):
                momentum = momentum + step / 2 * power * gradient
                z, momentum = cos * z + sin * momentum, cos * momentum - sin * z
                value, gradient = own.remainder(z)
                momentum = momentum + step / 2 * power * gradient
            gain = energy - (z @ z + momentum @ momentum) / 2 + power * value
        return (z, value, gradient), np.exp(min(gain, 0.0)) if np.isfinite(gain) else 0.0
