"""The Ornstein-Uhlenbeck process: variance 1 / precision, and correlation exp(-decay gap)."""

import math
from typing import Any

import numpy as np

from bayesmeth.model.priors import Hyperparameter, NormalPrior, Positive, hyperparameter
from bayesmeth.terms.base import START, Process

_LOG_DECAY = NormalPrior((0.0, 5.0))


class Decaying(Process):
    """A stationary process whose correlation depends on decay times distance."""

    decay: Positive | None = None

    def hyperparameters(self) -> list[Hyperparameter]:
        decay = hyperparameter(f"{self.name}.decay", self.decay or _LOG_DECAY)
        return [*super().hyperparameters(), decay]

    def initial_points(self, gap: float, variance: float) -> list[tuple[float, ...]]:
        """Long and short correlation can each have a mode."""
        return [(-math.log(variance), shift - math.log(10 * gap)) for shift in (0.0, -3.0, 2.5)]


class OrnsteinUhlenbeck(Decaying):
    @staticmethod
    def state_space(theta: Any, gap: float, lead: float, transition: Any, noise: Any) -> None:
        variance, decayed = np.exp(-theta[0]), gap * np.exp(theta[1])
        if gap == START:
            noise[0, 0] = variance
        else:
            transition[0, 0], noise[0, 0] = np.exp(-decayed), -variance * np.expm1(-2.0 * decayed)

    stan = """
        vector[rows(gap)] decayed = exp(theta[2]) * gap;
        vector[rows(gap)] left = 1 - continues - continues .* expm1(-2 * decayed);
        return append_col(continues .* exp(-decayed), exp(-theta[1]) * left);
    """

    def conditionals(self, xp: Any, theta: Any, gap: Any, history: Any) -> tuple[list[Any], Any]:
        continues, decayed = 1.0 * (history > 0), xp.exp(theta[1]) * gap
        left = 1 - continues - continues * xp.expm1(-2 * decayed)
        return [continues * xp.exp(-decayed)], xp.exp(-theta[0]) * left
