"""y ~ N(eta, 1 / (n precision)). The size n is 1, or 1 / sd^2 where `sd` names a column."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesmeth.families.base import Family
from bayesmeth.model.priors import VAGUE, Hyperparameter, Parameter, hyperparameter
from bayesmeth.model.tables import BadKey, Column

if TYPE_CHECKING:
    from bayesmeth._design.columns import Columns


class Gaussian(Family):
    value: Column
    precision: Parameter | None = None
    sd: Column | None = None

    is_normal = True

    @classmethod
    def _complete(cls, data: dict[str, Any]) -> dict[str, Any]:
        if data.get("sd") is not None and data.get("precision") is not None:
            raise BadKey("sd", "known standard deviations take the place of precision; keep one")
        return data if data.get("sd") else {"precision": VAGUE} | data

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.value, self.sd) if self.sd else (self.value,)

    def hyperparameters(self) -> list[Hyperparameter]:
        return [hyperparameter("response.precision", self.precision or 1.0, is_noise=True)]

    def initial_points(self, gap: float, variance: float) -> list[tuple[float, ...]]:
        return [(-math.log(variance),)]

    def read(self, table: Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        value, size, fitted = super().read(table)
        if name := self.sd:
            sd = table.numbers(name, "response.sd")
            table.refuse_missing(name, np.isnan(sd) & fitted)
            table.refuse(
                fitted & ~((sd > 1e-100) & (sd < 1e100)),
                lambda i: f"{name!r} is {sd[i]:g}; give a positive standard deviation",
            )
            size[fitted] = sd[fitted] ** -2.0
        return value, size, fitted

    def naive(self, y: np.ndarray, n: np.ndarray) -> np.ndarray:
        return np.where(n > 0, y, np.nan)

    def log_constant(self, y: np.ndarray, n: np.ndarray) -> np.ndarray:
        return 0.5 * np.log(np.where(n > 0, n / (2 * math.pi), 1.0))

    @staticmethod
    def log_kernel(y: Any, n: Any, theta: Any, eta: Any) -> Any:
        return 0.5 * (np.where(n > 0, theta[0], 0.0) - n * np.exp(theta[0]) * (y - eta) * (y - eta))

    @staticmethod
    def derivatives(y: Any, n: Any, theta: Any, eta: Any) -> tuple[Any, Any]:
        weight = n * np.exp(theta[0]) + np.zeros_like(eta)
        return weight * (y - eta), weight

    def distribution(self, n: Any, theta: Any, eta: Any) -> Any:
        from scipy import stats

        return stats.norm(eta, np.exp(-theta[0] / 2) / np.sqrt(np.where(n > 0, n, 1.0)))

    stan = "return normal_lpdf(reals[1] | eta, exp(-theta[1] / 2) * reals[2]);"

    def stan_columns(self, y: np.ndarray, n: np.ndarray) -> list[np.ndarray]:
        return [y, n**-0.5]

    def to_pymc(self, pm: Any, pt: Any, y: Any, n: Any, theta: Any, eta: Any, dims: Any) -> None:
        pm.Normal("y", mu=eta, sigma=pt.exp(-theta[0] / 2) * n**-0.5, observed=y, dims=dims)
