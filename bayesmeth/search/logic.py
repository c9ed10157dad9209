"""The discovery of Boolean terms, by genetically modified MJMCMC.

Hubin, Storvik and Frommlet (2020), "A novel algorithmic approach to Bayesian logic regression",
Bayesian Analysis 15. Each generation runs MJMCMC on a population of terms, lets the weak ones go
and breeds new ones from the strong. Here each offspring first has one trial, in the best model in
place of its kin, and joins the population only if it does well there.

The likeliest expressions then join the formula, each with its prior, and that is the space of
models in which the selection is made.
"""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from bayesmeth._core.engine import Engine
from bayesmeth._design.build import build_designs
from bayesmeth._design.design import Design
from bayesmeth._design.logic import (
    OPERATORS,
    Expressions,
    Tree,
    change,
    join,
    leaves,
    negate,
    other_operator,
    paths,
    without,
)
from bayesmeth._errors import FitError, InputError
from bayesmeth._runtime.checkpoint import KEY_BITS, Checkpoint, key_of
from bayesmeth.methods.base import Method
from bayesmeth.model.priors import BetaPrior
from bayesmeth.model.spec import Model
from bayesmeth.results.selection import without_visits
from bayesmeth.search import estimates
from bayesmeth.search.evaluator import Evaluator, Workers
from bayesmeth.search.mjmcmc import Limits, Progress, search
from bayesmeth.search.moves import Walker
from bayesmeth.search.scores import BatchFunction, Renamed
from bayesmeth.search.selection import Settings, Space, model_prior, with_always
from bayesmeth.search.subsets import Structures, StructureScorer, pilot, space_of

Terms = frozenset[int]

_SURVIVORS = 12
_MODELS_A_TERM, _FEWEST_MODELS = 4, 100
_TRIALS, _TRIALS_A_BATCH, _TRIES_A_TRIAL = 240, 60, 10
_FROM_THE_BEST_MODEL = 0.5
_KIN_LEAVES = 0.85
_BARREN_GENERATIONS = 3
# Shares of the offspring. The rest mutate. A graft is of the mate (crossover) or of a random leaf.
_GRAFT, _PRUNE = 0.75, 0.1
_CROSSOVER = 0.5
_EVOLUTION_SHARE = 0.8
# The likeliest expressions are kept: at least a few, and then while they have some probability.
_FEWEST_KEPT, _MOST_KEPT, _LEAST_INCLUSION = 5, 40, 2e-4


class LogicPool:
    """Every term bred so far, by number. The first `n_founders` are in every population."""

    def __init__(self, expressions: Expressions, workers: Workers, method: Method) -> None:
        self._expressions, self._workers, self._method = expressions, workers, method
        self.n_founders = expressions.n_founders
        self._prior = model_prior(expressions.design)

    def inclusion(self, term: int) -> float:
        """Its prior probability. A term of the formula has odds of its own besides the penalty."""
        own = self._prior.inclusion[term] if term < self.n_founders else 0.5
        odds = self._expressions.odds(term) * own / (1 - own)
        return float(odds / (1 + odds))

    def prior(self, terms: Sequence[int]) -> BatchFunction:
        """`terms` ascend, so the formula's come first."""
        founders = [term for term in terms if term < self.n_founders]
        bred = terms[len(founders) :]
        everything = [*range(self.n_founders), *bred]
        prior = replace(self._prior, inclusion=np.array(list(map(self.inclusion, everything))))
        places = [*founders, *range(self.n_founders, len(everything))]

        def log_prior(rows: np.ndarray) -> np.ndarray:
            wide = np.zeros((len(rows), len(everything)), dtype=bool)
            wide[:, places] = rows
            return prior(wide)

        return log_prior

    def _designs(self, terms: Sequence[int]) -> tuple[Design, Design]:
        """That of the formula's terms among `terms`, and it with a column for each other one."""
        whole = self._expressions.design
        marked = np.isin(np.arange(self.n_founders), terms)
        kept = whole.keep(with_always(whole, marked[None])[0])
        design = kept.by_column()
        bred = [term for term in terms if term >= self.n_founders]
        names, count = tuple(map(str, bred)), len(bred)
        return kept, replace(
            design,
            x=np.column_stack([design.x, *map(self._expressions.column, bred)]),
            columns=design.columns + names,
            terms=design.terms + names,
            term_of_column=np.append(design.term_of_column, len(design.terms) + np.arange(count)),
            always=np.append(design.always, np.zeros(count, dtype=bool)),
            inclusion=np.append(design.inclusion, list(map(self.inclusion, bred))),
        )

    def scorer(self, terms: Sequence[int]) -> BatchFunction:
        (kept, design), n_free = self._designs(terms), sum(t < self.n_founders for t in terms)
        score = partial(self._workers.share(design, self._method), Evaluator.score, self._method)
        return lambda rows: score(
            np.hstack([kept.marks(with_always(kept, rows[:, :n_free])), rows[:, n_free:]])
        )

    def orient(self, model: Terms) -> None:
        """The data cannot tell an expression from its negation, so its effect may decide."""
        bred = sorted(term for term in model if term >= self.n_founders)
        engine = Engine(self._designs(sorted(model))[1])
        with suppress(FitError):
            effects = engine.coefficients_at(engine.integrate().modes[0].centre)
            for term, effect in zip(bred, effects[len(effects) - len(bred) :], strict=True):
                if effect < 0:
                    self._expressions.make_positive(term)

    def key(self, term: int) -> int:
        """A random number that stands for the term in any run."""
        return key_of(self._expressions.identity(term))

    def are_kin(self, one: int, other: int) -> bool:
        return bool(self._expressions.leaves(one) & self._expressions.leaves(other))

    def breed(self, parent: int | None, mate: int | None, walker: Walker) -> int | None:
        """Cross `parent` with `mate`, mutate it or prune it. What is too large is pruned too."""
        tree, chance = self._tree(parent, walker), walker.uniform()
        if chance < _GRAFT or isinstance(tree, int):
            scion = self._tree(mate if walker.uniform() < _CROSSOVER else None, walker)
            tree = _graft(tree, scion, walker)
        elif chance < _GRAFT + _PRUNE:
            tree = _prune(tree, walker)
        else:
            tree = _mutate(tree, self._tree(None, walker), walker)
        while len(leaves(tree)) > self._expressions.most_leaves:
            tree = _prune(tree, walker)
        return self._expressions.add(tree)

    def _tree(self, term: int | None, walker: Walker) -> Tree:
        """The term's expression or, if it has none, a random leaf."""
        tree = None if term is None else self._expressions.entries[term].tree
        return tree or 1 + walker.pick(range(self._expressions.n_leaves))


def _maybe_negated(tree: Tree, walker: Walker) -> Tree:
    return negate(tree) if walker.uniform() < 0.5 else tree


def _graft(tree: Tree, scion: Tree, walker: Walker) -> Tree:
    """Join `scion`, less the leaves that `tree` has, to any part of `tree`."""
    new = without(scion, set(map(abs, leaves(tree))))
    if new is None:
        return tree
    joined = partial(join, walker.pick(OPERATORS))
    new, path = _maybe_negated(new, walker), walker.pick(list(paths(tree)))
    if isinstance(tree, int):
        tree = _maybe_negated(tree, walker)
    return change(tree, path, lambda part: joined([part, new]))


def _prune(tree: Tree, walker: Walker) -> Tree:
    return without(tree, {abs(walker.pick(leaves(tree)))}) or tree


def _mutate(tree: Tree, leaf: Tree, walker: Walker) -> Tree:
    """Negate a part, change its operator, or put `leaf` in place of a leaf."""
    is_new = not set(leaves(leaf)) & set(map(abs, leaves(tree)))

    def edit(part: Tree) -> Tree:
        if walker.uniform() < 0.5:
            return negate(part)
        if isinstance(part, tuple):
            return join(other_operator(part[0]), part[1])
        return _maybe_negated(leaf, walker) if is_new else -part

    return change(tree, walker.pick(list(paths(tree))), edit)


@dataclass(eq=False, repr=False)
class Evolution:
    """`heights` holds the log posterior of every model scored, and `best` is the highest."""

    pool: LogicPool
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


@contextmanager
def open_logic(
    model: Model,
    sites: pd.DataFrame,
    designs: Mapping[str, Design],
    settings: Settings,
    workers: Workers,
) -> Iterator[Space]:
    """Evolve expressions, and give the space of the model that has the likeliest of them."""
    if settings.models == "all" or settings.steps is not None:
        raise InputError("logic terms have no end and no single chain; limit models or seconds")
    if isinstance(model.covariates.inclusion, BetaPrior):
        raise InputError("logic terms have a prior on size of their own; make inclusion a number")
    host = _host(designs, settings, workers)
    expressions = Expressions(host, sites)
    pool = LogicPool(expressions, workers, settings.method)
    checkpoint = settings.store(model, host, KEY_BITS, **{"logic setting": True})
    scores = checkpoint.entries if checkpoint else {}
    evolution = Evolution(pool, settings.seed, settings.guided, workers.threads, scores, checkpoint)
    budget = None if settings.models is None else int(settings.models)
    workers.share(host, settings.method)  # Compiling is not searching.
    began = time.perf_counter()
    try:
        evolution.run(
            budget and max(int(_EVOLUTION_SHARE * budget), 1),
            settings.seconds and _EVOLUTION_SHARE * settings.seconds,
            _counting_from(0, budget, settings),
        )
        seconds, spent = time.perf_counter() - began, len(evolution.heights)
        if evolution.heights[evolution.best] == -np.inf:
            raise FitError(f"none of the {spent:,} models tried could be fitted; try fit on one")

        pool.orient(evolution.best)
        extended, names = _extended(model, expressions, pool, _likeliest(evolution, pool))
        rest = replace(
            settings,
            models=budget and max(budget - spent, 1),
            seconds=settings.seconds and (1 - _EVOLUTION_SHARE) * settings.seconds,
            progress=_counting_from(spent, budget, settings),
        )
        space = space_of(extended, build_designs(extended, sites, warn=False), rest, workers)
        terms, free = space.design.terms, ~space.design.always
        order = [names[name] for name in np.array(terms)[free]]
        space.start = sum(1 << order.index(term) for term in evolution.best)
        keys, salt = list(map(pool.key, order)), 0
        if isinstance(space, Structures):
            # A quick score depends on its reference model, and so on the whole formula.
            keys += [key_of(f"digit {n}".encode()) for n in range(len(order), space.n_bits)]
            salt = key_of(f"{space.start} {keys}".encode())
        space.store = Renamed(scores, keys, checkpoint, salt)

        def describe(result: xr.Dataset) -> xr.Dataset:
            n_models = spent + result.n_models.item()
            if len(designs) == 1:
                rows = np.vstack([result.models, result.failed_models])[:, free]
                n_models -= sum(frozenset(np.compress(r, order)) in evolution.heights for r in rows)
            result = without_visits(result).assign(
                discovered=("term", [names.get(name, -1) >= pool.n_founders for name in terms]),
                n_models=n_models,
                n_generations=evolution.generations,
                n_expressions=sum(term >= pool.n_founders for term in evolution.inclusion()),
                population_mass=evolution.mass_within(order),
            )
            return result.assign_attrs(
                settings.attrs(extended, logic=True),
                search_seconds=result.attrs["search_seconds"] + seconds,
                spec_given=model.to_toml(),
            )

        space.describe_expressions = describe
        yield space
    finally:
        if checkpoint:
            checkpoint.save()


def _host(designs: Mapping[str, Design], settings: Settings, workers: Workers) -> Design:
    """The structure to evolve under: the best of the cheap ones, or else the cheapest."""
    if len(designs) == 1:
        return next(iter(designs.values()))
    scorers = [StructureScorer(each, settings.method, workers) for each in designs.values()]
    cheap = [each for each in scorers if each.is_cheap]
    if not cheap:
        return min(designs.values(), key=lambda each: len(each.free))
    prior = model_prior(cheap[0].design)
    return cheap[pilot(cheap, prior, 0, settings.seed, workers.threads)[1].argmax()].design


def _counting_from(first: int, budget: int | None, settings: Settings) -> Progress | None:
    progress = settings.progress
    return progress and (lambda done, _: progress(min(first + done, budget or 2**62), budget))


def _likeliest(evolution: Evolution, pool: LogicPool) -> list[int]:
    inclusion = evolution.inclusion()
    bred = sorted((t for t in inclusion if t >= pool.n_founders), key=lambda t: (-inclusion[t], t))
    return [
        term
        for rank, term in enumerate(bred)
        if term in evolution.best
        or rank < _FEWEST_KEPT
        or (rank < _MOST_KEPT and inclusion[term] > _LEAST_INCLUSION)
    ]


def _extended(
    model: Model, expressions: Expressions, pool: LogicPool, kept: list[int]
) -> tuple[Model, dict[str, int]]:
    """The model with these expressions, and the number in the pool of each term it may drop."""
    covariates, terms = model.covariates, list(map(expressions.term, kept))
    free = [term.name for term in covariates.terms if term.name not in covariates.always]
    numbers = {name: number for number, name in enumerate(free)}
    numbers |= {term.name: number for term, number in zip(terms, kept, strict=True)}
    changes = {
        "formula": " + ".join(term.source for term in [*covariates.terms, *terms]),
        "inclusion": {name: pool.inclusion(number) for name, number in numbers.items()},
    }
    return Model(**model.model_dump() | {"covariates": covariates.model_dump() | changes}), numbers
