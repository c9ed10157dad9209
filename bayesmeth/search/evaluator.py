"""The numerical work on one design's models, on this machine's threads or on a Dask cluster."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayesmeth._core.checks import approximation_errors
from bayesmeth._core.engine import Engine, EPEngine
from bayesmeth._core.integration import Integrated
from bayesmeth._core.marginals.levels import Levels
from bayesmeth._core.marginals.mixture import ep_levels, explore
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError
from bayesmeth._runtime.executor import Executor, Shared, Task, open_executor
from bayesmeth.methods.base import Method
from bayesmeth.methods.deterministic import Deterministic
from bayesmeth.search.scores import BatchFunction

LogDensity = Callable[[np.ndarray], np.ndarray]

_TOLERANCE = 0.03
_ROUND, _MOST_ROUNDS = 16, 6
_CONVERGED = 0.03
_RANGE, _NUGGET = 2.0, 1e-4  # of a Matern kernel about a linear trend, in standard deviations
_LEAST_WEIGHT = 1e-8
# The reference's points cover a posterior that has moved by this many standard deviations.
_REACH, _REACH_OF_A_FEW, _FEW = 1.5, 0.7, 100


class ReferencePosterior:
    """The evidence of one model from the posterior of theta under a similar one, the reference.

        p(y) / p0(y) = E[exp(D(theta))] under p0(theta | y),  D = log p(y, theta) - log p0(y, theta)

    An integral over four or five hyperparameters takes thousands of points. But D is nearly linear
    where p differs from p0 by a covariate or by the method, so it is evaluated at a few dozen of
    the reference's points and interpolated at the rest.

    `own` evaluates the reference model, whose integral is `integrated`.
    """

    def __init__(self, own: LogDensity, integrated: Integrated) -> None:
        self._integrated, self.log_evidence = integrated, integrated.log_evidence
        kept = integrated.weight > _LEAST_WEIGHT
        self._theta, self._weight = integrated.theta[kept], integrated.weight[kept]
        centred = self._theta - self._weight @ self._theta
        variances, axes = np.linalg.eigh((centred.T * self._weight) @ centred)
        self._z = centred @ axes / np.sqrt(variances.clip(1e-12))
        self._first = _spread(self._z, self._weight, np.empty(0, dtype=int))
        self._values = own(self._theta[self._first])
        self._interpolation = self._interpolate(self._first, np.eye(len(self._first)))

    def estimate(self, other: LogDensity) -> float:
        """A rough log evidence of `other`, from one round of points."""
        differences = other(self._theta[self._first]) - self._values
        filled = self._interpolation @ differences
        return self.log_evidence + self._reweigh(np.minimum(filled, differences.max() + 1))[0]

    def refine(self, own: LogDensity, other: LogDensity) -> Integrated | None:
        """The integral of `other`, from rounds of points until it converges, if it is in reach."""
        chosen = self._first
        differences = other(self._theta[chosen]) - self._values
        before = np.inf
        for _ in range(_MOST_ROUNDS):
            if np.isnan(differences).any():
                break
            shift, weight = self._reweigh(self._interpolate(chosen, differences))
            if abs(shift - before) < _CONVERGED or len(chosen) == len(weight):
                # For two normals of one width, this is the distance of their means.
                moved = np.sqrt(max(np.log((weight**2 / self._weight).sum()), 0))
                reach = _REACH if len(weight) > _FEW else _REACH_OF_A_FEW
                carried = replace(self._integrated, theta=self._theta, weight=weight)
                carried = replace(carried, log_evidence=self.log_evidence + shift)
                return carried if moved < reach else None
            more = _spread(self._z, weight, chosen)
            theta = self._theta[more]
            chosen, before = np.append(chosen, more), shift
            differences = np.append(differences, other(theta) - own(theta))
        return None

    def _interpolate(self, chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        """By kriging, which unlike a spline needs no points in general position."""
        z = self._z
        inner, lengths = z @ z[chosen].T, (z**2).sum(axis=1)
        distance = np.sqrt(np.maximum(lengths[:, None] + lengths[chosen] - 2 * inner, 0)) / _RANGE
        kernel = 1e6 + 100 * inner + (1 + distance + distance**2 / 3) * np.exp(-distance)
        return kernel @ np.linalg.solve(kernel[chosen] + _NUGGET * np.eye(len(chosen)), values)

    def _reweigh(self, differences: np.ndarray) -> tuple[float, np.ndarray]:
        top = differences.max()
        weight = self._weight * np.exp(differences - top)
        return float(top + np.log(weight.sum())), weight / weight.sum()


def _spread(z: np.ndarray, weight: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """A round of new points, each as heavy and as far from the earlier ones as can be."""
    gaps = np.full(len(z), 1e6)
    for index in taken:
        gaps = np.minimum(gaps, ((z - z[index]) ** 2).sum(axis=1))
    chosen = []
    for _ in range(min(_ROUND, len(z) - len(taken))):
        chosen.append(index := (gaps * np.sqrt(weight)).argmax())
        gaps = np.minimum(gaps, ((z - z[index]) ** 2).sum(axis=1))
    return np.array(chosen, dtype=int)


class Evaluator:
    """Rows are over all terms. No answer depends on an earlier call, and threads may share one.

    Only the design travels to a worker, which makes its own scorers and engines.
    """

    def __init__(self, design: Design) -> None:
        self._design, self._local, self._lock = design, threading.local(), threading.Lock()
        self._scorers: dict[str, BatchFunction] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluator, (self._design,)

    def score(self, method: Method, rows: np.ndarray) -> np.ndarray:
        """Each row's log evidence, or NaN."""
        with self._lock:
            if method.name not in self._scorers:
                self._scorers[method.name] = method.scorer(self._design)
        return self._scorers[method.name](rows)

    def integrate(self, method: Deterministic, terms: np.ndarray) -> Integrated | None:
        """None if the fit fails."""
        try:
            return self._engine(method, terms).integrate()
        except FitError:
            return None

    def reweigh(
        self, method: Deterministic, terms: np.ndarray, other: Deterministic, known: Integrated
    ) -> Integrated | None:
        """The model's integral from its `known` one by the `other` method, if that is in reach."""
        own = self._density(other, terms)
        return ReferencePosterior(own, known).refine(own, self._density(method, terms))

    def reference(
        self, method: Deterministic, terms: np.ndarray, integrated: Integrated
    ) -> ReferencePosterior:
        return ReferencePosterior(self._density(method, terms), integrated)

    def estimate(
        self, method: Deterministic, rows: np.ndarray, reference: ReferencePosterior
    ) -> np.ndarray:
        return np.array([reference.estimate(self._density(method, terms)) for terms in rows])

    def laplace_error(self, terms: np.ndarray) -> float:
        design = self._design.keep(terms)
        return approximation_errors(design, Engine(design).integrate(), thin=True).laplace_less_ep

    def levels(self, terms: np.ndarray, known: Integrated | None, *options: Any) -> Levels | None:
        """By EP, or None if it fails. `options` are the last arguments of `ep_levels`.

        They are in input order, since designs with other segments sort their sites otherwise.
        """
        design = self._design.keep(terms)
        try:
            levels = ep_levels(design, known or explore(design, EPEngine), *options)
        except FitError:
            return None
        order = np.argsort(design.row)
        return Levels(*(each[order] for each in levels))

    @cached_property
    def _by_column(self) -> Design:
        return self._design.by_column()

    def _engine(self, method: Deterministic, terms: np.ndarray) -> Engine:
        """This thread's engine, turned to that model and cold."""
        engines = vars(self._local)
        if method.name not in engines:
            engines[method.name] = method.engine(self._by_column)
        engines[method.name].choose(self._design.marks(terms[None])[0])
        return engines[method.name]

    def _density(self, method: Deterministic, terms: np.ndarray) -> LogDensity:
        return partial(self._engine(method, terms).log_density, tolerance=_TOLERANCE)


class Workers:
    """`threads` is how many calls may run at once. Without a `executor` each runs in its caller."""

    def __init__(self, threads: int, executor: Executor | None = None) -> None:
        self.threads, self._executor = threads, executor

    def share(self, design: Design, method: Method) -> Callable[..., Any]:
        """`ask`, such that `ask(Evaluator.f, *arguments)` is `Evaluator(design).f(*arguments)`.

        The scorer of `method` is compiled before it returns, so that no search's clock counts that.
        """
        shared, executor = Shared(Evaluator(design)), self._executor

        def ask(function: Callable[..., Any], *arguments: Any) -> Any:
            if executor is None:
                return function(shared.read(), *arguments)
            return executor.one(Task(function, shared, arguments))

        nothing = method, np.empty((0, len(design.terms)), dtype=bool)
        if executor is None:
            ask(Evaluator.score, *nothing)
        else:
            list(executor.run([Task(Evaluator.score, shared, nothing)] * self.threads))
        return ask


@contextmanager
def open_workers(scheduler: Any, threads: int) -> Iterator[Workers]:
    if scheduler is None:
        yield Workers(threads)
        return
    with open_executor(scheduler, threads) as executor:
        yield Workers(max(executor.threads, 2), executor)
