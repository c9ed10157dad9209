"""A first-order random walk: a step over a gap has the variance gap / precision.

It is N(0, START_SD^2) at the first fitted site of a segment, and runs both ways from there, so
sites that are not fitted never change the evidence.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesmeth.terms.base import START, Places, Process

START_SD = 10.0


class RandomWalk(Process):
    stationary = False

    def initial_points(self, gap: float, variance: float) -> list[tuple[float, ...]]:
        return [(math.log(8 * gap / variance),)]

    @staticmethod
    def state_space(theta: Any, gap: float, lead: float, transition: Any, noise: Any) -> None:
        variance = np.exp(-theta[0])
        marginal = START_SD**2 + max(lead, 0.0) * variance
        if gap == START:
            noise[0, 0] = marginal
        elif lead < 0:
            transition[0, 0], noise[0, 0] = 1.0, gap * variance
        else:
            # A walk run backwards from the first fitted site is, read forwards, a bridge to it.
            shrink = marginal / (marginal + gap * variance)
            transition[0, 0], noise[0, 0] = shrink, shrink * gap * variance

    def kernel(self, theta: Sequence[float], offset: np.ndarray) -> np.ndarray:
        shared = (np.abs(offset)[:, None] + np.abs(offset) - np.abs(offset[:, None] - offset)) / 2
        return START_SD**2 + np.exp(-theta[0]) * shared

    def path(self, shape: Sequence[float], gaps: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Centred, since a fit's intercept takes up the walk's mean too."""
        walk = np.cumsum(np.sqrt(gaps) * noise)
        return walk - walk.mean()

    def level(self, rng: np.random.Generator) -> float:
        return rng.normal(0, START_SD)

    def inla_constant(self, places: Places) -> float | None:
        if np.ptp(places.segment[places.fitted]) > 0:
            return None
        nodes = np.unique(places.position[places.fitted])
        return float(np.log(len(nodes)) - np.log(np.diff(nodes)).sum()) / 2

    stan = """
        vector[rows(gap)] steps = exp(-theta[1]) * (continues .* gap);
        return append_col(continues, steps + square(theta[2]) * (1 - continues));
    """

    @property
    def stan_constants(self) -> tuple[float, ...]:
        return (START_SD,)

    def conditionals(self, xp: Any, theta: Any, gap: Any, history: Any) -> tuple[list[Any], Any]:
        continues = 1.0 * (history > 0)
        return [continues], xp.exp(-theta[0]) * (continues * gap) + START_SD**2 * (1 - continues)
