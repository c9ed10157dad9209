"""Boolean expressions as the evolving search sees them: how they breed, score and are weighed."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayesmeth._api.selection.covariate_search import with_always
from bayesmeth._api.selection.evaluator import Evaluator
from bayesmeth._api.selection.searching import model_prior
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
from bayesmeth.search.moves import Walker
from bayesmeth.search.scores import BatchFunction, key_of

# Shares of the offspring. The rest mutate. A graft is of the mate (crossover) or of a random leaf.
_GRAFT, _PRUNE = 0.75, 0.1
_CROSSOVER = 0.5


class LogicPool:
    def __init__(self, expressions: Expressions, evaluator: Evaluator) -> None:
        self._expressions, self._evaluator = expressions, evaluator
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

    def scorer(self, terms: Sequence[int]) -> BatchFunction:
        """On the design of the formula's terms among `terms`, with a column for each other one."""
        whole = self._expressions.design
        marked = np.isin(np.arange(self.n_founders), terms)
        kept = whole.keep(with_always(whole, marked[None])[0])
        design, n_free = kept.by_column(), int(marked.sum())
        bred = [term for term in terms if term >= self.n_founders]
        names, count = tuple(map(str, bred)), len(bred)
        design = replace(
            design,
            x=np.column_stack([design.x, *map(self._expressions.column, bred)]),
            columns=design.columns + names,
            terms=design.terms + names,
            term_of_column=np.append(design.term_of_column, len(design.terms) + np.arange(count)),
            always=np.append(design.always, np.zeros(count, dtype=bool)),
            inclusion=np.append(design.inclusion, list(map(self.inclusion, bred))),
        )
        score = self._evaluator.scorer(design, "laplace")
        return lambda rows: score(
            np.hstack([kept.marks(with_always(kept, rows[:, :n_free])), rows[:, n_free:]])
        )

    def key(self, term: int) -> int:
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
