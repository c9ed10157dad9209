"""The type that a column has over all parts of a file: numbers, a factor, or other text."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmeth._data.groups import count_labels
from bayesmeth._data.read import natural_order
from bayesmeth._data.table import STANDARD


class Kind:
    def __init__(self, column: pd.Series) -> None:
        self._name, self._dtype, self.counts = column.name, column.dtype, count_labels(column)
        self._levels = list(column.cat.categories) if self.counts else []
        self._ends = {column.min(), column.max()} if self._dtype.kind in "biuf" else set()
        self._is_text = not self._ends and column.notna().any()

    @property
    def varies(self) -> bool:
        return len(self._ends) > 1

    def merged(self, other: "Kind") -> "Kind":
        """Widened to hold `other` too. A column is text if any part of it is."""
        self._ends |= other._ends
        self.counts += other.counts
        if self._levels and other._levels:
            self._levels = _interleaved(self._levels, other._levels)
            if self._name in STANDARD:
                self._levels.sort(key=natural_order)
        elif other._is_text and (self._levels or not self._is_text):
            self._dtype, self._levels, self._is_text = other._dtype, other._levels, True
        elif not self._is_text and all(isinstance(k._dtype, np.dtype) for k in (self, other)):
            self._dtype = np.result_type(self._dtype, other._dtype)
        return self

    def of(self, column: pd.Series | None, index: pd.Index) -> pd.Series:
        """A part lacks only an indicator that none of its sites has, or labels it cannot know."""
        if column is None:
            column = pd.Series(np.nan if self._is_text else 0, index)
        if self._levels:
            used = [level for level in self._levels if self.counts[level]]
            return column.astype("category").cat.set_categories(used)
        if self._is_text and column.dtype.kind in "biuf":
            return column.astype(str).where(column.notna())
        return column.astype(self._dtype)


def _interleaved(levels: list[Any], others: list[Any]) -> list[Any]:
    """Both orders are kept, as the first level is a factor's baseline."""
    known, merged = set(levels), []
    waiting: list[Any] = []
    before: dict[Any, list[Any]] = {}
    for level in others:
        if level in known:
            before[level], waiting = waiting, []
        else:
            waiting.append(level)
    for level in levels:
        merged += [*before.get(level, ()), level]
    return merged + waiting
