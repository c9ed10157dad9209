"""Weighted draws of (theta, coefficients), in pieces that threads may take in any order."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayesmeth._design.design import Design
from bayesmeth._errors import FitError
from bayesmeth._native.engine import Engine
from bayesmeth._native.exact.conditional import Conditional
from bayesmeth._native.exact.proposal import Mixture, Student, standard
from bayesmeth._native.exact.warp import Warp, bend, straighten
from bayesmeth._native.lanes import WIDTH
from bayesmeth._native.workspace import Factors

_PIECE = 16 * WIDTH
OTHER_METHODS = 'use the method "pymc" or "stan"'


def whole_batches(count: float) -> int:
    return math.ceil(count / WIDTH) * WIDTH


class Draws(NamedTuple):
    theta: np.ndarray  # [n, d]
    z: np.ndarray  # [n, p], before any warp
    coefficients: np.ndarray  # [n, p], in the rotated basis
    screened: np.ndarray  # the stand-in for log p(y | theta, coefficients) in `log_weight`
    log_weight: np.ndarray
    log_theta_weight: np.ndarray  # were the coefficients summed out by EP

    def join(self, other: "Draws") -> "Draws":
        return Draws(*map(np.concatenate, zip(self, other, strict=True)))


@dataclass
class Sampler:
    design: Design
    start: Factors
    hyperparameters: Mixture
    standardised: Student
    rng: np.random.Generator
    map: Callable[..., Iterable[Any]]
    warps: list[Warp] = field(default_factory=list)

    def draw(self, count: int) -> Draws:
        """`count` is a multiple of eight."""
        theta, z = (
            self.hyperparameters.draw(self.rng, count),
            self.standardised.draw(self.rng, count),
        )
        theta = theta[_neighbours_together(theta)]
        bent, log_jacobian = bend(self.warps, z)
        cuts = range(_PIECE, count, _PIECE)
        pieces = self.map(self._evaluate, np.split(theta, cuts), np.split(bent, cuts))
        coefficients, screened, joint, marginal = map(np.concatenate, zip(*pieces, strict=True))
        of_theta = logsumexp(self.hyperparameters.log_densities(theta), axis=0)
        of_z = self.standardised.log_density(z)
        # A failure is forgiven only where the proposal, far wider than the target, hardly reaches.
        failed, density = ~np.isfinite(joint + marginal), of_theta + of_z
        if (density[failed] > np.quantile(density, 0.02)).any():
            raise FitError(
                "the latent field could not be fitted at some likely values of the parameters; "
                f"give them tighter priors, or {OTHER_METHODS}"
            )
        joint[failed] = marginal[failed] = -np.inf
        log_weight = joint + log_jacobian - density
        return Draws(theta, z, coefficients, screened, log_weight, marginal - of_theta)

    def adapt(self, draws: Draws) -> None:
        self.hyperparameters = self.hyperparameters.refit(draws.theta, draws.log_theta_weight)
        self.standardised = self.standardised.refit(draws.z, draws.log_weight)

    def straighten(self, theta: np.ndarray) -> None:
        """Fit the warps at this one point."""

        def log_density(z: np.ndarray) -> np.ndarray:
            return self._evaluate(np.tile(theta, (len(z), 1)), z)[2]

        with np.errstate(all="ignore"):
            directions = Conditional(self.design, self.start).directions(np.tile(theta, (WIDTH, 1)))
            self.warps = straighten(log_density, directions)
        self.standardised = standard(len(directions))

    def on_grid(self, draws: Draws, chosen: np.ndarray, levels: tuple[int, ...]) -> np.ndarray:
        """[levels, chosen]: log p(y | theta, coefficients) by the grid filter."""

        def batch(rows: np.ndarray) -> list[list[float]]:
            conditional = Conditional(self.design, self.start)
            with np.errstate(all="ignore"):
                chains = conditional.chains(draws.theta[rows], draws.coefficients[rows])
            return [[conditional.on_grid(chain, level) for chain in chains] for level in levels]

        return np.hstack(list(self.map(batch, chosen.reshape(-1, WIDTH))))

    def _evaluate(self, theta: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each piece starts afresh, so that no result depends on which thread ran what before."""
        if z.shape[1] == 0:  # a Gaussian response, whose coefficients the Kalman filter sums out
            marginal = Engine(self.design).log_density(theta, 1e-8)
            return z, marginal, marginal, marginal
        conditional, parts = Conditional(self.design, self.start), []
        with np.errstate(all="ignore"):
            for first in range(0, len(theta), WIDTH):
                rows = slice(first, first + WIDTH)
                coefficients, density, marginal = conditional.place(theta[rows], z[rows])
                screened = conditional.screen(coefficients)
                parts.append((coefficients, screened, screened + density, marginal))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _neighbours_together(points: np.ndarray) -> np.ndarray:
    """An order in which each eight points are close, for warm starts: the leaves of a k-d tree."""
    if len(points) <= WIDTH or points.shape[1] == 0:
        return np.arange(len(points))
    order = np.argsort(points[:, points.var(axis=0).argmax()], kind="stable")
    halves = np.split(order, [len(points) // WIDTH // 2 * WIDTH])
    return np.concatenate([half[_neighbours_together(points[half])] for half in halves])
