"""The posterior of one design: its marginals, mixed over the points of theta."""

from typing import NamedTuple

import numpy as np

from bayesmeth._core.engine import Engine, EPEngine
from bayesmeth._core.integration import Integrated
from bayesmeth._core.lanes import WIDTH
from bayesmeth._core.marginals import tables
from bayesmeth._core.marginals.gaussian import (
    GaussianFit,
    LatentField,
    LinearParameters,
    Shift,
    gaussians,
    mean_structured,
    parameters,
    read_off,
    walk_weights,
)
from bayesmeth._core.marginals.levels import Levels, corrected_tables, mix_levels
from bayesmeth._core.marginals.strategies import LOPSIDED, Marginals, marginals
from bayesmeth._core.marginals.theta import condense, stratified_normals
from bayesmeth._design.design import Design


class Part(NamedTuple):
    """The posterior given one point of theta."""

    gaussian: GaussianFit
    parameters: LinearParameters
    marginals: Marginals


def point_count(n_sites: int) -> int:
    """How many points of theta to mix over. The more sites, the less theta is in doubt."""
    return WIDTH * int(np.clip(100_000 // n_sites, 1, 4))


class Mixture:
    """`strategy` is "tilted" for EP, and one of INLA's three for Laplace."""

    def __init__(self, design: Design, integrated: Integrated, strategy: str):
        self.engine = (EPEngine if strategy == "tilted" else Engine)(design, every_site=True)
        self.n_sites = len(design.row)
        cost = self.n_sites**2 if strategy == "full" else self.n_sites
        self.points = condense(integrated, point_count(cost))
        self.parts = []
        for gaussian in gaussians(self.engine, self.points.theta):
            field = LatentField(self.engine, gaussian)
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
        family, parts = self.engine.family, [part.marginals.sites for part in self.parts]
        shares = self.points.weight
        return mix_levels(family, self.n_sites, parts, shares, threshold, scores, threads)


def ep_levels(
    design: Design, integrated: Integrated, n_points: int, threshold: float, scores: np.ndarray
) -> Levels:
    """The levels of an EP mixture, without the work that only its parameters need."""
    engine, points = EPEngine(design, every_site=True), condense(integrated, n_points)
    parts = [corrected_tables(LatentField(engine, g)) for g in gaussians(engine, points.theta)]
    return mix_levels(engine.family, len(design.row), parts, points.weight, threshold, scores)


# Joint draws: the Gaussian's at each point of theta, each quantity carried to its own marginal.


class JointDraws(NamedTuple):
    parameters: np.ndarray  # [draws, p]
    eta: np.ndarray  # [draws with sites, T]
    structured: np.ndarray  # eta without zeta
    delta: np.ndarray | None


def draw(
    mixture: Mixture, point: np.ndarray, with_sites: np.ndarray, rng: np.random.Generator
) -> JointDraws:
    """A draw at each of the points numbered in `point`. Those marked get the sites too."""
    engine = mixture.engine
    p, n_sites = engine.solver.basis.x.shape
    parameters = np.empty((len(point), p))
    eta, structured, delta = np.empty((3, with_sites.sum(), n_sites))
    for index in np.unique(point):
        part, here = mixture.parts[index], point == index
        normals = stratified_normals(rng, p + 1, here.sum())
        deviations = part.parameters.root @ normals
        if (whole := with_sites[here]).any():
            field = LatentField(engine, part.gaussian)
            drawn = field.draw(field.coefficients_from(normals[:p, whole]), rng)
            deviations[:, whole] = read_off(engine, drawn.coefficients, drawn.structured)
            rows = here[with_sites]
            eta[rows], structured[rows], delta[rows] = _carry_sites(field, part, drawn)
        scores = np.ascontiguousarray(deviations.T / part.parameters.sd)
        tables.carry(part.marginals.parameters, scores)
        parameters[here] = scores
    if (weights := walk_weights(engine)) is not None:
        delta -= (delta @ weights)[:, None]
    return JointDraws(parameters, eta, structured, delta if engine.design.model.process else None)


def _carry_sites(field: LatentField, part: Part, drawn: Shift) -> tuple[np.ndarray, ...]:
    """eta goes to its marginal, and its parts follow by their regression on it."""
    gaussian, shift = part.gaussian, part.marginals.shift
    eta = np.ascontiguousarray(drawn.eta.T / np.sqrt(gaussian.variance))
    tables.carry(part.marginals.sites(slice(None)), eta)
    centre, base, coefficients = gaussian.mean, mean_structured(field), gaussian.coefficients
    if shift is not None:
        centre, base = centre + shift.eta.T, base + shift.structured.T
        coefficients = coefficients + shift.coefficients.T
    # zeta's share is its variance over that of eta given the other sites.
    zeta_share = field.iid_variance * (1 / gaussian.variance - gaussian.weight)
    follows = 1 - zeta_share.clip(0, 1)
    # The draw's own arrays are reused: they are large, and fresh memory is slow.
    change, structured = drawn.eta.T, drawn.structured.T
    np.subtract(eta, change, out=change)
    change *= follows
    structured += change
    structured += base - follows * centre
    delta = np.matmul(drawn.coefficients.T + coefficients, field.basis.x, out=change)
    return eta, structured, np.subtract(structured, delta, out=delta)
