"""A Gaussian for the latent values given the hyperparameters, as a density over points.

It follows the process along the sites, which no normal fitted to the draws can do in thousands of
dimensions. It is the latent part of the proposal for bridge sampling.
"""

from collections.abc import Iterator

import numpy as np

from bayesmeth._mcmc.approximation import Approximation
from bayesmeth._mcmc.guide import Coordinates, Preconditioner, precondition
from bayesmeth._mcmc.layout import Layout


class ConditionalGaussian:
    """Over the points of a sampler that uses `preconditioner`. At each theta it is the standard
    normal in the coordinates of one built for that very theta."""

    def __init__(
        self, layout: Layout, preconditioner: Preconditioner, approximation: Approximation
    ) -> None:
        self._layout, self._preconditioner, self._approximation = (
            layout,
            preconditioner,
            approximation,
        )

    def draw(self, theta: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A point for each row of `theta`, and its log density given theta."""
        d, split = theta.shape[1], self._layout.split
        z = rng.standard_normal((len(theta), self._layout.dimension - d))
        points, log_density = np.hstack([theta, z]), _log_standard_normal(z)
        for row, own, samplers in self._coordinates(theta):
            points[row, d:] = samplers.standardised(own.latent(split(points[row])[1:]))
            log_density[row] += samplers.log_jacobian - own.log_jacobian
        return points, log_density

    def log_density(self, points: np.ndarray) -> np.ndarray:
        d, points, log_ratio = len(self._layout.free), points.copy(), np.zeros(len(points))
        for row, own, samplers in self._coordinates(points[:, :d]):
            points[row, d:] = own.standardised(samplers.latent(self._layout.split(points[row])[1:]))
            log_ratio[row] = samplers.log_jacobian - own.log_jacobian
        return _log_standard_normal(points[:, d:]) + log_ratio

    def _coordinates(self, theta: np.ndarray) -> Iterator[tuple[int, Coordinates, Coordinates]]:
        if not theta.size:
            return
        # Neighbours in theta come in turn, so that each fit starts from a similar one.
        layout, rows = self._layout, np.lexsort(np.round(theta).T)
        for row, observed in zip(rows, self._approximation.observe(theta[rows]), strict=True):
            own = Coordinates(layout, precondition(layout, theta[row], observed), theta[row])
            yield row, own, Coordinates(layout, self._preconditioner, theta[row])


def _log_standard_normal(z: np.ndarray) -> np.ndarray:
    return -0.5 * (np.einsum("ij,ij->i", z, z) + z.shape[1] * np.log(2 * np.pi))
