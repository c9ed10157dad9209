"""The evidence of many sets of terms: what the search calls."""

import math
import threading
from typing import Any

import numpy as np

from bayesmeth._design.design import Design
from bayesmeth._errors import FitError
from bayesmeth._native import mixed
from bayesmeth._native.basis import Candidates, rotate
from bayesmeth._native.climbing import find_modes
from bayesmeth._native.engine import Engine
from bayesmeth._native.hyperparameters import Starts
from bayesmeth._native.indirect import address, call_at
from bayesmeth._native.jit import compiled, either
from bayesmeth._native.problem import Problem
from bayesmeth._native.quadrature import ACCEPTED_ERROR, MAX_LATTICE_DIMENSION, adaptive
from bayesmeth._native.rules import Rules, rules


class Scorer:
    """Threads may share one. Each model starts cold, so its evidence depends on nothing else."""

    def __init__(self, design: Design, method: str = "laplace", integration: str = "auto"):
        self.design, self.method, self.integration = design, method, integration
        self._local = threading.local()
        self._evaluator: int | None = None

    def warm_up(self) -> None:
        """Compile, or load from the cache."""
        self.score(np.empty((0, len(self.design.terms)), dtype=bool))

    def score(self, models: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of bool[n, terms]: the log evidence (NaN if it failed), and whether not."""
        if not hasattr(self._local, "engine"):
            self._local.engine = Engine(self.design, self.method)
        engine = self._local.engine
        models = np.asarray(models, dtype=bool)
        log_evidence, d = np.full(len(models), np.nan), len(engine.free)
        usual = (self.method, self.integration, len(engine.steps.order)) == ("laplace", "auto", 1)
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
