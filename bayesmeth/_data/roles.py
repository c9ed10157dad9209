"""The standard columns, from whichever columns of a file play each role."""

import re
from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from bayesmeth._data import names
from bayesmeth._data.rows import LARGEST_WHOLE, Rows
from bayesmeth._errors import InputError

Columns = dict[str, Any]
Roles = Mapping[str, int]

_BASES = re.compile("[ACGTNRYKMSWBDHVX]*|CpGx?|CpHpG|CpHpH|[-.]+|unknown", re.IGNORECASE)
_COMPLEMENT = str.maketrans("ACGTacgt", "TGCAtgca")
_STRAND_OF_BASE = {"C": "+", "c": "+", "G": "-", "g": "-"}
# MethylDackel and gemBS cut percentages down to whole numbers.
_PERCENT_SLACK = 1.001
NAME_THE_COLUMNS = (
    "say what each column holds with --columns, in the words chrom, pos (counted from 1) or start "
    "(from 0), methylated, unmethylated, total, fraction, percent, and _ for any other"
)


def standard_columns(rows: Rows, roles: Roles, reads: Columns | None = None) -> Columns:
    """`start` is a 0-based `pos`; a level stands in for `methylated` if that is absent."""
    chrom = rows.chromosomes(roles["chrom"])
    rows.require(~chrom.isna(), lambda _: "the chromosome is missing; fill it in")
    if "pos" in roles:
        pos = rows.whole(roles["pos"], "the position")
        rows.require(
            pos > 0,
            lambda _: f"position 0 in a format that counts from 1; {NAME_THE_COLUMNS}",
        )
    else:
        pos = rows.whole(roles["start"], "the start") + 1
    columns = {"chrom": chrom, "pos": pos, **(reads or counts(rows, roles))}
    if "strand" in roles:
        columns["strand"] = strands(rows, roles["strand"])
    if "base" in roles:
        columns["strand"] = names.relabel(rows.labels(roles["base"]), _STRAND_OF_BASE.get)
    bases = None
    if "bases" in roles:
        bases = _without_upstream(_bases(rows, roles["bases"]))
    elif "window" in roles:
        bases = names.relabel(_bases(rows, roles["window"]), _from_the_cytosine)
    if "context" in roles:
        columns["context"] = names.relabel(_bases(rows, roles["context"]), names.context_of)
    elif bases is not None:
        columns["context"] = names.relabel(bases, names.context_of)
    if bases is not None:
        columns["trinucleotide"] = names.relabel(bases, names.trinucleotide_of)
    return columns


def counts(rows: Rows, roles: Roles, optional: bool = False) -> Columns:
    def count(role: str) -> np.ndarray:
        return rows.whole(roles[role], role, optional=optional)

    if "methylated" not in roles:
        return from_level(rows, roles, count("total"))
    methylated = count("methylated")
    total = count("total") if "total" in roles else methylated + count("unmethylated")
    rows.require(~(total > LARGEST_WHOLE), lambda _: "over 1e15 reads in all; correct the counts")
    rows.require(
        ~(methylated > total),
        lambda row: (
            f"methylated ({methylated[row]:.0f}) is above total ({total[row]:.0f}); total must "
            "count all reads, methylated or not"
        ),
    )
    return {"methylated": methylated, "total": total}


def from_level(rows: Rows, roles: Roles, total: np.ndarray) -> Columns:
    """Counts from the total and a `fraction` or a `percent`."""
    reads = total * percentages(rows, roles, total) / 100
    if "percent" in roles:
        rows.require(
            ~((reads > 0) & (reads <= 0.25)),
            lambda row: (
                f"{rows.cell(roles['percent'], row)} percent of {total[row]} reads is under one "
                "read; if the column holds fractions, call it fraction in --columns"
            ),
        )
    return {"methylated": np.floor(reads + 0.5).astype(total.dtype), "total": total}


def percentages(rows: Rows, roles: Roles, total: np.ndarray) -> np.ndarray:
    role, top = ("percent", 100) if "percent" in roles else ("fraction", 1)
    level = np.where(total > 0, rows.numbers(roles[role], f"the {role}"), 0)
    rows.require(
        (level >= 0) & (level <= top),
        lambda row: (
            f"the {role} is {rows.cell(roles[role], row)}, not from 0 to {top}; correct it, or "
            "name the columns with --columns"
        ),
    )
    return level * (100 / top)


def check_level(rows: Rows, column: int, columns: Columns, format_name: str) -> str | None:
    """Refuse levels that mostly contradict the counts: the format only looks alike.

    A few such lines may be cut short or edited, and give a warning to pass on.
    """
    stated = rows.parse(column)[0].astype(float)
    methylated, total = columns["methylated"], columns["total"]
    percent = 100 * methylated / np.maximum(total, 1)
    with np.errstate(over="ignore"):
        by_scale = [abs(scale * stated - percent) > _PERCENT_SLACK for scale in (1, 100)]
    wrong = min(by_scale, key=np.sum) & (total > 0)
    if not wrong.any():
        return None
    row = int(wrong.argmax())
    problem = (
        f"{rows.path}, line {rows.lines[row]}: the level {rows.cell(column, row)} does not match "
        f"{methylated[row]} methylated reads of {total[row]}"
    )
    if 2 * wrong.sum() <= np.sum(wrong | (methylated > 0)):
        return f"{problem}; the counts are used"
    raise InputError(
        f"{problem}; if the file is sure to be {format_name}, pass --format {format_name}; "
        f"otherwise {NAME_THE_COLUMNS}"
    )


def strands(rows: Rows, column: int) -> pd.Categorical:
    labels = rows.labels(column)
    strand = names.relabel(labels, names.strand_of)
    rows.require(
        ~strand.isna() | labels.isin(names.NO_STRAND),
        lambda row: f"the strand is {rows.cell(column, row)}; write +, - or a full stop",
    )
    return strand


def _bases(rows: Rows, column: int) -> pd.Categorical:
    labels = rows.labels(column)
    rows.require(
        labels.isin([label for label in labels.categories if _BASES.fullmatch(label)]),
        lambda row: f"the context is {rows.cell(column, row)}; write CG, CHG, CHH or the bases",
    )
    return labels


def _without_upstream(bases: pd.Categorical) -> pd.Categorical:
    """allc files for NOMe-seq have bases before the cytosine: it is where nearly all have a C."""
    rows = np.bincount(bases.codes, minlength=len(bases.categories))
    for offset in range(min(3, max(map(len, bases.categories)) - 2)):
        has_c = [label[offset : offset + 1] in ("C", "c") for label in bases.categories]
        if rows[has_c].sum() > 0.9 * len(bases):
            return names.relabel(bases, itemgetter(slice(offset, None)))
    return bases


def _from_the_cytosine(window: str) -> str:
    """BSMAP's five bases are centred on the site and read along the plus strand."""
    if len(window) != 5:
        return window
    return window[2:] if window[2] in "Cc" else window[2::-1].translate(_COMPLEMENT)
