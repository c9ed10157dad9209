"""From a formula's terms to columns of numbers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, reduce
from itertools import compress, product
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayesmeth._design.columns import column, find_column, levels, numbers, refuse
from bayesmeth._errors import InputError, suggest, warn
from bayesmeth.io.read import describe
from bayesmeth.model.expression import Expression
from bayesmeth.model.formula import FormulaTerm

# Which columns a term has. For a product with a factor that depends on the model's other terms:
# `g:x` is one slope a level on its own, and the contrasts of those slopes beside `x`.

# A column is the product of its parts: (a numeric factor, None), or (a factor, a level's number).
Key = tuple[tuple[str, int | None], ...]
_Identity = tuple[frozenset, tuple[float, float]]
_NO_LEVEL = -1


@dataclass(frozen=True, eq=False)
class Coding:
    """Treatment coding of every model that some of `terms` make."""

    terms: tuple[tuple[str, tuple[str, ...]], ...]  # each term's name and factors
    levels: Mapping[str, tuple[str, ...]]  # of the categorical factors
    values: Mapping[str, np.ndarray]  # by site: numbers, or the numbers of levels
    # By the name of a term. A column that terms with different priors share counts once for each.
    priors: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def at(self, rows: np.ndarray | slice) -> Coding:
        return replace(self, values={name: each[rows] for name, each in self.values.items()})

    def keep(self, held: np.ndarray) -> Coding:
        return replace(self, terms=tuple(compress(self.terms, held)))

    @cached_property
    def own(self) -> list[dict[str, Key]]:
        """Each term's named columns in the model of all terms."""
        return [self._columns(term, tuple(others)) for term, others in enumerate(self.depends_on)]

    @property
    def columns(self) -> dict[str, Key]:
        return {name: key for term in self.own for name, key in term.items()}

    @property
    def term_of_column(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.terms), dtype=np.int64), list(map(len, self.own)))

    @cached_property
    def keys(self) -> list[Key]:
        """The columns of the whole model, and then those that only a smaller one may have."""
        return list(self._unique.values())

    @property
    def key_priors(self) -> list[tuple[float, float]]:
        return [prior for _, prior in self._unique]

    @cached_property
    def _unique(self) -> dict[_Identity, Key]:
        keys = [(term, key) for term, own in enumerate(self.own) for key in own.values()]
        for term, (_, factors) in enumerate(self.terms):
            if self.depends_on[term]:
                choices = [
                    [(), *(((f, level),) for level in range(len(self.levels[f])))]
                    if self._has_contrasts(f)
                    else [((f, None),)]
                    for f in factors
                ]
                keys += [(term, key) for parts in product(*choices) if (key := sum(parts, ()))]
        unique: dict[_Identity, Key] = {}
        for term, key in keys:
            unique.setdefault(self._identity(term, key), key)
        return unique

    def _identity(self, term: int, key: Key) -> _Identity:
        return frozenset(key), self.priors.get(self.terms[term][0], (0.0, 1.0))

    @cached_property
    def depends_on(self) -> list[list[int]]:
        """For each term, the others that bear on its columns."""
        sets = [frozenset(factors) for _, factors in self.terms]
        found: list[list[int]] = [[] for _ in sets]
        for term, own in enumerate(sets):
            if len(own) > 1 and own & self.levels.keys():
                numeric, margins = self._numeric(own), self._margins(own)
                found[term] = [
                    index
                    for index, other in enumerate(sets[:term])
                    if other in margins or (other & own and self._numeric(other) == numeric)
                ]
        return found

    def column(self, key: Key) -> np.ndarray:
        parts = [self.values[f] if level is None else self.values[f] == level for f, level in key]
        return np.asarray(reduce(np.multiply, parts), dtype=float)

    def marks(self, models: np.ndarray) -> np.ndarray:
        """From rows of terms to rows of `keys`."""
        marks = np.zeros((len(models), len(self.keys)), dtype=bool)
        for row, held in zip(marks, models, strict=True):
            row[self.places(held)] = True
        return marks

    def places(self, held: np.ndarray) -> list[int]:
        """Where among `keys` the columns of one model are, in its own order."""
        places = []
        for term, others in compress(enumerate(self.depends_on), held):
            asked = term, tuple(each for each in others if held[each])
            if asked not in self._known:
                keys = self._columns(*asked).values()
                self._known[asked] = [self._places[self._identity(term, key)] for key in keys]
            places += self._known[asked]
        return places

    @cached_property
    def _places(self) -> dict[_Identity, int]:
        return {identity: place for place, identity in enumerate(self._unique)}

    @cached_property
    def _known(self) -> dict[tuple[int, tuple[int, ...]], list[int]]:
        """The places of a term's columns beside some of the terms that it depends on."""
        return {}

    def _has_contrasts(self, factor: str) -> bool:
        return len(self.levels.get(factor, ())) > 1

    def _numeric(self, factors: frozenset[str]) -> set[str]:
        return {each for each in factors if not self._has_contrasts(each)}

    def _margins(self, factors: frozenset[str]) -> set[frozenset[str]]:
        """The term less a factor of one level, which otherwise counts as the number 1."""
        return {factors - {each} for each in factors if len(self.levels.get(each, ())) == 1}

    def _columns(self, term: int, beside: tuple[int, ...]) -> dict[str, Key]:
        name, factors = self.terms[term]
        own, others = frozenset(factors), [frozenset(self.terms[each][1]) for each in beside]
        # A lone level is the baseline: its contrast is zero wherever the model has the margin.
        if self._margins(own) & {frozenset(), *others}:
            return {name: tuple((each, _NO_LEVEL) for each in factors)}
        if not (categorical := frozenset(filter(self._has_contrasts, factors))):
            return {name: tuple((each, None) for each in factors)}
        columns: dict[str, Key] = {}
        for block in _blocks(factors, categorical, frozenset(own & each for each in others)):
            parts = [self._parts(*each) for each in block]
            for chosen in product(*parts[::-1]):  # The first factor varies fastest.
                labels, key = zip(*chosen[::-1], strict=True)
                columns[":".join(labels)] = key
        return columns

    def _parts(self, factor: str, contrasts: bool) -> list[tuple[str, tuple[str, int | None]]]:
        if not self._has_contrasts(factor):
            return [(factor, (factor, None))]
        levels = list(enumerate(self.levels[factor]))[contrasts:]
        return [(f"{factor}[{'T.' * contrasts}{label}]", (factor, n)) for n, label in levels]


@cache
def _blocks(
    factors: tuple[str, ...], categorical: frozenset[str], spanned: frozenset[frozenset[str]]
) -> list[list[tuple[str, bool]]]:
    """formulaic's coding of a product beside these parts of it: blocks of columns, as their
    factors and whether each leaves out its first level."""
    if len(factors) == 1:
        return [[(factors[0], True)]]
    import pandas as pd
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, Term

    names = {f"f{index}": factor for index, factor in enumerate(factors)}
    terms = [
        Term([Factor(name, eval_method="lookup") for name in names if names[name] in part])
        for part in (*spanned, factors)
    ]
    formula = SimpleFormula([Term([Factor("1", eval_method="literal")]), *terms])
    example = pd.DataFrame(
        {name: pd.Categorical([0, 1]) if f in categorical else [0, 1] for name, f in names.items()}
    )
    blocks = formula.get_model_matrix(example).model_spec.structure[-1].scoped_terms
    return [[(names[f.factor.expr], bool(f.reduced)) for f in each.factors] for each in blocks]


# The columns of a formula's terms, in input order.

MAX_COLUMNS_OF_A_TERM = 500
_ROLE = "formula"

Values: TypeAlias = np.ndarray | pd.Categorical


def code_terms(terms: tuple[FormulaTerm, ...], sites: pd.DataFrame) -> Coding:
    """Factors get treatment coding against their first level."""
    factors = {factor.text: factor for term in terms for factor in term.factors}
    values, labels = {}, {}
    for text, factor in factors.items():
        found = evaluate_factor(factor, sites)
        if isinstance(found, pd.Categorical):
            labels[text] = tuple(map(str, found.categories))
            found = found.codes if len(labels[text]) > 1 else np.ones(len(sites))
        values[text] = found
    for term in terms:
        width = math.prod(len(labels[text]) for text in term.key & labels.keys())
        if width > MAX_COLUMNS_OF_A_TERM:
            raise InputError(
                f"the term {term.name!r} has {width:,} levels in {describe(sites)}, above the "
                f"limit of {MAX_COLUMNS_OF_A_TERM}; merge levels, or make the column numeric"
            )
    products = tuple((term.name, tuple(each.text for each in term.factors)) for term in terms)
    return Coding(products, labels, values)


def warn_if_redundant(columns: dict[str, np.ndarray], fitted: np.ndarray) -> None:
    """Constant and repeated columns have a proper posterior, which is rarely what was meant."""
    constant, repeated = [], []
    first_with: dict[int, str] = {}
    for name, values in columns.items():
        seen = values[fitted] + 0.0  # adding 0 turns -0.0 into 0.0
        if seen.min() == seen.max():
            constant.append(repr(name))
        elif (first := first_with.setdefault(hash(seen.tobytes()), name)) != name:
            repeated.append(f"{name!r} equals {first!r}")
    if constant:
        warn(
            f"constant over the fitted sites: {', '.join(constant)}; the data say nothing about "
            "such a covariate, so its effect and inclusion follow the prior"
        )
    if repeated:
        warn(
            f"duplicated over the fitted sites: {', '.join(repeated)}; copies share one effect "
            "and its inclusion probability, so keep only one"
        )


def evaluate_numbers(text: str, sites: pd.DataFrame, role: str) -> np.ndarray:
    """A column, or else an expression as in a formula."""
    expression = Expression(text, is_name=True)
    if find_column(sites, text) is None:
        with suppress(SyntaxError, RecursionError):  # Then it is a column that the table lacks.
            try:
                expression = Expression(text, is_name=False)
            except ValueError as error:
                raise InputError(f"the model's {role}: {error}") from None
    if isinstance(values := evaluate_factor(expression, sites, role), pd.Categorical):
        raise InputError(
            f"{text!r} is a factor in {describe(sites)}, and the model's {role} needs numbers; "
            f'write {expression.column or "x"} == "{values.categories[-1]}" for one of its levels'
        )
    return np.array(values, dtype=float)


def evaluate_factor(factor: Expression, sites: pd.DataFrame, role: str = _ROLE) -> Values:
    if factor.column and (factor.categorical or _holds_text(column(sites, factor.column, role))):
        found = levels(sites, factor.column, role)
        if not factor.categorical:
            _refuse_spoiled_numbers(sites, factor.column, found)
        return found

    def lookup(name: str, text: str | None) -> np.ndarray:
        if text is None:
            return numbers(sites, name, role)
        found = levels(sites, name, role)
        labels = found.categories.astype(str)
        if text not in labels:
            warn(f"{name!r} is never {text!r}; {suggest(text, labels)}")
        return np.asarray(labels == text)[found.codes]

    try:
        values = np.broadcast_to(factor(lookup), len(sites))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"cannot compute {factor.text} on {describe(sites)}: {error}") from None
    refuse(
        sites,
        ~np.isfinite(values),
        lambda row: f"{factor.text} is {values[row]}; change the transform, as in log(x + 1)",
    )
    return pd.Categorical(values) if factor.categorical else values


def _holds_text(series: pd.Series) -> bool:
    return series.infer_objects().dtype.kind in "OSU"


def _refuse_spoiled_numbers(sites: pd.DataFrame, name: str, factor: pd.Categorical) -> None:
    """Neither a stray word nor a text dtype may turn numbers into a factor unnoticed."""
    is_word = np.asarray(pd.isna(pd.to_numeric(factor.categories.astype(str), errors="coerce")))
    words = is_word[factor.codes]
    if name.strip().casefold() != "chrom" and words.mean() <= 0.5:
        refuse(
            sites,
            words,
            lambda row: (
                f"{name!r} is {str(factor[row])!r:.40} among numbers; correct it, "
                f"or write C({name}) for a factor"
            ),
        )
        declared = isinstance(column(sites, name, _ROLE).dtype, pd.CategoricalDtype)
        if not declared and not set(factor.categories) <= {"0", "1"}:
            warn(
                f"{name!r} holds numbers as text, so it is fitted as a factor; convert it with "
                f"pandas.to_numeric, or write C({name}) if a factor is meant"
            )
