"""The Gaussian approximation to the latent field at one point of theta, and algebra with it.

The evaluators put eight points of theta in the lanes. Here all lanes hold the same point, and
differ in their right-hand side: eight columns of the covariance, or eight draws.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import log_ndtr

from bayesmeth._core import cubes
from bayesmeth._core.engine import Engine
from bayesmeth._core.jit import compiled, kernel
from bayesmeth._core.kalman import KalmanSolver, iid_variances, solve
from bayesmeth._core.lanes import WIDTH
from bayesmeth._core.marginals import tables
from bayesmeth._core.solver import (
    assemble,
    find_marginals,
    find_means,
    process_sampler,
    reset,
    set_prior,
    smooth_means,
)
from bayesmeth._errors import FitError

_NEWTON_TOLERANCE, _EP_TOLERANCE = 1e-9, 1e-7  # a site


class GaussianFit(NamedTuple):
    """Each site's eta is N(mean, variance), under factors exp(slope u - weight u^2 / 2) with
    u = eta - mean."""

    theta: np.ndarray  # every hyperparameter, fixed or free, the same in all lanes
    coefficients: np.ndarray  # their mean, in the engine's basis
    mean: np.ndarray
    variance: np.ndarray
    slope: np.ndarray
    weight: np.ndarray
    third: np.ndarray  # under EP, as in `Likelihood`; else empty
    nodes: np.ndarray = np.empty(0)  # their mean, under the sparse solver


class Shift(NamedTuple):
    """Displacements of the whole field, one in each column."""

    coefficients: np.ndarray  # [p, n], in the engine's basis
    eta: np.ndarray  # [T, n]
    structured: np.ndarray  # [T, n]: eta without zeta
    nodes: np.ndarray  # [nodes, n]; only the sparse solver has any


def gaussians(engine: Engine, theta: np.ndarray) -> list[GaussianFit]:
    """The engine's approximation at each row of `theta`."""
    found, solver = [], engine.solver
    factors, normal = solver.factors, solver.normal
    tolerance = len(solver.mean) * (_EP_TOLERANCE if engine.matches_moments else _NEWTON_TOLERANCE)
    for first in range(0, len(theta), WIDTH):
        batch = theta[first : first + WIDTH]
        if not np.isfinite(engine.log_density(batch, tolerance)).all():
            raise FitError(
                "the fit of the latent field did not converge at likely hyperparameters; "
                "give them or the coefficients tighter priors, or try another method"
            )
        find_marginals(solver)
        for lane in range(len(batch)):
            point = np.repeat(solver.theta[:, [lane]], WIDTH, axis=1)
            mean, weight = solver.mean[:, lane].copy(), factors.weight[:, lane].copy()
            slope = factors.slope[:, lane] - weight * (mean - factors.centre[:, lane])
            coefficients = normal.coefficients[: len(solver.basis.back), lane].copy()
            variance = solver.variance[:, lane].copy()
            third = engine.problem.likelihood.third[:, lane].copy()
            own = mean, variance, slope, weight, third, _nodes(engine)[:, lane].copy()
            found.append(GaussianFit(point, coefficients, *own))
    return found


def with_nodes(engine: Engine, gaussian: GaussianFit) -> GaussianFit:
    """A fit by the filter, with the means of its nodes from an engine with the sparse solver."""
    pull = gaussian.slope + gaussian.weight * gaussian.mean
    none = np.zeros((len(gaussian.coefficients), 1))
    return gaussian._replace(
        nodes=LatentField(engine, gaussian).respond(pull[:, None], none).nodes[:, 0]
    )


def _nodes(engine: Engine) -> np.ndarray:
    return engine.solver.track.values if engine.is_sparse else np.empty((0, WIDTH))


class LatentField:
    """One Gaussian, less its mean. It takes over the engine's memory until the next one does."""

    def __init__(self, engine: Engine, gaussian: GaussianFit):
        self.engine, self.gaussian = engine, gaussian
        self.solver, self.basis = engine.solver, engine.solver.basis
        self.solver.warm[0] = False
        self.solver.theta[:] = gaussian.theta
        set_prior(self.solver)
        self.iid_variance = float(iid_variances(self.solver)[0])
        self.size = p = len(self.basis.back)
        self.solver.factors.centre[:] = 0.0
        self.solver.factors.weight[:] = gaussian.weight[:, None]
        self._filter(0.0)
        solve(self.solver)
        # L, where L L' is the coefficients' precision.
        self.factor = np.tril(self.solver.normal.gram[:p, :p, 0])

    def respond(self, on_eta: np.ndarray | float, on_coefficients: np.ndarray) -> Shift:
        """The covariance of the field with each of up to eight sums a'eta + b'c.

        That is how far the mean moves when such a sum is added to the log density.
        """
        n, normal = on_coefficients.shape[1], self.solver.normal
        self._filter(on_eta)
        normal.gradient[: self.size, :n] += on_coefficients
        solve(self.solver)
        find_means(self.solver)
        return self._shift(n)

    def follow(self, coefficients: np.ndarray) -> Shift:
        """How the field's mean follows up to eight displacements of the coefficients."""
        n = coefficients.shape[1]
        self.solver.factors.slope[:] = 0.0
        self.solver.normal.coefficients[: self.size, :n] = coefficients
        smooth_means(self.solver)
        return self._shift(n)

    def coefficients_from(self, normals: np.ndarray) -> np.ndarray:
        """Displacements of the coefficients, from columns of standard normals."""
        return solve_triangular(self.factor, normals, trans="T", lower=True)

    def draw(self, coefficients: np.ndarray, rng: np.random.Generator) -> Shift:
        """The rest of the field given each column of `coefficients`."""
        if not self.engine.is_sparse:
            return self._simulation_smoother(coefficients, rng)
        parts = []
        for first in range(0, coefficients.shape[1], WIDTH):
            mean = self.follow(coefficients[:, first : first + WIDTH])
            nodes, structured, eta = (
                a[:, : mean.eta.shape[1]] for a in self.solver.deviations(rng)
            )
            parts.append((mean.eta + eta, mean.structured + structured, mean.nodes + nodes))
        return Shift(coefficients, *map(np.hstack, zip(*parts, strict=True)))

    def cubed_covariances(self, third: np.ndarray, *, roughly: bool = False) -> np.ndarray:
        """For each site i, the sum over all sites j of third_j cov(eta_i, eta_j)^3.

        `roughly` allows the filter to leave out the coefficients that no site follows closely.
        """
        if self.engine.is_sparse:
            return cubes.cubed_covariances(self.solver, cubes.regressions(self.solver), 0, third)[0]
        shared = loadings(self)
        if roughly:
            unit = shared / np.sqrt(self.gaussian.variance)[:, None]
            axes = np.linalg.eigh(np.einsum("ti,tj->ij", unit * (unit**2).sum(1)[:, None], unit))[1]
            shared = shared @ axes[:, np.abs(unit @ axes).max(axis=0) > _STRONG][:, -_MOST_STRONG:]
        return cubed_covariances(self.solver, self.gaussian, third, shared)

    def _simulation_smoother(self, coefficients: np.ndarray, rng: np.random.Generator) -> Shift:
        """A draw from the prior is corrected by the smoother, run on its own pseudo-observations
        (Durbin and Koopman 2002). That needs weights that are not negative."""
        weight, iid, solver = self.gaussian.weight, self.iid_variance, self.solver
        factors, normal = solver.factors, solver.normal
        draw_process = process_sampler(solver, rng)
        eta, structured = np.empty((2, coefficients.shape[1], len(weight)))
        for first in range(0, len(eta), WIDTH):
            part = slice(first, first + WIDTH)
            process = draw_process()
            _perturb(rng, weight, iid, process, factors.slope)
            normal.coefficients[: self.size, : len(eta[part])] = coefficients[:, part]
            smooth_means(solver)
            _complete(
                rng, weight, iid, process, factors.slope, solver.mean, eta[part], structured[part]
            )
        return Shift(coefficients, eta.T, structured.T, np.empty((0, len(eta))))

    def _filter(self, on_eta: np.ndarray | float) -> None:
        self.solver.factors.slope[:] = on_eta
        reset(self.solver)
        assemble(self.solver)

    def _shift(self, n: int) -> Shift:
        solver, factors, normal = self.solver, self.solver.factors, self.solver.normal
        zeta = self.iid_variance * (factors.slope - factors.weight * solver.mean)
        return Shift(
            normal.coefficients[: self.size, :n].copy(),
            solver.mean[:, :n].copy(),
            (solver.mean - zeta)[:, :n],
            _nodes(self.engine)[:, :n].copy(),
        )


@compiled
def _perturb(
    rng: np.random.Generator, weight: np.ndarray, iid: float, process: np.ndarray, slope: np.ndarray
) -> None:
    """Give the factors their noise, less a draw of the process."""
    for t in range(len(weight)):
        noise_sd = math.sqrt(weight[t] * (1 + weight[t] * iid))
        for lane in range(WIDTH):
            noise = noise_sd * rng.standard_normal() if noise_sd > 0 else 0.0
            slope[t, lane] = noise - weight[t] * process[t, lane]


@compiled
def _complete(
    rng: np.random.Generator,
    weight: np.ndarray,
    iid: float,
    process: np.ndarray,
    slope: np.ndarray,
    smoothed: np.ndarray,
    eta: np.ndarray,
    structured: np.ndarray,
) -> None:
    """Add the smoother's correction to the prior draw, and draw zeta given the sum."""
    for t in range(len(weight)):
        shrink = 1 / (1 + weight[t] * iid)
        zeta_sd = math.sqrt(iid * shrink)
        for lane in range(len(eta)):
            zeta = iid * (slope[t, lane] - weight[t] * smoothed[t, lane])
            structured[lane, t] = process[t, lane] + smoothed[t, lane] - zeta
            eta[lane, t] = shrink * structured[lane, t] + zeta_sd * rng.standard_normal()


# The intercept and the coefficients as users see them: linear functions of the field.


class LinearParameters(NamedTuple):
    """They are mean + root z. All of z but its last entry also gives the engine's coefficients."""

    mean: np.ndarray  # [p]
    root: np.ndarray  # [p, p + 1]

    @property
    def sd(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)


def walk_weights(engine: Engine) -> np.ndarray | None:
    """The intercept includes each walk's mean over the fitted sites: these weights, on the sites or
    under the sparse solver on the nodes."""
    design = engine.design
    if engine.is_sparse:
        return engine.solver.elimination.level_weights(design.fitted)
    fitted, process = design.fitted[engine.kept], design.model.process
    return fitted / fitted.sum() if process and process.has_level else None


def read_off(engine: Engine, field: Shift) -> np.ndarray:
    """The parameters of the field in each column, less their prior means."""
    values = engine.solver.basis.back @ field.coefficients
    if (weights := walk_weights(engine)) is None:
        return values
    if engine.is_sparse:
        values[0] += weights @ field.nodes
    else:  # The columns of the basis are centred, so the structured part averages c_0 + delta.
        values[0] += weights @ field.structured - field.coefficients[0]
    return values


def mean_field(field: LatentField) -> Shift:
    fit = field.gaussian
    structured = fit.mean - field.iid_variance * fit.slope
    return Shift(*(each[:, None] for each in (fit.coefficients, fit.mean, structured, fit.nodes)))


def parameters(field: LatentField) -> LinearParameters:
    engine, p = field.engine, field.size
    root = np.zeros((p, p + 1))
    root[:, :p] = field.basis.back @ field.coefficients_from(np.eye(p))
    if walk_weights(engine) is not None:
        along = with_parameter(field, 0)
        root[0, :p] = field.factor.T @ along.coefficients[:, 0]
        variance = read_off(engine, along)[0, 0]
        root[0, p] = np.sqrt(max(variance - root[0] @ root[0], 0.0))
    return LinearParameters(read_off(engine, mean_field(field))[:, 0], root)


def covariance_with_eta(field: LatentField) -> np.ndarray:
    """By [site, parameter]."""
    back = field.basis.back
    covariance = loadings(field) @ (back @ field.coefficients_from(np.eye(field.size))).T
    if walk_weights(field.engine) is not None:
        covariance[:, :1] = with_parameter(field, 0).eta[:, :1]
    return covariance


def loadings(field: LatentField) -> np.ndarray:
    """U by [site, coefficient]: the coefficients add U U' to the covariance of eta."""
    units = field.coefficients_from(np.eye(field.size))
    starts = range(0, field.size, WIDTH)
    return np.hstack([field.follow(units[:, first : first + WIDTH]).eta for first in starts])


def with_parameter(field: LatentField, index: int) -> Shift:
    """The field's covariance with one parameter, in every lane."""
    on_coefficients = np.repeat(field.basis.back[index][:, None], WIDTH, axis=1)
    if index > 0 or (weights := walk_weights(field.engine)) is None:
        return field.respond(0.0, on_coefficients)
    if field.engine.is_sparse:
        field.solver.track.pull[:] = weights[:, None]
        shift = field.respond(0.0, on_coefficients)
        field.solver.track.pull[:] = 0.0
        return shift
    on_coefficients[0] = 0.0
    # With zeta summed out, a pull of a * stiffness on eta is a pull of a on the structured part.
    stiffness = 1 + field.solver.factors.weight * field.iid_variance
    shift = field.respond(weights[:, None] * stiffness, on_coefficients)
    return shift._replace(eta=shift.structured / stiffness)


# Skewed marginals from a third cumulant, and the sums of cubed covariances that give it.

_STRONG, _MOST_STRONG = 0.25, 4  # a correlation of a site with a direction of the coefficients
_SHAPES = np.sinh(np.linspace(0, 3, 61))


def skew_normal(mean: np.ndarray, sd: np.ndarray, skewness: np.ndarray) -> np.ndarray:
    """Tables of skew-normal distributions. A skewness beyond their range, about 1, is cut."""
    reached, standard = _standard_skew_normals()
    place = np.interp(np.abs(skewness), reached, np.arange(len(reached)))
    below = np.minimum(place.astype(int), len(reached) - 2)
    along = (place - below)[:, None]
    shape = (1 - along) * standard[below] + along * standard[below + 1]
    shape = np.where(skewness[:, None] < 0, -shape[:, ::-1], shape)
    return mean[:, None] + sd[:, None] * shape


@cache
def _standard_skew_normals() -> tuple[np.ndarray, np.ndarray]:
    """The skewness of each of `_SHAPES`, and its table at mean 0 and variance 1."""
    grid, step = np.linspace(-6, 6, 601, retstep=True)
    standard = np.empty((len(_SHAPES), len(tables.SCORES)))
    for shape, table in zip(_SHAPES, standard, strict=True):
        log_density = np.maximum(log_ndtr(shape * grid) - grid**2 / 2, -200)
        tables.from_grid(grid[0], step, log_density, np.exp(log_density), table)
    standard[0] = tables.SCORES
    mean = _SHAPES * np.sqrt(2 / np.pi / (1 + _SHAPES**2))
    sd = np.sqrt(1 - mean**2)
    return (4 - np.pi) / 2 * (mean / sd) ** 3, (standard - mean[:, None]) / sd[:, None]


def skewness_from_others(
    gaussian: GaussianFit, cubed: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """What the other sites' tilted distributions add to each site's skewness, to first order.

    `cubed` is as `LatentField.cubed_covariances`. Where that would take too long, none is added.
    """
    if gaussian.third.any():
        with suppress(cubes.TooDense):
            cubed_sd = gaussian.variance**1.5
            return cubed(gaussian.third) / cubed_sd - gaussian.third * cubed_sd
    return np.zeros(len(gaussian.mean))


def cubed_covariances(
    solver: KalmanSolver, gaussian: GaussianFit, third: np.ndarray, shared: np.ndarray
) -> np.ndarray:
    """For each site i, the sum over all sites j of third_j cov(eta_i, eta_j)^3, in O(T p^3).

    For i < j the covariance is g_j' G_(j-1) ... G_(i+1) h_i + u_j'u_i: the filter's response to a
    pull at i, and the coefficients' part. So its cube is carried along the genome as a tensor.
    `solver` has filtered `gaussian`, and `shared` has the u, as from `loadings`.
    """
    covariance, shrink = (
        solver.track.covariance[: len(third), :, 0],
        solver.track.shrink[: len(third), :1],
    )
    order = covariance.shape[1]
    onward = solver.prior.transition[..., 0][np.roll(solver.steps.kind, -1)]
    precision = gaussian.weight * shrink[:, 0]
    forget = np.eye(order) - (precision[:, None] * covariance)[..., None] * np.eye(order)[0]
    step = onward @ forget

    # N_t, the information on the next site's state from all later sites.
    later = np.zeros_like(step)
    _gather_information(step, precision, later)
    source = shrink * np.einsum("tij,tj->ti", onward, covariance)
    sensor = shrink * np.eye(order)[0] - np.einsum("tji,tjk,tk->ti", step, later, source)

    total = third * gaussian.variance**3
    source, sensor = np.hstack([source, shared]), np.hstack([sensor, shared])
    backwards = (each[::-1].copy() for each in (step.transpose(0, 2, 1), sensor, source, third))
    return total + _sweep(step, source, sensor, third) + _sweep(*backwards)[::-1]


@kernel
def _gather_information(step: np.ndarray, precision: np.ndarray, later: np.ndarray) -> None:
    """N_(t-1) = G_t' N_t G_t + precision_t e_1 e_1'"""
    order = step.shape[1]
    for t in range(len(step) - 1, 0, -1):
        later[t - 1, 0, 0] = precision[t]
        for i in range(order):
            for j in range(order):
                for k in range(order):
                    for m in range(order):
                        later[t - 1, i, j] += step[t, k, i] * later[t, k, m] * step[t, m, j]


def _sweep(
    step: np.ndarray, source: np.ndarray, sensor: np.ndarray, third: np.ndarray
) -> np.ndarray:
    size, out = source.shape[1], np.zeros(len(third))
    _carry_cubes(step, source, sensor, third, np.zeros(size**3), np.empty(step.shape[1]), out)
    return out


@kernel
def _carry_cubes(
    step: np.ndarray,
    source: np.ndarray,
    sensor: np.ndarray,
    third: np.ndarray,
    tensor: np.ndarray,
    old: np.ndarray,
    out: np.ndarray,
) -> None:
    """At each site: read the tensor, move its state's part on along each axis, and add the site."""
    order, size = step.shape[1], source.shape[1]
    for t in range(len(third)):
        for a in range(size):
            for b in range(size):
                start, total = (a * size + b) * size, 0.0
                for c in range(size):
                    total += tensor[start + c] * sensor[t, c]
                out[t] += total * sensor[t, a] * sensor[t, b]
        along, first, second = 1, size, size * size
        for _ in range(3):
            for a in range(size):
                for b in range(size):
                    start = a * first + b * second
                    for j in range(order):
                        old[j] = tensor[start + j * along]
                    for i in range(order):
                        total = 0.0
                        for j in range(order):
                            total += step[t, i, j] * old[j]
                        tensor[start + i * along] = total
            along, first, second = first, second, along
        for a in range(size if third[t] != 0 else 0):
            for b in range(size):
                start, scale = (a * size + b) * size, third[t] * source[t, a] * source[t, b]
                for c in range(size):
                    tensor[start + c] += scale * source[t, c]
