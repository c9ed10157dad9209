"""The callers' formats. To add one, add an entry that gives the role of each of its columns."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesmeth._data import bedmethyl
from bayesmeth._data.names import context_of, relabel
from bayesmeth._data.roles import NAME_THE_COLUMNS, Columns, Roles, standard_columns
from bayesmeth._data.rows import Rows


@dataclass(frozen=True)
class Format:
    name: str
    title: str
    # A role for each column. `n` is a number and `_` anything, both unused; those after a bar may
    # be absent. Semicolons part the layouts of a format that has several.
    columns: str
    # How the format is recognised: by the look of its cells, or by a header with these names.
    by_shape: bool = True
    header: Mapping[str, str] = field(default_factory=dict)
    # Its cells are proof enough even under a header of unknown names.
    distinctive: bool = False
    # What its first rows must show besides the look of each column.
    fits: Callable[[Rows], bool] = lambda _: True
    read: Callable[[Rows, Roles], Columns] = standard_columns

    def layouts(self, width: int) -> list[list[str]]:
        """The roles of `width` columns, in each layout that can have that many."""
        return [
            roles[:width]
            for layout in self.columns.split(";")
            if len(layout.partition("|")[0].split()) <= width
            and width <= len(roles := layout.replace("|", "").split())
        ]


def spans(rows: Rows) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return rows.parse(2, whole=True)[0] - rows.parse(1, whole=True)[0]


def _has_fractions(rows: Rows) -> bool:
    """Whether a BED's fourth column is a share of the reads in its fifth, to two decimals."""
    fraction, total = rows.parse(3)[0], rows.parse(4, whole=True)[0]
    with np.errstate(invalid="ignore", over="ignore"):
        reads = fraction * total
        wrong = (fraction > 1) | (abs(reads - np.round(reads)) > 0.0051 * total)
    # A bare 1 beside a depth of 9 could as well be one methylated read.
    decimals = any(re.search("[.,][0-9]", cell) for cell in rows.text(3).to_pylist())
    is_clear = decimals or not np.any((fraction > 0) & (total != 1))
    return bool(is_clear and wrong.mean() < 0.1 and np.median(spans(rows)) > 0)


def _is_biscuit(rows: Rows) -> bool:
    three_decimals = all(len(cell) in (1, 5) and cell not in "01" for cell in _cells(rows, 3))
    return len(rows.columns) > 5 or (three_decimals and _has_fractions(rows))


def _is_cpg_bed(rows: Rows) -> bool:
    methylated, total = (rows.parse(column, whole=True)[0] for column in (3, 4))
    with np.errstate(invalid="ignore"):
        counts = (methylated % 1 == 0) & (methylated <= total)
    return bool(np.median(spans(rows)) == 2 and counts.all() and methylated.max() > 1)


def _cells(rows: Rows, column: int) -> list[str]:
    return [cell.strip() for cell in rows.text(column).to_pylist()]


def _is_hisat_3n(rows: Rows) -> bool:
    """Each count follows as many base qualities."""
    return all(
        np.mean([*map(len, _cells(rows, column))] == rows.parse(column + 1)[0]) > 0.5
        for column in (3, 5)
    )


def _read_nanopolish(rows: Rows, roles: Roles) -> Columns:
    """A read gives one call for a group of near CpGs, which the table counts once for each CpG."""
    columns = standard_columns(rows, roles)
    size = rows.whole(roles["motifs"], "the size of the group", 1) if "motifs" in roles else 1
    rows.require(
        (columns["methylated"] % size == 0) & (columns["total"] % size == 0),
        lambda _: f"the counts are no multiples of the group's size; {NAME_THE_COLUMNS}",
    )
    return columns | {name: columns[name] // size for name in ("methylated", "total")}


def _read_cpgs(rows: Rows, roles: Roles) -> Columns:
    context = pd.Categorical.from_codes(np.zeros(len(rows), np.int8), ["CG"])
    return standard_columns(rows, roles) | {"context": context}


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
_FROM_FRACTIONS = "0-based, with counts rounded from fractions"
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
        "chrom base pos context _ fraction methylated total",
        header={
            "chr": "chrom",
            "nuc": "base",
            "pos": "pos",
            "cont": "context",
            "dinuc": "_",
            "meth": "fraction",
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
        fits=bedmethyl.is_modkit,
        read=bedmethyl.read_modkit,
    ),
    Format(
        "modbam2bed",
        "modbam2bed bedMethyl, 0-based, without filtered reads",
        _BED9.format(name="modification") + " depth percent | unmethylated methylated n n other",
        distinctive=True,
        fits=bedmethyl.is_modbam2bed,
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
        "pb_cpg_tools",
        "a pb-CpG-tools BED, 0-based",
        "chrom start end n haplotype total methylated n | _ _",
        header={
            "chrom|chr": "chrom",
            "begin|start": "start",
            "cov|coverage": "total",
            "estmodcount|modcount": "methylated",
            "end|modscore|type|estunmodcount|unmodcount|discretizedmodscore|": "_",
            "avgmodscore|avgunmodscore|": "_",
        },
        distinctive=True,
        read=_read_cpgs,
    ),
    Format(
        "nanopolish",
        "a nanopolish frequency table, 0-based, with each group of CpGs as one site",
        "chrom start n motifs total methylated fraction sequence",
        header={
            "chromosome|chrom|chr": "chrom",
            "start": "start",
            "nummotifsingroup|numcpgsingroup|": "motifs",
            "calledsites|total|coverage|cov": "total",
            "calledsitesmethylated|methylated": "methylated",
            "end|methylatedfrequency|groupsequence|": "_",
        },
        read=_read_nanopolish,
    ),
    Format(
        "hisat_3n",
        "a HISAT-3N table, 1-based, with unconverted reads as methylated",
        "chrom pos strand _ unmethylated _ methylated",
        header={
            "ref": "chrom",
            "pos": "pos",
            "strand": "strand",
            "convertedbasecount": "unmethylated",
            "unconvertedbasecount": "methylated",
            "convertedbasequalities|unconvertedbasequalities|": "_",
        },
        fits=_is_hisat_3n,
    ),
    Format(
        "dnmtools",
        f"dnmtools counts, {_FROM_FRACTIONS}",
        "chrom start strand context fraction total",
    ),
    Format(
        "biscuit",
        f"a BISCUIT BED, {_FROM_FRACTIONS}",
        # From vcf2bed, plain and with -e; from mergecg; and each with -c.
        "chrom start end fraction total; chrom start end base _ _ window fraction total;"
        f"chrom start end fraction total strands; chrom start {_SIX} | strands;"
        "chrom start end base _ _ window percent methylated unmethylated",
        fits=_is_biscuit,
    ),
    Format(
        "modkit_bedgraph",
        f"a bedGraph of fractions and depths, as modkit writes, {_FROM_FRACTIONS}",
        "chrom start end fraction total",
        fits=_has_fractions,
    ),
    Format(
        "cpg_bed",
        "a BED of whole CpGs, 0-based, with methylated and then total reads",
        "chrom start end methylated total",
        fits=_is_cpg_bed,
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
