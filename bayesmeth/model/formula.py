"""A formula's terms."""

import ast
import keyword
import math
import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

import numpy as np

from bayesmeth.model.expression import LOGIC, Expression

# Boolean expressions in a formula: where they stand, and when two mean the same.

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


# A formula as a list of terms, each a product of checked expressions.

MAX_TERMS = 2000
_NAME = re.compile(r"[^\W\d]\w*")


@dataclass(frozen=True)
class FormulaTerm:
    """What enters or leaves a model as a whole. `source` is its spelling in a formula."""

    name: str
    source: str
    factors: tuple[Expression, ...]

    @property
    def key(self) -> frozenset[str]:
        """Equal for a:b and b:a."""
        return frozenset(factor.text for factor in self.factors)

    @cached_property
    def meaning(self) -> Hashable:
        """Equal also for Boolean expressions that are equivalent, or each other's negation."""
        return truth_table(self.factors[0]) if len(self.factors) == 1 else self.key


@lru_cache(maxsize=256)
def parse_formula(formula: str) -> tuple[FormulaTerm, ...]:
    """The terms of `formula`, without the intercept. Raises ValueError with the reason."""
    if not formula.strip():
        raise ValueError('the formula is empty; write "1" for no covariates')
    names = [part.strip() for part in formula.split("+") if part.strip() != "1"]
    # A plain sum needs no parser, and importing formulaic takes longer than most fits.
    if all(_NAME.fullmatch(name) for name in names):
        if len(set(names)) > MAX_TERMS:
            raise ValueError(f"the formula has over {MAX_TERMS} terms; leave some out")
        return tuple(_term([(name, True)]) for name in dict.fromkeys(names))
    try:
        terms: dict[Hashable, FormulaTerm] = {}
        for term in map(_term, _expand(brace_logic(formula))):
            terms.setdefault(term.meaning, term)
        return tuple(terms.values())
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise ValueError(_unreadable(formula)) from None


def find_term(name: str, terms: tuple[FormulaTerm, ...]) -> FormulaTerm | None:
    """The term that `name` spells, whatever its spacing, quoting or order of factors."""
    for term in terms:
        if term.name == name:
            return term
    try:
        (spelled,) = parse_formula(name)
    except ValueError:
        return None
    return next((term for term in terms if term.meaning == spelled.meaning), None)


def _term(parts: list[tuple[str, bool]]) -> FormulaTerm:
    def source(factor: Expression) -> str:
        if factor.is_name:
            is_plain = _NAME.fullmatch(factor.text) and not keyword.iskeyword(factor.text)
            return factor.text if is_plain else f"`{factor.text}`"
        return factor.text if factor.is_call else f"{{{factor.text}}}"

    factors = tuple(Expression(text, is_name=is_name) for text, is_name in parts)
    names = [
        each.text if each.is_name else readable(each.text, len(parts) > 1 and not each.is_call)
        for each in factors
    ]
    return FormulaTerm(":".join(names), ":".join(map(source, factors)), factors)


def _expand(formula: str) -> list[list[tuple[str, bool]]]:
    """Each term's factors as (text, whether it is a bare name). Nothing is evaluated."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    try:
        if _most_terms(DefaultFormulaParser().get_ast(formula)) > MAX_TERMS + 1:  # the intercept
            raise ValueError(f"the formula expands to over {MAX_TERMS} terms; use fewer products")
        parsed = Formula(formula)
    except (FormulaicError, AttributeError, IndexError, KeyError, TypeError, StopIteration):
        raise ValueError(_unreadable(formula)) from None
    if not isinstance(parsed, SimpleFormula):
        raise ValueError('give the covariates alone, as in "a + b", with no "~" or "|"')
    if "1" not in map(str, parsed):
        raise ValueError('every model has an intercept: remove "0 +" or "- 1"')
    terms = [term.factors for term in parsed if str(term) != "1"]
    if any(factor.eval_method.value == "literal" for term in terms for factor in term):
        raise ValueError("a number is not a term; for arithmetic write I(2 * x)")
    return [[(f.expr, f.eval_method.value == "lookup") for f in term] for term in terms]


def _most_terms(node: object) -> float:
    """A bound on the work of expanding a syntax tree: a * b * c ... doubles with each factor."""
    arguments = getattr(node, "args", None)
    if not arguments:
        return 1
    symbol = node.operator.symbol  # type: ignore[attr-defined]
    # A long sum nests to the left, deeper than Python recurses.
    while symbol == "+" and getattr(getattr(arguments[0], "operator", None), "symbol", "") == "+":
        arguments = [*arguments[0].args, *arguments[1:]]
    counts = [_most_terms(argument) for argument in arguments]
    if symbol in ("**", "^"):
        power = str(arguments[1])
        return max(counts[0], 2.0) ** min(int(power), 64) if power.isdigit() else counts[0]
    if symbol == "*":
        return math.prod(count + 1 for count in counts) - 1
    return math.prod(counts) if symbol == ":" else sum(counts)


def _unreadable(formula: str) -> str:
    return (
        f"cannot read the formula {formula!r:.80}; join terms with +, : or *, "
        "and put a name with spaces or signs in `back quotes`"
    )
