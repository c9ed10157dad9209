"""A table with a header: all its own columns, and the standard ones where its names give them."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesmeth._data import names, numerals
from bayesmeth._data.roles import Columns, counts
from bayesmeth._data.rows import Rows
from bayesmeth._errors import InputError, warn

STANDARD = ("chrom", "pos", "methylated", "total", "strand", "context", "trinucleotide")
_LABELLED = {
    "strand": names.strand_of,
    "context": names.context_of,
    "trinucleotide": names.trinucleotide_of,
}
_TRUTH = {"TRUE": 1.0, "True": 1.0, "true": 1.0, "FALSE": 0.0, "False": 0.0, "false": 0.0}


class Table:
    def __init__(self, first: Rows, header: Sequence[str], aliases: bool = True) -> None:
        self.header = column_names(first.path, header)
        found = names.find_roles(self.header)
        named = {r: i for r, i in found.items() if names.column_key(self.header[i]) == r}
        if "pos" not in found and {"chrom", "start", "end"} <= found.keys():
            start, end = (first.parse(found[role], whole=True)[0] for role in ("start", "end"))
            if np.array_equal(start, end):
                found["pos"] = found["start"]
            elif np.array_equal(start + 1, end):
                # A CpG in GRanges, or else one base in BED.
                found["pos"] = found["start" if first.is_closed(found) else "end"]
        for role in ("methylated", "total"):
            if role in found.keys() - named and not _could_be_counts(first, found[role]):
                del found[role]
        if "unmethylated" in named and "total" not in named:
            found.pop("total", None)
        # Only along a genome does a name such as `depth` say what a column holds.
        roles = found if aliases and {"chrom", "pos"} <= found.keys() else named
        self.has_counts = "methylated" in roles and bool({"total", "unmethylated"} & roles.keys())
        if not self.has_counts:
            roles = named | {role: roles[role] for role in ("chrom", "pos") if role in roles}
        self.roles = roles
        if self.has_counts:
            _warn_if_a_call(first, self.header, roles["methylated"])
        self.remarks = [
            f"{role} from {self.header[index]!r}"
            for role, index in roles.items()
            if role in STANDARD and role not in named
        ]
        if self.has_counts and "total" not in roles:
            self.remarks.append("total as methylated plus unmethylated")
        for role, index in named.items():
            if role in STANDARD:
                self.header[index] = role

    def read(self, rows: Rows) -> Columns:
        standard = self._standard_columns(rows)
        own = {
            name: standard[name] if name in standard else infer(rows, index, name)
            for index, name in enumerate(self.header)
        }
        if all(name in own for name in standard if name in STANDARD):
            return own
        return {name: standard[name] for name in STANDARD if name in standard} | own

    def _standard_columns(self, rows: Rows) -> Columns:
        roles, columns = self.roles, {}
        if "chrom" in roles:
            columns["chrom"] = rows.chromosomes(roles["chrom"])
        if "pos" in roles:
            pos, unread = rows.parse(roles["pos"], whole=True)
            if self.has_counts or not unread.any():
                rows.require(~unread, lambda row: rows.not_a_number(roles["pos"], row, "pos"))
                whole = np.all((abs(pos) < 2**53) & (pos == np.floor(pos)))
                columns["pos"] = pos.astype(np.int64) if whole else pos
        if not self.has_counts:
            return columns
        columns |= counts(rows, roles, optional=True)
        for role, standard_name in _LABELLED.items():
            if role not in roles:
                continue
            labels = rows.labels(roles[role])
            if any(map(numerals.is_number, labels.categories)) and role in self.header:
                continue  # The user's own coding, such as 0 and 1.
            columns[role] = _standardised(labels, standard_name)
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
    first = [cell.strip() for cell in cells[:50].to_pylist()]
    if any(numerals.is_number(cell) or cell in numerals.MISSING_NUMBER for cell in first):
        values, unread = rows.parse(column)
        if unread.any():
            _refuse_if_ambiguous(rows, column, name, unread)
        elif not np.isnan(values).all():
            return values
    text = pc.utf8_trim_whitespace(cells)
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pa.array([unicodedata.normalize("NFC", cell) for cell in text.to_pylist()])
    text = pc.if_else(pc.is_in(text, pa.array(numerals.MISSING_TEXT)), None, text)
    truth = pc.index_in(text, pa.array(list(_TRUTH)))
    if truth.null_count == text.null_count:
        values = pa.array(list(_TRUTH.values())).take(truth).to_numpy(zero_copy_only=False)
        return values if text.null_count else values.astype(bool)
    return text.to_pandas().array


def _refuse_if_ambiguous(rows: Rows, column: int, name: str, unread: np.ndarray) -> None:
    """Cells that are numbers under one decimal mark or the other must not become a factor."""
    text = rows.text(column)
    neither = np.logical_and(*(numerals.parse(text, mark, "")[1] for mark in ".,"))
    if not neither.any():
        rows.require(~unread, lambda row: rows.not_a_number(column, row, repr(name)))


def _standardised(
    labels: pd.Categorical, standard_name: Callable[[str], str | None]
) -> pd.Categorical:
    """Labels with a standard name get it; the others stay as they are."""
    return names.relabel(
        labels,
        lambda label: None if label in numerals.MISSING_TEXT else standard_name(label) or label,
    )
