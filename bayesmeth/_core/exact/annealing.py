"""The likelihood given coefficients and hyperparameters, by annealed importance sampling.

With G for EP's Gaussian and R for the log likelihood less its Gaussian factors, the likelihood is
G's normaliser times the mean of exp(R) under G. Each skewed site adds to the variance of R, so a
draw passes through the densities G exp(power R) for powers that rise to 1 (Neal 2001). It makes one
Hamiltonian move in each, which turns exactly under G and so needs only draws from G and products
with its covariance (Beskos et al. 2011).
"""

import math
from typing import NamedTuple

import numpy as np

from bayesmeth._core.kalman import EXPONENT, VOLUME
from bayesmeth._core.lanes import WIDTH, allocate
from bayesmeth._core.likelihood import TOTAL, Factors, Likelihood, add_up, expand
from bayesmeth._core.solver import SparseSolver, factorise, find_means

_FIRST_STEP, _ACCEPTANCE, _TRIALS, _MOST_LEAPFROGS = 0.4, 0.65, 8, 32
_TURN = 1.2  # radians; a quarter turn under G alone would give an independent draw


class _Position(NamedTuple):
    shift: np.ndarray  # eta less G's mean
    remainder: np.ndarray  # R
    gradient: np.ndarray
    pull: np.ndarray  # G's covariance times the gradient


class Annealing:
    """Eight lanes at a time. It takes over a solver whose coefficients are held."""

    def __init__(self, solver: SparseSolver, likelihood: Likelihood, rng: np.random.Generator):
        self.solver, self.likelihood, self.rng = solver, likelihood, rng
        factorise(solver)
        find_means(solver)
        (centre, slope, weight), self.mean = solver.factors, solver.mean.copy()
        offset = self.mean - centre
        self.slope, self.weight = slope - weight * offset, weight.copy()
        self.log_normaliser = solver.totals[EXPONENT] + solver.totals[VOLUME]
        self.log_normaliser -= ((slope - 0.5 * weight * offset) * offset).sum(axis=0)
        centre[:] = solver.track.offset[:] = 0.0
        self.expansion = Factors(*(allocate(len(offset)) for _ in range(3)))
        self.leapfrogs = self._fewest_leapfrogs()

    def log_likelihood(self, stages: int) -> np.ndarray:
        """The logarithm of an unbiased estimate. Its variance falls as 1 / `stages`."""
        powers = np.linspace(0, 1, stages + 1) ** 2  # R varies most near 0.
        at, total = self._position(self._draw()), self.log_normaliser.copy()
        for power, rise in zip(powers[1:], np.diff(powers), strict=True):
            total += rise * at.remainder
            at = self._move(at, power, self.leapfrogs)[0]
        return total

    def _fewest_leapfrogs(self) -> int:
        """Found on a path of its own, so that the estimate's moves do not depend on its draws."""
        at, step = self._position(np.zeros_like(self.mean)), _FIRST_STEP / 2
        for _ in range(_TRIALS):
            at, chance = self._move(at, 1.0, min(math.ceil(_TURN / step), _MOST_LEAPFROGS))
            step = min(step * math.exp(chance - _ACCEPTANCE), _FIRST_STEP)
        return min(math.ceil(_TURN / step), _MOST_LEAPFROGS)

    def _move(self, start: _Position, power: float, leapfrogs: int) -> tuple[_Position, float]:
        """The next position, and the lanes' mean chance of accepting it."""
        step = _TURN / leapfrogs
        at, velocity, gain = start, self._draw(), -power * start.remainder
        for index in range(leapfrogs + 1):
            kick = power * step * (1.0 if 0 < index < leapfrogs else 0.5)
            gain -= kick * (_dot(at.gradient, velocity) + 0.5 * kick * _dot(at.gradient, at.pull))
            velocity += kick * at.pull
            if index < leapfrogs:
                shift = math.cos(step) * at.shift + math.sin(step) * velocity
                velocity = math.cos(step) * velocity - math.sin(step) * at.shift
                at = self._position(shift)
        chance = np.nan_to_num(np.exp(np.minimum(gain + power * at.remainder, 0.0)))
        accepted = self.rng.random(WIDTH) < chance
        chosen = (np.where(accepted, new, old) for new, old in zip(at, start, strict=True))
        return _Position(*chosen), float(chance.mean())

    def _position(self, shift: np.ndarray) -> _Position:
        theta, expansion = self.solver.theta, self.expansion
        expansion.centre[:] = self.mean + shift
        expand(self.likelihood, theta, expansion, expansion.centre, math.inf)
        add_up(self.likelihood, theta, expansion)
        stand_in = self.slope - self.weight * shift
        remainder = self.likelihood.state[TOTAL] - 0.5 * _dot(self.slope + stand_in, shift)
        gradient = expansion.slope - stand_in
        return _Position(shift, remainder, gradient, self._times_covariance(gradient))

    def _draw(self) -> np.ndarray:
        return self.solver.deviations(self.rng)[2]

    def _times_covariance(self, vector: np.ndarray) -> np.ndarray:
        self.solver.factors.slope[:] = vector
        find_means(self.solver)
        return self.solver.mean.copy()


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("tl,tl->l", first, second)
