"""The latent field of one piece of a block, given the coefficients.

Nothing is kept from one pass to the next. So a block's answer depends on its request alone,
wherever and however often it is worked out.
"""

import threading
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesmeth._core import basis, ep, families, hyperparameters, laplace, processes
from bayesmeth._core.families import Observations
from bayesmeth._core.kalman import assemble
from bayesmeth._core.lanes import WIDTH, allocate
from bayesmeth._core.problem import move_to, start_cold
from bayesmeth._core.smoother import Variances, empty_variances, smooth_means, smooth_variances
from bayesmeth._core.workspace import Factors, Workspace, workspace
from bayesmeth._design.design import Design
from bayesmeth._genome.store import Arrays

_OBSERVED = Observations._fields[1:-1]  # the arrays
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


def _workspace(n_sites: int, n_columns: int, order: int) -> tuple[Workspace, Variances]:
    """A thread's own, reused because fresh pages cost as much as a pass of the filter."""
    held = getattr(_memory, "shape", (0, 0, 0))
    if n_sites > held[0] or n_columns > held[1] or order != held[2]:
        _memory.shape = shape = max(n_sites + n_sites // 8, held[0]), max(n_columns, held[1]), order
        _memory.arrays = workspace(*shape), empty_variances(*shape)
    return _memory.arrays


class Field:
    """It takes over its thread's working memory until the next one does."""

    def __init__(self, arrays: Arrays, sites: slice, request: Request) -> None:
        def read(name: str | int) -> np.ndarray:
            return arrays[name][sites].astype(float)

        shell, self.n_sites = request.shell, sites.stop - sites.start
        nothing = families.observations(shell.model.response.family, shell.value, shell.size)
        self.observed = Observations._make([nothing.family, *map(read, _OBSERVED), 0.0])
        chain = arrays["chain"][sites].astype(np.int64)
        self.fitted = self.observed.size > 0
        along = replace(
            shell, segment=chain - chain[0], position=read("position"), fitted=self.fitted
        )
        self.steps = processes.steps(along, np.ones(self.n_sites, dtype=bool))
        self.layout, self.prior = (
            hyperparameters.layout(shell),
            processes.empty_state_space(self.steps),
        )

        centred = np.empty((len(request.candidates.mean), self.n_sites))
        for column in request.columns.tolist():
            centred[column] = read(column) - request.candidates.mean[column]
        self.basis = basis.rotate(request.candidates._replace(centred=centred), request.columns)
        self.offset = np.einsum("j,jt->t", request.coefficients, self.basis.x)
        # With the coefficients fixed, the filter needs no column and the smoother only their sum.
        self._bare = self.basis._replace(x=self.basis.x[:0])
        self._summed = self.basis._replace(x=np.stack([self.basis.x[0], self.offset]))
        shape = self.n_sites, max(len(self.basis.x), 2), len(self.steps.order)
        self.work, self._variances = _workspace(*shape)
        self._out = allocate(2)
        self._warm = False
        # Given the coefficients, there is then nothing for EP to improve on.
        self.is_normal = self.observed.family == families.GAUSSIAN or not shell.model.latent

    def own(self, array: np.ndarray) -> np.ndarray:
        """The part of an array of the workspace that these sites use."""
        return array[: self.n_sites]

    def move_to(self, theta: np.ndarray) -> None:
        move_to(self.layout, self.steps, self.prior, np.ascontiguousarray(theta))

    def filter(self) -> None:
        assemble(self.steps, self.prior, self._bare, self.work)

    def normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """By lane, the Gram matrix and the gradient in the coefficients."""
        assemble(self.steps, self.prior, self.basis, self.work)
        p, normal = len(self.basis.x), self.work.normal
        lower = np.tril(normal.gram[:p, :p].transpose(2, 0, 1))
        return lower + np.tril(lower, -1).transpose(0, 2, 1), normal.gradient[:p].T.copy()

    def means(self) -> np.ndarray:
        """Of eta, after the filter."""
        self.work.normal.coefficients[:2] = [[0.0], [1.0]]
        smooth_means(self.steps, self.prior, self._summed, self.work)
        return self.own(self.work.track.mean)

    def variances(self, root: np.ndarray | None = None) -> np.ndarray:
        """Of eta, after the filter, if the coefficients have the covariance `root` `root`'."""
        columns = self._bare
        if root is not None:
            columns = self.basis._replace(x=np.einsum("jk,jt->kt", root, self.basis.x, order="C"))
            gram = self.work.normal.gram
            gram[:] = np.eye(len(gram))[..., None]
        smooth_variances(self.steps, self.prior, columns, self.work, self._variances)
        return self.own(self._variances.of_eta)

    def respond(self, pull: np.ndarray) -> np.ndarray:
        """By lane, how the sum of `pull` times the mean of eta follows the coefficients.

        It replaces the factors' slopes, and leaves half that sum's variance as the exponent.
        """
        factors = self.work.factors
        self.own(factors.slope)[:], self.own(factors.centre)[:] = pull, self.offset[:, None]
        self._warm = False
        return self.normal_equations()[1]

    def find_mode(self, tolerance: float) -> np.ndarray:
        """Expand each likelihood at the mode. Returns their sum by lane, or NaN."""
        observed, work, error = self.observed, self.work, self._out[:1]
        if not self._warm:
            start_cold(observed, work)
            self.own(work.track.mean)[:] = observed.start[:, None]
            self.own(work.track.offset)[:] = self.offset[:, None]
            self.own(work.factors.weight)[:] = 0.0
        for step in range(laplace.MAX_STEPS):
            laplace.expand(observed, self.prior, work, 2.0 if step < 20 else 0.7, error)
            exact = observed.family == families.GAUSSIAN
            if exact or (step and not error.max() > tolerance * self.n_sites):
                break
            self.filter()
            self.means()
        else:
            return np.full(WIDTH, np.nan)
        laplace.total_log_likelihood(observed, self.prior, work, error)
        self._warm = True
        return error[0].copy()

    def propagate(self, theta: np.ndarray, tolerance: float) -> float:
        """Leave EP's factors for one point in every lane. Returns its evidence, or NaN."""
        self.move_to(theta[None])
        likelihood = self.find_mode(_EXACT if self.is_normal else _ROUGH)[0]
        self.filter()
        if self.is_normal:
            return float(likelihood + self.work.normal.totals[:, 0].sum())
        matcher = _Matcher(self.observed)
        factors = [self.own(each) for each in self.work.factors]
        damping, before = 1.0, np.inf
        for _ in range(ep.MAX_SWEEPS):
            integral = self.work.normal.totals[:, 0].sum()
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

    def __init__(self, observed: Observations) -> None:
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
        self._observed = observed._replace(value=value[starts], size=size[starts])
        self._rows = allocate(5, len(starts))
        self._empty = workspace(0, 1, 1)

    def match(
        self, factors: list[np.ndarray], mean: np.ndarray, variance: np.ndarray, damping: float
    ) -> tuple[float, float]:
        """As `ep.match_moments`, from the first lane to all."""
        single = [each[:, 0].copy() for each in (*factors, mean, variance)]
        for rows, values in zip(self._rows, single, strict=True):
            values.take(self._sites, out=rows)
        total, sums, share = np.zeros(2), allocate(2), allocate(1)
        share[:], observed = damping, self._observed
        for filled in range(1, WIDTH + 1):
            some = slice(*self._bounds[filled - 1 : filled + 1])
            *own, means, variances = self._rows[:, some]
            work = self._empty._replace(
                factors=Factors(*own), track=self._empty.track._replace(mean=means)
            )
            counts = observed._replace(value=observed.value[some], size=observed.size[some])
            ep.match_moments(counts, work, variances, share, sums)
            total += sums[:, :filled].sum(axis=1)
        for factor, rows, values in zip(factors, self._rows, single, strict=False):
            values[self._sites] = rows
            factor[:] = values[:, None]
        return total[ep.CORRECTION], total[ep.MISMATCH]
