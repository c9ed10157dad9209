"""The Ornstein-Uhlenbeck process: variance 1 / precision, and correlation exp(-decay gap)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesmeth.model.priors import Hyperparameter, NormalPrior, Positive, hyperparameter
from bayesmeth.terms.base import START, Process, recur

_LOG_DECAY = NormalPrior((0.0, 5.0))


class OrnsteinUhlenbeck(Process):
    decay: Positive | None = None

    def hyperparameters(self) -> list[Hyperparameter]:
        return [*super().hyperparameters(), hyperparameter("ou.decay", self.decay or _LOG_DECAY)]

    def initial_points(self, gap: float, variance: float) -> list[tuple[float, ...]]:
        """Long and short correlation can each have a mode."""
        return [(-math.log(variance), shift - math.log(10 * gap)) for shift in (0.0, -3.0, 2.5)]

    @staticmethod
    def state_space(theta: Any, gap: float, lead: float, transition: Any, noise: Any) -> None:
        variance, decayed = np.exp(-theta[0]), gap * np.exp(theta[1])
        if gap == START:
            noise[0, 0] = variance
        else:
            transition[0, 0], noise[0, 0] = np.exp(-decayed), -variance * np.expm1(-2.0 * decayed)

    def kernel(self, theta: Sequence[float], offset: np.ndarray) -> np.ndarray:
        return np.exp(-theta[0] - np.exp(theta[1]) * np.abs(offset[:, None] - offset))

    def path(self, shape: Sequence[float], gaps: np.ndarray, noise: np.ndarray) -> np.ndarray:
        carried = np.exp(-np.exp(shape[0]) * gaps)
        carried[0] = 0.0
        return recur(carried[:, None], np.sqrt(1 - carried**2) * noise)

    stan = """
        vector[rows(gap)] decayed = exp(theta[2]) * gap;
        vector[rows(gap)] left = 1 - continues - continues .* expm1(-2 * decayed);
        return append_col(continues .* exp(-decayed), exp(-theta[1]) * left);
    """

    def conditionals(self, xp: Any, theta: Any, gap: Any, history: Any) -> tuple[list[Any], Any]:
        continues, decayed = 1.0 * (history > 0), xp.exp(theta[1]) * gap
        left = 1 - continues - continues * xp.expm1(-2 * decayed)
        return [continues * xp.exp(-decayed)], xp.exp(-theta[0]) * left
