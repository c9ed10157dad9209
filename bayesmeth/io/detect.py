"""Which format a file is in, from its header and first rows."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bayesmeth._errors import InputError, suggest
from bayesmeth.io import names
from bayesmeth.io.columns import NAME_THE_COLUMNS
from bayesmeth.io.formats import (
    BY_NAME,
    FORMAT_NAMES,
    FORMATS,
    TABLE,
    Format,
    dackel_context,
)
from bayesmeth.io.rows import Rows, is_number

HEAD_ROWS = 200
_NANOPOLISH = "calledsites|singroup$|groupsequence|methylatedfrequency"
_LONGEST_SITE = 3  # bases, of a merged CHG

_LOOKS: dict[str, Callable[[str], object]] = {
    "strand": lambda cell: names.strand_of(cell) and not is_number(cell) or cell in names.NO_STRAND,
    "base": re.compile("[CG]").fullmatch,
    "context": re.compile("(Cp?G|C[HXC]G|C[NH]{1,2}|N)x?|--|Unknown", re.I).fullmatch,
    "bases": re.compile("[ACGTHN]*", re.I).fullmatch,
    "window": re.compile("[ACGTHN]+", re.I).fullmatch,
    "code": re.compile(r"([-mhfcCgebTUaAoGnN]|[0-9]{5,6})(,.*)?").fullmatch,
    "modification": re.compile(r"\d[a-z]+[ACGTU]|mod[ACGT]|Xao").fullmatch,
    "haplotype": re.compile(r"total|combined|hap\d+", re.I).fullmatch,
    "sequence": re.compile("[ACGTMN]{5,}|split-group", re.I).fullmatch,
    "strands": re.compile(r"C:.+,G:.+").fullmatch,
    "chrom": bool,
    "_": lambda _: True,
}


@dataclass(frozen=True)
class Reading:
    """How to read a file. Without a `format` it is a plain table."""

    format: Format | None = None
    roles: dict[str, int] = field(default_factory=dict)
    own: tuple[int, ...] = ()  # columns that are no part of the format
    remark: str = ""


def format_named(name: str) -> str:
    by_key = {names.column_key(known): known for known in FORMAT_NAMES}
    by_key |= dict.fromkeys(("csv", "tsv", "parquet"), TABLE)
    if names.column_key(name) not in by_key:
        raise InputError(f"unknown --format {name!r}; {suggest(str(name), FORMAT_NAMES, 20)}")
    return by_key[names.column_key(name)]


def detect(rows: Rows, header: tuple[str, ...] | None, wanted: str | None) -> Reading:
    if wanted:
        return _as_told(rows, header, wanted)
    if header:
        for entry in FORMATS:
            reading = _by_header(entry, header)
            if reading and (entry.by_shape or not reading.own):
                return reading
            # Among other columns n and x may be anything, and a model may know N and X by name.
            if reading and {"N", "X"} <= set(header):
                return replace(reading, own=(header.index("N"), header.index("X"), *reading.own))
        if header[0].startswith(">") and len(header) < 3:
            raise InputError(f"{rows.path} looks like FASTA, not counts; pass it with --fasta")
        roles = names.find_roles(header)
        if rows.unit != "line" or "pos" in roles and "methylated" in roles:
            return Reading()
    head = rows.head(HEAD_ROWS)
    cells = _cells(head)
    # R and pandas make up names for a file that had none.
    named = header and not all(re.fullmatch(r"[VX]?\d+", name) for name in header)
    for entry in FORMATS:
        allowed = entry.by_shape and (entry.distinctive or not named)
        alike = [roles for roles in entry.layouts(len(cells)) if _look_like(cells, roles)]
        if not (allowed and alike) or ("end" in alike[0] and not _are_short_intervals(head)):
            continue
        if not entry.fits(rows.head(50 * HEAD_ROWS)):
            continue
        if entry.name == "bismark_cov":
            if header and named and not _names_fit_coverage(header):
                continue
            return _six_columns(rows, cells[3])
        return _by_position(entry.name, rows)
    if header:
        return Reading()
    raise InputError(f"{rows.path} {_why_unreadable(head, cells)}")


def _cells(head: Rows) -> list[list[str]]:
    return [head.cells(column) for column in range(len(head.columns))]


def _as_told(rows: Rows, header: tuple[str, ...] | None, wanted: str) -> Reading:
    if wanted != TABLE:
        return _by_header(BY_NAME[wanted], header or ()) or _by_position(wanted, rows)
    if not header:
        raise InputError(f"{rows.path} has no header; add one, or {NAME_THE_COLUMNS}")
    return Reading()


def _by_header(entry: Format, header: tuple[str, ...]) -> Reading | None:
    keys = [names.column_key(name) for name in header]
    roles, used = {}, set()
    in_order = entry.columns.replace("|", "").split()
    for word, role in zip(entry.header.split(), in_order, strict=False):
        found = [i for i, key in enumerate(keys) if key in word.rstrip("?").split("|")]
        if len(found) == 1:
            roles[role] = found[0]
        elif not word.endswith("?"):
            return None
        used.update(found)
    own = tuple(index for index in range(len(header)) if index not in used)
    # A table that has its own standard columns means those.
    if not roles or {"methylated", "total"} & {keys[index] for index in own}:
        return None
    # Only in allc's own order do names as common as `context` and `mc` make `methylated` a verdict.
    if entry.name == "allc" and "mcclass" not in keys and list(roles.values()) != [*range(7)]:
        return None
    # A table of the same usual names, but with none of nanopolish's own, counts from 1.
    if entry.name == "nanopolish" and not any(re.search(_NANOPOLISH, k) for k in keys):
        return None
    return Reading(entry, roles, own)


def _by_position(name: str, rows: Rows, remark: str = "") -> Reading:
    entry, width = BY_NAME[name], len(rows.columns)
    cells = _cells(rows.head(HEAD_ROWS))
    roles = max(entry.layouts(width), key=lambda roles: _look_like(cells, roles), default=None)
    if roles is None or ("unmethylated" in roles and "methylated" not in roles):
        raise InputError(
            f"{rows.path} has {width} columns, which does not fit --format {entry.name}; "
            "leave the option out to have the format detected"
        )
    return Reading(entry, {role: index for index, role in enumerate(roles)}, remark=remark)


def _look_like(cells: list[list[str]], roles: list[str]) -> bool:
    """Half the rows must fit: the others then get an error that names their line."""
    return all(
        2 * sum(bool(_LOOKS.get(role, _is_numeric)(cell)) for cell in column) >= len(column)
        for column, role in zip(cells, roles, strict=True)
    )


def _is_numeric(cell: str) -> bool:
    return is_number(cell) or cell.lstrip("-").lower() in ("na", "nan")


def _are_short_intervals(rows: Rows) -> bool:
    span = rows.spans()
    return 2 * int(np.sum((span >= 0) & (span <= _LONGEST_SITE))) >= len(rows)


def _names_fit_coverage(header: tuple[str, ...]) -> bool:
    roles = names.find_roles(header)
    placed = {"methylated": 4, "unmethylated": 5, "total": -1}
    in_place = all(roles.get(role, index) == index for role, index in placed.items())
    return in_place and roles.get("chrom") == 0 and roles.get("end") == 2


def _six_columns(rows: Rows, percentages: list[str]) -> Reading:
    """Four outputs share these columns, and differ by one in where they start to count."""
    head = rows.head(HEAD_ROWS)
    span = np.nanmedian(head.spans())
    if span < 0.75:
        return _by_position("bismark_cov", rows)
    if any(dackel_context(track) for _, track in rows.tracks):
        return _by_position("methyldackel", rows)
    decimals = max(map(_decimals, percentages))
    # Merged CpGs are two bases apart or more, and Bismark gives their levels six decimals.
    touching = np.any(np.diff(head.parse(1, whole=True)[0]) == 1)
    named_merged = "merged_cpg" in Path(rows.path).name.lower()
    if span == 1 and not touching and (decimals == 6 or named_merged):
        return _by_position("bismark_cov", rows, "the two strands of each CpG merged")
    name = "bismark_zero_cov" if decimals or "zero" in Path(rows.path).name else "methyldackel"
    doubt = "" if touching or span > 1 else "pass --format bismark_cov if its starts are 1-based"
    return _by_position(name, rows, doubt)


def _decimals(number: str) -> int:
    found = re.search(r"[.,]([0-9]*)(?:[eE]([-+]?[0-9]{1,3}))?", number)
    return max(0, len(found[1]) - int(found[2] or 0)) if found else 0


def _why_unreadable(head: Rows, cells: list[list[str]]) -> str:
    if len(cells) == 4 and _look_like(cells, ["chrom", "n", "n", "n"]):
        span = head.spans()
        short = np.all(span > 0) and np.median(span) <= _LONGEST_SITE
        if head.tracks or np.all(span == 0) or short:
            return (
                "is a bedGraph with one value a site and no read counts, which a binomial model "
                "needs; give Bismark's .cov file beside it, or MethylDackel's default output"
            )
        return (
            "has four columns and no header, so its counts are ambiguous; pass --format dss (chr, "
            "pos, total, methylated), --format chr_pos_M_U (methylated, unmethylated) or --format "
            "chr_pos_M_N (methylated, total)"
        )
    if len(cells) == 9 and _look_like(cells[3:7], ["n", "n", "_", "strand"]):
        return "looks like GFF or GTF, not counts; pass it with --annotation"
    if len(cells) >= 3 and _look_like(cells[:3], ["chrom", "n", "n"]):
        span = head.spans()
        if np.all(span > 0) and np.median(span) > _LONGEST_SITE:
            return "looks like a BED of intervals, not counts of sites; pass it with --annotation"
    example = {5: "chrom,start,_,methylated,unmethylated"}.get(len(cells))
    return (
        f"has {len(cells)} column{'s' * (len(cells) > 1)}, no header and no known format; add a "
        f"header, or {NAME_THE_COLUMNS}{f', as in --columns {example}' * bool(example)}"
    )
