"""What can be wrong with a file as a whole, though each of its rows is right."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayesmeth._data import names
from bayesmeth._data.table import STANDARD, count_advice
from bayesmeth._errors import warn


class Repeats:
    """Counts the positions that are listed more than once on one strand."""

    def __init__(self) -> None:
        self._positions = self._rows = 0
        self._copies = True
        self._example = self._label = ""

    def add(self, sites: pd.DataFrame) -> None:
        """Take whole chromosomes."""
        if not ({"chrom", "pos"} <= set(sites) or {"pos", "methylated", "total"} <= set(sites)):
            return
        if sites["pos"].dtype.kind not in "iuf":
            return
        # Sorting one number a site clears most files at little cost.
        key = sites["pos"].to_numpy(float)
        if "chrom" in sites:
            key = key + sites["chrom"].cat.codes.to_numpy() * 2.0**32
        if np.diff(np.sort(key)).all():
            return
        site = [name for name in ("chrom", "pos", "strand") if name in sites]
        plain = [name for name in sites if sites[name].dtype != object or name in site[:2]]
        site = [name for name in site if name in plain]
        rows = sites.loc[sites.duplicated(site, keep=False) & sites["pos"].notna(), plain]
        if rows.empty:
            return
        positions = len(rows.drop_duplicates(site))
        self._positions, self._rows = self._positions + positions, self._rows + len(rows)
        self._copies &= len(rows.drop_duplicates()) == positions
        first = (str(rows[name].iloc[0]) for name in site if name != "strand")
        self._example = self._example or names.listing([":".join(first)])
        own = [name for name in plain if name not in STANDARD and not names.role_of(name)]
        apart = [
            n for n in own if rows[n].dtype.kind != "f" and not rows.duplicated([*site, n]).any()
        ]
        sample = [name for name in own if "sample" in name.casefold()]
        self._label = self._label or min(
            sample or apart, key=lambda n: rows[n].nunique(), default=""
        )

    def warn(self, path: str) -> None:
        if not self._positions:
            return
        advice = "if they are different samples or copies, keep one row a position"
        if self._copies:
            advice = "the rows are exact copies, so remove them unless they are separate reads"
        elif self._label:
            advice = f"if {self._label!r:.40} tells samples apart, put it in the model or keep one"
        times = "twice" if self._rows == 2 * self._positions else "more than once"
        warn(
            f"{self._positions:,} position{'s are' if self._positions > 1 else ' is'} listed "
            f"{times} in {path} (first {self._example}); all {self._rows:,} rows are kept, so a "
            f"fit counts each as new data and its tracks average them; {advice}"
        )


def warn_of_spellings(chromosomes: Iterable[str], path: str) -> None:
    spellings: dict[str, list[str]] = {}
    for name in chromosomes:
        spellings.setdefault(names.chromosome_key(name), []).append(name)
    if several := [" and ".join(alike) for alike in spellings.values() if len(alike) > 1]:
        warn(
            f"{path} spells a chromosome in several ways ({names.listing(several)}); they are "
            "kept as different chromosomes, so rename them if they are one"
        )


def warn_if_no_counts(sites: pd.DataFrame) -> None:
    if not {"methylated", "total"} <= set(sites):
        advice = count_advice(own_columns(sites))
        warn(f"no read counts were found in {sites.attrs['path']}; {advice}")


def own_columns(sites: pd.DataFrame) -> list[str]:
    """Those that the table came with, and that annotation did not make up."""
    derived = sites.attrs.get("derived", ())
    return [str(name) for name, c in sites.items() if name not in derived and not is_unknown(c)]


def is_unknown(column: pd.Series) -> bool:
    return column.dtype == "category" and list(column.cat.categories) == [names.UNKNOWN]
