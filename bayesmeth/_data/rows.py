"""Some rows of a table, with the checks that turn cells into numbers or name the line at fault."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesmeth._data import numerals
from bayesmeth._data.names import relabel
from bayesmeth._errors import InputError

LARGEST_WHOLE = 10**15
_SUM_ROWS = ("total", "totals", "sum", "grand total")


def _chromosome(label: str) -> str | None:
    """Spreadsheets turn chromosome 1 into 1.0 or 1E+00."""
    if re.fullmatch(r"[0-9]{1,9}\.0+|[0-9](\.[0-9]+)?[eE]\+0?[0-9]", label):
        return f"{float(label):.12g}"
    return None if label in numerals.MISSING_TEXT or label.startswith("#") else label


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

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, chosen: np.ndarray) -> "Rows":
        if chosen.all():
            return self
        mask = pa.array(chosen)
        return replace(
            self, columns=[c.filter(mask) for c in self.columns], lines=self.lines[chosen]
        )

    def after(self, earlier: "Rows") -> "Rows":
        columns = [pa.concat_arrays(p) for p in zip(earlier.columns, self.columns, strict=True)]
        return replace(self, columns=columns, lines=np.append(earlier.lines, self.lines))

    def head(self, count: int) -> "Rows":
        return replace(self, columns=[c[:count] for c in self.columns], lines=self.lines[:count])

    def cell(self, column: int, row: int) -> str:
        """Quoted and shortened for a message."""
        value = self.columns[column][row].as_py()
        return repr("" if value is None else str(value).strip()[:40])

    def require(self, holds: np.ndarray, problem: Callable[[int], str]) -> None:
        if not holds.all():
            row = int(np.argmin(holds))
            raise InputError(f"{self.path}, {self.unit} {self.lines[row]}: {problem(row)}")

    def text(self, column: int) -> pa.Array:
        return self.columns[column].cast(pa.string()).fill_null("")

    def labels(self, column: int) -> pd.Categorical:
        encoded = pc.dictionary_encode(self.text(column))
        raw = pd.Categorical.from_codes(encoded.indices.to_numpy(), encoded.dictionary.to_pylist())
        return relabel(raw, lambda label: unicodedata.normalize("NFC", label.strip()))

    def chromosomes(self, column: int) -> pd.Categorical:
        """Missing where the cell names none."""
        labels = self.labels(column)
        sums = [name for name in labels.categories if name.casefold() in _SUM_ROWS]
        self.require(~labels.isin(sums), lambda _: "a row of totals is not a site; remove it")
        return relabel(labels, _chromosome)

    def parse(self, column: int, whole: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The values, NaN where missing, and which cells cannot be read as numbers."""
        cells = self.columns[column]
        if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
            return cells.to_numpy(zero_copy_only=False), np.zeros(len(cells), bool)
        text = self.text(column)
        values, unread = numerals.parse(text, self.decimal, self.usual_mark)
        if whole and unread.any():
            # Of the two readings of 1,234 only one is whole.
            readings = [numerals.parse(text, mark, "") for mark in ".,"]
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

    def numbers(self, column: int, what: str, whole: bool = False) -> np.ndarray:
        values, unread = self.parse(column, whole)
        self.require(~unread, lambda row: self.not_a_number(column, row, what))
        return values

    def not_a_number(self, column: int, row: int, what: str) -> str:
        cell = self.cell(column, row)
        if numerals.is_number(cell.strip("'")):
            return (
                f"{what} is {cell}, whose decimal mark is unclear; save the file with decimal "
                "points and no separators of thousands"
            )
        return f"{what} is {cell}, not a number; correct or remove it"

    def whole(self, column: int, what: str, least: int = 0, optional: bool = False) -> np.ndarray:
        """Whole numbers from `least` up: int64, or floats if some are missing and may be."""
        values = self.numbers(column, what, whole=True)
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
