"""The columns of a formula's terms, in input order."""

import math
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayesmeth._design.columns import column, levels, numbers, refuse
from bayesmeth._design.contrasts import Coding
from bayesmeth._errors import InputError, suggest, warn
from bayesmeth._spec.expression import Expression
from bayesmeth._spec.formula import Term
from bayesmeth.io.read import describe

MAX_COLUMNS_OF_A_TERM = 500
_ROLE = "formula"

Values: TypeAlias = np.ndarray | pd.Categorical


def code_terms(terms: tuple[Term, ...], sites: pd.DataFrame) -> Coding:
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
