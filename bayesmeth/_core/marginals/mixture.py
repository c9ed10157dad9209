"""The posterior of one design: its marginals, mixed over the points of theta."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri, roots_hermitenorm, softmax

from bayesmeth._core.checks import FAR_OFF
from bayesmeth._core.engine import Engine, EPEngine
from bayesmeth._core.integration import MAX_LATTICE_DIMENSION, Integrated, lattice
from bayesmeth._core.lanes import WIDTH
from bayesmeth._core.likelihood import holds_weights
from bayesmeth._core.marginals import tables
from bayesmeth._core.marginals.gaussian import (
    GaussianFit,
    LatentField,
    LinearParameters,
    Shift,
    gaussians,
    mean_field,
    parameters,
    read_off,
    walk_weights,
    with_nodes,
)
from bayesmeth._core.marginals.levels import Levels, corrected_tables, mix_levels
from bayesmeth._core.marginals.strategies import LOPSIDED, Marginals, marginals
from bayesmeth._core.modes import rules
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError
from bayesmeth.model.spec import is_sum

# The posterior of theta: points to mix over, draws and moments.

# From a quadrature rule over theta to a few points to mix over.


class Points(NamedTuple):
    theta: np.ndarray  # [k, d]
    weight: np.ndarray  # [k]
    of_node: np.ndarray  # for each node of the rule, the point that stands for it


def stratified_normals(rng: np.random.Generator, rows: int, count: int) -> np.ndarray:
    """Standard normals, with one in each of `count` equally likely strata of every row."""
    strata = rng.permuted(np.tile(np.arange(count), (rows, 1)), axis=1)
    return ndtri((strata + rng.uniform(1e-9, 1, strata.shape)) / count)


def nearest_mode(integrated: Integrated) -> np.ndarray:
    lengths = [
        (np.linalg.solve(mode.scale, (integrated.theta - mode.centre).T) ** 2).sum(axis=0)
        for mode in integrated.modes
    ]
    return np.argmin(lengths, axis=0)


def on_spheres(integrated: Integrated) -> bool:
    """Whether the nodes are those of a central composite design at each mode."""
    rule = rules(integrated.theta.shape[1])
    return len(integrated.theta) == len(integrated.modes) * (1 + len(rule.inner) + len(rule.outer))


def weighted_moments(theta: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and covariance."""
    weight = weight / weight.sum()
    offsets = theta - weight @ theta
    return weight @ theta, (offsets.T * weight) @ offsets


def condense(integrated: Integrated, most: int) -> Points:
    """The rule's own nodes if they are few, and else the centres of weighted clusters of them.

    Clusters stay within a mode, and are spread out again to nearly its covariance.
    """
    theta, weight = integrated.theta, integrated.weight
    if len(theta) <= most:
        return Points(theta, weight, np.arange(len(theta)))
    owner = nearest_mode(integrated)
    mass = np.bincount(owner, weight)
    modes = np.flatnonzero(mass)
    counts = 1 + (max(most - len(modes), 0) * np.sqrt(mass) / np.sqrt(mass).sum()).astype(int)
    centres: list[np.ndarray] = []
    of_node = np.zeros(len(theta), dtype=int)
    for index in modes:
        own, scale = (owner == index) & (weight > 0), integrated.modes[index].scale
        mean = weighted_moments(theta[own], weight[own])[0]
        z = np.linalg.solve(scale, (theta[own] - mean).T).T
        found, label = _clusters(z, weight[own], counts[index])
        of_node[own] = len(centres) + label
        between, total = (
            weighted_moments(found, np.bincount(label, weight[own])),
            weighted_moments(z, weight[own]),
        )
        values, axes = np.linalg.eigh(between[1])
        ratio = np.diag(axes.T @ total[1] @ axes) / np.maximum(values, 1e-12)
        centres.extend(mean + (found @ axes * np.sqrt(ratio.clip(1, 3))) @ axes.T @ scale.T)
    return Points(np.array(centres), np.bincount(of_node, weight), of_node)


def _clusters(z: np.ndarray, weight: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Weighted k-means from a greedy start: the centres, and each point's."""
    centres = z[[np.argmax(weight)]]
    for _ in range(count - 1):
        gain = np.sqrt(weight) * cdist(z, centres, "sqeuclidean").min(axis=1)
        centres = np.vstack([centres, z[np.argmax(gain)]])
    for _ in range(10):
        label = np.unique(cdist(z, centres).argmin(axis=1), return_inverse=True)[1]
        sums = [np.bincount(label, weight * column) for column in z.T]
        centres = np.array(sums).T / np.bincount(label, weight)[:, None]
    return centres, label


# Continuous draws of theta, from the weighted nodes of a quadrature rule.
#
# A node is drawn by its weight and blurred by a normal kernel. That widens the distribution, so the
# draws are then pulled back in.

# The kernel's width in standard deviations. Half of a lattice's spacing leaves no ripple.
_BLUR = 0.65
_DRAWS_AT_ONCE = 256


def draw_theta(
    integrated: Integrated, widest_spacing: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The draws, and the node that each came from."""
    theta, weight, d = integrated.theta, integrated.weight, len(widest_spacing)
    ends = np.cumsum(weight)
    places = (np.arange(count) + rng.random()) / count * ends[-1]
    node = rng.permutation(np.searchsorted(ends, places))
    drawn, owner = theta[node], nearest_mode(integrated)
    if d == 0:
        return drawn, node
    for index in np.unique(owner[node]):
        own, here, scale = owner == index, owner[node] == index, integrated.modes[index].scale
        noise = stratified_normals(rng, d, here.sum()).T
        if len(theta) == len(integrated.modes):
            drawn[here] += noise @ scale.T
        elif on_spheres(integrated):
            drawn[here] = _shrink(drawn[here], noise, *weighted_moments(theta[own], weight[own]))
        else:
            axes, lengths, _ = np.linalg.svd(_BLUR * scale)
            longest = 0.5 / np.abs(axes / widest_spacing[:, None]).max(axis=0)
            kernel = axes * np.minimum(lengths, longest)
            drawn[here] = _sharpen(drawn[here] + noise @ kernel.T, kernel, integrated)
    return drawn, node


def moment_nodes(integrated: Integrated) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the weighted_moments of one hyperparameter at a time.

    They are the rule's own, unless it has one node a mode, which stands for the normal there.
    """
    theta, weight = integrated.theta, integrated.weight
    if len(theta) > len(integrated.modes):
        return theta, weight
    z, shares = roots_hermitenorm(12)
    sd = np.array([np.linalg.norm(mode.scale, axis=1) for mode in integrated.modes])
    nodes = np.concatenate(theta + z[:, None, None] * sd)
    return nodes, np.outer(shares / shares.sum(), weight).ravel()


def _shrink(
    nodes: np.ndarray, noise: np.ndarray, mean: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """For a nearly normal mode: keep its mean and covariance (Liu and West 2001)."""
    values, axes = np.linalg.eigh(covariance)
    blur = _BLUR * noise @ (axes * np.sqrt(values.clip(0))).T
    return mean + (nodes - mean + blur) / np.hypot(1, _BLUR)


def _sharpen(blurred: np.ndarray, kernel: np.ndarray, integrated: Integrated) -> np.ndarray:
    """For any shape: a step of half the mean shift undoes the blur to second order, because
    blurring is a diffusion, which moves mass at half the gradient of the log density."""
    whiten, held = np.linalg.inv(kernel).T, integrated.weight > 0
    nodes, log_weight = integrated.theta[held], np.log(integrated.weight[held])
    for first in range(0, len(blurred), _DRAWS_AT_ONCE):
        some = blurred[first : first + _DRAWS_AT_ONCE]
        distances = cdist(some @ whiten, nodes @ whiten, "sqeuclidean")
        some += 0.5 * (softmax(log_weight - distances / 2, axis=1) @ nodes - some)
    return blurred


# The posterior of theta, as marginals need it: in less time if large, more finely if wide.

_LARGE, _LARGE_UNDER_A_SUM = 5000, 2000  # fitted sites
_WIDE = 0.5  # a standard deviation of theta


def explore(design: Design, kind: type[Engine], integration: str = "auto") -> Integrated:
    engine = kind(design)
    is_dear = len(engine.free) > MAX_LATTICE_DIMENSION and is_sum(design.model)
    if integration == "auto" and is_dear and design.fitted.sum() > _LARGE_UNDER_A_SUM:
        # Importance sampling would take minutes, and marginals need far less than the evidence.
        try:
            integrated = engine.integrate("ccd")
        except FitError:
            return engine.integrate("eb")
        return replace(integrated, converged=integrated.error < FAR_OFF)
    if engine.matches_moments and engine.free and design.fitted.sum() > _LARGE:
        # A lattice would take ten times as long, for a gain that shows in the evidence alone.
        with suppress(FitError):
            if integration == "auto" and (integrated := engine.integrate("ccd")).converged:
                return integrated
    integrated = engine.integrate(integration)
    return _refine(engine, integrated) if integration == "auto" else integrated


def _refine(engine: Engine, integrated: Integrated) -> Integrated:
    """A few nodes that suffice for the evidence miss the moments of exp(theta) in a wide mode."""
    d, modes = len(engine.free), integrated.modes
    if not (0 < d <= MAX_LATTICE_DIMENSION and on_spheres(integrated)):
        return integrated
    if np.linalg.norm(modes[0].scale, axis=1).max() < _WIDE:
        return integrated
    finer = lattice(
        engine.log_density,
        modes,
        engine.starts.widest_spacing,
        1.25,
        5.0 + d,
        engine.budget,
    )
    if not np.isfinite(finer.error):
        return integrated
    return replace(
        integrated, theta=finer.theta, weight=np.exp(finer.log_weight - finer.log_evidence)
    )


# The posterior of one design: its marginals, mixed over the points of theta.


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
        # Only the sparse solver can draw where weights are negative, or shift each term of a sum.
        family, by_ep = design.model.response, strategy == "tilted"
        is_positive = family.is_concave or (by_ep and holds_weights(family, design.fitted.sum()))
        sparse = not is_positive or (is_sum(design.model) and not by_ep)
        kind = EPEngine if by_ep else Engine
        self.engine = kind(design, every_site=True, sparse=sparse)
        self.n_sites = len(design.row)
        cost = self.n_sites**2 if strategy == "full" else self.n_sites
        self.points = condense(integrated, point_count(cost))
        self.parts = []
        for gaussian in gaussians(self.engine, self.points.theta):
            field = LatentField(self.engine, gaussian)
            own = parameters(field)
            self.parts.append(Part(gaussian, own, marginals(field, own, strategy)))

    def for_draws(self) -> tuple[Engine, list[Part]]:
        """The filter knows a sum of terms only as a whole, so the sparse solver draws them."""
        if self.engine.is_sparse or not is_sum(self.engine.design.model):
            return self.engine, self.parts
        engine = Engine(self.engine.design, every_site=True, sparse=True)
        return engine, [p._replace(gaussian=with_nodes(engine, p.gaussian)) for p in self.parts]

    def parameter_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of the intercept and of each coefficient."""
        means = np.array([part.marginals.mean for part in self.parts])
        sds = np.array([part.marginals.sd for part in self.parts])
        mean = self.points.weight @ means
        sd = np.sqrt(self.points.weight @ (sds**2 + (means - mean) ** 2))
        return self.engine.design.prior_means + mean, sd

    def lopsided(self) -> np.ndarray:
        """Which parameters the data bound on one side only."""
        skewness = self.points.weight @ [part.marginals.skewness for part in self.parts]
        return np.abs(skewness) > LOPSIDED

    def levels(self, threshold: float, scores: np.ndarray, threads: int = 1) -> Levels:
        family, parts = self.engine.family, [part.marginals.sites for part in self.parts]
        shares, offset = self.points.weight, self.engine.observed.offset
        return mix_levels(family, offset, parts, shares, threshold, scores, threads)


def ep_levels(
    design: Design, integrated: Integrated, n_points: int, threshold: float, scores: np.ndarray
) -> Levels:
    """The levels of an EP mixture, without the work that only its parameters need."""
    engine, points = EPEngine(design, every_site=True), condense(integrated, n_points)
    parts = [corrected_tables(LatentField(engine, g)) for g in gaussians(engine, points.theta)]
    return mix_levels(
        engine.family, engine.observed.offset, parts, points.weight, threshold, scores
    )


# Joint draws: the Gaussian's at each point of theta, each quantity carried to its own marginal.


class JointDraws(NamedTuple):
    parameters: np.ndarray  # [draws, p]
    eta: np.ndarray  # [draws with sites, T]
    structured: np.ndarray  # eta without zeta
    delta: np.ndarray | None
    nodes: np.ndarray  # of all terms in their own order, under the sparse solver


def draw(
    mixture: Mixture, point: np.ndarray, with_sites: np.ndarray, rng: np.random.Generator
) -> JointDraws:
    """A draw at each of the points numbered in `point`. Those marked get the sites too."""
    engine, parts = mixture.for_draws()
    p, n_sites = engine.solver.basis.x.shape
    parameters = np.empty((len(point), p))
    eta, structured, delta = np.empty((3, with_sites.sum(), n_sites))
    nodes = np.empty((len(eta), len(parts[0].gaussian.nodes)))
    for index in np.unique(point):
        part, here = parts[index], point == index
        normals = stratified_normals(rng, p + 1, here.sum())
        deviations = part.parameters.root @ normals
        if (whole := with_sites[here]).any():
            field = LatentField(engine, part.gaussian)
            drawn = field.draw(field.coefficients_from(normals[:p, whole]), rng)
            deviations[:, whole] = read_off(engine, drawn)
            rows = here[with_sites]
            shift = part.marginals.shift
            nodes[rows] = part.gaussian.nodes + (drawn.nodes + (shift.nodes if shift else 0)).T
            eta[rows], structured[rows], delta[rows] = _carry_sites(field, part, drawn)
        scores = np.ascontiguousarray(deviations.T / part.parameters.sd)
        tables.carry(part.marginals.parameters, scores)
        parameters[here] = scores
    design = engine.design
    if (offset := engine.observed.offset).any():
        eta, structured = eta + offset, structured + offset
    if (weights := walk_weights(engine)) is not None:
        delta -= ((nodes if engine.is_sparse else delta) @ weights)[:, None]
    if engine.is_sparse:
        nodes = nodes[:, engine.solver.elimination.rank]
    has_terms = len(design.model.latent) > bool(design.model.iid)
    parameters += design.prior_means
    return JointDraws(parameters, eta, structured, delta if has_terms else None, nodes)


def _carry_sites(field: LatentField, part: Part, drawn: Shift) -> tuple[np.ndarray, ...]:
    """eta goes to its marginal, and its parts follow by their regression on it."""
    gaussian, shift = part.gaussian, part.marginals.shift
    eta = np.ascontiguousarray(drawn.eta.T / np.sqrt(gaussian.variance))
    tables.carry(part.marginals.sites(slice(None)), eta)
    centre, base, coefficients = (
        gaussian.mean,
        mean_field(field).structured.T,
        gaussian.coefficients,
    )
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
