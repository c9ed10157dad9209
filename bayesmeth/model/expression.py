"""The expressions that a formula may hold. They are interpreted here and never run as Python."""

import ast
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from bayesmeth._errors import suggest

TRANSFORMS: dict[str, Callable[[Any], Any]] = {
    "I": np.positive,
    "abs": np.abs,
    "center": lambda x: x - np.mean(x),
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "scale": lambda x: (x - np.mean(x)) / (np.std(x, ddof=1) if np.ptp(x) else 1.0),
    "sqrt": np.sqrt,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
LOGIC: dict[type, Callable[..., Any]] = {
    ast.And: np.logical_and,
    ast.BitAnd: np.logical_and,
    ast.Or: np.logical_or,
    ast.BitOr: np.logical_or,
    ast.Not: np.logical_not,
    ast.Invert: np.logical_not,
}
_QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`([^`]+)`""")
_ALIAS = re.compile(r"\b_quoted_\d+_")

# Reads a column as numbers, or, given a text, as the indicator of the rows that equal it.
Lookup = Callable[[str, str | None], np.ndarray]
Compiled = Callable[[Lookup], Any]


class Expression:
    """A checked expression over columns.

    `column` is the column's name if the expression is no more than that, and `categorical` says
    whether it is wrapped in C().
    """

    def __init__(self, text: str, *, is_name: bool) -> None:
        self.text = text
        self._quoted: dict[str, str] = {}
        node = ast.Name(text) if is_name else self._parse(text)
        self.is_name, self.is_call = is_name, isinstance(node, ast.Call)
        self.categorical = isinstance(node, ast.Call) and self._name(node.func) == "C"
        if isinstance(node, ast.Call) and self.categorical:
            node = self._argument(node)
        self.tree, self.column = node, self._name(node)
        self._evaluate = self._compile(node)

    def __call__(self, lookup: Lookup) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(self._evaluate(lookup), dtype=float)

    def spell(self, node: ast.expr) -> str:
        """A part of `tree` as text that is the same in whichever expression it stands."""
        quoted = self._quoted
        return self._name(node) or _ALIAS.sub(lambda m: quoted.get(m[0], m[0]), ast.unparse(node))

    def _parse(self, text: str) -> ast.expr:
        def alias(match: re.Match[str]) -> str:
            if match[1] is None:
                return match[0]
            name = f"_quoted_{len(self._quoted)}_"
            self._quoted[name] = match[1]
            return name

        return ast.parse(_QUOTED.sub(alias, text).strip(), mode="eval").body

    def _name(self, node: ast.expr) -> str | None:
        """The name that `node` spells. A dot is part of a name, as in R."""
        if isinstance(node, ast.Name):
            return self._quoted.get(node.id, node.id)
        if isinstance(node, ast.Attribute) and (head := self._name(node.value)):
            return f"{head}.{node.attr}"
        return None

    def _argument(self, call: ast.Call) -> ast.expr:
        if len(call.args) != 1 or call.keywords:
            raise ValueError(f"in {self.text}, {self._name(call.func)}() takes one argument")
        return call.args[0]

    def _compile(self, node: ast.expr) -> Compiled:
        if name := self._name(node):
            return lambda lookup: lookup(name, None)
        match node:
            case ast.Constant(value=int() | float() as number):
                constant = np.float64(number)
                return lambda lookup: constant
            case ast.Call():
                return self._apply(self._transform(node), self._argument(node))
            case ast.UnaryOp(op=op, operand=operand):
                return self._apply(self._operator(op), operand)
            case ast.BinOp(left=left, op=op, right=right):
                return self._apply(self._operator(op), left, right)
            case ast.BoolOp(op=op, values=values):
                join = self._operator(op)
                return self._apply(lambda *parts: reduce(join, parts), *values)
            case ast.Compare(
                left=left,
                ops=[ast.Eq() | ast.NotEq() as op],
                comparators=[ast.Constant(value=str() as text)],
            ) if column := self._name(left):
                wanted = isinstance(op, ast.Eq)
                return lambda lookup: (lookup(column, text) == wanted).astype(float)
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                return self._apply(self._operator(op), left, right)
        raise ValueError(
            f"{self.text} holds more than columns, numbers, arithmetic, single comparisons and "
            "transforms; compute it as a column of the table"
        )

    def _transform(self, call: ast.Call) -> Callable[[Any], Any]:
        name = (self._name(call.func) or "").removeprefix("np.")
        if name == "C":
            raise ValueError(f"in {self.text}, C() must be outermost")
        if name not in TRANSFORMS:
            hint = suggest(name, [*TRANSFORMS, "C"])
            raise ValueError(f"{self.text} calls something that is not a transform; {hint}")
        return TRANSFORMS[name]

    def _operator(self, op: ast.AST) -> Callable[..., Any]:
        if type(op) in _OPERATORS:
            return _OPERATORS[type(op)]
        if type(op) not in LOGIC:
            raise ValueError(f"{self.text} has an unknown operator; use + - * / ** % // < == & | ~")

        def logic(*operands: Any) -> Any:
            if not all(np.isin(operand, (0, 1)).all() for operand in operands):
                raise ValueError("and, or and not need values of 0 or 1; write (x > 0) & (z > 0)")
            return LOGIC[type(op)](*operands)

        return logic

    def _apply(self, function: Callable[..., Any], *nodes: ast.expr) -> Compiled:
        parts = [self._compile(node) for node in nodes]

        def apply(lookup: Lookup) -> Any:
            operands = [part(lookup) for part in parts]
            # A comparison would turn an undefined value, such as log(-1), into a plain 0.
            undefined = reduce(np.logical_or, map(np.isnan, operands))
            return np.where(undefined, np.nan, function(*operands))

        return apply
