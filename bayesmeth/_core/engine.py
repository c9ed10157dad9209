"""A design made ready for the compiled evaluators."""

import math
import threading
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesmeth._core import basis, ep, families, hyperparameters, laplace, mixed, processes
from bayesmeth._core.basis import Candidates, rotate
from bayesmeth._core.hyperparameters import Starts
from bayesmeth._core.integration import Integrated, LogDensity, call, integrate, point_budget
from bayesmeth._core.jit import address, call_at, compiled, either
from bayesmeth._core.modes import Mode, Rules, all_on, find_modes, rules
from bayesmeth._core.problem import Problem
from bayesmeth._core.quadrature import ACCEPTED_ERROR, MAX_LATTICE_DIMENSION, adaptive
from bayesmeth._core.smoother import Variances, empty_variances
from bayesmeth._core.workspace import workspace
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError


class Engine:
    """Evaluates one design by Laplace or EP. It holds its working memory, so one thread uses it.

    It covers the fitted sites, which is all that evidence needs, or with `every_site` also those to
    be predicted. `kept` marks them in the design.
    """

    method = "laplace"

    def __init__(self, design: Design, *, every_site: bool = False):
        self.design = design
        self.kept = np.ones_like(design.fitted) if every_site else design.fitted
        fitted = design.fitted[self.kept]
        value, size = (
            np.where(fitted, each[self.kept], 0.0) for each in (design.value, design.size)
        )
        self.observed = families.observations(design.model.response.family, value, size)
        self.steps = processes.steps(design, self.kept)
        self.free = hyperparameters.free(design)
        self.layout = hyperparameters.layout(design)
        self.starts = hyperparameters.starts(design, self.observed, self.steps)
        self.candidates = basis.candidates(
            design.x[self.kept], fitted, design.model.intercept_precision
        )
        self._shape = len(value), 1 + len(design.columns), len(self.steps.order)
        self.large = design.fitted.sum() >= LARGE
        self._terms = np.ones(len(design.terms), dtype=bool)
        self._pilot: Engine | None = None
        self.budget = point_budget(len(value))
        self.problem = Problem(
            self.observed,
            self.steps,
            self.layout,
            basis.rotate(self.candidates, np.arange(len(design.columns))),
            processes.empty_state_space(self.steps),
            workspace(*self._shape),
            np.zeros(1, dtype=bool),
        )

    @cached_property
    def variances(self) -> Variances:
        return empty_variances(*self._shape)

    def choose(self, terms: np.ndarray) -> None:
        """Turn to the model of these terms, and forget all earlier work."""
        columns = np.flatnonzero(terms[self.design.term_of_column])
        self.problem = self.problem._replace(basis=basis.rotate(self.candidates, columns))
        self.problem.warm[0], self._terms = False, terms

    def log_density(self, theta: np.ndarray, tolerance: float = 1e-4) -> np.ndarray:
        """log p(y, theta) for each row of `theta`, or NaN. The last eight stay in the lanes."""
        theta = np.ascontiguousarray(theta, dtype=float)
        if self.method == "ep":
            return ep.log_densities(self.problem, self.variances, theta, tolerance)
        return laplace.log_densities(self.problem, theta, tolerance)

    def integrate(self, rule: str = "auto") -> Integrated:
        return integrate(self._from_cold(), self.best_starts(), rule, self.budget)

    def modes(self, starts: Starts) -> list[Mode]:
        return find_modes(call, self._from_cold(), rules(len(self.free)), starts)

    @cached_property
    def single(self) -> mixed.Single:
        return mixed.single(self.problem, 1 + len(self.design.columns))

    def _from_cold(self) -> LogDensity:
        """The fastest evaluator of this problem, for those that want only its values."""
        self.problem.warm[0] = False
        if self.method != "laplace" or not self.free or len(self.steps.order) > 1:
            return self.log_density
        self.single.state[0] = self.single.first_state
        if self.single.first_state == mixed.DOUBLE_ONLY:
            return self.log_density
        both = self.problem, self.single
        return lambda theta, tolerance: mixed.log_densities(
            both, np.ascontiguousarray(theta), tolerance
        )

    def best_starts(self) -> Starts:
        """Most of a optimise can be done on fewer sites, or by Laplace in place of EP."""
        if not self.free or not (self.large or self.method == "ep"):
            return self.starts
        if self._pilot is None:
            fewer = type(self)(thinned(self.design)) if self.large else None
            self._pilot = fewer or Engine(self.design)
        self._pilot.choose(self._terms)
        if self.large:
            return from_fewer_sites(self.starts, self._pilot.modes(self._pilot.best_starts()))
        return from_other_method(self.starts, self._pilot.modes(only_on(self.starts)))


class EPEngine(Engine):
    method = "ep"


ENGINES = {"laplace": Engine, "ep": EPEngine}


# Better starts for the search for modes, from a cheaper evaluator or a share of the sites.

LARGE = 24_000  # fitted sites
_SHARE = 8
_STRETCH = 1024


def thinned(design: Design) -> Design:
    """An eighth of the fitted sites, in stretches spread along the genome."""
    kept = (np.cumsum(design.fitted) // _STRETCH) % _SHARE == 0
    by_site = ("row", "x", "value", "size", "fitted", "segment", "position")
    return replace(design, **{name: getattr(design, name)[kept] for name in by_site})


def only_on(starts: Starts) -> Starts:
    n = starts.n_on
    return starts._replace(
        theta=starts.theta[:n], scale=starts.scale[:n], parents=starts.parents[:n, :n].copy()
    )


def from_other_method(starts: Starts, modes: list[Mode]) -> Starts:
    """Another evaluator's modes in place of the first starts.

    Laplace and EP differ on whether a process is better off, so the starts that try it all stay.
    """
    if not (modes := [mode for mode in modes if all_on(starts, mode)]):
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
    again = 0 if all(all_on(starts, mode) for mode in modes) else starts.n_on
    count = len(modes) + again
    return starts._replace(
        theta=np.vstack([*(mode.centre for mode in modes), starts.theta[:again]]),
        scale=np.concatenate([[mode.scale / _SHARE**0.5 for mode in modes], starts.scale[:again]]),
        n_on=count,
        parents=np.zeros((count, count), dtype=bool),
    )


# The evidence of many sets of terms: what the search calls.


class Scorer:
    """Threads may share one. Each model starts cold, so its evidence depends on nothing else."""

    def __init__(self, design: Design, engine: type[Engine] = Engine, integration: str = "auto"):
        self.design, self.engine, self.integration = design, engine, integration
        self._local = threading.local()
        self._evaluator: int | None = None

    def warm_up(self) -> None:
        """Compile, or load from the cache."""
        self.score(np.empty((0, len(self.design.terms)), dtype=bool))

    def score(self, models: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of bool[n, terms]: the log evidence (NaN if it failed), and whether not."""
        if not hasattr(self._local, "engine"):
            self._local.engine = self.engine(self.design)
        engine = self._local.engine
        models = np.asarray(models, dtype=bool)
        log_evidence, d = np.full(len(models), np.nan), len(engine.free)
        usual = (engine.method, self.integration, len(engine.steps.order)) == ("laplace", "auto", 1)
        if usual and 0 < d <= MAX_LATTICE_DIMENSION and not engine.large:
            columns = np.ascontiguousarray(models[:, self.design.term_of_column])
            settings = engine.candidates, rules(d), engine.starts, engine.budget
            both = engine.problem, engine.single
            if self._evaluator is None:
                self._evaluator = address(mixed.log_densities, both, np.empty((0, 0)), 1.0)
            _score(self._evaluator, both, *settings, columns, log_evidence)
        for index in np.flatnonzero(np.isnan(log_evidence)):
            engine.choose(models[index])
            try:
                integrated = engine.integrate(self.integration)
            except FitError:
                continue
            if integrated.converged:
                log_evidence[index] = integrated.log_evidence
        return log_evidence, np.isfinite(log_evidence)


@either
def _evaluate(target: tuple[int, Any], theta: np.ndarray, tolerance: float) -> Any:
    return call_at(target[0], (target[1], theta, tolerance))


@compiled
def _score(
    evaluator: int,
    both: tuple[Problem, mixed.Single],
    candidates: Candidates,
    rules: Rules,
    starts: Starts,
    budget: int,
    columns: np.ndarray,
    log_evidence: np.ndarray,
) -> None:
    """`Engine.integrate` for the usual case, with no Python. It leaves NaN where more is needed."""
    (observed, steps, layout, _, prior, work, warm), single = both
    for index in range(len(columns)):
        basis = rotate(candidates, np.flatnonzero(columns[index]))
        problem = evaluator, (Problem(observed, steps, layout, basis, prior, work, warm), single)
        warm[0], single.state[0] = False, single.first_state
        modes = find_modes(_evaluate, problem, rules, starts)
        log_evidence[index] = math.nan
        if len(modes) > 0:
            integral = adaptive(_evaluate, problem, rules, starts, modes, budget)
            if integral.error <= ACCEPTED_ERROR:
                log_evidence[index] = integral.log_evidence


# A cheap check of the Laplace approximation on the data at hand.

# An error of one nat changes a Bayes factor by a factor of e.
FAR_OFF = 1.0
# A site with reads whose linear predictor is still this uncertain is bounded on one side only.
_UNBOUNDED_SD, _FEW_SITES = 6.0, 3


def laplace_error(design: Design, theta: np.ndarray) -> float:
    """Laplace less EP evidence at one point of theta, such as the mode; NaN if EP fails there.

    EP's own error is a small fraction of Laplace's, so this is close to the true error.
    """
    if design.fitted.sum() >= LARGE:  # the error adds up over sites
        sample = thinned(design)
        return laplace_error(sample, theta) * float(design.fitted.sum() / sample.fitted.sum())
    engine = Engine(design)
    laplace = engine.log_density(theta[None], 1e-3)[0]
    engine.method = "ep"
    return float(laplace - engine.log_density(theta[None], 0.02)[0])


def caution(error: float, way_out: str) -> str | None:
    """What to tell the user of `laplace_error`, if anything."""
    if np.isnan(error):
        return f"the check of the Laplace approximation did not converge on these data; {way_out}"
    if abs(error) < FAR_OFF:
        return None
    return (
        f"on these data the Laplace evidence is about {abs(error):.1f} nats too "
        f"{'low' if error < 0 else 'high'}; {way_out}"
    )


def separation(engine: Engine, theta: np.ndarray) -> str | None:
    """Where the posterior is half a normal, EP errs with Laplace, and their difference hides it.

    This is the engine's last use.
    """
    if engine.design.model.response.family == "gaussian":
        return None
    if engine.method == "ep":  # its variances fall short here, and Laplace's show it better
        engine.method, engine.problem.warm[0] = "laplace", False
    engine.log_density(theta[None], 0.02)
    ep.smooth(engine.problem, engine.variances)
    count = int((engine.variances.of_eta[:, 0] > _UNBOUNDED_SD**2).sum())
    if count < _FEW_SITES:
        return None
    return (
        f"the data bound the level of {count:,} sites on one side only, as when a group has no "
        "methylated read; 'laplace' and 'ep' can then both be off by a nat or so, so use 'exact'"
    )
