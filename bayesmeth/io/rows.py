"""Some rows of a table, and how their cells become numbers or an error that names the line."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesmeth._errors import InputError
from bayesmeth.io.names import categorical, relabel

MISSING_TEXT = ("", "NA", "N/A", "#N/A", "NaN", "nan", "<NA>", "NULL", "null")
MISSING_NUMBER = (*MISSING_TEXT, "na", "n/a", "-nan", "None", ".", "-")

_SPACES = " \u00a0\u202f\u2009'\u2019"
_EXPONENT = "(?:[eE][-+]?[0-9]+)?"
_NUMBER = re.compile(rf"[-+\u2212]?[.,]?[0-9](?:[.,{_SPACES}]?[0-9])*\.?{_EXPONENT}")
# 1,234 and 1.234 each mean one thing in London and another in Berlin.
_EITHER_WAY = "[-+]?[1-9][0-9]{0,2}[%s][0-9]{3}"
_OTHER = {".": ",", ",": "."}


def _spelling(mark: str) -> str:
    """A number whose decimal mark is `mark`, with or without separators of thousands."""
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{_OTHER[mark]}{_SPACES}][0-9]{{3}})+)"
    return rf"[-+]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}"


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of the cells that can be read only one way have, if there are any."""
    point, comma = (re.compile(_spelling(mark)).fullmatch for mark in ".,")
    votes = sum(bool(point(c)) - bool(comma(c)) for c in cells if "." in c or "," in c)
    return None if votes == 0 else "." if votes > 0 else ","


def parse_numbers(text: pa.Array, mark: str | None, usual: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, NaN where missing, and which cells are no numbers or are ambiguous.

    `mark` is the file's decimal mark if that is known. `usual` is "." if a point needs no proof.
    """
    points = "." in (mark or usual)
    if (values := _plain(text, points)) is not None:
        return values, np.zeros(len(text), bool)
    text = pc.utf8_trim_whitespace(text)
    missing = np.asarray(pc.is_in(text, pa.array(MISSING_NUMBER)))
    if (values := _plain(pc.if_else(missing, None, text), points)) is not None:
        return values, np.zeros(len(text), bool)

    text = pc.replace_substring(text, "\u2212", "-")
    valid = {m: _matching(text, _spelling(m) + "|[-+]?(?i:inf|infinity)") for m in ".,"}
    if mark is None and valid["."].sum() != valid[","].sum():
        mark = max(valid, key=lambda m: valid[m].sum())
    readable = valid[mark or "."]
    if mark is None:
        readable &= ~_matching(text, _EITHER_WAY % ("," if usual else ".,"))
        mark = "."
    text = pc.replace_substring_regex(text, f"[{_OTHER[mark]}{_SPACES}]", "")
    text = pc.if_else(readable, pc.replace_substring(text, ",", "."), None)
    values = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
    if _matching(text, "[-+]?[0-9]{1,15}").all():
        values = values.astype(np.int64)
    return values, ~readable & ~missing


def _plain(text: pa.Array, points: bool) -> np.ndarray | None:
    for kind in (pa.int64(), pa.float64())[: 1 + points]:
        try:
            text[:1000].cast(kind)  # A cast that fails is slow, so try a little first.
            return text.cast(kind).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            continue
    return None


def _matching(text: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(text, f"^(?:{pattern})$").fill_null(False))


LARGEST_WHOLE = 10**15
_SUM_ROWS = ("total", "totals", "sum", "grand total")


def _chromosome(label: str) -> str | None:
    """Spreadsheets turn chromosome 1 into 1.0 or 1E+00."""
    if re.fullmatch(r"[0-9]{1,9}\.0+|[0-9](\.[0-9]+)?[eE]\+0?[0-9]", label):
        return f"{float(label):.12g}"
    return None if label in MISSING_TEXT or label.startswith("#") else label


@dataclass(frozen=True)
class Rows:
    """Columns of text, or of Parquet's own types."""

    path: str
    columns: list[pa.Array]
    lines: np.ndarray
    unit: str = "line"
    decimal: str | None = None  # the file's decimal mark, where its first lines show it
    usual_mark: str = "."  # the one to assume where nothing shows it; "" for neither
    tracks: tuple[tuple[int, str], ...] = ()  # the track lines so far
    multiline: int | None = None  # the first line whose quoted cell goes on in the next

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, chosen: np.ndarray) -> "Rows":
        if chosen.all():
            return self
        mask = pa.array(chosen)
        return replace(
            self, columns=[c.filter(mask) for c in self.columns], lines=self.lines[chosen]
        )

    def followed_by(self, *later: "Rows") -> "Rows":
        parts = (self, *later)
        columns = [pa.concat_arrays(c) for c in zip(*(p.columns for p in parts), strict=True)]
        return replace(self, columns=columns, lines=np.concatenate([p.lines for p in parts]))

    def head(self, count: int) -> "Rows":
        return replace(self, columns=[c[:count] for c in self.columns], lines=self.lines[:count])

    def cell(self, column: int, row: int) -> str:
        """Quoted and shortened for a message."""
        value = self.columns[column][row].as_py()
        return repr("" if value is None else str(value).strip()[:40])

    def require(self, holds: np.ndarray, problem: str | Callable[[int], str]) -> None:
        if not holds.all():
            row = int(np.argmin(holds))
            problem = problem if isinstance(problem, str) else problem(row)
            raise InputError(f"{self.path}, {self.unit} {self.lines[row]}: {problem}")

    def require_single_lines(self) -> None:
        """Two stray quotation marks would make one cell of all the rows between them."""
        if self.multiline:
            raise InputError(
                f"{self.path}, line {self.multiline}: a quotation mark is not closed on its line; "
                "close or remove it"
            )

    def text(self, column: int) -> pa.Array:
        cells = self.columns[column]
        try:
            return cells.cast(pa.string()).fill_null("")
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
            raise InputError(
                f"{self.path}: column {column + 1} holds values of type {cells.type}, which are "
                "neither text nor numbers; convert or remove it"
            ) from None

    def cells(self, column: int) -> list[str]:
        return [cell.strip() for cell in self.text(column).to_pylist()]

    def matching(self, column: int, pattern: str) -> np.ndarray:
        """Which cells hold a regular expression."""
        return np.asarray(pc.match_substring_regex(self.text(column), pattern))

    def labels(self, column: int) -> pd.Categorical:
        encoded = pc.dictionary_encode(self.text(column))
        labels = (unicodedata.normalize("NFC", s.strip()) for s in encoded.dictionary.to_pylist())
        return categorical(encoded.indices.to_numpy(), [*labels])

    def chromosomes(self, column: int, optional: bool = False) -> pd.Categorical:
        labels = self.labels(column)
        sums = [name for name in labels.categories if name.casefold() in _SUM_ROWS]
        self.require(~labels.isin(sums), "a row of totals is not a site; remove it")
        chrom = relabel(labels, _chromosome)
        self.require(~chrom.isna() | optional, "the chromosome is missing; fill it in")
        return chrom

    def parse(self, column: int, whole: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The values, NaN where missing, and which cells cannot be read as numbers."""
        cells = self.columns[column]
        if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
            return cells.to_numpy(zero_copy_only=False), np.zeros(len(cells), bool)
        text = self.text(column)
        values, unread = parse_numbers(text, self.decimal, self.usual_mark)
        if whole and unread.any():
            # Of the two readings of 1,234 only one is whole.
            readings = [parse_numbers(text, mark, "") for mark in ".,"]
            fitting = [r for r in readings if not r[1].any() and not (r[0] % 1 > 0).any()]
            if len(fitting) == 1:
                return fitting[0]
        return values, unread

    def is_closed(self, roles: Mapping[str, int]) -> bool:
        """Whether a `width` shows that `start` and `end` are both included, as in R's GRanges."""
        if not {"start", "end", "width"} <= roles.keys():
            return False
        start, end, width = (self.parse(roles[r], whole=True)[0] for r in ("start", "end", "width"))
        return np.array_equal(end + 1, start + width)

    def spans(self) -> np.ndarray:
        """The lengths of BED's intervals."""
        with np.errstate(invalid="ignore"):
            return self.parse(2, whole=True)[0] - self.parse(1, whole=True)[0]

    def numbers(self, column: int, what: str, whole: bool = False) -> np.ndarray:
        values, unread = self.parse(column, whole)
        self.require_numbers(column, what, unread)
        return values

    def require_numbers(self, column: int, what: str, unread: np.ndarray) -> None:
        """`unread` is from `parse`."""
        if unread.any():
            cell = self.cell(column, int(unread.argmax()))
            problem = "not a number; correct or remove it"
            if is_number(cell.strip("'")):
                problem = (
                    "whose decimal mark is unclear; save the file with decimal points and no "
                    "separators of thousands"
                )
            self.require(~unread, f"{what} is {cell}, {problem}")

    def whole(self, column: int, what: str, least: int = 0, optional: bool = False) -> np.ndarray:
        """Whole numbers from `least` up: int64, or floats if some are missing and may be."""
        values = self.numbers(column, what, whole=True)
        if values.dtype == np.int64 and least <= values.min() <= values.max() <= LARGEST_WHOLE:
            return values
        valid = (values >= least) & (values <= LARGEST_WHOLE) & (values == np.floor(values))
        missing = np.isnan(values)
        self.require(
            valid | (missing & optional),
            lambda row: (
                f"{what} is {self.cell(column, row)}, but must be a whole number from {least} up"
                f"{' to 1e15' * bool(values[row] > LARGEST_WHOLE)}; correct or remove it"
            ),
        )
        return values if missing.any() else values.astype(np.int64, copy=False)
