"""A Gaussian for the latent values given the hyperparameters, as a density over points.

It follows the chain of sites, which no normal fitted to the draws can do in thousands of
dimensions. It is the latent part of the proposal for bridge sampling.
"""

from collections.abc import Callable

import numpy as np

from bayesmeth._mcmc.coordinates import Coordinates
from bayesmeth._mcmc.guide import Guide, PseudoObservations, build_guide
from bayesmeth._mcmc.layout import Layout


class ConditionalGaussian:
    """Over the points of a sampler that uses `guide`. At each theta, it is the standard normal
    in the coordinates of the guide built for that theta from `observe(theta)`."""

    def __init__(
        self, layout: Layout, guide: Guide, observe: Callable[[np.ndarray], PseudoObservations]
    ) -> None:
        self._layout, self._guide, self._observe = layout, guide, observe

    def draw(self, theta: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """A point with this theta, and its log density given theta."""
        z = rng.standard_normal(self._layout.dimension - len(theta))
        point, log_ratio = np.concatenate([theta, z]), 0.0
        if theta.size:
            own, samplers = self._coordinates(theta)
            point = samplers.point(own.latent(point))
            log_ratio = samplers.log_jacobian - own.log_jacobian
        return point, _log_standard_normal(z) + log_ratio

    def log_density(self, point: np.ndarray) -> float:
        theta, log_ratio = point[: len(self._layout.free)], 0.0
        if theta.size:
            own, samplers = self._coordinates(theta)
            point = own.point(samplers.latent(point))
            log_ratio = samplers.log_jacobian - own.log_jacobian
        return _log_standard_normal(point[len(theta) :]) + log_ratio

    def _coordinates(self, theta: np.ndarray) -> tuple[Coordinates, Coordinates]:
        own = build_guide(self._layout, theta, self._observe(theta))
        return Coordinates(self._layout, own, theta), Coordinates(self._layout, self._guide, theta)


def _log_standard_normal(z: np.ndarray) -> float:
    return -0.5 * float(z @ z + len(z) * np.log(2 * np.pi))
