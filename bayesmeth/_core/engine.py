"""A design made ready for the compiled evaluators."""

import threading
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayesmeth._core import basis, ep, hyperparameters, laplace
from bayesmeth._core.basis import Basis, Candidates, rotate
from bayesmeth._core.graph import Elimination
from bayesmeth._core.hyperparameters import NEGLIGIBLE, Starts
from bayesmeth._core.integration import (
    MAX_LATTICE_DIMENSION,
    TRUSTED_ERROR,
    Integral,
    Integrated,
    LogDensity,
    failure,
    integrate,
    modes_of,
    point_budget,
    shifted_spheres,
)
from bayesmeth._core.jit import compiled, kernel
from bayesmeth._core.lanes import WIDTH
from bayesmeth._core.laplace import Objective, SinglePrecision, evaluate_mixed
from bayesmeth._core.likelihood import (
    Factors,
    Likelihood,
    Observations,
    holds_weights,
    likelihood,
    observations,
)
from bayesmeth._core.modes import (
    TOLERANCE,
    Mode,
    all_on,
    distance,
    rules,
    sphere,
)
from bayesmeth._core.references import References
from bayesmeth._core.solver import (
    SparseSolver,
    kalman_solver,
    steps_between,
    suits_filter,
    workspace,
)
from bayesmeth._core.structs import with_last
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError

# EP can favour a mode over another by about its whole difference from Laplace, which grows with
# the variance of the iid term: up to this, and this if that variance is less.
_MOST_FAVOUR, _LEAST_FAVOUR = 15.0, 1.0
_SITES_AT_FULL_TOLERANCE = 1500
_SCORE_TOLERANCE, _NEAR = 0.04, 3.0  # nats, and standard deviations between like modes
_FARTHEST = 1.5  # standard deviations that EP may move a mode, for one stencil to serve
_NO_START = np.empty((0, WIDTH), np.float32)


class Engine:
    """Evaluates one design by Laplace's method. It holds its memory, so one thread uses it.

    It covers the fitted sites, which is all that evidence needs, or with `every_site` also those to
    be predicted. `kept` marks them in the design. Its solver is the Kalman filter where that suits
    the model, unless `sparse` asks for the other.
    """

    matches_moments = corrects = False

    def __init__(self, design: Design, *, every_site: bool = False, sparse: bool = False):
        self.design, self.family, self.free = design, design.model.response, design.free
        self.kept = np.ones_like(design.fitted) if every_site else design.fitted
        model, fitted, p = design.model, design.fitted[self.kept], 1 + len(design.columns)
        x = (
            design.x[self.kept]
            if design.priors is None
            else design.x[self.kept] * design.prior_scales
        )
        self.candidates = basis.candidates(x, fitted, model.intercept_precision)
        self.large, self.budget = design.fitted.sum() >= LARGE, point_budget(len(fitted))
        # Laplace's method is exact for a normal likelihood, and then every engine uses it.
        self.matches_moments &= not self.family.is_normal
        self._terms, chosen = np.ones(len(design.terms), dtype=bool), np.arange(p - 1)
        self._pilot: Engine | None = None
        self.is_sparse = sparse or not suits_filter(model)
        if self.is_sparse:
            solver: Any = SparseSolver.of(
                model, Elimination(design, self.kept), self._basis(chosen), p
            )
        else:
            steps = steps_between(model, design.places, self.kept)
            work = workspace(len(fitted), p, len(steps.order))
            solver = kalman_solver(model, steps, self._basis(chosen), work)
        self.problem = Objective(
            solver, self._likelihood(chosen), hyperparameters.hyperprior(model)
        )

    @property
    def solver(self) -> Any:
        return self.problem.solver

    @property
    def observed(self) -> Observations:
        return self.problem.likelihood.observed

    @cached_property
    def starts(self) -> Starts:
        return hyperparameters.starts(self.design)

    def choose(self, terms: np.ndarray) -> None:
        """Turn to the model of these terms, and forget all earlier work."""
        chosen = np.flatnonzero(terms[self.design.term_of_column])
        self.problem = self.problem._replace(solver=self.solver._replace(basis=self._basis(chosen)))
        if self._has_means:
            self.problem = self.problem._replace(likelihood=self._likelihood(chosen))
            vars(self).pop("single", None)
        self.solver.warm[0], self._terms = False, terms

    @cached_property
    def _has_means(self) -> bool:
        return bool(self.design.prior_means[1:].any())

    def _basis(self, chosen: np.ndarray) -> Basis:
        own = rotate(self.candidates, chosen)
        if self.design.priors is not None:
            own.back[1:] *= self.design.prior_scales[chosen, None]
        return own

    def _likelihood(self, chosen: np.ndarray) -> Likelihood:
        design, kept = self.design, self.kept
        value, size = (np.where(design.fitted, a, 0.0)[kept] for a in (design.value, design.size))
        observed = observations(self.family, value, size, design.prior_predictor(chosen)[kept])
        held = holds_weights(self.family, design.fitted.sum())
        return likelihood(self.family, observed, ep=self.matches_moments, held=held)

    def log_density(self, theta: np.ndarray, tolerance: float = 1e-4) -> np.ndarray:
        """log p(y, theta) for each row of `theta`, or NaN. The last eight stay in the lanes."""
        return self._in_batches(self._evaluate if self.matches_moments else None, theta, tolerance)

    def laplace_density(self, theta: np.ndarray, tolerance: float = 1e-4) -> np.ndarray:
        """The same by Laplace's method, whatever the engine's own is."""
        self.solver.warm[0] = False
        return self._in_batches(None, theta, tolerance)

    def _in_batches(self, evaluate: Any, theta: np.ndarray, tolerance: float) -> np.ndarray:
        theta, values = np.ascontiguousarray(theta, dtype=float), np.empty(len(theta))
        for first in range(0, len(theta), WIDTH):
            rows = slice(first, first + WIDTH)
            (evaluate or laplace.evaluate_batch)(
                self.problem, theta[rows], float(tolerance), values[rows]
            )
        return values

    _evaluate = staticmethod(ep.evaluate_batch)

    def coefficients_at(self, theta: np.ndarray) -> np.ndarray:
        """The intercept and the coefficients at their mode given theta, or NaN."""
        back = self.solver.basis.back
        if np.isnan(self.laplace_density(theta[None])[0]):
            return np.full(len(back), np.nan)
        return back @ self.solver.normal.coefficients[: len(back), 0]

    def integrate(self, rule: str = "auto") -> Integrated:
        return integrate(self._from_cold(), self.best_starts(), rule, self.budget)

    def modes(self, starts: Starts) -> list[Mode]:
        return modes_of(self._from_cold(), starts)

    def score(self, models: np.ndarray, references: References) -> np.ndarray:
        """The log evidence of each row of bool[n, terms], or NaN. No model affects another's."""
        log_evidence = self._score_quickly(models, references)
        for index in np.flatnonzero(np.isnan(log_evidence)):
            self.choose(models[index])
            with suppress(FitError):
                if (integrated := self.integrate()).converged:
                    log_evidence[index] = integrated.log_evidence
        return log_evidence

    def _score_quickly(self, models: np.ndarray, references: References) -> np.ndarray:
        """NaN where that is not possible."""
        if self.matches_moments or not (self._is_usual and self.family.is_concave):
            return np.full(len(models), np.nan)
        return references.score(self, models)

    @property
    def _is_usual(self) -> bool:
        few = 0 < len(self.free) <= MAX_LATTICE_DIMENSION
        return few and not (self.is_sparse or self.large or self._has_means)

    def warm_up(self) -> None:
        """Run the code that scores the usual models."""
        none = np.zeros((1, len(self.design.terms)), dtype=bool)
        if self._is_usual:
            self.at_points(none[:0], self.starts.theta[:1], _NO_START)
            modes_of(self.density_of(none[0]), only_on(self.starts))

    def density_of(self, terms: np.ndarray) -> LogDensity:
        """Of the model of these terms, by Laplace's method and from cold."""
        self.choose(terms)
        return self._by_laplace()

    def modes_of_eta(self, terms: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One model's log densities at a batch of points, and its eta there by site and lane."""
        self.choose(terms)
        return self.laplace_density(theta), self.solver.factors.centre.astype(np.float32)

    def at_points(self, models: np.ndarray, theta: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Many models' log densities at one batch of points, each starting from `eta`."""
        columns = np.ascontiguousarray(models[:, self.design.term_of_column])
        values = np.empty((len(models), len(theta)))
        _at_points(self.problem, self.single, self.candidates, columns, theta, eta, values)
        return values

    @cached_property
    def single(self) -> SinglePrecision:
        return laplace.single_precision(
            self.design.model, self.problem, 1 + len(self.design.columns)
        )

    def _from_cold(self) -> LogDensity:
        """The fastest evaluator of this problem, for those that want only its values."""
        self.solver.warm[0] = False
        return self.log_density if self.matches_moments else self._by_laplace()

    def _by_laplace(self) -> LogDensity:
        if self.free and not self.is_sparse and self.single.first_state != laplace.DOUBLE_ONLY:
            self.single.state[0] = self.single.first_state
            return partial(self._in_batches, self._evaluate_mixed)
        return partial(self._in_batches, None)

    def _evaluate_mixed(self, problem: Objective, *arguments: Any) -> None:
        evaluate_mixed(problem.solver, problem, self.single, _NO_START, *arguments)

    def best_starts(self) -> Starts:
        """Most of the way to a mode can be gone on fewer sites, or by Laplace in place of EP."""
        if not self.free or not (self.large or self.matches_moments):
            return self.starts
        if self._pilot is None:
            self._pilot = type(self)(thinned(self.design)) if self.large else Engine(self.design)
        self._pilot.choose(self._terms)
        if self.large:
            return from_fewer_sites(self.starts, self._pilot.modes(self._pilot.best_starts()))
        return from_other_method(self.starts, self._pilot.modes(only_on(self.starts)))


class EPEngine(Engine):
    """The same by expectation propagation."""

    matches_moments = True


class CorrectedEngine(EPEngine):
    """The same by EP with its third-order correction."""

    corrects = True

    @staticmethod
    def _evaluate(problem: Objective, batch: np.ndarray, tolerance: float, out: np.ndarray) -> None:
        # The correction is not stationary in the factors, so its error grows with the sites.
        share = np.clip(_SITES_AT_FULL_TOLERANCE / len(problem.solver.mean), 0.05, 1.0)
        ep.evaluate_batch(problem, batch, share * tolerance, out)
        out += np.add(*ep.correction(problem, len(out)))

    def _score_quickly(self, models: np.ndarray, references: References) -> np.ndarray:
        """From Laplace's mode and one stencil of EP, where that mode is near and stands alone."""
        if not (self.matches_moments and self._is_usual):
            return super()._score_quickly(models, references)
        log_evidence, known = np.full(len(models), np.nan), self._first_factors
        starts = self.starts._replace(depth=NEGLIGIBLE + _MOST_FAVOUR)
        for index, terms in enumerate(models):
            if not (modes := modes_of(self.density_of(terms), starts)):
                continue
            mode, *others = modes
            if not all(self._is_negligible(other, mode) for other in others):
                continue
            near = min(known, key=lambda each: distance(mode, each[0]), default=None)
            start = near[1] if near and distance(mode, near[0]) < _NEAR else None
            integral, moved = self._from_stencil(terms, mode, start)
            if moved < _FARTHEST and integral.error < TRUSTED_ERROR:
                log_evidence[index] = integral.log_evidence
        return log_evidence

    def _from_stencil(
        self, terms: np.ndarray, mode: Mode, start: Factors | None
    ) -> tuple[Integral, float]:
        """As `shifted_spheres`. `start` has EP's factors for a like model, at its first points."""
        rule = rules(len(self.free))
        if not len(mode.outer_values):
            return failure(len(self.free)), np.inf
        self.choose(terms)
        points = sphere(mode.centre, mode.scale, rule.inner, rule.radii[0])
        if start is not None:
            ep.start_from(self.problem, points[:WIDTH], start)
        return shifted_spheres(rule, mode, self.log_density(points, _SCORE_TOLERANCE))

    @cached_property
    def _first_factors(self) -> list[tuple[np.ndarray, Factors]]:
        """Modes and factors to start from. They depend on the data alone, so no score depends on
        the order of visits: those of no term, and of the terms that the full model would miss."""
        n, rule, found = len(self.design.terms), rules(len(self.free)), []
        each_left_out = map(self.density_of, ~np.eye(1 + n, n, -1, dtype=bool))
        scores = np.array([_top_mass(modes_of(each, self.starts)) for each in each_left_out])
        for terms in (np.zeros(n, dtype=bool), ~(scores[1:] > scores[0])):
            for mode in modes_of(self.density_of(terms), self.starts)[:1]:
                self.choose(terms)
                points = sphere(mode.centre, mode.scale, rule.inner, rule.radii[0])[:WIDTH]
                if np.isfinite(self.log_density(points)).all():
                    found.append((mode.centre, Factors(*map(np.copy, self.solver.factors))))
        return found

    def _is_negligible(self, other: Mode, best: Mode) -> bool:
        """Under EP, of two modes under Laplace."""
        iid = self.problem.hyperprior.row == self.solver.prior.iid_row
        quieter = (other.centre[iid] > best.centre[iid]).any()
        return bool(quieter and other.log_mass < best.log_mass - NEGLIGIBLE - _LEAST_FAVOUR)


def _top_mass(modes: list[Mode]) -> float:
    return modes[0].log_mass if modes else np.nan


# Better starts for the search for modes, from a cheaper evaluator or a share of the sites.

LARGE = 24_000  # fitted sites
_SHARE = 8
_STRETCH = 1024


def thinned(design: Design) -> Design:
    """An eighth of the fitted sites, in stretches spread along the genome."""
    return design.at((np.cumsum(design.fitted) // _STRETCH) % _SHARE == 0)


def only_on(starts: Starts) -> Starts:
    n = starts.n_on
    return starts._replace(
        theta=starts.theta[:n], scale=starts.scale[:n], parents=starts.parents[:n, :n].copy()
    )


def from_other_method(starts: Starts, modes: list[Mode]) -> Starts:
    """Another evaluator's modes in place of the first starts.

    Laplace and EP differ on whether a process is better off, so the starts that try it all stay.
    """
    if starts.conflict or not (modes := [mode for mode in modes if all_on(starts, mode)]):
        return starts
    n = starts.n_on
    return starts._replace(
        theta=np.vstack([*(mode.centre for mode in modes), starts.theta[n:]]),
        scale=np.concatenate([[mode.scale for mode in modes], starts.scale[n:]]),
        n_on=len(modes),
        parents=np.pad(starts.parents[n:, n:], (len(modes), 0)),
    )


def from_fewer_sites(starts: Starts, modes: list[Mode]) -> Starts:
    """What a share of the sites keeps on, all of them do. What it switches off, they may not."""
    if not modes:
        return starts
    again = starts.n_on * (starts.conflict or not all(all_on(starts, mode) for mode in modes))
    count = len(modes) + again
    return starts._replace(
        theta=np.vstack([*(mode.centre for mode in modes), starts.theta[:again]]),
        scale=np.concatenate([[mode.scale / _SHARE**0.5 for mode in modes], starts.scale[:again]]),
        n_on=count,
        parents=np.zeros((count, count), dtype=bool),
        swaps=starts.swaps[: len(starts.swaps) * bool(again)],
    )


class Scorer:
    """The evidence of many sets of terms, for the search. Threads may share one."""

    def __init__(self, design: Design, engine: type[Engine] = Engine):
        self.design, self.engine, self._local = design, engine, threading.local()
        self._references = References()

    def warm_up(self) -> None:
        """Compile, or load from the cache."""
        self._own_engine().warm_up()

    def score(self, models: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of bool[n, terms]: the log evidence (NaN if it failed), and whether not."""
        log_evidence = self._own_engine().score(np.asarray(models, dtype=bool), self._references)
        return log_evidence, np.isfinite(log_evidence)

    def _own_engine(self) -> Engine:
        if not hasattr(self._local, "engine"):
            self._local.engine = self.engine(self.design)
        return self._local.engine


@compiled
def _at_points(
    problem: Objective,
    single: SinglePrecision,
    candidates: Candidates,
    columns: np.ndarray,
    theta: np.ndarray,
    eta: np.ndarray,
    out: np.ndarray,
) -> None:
    """log p(y, theta) for each row of `columns` at one batch of points, starting from `eta`."""
    chosen = np.empty(columns.shape[1], np.intp)
    for index in range(len(columns)):
        count = 0
        for column in range(len(chosen)):
            chosen[count] = column
            count += columns[index, column]
        basis = rotate(candidates, chosen[:count])
        solver = with_last(problem.solver, basis)
        solver.warm[0], single.state[0] = False, single.first_state
        evaluate_mixed(solver, problem, single, eta, theta, TOLERANCE, out[index])
        _keep(basis)


@kernel
def _keep(basis: Any) -> None:
    """A last use, before which numba does not free its arrays."""
