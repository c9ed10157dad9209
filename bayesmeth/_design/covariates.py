"""The columns of a formula's terms, in input order."""

import math
from functools import reduce
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayesmeth._data.source import describe
from bayesmeth._design.columns import column, levels, numbers, refuse
from bayesmeth._errors import InputError, suggest, warn
from bayesmeth._spec.expression import Expression
from bayesmeth._spec.formula import Term

MAX_COLUMNS_OF_A_TERM = 500
_ROLE = "formula"

Values: TypeAlias = np.ndarray | pd.Categorical


def code_terms(terms: tuple[Term, ...], sites: pd.DataFrame) -> list[dict[str, np.ndarray]]:
    """For each term, its named columns. Factors get treatment coding against their first level."""
    factors = {factor.text: factor for term in terms for factor in term.factors}
    values = {text: evaluate_factor(factor, sites) for text, factor in factors.items()}
    n_levels = {
        text: len(v.categories) for text, v in values.items() if not isinstance(v, np.ndarray)
    }
    single = {text for text, count in n_levels.items() if count == 1}
    values |= {text: np.ones(len(sites)) for text in single}
    for term in terms:
        if (width := math.prod(n_levels.get(text, 1) for text in term.key)) > MAX_COLUMNS_OF_A_TERM:
            raise InputError(
                f"the term {term.name!r} has {width:,} levels in {describe(sites)}, above the "
                f"limit of {MAX_COLUMNS_OF_A_TERM}; merge levels, or make the column numeric"
            )
    if len(n_levels) > len(single):
        coded = _with_contrasts(terms, values)
        for term, columns in zip(terms, coded, strict=True):
            if len(columns) == 1 and not term.key & n_levels.keys():
                columns[term.name] = columns.popitem()[1]  # in our spelling
    else:
        coded = [
            {term.name: reduce(np.multiply, [values[factor.text] for factor in term.factors])}
            for term in terms
        ]
    # A lone level is the baseline: its contrast is zero wherever the model has the margin.
    margins = {frozenset(), *(term.key for term in terms)}
    for term, columns in zip(terms, coded, strict=True):
        if not columns or any(term.key - {text} in margins for text in term.key & single):
            columns.clear()
            columns[term.name] = np.zeros(len(sites))
    return coded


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


def evaluate_factor(factor: Expression, sites: pd.DataFrame) -> Values:
    if factor.column and (factor.categorical or _holds_text(column(sites, factor.column, _ROLE))):
        found = levels(sites, factor.column, _ROLE)
        if not factor.categorical:
            _refuse_spoiled_numbers(sites, factor.column, found)
        return found

    def lookup(name: str, text: str | None) -> np.ndarray:
        if text is None:
            return numbers(sites, name, _ROLE)
        found = levels(sites, name, _ROLE)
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


def _with_contrasts(
    terms: tuple[Term, ...], values: dict[str, Values]
) -> list[dict[str, np.ndarray]]:
    """Let formulaic code the factors. It only looks up values that are already computed."""
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor
    from formulaic.parser.types import Term as Product

    products = [
        Product([Factor(factor.text, eval_method="lookup") for factor in term.factors])
        for term in terms
    ]
    formula = SimpleFormula([Product([Factor("1", eval_method="literal")]), *products])
    matrix = formula.get_model_matrix(pd.DataFrame(values), output="numpy", na_action="ignore")
    spec, array = matrix.model_spec, np.asarray(matrix, dtype=float)
    return [
        {spec.column_names[index]: array[:, index] for index in spec.term_indices[product]}
        for product in products
    ]
