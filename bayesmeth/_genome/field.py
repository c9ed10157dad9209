"""The latent field of one piece of a block, given the coefficients.

Nothing is kept from one pass to the next. So a block's answer depends on its request alone,
wherever and however often it is worked out.
"""

import threading
from typing import NamedTuple

import numpy as np

from bayesmeth._core import basis, ep
from bayesmeth._core.hyperparameters import hyperprior
from bayesmeth._core.kalman import assemble, with_basis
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
from bayesmeth._genome.store import Arrays
from bayesmeth.families.base import Family
from bayesmeth.terms.base import Places

_OBSERVED = Observations._fields[:-1]  # the arrays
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


def observed_fields(observed: Observations) -> Arrays:
    """What a store keeps of the response."""
    return {name: getattr(observed, name) for name in _OBSERVED}


def _workspace(n_sites: int, n_columns: int, order: int) -> Workspace:
    """A thread's own, reused because fresh pages cost as much as a pass of the filter."""
    held = getattr(_memory, "shape", (0, 0, 0))
    if n_sites > held[0] or n_columns > held[1] or order != held[2]:
        _memory.shape = shape = max(n_sites + n_sites // 8, held[0]), max(n_columns, held[1]), order
        _memory.arrays = workspace(*shape)
    return _memory.arrays


class Field:
    """It takes over its thread's working memory until the next one does."""

    def __init__(self, arrays: Arrays, sites: slice, request: Request) -> None:
        def read(name: str | int) -> np.ndarray:
            return arrays[name][sites].astype(float)

        shell, self.n_sites = request.shell, sites.stop - sites.start
        self.family = shell.model.response
        self.observed = Observations._make([*map(read, _OBSERVED), 0.0])
        chain = arrays["chain"][sites].astype(np.int64)
        self.fitted = self.observed.size > 0
        places = Places(chain - chain[0], read("position"), self.fitted)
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
