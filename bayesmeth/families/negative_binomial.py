"""A count y with the mean m = n exp(eta), where n is the exposure, and variance m + m^2 / size."""

from typing import Any

import numpy as np

from bayesmeth.families.poisson import Poisson, rate
from bayesmeth.families.special import log_rising
from bayesmeth.model.priors import GammaPrior, Parameter


class NegativeBinomial(Poisson):
    size: Parameter = GammaPrior((1.0, 0.1))

    def initial_points(self, gap: float, variance: float) -> list[tuple[float, ...]]:
        return [(1.0,)]

    @staticmethod
    def log_kernel(y: Any, n: Any, theta: Any, eta: Any) -> Any:
        size = np.exp(theta[0])
        of_size = log_rising(size, y) - y * theta[0]
        return of_size + y * eta - (y + size) * np.log1p(n * rate(eta) / size)

    @staticmethod
    def derivatives(y: Any, n: Any, theta: Any, eta: Any) -> tuple[Any, Any]:
        size, mean = np.exp(theta[0]), n * rate(eta)
        scale = 1.0 / (size + mean)
        return size * scale * (y - mean), (y + size) * (size * scale) * (mean * scale)

    def distribution(self, n: Any, theta: Any, eta: Any) -> Any:
        from scipy import stats

        size = np.exp(theta[0])
        return stats.nbinom(size, size / (size + n * rate(eta)))

    stan = "return neg_binomial_2_log_lpmf(counts[1] | eta + reals[1], exp(theta[1]));"

    def to_pymc(self, pm: Any, pt: Any, y: Any, n: Any, theta: Any, eta: Any, dims: Any) -> None:
        mean, size = pt.exp(eta + np.log(n)), pt.exp(theta[0])
        pm.NegativeBinomial("y", mu=mean, alpha=size, observed=y.astype(np.int64), dims=dims)
