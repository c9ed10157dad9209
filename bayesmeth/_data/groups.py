"""A large table of sites, handed out a group of chromosomes at a time."""

import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bayesmeth._errors import InputError

GROUP_SITES = 1_000_000
BAND_SITES = 500_000

Label = TypeVar("Label")


@contextmanager
def spilling() -> Iterator[None]:
    """Around whatever writes sites to a scratch folder."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot keep the sites in {tempfile.tempdir or 'a scratch folder'}: {error.strerror}; "
            "set TMPDIR to a folder with room for about 200 bytes a site"
        ) from None


def narrowest(values: np.ndarray) -> np.ndarray:
    """Whole numbers in the smallest type that holds them. Others stay as they are."""
    if values.dtype.kind not in "iuf" or not len(values):
        return values
    low, high = values.min(), values.max()
    for kind in (np.int8, np.int16, np.int32):
        if np.iinfo(kind).min <= low and high <= np.iinfo(kind).max:
            narrow = values.astype(kind)
            return narrow if np.array_equal(narrow, values) else values
    return values


def assign_groups(sizes: Mapping[Label, int]) -> dict[Label, int]:
    """Chromosomes in order, in groups of at least GROUP_SITES sites."""
    groups, number, filled, left = {}, 0, 0, sum(sizes.values())
    for label, size in sizes.items():
        if filled >= GROUP_SITES and left >= GROUP_SITES // 4:
            number, filled = number + 1, 0
        groups[label], filled, left = number, filled + size, left - size
    return groups


def count_labels(column: pd.Series | None) -> Counter[Any]:
    """The levels that occur, in their order, if the column is a factor."""
    if column is None or not isinstance(column.dtype, pd.CategoricalDtype):
        return Counter()
    return +Counter(column.value_counts(sort=False).to_dict())


class Table:
    """Sites in memory. The same methods serve those on disk, in `Spool`."""

    spooled = False
    reported = False  # whether a report will follow, for which a selection leaves its `best_fit`

    def __init__(self, sites: pd.DataFrame, chrom: pd.Series | None) -> None:
        self.attrs, self.n_sites = sites.attrs, len(sites)
        self.best_fit: Any = None
        self.estimates: dict[str, np.ndarray] = {}
        self._sites = sites
        self._group = np.arange(len(sites), dtype=np.int32) // GROUP_SITES
        if chrom is not None:
            codes = pd.factorize(chrom, use_na_sentinel=False)[0]
            numbers = assign_groups(dict(enumerate(np.bincount(codes).tolist())))
            self._group = np.array(list(numbers.values()), dtype=np.int32)[codes]

    def __len__(self) -> int:
        return self.n_sites

    def counts(self, name: str) -> Counter[Any]:
        return count_labels(self._sites.get(name))

    def _rows(self, together: bool) -> Iterator[slice | np.ndarray]:
        if together:
            yield slice(None)
            return
        for number in range(self._group.max() + 1):
            rows = np.flatnonzero(self._group == number)
            yield slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows

    def groups(self, *, together: bool) -> Iterator[pd.DataFrame]:
        """Whole chromosomes, with their rows in input order; or `together`, all as one group."""
        return (self._sites.iloc[rows] for rows in self._rows(together))

    def keep(self, estimates: Iterable[Mapping[str, np.ndarray]], *, together: bool) -> None:
        """Take new columns for each of `groups`."""
        for rows, columns in zip(self._rows(together), estimates, strict=True):
            for name, values in columns.items():
                if name not in self.estimates:
                    self.estimates[name] = np.empty(self.n_sites, values.dtype)
                self.estimates[name][rows] = values

    def whole(self) -> pd.DataFrame:
        return self._sites

    def bands(self) -> Iterator[tuple[pd.DataFrame, Mapping[str, np.ndarray]]]:
        """The sites and what was kept of them, in input order."""
        for first in range(0, self.n_sites, BAND_SITES):
            rows = slice(first, first + BAND_SITES)
            yield self._sites.iloc[rows], {k: v[rows] for k, v in self.estimates.items()}
