"""y ~ N(eta, 1 / precision)."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesmeth.families.base import Family
from bayesmeth.model.priors import VAGUE, Hyperparameter, Precision, hyperparameter
from bayesmeth.model.tables import Column

if TYPE_CHECKING:
    from bayesmeth._design.columns import Columns


class Gaussian(Family):
    value: Column
    precision: Precision = VAGUE

    is_normal = True

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.value,)

    def hyperparameters(self) -> list[Hyperparameter]:
        return [hyperparameter("response.precision", self.precision, is_noise=True)]

    def read(self, table: Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        value = table.numbers(self.value, "response.value")
        fitted = ~np.isnan(value)
        return np.nan_to_num(value), fitted.astype(float), fitted

    @staticmethod
    def link(level: Any) -> Any:
        return level

    @staticmethod
    def inverse_link(eta: Any) -> Any:
        return eta

    @staticmethod
    def initial_eta(y: np.ndarray, n: np.ndarray) -> np.ndarray:
        return y.copy()

    @staticmethod
    def log_constant(y: np.ndarray, n: np.ndarray) -> np.ndarray:
        return -0.5 * math.log(2 * math.pi) * n

    @staticmethod
    def log_kernel(y: Any, n: Any, theta: Any, eta: Any) -> Any:
        return 0.5 * n * (theta[0] - np.exp(theta[0]) * (y - eta) * (y - eta))

    @staticmethod
    def derivatives(y: Any, n: Any, theta: Any, eta: Any) -> tuple[Any, Any]:
        weight = n * np.exp(theta[0]) + np.zeros_like(eta)
        return weight * (y - eta), weight

    def distribution(self, n: Any, theta: Any, eta: Any) -> Any:
        from scipy import stats

        return stats.norm(eta, np.exp(-theta[0] / 2))

    stan = "return normal_lpdf(reals[1] | eta, exp(-theta[1] / 2));"

    def to_pymc(self, pm: Any, pt: Any, y: Any, n: Any, theta: Any, eta: Any, dims: Any) -> None:
        pm.Normal("y", mu=eta, sigma=pt.exp(-theta[0] / 2), observed=y, dims=dims)
