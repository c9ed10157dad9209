"""The latent field of one piece of a block, given the coefficients.

Nothing is kept from one pass to the next. So a block's answer depends on its request alone,
wherever and however often it is worked out.
"""

import math
import threading
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from bayesmeth._blocks.store import OBSERVED, Arrays
from bayesmeth._blocks.tiling import Piece
from bayesmeth._core import basis, ep
from bayesmeth._core.hyperparameters import hyperprior
from bayesmeth._core.kalman import EXPONENT, VOLUME, assemble, iid_variances, with_basis
from bayesmeth._core.lanes import WIDTH, allocate
from bayesmeth._core.laplace import MAX_STEPS, move_to, newton, start_cold
from bayesmeth._core.likelihood import (
    DAMPING,
    MISMATCH,
    TOTAL,
    VALUE,
    Factors,
    Observations,
    likelihood,
    match_moments,
)
from bayesmeth._core.marginals.gaussian import GaussianFit
from bayesmeth._core.marginals.levels import Levels, mix_levels, tilted_tables
from bayesmeth._core.solver import (
    Workspace,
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
_memory = threading.local()


class Request(NamedTuple):
    """What a pass asks of every block."""

    shell: Design  # without sites
    candidates: basis.Candidates  # without sites
    columns: np.ndarray  # of x, that the model holds
    coefficients: np.ndarray  # in the basis of those columns
    theta: np.ndarray  # [n, d]
    method: str
    tolerance: float  # a site


def _workspace(n_sites: int, n_columns: int, order: int) -> Workspace:
    """A thread's own, reused because fresh pages cost as much as a pass of the filter."""
    held = getattr(_memory, "shape", (0, 0, 0))
    if n_sites > held[0] or n_columns > held[1] or order != held[2]:
        _memory.shape = shape = max(n_sites + n_sites // 8, held[0]), max(n_columns, held[1]), order
        _memory.arrays = workspace(*shape)
    return _memory.arrays


class BlockSolver:
    """It takes over its thread's working memory until the next one does."""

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
            steps_between(shell.model.process, places),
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
        # Given the coefficients, there is then nothing for EP to improve on.
        self.is_normal = self.family.is_normal or not shell.model.latent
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
        assemble(with_basis(self.solver, self.basis))
        p, normal = len(self.basis.x), self.solver.normal
        lower = np.tril(normal.gram[:p, :p].transpose(2, 0, 1))
        return lower + np.tril(lower, -1).transpose(0, 2, 1), normal.gradient[:p].T.copy()

    def means(self) -> np.ndarray:
        """Of eta, after the filter."""
        find_means(self.solver)
        return self.own(self.solver.mean)

    def variances(self, root: np.ndarray | None = None) -> np.ndarray:
        """Of eta, after the filter, if the coefficients have the covariance `root` `root`'."""
        columns = self.solver.basis
        if root is not None:
            columns = self.basis._replace(x=np.einsum("jk,jt->kt", root, self.basis.x, order="C"))
            gram = self.solver.normal.gram
            gram[:] = np.eye(len(gram))[..., None]
        find_variances(with_basis(self.solver, columns))
        return self.own(self.solver.variance)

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

    def propagate(self, theta: np.ndarray, tolerance: float) -> float:
        """Leave EP's factors for one point in every lane. Returns its evidence, or NaN."""
        self.move_to(theta[None])
        likelihood = self.find_mode(_EXACT if self.is_normal else _ROUGH)[0]
        self.filter()
        if self.is_normal:
            return float(likelihood + self.solver.totals[:, 0].sum())
        matcher = _Matcher(self.family, self.observed, self.solver.theta)
        factors = [self.own(each) for each in self.solver.factors]
        damping, before = 1.0, np.inf
        for _ in range(ep.MAX_SWEEPS):
            integral = self.solver.totals[:, 0].sum()
            correction, mismatch = matcher.match(factors, self.means(), self.variances(), damping)
            self.filter()
            if not mismatch > tolerance * self.n_sites:
                return float(integral + correction)
            # Sites that move together overshoot together.
            if mismatch > (1 - 0.7 * damping) * before:
                damping = max(0.7 * damping, 0.1 if mismatch > before else min(damping, 0.7))
            before = mismatch
        return np.nan


class _Matcher:
    """EP's costly step for a single point of theta: the lanes hold sites with equal counts."""

    def __init__(self, family: Family, observed: Observations, theta: np.ndarray) -> None:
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
        self._likelihood, self._theta = likelihood(family, rows, ep=True), theta
        self._rows = allocate(5, len(starts))

    def match(
        self, factors: list[np.ndarray], mean: np.ndarray, variance: np.ndarray, damping: float
    ) -> tuple[float, float]:
        """As `ep.match_moments`, from the first lane to all."""
        single = [each[:, 0].copy() for each in (*factors, mean, variance)]
        for rows, values in zip(self._rows, single, strict=True):
            values.take(self._sites, out=rows)
        total, (observed, state, *_) = np.zeros(2), self._likelihood
        state[DAMPING] = damping
        for filled in range(1, WIDTH + 1):
            some = slice(*self._bounds[filled - 1 : filled + 1])
            *own, means, variances = self._rows[:, some]
            counts = observed._replace(value=observed.value[some], size=observed.size[some])
            own_rows = self._likelihood._replace(observed=counts)
            match_moments(own_rows, self._theta, Factors(*own), means, variances)
            total += state[[TOTAL, MISMATCH], :filled].sum(axis=1)
        for factor, rows, values in zip(factors, self._rows, single, strict=False):
            values[self._sites] = rows
            factor[:] = values[:, None]
        return total[0], total[1]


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

    @classmethod
    def from_vector(cls, vector: np.ndarray, n: int, p: int) -> "Summary":
        """From all its numbers in a row."""
        shapes = (n,), (n, p), (n, p, p), (n,), (n, p), (p,)
        parts = np.split(vector, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        return cls._make(map(np.reshape, parts, shapes))

    def plus(self, other: "Summary") -> "Summary":
        sums = (a + b for a, b in zip(self[:-1], other[:-1], strict=True))
        return Summary._make([*sums, np.maximum(self.extent, other.extent)])


def summarise(arrays: Arrays, pieces: tuple[Piece, ...], request: Request) -> Summary:
    """NaN where the field has no fit."""
    parts = []
    for sign, sites in pieces:
        field = BlockSolver(arrays, sites, request)
        frozen = request.method == "ep" and not field.is_normal
        with np.errstate(invalid="ignore", over="ignore"):
            batches = (_by_ep if frozen else _by_laplace)(field, request)
        n = len(request.theta)
        sums = (sign * np.concatenate(each)[:n] for each in zip(*batches, strict=True))
        extent = np.abs(field.basis.x).max(axis=1, where=field.fitted, initial=0.0)
        parts.append(Summary._make([*sums, extent]))
    return reduce(Summary.plus, parts)


def _batches(theta: np.ndarray) -> list[np.ndarray]:
    return [theta[first : first + WIDTH] for first in range(0, len(theta), WIDTH)]


def _by_laplace(field: BlockSolver, request: Request) -> list[tuple[np.ndarray, ...]]:
    found: list[tuple[np.ndarray, ...]] = []
    observed = field.observed
    for batch in _batches(request.theta):
        field.move_to(batch)
        likelihood = field.find_mode(request.tolerance)
        gram, gradient = field.normal_equations()
        totals, drift = field.solver.totals.copy(), np.zeros_like(gradient)
        if not field.is_normal:
            # The volume moves with each site's eta by half its variance times its third derivative.
            centre, y, n = field.own(field.solver.factors.centre), *observed[:2]
            third = field.family.third_derivative(
                y[:, None], n[:, None], field.solver.theta, centre
            )
            pull = field.variances() * third / 2
            drift = field.respond(pull)
        found.append((likelihood + totals[EXPONENT], gradient, gram, totals[VOLUME], drift))
    return found


def _by_ep(field: BlockSolver, request: Request) -> list[tuple[np.ndarray, ...]]:
    """EP's evidence is stationary in its factors, so those of the first point serve its
    neighbours, to first order."""
    evidence = field.propagate(request.theta[0], request.tolerance)
    found: list[tuple[np.ndarray, ...]] = []
    rest = evidence - field.solver.totals[:, 0].sum()
    for batch in _batches(request.theta):
        field.move_to(batch)
        gram, gradient = field.normal_equations()
        height = rest + field.solver.totals.sum(axis=0)
        found.append((height, gradient, gram, np.zeros(WIDTH), np.zeros_like(gradient)))
    return found


def _converged(arrays: Arrays, sites: slice, request: Request) -> BlockSolver:
    field = BlockSolver(arrays, sites, request)
    if not np.isfinite(field.propagate(request.theta[0], request.tolerance)):
        raise FitError(
            "expectation propagation did not converge on a block of sites; give the "
            "hyperparameters or the coefficients tighter priors"
        )
    return field


def levels(
    arrays: Arrays,
    where: tuple[slice, slice],
    request: Request,
    root: np.ndarray,
    threshold: float,
    scores: np.ndarray,
) -> Levels:
    """Of the sites of a block's core. `where` is its first piece and its core, and `root` `root`'
    the coefficients' covariance."""
    sites, core = where
    field = _converged(arrays, sites, request)
    core = slice(core.start - sites.start, core.stop - sites.start)
    mean, variance = field.means()[core, 0].copy(), field.variances(root)[core, 0].copy()
    centre, slope, weight = (each[core, 0] for each in field.solver.factors)
    gaussian = GaussianFit(
        field.solver.theta,
        request.coefficients,
        mean,
        variance,
        slope - weight * (mean - centre),
        weight.copy(),
    )
    observed = field.observed
    observed = observed._replace(value=observed.value[core], size=observed.size[core])
    tables = [partial(tilted_tables, field.family, observed, gaussian)]
    return mix_levels(field.family, len(mean), tables, np.ones(1), threshold, scores)


def walk_sums(arrays: Arrays, pieces: tuple[Piece, ...], request: Request) -> np.ndarray:
    """Of the sum of eta - zeta over the fitted sites: its variance given the coefficients, its
    slope in each of them, and its mean at each point of theta."""
    total = np.zeros(1 + len(request.coefficients) + len(request.theta))
    for sign, sites in pieces:
        field = _converged(arrays, sites, request)
        centre, slope, weight = map(field.own, field.solver.factors)
        means = []
        for batch in _batches(request.theta):
            field.move_to(batch)
            field.filter()
            iid, eta = iid_variances(field.solver), field.means()
            structured = eta - iid * (slope - weight * (eta - centre))
            means.extend(structured[field.fitted].sum(axis=0)[: len(batch)])
        field.move_to(request.theta[:1])
        iid = iid_variances(field.solver)[0]
        # With zeta summed out, a pull of 1 on the rest is a pull of 1 + iid * weight on eta.
        pull = field.fitted[:, None] * (1 + iid * weight)
        slopes = field.respond(pull)[0]
        variance = 2 * field.solver.totals[EXPONENT, 0] - iid * pull[:, 0].sum()
        total += sign * np.array([variance, *slopes, *means])
    return total
