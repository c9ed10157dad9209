"""Weighted draws of (theta, coefficients), in pieces that threads may take in any order."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import gammaln, logsumexp, ndtr, softmax

from bayesmeth._core.engine import Engine, EPEngine
from bayesmeth._core.ep import propagate
from bayesmeth._core.exact.annealing import Annealing
from bayesmeth._core.exact.grid import Realisation, filtered
from bayesmeth._core.hyperparameters import log_prior
from bayesmeth._core.integration import Integrated
from bayesmeth._core.kalman import iid_variances
from bayesmeth._core.lanes import WIDTH
from bayesmeth._core.laplace import MAX_STEPS, move_to, newton, start_cold
from bayesmeth._core.likelihood import TOTAL, VALUE, Factors, add_up
from bayesmeth._core.solver import (
    SparseSolver,
    find_marginals,
    held,
    state_size,
    suits_filter,
    workspace,
)
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError
from bayesmeth.model.spec import Model, structured

# The importance distribution: a Student mixture for theta, and one Student for z.

_FREEDOM = 7.0
# This share of each distribution is drawn from a much wider one, which bounds the weights.
_DEFENCE, _WIDER, _WIDE_FREEDOM = 0.08, 1.6, 4.0
_LARGEST_WEIGHT, _MOST_ADDED = 4.0, 40


@dataclass(frozen=True)
class Student:
    """A defended Student distribution, for a target of this mean and covariance."""

    mean: np.ndarray
    covariance: np.ndarray

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        wide = rng.random(count) < _DEFENCE
        freedom = np.where(wide, _WIDE_FREEDOM, self._freedom)
        radius = np.where(wide, _WIDER, 1.0) * np.sqrt(freedom / rng.chisquare(freedom))
        unit = rng.standard_normal((count, len(self.mean))) * radius[:, None]
        return self.mean + unit @ np.linalg.cholesky(self.covariance).T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        d, root = len(self.mean), np.linalg.cholesky(self.covariance)
        squared = (np.linalg.solve(root, (points - self.mean).T) ** 2).sum(axis=0)
        parts = [
            np.log(share)
            + gammaln((freedom + d) / 2)
            - gammaln(freedom / 2)
            - d / 2 * np.log(np.pi * freedom * scale**2)
            - (freedom + d) / 2 * np.log1p(squared / (freedom * scale**2))
            for share, scale, freedom in (
                (1 - _DEFENCE, 1.0, self._freedom),
                (_DEFENCE, _WIDER, _WIDE_FREEDOM),
            )
        ]
        return np.logaddexp(*parts) - np.log(np.diag(root)).sum()

    @property
    def _freedom(self) -> float:
        return _FREEDOM + len(self.mean) / 4

    def refit(self, points: np.ndarray, log_weight: np.ndarray) -> "Student":
        """Move towards the weighted moments, as far as they stand out from their own noise."""
        d = len(self.mean)
        if d == 0 or not np.isfinite(log_weight).any():
            return self
        weight, root = softmax(log_weight), np.linalg.cholesky(self.covariance)
        noise = d * (weight @ weight)
        unit = np.linalg.solve(root, (points - self.mean).T)
        shift = unit @ weight
        shift *= max(0.0, 1 - noise / max(shift @ shift, 1e-12))
        unit -= shift[:, None]
        variances, axes = np.linalg.eigh((unit * weight) @ unit.T)
        # Sampling alone spreads the eigenvalues this far (Marchenko and Pastur 1967).
        low, high = max(0.0, 1 - 1.5 * noise**0.5) ** 2, (1 + noise**0.5) ** 2
        variances = np.where((low < variances + 1e-9) & (variances < high), 1.0, variances)
        scaled = root @ axes * np.sqrt(variances.clip(0.25, 9.0))
        return Student(self.mean + root @ shift, scaled @ scaled.T)


def standard(d: int) -> Student:
    return Student(np.zeros(d), np.eye(d))


@dataclass(frozen=True)
class StudentMixture:
    parts: list[Student]
    shares: np.ndarray

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        counts = rng.multinomial(count, self.shares)
        return np.vstack([part.draw(rng, n) for part, n in zip(self.parts, counts, strict=True)])

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """[components, points], shares included."""
        own = np.array([part.log_density(points) for part in self.parts])
        return own + np.log(self.shares)[:, None]

    def refit(self, points: np.ndarray, log_weight: np.ndarray) -> "StudentMixture":
        """One step of EM. Every part keeps a share of the draws, whatever its mass seems to be."""
        densities = self.log_densities(points)
        owned = densities - logsumexp(densities, axis=0) + log_weight
        parts = [part.refit(points, own) for part, own in zip(self.parts, owned, strict=True)]
        return StudentMixture(parts, _defended(softmax(logsumexp(owned, axis=1))))


def around_modes(integrated: Integrated) -> StudentMixture:
    parts = [Student(mode.centre, mode.scale @ mode.scale.T) for mode in integrated.modes]
    return StudentMixture(parts, _defended(integrated.mode_shares()))


def covering(
    mixture: StudentMixture, points: np.ndarray, log_density: np.ndarray
) -> StudentMixture:
    """`mixture`, with parts added on the ridges and plateaus where it falls short of the target.

    `log_density` is that of the normalised target at `points`.
    """
    for _ in range(_MOST_ADDED):
        densities = mixture.log_densities(points)
        shortfall = log_density - logsumexp(densities, axis=0)
        worst = shortfall.argmax()
        if shortfall[worst] < np.log(_LARGEST_WEIGHT):
            break
        part = Student(points[worst], mixture.parts[densities[:, worst].argmax()].covariance)
        share = min(0.2, 2 * np.exp(log_density[worst] - part.log_density(points[[worst]])[0]))
        mixture = StudentMixture(
            [*mixture.parts, part], np.append(mixture.shares * (1 - share), share)
        )
    return mixture


def _defended(shares: np.ndarray) -> np.ndarray:
    return 0.85 * shares / shares.sum() + 0.15 / len(shares)


# Bends the proposal along coefficients whose posterior is skewed.
#
# Where a covariate separates the data, its coefficient has a wall on one side and only the prior on
# the other. No ellipse fits several such at once, but each can be straightened by itself.

_KNOTS = np.linspace(-2.5, 2.5, 11)
_LINE = np.sinh(np.linspace(-4.5, 4.5, 64))
# A wall moves a little with the other parameters, so the proposal must not stop dead at it.
_LEAST_SLOPE = 0.3
_STRAIGHT = 0.25


class Warp(NamedTuple):
    """Along `direction`, a piecewise linear map that takes `_KNOTS` to `images`."""

    direction: np.ndarray
    images: np.ndarray


def warp(warps: list[Warp], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row of z through all the warps, the last first, and the log Jacobian."""
    log_jacobian = np.zeros(len(z))
    for direction, images in reversed(warps):
        along = z @ direction
        piece = np.searchsorted(_KNOTS[1:-1], along)
        slope = (np.diff(images) / np.diff(_KNOTS))[piece]
        z = z + np.outer(images[piece] + slope * (along - _KNOTS[piece]) - along, direction)
        log_jacobian += np.log(slope)
    return z, log_jacobian


def straighten(
    log_density: Callable[[np.ndarray], np.ndarray], directions: np.ndarray
) -> list[Warp]:
    """Warps under which the density is nearly standard normal on a line along each direction."""
    warps: list[Warp] = []
    for direction in directions:
        z, log_jacobian = warp(warps, np.outer(_LINE, direction))
        level = np.nan_to_num(log_density(z) + log_jacobian, nan=-np.inf)
        height = np.exp(level - level.max())
        mass = np.append(0, np.cumsum((height[1:] + height[:-1]) * np.diff(_LINE)))
        quantiles = np.interp(ndtr(_KNOTS) * mass[-1], mass, _LINE)
        if np.abs(quantiles - _KNOTS).max() > _STRAIGHT:
            rises = np.maximum(np.diff(quantiles), _LEAST_SLOPE * np.diff(_KNOTS))
            images, middle = np.append(0, np.cumsum(rises)), len(_KNOTS) // 2
            warps.append(Warp(direction, images + quantiles[middle] - images[middle]))
    return warps


# What a set of importance weights says of its own mean.


def log_mean(log_weight: np.ndarray) -> float:
    return float(logsumexp(log_weight)) - math.log(len(log_weight))


def effective_count(log_weight: np.ndarray) -> float:
    return float(1 / (softmax(log_weight) ** 2).sum())


def standard_error(log_weight: np.ndarray) -> float:
    """Of `log_mean`."""
    n = len(log_weight)
    return math.sqrt(max(n / effective_count(log_weight) - 1, 0) / (n - 1))


def tail_index(log_weight: np.ndarray) -> float:
    """Pareto k: the shape of a generalised Pareto distribution fitted to the largest weights, by
    Zhang and Stephens's (2009) method. From 1 / 2 up their variance is infinite."""
    n = math.ceil(min(len(log_weight) / 5, 3 * math.sqrt(len(log_weight))))
    weights = np.exp(np.sort(log_weight)[-n - 1 :] - log_weight.max())
    excess = weights[1:] - weights[0]
    if n < 5 or excess[-1] < 1e-9:
        return 0.0
    count, quartile = 30 + math.isqrt(n), max(excess[int(n / 4 + 0.5) - 1], 1e-12 * excess[-1])
    rates = 1 / excess[-1] + (1 - np.sqrt(count / (np.arange(count) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-np.outer(rates, excess)).mean(axis=1)
    rate = softmax(n * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = (np.log1p(-rate * excess).sum() + 5) / (n + 10)  # with a weak prior at 1 / 2
    # The fit takes no account of scale, so it can find a tail among weights that hardly differ.
    # Their log ratios to the least of them have the mean k if there is one (Hill 1975).
    largest = np.sort(log_weight)[-math.isqrt(len(log_weight)) - 1 :]
    return float(min(shape, 1.5 * (largest[1:] - largest[0]).mean()))


# The likelihood of eight draws of (theta, coefficients) at a time: cheaply by EP, or exactly.
#
# The coefficients are drawn as mean(theta) + L(theta)^-T z, from EP's Gaussian given theta. That
# takes out funnels, scales and collinearity, and leaves a z that is nearly standard normal.

# Neither tolerance bears on the answer, only on the spread of the weights.
_PLACING, _SCREENING = 0.05, 0.05


def suits_grid(model: Model) -> bool:
    """Whether the grid filter can give the likelihood. If not, annealing does."""
    is_scalar = suits_filter(model) and state_size(model) == 1
    return is_scalar and (model.response.is_concave or not model.latent)


def settled_factors(design: Design, theta: np.ndarray) -> Factors:
    """EP's factors at one point, well converged. Under separation EP creeps for many sweeps."""
    engine = EPEngine(design)
    if np.isnan(engine.log_density(theta[None], 1e-5)[0]):
        engine.laplace_density(theta[None])
    return Factors(*(each[:, 0].copy() for each in engine.solver.factors))


class Conditional:
    """Working memory for one thread. Every method takes exactly eight rows."""

    def __init__(self, design: Design, start: Factors):
        self.engine, self._start = EPEngine(design, sparse=not suits_grid(design.model)), start
        self.solver, self.likelihood, self.hyperprior = self.engine.problem
        self.basis = self.solver.basis
        # The same prior, with factors of its own and the coefficients held.
        self.given = held(self.solver)
        if self.engine.is_sparse:
            own = SparseSolver.of(design.model, self.solver.elimination, self.given.basis, 0)
            self.given = own._replace(theta=self.solver.theta, prior=self.solver.prior)
        else:
            self.given = self.given._replace(**workspace(len(start.centre), 1, 1)._asdict())
        self._restart()

    def place(self, theta: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients, log p(theta, coefficients) |dc / dz|, and EP's log p(y, theta)."""
        solver, p = self.solver, z.shape[1]
        move_to(solver, self.hyperprior, theta)
        of_theta = np.array([log_prior(self.hyperprior, point) for point in theta])
        marginal = self._propagate(solver, _PLACING) + of_theta
        if failed := np.isnan(marginal).any():
            marginal = self.engine.laplace_density(theta, _PLACING)
        find_marginals(solver)
        factor, step, diagonal = solver.normal.gram, z.T.copy(), np.arange(p)
        for i in reversed(range(p)):
            step[i] /= factor[i, i]
            step[:i] -= factor[i, :i] * step[i]
        coefficients = solver.normal.coefficients[:p] + step
        for own, fitted in zip(self.given.factors, solver.factors, strict=True):
            own[:] = fitted
        density = self._log_prior(coefficients) - np.log(factor[diagonal, diagonal]).sum(axis=0)
        if failed:
            self._restart()
        return coefficients.T, density + of_theta, marginal

    def directions(self, theta: np.ndarray) -> np.ndarray:
        """For each coefficient as the user knows it, the unit vector in z that moves it most."""
        p = len(self.basis.back)
        self.place(theta, np.zeros((WIDTH, p)))
        factor = self.solver.normal.gram[:p, :p, 0]
        rows = solve_triangular(factor, self.basis.back.T, lower=True, check_finite=False).T
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    def screen(self, coefficients: np.ndarray) -> np.ndarray:
        """Roughly log p(y | theta, coefficients), for the draws just placed."""
        self._hold(coefficients)
        if not structured(self.engine.design.model):
            return self._from_cold()
        value = self._propagate(self.given, _SCREENING)
        return (
            np.where(np.isnan(value), self._from_cold(), value) if np.isnan(value).any() else value
        )

    def fit(self, theta: np.ndarray, coefficients: np.ndarray) -> None:
        """Give `given` EP's factors for these draws."""
        move_to(self.solver, self.hyperprior, theta)
        self._hold(coefficients)
        self._from_cold()

    def realisations(self) -> list[Realisation]:
        """What the grid filter needs of each draw just fitted."""
        (centre, slope, weight), solver = self.given.factors, self.given
        transition, noise = (table[solver.steps.kind, 0, 0] for table in solver.prior[:2])
        offset = self.engine.observed.offset[:, None]
        rows = [a.T.copy() for a in (solver.track.offset + offset, transition, noise)]
        by_lane = np.repeat(solver.theta.T[..., None], WIDTH, axis=2)
        guide = weight.T.copy(), (slope + weight * (centre + offset)).T.copy()
        lanes = zip(*rows, iid_variances(solver), by_lane, *guide, strict=True)
        return [Realisation(*lane) for lane in lanes]

    def on_grid(self, draw: Realisation, level: int) -> float:
        return filtered(self.engine.family, self.engine.observed, draw, level)

    def _restart(self) -> None:
        start_cold(self.solver, self.engine.observed)
        for own, start in zip(self.solver.factors, self._start, strict=True):
            own[:] = start[:, None]

    def _propagate(self, solver: Any, tolerance: float) -> np.ndarray:
        propagate(solver, self.likelihood, tolerance, 1.0 if self.likelihood.is_concave else 0.5)
        return self.likelihood.state[VALUE].copy()

    def _log_prior(self, coefficients: np.ndarray) -> np.ndarray:
        log_precision, slopes = (
            self.solver.theta[self.solver.prior.coefficients_row],
            coefficients[1:],
        )
        total = 0.5 * len(slopes) * (log_precision - math.log(2 * math.pi))
        total -= 0.5 * np.exp(log_precision) * (slopes**2).sum(axis=0)
        if precision := self.basis.intercept_precision:
            intercept = self.basis.back[0] @ coefficients
            total += 0.5 * (math.log(precision / (2 * math.pi)) - precision * intercept**2)
        return total

    def _hold(self, coefficients: np.ndarray) -> None:
        self.given.track.offset[:] = np.einsum("jt,lj->tl", self.basis.x, coefficients)

    def _from_cold(self) -> np.ndarray:
        """EP from the mode. A lane in which it fails keeps Laplace's value and factors."""
        model, solver, state = self.engine.design.model, self.given, self.likelihood.state
        if not model.latent:
            solver.factors.centre[:] = solver.track.offset
            add_up(self.likelihood, solver.theta, solver.factors)
            return state[TOTAL].copy()
        start_cold(solver, self.engine.observed)
        newton(solver, self.likelihood, _SCREENING, 0, MAX_STEPS)
        rough, factors = state[VALUE].copy(), [each.copy() for each in solver.factors]
        # If the sites are independent, every cavity is exact already.
        value = self._propagate(solver, _SCREENING if structured(model) else math.inf)
        failed = ~np.isfinite(value)
        for own, kept in zip(solver.factors, factors, strict=True):
            own[:, failed] = kept[:, failed]
        return np.where(failed, rough, value)


_PIECE = 16 * WIDTH
OTHER_METHODS = 'use the method "pymc" or "stan"'


def whole_batches(count: float) -> int:
    return math.ceil(count / WIDTH) * WIDTH


class WeightedDraws(NamedTuple):
    theta: np.ndarray  # [n, d]
    z: np.ndarray  # [n, p], before any warp
    coefficients: np.ndarray  # [n, p], in the rotated basis
    screened: np.ndarray  # the stand-in for log p(y | theta, coefficients) in `log_weight`
    log_weight: np.ndarray
    log_theta_weight: np.ndarray  # were the coefficients summed out by EP

    def join(self, other: "WeightedDraws") -> "WeightedDraws":
        return WeightedDraws(*map(np.concatenate, zip(self, other, strict=True)))


@dataclass
class ImportanceSampler:
    design: Design
    start: Factors
    hyperparameters: StudentMixture
    standardised: Student
    rng: np.random.Generator
    map: Callable[..., Iterable[Any]]
    warps: list[Warp] = field(default_factory=list)

    def draw(self, count: int) -> WeightedDraws:
        """`count` is a multiple of eight."""
        theta, z = (
            self.hyperparameters.draw(self.rng, count),
            self.standardised.draw(self.rng, count),
        )
        theta = theta[_neighbours_together(theta)]
        bent, log_jacobian = warp(self.warps, z)
        cuts = range(_PIECE, count, _PIECE)
        pieces = self.map(self._evaluate, np.split(theta, cuts), np.split(bent, cuts))
        coefficients, screened, joint, marginal = map(np.concatenate, zip(*pieces, strict=True))
        of_theta = logsumexp(self.hyperparameters.log_densities(theta), axis=0)
        of_z = self.standardised.log_density(z)
        # A failure is forgiven only where the proposal, far wider than the target, hardly reaches.
        failed, density = ~np.isfinite(joint + marginal), of_theta + of_z
        if (density[failed] > np.quantile(density, 0.02)).any():
            raise FitError(
                "the latent field could not be fitted at some likely values of the parameters; "
                f"give them tighter priors, or {OTHER_METHODS}"
            )
        joint[failed] = marginal[failed] = -np.inf
        log_weight = joint + log_jacobian - density
        return WeightedDraws(theta, z, coefficients, screened, log_weight, marginal - of_theta)

    def adapt(self, draws: WeightedDraws) -> None:
        self.hyperparameters = self.hyperparameters.refit(draws.theta, draws.log_theta_weight)
        self.standardised = self.standardised.refit(draws.z, draws.log_weight)

    def straighten(self, theta: np.ndarray) -> None:
        """Fit the warps at this one point."""

        def log_density(z: np.ndarray) -> np.ndarray:
            return self._evaluate(np.tile(theta, (len(z), 1)), z)[2]

        with np.errstate(all="ignore"):
            directions = Conditional(self.design, self.start).directions(np.tile(theta, (WIDTH, 1)))
            self.warps = straighten(log_density, directions)
        self.standardised = standard(len(directions))

    def on_grid(
        self, draws: WeightedDraws, chosen: np.ndarray, levels: tuple[int, ...]
    ) -> np.ndarray:
        """[levels, chosen]: log p(y | theta, coefficients) by the grid filter."""

        def batch(rows: np.ndarray) -> list[list[float]]:
            conditional = Conditional(self.design, self.start)
            with np.errstate(all="ignore"):
                conditional.fit(draws.theta[rows], draws.coefficients[rows])
                drawn = conditional.realisations()
            return [[conditional.on_grid(each, level) for each in drawn] for level in levels]

        return np.hstack(list(self.map(batch, chosen.reshape(-1, WIDTH))))

    def by_annealing(self, draws: WeightedDraws, chosen: np.ndarray, stages: int) -> np.ndarray:
        """The same for any process, as the logarithm of an unbiased estimate."""

        def batch(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            conditional = Conditional(self.design, self.start)
            with np.errstate(all="ignore"):  # Overflow rejects a move.
                conditional.fit(draws.theta[rows], draws.coefficients[rows])
                annealing = Annealing(conditional.given, conditional.likelihood, rng)
                return annealing.log_likelihood(stages)

        batches = chosen.reshape(-1, WIDTH)
        return np.concatenate(list(self.map(batch, batches, self.rng.spawn(len(batches)))))

    def _evaluate(self, theta: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each piece starts afresh, so that no result depends on which thread ran what before."""
        if z.shape[1] == 0:  # a Gaussian response, whose coefficients the Kalman filter sums out
            marginal = Engine(self.design).log_density(theta, 1e-8)
            return z, marginal, marginal, marginal
        conditional, parts = Conditional(self.design, self.start), []
        with np.errstate(all="ignore"):
            for first in range(0, len(theta), WIDTH):
                rows = slice(first, first + WIDTH)
                coefficients, density, marginal = conditional.place(theta[rows], z[rows])
                screened = conditional.screen(coefficients)
                parts.append((coefficients, screened, screened + density, marginal))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _neighbours_together(points: np.ndarray) -> np.ndarray:
    """An order in which each eight points are close, for warm starts: the leaves of a k-d tree."""
    if len(points) <= WIDTH or points.shape[1] == 0:
        return np.arange(len(points))
    order = np.argsort(points[:, points.var(axis=0).argmax()], kind="stable")
    halves = np.split(order, [len(points) // WIDTH // 2 * WIDTH])
    return np.concatenate([half[_neighbours_together(points[half])] for half in halves])
