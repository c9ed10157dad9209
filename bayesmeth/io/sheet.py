"""A sample sheet: a small table that people write by hand, with a row for each sample."""

import csv
import io
import os
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesmeth._errors import InputError, cannot, warn
from bayesmeth.io import stream
from bayesmeth.io.names import column_key, listing
from bayesmeth.io.read import FilePath, as_path
from bayesmeth.io.rows import MISSING_TEXT, decimal_mark, is_number, parse_numbers

MOST_SAMPLES = 10_000
_NAMES = {
    "sample": ("sample", "sampleid", "samplename", "samples"),
    "file": ("file", "filename", "filepath", "path", "files"),
}
_DELIMITERS = "\t,;| "
_MISSING = [text for text in MISSING_TEXT if text.casefold() != "null"]  # That is a genotype.
_TITLE_LINES = 30
_INVISIBLE = str.maketrans("\u00a0\u202f", "  ", "\ufeff\u200b\u200e\u200f")


@dataclass(frozen=True)
class Sheet:
    """`table` holds text, and its index the line of each sample."""

    path: str
    table: pd.DataFrame
    folder: Path = Path()
    factors: frozenset[str] = frozenset()  # columns that a DataFrame typed as labels

    def __len__(self) -> int:
        return len(self.table)

    def place(self, row: int) -> str:
        return f"{self.path}, {self.table.index.name} {self.table.index[row]}"

    def find(self, name: str) -> str | None:
        """The column of this name, or else the only one that differs from it in case alone."""
        name = _clean(name)
        alike = [each for each in self.table if each.casefold() == name.casefold()]
        return name if name in alike else alike[0] if len(alike) == 1 else None

    def is_label(self, name: str) -> bool:
        return name in self.factors or name in _NAMES

    def labels(self, name: str) -> np.ndarray:
        cells = self.table[name].to_numpy(object)
        if (missing := np.isin(cells, [""] if name in _NAMES else _MISSING)).any():
            raise InputError(
                f"{self.place(int(missing.argmax()))}: the {name} is missing; fill it in, or "
                "remove the row"
            )
        return cells

    def numbers(self, name: str, *, required: bool = True) -> np.ndarray | None:
        """None for a column of labels. One that is mostly numbers must be so throughout."""
        cells = self.table[name].tolist()
        filled = [cell for cell in cells if cell not in MISSING_TEXT]
        if 3 * sum(map(is_number, filled)) <= 2 * len(filled):
            return None
        values, unread = parse_numbers(pa.array(cells, pa.string()), decimal_mark(cells), ".")
        if (bad := unread | ~np.isfinite(values) & np.isin(cells, filled)).any():
            if not required:
                return None
            row = int(bad.argmax())
            raise InputError(
                f"{self.place(row)}: the {name} {cells[row]!r:.40} is not a plain number, as the "
                f"others are; write it as 1234.5, or if they are all labels say C({name})"
            )
        return values.astype(float)

    def files(self) -> list[str]:
        """Each sample's path. All of them can be read, and no two are the same file."""
        paths: list[str] = []
        seen: dict[tuple[int, int], int] = {}
        for row, written in enumerate(self.labels("file")):
            path = self._located(written)
            try:
                status = path.stat()
                if path.is_dir() or path.is_file():  # A pipe can be opened only once.
                    path.open("rb").close()
            except (FileNotFoundError, UnicodeError):
                raise InputError(
                    f"{self.place(row)}: the file {path} of {self._sample(row)} does not exist; "
                    "give its path from the sheet's folder, or its absolute path"
                ) from None
            except OSError as error:
                raise InputError(f"{self.place(row)}: {cannot('read', path, error)}") from None
            if (first := seen.setdefault((status.st_dev, status.st_ino or row), row)) != row:
                raise InputError(
                    f"{self.place(row)}: {self._sample(row)} has the same file as "
                    f"{self._sample(first)}, {path}; give each sample its own, or remove a row"
                )
            paths.append(str(path))
        return paths

    def _sample(self, row: int) -> str:
        return f"the sample {self.table['sample'].iloc[row]!r:.60}"

    def _located(self, written: str) -> Path:
        """A sheet from Windows has backslashes, and macOS may store a name's accents apart."""
        ways = (written, written.replace("\\", "/"), unicodedata.normalize("NFD", written))
        paths = [self.folder / as_path(way) for way in ways]
        return next(filter(os.path.exists, paths), paths[0])


def _clean(cell: object) -> str:
    return unicodedata.normalize("NFC", str(cell).translate(_INVISIBLE)).strip()


def _header(cells: list[str]) -> list[str] | None:
    """With the two required columns under their own names, if these cells name them."""
    names, keys = [_clean(cell) for cell in cells], [column_key(cell) for cell in cells]
    for name, aliases in _NAMES.items():
        if (key := next((key for key in aliases if key in keys), None)) is None:
            return None
        names[keys.index(key)] = name
    return names


def _rows(text: str, delimiter: str) -> Any:
    if delimiter == " ":
        text = re.sub("[\t\u00a0]", " ", text)
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _find_header(text: str) -> tuple[int, str, list[str]] | None:
    """Its line from 0, its delimiter and its names. Words in a title are the last resort."""
    lines = text.split("\n", _TITLE_LINES)[:_TITLE_LINES]
    for delimiter in _DELIMITERS:
        for number, line in enumerate(lines):
            if delimiter == " " and line.startswith("# ") or len(line) > csv.field_size_limit():
                continue
            if names := _header(next(_rows(line.strip("\0"), delimiter), [])):
                return number, delimiter, names
    return None


def sheet_columns(path: str) -> list[str]:
    """The columns of the file if it is a sample sheet, and otherwise none."""
    if not os.path.isfile(path):  # noqa: PTH113 (It takes any text.)
        return []
    try:
        first = next(stream.pieces(path, []), b"")[:100_000].decode(errors="replace")
    except InputError:
        return []
    return found[2] if (found := _find_header(first)) else []


def read_sheet(source: FilePath | pd.DataFrame | Sheet) -> Sheet:
    if isinstance(source, Sheet):
        return source
    if isinstance(source, pd.DataFrame):
        return sheet_of(source)
    path = as_path(source)
    blocks = stream.blocks(path, [])
    text = next(blocks, stream.Lines(1, b"")).text.decode()
    if not (found := _find_header(text)):
        first = text.strip().partition("\n")[0][:80]
        raise InputError(
            f"{path} is not a sample sheet: it starts with {first!r}; give a table whose header "
            "names the columns sample and file"
        )
    if next(blocks, None):
        raise InputError(f"{path} is too long for a sample sheet; give one row for each sample")
    skipped, delimiter, names = found
    body = text.split("\n", skipped + 1)[-1]
    reader, rows, line = _rows(body, delimiter), {}, skipped + 2
    try:
        for cells in reader:
            cells = [_clean(cell) for cell in cells]
            if cells and cells[0].startswith("#"):
                if len(cells) == len(names) and all(cells) and delimiter != " ":
                    warn(f"{path}, line {line} starts with #, so its sample is left out")
            elif _is_sample(cells, names):
                rows[line] = _fitted(cells, names, f"{path}, line {line}")
            line = skipped + 2 + reader.line_num
    except csv.Error:
        raise InputError(f"{path}, line {line}: a quotation mark is not closed; close it") from None
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="line"), names, object)
    folder = Path(path).parent if Path(path).is_file() else Path()
    return _checked(Sheet(path, table.loc[:, [bool(name) for name in names]], folder))


def _is_sample(cells: list[str], names: list[str]) -> bool:
    """Not a blank line, the rule of a Markdown table or the header again."""
    is_rule = not "".join(cells).strip("-: `\x1a")
    return not (is_rule or _header(cells) == names)


def _fitted(cells: list[str], names: list[str], place: str) -> list[str]:
    if "\n" in "".join(cells) and not all(cells[len(names) - 1 : len(names)] or [""]):
        raise InputError(f"{place}: a quotation mark is not closed on its line; close or remove it")
    if len(cells) == len(names) + 1 and cells[0].isdigit() and cells[-1] and names[0]:
        cells = cells[1:]  # R writes no name over its row numbers.
    if any(cells[len(names) :]):
        raise InputError(
            f"{place}: {len(cells)} cells under a header of {len(names)}; put quotation marks "
            "around a cell that holds the separator"
        )
    return (cells + [""] * len(names))[: len(names)]


def sheet_of(frame: pd.DataFrame, *, files: bool = True) -> Sheet:
    """A DataFrame as a sheet, whose paths start from the working folder."""
    names = _header([*map(str, frame.columns), *["file"] * (not files)])
    if names is None:
        raise InputError(
            f"the table has the columns {listing(frame.columns)}; a sample sheet needs sample and "
            "file, and a table of counts needs sample, chrom, pos, methylated and total"
        )
    frame = frame.set_axis(names[: frame.shape[1]], axis=1)
    table = frame.astype(object).map(lambda cell: "" if pd.isna(cell) else _clean(cell))
    factors = frozenset(frame.select_dtypes(["category", "bool"]))
    return _checked(Sheet("the table", table.astype(object).rename_axis("row"), factors=factors))


def _checked(sheet: Sheet) -> Sheet:
    names = sheet.table.columns
    if names.has_duplicates:
        twice = names[names.duplicated()][0]
        raise InputError(f"{sheet.path} has two columns named {twice!r:.40}; rename one")
    if not 0 < len(sheet) <= MOST_SAMPLES:
        raise InputError(
            f"{sheet.path} lists {len(sheet):,} samples; give from 1 to {MOST_SAMPLES:,}, one a row"
        )
    samples = pd.Index(sheet.labels("sample"))
    if samples.has_duplicates:
        row = int(samples.duplicated().argmax())
        first = sheet.table.index[list(samples).index(samples[row])]
        raise InputError(
            f"{sheet.place(row)}: the sample {samples[row]!r:.60} is repeated from "
            f"{sheet.table.index.name} {first}; give each sample one row and a name of its own"
        )
    return sheet
