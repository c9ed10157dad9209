"""The latent field of one piece of a block, given the coefficients.

Nothing is kept from one pass to the next. So a block's answer depends on its request alone,
wherever and however often it is worked out.
"""

import math
import threading
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from bayesmeth._blocks.store import OBSERVED, Arrays
from bayesmeth._blocks.tiling import Piece
from bayesmeth._core import basis, ep
from bayesmeth._core.engine import Engine
from bayesmeth._core.hyperparameters import hyperprior
from bayesmeth._core.kalman import (
    EXPONENT,
    VOLUME,
    KalmanSolver,
    assemble,
    iid_variances,
)
from bayesmeth._core.lanes import WIDTH, allocate
from bayesmeth._core.laplace import MAX_STEPS, move_to, newton, start_cold
from bayesmeth._core.likelihood import (
    COARSE,
    DAMPING,
    FLOOR,
    MISMATCH,
    TOTAL,
    VALUE,
    Factors,
    Observations,
    likelihood,
    match_moments,
)
from bayesmeth._core.marginals.gaussian import GaussianFit, cubed_covariances, skewness_from_others
from bayesmeth._core.marginals.levels import Levels, mix_levels, tilted_tables
from bayesmeth._core.smoother import sum_cubes
from bayesmeth._core.solver import (
    Workspace,
    find_marginals,
    find_means,
    find_variances,
    held,
    kalman_solver,
    steps_between,
    workspace,
)
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError
from bayesmeth.families.base import Family
from bayesmeth.terms.base import Places

_ROUGH = 0.01  # the error a site at which EP takes over from Newton's method
_EXACT = 1e-12
_SHARED_SWEEPS = (0, 2)  # in which the coefficients' part of each variance is worked out
_NUDGE = 0.02  # of a linear predictor or of theta, for the slopes of EP's correction
_NUDGED_SWEEPS = 4
_memory = threading.local()


class Request(NamedTuple):
    """What a pass asks of every block."""

    shell: Design  # without sites
    candidates: basis.Candidates  # without sites
    columns: np.ndarray  # of x, that the model holds
    coefficients: np.ndarray  # in the basis of those columns
    theta: np.ndarray  # [n, d]
    engine: type[Engine]  # whose method is wanted
    tolerance: float  # a site
    root: np.ndarray  # [p, r]: EP takes the coefficients to have the covariance `root` `root`'


def _workspace(n_sites: int, n_columns: int, order: int) -> Workspace:
    """A thread's own, reused because fresh pages cost as much as a pass of the filter."""
    held = getattr(_memory, "shape", (0, 0, 0))
    if n_sites > held[0] or n_columns > held[1] or order != held[2]:
        _memory.shape = shape = max(n_sites + n_sites // 8, held[0]), max(n_columns, held[1]), order
        _memory.arrays = workspace(*shape)
    return _memory.arrays


class BlockSolver:
    """A `Solver` of one piece. It takes over its thread's working memory until the next does."""

    def __init__(self, arrays: Arrays, sites: slice, request: Request) -> None:
        def read(name: str | int) -> np.ndarray:
            return arrays[name][sites].astype(float)

        shell, self.n_sites = request.shell, sites.stop - sites.start
        self.family = shell.model.response
        self.observed = Observations._make([*map(read, OBSERVED), 0.0])
        segment = arrays["segment"][sites].astype(np.int64)
        self.fitted = self.observed.size > 0
        places = Places(segment - segment[0], read("position"), self.fitted)
        steps, self._hyperprior = (
            steps_between(shell.model, places),
            hyperprior(shell.model),
        )
        centred = np.empty((len(request.candidates.mean), self.n_sites))
        for column in request.columns.tolist():
            centred[column] = read(column) - request.candidates.mean[column]
        self.basis = basis.rotate(request.candidates._replace(centred=centred), request.columns)
        self.offset = np.einsum("j,jt->t", request.coefficients, self.basis.x)
        work = _workspace(self.n_sites, len(self.basis.x), len(steps.order))
        self.solver = held(kalman_solver(shell.model, steps, self.basis, work))
        self.own(self.solver.track.offset)[:] = self.offset[:, None]
        self.theta, self.totals, self.warm = self.solver.theta, self.solver.totals, self.solver.warm
        self.factors = Factors(*map(self.own, self.solver.factors))
        self.mean, self.variance = self.own(self.solver.mean), self.own(self.solver.variance)
        self._root, self._sweep = request.root, 0
        self.is_normal = self.family.is_normal
        # With no variance at any site, there is nothing for EP to improve on.
        self.matches_moments = not self.is_normal and bool(shell.model.latent or self._root.size)
        self._likelihood = likelihood(self.family, self.observed)

    def own(self, array: np.ndarray) -> np.ndarray:
        """The part of an array of the workspace that these sites use."""
        return array[: self.n_sites]

    def move_to(self, theta: np.ndarray) -> None:
        move_to(self.solver, self._hyperprior, np.ascontiguousarray(theta))

    def filter(self) -> None:
        assemble(self.solver)

    def normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """By lane, the Gram matrix and the gradient in the coefficients."""
        assemble(self.solver._replace(basis=self.basis))
        p, normal = len(self.basis.x), self.solver.normal
        lower = np.tril(normal.gram[:p, :p].transpose(2, 0, 1))
        return lower + np.tril(lower, -1).transpose(0, 2, 1), normal.gradient[:p].T.copy()

    def means(self) -> np.ndarray:
        """Of eta, after the filter."""
        find_means(self.solver)
        return self.own(self.solver.mean)

    def variances(self, *, shared: bool = False) -> np.ndarray:
        """Of eta, after the filter: given the coefficients, or with their `shared` uncertainty."""
        find_variances(self._uncertain() if shared else self.solver)
        return self.variance

    def _uncertain(self) -> KalmanSolver:
        """The solver in a basis whose coefficients are standard normal."""
        gram = self.solver.normal.gram
        gram[:] = np.eye(len(gram))[..., None]
        return self.solver._replace(basis=self._whitened)

    @cached_property
    def _whitened(self) -> basis.Basis:
        return self.basis._replace(x=np.einsum("jk,jt->kt", self._root, self.basis.x, order="C"))

    def find_marginals(self) -> None:
        """EP's evidence is stationary in the variances, so their small shared part may lag."""
        find_marginals(self.solver)
        if self._sweep in _SHARED_SWEEPS:
            given = self.variance[:, :1].copy()
            self._shared = self.variances(shared=True)[:, :1] - given
        else:
            self.variance += self._shared
        self._sweep += 1

    def third(self) -> np.ndarray:
        """By site, as in `Likelihood`, after `converge`."""
        return self._matcher.third() if self.matches_moments else np.zeros(self.n_sites)

    def cubes(self) -> np.ndarray:
        """Both results of `sum_cubes` in a row, after `converge`."""
        third = allocate(self.n_sites)
        third[:] = self.third()[:, None]
        return np.vstack(sum_cubes(self._uncertain(), third))[:, 0]

    def nudged_cubes(self, theta: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """After `converge`: the correction given the coefficients, with a point of theta and
        offsets [site, lane] for each lane. All get as many sweeps, so differences are smooth."""
        matching = likelihood(self.family, self.observed, ep=True)
        matching.state[DAMPING], matching.state[COARSE] = self._matcher.state[DAMPING, 0], 1.0
        matching.state[FLOOR] = self._matcher.state[FLOOR]
        self.own(self.solver.track.offset)[:] = self.offset[:, None] + offsets
        self.move_to(theta)
        for _ in range(_NUDGED_SWEEPS):
            find_marginals(self.solver)
            self.variance += self._shared
            match_moments(matching, self.theta, self.factors, self.mean, self.variance)
        self.filter()
        return sum_cubes(self.solver, matching.third)[0]

    def respond(self, pull: np.ndarray) -> np.ndarray:
        """By lane, how the sum of `pull` times the mean of eta follows the coefficients.

        It replaces the factors' slopes, and leaves half that sum's variance as the exponent.
        """
        factors = self.solver.factors
        self.own(factors.slope)[:], self.own(factors.centre)[:] = pull, self.offset[:, None]
        self.solver.warm[0] = False
        return self.normal_equations()[1]

    def find_mode(self, tolerance: float) -> np.ndarray:
        """Expand each likelihood at the mode. Returns their sum by lane, or NaN."""
        solver, state = self.solver, self._likelihood.state
        if not solver.warm[0]:
            start_cold(solver, self.observed)
        newton(solver, self._likelihood, tolerance * self.n_sites, 0, MAX_STEPS)
        solver.warm[0] = True
        return np.where(np.isnan(state[VALUE]), np.nan, state[TOTAL])

    def converge(self, theta: np.ndarray, tolerance: float) -> float:
        """Leave EP's factors for one point in every lane. Returns its evidence, or NaN."""
        self.move_to(theta[None])
        likelihood = self.find_mode(_ROUGH if self.matches_moments else _EXACT)[0]
        if not self.matches_moments:
            self.filter()
            return float(likelihood + self.totals[:, 0].sum())
        self._matcher = _Matcher(self.family, self.observed)
        np.maximum(self.factors.weight, 0.0, out=self.factors.weight)
        ep.propagate(self, self._matcher, ep.ERROR_A_MISMATCH * tolerance * self.n_sites, 1.0)
        self.filter()
        return float(self._matcher.state[VALUE, 0])


class _Matcher:
    """EP's costly step for a single point of theta: the lanes hold sites with equal counts."""

    def __init__(self, family: Family, observed: Observations) -> None:
        fitted = np.flatnonzero(observed.size)
        order = fitted[np.lexsort((observed.value[fitted], observed.size[fitted]))]
        value, size = observed.value[order], observed.size[order]
        first = np.flatnonzero((np.diff(value, prepend=-1) != 0) | (np.diff(size, prepend=-1) != 0))
        lengths = np.diff(first, append=len(order))
        rank = np.arange(len(order)) - np.repeat(first, lengths)
        starts = np.flatnonzero(rank % WIDTH == 0)
        filled = np.diff(starts, append=len(order))
        # Rows are ordered by how many lanes they fill. A spare lane repeats the last site.
        starts, filled = starts[np.argsort(filled, kind="stable")], np.sort(filled)
        self._sites = order[starts[:, None] + np.minimum(np.arange(WIDTH), filled[:, None] - 1)]
        self._bounds = np.searchsorted(filled, np.arange(WIDTH + 1), side="right")
        rows = observed._replace(value=value[starts], size=size[starts])
        self._likelihood = likelihood(family, rows, ep=True, held=family.has_plateau)
        self._rows, self._n_sites = allocate(5, len(starts)), len(observed.size)
        self.state = np.zeros_like(self._likelihood.state)
        self.floor = self._likelihood.floor

    def match_moments(
        self, theta: np.ndarray, factors: Factors, mean: np.ndarray, variance: np.ndarray
    ) -> None:
        """From the first lane to all."""
        single = [each[:, 0].copy() for each in (*factors, mean, variance)]
        for rows, values in zip(self._rows, single, strict=True):
            values.take(self._sites, out=rows)
        total, (observed, state, third, *_) = np.zeros(2), self._likelihood
        state[[DAMPING, COARSE, FLOOR]] = self.state[[DAMPING, COARSE, FLOOR]]
        for filled in range(1, WIDTH + 1):
            some = slice(*self._bounds[filled - 1 : filled + 1])
            *own, means, variances = self._rows[:, some]
            counts = observed._replace(value=observed.value[some], size=observed.size[some])
            own_rows = self._likelihood._replace(observed=counts, third=third[some])
            match_moments(own_rows, theta, Factors(*own), means, variances)
            total += state[[TOTAL, MISMATCH], :filled].sum(axis=1)
        for factor, rows, values in zip(factors, self._rows, single, strict=False):
            values[self._sites] = rows
            factor[:] = values[:, None]
        self.state[[TOTAL, MISMATCH]] = total[:, None]

    def third(self) -> np.ndarray:
        """By site, as in `Likelihood`."""
        third = np.zeros(self._n_sites)
        third[self._sites] = self._likelihood.third
        return third


# What a thread or a worker does with one block.


class Summary(NamedTuple):
    """log p(y | c + u, theta) near the coefficients c, at each point of theta. It is about

        height + gradient'u - u' gram u / 2 + volume + drift'u.

    Laplace's method takes the mode of the first three terms, and adds the others there: minus half
    the field's log determinant, and its slope. Under EP they are zero.
    """

    height: np.ndarray  # [n]
    gradient: np.ndarray  # [n, p]
    gram: np.ndarray  # [n, p, p]
    volume: np.ndarray  # [n]
    drift: np.ndarray  # [n, p]
    extent: np.ndarray  # [p]: the largest absolute value in each column
    cubes: np.ndarray  # for corrected EP, `BlockSolver.cubes` at the first point; else empty

    @classmethod
    def from_vector(cls, vector: np.ndarray, n: int, p: int) -> "Summary":
        """From all its numbers in a row."""
        shapes = (n,), (n, p), (n, p, p), (n,), (n, p), (p,)
        *parts, cubes = np.split(vector, np.cumsum([math.prod(shape) for shape in shapes]))
        return cls._make([*map(np.reshape, parts, shapes), cubes])

    def plus(self, other: "Summary") -> "Summary":
        sums = Summary._make(a + b for a, b in zip(self, other, strict=True))
        return sums._replace(extent=np.maximum(self.extent, other.extent))


def summarise(arrays: Arrays, pieces: tuple[Piece, ...], request: Request) -> Summary:
    """NaN where the field has no fit."""
    parts = []
    for sign, sites in pieces:
        block = BlockSolver(arrays, sites, request)
        cubes = np.empty(0)
        with np.errstate(invalid="ignore", over="ignore"):
            if request.engine.matches_moments and block.matches_moments:
                evidence = block.converge(request.theta[0], request.tolerance)
                cubes = block.cubes() if request.engine.corrects else cubes
                batches = _by_ep(block, request, evidence)
            else:
                batches = _by_laplace(block, request)
        n = len(request.theta)
        sums = (sign * np.concatenate(each)[:n] for each in zip(*batches, strict=True))
        extent = np.abs(block.basis.x).max(axis=1, where=block.fitted, initial=0.0)
        parts.append(Summary._make([*sums, extent, sign * cubes]))
    return reduce(Summary.plus, parts)


def _batches(theta: np.ndarray) -> list[np.ndarray]:
    return [theta[first : first + WIDTH] for first in range(0, len(theta), WIDTH)]


def _by_laplace(block: BlockSolver, request: Request) -> list[tuple[np.ndarray, ...]]:
    found: list[tuple[np.ndarray, ...]] = []
    observed = block.observed
    for batch in _batches(request.theta):
        block.move_to(batch)
        likelihood = block.find_mode(request.tolerance)
        gram, gradient = block.normal_equations()
        totals, drift = block.solver.totals.copy(), np.zeros_like(gradient)
        if request.shell.model.latent and not block.is_normal:
            # The volume moves with each site's eta by half its variance times its third derivative.
            centre, y, n = block.own(block.solver.factors.centre), *observed[:2]
            third = block.family.third_derivative(
                y[:, None], n[:, None], block.solver.theta, centre
            )
            pull = block.variances() * third / 2
            drift = block.respond(pull)
        found.append((likelihood + totals[EXPONENT], gradient, gram, totals[VOLUME], drift))
    return found


def _by_ep(block: BlockSolver, request: Request, evidence: float) -> list[tuple[np.ndarray, ...]]:
    """EP's evidence is stationary in its factors, so those of the first point serve its
    neighbours, to first order."""
    found: list[tuple[np.ndarray, ...]] = []
    rest = evidence - block.solver.totals[:, 0].sum()
    for batch in _batches(request.theta):
        block.move_to(batch)
        gram, gradient = block.normal_equations()
        height = rest + block.solver.totals.sum(axis=0)
        found.append((height, gradient, gram, np.zeros(WIDTH), np.zeros_like(gradient)))
    return found


def _converged(arrays: Arrays, sites: slice, request: Request) -> BlockSolver:
    block = BlockSolver(arrays, sites, request)
    if not np.isfinite(block.converge(request.theta[0], request.tolerance)):
        raise FitError(
            "expectation propagation did not converge on a block of sites; give the "
            "hyperparameters or the coefficients tighter priors"
        )
    return block


def correction_slopes(arrays: Arrays, pieces: tuple[Piece, ...], request: Request) -> np.ndarray:
    """The slopes of EP's correction in each coefficient, and then in theta."""
    (theta,), p = request.theta, len(request.coefficients)
    total = np.zeros(p + len(theta))
    for sign, sites in pieces:
        block = _converged(arrays, sites, request)
        extent = np.abs(block.basis.x).max(axis=1)
        steps = _NUDGE / np.append(np.where(extent > 0, extent, 1.0), np.ones(len(theta)))
        converged = [each[:, :1].copy() for each in block.factors]
        for first in range(0, len(steps), WIDTH - 1):
            some = slice(first, first + WIDTH - 1)
            nudges = np.zeros((WIDTH, len(steps)))  # The last lane stays where it is.
            nudges[: len(steps[some])] = np.diag(steps)[some]
            for each, values in zip(block.factors, converged, strict=True):
                each[:] = values
            offsets = np.einsum("lj,jt->tl", nudges[:, :p], block.basis.x)
            cubes = block.nudged_cubes(theta + nudges[:, p:], offsets)
            total[some] += sign * (cubes[: len(steps[some])] - cubes[-1]) / steps[some]
    return total


def levels(
    arrays: Arrays,
    where: tuple[slice, slice],
    request: Request,
    threshold: float,
    scores: np.ndarray,
) -> Levels:
    """Of the sites of a block's core. `where` is its first piece and its core."""
    sites, core = where
    block = _converged(arrays, sites, request)
    rows = np.arange(core.start - sites.start, core.stop - sites.start)
    mean, variance = block.means()[:, 0].copy(), block.variances(shared=True)[:, 0].copy()
    centre, slope, weight = (each[:, 0].copy() for each in block.factors)
    slope -= weight * (mean - centre)
    gaussian = GaussianFit(
        block.theta, request.coefficients, mean, variance, slope, weight, block.third()
    )
    cubed = partial(cubed_covariances, block.solver, gaussian, shared=np.empty((len(mean), 0)))
    skewness = skewness_from_others(gaussian, cubed)

    def tables(sites: slice | np.ndarray) -> np.ndarray:
        return tilted_tables(block.family, block.observed, gaussian, skewness, rows[sites])

    return mix_levels(
        block.family, block.observed.offset[rows], [tables], np.ones(1), threshold, scores
    )


def walk_sums(arrays: Arrays, pieces: tuple[Piece, ...], request: Request) -> np.ndarray:
    """Of the sum of eta - zeta over the fitted sites: its variance given the coefficients, its
    slope in each of them, and its mean at each point of theta."""
    total = np.zeros(1 + len(request.coefficients) + len(request.theta))
    for sign, sites in pieces:
        block = _converged(arrays, sites, request)
        centre, slope, weight = map(block.own, block.solver.factors)
        means = []
        for batch in _batches(request.theta):
            block.move_to(batch)
            block.filter()
            iid, eta = iid_variances(block.solver), block.means()
            structured = eta - iid * (slope - weight * (eta - centre))
            means.extend(structured[block.fitted].sum(axis=0)[: len(batch)])
        block.move_to(request.theta[:1])
        iid = iid_variances(block.solver)[0]
        # With zeta summed out, a pull of 1 on the rest is a pull of 1 + iid * weight on eta.
        pull = block.fitted[:, None] * (1 + iid * weight)
        slopes = block.respond(pull)[0]
        variance = 2 * block.solver.totals[EXPONENT, 0] - iid * pull[:, 0].sum()
        total += sign * np.array([variance, *slopes, *means])
    return total
