"""The Gaussian approximation to the latent field at one point of theta, and algebra with it.

The evaluators put eight points of theta in the lanes. Here all lanes hold the same point, and
differ in their right-hand side: eight columns of the covariance, or eight draws.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayesmeth._core import ep, processes
from bayesmeth._core.engine import Engine
from bayesmeth._core.jit import compiled
from bayesmeth._core.kalman import assemble, solve
from bayesmeth._core.lanes import WIDTH, lanes
from bayesmeth._core.problem import move_to
from bayesmeth._core.smoother import smooth_means, take_step
from bayesmeth._errors import FitError

_TOLERANCE_A_SITE = {"laplace": 1e-9, "ep": 1e-7}


class GaussianFit(NamedTuple):
    """Each site's eta is N(mean, variance), under factors exp(slope u - weight u^2 / 2) with
    u = eta - mean."""

    theta: np.ndarray
    coefficients: np.ndarray  # their mean, in the engine's basis
    mean: np.ndarray
    variance: np.ndarray
    slope: np.ndarray
    weight: np.ndarray


class Shift(NamedTuple):
    """Displacements of the whole field, one in each column."""

    coefficients: np.ndarray  # [p, n], in the engine's basis
    eta: np.ndarray  # [T, n]
    structured: np.ndarray  # [T, n]: eta without zeta


def gaussians(engine: Engine, theta: np.ndarray) -> list[GaussianFit]:
    """The engine's approximation at each row of `theta`."""
    found, problem = [], engine.problem
    factors, track, normal = problem.work
    tolerance = _TOLERANCE_A_SITE[engine.method] * len(track.mean)
    for first in range(0, len(theta), WIDTH):
        batch = theta[first : first + WIDTH]
        if not np.isfinite(engine.log_density(batch, tolerance)).all():
            raise FitError(
                "the fit of the latent field did not converge at likely hyperparameters; "
                "give them or the coefficients tighter priors, or try another method"
            )
        ep.smooth(problem, engine.variances)
        for lane, point in enumerate(batch):
            mean, weight = track.mean[:, lane].copy(), factors.weight[:, lane].copy()
            slope = factors.slope[:, lane] - weight * (mean - factors.centre[:, lane])
            coefficients = normal.coefficients[: len(problem.basis.back), lane].copy()
            variance = engine.variances.of_eta[:, lane].copy()
            found.append(GaussianFit(point, coefficients, mean, variance, slope, weight))
    return found


class LatentField:
    """One Gaussian, less its mean. It takes over the engine's memory until the next one does."""

    def __init__(self, engine: Engine, gaussian: GaussianFit):
        self.engine, self.gaussian = engine, gaussian
        _, self.steps, layout, self.basis, self.prior, self.work, warm = engine.problem
        warm[0] = False
        move_to(layout, self.steps, self.prior, gaussian.theta[None].copy())
        self.iid_variance = float(np.exp(-self.prior.theta[processes.IID, 0]))
        self.size = p = len(self.basis.back)
        self.work.factors.centre[:] = 0.0
        self.work.factors.weight[:] = gaussian.weight[:, None]
        self._filter(0.0)
        solve(self.prior, self.basis, self.work.normal)
        # L, where L L' is the coefficients' precision.
        self.factor = np.tril(self.work.normal.gram[:p, :p, 0])

    def respond(self, on_eta: np.ndarray | float, on_coefficients: np.ndarray) -> Shift:
        """The covariance of the field with each of up to eight sums a'eta + b'c.

        That is how far the mean moves when such a sum is added to the log density.
        """
        n, normal = on_coefficients.shape[1], self.work.normal
        self._filter(on_eta)
        normal.gradient[: self.size, :n] += on_coefficients
        solve(self.prior, self.basis, normal)
        take_step(self.basis, self.work)
        return self._smooth(n)

    def follow(self, coefficients: np.ndarray) -> Shift:
        """How the field's mean follows up to eight displacements of the coefficients."""
        n = coefficients.shape[1]
        self.work.factors.slope[:] = 0.0
        self.work.normal.coefficients[: self.size, :n] = coefficients
        return self._smooth(n)

    def coefficients_from(self, normals: np.ndarray) -> np.ndarray:
        """Displacements of the coefficients, from columns of standard normals."""
        return solve_triangular(self.factor, normals, trans="T", lower=True)

    def draw(self, coefficients: np.ndarray, rng: np.random.Generator) -> Shift:
        """The rest of the field given each column of `coefficients` (Durbin and Koopman 2002).

        A draw from the prior is corrected by the smoother, run on its own pseudo-observations.
        """
        weight, iid, (factors, track, normal) = self.gaussian.weight, self.iid_variance, self.work
        transition = np.ascontiguousarray(self.prior.transition[..., 0])
        values, vectors = np.linalg.eigh(self.prior.noise[..., 0])
        root = np.ascontiguousarray(vectors * np.sqrt(values.clip(0))[:, None])
        states = np.zeros((len(weight) + 1, transition.shape[1], WIDTH))
        eta, structured = np.empty((2, coefficients.shape[1], len(weight)))
        for first in range(0, len(eta), WIDTH):
            part = slice(first, first + WIDTH)
            _perturb(rng, self.steps.kind, transition, root, weight, iid, states, factors.slope)
            normal.coefficients[: self.size, : len(eta[part])] = coefficients[:, part]
            smooth_means(self.steps, self.prior, self.basis, self.work)
            _complete(
                rng, weight, iid, states, factors.slope, track.mean, eta[part], structured[part]
            )
        return Shift(coefficients, eta.T, structured.T)

    def _filter(self, on_eta: np.ndarray | float) -> None:
        self.work.factors.slope[:] = on_eta
        self.work.track.offset[:] = 0.0
        self.work.normal.coefficients[:] = 0.0
        assemble(self.steps, self.prior, self.basis, self.work)

    def _smooth(self, n: int) -> Shift:
        factors, track, normal = self.work
        smooth_means(self.steps, self.prior, self.basis, self.work)
        zeta = self.iid_variance * (factors.slope - factors.weight * track.mean)
        return Shift(
            normal.coefficients[: self.size, :n].copy(),
            track.mean[:, :n].copy(),
            (track.mean - zeta)[:, :n],
        )


@compiled
def _perturb(
    rng: np.random.Generator,
    kind: np.ndarray,
    transition: np.ndarray,
    root: np.ndarray,
    weight: np.ndarray,
    iid: float,
    states: np.ndarray,
    slope: np.ndarray,
) -> None:
    """Draw the process from its prior into states[1:], and give the factors their noise less it."""
    order, state = states.shape[1], lanes(states)
    buffer = np.empty((1, WIDTH))
    for t in range(len(kind)):
        for i in range(order):
            state[t + 1, i] = 0.0
        for j in range(order):
            for lane in range(WIDTH):
                buffer[0, lane] = rng.standard_normal()
            for i in range(order):
                a, b = transition[kind[t], i, j], root[kind[t], i, j]
                state[t + 1, i] += a * state[t, j] + b * lanes(buffer)[0]
        noise_sd = math.sqrt(weight[t] * (1 + weight[t] * iid))
        for lane in range(WIDTH if noise_sd > 0 else 0):
            buffer[0, lane] = rng.standard_normal()
        lanes(slope)[t] = noise_sd * lanes(buffer)[0] - weight[t] * state[t + 1, 0]


@compiled
def _complete(
    rng: np.random.Generator,
    weight: np.ndarray,
    iid: float,
    states: np.ndarray,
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
            structured[lane, t] = states[t + 1, 0, lane] + smoothed[t, lane] - zeta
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
    """Under rw1 the intercept includes the walk's mean over the fitted sites: these weights."""
    fitted = engine.design.fitted[engine.kept]
    return fitted / fitted.sum() if engine.steps.process == processes.RW1 else None


def read_off(engine: Engine, coefficients: np.ndarray, structured: np.ndarray) -> np.ndarray:
    """The parameters of one field, or of one in each column."""
    values = engine.problem.basis.back @ coefficients
    if (weights := walk_weights(engine)) is not None:
        # The columns of the basis are centred, so the structured part averages c_0 + delta.
        values[0] += weights @ structured - coefficients[0]
    return values


def mean_structured(field: LatentField) -> np.ndarray:
    return field.gaussian.mean - field.iid_variance * field.gaussian.slope


def parameters(field: LatentField) -> LinearParameters:
    engine, p = field.engine, field.size
    root = np.zeros((p, p + 1))
    root[:, :p] = field.basis.back @ field.coefficients_from(np.eye(p))
    if walk_weights(engine) is not None:
        along = with_parameter(field, 0)
        root[0, :p] = field.factor.T @ along.coefficients[:, 0]
        variance = read_off(engine, along.coefficients, along.structured)[0, 0]
        root[0, p] = np.sqrt(max(variance - root[0] @ root[0], 0.0))
    return LinearParameters(
        read_off(engine, field.gaussian.coefficients, mean_structured(field)), root
    )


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
    on_coefficients[0] = 0.0
    # With zeta summed out, a pull of a * stiffness on eta is a pull of a on the structured part.
    stiffness = 1 + field.work.factors.weight * field.iid_variance
    shift = field.respond(weights[:, None] * stiffness, on_coefficients)
    return shift._replace(eta=shift.structured / stiffness)
