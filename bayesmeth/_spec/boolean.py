"""Boolean expressions in a formula: where they stand, and when two mean the same."""

import ast
import re
from collections.abc import Hashable
from functools import reduce

import numpy as np

from bayesmeth._spec.expression import LOGIC, Expression

_MOST_ATOMS = 12
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|[\w.]+|\s+|.""", re.DOTALL)
_NEGATED_LEAF = re.compile(
    r"\b(and|or) \((not (?:`[^`]*`|[\w.]+(?:\([^()]*\))?))\)(?=$|\)| and | or )"
)
_WORDS = {"and", "or", "not"}


def brace_logic(formula: str) -> str:
    """Put `a and not b`, as a term or in plain brackets, into the braces that formulaic wants."""
    tokens = _TOKEN.findall(formula)
    return _brace(tokens) if _WORDS.intersection(tokens) else formula


def _brace(tokens: list[str]) -> str:
    terms: list[list[tuple[str, str]]] = [[]]  # each piece as it was written, and braced
    depth, first, previous = 0, 0, ""
    for index, token in enumerate(tokens):
        if token in "({":
            first, depth = (index if depth == 0 else first), depth + 1
        elif token in ")}" and depth:
            depth -= 1
            if depth == 0:
                written = "".join(tokens[first : index + 1])
                is_python = token == "}" or previous.isidentifier() or "." in previous
                braced = written if is_python else f"({_brace(tokens[first + 1 : index])})"
                terms[-1].append((written, braced))
                previous = token
        elif depth == 0:
            if token == "+":
                terms.append([])
            else:
                terms[-1].append((token, token))
            previous = previous if token.isspace() else token
    if depth:
        raise SyntaxError
    return "+".join(map(_brace_term, terms))


def _brace_term(pieces: list[tuple[str, str]]) -> str:
    written = [piece for piece, _ in pieces]
    if not _WORDS.intersection(written):
        return "".join(braced for _, braced in pieces)
    if {":", "*", "-", "/", "^"}.intersection(written):
        raise ValueError(
            f"{''.join(written).strip()!r:.80} mixes logic with other operators; put the logic in "
            "brackets, as in (a and b):c"
        )
    return f"{{{''.join(written).strip()}}}"


def readable(text: str, needs_brackets: bool) -> str:
    """An expression as formulaic spells it, with just the brackets that a reader needs."""
    text = _NEGATED_LEAF.sub(r"\1 \2", text)
    return f"({text})" if needs_brackets and _WORDS.intersection(_TOKEN.findall(text)) else text


def truth_table(expression: Expression) -> Hashable:
    """The atoms that matter and the function of them, up to negation.

    An atom is a column, or anything else that is not `and`, `or` or `not`.
    """
    if expression.categorical:
        return expression.text
    atoms = sorted({expression.spell(atom) for atom in _atoms(expression.tree)})
    if len(atoms) > _MOST_ATOMS:
        return expression.text
    values = dict(zip(atoms, np.indices((2,) * len(atoms)).astype(bool), strict=True))

    def evaluate(node: ast.expr) -> np.ndarray:
        operator, operands = _split(node)
        if not operands:
            return values[expression.spell(node)]
        parts = list(map(evaluate, operands))
        if operator is None:
            return parts[0]
        return LOGIC[operator](*parts) if len(parts) == 1 else reduce(LOGIC[operator], parts)

    table = evaluate(expression.tree)
    for axis in reversed(range(len(atoms))):
        if (table.take(0, axis) == table.take(1, axis)).all():
            table = table.take(0, axis)
            del atoms[axis]
    return tuple(atoms), (table ^ table.flat[0]).tobytes()


def _atoms(node: ast.expr) -> list[ast.expr]:
    return [atom for operand in _split(node)[1] for atom in _atoms(operand)] or [node]


def _split(node: ast.expr) -> tuple[type | None, list[ast.expr]]:
    """A logical operator and its operands, of which an atom has none. I() changes nothing."""
    match node:
        case ast.BoolOp(op=op, values=values):
            return type(op), values
        case ast.BinOp(left=left, op=op, right=right) if type(op) in LOGIC:
            return type(op), [left, right]
        case ast.UnaryOp(op=op, operand=operand) if type(op) in LOGIC:
            return type(op), [operand]
        case ast.Call(func=ast.Name(id="I"), args=[argument]):
            return None, [argument]
    return None, []
