"""The callers' formats. To add one, add an entry that gives the role of each of its columns."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesmeth._data import bedmethyl
from bayesmeth._data.names import context_of, relabel
from bayesmeth._data.roles import Columns, Roles, standard_columns
from bayesmeth._data.rows import Rows


@dataclass(frozen=True)
class Format:
    name: str
    title: str
    # A role for each column. `n` is a number and `_` anything, both unused; those after a bar may
    # be absent.
    columns: str
    # How the format is recognised: by the look of its cells, or by a header with these names.
    by_shape: bool = True
    header: Mapping[str, str] = field(default_factory=dict)
    # Its cells are proof enough even under a header of unknown names.
    distinctive: bool = False
    read: Callable[[Rows, Roles], Columns] = standard_columns

    def roles(self, width: int) -> list[str] | None:
        """The roles of `width` columns, if the format can have that many."""
        needed, _, optional = (part.split() for part in self.columns.partition("|"))
        roles = needed + optional
        return roles[:width] if len(needed) <= width <= len(roles) else None


def dackel_context(track: str) -> str | None:
    found = re.search(r"(CpG|CHG|CHH)(\s+merged)?\s+methylation\s+levels", track)
    return context_of(found[1]) if found else None


def _read_methyldackel(rows: Rows, roles: Roles) -> Columns:
    """Each track line names the context of the rows below it."""
    track = np.searchsorted([line for line, _ in rows.tracks], rows.lines) - 1
    numbered = pd.Categorical.from_codes(track, [str(i) for i in range(len(rows.tracks))])
    context = relabel(numbered, lambda index: dackel_context(rows.tracks[int(index)][1]))
    return standard_columns(rows, roles) | {"context": context}


def _read_methylkit(rows: Rows, roles: Roles) -> Columns:
    """Early MethylDackel wrote fractions here, which at depth pass for small percentages."""
    if "rest" in roles:
        both = rows.parse(roles["percent"])[0] + rows.parse(roles["rest"])[0]
        rows.require(
            ~(abs(both - 1) < 0.015),
            lambda _: "freqC and freqT add up to 1, but must be percentages; multiply them by 100",
        )
    return standard_columns(rows, roles)


_SIX = "end percent methylated unmethylated"
_BED9 = "chrom start end {name} n strand n n _"

# Where several fit a file, the first is taken.
FORMATS = (
    Format("bismark_cov", "Bismark coverage, 1-based", f"chrom pos {_SIX}", distinctive=True),
    Format("bismark_zero_cov", "Bismark coverage, 0-based", f"chrom start {_SIX}", by_shape=False),
    Format(
        "methyldackel",
        "a MethylDackel bedGraph, 0-based",
        f"chrom start {_SIX}",
        by_shape=False,
        read=_read_methyldackel,
    ),
    Format(
        "bismark_cx",
        "a Bismark cytosine report, 1-based",
        "chrom pos strand methylated unmethylated context | bases _ _ _",
    ),
    Format(
        "allc",
        "an allc table, 1-based",
        "chrom pos strand bases methylated total n | _ _",
        header={
            "chrom|chr": "chrom",
            "pos": "pos",
            "strand": "strand",
            "mcclass|context": "bases",
            "methylatedbases|mccount|mc": "methylated",
            "totalbases|total|cov": "total",
            "methylationcall|methylated": "n",
        },
    ),
    Format(
        "cgmap",
        "CGmap, 1-based",
        "chrom base pos context _ level methylated total",
        header={
            "chr": "chrom",
            "nuc": "base",
            "pos": "pos",
            "cont": "context",
            "dinuc": "_",
            "meth": "level",
            "mc": "methylated",
            "nc": "total",
        },
        distinctive=True,
    ),
    # Before methylKit's text, whose cells look the same but for the length of the interval.
    Format(
        "methylkit_tabix",
        "a methylKit tabix file, 1-based",
        "chrom pos end strand total methylated n",
    ),
    Format(
        "methylkit",
        "a methylKit table, 1-based, with counts rounded from percentages",
        "_ chrom pos strand total percent rest",
        header={
            "chrbase|": "_",
            "chr": "chrom",
            "base": "pos",
            "strand": "strand",
            "coverage": "total",
            "freqc": "percent",
            "freqt|": "rest",
        },
        read=_read_methylkit,
    ),
    Format(
        "methratio",
        "BSMAP methratio, 1-based, with CT_count as the total",
        "chrom pos strand window n n methylated total _ _ | n n",
        header={
            "chr": "chrom",
            "pos": "pos",
            "strand": "strand",
            "context": "window",
            "ccount|methyc": "methylated",
            "ctcount|totalc": "total",
            "ratio|effctcount|revgcount|revgacount|cilower|ciupper|": "_",
        },
    ),
    Format(
        "modkit",
        "modkit bedMethyl, 0-based",
        _BED9.format(name="code") + " total percent | methylated n n n n n n",
        distinctive=True,
        read=bedmethyl.read_modkit,
    ),
    Format(
        "modbam2bed",
        "modbam2bed bedMethyl, 0-based, without filtered reads",
        _BED9.format(name="modification") + " depth percent | unmethylated methylated n n other",
        distinctive=True,
        read=bedmethyl.read_modbam2bed,
    ),
    Format(
        "encode",
        "ENCODE bedMethyl, 0-based, with counts rounded from percentages",
        _BED9.format(name="_") + " total percent",
        distinctive=True,
    ),
    Format(
        "gembs",
        "ENCODE bedMethyl from gemBS, 0-based, with counts rounded up from percentages",
        _BED9.format(name="_") + " total percent bases _ n",
        distinctive=True,
        read=bedmethyl.read_gembs,
    ),
    Format(
        "dss",
        "a DSS table (chr, pos, total, methylated), 1-based",
        "chrom pos total methylated",
        by_shape=False,
        header={"chr|chrom": "chrom", "pos": "pos", "n": "total", "x": "methylated"},
    ),
    Format(
        "chr_pos_M_U",
        "chromosome, position, methylated and unmethylated reads, 1-based",
        "chrom pos methylated unmethylated",
        by_shape=False,
    ),
    Format(
        "chr_pos_M_N",
        "chromosome, position, methylated and total reads, 1-based",
        "chrom pos methylated total",
        by_shape=False,
    ),
)
BY_NAME = {entry.name: entry for entry in FORMATS}
TABLE = "table"
FORMAT_NAMES = (*BY_NAME, TABLE)
