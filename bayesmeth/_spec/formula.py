"""A formula as a list of terms, each a product of checked expressions."""

import keyword
import math
import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, lru_cache

from bayesmeth._spec.boolean import brace_logic, readable, truth_table
from bayesmeth._spec.expression import Expression

MAX_TERMS = 2000
_NAME = re.compile(r"[^\W\d]\w*")


@dataclass(frozen=True)
class Term:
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
def parse_formula(formula: str) -> tuple[Term, ...]:
    """The terms of `formula`, without the intercept. Raises ValueError with the reason."""
    if not formula.strip():
        raise ValueError('the formula is empty; write "1" for no covariates')
    names = [part.strip() for part in formula.split("+") if part.strip() != "1"]
    # A plain sum needs no parser, and importing formulaic takes longer than most fits.
    if all(_NAME.fullmatch(name) for name in names):
        return tuple(_term([(name, True)]) for name in dict.fromkeys(names))
    try:
        terms: dict[Hashable, Term] = {}
        for term in map(_term, _expand(brace_logic(formula))):
            terms.setdefault(term.meaning, term)
        return tuple(terms.values())
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise ValueError(_unreadable(formula)) from None


def find_term(name: str, terms: tuple[Term, ...]) -> Term | None:
    """The term that `name` spells, whatever its spacing, quoting or order of factors."""
    for term in terms:
        if term.name == name:
            return term
    try:
        (spelled,) = parse_formula(name)
    except ValueError:
        return None
    return next((term for term in terms if term.meaning == spelled.meaning), None)


def _term(parts: list[tuple[str, bool]]) -> Term:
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
    return Term(":".join(names), ":".join(map(source, factors)), factors)


def _expand(formula: str) -> list[list[tuple[str, bool]]]:
    """Each term's factors as (text, whether it is a bare name). Nothing is evaluated."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    try:
        if _most_terms(DefaultFormulaParser().get_ast(formula)) > MAX_TERMS:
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
