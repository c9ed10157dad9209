"""Boolean expressions in which each leaf stands once, and the changes that breed new ones.

A leaf is a positive number, or its negative for "not". A branch is an operator with its operands,
sorted, none of which has the same operator. So equivalent expressions are equal tuples.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import and_, or_
from typing import TypeAlias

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


def plainer(tree: Tree) -> Tree:
    """Of an expression and its negation, the one with fewer "not"; in a tie, the conjunction."""

    def awkwardness(each: Tree) -> tuple[int, bool]:
        return sum(leaf < 0 for leaf in leaves(each)), isinstance(each, tuple) and each[0] == "or"

    return min(tree, negate(tree), key=awkwardness)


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
