"""The standard columns, from whichever columns of a caller's file or a table play each role."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesmeth._errors import InputError, suggest, warn
from bayesmeth.io import names
from bayesmeth.io.positions import CLASSES
from bayesmeth.io.rows import (
    LARGEST_WHOLE,
    MISSING_NUMBER,
    MISSING_TEXT,
    Rows,
    is_number,
    parse_numbers,
)

Columns = dict[str, Any]
Roles = Mapping[str, int]
Told = dict[str, str | int]  # for each role in --columns, the column's name or its number from 1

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
    if "pos" in roles:
        pos = rows.whole(roles["pos"], "the position")
        rows.require(pos > 0, f"position 0 in a format that counts from 1; {NAME_THE_COLUMNS}")
    else:
        pos = rows.whole(roles["start"], "the start") + 1
    columns = {"chrom": chrom, "pos": pos, **(reads or counts(rows, roles))}
    if "strand" in roles:
        columns["strand"] = _strands(rows, roles["strand"])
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
    rows.require(~(total > LARGEST_WHOLE), "over 1e15 reads in all; correct the counts")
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


def _strands(rows: Rows, column: int) -> pd.Categorical:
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


STANDARD = ("chrom", "pos", "methylated", "total", "strand", "context", "trinucleotide")
DERIVED = ("CG", "CHG", "STRD", "DIST", *CLASSES, "distance_class", "strand_group")
LABELS = {
    "strand": names.strand_of,
    "context": names.context_of,
    "trinucleotide": names.trinucleotide_of,
}
_TRUTH = {"TRUE": 1.0, "True": 1.0, "true": 1.0, "FALSE": 0.0, "False": 0.0, "false": 0.0}
COUNT_ROLES = ("methylated", "unmethylated", "total", "fraction", "percent")
_ROLES = ("chrom", "pos", "start", "strand", "context", *COUNT_ROLES)
_RIVALS = ({"pos", "start"}, {"methylated", "fraction", "percent"}, {"total", "unmethylated"})
# Names that mean counts only beside each other, and only if the numbers agree.
_SHORT_NAMES = {
    "methylated": "m|(n|num|count)?(meth|methylated)(counts?|reads)?",
    "unmethylated": "u|(n|num|count)?un(meth|methylated)(counts?|reads)?",
    "total": "n|(n|num)?reads|totalcounts?",
}

ColumnNames = str | Sequence[str] | Mapping[str, str | int] | None


def parse_columns(columns: ColumnNames) -> Told:
    pairs: list[tuple[Any, Any]] = list(columns.items()) if isinstance(columns, Mapping) else []
    if columns is not None and not isinstance(columns, Mapping):
        items = columns if isinstance(columns, list | tuple) else str(columns).split(",")
        for number, item in enumerate(items, 1):
            role, equals, column = str(item).partition("=")
            pairs.append((role, column.strip() if equals else number))
    told: Told = {}
    for word, column in pairs:
        role = names.role_of(word) or names.column_key(word)
        if role in ("", "end"):
            continue
        if role not in _ROLES:
            hint = suggest(str(word), _ROLES)
            raise InputError(f"--columns cannot name {word!r:.40} (write _ to skip one); {hint}")
        if role in told:
            raise InputError(f"--columns names {role} twice; keep one")
        told[role] = column if isinstance(column, int) else str(column)
    for pair in ({"pos", "start"}, {"fraction", "percent"}):
        if pair <= told.keys():
            raise InputError(f"--columns names both {' and '.join(sorted(pair))}; keep one")
    if columns is not None and not told:
        raise InputError("--columns names no column; write it as in chrom,pos,methylated,total")
    return told


def _told_roles(path: str, header: Sequence[str], columns: Told) -> dict[str, int]:
    roles = {}
    for role, column in columns.items():
        alike = [
            i for i, name in enumerate(header) if name and name.casefold() == str(column).casefold()
        ]
        if isinstance(column, str) and alike:
            roles[role] = header.index(column) if column in header else alike[0]
        elif str(column) in map(str, range(1, len(header) + 1)):
            roles[role] = int(column) - 1
        else:
            hint = f"give a number from 1 to {len(header)}"
            if any(header) and not str(column).isdigit():
                hint = suggest(str(column), header)
            raise InputError(f"{path} has no column {column!r:.40} for --columns; {hint}")
    if len(set(roles.values())) < len(roles):
        raise InputError(f"--columns gives one column of {path} two meanings; keep one")
    return roles


def _usual_roles(first: Rows, header: Sequence[str]) -> dict[str, int]:
    """The roles that a header's names give, as far as the cells agree. `start` counts from 0."""
    found = names.find_roles(header)
    named = {role for role, i in found.items() if names.column_key(header[i]) == role}
    roles = {role: i for role, i in found.items() if role in (*STANDARD, "unmethylated")}
    if "pos" not in found and {"chrom", "start", "end"} <= found.keys():
        start, end = (first.parse(found[role], whole=True)[0] for role in ("start", "end"))
        if np.array_equal(start, end):
            roles["pos"] = found["start"]
        elif np.all((end > start) & (end <= start + 3)):
            # A cytosine, a CpG or a CHG: in BED, unless a width shows GRanges.
            roles["pos" if first.is_closed(found) else "start"] = found["start"]
    for role in {"methylated", "total"} & roles.keys() - named:
        if not _could_be_counts(first, roles[role]):
            del roles[role]
    if "unmethylated" in named and "total" not in named:
        roles.pop("total", None)
    if has_counts(roles):
        return roles
    short = {}
    for role, pattern in _SHORT_NAMES.items():
        alike = [i for i, n in enumerate(header) if re.fullmatch(pattern, names.column_key(n))]
        if len(alike) == 1 and _could_be_counts(first, alike[0]):
            short[role] = alike[0]
    short |= roles
    if not has_counts(short):
        return roles
    try:
        methylated, total = counts(first, short, optional=True).values()
    except InputError:
        return roles
    # A level of 0 or 1 is whole too.
    is_level = not np.any(methylated > 1) and np.any((methylated == 1) & (total > 1))
    return roles if is_level and "unmethylated" not in short else short


def has_counts(roles: Mapping[str, object]) -> bool:
    if "methylated" in roles:
        return "total" in roles or "unmethylated" in roles
    return "total" in roles and ("fraction" in roles or "percent" in roles)


class TableColumns:
    """A table's own columns, and the standard ones where its names or --columns give them."""

    def __init__(
        self, first: Rows, header: Sequence[str] | None, columns: Told, aliases: bool
    ) -> None:
        """Without a header, only the columns that are told are kept."""
        self.header = column_names(first.path, header) if header else [""] * len(first.columns)
        told = _told_roles(first.path, self.header, columns)
        roles = _usual_roles(
            first, ["" if i in told.values() else n for i, n in enumerate(self.header)]
        )
        named = {r: i for r, i in roles.items() if names.column_key(self.header[i]) == r != "start"}
        # Only along a genome does a name such as `depth` say what a column holds.
        if not told and not (aliases and "chrom" in roles and roles.keys() & {"pos", "start"}):
            roles = named
        for rivals in _RIVALS:
            if rivals & told.keys():
                roles = {role: index for role, index in roles.items() if role not in rivals}
        roles = roles | told
        self.has_counts = has_counts(roles)
        if not self.has_counts:
            if told.keys() & set(COUNT_ROLES):
                raise InputError(
                    "--columns must name methylated with total or unmethylated, or total with "
                    "fraction or percent"
                )
            roles = named | told | {r: roles[r] for r in ("chrom", "pos", "start") if r in roles}
        elif "methylated" in roles and not told:
            _warn_if_a_call(first, self.header, roles["methylated"])
        self.roles = roles
        self._from_one = "pos" in told and "chrom" in roles and self.has_counts
        self.remarks = [
            f"{'pos - 1' if role == 'start' else role} from "
            + (repr(self.header[index]) if header else f"column {index + 1}")
            for role, index in roles.items()
            if named.get(role) != index
        ]
        if self.has_counts and "total" not in roles:
            self.remarks.append("total as methylated plus unmethylated")
        for role, index in (named | told).items():
            if role in STANDARD or role in told:
                self.header[index] = role if role in STANDARD else ""

    def read(self, rows: Rows) -> Columns:
        standard = self._standard_columns(rows)
        own = {
            name: standard[name] if name in standard else infer(rows, index, name)
            for index, name in enumerate(self.header)
            if name
        }
        if all(name in own for name in standard if name in STANDARD):
            return own
        return {name: standard[name] for name in STANDARD if name in standard} | own

    def _standard_columns(self, rows: Rows) -> Columns:
        roles, columns = self.roles, {}
        if "chrom" in roles:
            columns["chrom"] = rows.chromosomes(roles["chrom"], optional=True)
        if (at := roles.get("start", roles.get("pos"))) is not None:
            pos, unread = rows.parse(at, whole=True)
            if self.has_counts or "start" in roles or not unread.any():
                rows.require_numbers(at, "pos", unread)
                rows.require(
                    ~((pos > LARGEST_WHOLE) | (pos < -LARGEST_WHOLE)),
                    lambda row: (
                        f"pos is {rows.cell(at, row)}, beyond the limit of 1e15; correct it"
                    ),
                )
                pos = pos.astype(np.int64) if np.all(pos == np.floor(pos)) else pos
                if self._from_one:
                    rows.require(pos != 0, "pos counts from 1 but is 0; name it start in --columns")
                columns["pos"] = pos + ("start" in roles)
        if not self.has_counts:
            return columns
        columns |= counts(rows, roles, optional=True)
        for role, standard_name in LABELS.items():
            if role not in roles:
                continue
            labels = rows.labels(roles[role])
            if any(map(is_number, labels.categories)) and role in self.header:
                continue  # The user's own coding, such as 0 and 1.
            # Labels with a standard name get it; the others stay as they are.
            known = {k: standard_name(k) or k for k in labels.categories if k not in MISSING_TEXT}
            columns[role] = names.relabel(labels, known.get)
            if role == "context" and "trinucleotide" not in roles:
                spelled_out = names.relabel(labels, names.trinucleotide_of)
                if len(spelled_out.categories):
                    columns["trinucleotide"] = spelled_out
        return columns


def _warn_if_a_call(rows: Rows, header: Sequence[str], chosen: int) -> None:
    """Callers also use the name `methylated` for the verdict of a test."""
    for index, name in enumerate(header):
        if index != chosen and names.role_of(name) == "methylated":
            ours, theirs = (rows.parse(column, whole=True)[0] for column in (chosen, index))
            if (theirs > 1).any() and not (ours > 1).any():
                warn(
                    f"{header[chosen]!r} of {rows.path} is taken for the methylated reads, but is "
                    f"only 0 or 1; if they are in {name!r}, rename or remove {header[chosen]!r}"
                )


def _could_be_counts(rows: Rows, column: int) -> bool:
    values = rows.head(200).parse(column, whole=True)[0]
    return 10 * np.sum((values >= 0) & (values == np.floor(values))) >= 9 * len(values)


def column_names(path: str, header: Sequence[str]) -> list[str]:
    filled = [
        name or (f"column_{index + 1}" if index else "row_name")
        for index, name in enumerate(header)
    ]
    name, count = Counter(filled).most_common(1)[0]
    if count > 1:
        raise InputError(f"{path} has {count} columns named {name[:40]!r}; rename all but one")
    return filled


def infer(rows: Rows, column: int, name: str) -> Any:
    """Numbers if every cell is one or is missing; else truth values; else text."""
    cells = rows.columns[column]
    if pa.types.is_decimal(cells.type):
        return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    if rows.unit != "line":
        return cells.to_pandas().array
    if any(is_number(cell) or cell in MISSING_NUMBER for cell in rows.head(50).cells(column)):
        values, unread = rows.parse(column)
        if unread.any():
            # Cells that are numbers under one decimal mark or the other must not become a factor.
            if not np.logical_and(*(parse_numbers(cells, mark, "")[1] for mark in ".,")).any():
                rows.require_numbers(column, repr(name), unread)
        elif not np.isnan(values).all():
            return values
    text = pc.utf8_trim_whitespace(cells)
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pa.array([unicodedata.normalize("NFC", cell) for cell in text.to_pylist()])
    text = pc.if_else(pc.is_in(text, pa.array(MISSING_TEXT)), None, text)
    truth = pc.index_in(text, pa.array(list(_TRUTH)))
    if truth.null_count == text.null_count:
        values = pa.array(list(_TRUTH.values())).take(truth).to_numpy(zero_copy_only=False)
        return values if text.null_count else values.astype(bool)
    return text.to_pandas().array
