"""The callers' formats. To add one, add an entry that gives the role of each of its columns."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmeth._errors import InputError, suggest
from bayesmeth.io.columns import (
    NAME_THE_COLUMNS,
    Columns,
    Roles,
    from_level,
    percentages,
    standard_columns,
)
from bayesmeth.io.names import context_of, listing, relabel
from bayesmeth.io.rows import Rows


@dataclass(frozen=True)
class Format:
    name: str
    title: str
    # A role for each column. `n` is a number and `_` anything, both unused; those after a bar may
    # be absent. Semicolons part the layouts of a format that has several.
    columns: str
    # How the format is recognised: by the look of its cells, or by a header that names the same
    # columns in any order. Bars part the names of one column, and ? marks one that may be absent.
    by_shape: bool = True
    header: str = ""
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


def _has_fractions(rows: Rows) -> bool:
    """Whether a BED's fourth column is a share of the reads in its fifth, to two decimals."""
    fraction, total = rows.parse(3)[0], rows.parse(4, whole=True)[0]
    with np.errstate(invalid="ignore", over="ignore"):
        reads = fraction * total
        wrong = (fraction > 1) | (abs(reads - np.round(reads)) > 0.0051 * total)
    # A bare 1 beside a depth of 9 could as well be one methylated read.
    decimals = rows.matching(3, "[.,][0-9]").any()
    is_clear = decimals or not np.any((fraction > 0) & (total != 1))
    return bool(is_clear and wrong.mean() < 0.1 and np.median(rows.spans()) > 0)


def _is_biscuit(rows: Rows) -> bool:
    three_decimals = all(len(cell) in (1, 5) and cell not in "01" for cell in rows.cells(3))
    return len(rows.columns) > 5 or (three_decimals and _has_fractions(rows))


def _is_cpg_bed(rows: Rows) -> bool:
    methylated, total = (rows.parse(column, whole=True)[0] for column in (3, 4))
    with np.errstate(invalid="ignore"):
        counts = (methylated % 1 == 0) & (methylated <= total)
    return bool(np.median(rows.spans()) == 2 and counts.all() and methylated.max() > 1)


def _is_hisat_3n(rows: Rows) -> bool:
    """Each count follows as many base qualities."""
    return all(
        np.mean([*map(len, rows.cells(column))] == rows.parse(column + 1)[0]) > 0.5
        for column in (3, 5)
    )


def _read_nanopolish(rows: Rows, roles: Roles) -> Columns:
    """A read gives one call for a group of near CpGs, which the table counts once for each CpG."""
    columns = standard_columns(rows, roles)
    size = rows.whole(roles["motifs"], "the size of the group", 1) if "motifs" in roles else 1
    rows.require(
        (columns["methylated"] % size == 0) & (columns["total"] % size == 0),
        f"the counts are no multiples of the group's size; {NAME_THE_COLUMNS}",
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
            "freqC and freqT add up to 1, but must be percentages; multiply them by 100",
        )
    return standard_columns(rows, roles)


_NAME, _SCORE, _STRAND, _COLOUR, _DEPTH, _PERCENT = 3, 4, 5, 8, 9, 10
# Their codes in the SAM specification: a letter, and the ChEBI number.
_MODIFICATIONS = {
    "5mC": ("m", "27551"),
    "5hmC": ("h", "76792"),
    "5fC": ("f", "76794"),
    "5caC": ("c", "76793"),
    "4mC": ("21839",),
    "modC": ("C",),
    "6mA": ("a", "28871"),
}
_BY_CODE = {code: name for name, codes in _MODIFICATIONS.items() for code in codes}
_CODE = r"[A-Za-z]|\d+"
_MOTIF = r",[A-Za-z]+,\d{1,9}"
_H = "[ACTHMWY]"  # IUPAC's letters for bases that are never G
_MOTIFS = {"CG": "CG", "CHG": f"C{_H}G", "CHH": f"C{_H}{_H}"}


def modification_named(name: object) -> str:
    """The usual name, or else modkit's code."""
    text = str(name).strip()
    for known in _MODIFICATIONS:
        if text.replace("-", "").casefold() == known.casefold():
            return known
    if not re.fullmatch(_CODE, text):
        raise InputError(f"unknown --modification {text!r:.40}; {suggest(text, _MODIFICATIONS)}")
    return _BY_CODE.get(text, text)


def _modification(label: str) -> str:
    code = label.partition(",")[0]
    return _BY_CODE.get(code, code)


def _motif_context(label: str) -> str | None:
    """Of a name such as m,CCWGG,1: the code, the motif, and the cytosine's offset in it."""
    motif, _, offset = label.partition(",")[2].partition(",")
    bases = motif[int(offset or 0) :].upper()
    return next((context for context, form in _MOTIFS.items() if re.match(form, bases)), None)


def one_modification(
    blocks: Iterable[Rows], wanted: str | None, modkit: bool, remarks: dict[str, str]
) -> Iterator[Rows]:
    """The rows of `wanted`; by default of 5mC, or else of all modifications of cytosine together.

    A site that modkit lists under several motifs comes once.
    """
    seen: set[str] = set()
    chosen, held = wanted, None
    for rows in blocks:
        name = rows.labels(_NAME)
        if modkit:
            _require_pileup(rows, name)
        modification = relabel(name, _modification)
        seen.update(modification.categories)
        chosen = chosen or next((each for each in ("5mC", "modC") if each in seen), None)
        others = listing(sorted(seen - {chosen}))
        remarks["modification"] = f"rows of {chosen}" + f", not those of {others}" * bool(others)
        rows = rows.take(np.asarray(modification.isin([chosen])))
        rows, held = held.followed_by(rows) if held else rows, None
        if len(rows) and any("," in label for label in name.categories):
            # The next block may go on with the last site.
            start = rows.whole(1, "the start")
            last = np.logical_and.accumulate(start[::-1] == start[-1])[::-1]
            rows, held = rows.take(~last), rows.take(last)
        if len(rows):
            yield _one_motif(rows) if held is not None else rows
    if held:
        yield _one_motif(held)
    if chosen not in seen:
        calling = "run modkit on reads with such calls" if modkit else "run modbam2bed with -m 5mC"
        raise InputError(
            f"{rows.path} has no rows for {wanted or '5mC'}, only for {listing(sorted(seen))}; "
            f"choose one with --modification{f', or {calling}' * (not wanted)}"
        )


def _require_pileup(rows: Rows, name: pd.Categorical) -> None:
    valid = [n for n in name.categories if re.fullmatch(f"({_CODE})({_MOTIF})?", n)]
    rows.require(
        np.asarray(name.isin(valid)),
        lambda row: (
            f"{rows.cell(_NAME, row)} is no modification code of `modkit pileup`; give that "
            "command's output, not that of pileup-hemi"
        ),
    )


def _one_motif(rows: Rows) -> Rows:
    """Of a site's motifs, one that gives a context. A row that is listed twice stays so."""
    name = rows.labels(_NAME)
    if len(name.categories) == 1:
        return rows
    site = pd.DataFrame({column: rows.labels(column).codes for column in (0, _STRAND)})
    site[1] = rows.whole(1, "the start")
    site[2] = site.assign(name=name.codes).groupby([*site, "name"]).cumcount()
    order = np.argsort(relabel(name, _motif_context).isna(), kind="stable")
    return rows.take(~site.iloc[order].duplicated().sort_index().to_numpy())


def _is_modkit(head: Rows) -> bool:
    """Cut to ENCODE's 11 columns, whose name is free, it needs more proof than a letter there."""
    name = head.labels(_NAME)
    if len(head.columns) > 11 or head.matching(_NAME, f"^({_CODE}){_MOTIF}$").any():
        return True
    if not set(name.categories) & _BY_CODE.keys():
        return False
    if len(name.categories) > 1 and (np.diff(head.parse(1, whole=True)[0]) == 0).any():
        return True
    decimals = bool(head.matching(_PERCENT, r"\.").any())
    return decimals and list(head.labels(_COLOUR).categories) == ["255,0,0"]


def _scores_as_encode(rows: Rows) -> bool:
    """ENCODE's score is the depth, capped. Other writers of its format leave the score out."""
    score, depth = (rows.parse(column, whole=True)[0] for column in (_SCORE, _DEPTH))
    unused = not (score > 0).any() and (rows.parse(_PERCENT)[0] > 0).any()
    return bool(unused or np.array_equal(score, np.minimum(depth, 1000)))


def _is_modbam2bed(head: Rows) -> bool:
    only_5mc = list(head.labels(_NAME).categories) == ["5mC"]
    return not (len(head.columns) == 11 and only_5mc and _scores_as_encode(head))


def _read_modkit(rows: Rows, roles: Roles) -> Columns:
    return standard_columns(rows, roles) | {"context": relabel(rows.labels(_NAME), _motif_context)}


def _read_modbam2bed(rows: Rows, roles: Roles) -> Columns:
    """Column 10 counts filtered reads too, so the total has to come from elsewhere."""
    if "methylated" in roles:
        columns = standard_columns(rows, roles)
        if "other" in roles:
            columns["total"] = columns["total"] + rows.whole(roles["other"], "column 16")
        return columns
    # The score is floor(1000 * calls / depth), which gives back the calls up to a depth of 1,000.
    total = rows.whole(roles["depth"], "the depth")
    if not _scores_as_encode(rows):
        total = -(-np.minimum(rows.whole(_SCORE, "the score"), 1000) * total // 1000)
    return standard_columns(rows, roles, from_level(rows, roles, total))


def _read_gembs(rows: Rows, roles: Roles) -> Columns:
    """gemBS cuts the percentage down to a whole number, so the count is rounded up."""
    columns = standard_columns(rows, roles)
    percent = percentages(rows, roles, columns["total"])
    exact = columns["total"] * percent / 100
    methylated = np.where(percent % 1 == 0, np.ceil(exact), columns["methylated"])
    return columns | {"methylated": methylated.astype(np.int64)}


_SIX = "end percent methylated unmethylated"
_FROM_FRACTIONS = "0-based, with counts rounded from fractions"
_BED = "n strand n n _"  # after the name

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
        header="chrom|chr pos strand mcclass|context methylatedbases|mccount|mc "
        "totalbases|total|cov methylationcall|methylated",
    ),
    Format(
        "cgmap",
        "CGmap, 1-based",
        "chrom base pos context _ fraction methylated total",
        header="chr nuc pos cont dinuc meth mc nc",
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
        header="chrbase? chr base strand coverage freqc freqt?",
        read=_read_methylkit,
    ),
    Format(
        "methratio",
        "BSMAP methratio, 1-based, with CT_count as the total",
        "chrom pos strand window n n methylated total _ _ | n n",
        header="chr pos strand context ratio? effctcount? ccount|methyc ctcount|totalc "
        "revgcount? revgacount? cilower? ciupper?",
    ),
    Format(
        "modkit",
        "modkit bedMethyl, 0-based",
        f"chrom start end code {_BED} total percent | methylated n n n n n n",
        distinctive=True,
        fits=_is_modkit,
        read=_read_modkit,
    ),
    Format(
        "modbam2bed",
        "modbam2bed bedMethyl, 0-based, without filtered reads",
        f"chrom start end modification {_BED} depth percent | unmethylated methylated n n other",
        distinctive=True,
        fits=_is_modbam2bed,
        read=_read_modbam2bed,
    ),
    Format(
        "encode",
        "ENCODE bedMethyl, 0-based, with counts rounded from percentages",
        f"chrom start end _ {_BED} total percent",
        distinctive=True,
    ),
    Format(
        "gembs",
        "ENCODE bedMethyl from gemBS, 0-based, with counts rounded up from percentages",
        f"chrom start end _ {_BED} total percent bases _ n",
        distinctive=True,
        read=_read_gembs,
    ),
    Format(
        "pb_cpg_tools",
        "a pb-CpG-tools BED, 0-based",
        "chrom start end n haplotype total methylated n | _ _",
        header="chrom|chr begin|start end? modscore? type? cov|coverage estmodcount|modcount "
        "estunmodcount|unmodcount? discretizedmodscore|avgmodscore? avgunmodscore?",
        distinctive=True,
        read=_read_cpgs,
    ),
    Format(
        "nanopolish",
        "a nanopolish frequency table, 0-based, with each group of CpGs as one site",
        "chrom start n motifs total methylated fraction sequence",
        header="chromosome|chrom|chr start end? nummotifsingroup|numcpgsingroup? "
        "calledsites|total|coverage|cov calledsitesmethylated|methylated "
        "methylatedfrequency? groupsequence?",
        read=_read_nanopolish,
    ),
    Format(
        "hisat_3n",
        "a HISAT-3N table, 1-based, with unconverted reads as methylated",
        "chrom pos strand _ unmethylated _ methylated",
        header="ref pos strand convertedbasequalities? convertedbasecount "
        "unconvertedbasequalities? unconvertedbasecount",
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
        header="chr|chrom pos n x",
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
