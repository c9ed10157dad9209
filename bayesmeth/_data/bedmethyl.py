"""What the dialects of bedMethyl need beyond the roles of their columns."""

import re

import numpy as np
import pandas as pd

from bayesmeth._data.names import CONTEXTS, listing, relabel
from bayesmeth._data.roles import Columns, Roles, from_percent, percentages, standard_columns
from bayesmeth._data.rows import Rows
from bayesmeth._errors import InputError

_NAME, _SCORE = 3, 4
_FIVE_METHYL = ("m", "27551")  # the SAM code and the ChEBI number


class Modkit:
    """Keeps the 5mC rows, or else the combined ones, and one row of a site that has several motifs.

    It remembers across blocks, which may part the rows of a site.
    """

    def __init__(self) -> None:
        self._codes: tuple[str, ...] = ()
        self._seen: set[str] = set()
        self._last_sites: set[tuple[str, int, str]] = set()

    def choose(self, rows: Rows) -> Rows:
        name = rows.labels(_NAME)
        rows.require(
            np.asarray(name.isin([n for n in name.categories if _is_pileup_name(n)])),
            lambda row: (
                f"{rows.cell(_NAME, row)} is no modification code of `modkit pileup`; give that "
                "command's output, not that of pileup-hemi"
            ),
        )
        code = relabel(name, lambda label: label.partition(",")[0])
        self._seen.update(code.categories)
        if not self._codes and self._seen & {*_FIVE_METHYL, "C"}:
            self._codes = _FIVE_METHYL if self._seen & set(_FIVE_METHYL) else ("C",)
        rows = rows.take(np.asarray(code.isin(self._codes)))
        has_motifs = any("," in label for label in name.categories)
        return rows.take(self._is_first(rows)) if has_motifs and len(rows) else rows

    def _is_first(self, rows: Rows) -> np.ndarray:
        chrom, start, strand = rows.labels(0), rows.whole(1, "the start"), rows.labels(5)
        site = pd.MultiIndex.from_arrays([chrom, start, strand])
        first = ~site.duplicated()
        first[:50] &= [entry not in self._last_sites for entry in site[:50]]
        self._last_sites = set(site[-50:])
        return first

    def remarks(self, path: str) -> list[str]:
        """What was kept. Call it after the last block."""
        if not self._codes:
            raise InputError(
                f"{path} has no rows for 5mC (code m or C), only for "
                f"{listing(sorted(self._seen))}; run modkit on reads with 5mC calls"
            )
        kept = "code C, all modifications of cytosine" if "C" in self._codes else "code m"
        others = sorted(self._seen - set(self._codes))
        return [f"rows of {kept}" + (f", not those of {listing(others)}" if others else "")]


def _is_pileup_name(name: str) -> bool:
    return re.fullmatch(r"([A-Za-z]|\d+)(,[A-Za-z]+,\d+)?", name) is not None


def read_modkit(rows: Rows, roles: Roles) -> Columns:
    def context(name: str) -> str | None:
        motif, _, offset = name.partition(",")[2].partition(",")
        bases = motif[int(offset or 0) :]
        return next((c for c in CONTEXTS if bases.upper().startswith(c)), None)

    return standard_columns(rows, roles) | {"context": relabel(rows.labels(_NAME), context)}


def read_modbam2bed(rows: Rows, roles: Roles) -> Columns:
    """Column 10 counts filtered reads too, so the total has to come from elsewhere."""
    rows.require(
        np.asarray(rows.labels(_NAME).isin(["5mC", "modC"])),
        lambda row: f"the modification is {rows.cell(_NAME, row)}; run modbam2bed with -m 5mC",
    )
    if "methylated" in roles:
        columns = standard_columns(rows, roles)
        if "other" in roles:
            columns["total"] = columns["total"] + rows.whole(roles["other"], "column 16")
        return columns
    # The score is floor(1000 * calls / depth), which gives back the calls up to a depth of 1,000.
    share = np.minimum(rows.whole(_SCORE, "the score"), 1000)
    total = -(-share * rows.whole(roles["depth"], "the depth") // 1000)
    return standard_columns(rows, roles, from_percent(rows, roles["percent"], total))


def read_gembs(rows: Rows, roles: Roles) -> Columns:
    """gemBS cuts the percentage down to a whole number, so the count is rounded up."""
    columns = standard_columns(rows, roles)
    percent = percentages(rows, roles["percent"], columns["total"])
    exact = columns["total"] * percent / 100
    methylated = np.where(percent % 1 == 0, np.ceil(exact), columns["methylated"])
    return columns | {"methylated": methylated.astype(np.int64)}
