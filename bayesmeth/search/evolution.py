"""Genetically modified MJMCMC: a search among more terms than can be listed.

Hubin, Storvik and Frommlet (2020), "A novel algorithmic approach to Bayesian logic regression",
Bayesian Analysis 15. Each generation runs MJMCMC on a population of terms, lets the weak ones go
and breeds new ones from the strong. Here each offspring first has one trial, in the best model in
place of its kin, and joins the population only if it does well there.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bayesmeth.search import estimates
from bayesmeth.search.mjmcmc import Limits, Progress, search
from bayesmeth.search.moves import Walker
from bayesmeth.search.scores import BatchFunction, Checkpoint, Renamed

Terms = frozenset[int]

_SURVIVORS = 12
_MODELS_A_TERM, _FEWEST_MODELS = 4, 100
_TRIALS, _TRIALS_A_BATCH, _TRIES_A_TRIAL = 240, 60, 10
_FROM_THE_BEST_MODEL = 0.5
_KIN_LEAVES = 0.85
_BARREN_GENERATIONS = 3


class Pool(Protocol):
    """Every term bred so far, by number. The first `n_founders` are in every population."""

    n_founders: int

    def scorer(self, terms: Sequence[int]) -> BatchFunction: ...

    def prior(self, terms: Sequence[int]) -> BatchFunction: ...

    def key(self, term: int) -> int:
        """A random number that stands for the term in any run."""

    def breed(self, parent: int | None, mate: int | None, walker: Walker) -> int | None: ...

    def are_kin(self, one: int, other: int) -> bool: ...


@dataclass(eq=False, repr=False)
class Evolution:
    """`heights` holds the log posterior of every model scored, and `best` is the highest."""

    pool: Pool
    seed: int
    guided: bool
    threads: int
    scores: dict[int, float]
    checkpoint: Checkpoint | None

    def __post_init__(self) -> None:
        self.heights: dict[Terms, float] = {}
        self.best: Terms = frozenset()
        self.generations = 0
        self._walker = Walker({}, 0, np.random.SeedSequence(self.seed))
        self._fitness: dict[int, float] = {}  # the log posterior of each term's best model

    def run(self, models: int | None, seconds: float | None, progress: Progress | None) -> None:
        deadline, barren = time.perf_counter() + (seconds or math.inf), 0

        def attempt(terms: Sequence[int], starts: list[Terms], budget: int) -> None:
            budget = min(budget, models - len(self.heights)) if models else budget
            left = deadline - time.perf_counter()
            if budget > 0 and (left > 0 or not self.heights):
                self._search(terms, starts, Limits(budget, seconds=seconds and max(left, 1e-9)))
                if progress:
                    progress(len(self.heights), models)

        while barren < _BARREN_GENERATIONS:
            if self.heights and (len(self.heights) == models or time.perf_counter() > deadline):
                break
            before, population = len(self.heights), self._population()
            attempt(population, [self.best], max(_MODELS_A_TERM * len(population), _FEWEST_MODELS))
            trials = self._breed()
            for first in range(0, len(trials), _TRIALS_A_BATCH):
                batch = trials[first : first + _TRIALS_A_BATCH]
                attempt(sorted(frozenset().union(*batch)), batch, len(batch))
            self.generations += 1
            barren = barren + 1 if len(self.heights) == before else 0

    def inclusion(self) -> dict[int, float]:
        """Each term's probability, renormalised over all generations."""
        found: dict[int, float] = {}
        for model, probability in zip(self.heights, self._probabilities(), strict=True):
            for term in model:
                found[term] = found.get(term, 0.0) + probability
        return found

    def mass_within(self, terms: Sequence[int]) -> float:
        inside = [model.issubset(terms) for model in self.heights]
        return min(float(self._probabilities()[inside].sum()), 1.0)

    def _probabilities(self) -> np.ndarray:
        return estimates.renormalise(np.array(list(self.heights.values())))

    def _ranked(self) -> list[int]:
        return sorted(self._fitness, key=lambda term: (-self._fitness[term], term))

    def _population(self) -> list[int]:
        n_founders = self.pool.n_founders
        fittest = [term for term in self._ranked() if term >= n_founders and term not in self.best]
        return sorted({*range(n_founders), *self.best, *fittest[:_SURVIVORS]})

    def _breed(self) -> list[Terms]:
        """Models not yet scored: the best one with an offspring added, and mostly its kin out."""
        pool, walker, best = self.pool, self._walker, sorted(self.best)
        others = [term for term in self._ranked() if term not in self.best]

        def pick() -> int | None:
            if best and walker.uniform() < _FROM_THE_BEST_MODEL:
                return walker.pick(best)
            # The chance of a rank falls as its inverse.
            return others[int((len(others) + 1) ** walker.uniform()) - 1] if others else None

        trials: dict[Terms, None] = {}
        for _ in range(_TRIALS * _TRIES_A_TRIAL):
            if (child := pool.breed(pick(), pick(), walker)) is None:
                continue
            stay = [t for t in best if not pool.are_kin(t, child) or walker.uniform() > _KIN_LEAVES]
            if (model := frozenset([*stay, child])) not in self.heights:
                trials[model] = None
                if len(trials) == _TRIALS:
                    break
        return list(trials)

    def _search(self, terms: Sequence[int], starts: list[Terms], limits: Limits) -> None:
        pool, bit = self.pool, {term: 1 << index for index, term in enumerate(terms)}
        outcome = search(
            pool.scorer(terms),
            len(terms),
            limits.for_scores_alone(len(terms)),
            seed=int(self._walker.uniform() * 2**53),
            log_prior=_relative(pool.prior(terms), len(terms)),
            starts=[sum(bit[term] for term in model) for model in starts],
            guided=self.guided,
            threads=self.threads,
            checkpoint=Renamed(self.scores, list(map(pool.key, terms)), self.checkpoint),
        )
        numbers = np.array(terms, dtype=int)
        for row, log_p in zip(outcome.included, outcome.log_posterior.tolist(), strict=True):
            self.heights[model := frozenset(numbers[row].tolist())] = log_p
            for term in model:
                self._fitness[term] = max(self._fitness.get(term, -math.inf), log_p)
            if log_p > self.heights.get(self.best, -math.inf):
                self.best = model


def _relative(prior: BatchFunction, n_terms: int) -> BatchFunction:
    """Against the empty model, a model's prior is the same in every population."""
    empty = prior(np.zeros((1, n_terms), dtype=bool))[0]
    return lambda rows: prior(rows) - empty
