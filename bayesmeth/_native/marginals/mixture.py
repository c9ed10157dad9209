"""The posterior of one design: marginals and draws, mixed over the points of theta."""

from typing import NamedTuple

import numpy as np
from scipy.special import logit

from bayesmeth._design.design import Design
from bayesmeth._errors import FitError
from bayesmeth._native.engine import Engine
from bayesmeth._native.families import BINOMIAL, POISSON
from bayesmeth._native.integration import Integrated
from bayesmeth._native.lanes import WIDTH
from bayesmeth._native.marginals import tables
from bayesmeth._native.marginals.gaussian import Field, Gaussian, gaussians
from bayesmeth._native.marginals.parameters import Parameters, parameters
from bayesmeth._native.marginals.points import condense
from bayesmeth._native.marginals.strategies import Marginals, marginals

SITES_AT_ONCE = 4096
_TOLERANCE = {"laplace": 1e-6, "ep": 1e-3}


class Part(NamedTuple):
    """The posterior given one point of theta."""

    gaussian: Gaussian
    parameters: Parameters
    marginals: Marginals


class Levels(NamedTuple):
    """By site: the mean level, the probability above a threshold, and quantiles of eta."""

    mean: np.ndarray
    above: np.ndarray
    quantiles: np.ndarray  # [T, scores]


def point_count(n_sites: int) -> int:
    """How many points of theta to mix over. The more sites, the less theta is in doubt."""
    return WIDTH * int(np.clip(100_000 // n_sites, 1, 4))


class Mixture:
    """`strategy` is "tilted" for EP, and one of INLA's three for Laplace."""

    def __init__(
        self, design: Design, integrated: Integrated, strategy: str, most_points: int | None = None
    ):
        method, n_sites = "ep" if strategy == "tilted" else "laplace", len(design.row)
        self.strategy, self.engine = strategy, Engine(design, method, every_site=True)
        self.points = condense(integrated, most_points or point_count(n_sites))
        self.parts = []
        tolerance = _TOLERANCE[method] * max(1, n_sites / 10_000)
        for gaussian in gaussians(self.engine, self.points.theta, tolerance):
            field = Field(self.engine, gaussian)
            own = parameters(field)
            self.parts.append(Part(gaussian, own, marginals(field, own, strategy)))

    def parameter_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of the intercept and of each coefficient."""
        means, sds = np.array([(p.marginals.mean, p.marginals.sd) for p in self.parts]).swapaxes(
            0, 1
        )
        mean = self.points.weight @ means
        return mean, np.sqrt(self.points.weight @ (sds**2 + (means - mean) ** 2))

    def levels(self, threshold: float, scores: np.ndarray) -> Levels:
        family, shares = self.engine.observed.family, self.points.weight
        n_sites, cut = len(self.engine.observed.value), _link(family, threshold)
        found = Levels(np.zeros(n_sites), np.empty(n_sites), np.empty((n_sites, len(scores))))
        for first in range(0, n_sites, SITES_AT_ONCE):
            sites = slice(first, first + SITES_AT_ONCE)
            stack = np.array([part.marginals.sites(sites) for part in self.parts])
            if not np.isfinite(stack).all():
                raise FitError(
                    "the posterior of some sites could not be computed; give the intercept and "
                    "the coefficients tighter priors, or try another method"
                )
            for table, share in zip(stack, shares, strict=True):
                tables.add_mean_level(family, table, share, found.mean[sites])
            tables.mix_above(stack, tables.SCORES, shares, cut, found.above[sites])
            tables.mix_quantiles(stack, tables.SCORES, shares, scores, found.quantiles[sites])
        return found


def _link(family: int, level: float) -> float:
    return float({BINOMIAL: logit, POISSON: np.log}.get(family, float)(level))
