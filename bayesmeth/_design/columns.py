"""Columns of a table of sites, found by name and checked row by row."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from bayesmeth._errors import InputError, warn
from bayesmeth.io.read import describe, is_unknown, lacking, locate


def find_column(sites: pd.DataFrame, name: str) -> pd.Series | None:
    """The column called `name`: exactly, or else ignoring case and surrounding spaces."""
    labels = [str(label) for label in sites.columns]
    folded = name.strip().casefold()
    matches = [i for i, label in enumerate(labels) if label == name] or [
        i for i, label in enumerate(labels) if label.strip().casefold() == folded
    ]
    if len(matches) > 1:
        raise InputError(
            f"{describe(sites)} has {len(matches)} columns {name!r}; rename all but one"
        )
    return sites.iloc[:, matches[0]] if matches else None


def column(sites: pd.DataFrame, name: str, role: str) -> pd.Series:
    """The column that the model's key `role` names."""
    found = find_column(sites, name)
    if found is None:
        missing = f"has no column {name!r:.60} (the model's {role})"
        raise InputError(f"{describe(sites)} {missing}; {lacking(sites, name)}")
    if role == "formula" and is_unknown(found):
        warn(f"{name!r} is unknown at every site of {describe(sites)}; {lacking(sites, name)}")
    return found


def refuse(sites: pd.DataFrame, bad: np.ndarray, problem: Callable[[int], str]) -> None:
    """Raise for the first row marked `bad`, which `problem` describes."""
    if bad.any():
        row, others = int(bad.argmax()), int(bad.sum()) - 1
        more = f" (and {others:,} more)" if others else ""
        raise InputError(f"{locate(sites, row)}{more}: {problem(row)}")


def refuse_missing(sites: pd.DataFrame, name: str, missing: np.ndarray) -> None:
    refuse(sites, missing, lambda _: f"{name!r} is missing; fill it in or drop the row")


def numbers(sites: pd.DataFrame, name: str, role: str, *, complete: bool = True) -> np.ndarray:
    """A column as finite floats. Unless it must be `complete`, empty cells become NaN."""
    series = column(sites, name, role)
    missing = series.isna().to_numpy()
    if series.dtype.kind in "mMc":
        raise InputError(f"{describe(sites)}: {name!r} holds {series.dtype}; convert it to numbers")
    numeric = series
    if series.dtype.kind not in "biuf":
        numeric = pd.to_numeric(series.astype(object), errors="coerce")
    values = numeric.to_numpy(dtype=float, na_value=np.nan)
    refuse(
        sites,
        ~np.isfinite(values) & ~missing,
        lambda row: f"{name!r} is {str(series.iloc[row])!r:.40}, not a finite number; correct it",
    )
    if complete:
        refuse_missing(sites, name, missing)
    return values


def levels(sites: pd.DataFrame, name: str, role: str) -> pd.Categorical:
    """A complete column as a factor of the levels that occur: sorted, unless already ordered."""
    try:
        factor = pd.Categorical(column(sites, name, role))
    except TypeError:
        raise InputError(
            f"{describe(sites)}: {name!r} holds lists or records; give one value a cell"
        ) from None
    blank = [code for code, level in enumerate(factor.categories) if not str(level).strip()]
    refuse_missing(sites, name, np.isin(factor.codes, [-1, *blank]))
    used = np.bincount(factor.codes, minlength=len(factor.categories)) > 0
    return factor if used.all() else factor.remove_unused_categories()


class Columns:
    """The same for a family, which knows no pandas. Empty cells are NaN."""

    def __init__(self, sites: pd.DataFrame) -> None:
        self.numbers = partial(numbers, sites, complete=False)
        self.refuse, self.refuse_missing = partial(refuse, sites), partial(refuse_missing, sites)

    def counts(self, name: str, role: str) -> np.ndarray:
        counts = self.numbers(name, role)
        self.refuse(counts < 0, lambda i: f"{name!r} is negative ({counts[i]:g}); give counts")
        self.refuse(
            counts > np.floor(counts),
            lambda i: f"{name!r} is {counts[i]}, not a whole number; give counts, not proportions",
        )
        return counts
