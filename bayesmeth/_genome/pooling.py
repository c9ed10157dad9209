"""Coding covariates a page at a time, with the result that the whole table would give.

Two things reach across pages: the levels of a factor, and the mean and standard deviation that
center() and scale() take out.
"""

import ast
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmeth._design.columns import column, levels, numbers
from bayesmeth._design.covariates import MAX_COLUMNS_OF_A_TERM, Coding, code_terms
from bayesmeth._errors import InputError
from bayesmeth.model.expression import TRANSFORMS, Expression
from bayesmeth.model.formula import FormulaTerm

_ROLE = "formula"


class _Standardiser:
    """center() or scale(). It learns from what passes through it, until it is settled."""

    def __init__(self, *, scales: bool) -> None:
        self._scales = scales
        self.seen: list[tuple[int, float, float, float]] = []
        self._settled: tuple[float, float] | None = None

    def __call__(self, x: Any) -> Any:
        if self._settled:
            return (x - self._settled[0]) / self._settled[1]
        self.seen.append((np.size(x), np.mean(x), np.var(x), np.ptp(x)))
        return x

    def settle(self) -> None:
        counts, means, variances, ranges = np.array(self.seen).T
        mean, sd = counts @ means / counts.sum(), 1.0
        if self._scales and (ranges.any() or np.ptp(means) > 1e-14 * abs(mean)):
            sd = np.sqrt(counts @ (variances + (means - mean) ** 2) / (counts.sum() - 1))
        self._settled = mean, sd


class _Pooled(Expression):
    def __init__(self, original: Expression) -> None:
        self.standardisers: list[_Standardiser] = []  # outer ones first
        super().__init__(original.text, is_name=original.is_name)

    def _transform(self, call: ast.Call) -> Callable[[Any], Any]:
        transform = super()._transform(call)
        if transform not in (TRANSFORMS["center"], TRANSFORMS["scale"]):
            return transform
        self.standardisers.append(_Standardiser(scales=transform is TRANSFORMS["scale"]))
        return self.standardisers[-1]


class Coder:
    """`frames()` gives the whole table in parts, as often as it is called."""

    def __init__(
        self, terms: tuple[FormulaTerm, ...], frames: Callable[[], Iterable[pd.DataFrame]]
    ):
        factors = {factor.text: _Pooled(factor) for term in terms for factor in term.factors}
        self._terms = tuple(
            replace(term, factors=tuple(factors[each.text] for each in term.factors))
            for term in terms
        )
        for factor in factors.values():
            for standardiser in reversed(factor.standardisers):
                standardiser.seen.clear()
                for frame in frames():
                    _evaluate(factor, frame, [])
                standardiser.settle()
        # Rows that hold every level. They are coded along with each page.
        self._examples = pd.concat([_examples(factors.values(), frame) for frame in frames()])

    def code(self, page: pd.DataFrame) -> Coding:
        """As `code_terms`."""
        joined = pd.concat([page, self._examples]) if len(self._examples) else page
        joined.attrs = page.attrs
        return code_terms(self._terms, joined).at(slice(len(page)))


def _lookup(frame: pd.DataFrame, labels: list[Any], name: str, text: str | None) -> np.ndarray:
    if text is None:
        return numbers(frame, name, _ROLE)
    labels.append(found := levels(frame, name, _ROLE))
    return np.asarray(found.categories.astype(str) == text)[found.codes]


def _evaluate(factor: Expression, frame: pd.DataFrame, labels: list[Any]) -> np.ndarray:
    """`labels` gets each column of text that is read."""
    try:
        return np.broadcast_to(factor(partial(_lookup, frame, labels)), len(frame))
    except InputError:
        raise
    except ValueError:
        return np.zeros(len(frame))  # Coding the page will say what is wrong.


def _examples(factors: Iterable[Expression], frame: pd.DataFrame) -> pd.DataFrame:
    labels: list[Any] = []
    for factor in factors:
        if not factor.column:
            values = _evaluate(factor, frame, labels)
            labels += [values] * factor.categorical
        elif (
            own := column(frame, factor.column, _ROLE)
        ).infer_objects().dtype.kind not in "biuf" or factor.categorical:
            labels.append(own.array)
    firsts = [np.flatnonzero(~pd.Series(each).duplicated()) for each in labels]
    # More levels than a term may have need no more examples.
    rows = [each[: 20 * MAX_COLUMNS_OF_A_TERM] for each in firsts]
    return frame.iloc[np.unique(np.concatenate([np.empty(0, int), *rows]))]
