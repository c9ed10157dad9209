"""Boolean expressions of binary covariates, as candidate terms."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import and_, or_
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayesmeth._design.covariates import evaluate_factor
from bayesmeth._design.design import Design
from bayesmeth._errors import InputError, warn
from bayesmeth.model.formula import FormulaTerm, parse_formula
from bayesmeth.model.tables import DEFAULT_LEAVES

# Boolean expressions in which each leaf stands once, and the changes that breed new ones.
#
# A leaf is a positive number, or its negative for "not". A branch is an operator with its operands,
# sorted, none of which has the same operator. So equivalent expressions are equal tuples.

Tree: TypeAlias = int | tuple[str, tuple["Tree", ...]]
Path: TypeAlias = tuple[int, ...]

OPERATORS = ("and", "or")
# The ways to join 1, 2, ... named leaves: the series-parallel networks with labelled edges.
_SHAPES = (1, 2, 8, 52, 472, 5504)


def count(size: int, n_leaves: int) -> int:
    """How many expressions have `size` of `n_leaves` leaves, if a negation is no other."""
    return math.comb(n_leaves, size) * _SHAPES[size - 1] * 2 ** (size - 1)


def join(operator: str, operands: Sequence[Tree]) -> Tree:
    flat: list[Tree] = []
    for each in operands:
        flat += each[1] if isinstance(each, tuple) and each[0] == operator else [each]
    flat.sort(key=lambda each: (isinstance(each, tuple), min(map(abs, leaves(each)))))
    return flat[0] if len(flat) == 1 else (operator, tuple(flat))


def negate(tree: Tree) -> Tree:
    if isinstance(tree, int):
        return -tree
    return other_operator(tree[0]), tuple(map(negate, tree[1]))


def other_operator(operator: str) -> str:
    return OPERATORS[operator == OPERATORS[0]]


def leaves(tree: Tree) -> list[int]:
    return [tree] if isinstance(tree, int) else [leaf for each in tree[1] for leaf in leaves(each)]


def _awkwardness(tree: Tree) -> tuple[int, int, bool]:
    is_disjunction = isinstance(tree, tuple) and tree[0] == "or"
    return len(leaves(tree)), sum(leaf < 0 for leaf in leaves(tree)), is_disjunction


def plainer(tree: Tree) -> Tree:
    """Of an expression and its negation, the one with fewer "not"; in a tie, the conjunction."""
    return min(tree, negate(tree), key=_awkwardness)


def without(tree: Tree, dropped: set[int]) -> Tree | None:
    """What remains without these leaves, negated or not."""
    if isinstance(tree, int):
        return None if abs(tree) in dropped else tree
    left = [rest for each in tree[1] if (rest := without(each, dropped)) is not None]
    return join(tree[0], left) if left else None


def paths(tree: Tree) -> Iterator[Path]:
    """The way to each part of `tree`, itself included."""
    yield ()
    if isinstance(tree, tuple):
        for index, each in enumerate(tree[1]):
            yield from ((index, *path) for path in paths(each))


def change(tree: Tree, path: Path, edit: Callable[[Tree], Tree]) -> Tree:
    if not path or isinstance(tree, int):
        return edit(tree)
    operands = list(tree[1])
    operands[path[0]] = change(operands[path[0]], path[1:], edit)
    return join(tree[0], operands)


def evaluate(tree: Tree, columns: Sequence[int], everywhere: int) -> int:
    """The sites where `tree` holds. Those, like `columns` and `everywhere`, are sets of bits."""
    if isinstance(tree, int):
        return columns[abs(tree) - 1] ^ (everywhere if tree < 0 else 0)
    parts = (evaluate(each, columns, everywhere) for each in tree[1])
    return reduce(and_ if tree[0] == "and" else or_, parts)


def spell(tree: Tree, names: Sequence[tuple[str, str]]) -> str:
    """`names` has each leaf and its negation."""
    if isinstance(tree, int):
        return names[abs(tree) - 1][tree < 0]
    parts = (f"({spell(e, names)})" if isinstance(e, tuple) else spell(e, names) for e in tree[1])
    return f" {tree[0]} ".join(parts)


# The Boolean expressions of a design's binary covariates, each counted once.

_MOST_LEVELS = 30


class Entry(NamedTuple):
    tree: Tree | None  # None for a term of the formula that is no leaf
    sites: int  # the fitted sites where it holds, as bits


class Expressions:
    """A growing list: the formula's terms that may be dropped, and then expressions.

    Two expressions are the same if they split the fitted sites in the same way. That covers
    equivalence, negation and what the data imply, as that no site is both CG and CHG.
    """

    def __init__(self, design: Design, sites: pd.DataFrame) -> None:
        self.design = design
        self._everywhere = (1 << int(design.fitted.sum())) - 1
        self._names: list[tuple[str, str]] = []
        self._columns: list[int] = []
        self._numbers: dict[int, int | None] = {0: None}  # None marks what is in every model
        self.entries = [Entry(None, 0)] * int((~design.always).sum())
        self.n_founders = len(self.entries)

        founders = np.cumsum(~design.always) - 1
        leaf_of: dict[int, int] = {}
        for index, term in enumerate(design.model.covariates.terms):
            found = [leaf for leaf in _leaves(term, sites) if _can_be_written(leaf[0][1])]
            for name, values in found:
                column = self._pack(values[design.row])
                if not (split := self._split(column)):
                    continue
                if split not in leaf_of:
                    self._names.append(name)
                    self._columns.append(column)
                    leaf_of[split] = len(self._names)
                if len(found) == 1 and not design.always[index]:
                    leaf = leaf_of[split] * (1 if column == self._evaluate(leaf_of[split]) else -1)
                    self.entries[founders[index]] = Entry(leaf, column)
            # A term of one binary column, leaf or interaction, is not bred a second time.
            x = design.x[:, design.term_of_column == index]
            varies = design.coding and design.coding.depends_on[index]
            if x.shape[1] == 1 and not varies and np.isin(x[design.fitted], (0, 1)).all():
                split = self._split(self._pack(x[:, 0] == 1))
                if design.always[index]:
                    self._numbers[split] = None
                else:
                    self._numbers.setdefault(split, int(founders[index]))
        self.n_leaves = len(self._names)
        if self.n_leaves < 2:
            raise InputError(
                f"logic needs two or more binary covariates or factors that vary over the fitted "
                f"sites, and the formula has {self.n_leaves}; add some, as in I(x > 0)"
            )
        self.most_leaves = min(design.model.covariates.max_leaves or DEFAULT_LEAVES, self.n_leaves)

    def add(self, tree: Tree) -> int | None:
        """The number of this expression, or None if it is constant or in every model."""
        column = self._evaluate(tree)
        split = self._split(column)
        for leaf in leaves(tree):
            shorter = without(tree, {abs(leaf)})
            if shorter is not None and self._split(self._evaluate(shorter)) == split:
                return self.add(shorter)
        tree = plainer(tree)
        if split not in self._numbers:
            self._numbers[split] = len(self.entries)
            self.entries.append(Entry(tree, self._evaluate(tree)))
        number = self._numbers[split]
        known = None if number is None else self.entries[number].tree
        if number is not None and known is not None and number >= self.n_founders:
            self._spell(number, min(known, tree, key=_awkwardness))
        return number

    def make_positive(self, number: int) -> None:
        """Negate an expression that lowers the level, if that adds no more than one "not"."""
        tree = self.entries[number].tree
        assert tree is not None
        if _awkwardness(negate(tree))[1] == _awkwardness(tree)[1] + 1:
            self._spell(number, negate(tree))

    def _spell(self, number: int, tree: Tree) -> None:
        self.entries[number] = Entry(tree, self._evaluate(tree))

    def leaves(self, number: int) -> set[int]:
        tree = self.entries[number].tree
        return set() if tree is None else set(map(abs, leaves(tree)))

    def odds(self, number: int) -> float:
        """The prior's penalty: all the expressions of one size have odds of 1 together."""
        size = len(self.leaves(number))
        return 1 / count(size, self.n_leaves) if size else 1.0

    def term(self, number: int) -> FormulaTerm:
        """An expression as a term of a formula."""
        tree = self.entries[number].tree
        assert tree is not None
        return parse_formula(f"{{{spell(tree, self._names)}}}")[0]

    def column(self, number: int) -> np.ndarray:
        """An expression's values along the design, and 0 where a site is not fitted."""
        fitted = self.design.fitted
        bits = np.frombuffer(self._bytes(number), np.uint8)
        values = np.zeros(len(fitted))
        values[fitted] = np.unpackbits(bits, count=fitted.sum(), bitorder="little")
        return values

    def identity(self, number: int) -> bytes:
        """The same in every run, in whatever order the expressions were bred."""
        return str(number).encode() if number < self.n_founders else b"=" + self._bytes(number)

    def _bytes(self, number: int) -> bytes:
        return self.entries[number].sites.to_bytes(self._everywhere.bit_length() // 8 + 1, "little")

    def _pack(self, values: np.ndarray) -> int:
        packed = np.packbits(values[self.design.fitted], bitorder="little")
        return int.from_bytes(packed.tobytes(), "little")

    def _evaluate(self, tree: Tree) -> int:
        return evaluate(tree, self._columns, self._everywhere)

    def _split(self, column: int) -> int:
        return column ^ self._everywhere if column & 1 else column


def _leaves(term: FormulaTerm, sites: pd.DataFrame) -> Iterator[tuple[tuple[str, str], np.ndarray]]:
    """A binary term, or each level of a factor: its spelling, its negation's, and its values."""
    if len(term.factors) > 1:
        return
    (factor,) = term.factors
    values = evaluate_factor(factor, sites)
    if isinstance(values, np.ndarray):
        if np.isin(values, (0, 1)).all():
            bare = factor.is_name or factor.is_call
            name = term.source if bare else f"I({factor.text})"
            yield (name, f"not {name}"), values == 1
    elif factor.column and len(values.categories) <= _MOST_LEVELS:
        name = parse_formula(f"`{factor.column}`")[0].source
        levels = list(enumerate(values.categories.astype(str)))
        for code, level in levels[1:] if len(levels) == 2 else levels:
            yield (f"{name} == {level!r}", f"{name} != {level!r}"), values.codes == code


def _can_be_written(leaf: str) -> bool:
    """The result's formula must be able to hold it."""
    try:
        return len(parse_formula(f"{{{leaf}}}")) == 1
    except ValueError:
        warn(f"{leaf!r:.60} cannot be a part of a logic term; give it a plainer name")
        return False
