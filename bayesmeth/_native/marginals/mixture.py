"""The posterior of one design: its marginals, mixed over the points of theta."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bayesmeth._design.design import Design
from bayesmeth._native.engine import Engine
from bayesmeth._native.integration import Integrated
from bayesmeth._native.lanes import WIDTH
from bayesmeth._native.marginals.gaussian import Field, Gaussian, gaussians
from bayesmeth._native.marginals.levels import Levels, mix_levels
from bayesmeth._native.marginals.parameters import Parameters, parameters
from bayesmeth._native.marginals.points import condense
from bayesmeth._native.marginals.strategies import LOPSIDED, Marginals, marginals
from bayesmeth._native.marginals.tilted import tilted_tables


class Part(NamedTuple):
    """The posterior given one point of theta."""

    gaussian: Gaussian
    parameters: Parameters
    marginals: Marginals


def point_count(n_sites: int) -> int:
    """How many points of theta to mix over. The more sites, the less theta is in doubt."""
    return WIDTH * int(np.clip(100_000 // n_sites, 1, 4))


class Mixture:
    """`strategy` is "tilted" for EP, and one of INLA's three for Laplace."""

    def __init__(self, design: Design, integrated: Integrated, strategy: str):
        self.engine = Engine(design, "ep" if strategy == "tilted" else "laplace", every_site=True)
        self.n_sites = len(design.row)
        cost = self.n_sites**2 if strategy == "full" else self.n_sites
        self.points = condense(integrated, point_count(cost))
        self.parts = []
        for gaussian in gaussians(self.engine, self.points.theta):
            field = Field(self.engine, gaussian)
            own = parameters(field)
            self.parts.append(Part(gaussian, own, marginals(field, own, strategy)))

    def parameter_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of the intercept and of each coefficient."""
        means = np.array([part.marginals.mean for part in self.parts])
        sds = np.array([part.marginals.sd for part in self.parts])
        mean = self.points.weight @ means
        return mean, np.sqrt(self.points.weight @ (sds**2 + (means - mean) ** 2))

    def lopsided(self) -> np.ndarray:
        """Which parameters the data bound on one side only."""
        skewness = self.points.weight @ [part.marginals.skewness for part in self.parts]
        return np.abs(skewness) > LOPSIDED

    def levels(self, threshold: float, scores: np.ndarray, threads: int = 1) -> Levels:
        family, parts = self.engine.observed.family, [part.marginals.sites for part in self.parts]
        shares = self.points.weight
        return mix_levels(family, self.n_sites, parts, shares, threshold, scores, threads)


def ep_levels(
    design: Design, integrated: Integrated, n_points: int, threshold: float, scores: np.ndarray
) -> Levels:
    """The levels of an EP mixture, without the work that only its parameters need."""
    engine, points = Engine(design, "ep", every_site=True), condense(integrated, n_points)
    observed = engine.observed
    parts = [partial(tilted_tables, observed, each) for each in gaussians(engine, points.theta)]
    return mix_levels(observed.family, len(design.row), parts, points.weight, threshold, scores)
