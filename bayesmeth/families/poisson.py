"""A count y with the mean n exp(eta), where n is the exposure."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesmeth.families.base import Family, Level
from bayesmeth.model.tables import Column

if TYPE_CHECKING:
    from bayesmeth._design.columns import Columns


class Poisson(Family):
    value: Column
    exposure: Column | None = None

    level = Level("rate", 0, math.inf, "a positive rate", "log")

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.value, self.exposure) if self.exposure else (self.value,)

    def read(self, table: Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        counts = table.counts(self.value, "response.value")
        exposure = np.ones(len(counts))
        if name := self.exposure:
            exposure = table.numbers(name, "response.exposure")
            table.refuse_missing(name, np.isnan(exposure) & ~np.isnan(counts))
            table.refuse(exposure < 0, lambda _: f"{name!r} is negative; give it unlogged")
            table.refuse(
                (exposure == 0) & (counts > 0),
                lambda i: f"a count of {counts[i]:.0f} where {name!r} is 0; correct one of them",
            )
        exposure = np.where(np.isnan(counts), 0.0, exposure)
        return np.nan_to_num(counts), exposure, exposure > 0

    def link_function(self, level: Any) -> Any:
        return np.log(level)

    @staticmethod
    def inverse_link(eta: Any) -> Any:
        return np.exp(eta)

    def initial_eta(self, y: np.ndarray, n: np.ndarray) -> np.ndarray:
        return np.log((y + 0.5) / np.where(n > 0, n, 1))

    def bounds(self, y: np.ndarray, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return y > 0, n > 0

    def log_constant(self, y: np.ndarray, n: np.ndarray) -> np.ndarray:
        from scipy.special import gammaln, xlogy

        return xlogy(y, n) - gammaln(y + 1)

    @staticmethod
    def log_kernel(y: Any, n: Any, theta: Any, eta: Any) -> Any:
        return y * eta - n * rate(eta)

    @staticmethod
    def derivatives(y: Any, n: Any, theta: Any, eta: Any) -> tuple[Any, Any]:
        mean = n * rate(eta)
        return y - mean, mean

    def distribution(self, n: Any, theta: Any, eta: Any) -> Any:
        from scipy import stats

        return stats.poisson(n * rate(eta))

    stan = "return poisson_log_lpmf(counts[1] | eta + reals[1]);"

    def stan_columns(self, y: np.ndarray, n: np.ndarray) -> list[np.ndarray]:
        return [y.astype(np.int64), np.log(n)]

    def to_pymc(self, pm: Any, pt: Any, y: Any, n: Any, theta: Any, eta: Any, dims: Any) -> None:
        pm.Poisson("y", mu=pt.exp(eta + np.log(n)), observed=y.astype(np.int64), dims=dims)


def rate(eta: Any) -> Any:
    """Held where no product with it overflows or is denormal."""
    return np.exp(np.minimum(np.maximum(eta, -200.0), 500.0))
