"""The Laplace evidence of many models, each from its density at a few points of theta.

    p(y) = the sum over k of w_k exp(D(theta_k)),    D = log p(y, theta) - log p0(y, theta),

where the weights w are a fine quadrature rule for a similar model, the reference. D is smooth and
small, so it is evaluated at one batch of the reference's points, from the reference's eta there,
and kriged at the others. The kriging variance says whether another batch is needed.

A model's reference has those of its terms that move the posterior of theta, and no others. It
depends on the data and the model alone, so no score depends on the order of visits.
"""

import math
import threading
from itertools import groupby
from typing import NamedTuple, Protocol

import numpy as np

from bayesmeth._core.hyperparameters import Starts
from bayesmeth._core.integration import lattice, modes_of
from bayesmeth._core.lanes import WIDTH
from bayesmeth._core.modes import LogDensity

# The reference's rule: nats below its top, a lattice's spacings, and the error that it may have.
_DEPTH, _SPACINGS, _RULE_ERROR = 11.0, (1.1, 0.7), 0.004
_DEEPEST_MODE = 30.0  # Further modes down to this are one point each, to see if they come up.
_TAIL = 2e-4  # of its mass. What a model has there bounds what it has beyond the lattice.
# D is taken as a constant of variance _LEVEL plus a Matern 5/2 process of this range in theta.
_RANGE, _LEVEL, _NUGGET = 5.0, 100.0, 1e-6
_TEMPERING = 0.7  # of the weights that choose the points, since a model's own lie elsewhere
_MOST_BATCHES, _MOST_ERROR = 4, 0.015
_MOST_KEPT = 256  # references, which bounds the memory
_STRONG, _MOST_STRONG = 0.4, 10  # standard deviations by which a term moves theta, and such terms
_FEWEST_WEAK = 5  # A reference costs as much as some ten models that are integrated on their own.


class Densities(Protocol):
    """What is needed of an `Engine`."""

    budget: int

    @property
    def starts(self) -> Starts: ...

    def density_of(self, terms: np.ndarray) -> LogDensity: ...

    def modes_of_eta(self, terms: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, ...]: ...

    def at_points(self, models: np.ndarray, theta: np.ndarray, eta: np.ndarray) -> np.ndarray: ...


class _Batch(NamedTuple):
    """Points of the reference, and the kriging from these and all earlier batches."""

    theta: np.ndarray  # [8, d]
    values: np.ndarray  # the reference's log densities
    eta: np.ndarray
    whiten: np.ndarray  # [m, m]: from D at the m points so far to independent innovations
    loadings: np.ndarray  # [points, m]: of each on those
    sd: np.ndarray  # [points]: what is left, for a process of variance 1


class Reference:
    """One model's quadrature rule. `forced` are among the first points to be evaluated."""

    def __init__(
        self, terms: np.ndarray, theta: np.ndarray, log_weight: np.ndarray, forced: list[int]
    ) -> None:
        self._terms, self._theta, self._forced = terms, theta, forced
        self._log_evidence = float(np.logaddexp.reduce(log_weight))
        self._log_weight = log_weight - self._log_evidence
        self._weight, order = np.exp(self._log_weight), np.argsort(log_weight)
        self._tail = np.zeros(len(theta))
        self._tail[order[np.cumsum(self._weight[order]) < _TAIL]] = self._tail[forced] = 1.0
        self._batches: dict[int, _Batch] = {}

    @classmethod
    def of(cls, engine: Densities, terms: np.ndarray) -> "Reference | None":
        """None if no lattice integrates that model well."""
        log_density, starts = engine.density_of(terms), engine.starts
        if not (modes := modes_of(log_density, starts._replace(depth=_DEEPEST_MODE))):
            return None
        near = [each for each in modes if each.log_mass > modes[0].log_mass - _DEPTH + 2]
        far = [each for each in modes if each.log_mass <= modes[0].log_mass - _DEPTH + 2]
        for spacing in _SPACINGS:
            rule = lattice(log_density, near, starts.widest_spacing, spacing, _DEPTH, engine.budget)
            if rule.error < _RULE_ERROR and len(rule.theta) >= WIDTH:
                theta = np.vstack([rule.theta, *(each.centre for each in far)])
                log_weight = np.append(rule.log_weight, [each.log_mass for each in far])
                return cls(terms, theta, log_weight, [*range(len(rule.theta), len(theta))])
        return None

    def _batch(self, engine: Densities, number: int) -> _Batch:
        """By a pivoted Cholesky factorisation: each point is the one whose doubt matters most."""
        if number not in self._batches:
            count, theta = WIDTH * (number + 1), self._theta
            loadings, variance = np.zeros((len(theta), count)), np.full(len(theta), 1 + _LEVEL)
            chosen, pivots, first = [], [], [self._weight.argmax(), *self._forced]
            for m in range(count):
                k = first[m] if m < len(first) else np.argmax(variance * self._weight**_TEMPERING)
                r = np.sqrt(5 * ((theta - theta[k]) ** 2).sum(axis=1)) / _RANGE
                covariance = _LEVEL + (1 + r + r * r / 3) * np.exp(-r)
                covariance -= (loadings * loadings[k]).sum(axis=1)
                pivots.append(math.sqrt(covariance[k] + _NUGGET))
                loadings[:, m] = covariance / pivots[-1]
                variance = np.maximum(variance - loadings[:, m] ** 2, 0.0)
                chosen.append(int(k))
            factor = np.tril(loadings[chosen], -1) + np.diag(pivots)
            points = theta[chosen[-WIDTH:]]
            values, eta = engine.modes_of_eta(self._terms, points)
            kriging = np.linalg.inv(factor), loadings, np.sqrt(variance)
            self._batches[number] = _Batch(points, values, eta, *kriging)
        return self._batches[number]

    def _differences(self, engine: Densities, models: np.ndarray, number: int) -> np.ndarray:
        batch = self._batch(engine, number)
        return engine.at_points(models, batch.theta, batch.eta) - batch.values

    def _kriged(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of D: D at all points, less its first value, and their standard errors.

        Sums run along the last axis, where BLAS would let a row depend on the others.
        """
        batch = self._batches[known.shape[1] // WIDTH - 1]
        innovations = (batch.whiten * (known - known[:, :1])[:, None]).sum(axis=2)
        scale = np.sqrt((innovations**2).sum(axis=1) / (known.shape[1] - 1))
        return np.einsum("km,nm->nk", batch.loadings, innovations), scale[:, None] * batch.sd

    def shifts(self, engine: Densities, models: np.ndarray) -> np.ndarray:
        """How far each model moves the posterior of theta, in standard deviations."""
        filled = self._kriged(self._differences(engine, models, 0))[0]
        return np.sqrt((filled - (filled @ self._weight)[:, None]) ** 2 @ self._weight)

    def score(self, engine: Densities, models: np.ndarray) -> np.ndarray:
        """NaN for a model that is out of reach."""
        log_evidence, left = np.full(len(models), np.nan), np.arange(len(models))
        known = np.empty((len(models), 0))
        for number in range(min(_MOST_BATCHES, len(self._theta) // WIDTH)):
            known = np.hstack([known, self._differences(engine, models[left], number)])
            filled, se = self._kriged(known)
            filled += self._log_weight
            top = filled.max(axis=1, keepdims=True)
            weight = np.exp(filled - top)
            total = weight.sum(axis=1)
            outside = (weight * self._tail).sum(axis=1) / total
            error = outside + (weight * np.expm1(np.minimum(se, 50.0))).sum(axis=1) / total
            found = self._log_evidence + known[:, 0] + top[:, 0] + np.log(total)
            log_evidence[left] = np.where(error < _MOST_ERROR, found, np.nan)
            again = (error >= _MOST_ERROR) & (outside < _MOST_ERROR)
            left, known = left[again], known[again]
            if not len(left):
                break
        return log_evidence


class References:
    """Those of one design, each made when it is first needed. Threads may share them."""

    def __init__(self) -> None:
        self._made: dict[bytes, Reference | None] = {}
        self._strong: np.ndarray | None = None
        self._lock = threading.RLock()

    def score(self, engine: Densities, models: np.ndarray) -> np.ndarray:
        """For each row of bool[n, terms], or NaN if it has to be integrated on its own."""
        log_evidence, n_terms = np.full(len(models), np.nan), models.shape[1]
        with self._lock:
            if self._strong is None:
                self._strong = self._strong_terms(engine, n_terms)
        if n_terms - self._strong.sum() < _FEWEST_WEAK:
            return log_evidence
        shared = models & self._strong
        keys = [each.tobytes() for each in shared]
        for _, members in groupby(sorted(range(len(keys)), key=keys.__getitem__), keys.__getitem__):
            rows = list(members)
            if reference := self._reference(engine, shared[rows[0]]):
                log_evidence[rows] = reference.score(engine, models[rows])
        return log_evidence

    def _reference(self, engine: Densities, terms: np.ndarray) -> Reference | None:
        with self._lock:
            key, made = terms.tobytes(), self._made
            made[key] = made.pop(key) if key in made else Reference.of(engine, terms.copy())
            if len(made) > _MOST_KEPT:
                del made[next(iter(made))]  # the one that was used longest ago
            return made[key]

    def _strong_terms(self, engine: Densities, n_terms: int) -> np.ndarray:
        """By forward selection."""
        strong = np.zeros(n_terms, dtype=bool)
        while strong.sum() < _MOST_STRONG and n_terms - strong.sum() >= _FEWEST_WEAK:
            if not (reference := self._reference(engine, strong)):
                break
            others = np.flatnonzero(~strong)
            models = strong | np.eye(n_terms, dtype=bool)[others]
            shifts = np.nan_to_num(reference.shifts(engine, models))
            if shifts.max() < _STRONG:
                break
            strong[others[shifts.argmax()]] = True
        return strong
