"""A design made ready for the compiled evaluators."""

from functools import cached_property

import numpy as np

from bayesmeth._design.design import Design
from bayesmeth._native import basis, ep, families, hyperparameters, laplace, mixed, pilot, processes
from bayesmeth._native.climbing import find_modes
from bayesmeth._native.hyperparameters import Starts
from bayesmeth._native.integration import Integrated, LogDensity, call, integrate, point_budget
from bayesmeth._native.modes import Mode
from bayesmeth._native.problem import Problem
from bayesmeth._native.rules import rules
from bayesmeth._native.smoother import Variances, empty_variances
from bayesmeth._native.workspace import workspace


class Engine:
    """Evaluates one design by Laplace or EP. It holds its working memory, so one thread uses it.

    It covers the fitted sites, which is all that evidence needs, or with `every_site` also those to
    be predicted. `kept` marks them in the design.
    """

    def __init__(self, design: Design, method: str = "laplace", *, every_site: bool = False):
        self.design, self.method = design, method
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
        self.large = design.fitted.sum() >= pilot.LARGE
        self._terms = np.ones(len(design.terms), dtype=bool)
        self._pilot: Engine | None = None
        self.budget = point_budget(len(value))
        self.problem = Problem(
            self.observed,
            self.steps,
            self.layout,
            basis.rotate(self.candidates, np.arange(len(design.columns))),
            processes.empty_prior(self.steps),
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
        """Most of a climb can be done on fewer sites, or by Laplace in place of EP."""
        if not self.free or not (self.large or self.method == "ep"):
            return self.starts
        if self._pilot is None:
            thinned = Engine(pilot.thinned(self.design), self.method) if self.large else None
            self._pilot = thinned or Engine(self.design)
        self._pilot.choose(self._terms)
        if self.large:
            return pilot.from_fewer_sites(self.starts, self._pilot.modes(self._pilot.best_starts()))
        return pilot.from_other_method(self.starts, self._pilot.modes(pilot.only_on(self.starts)))
