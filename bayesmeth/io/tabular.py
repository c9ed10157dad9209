"""Rows from Parquet, or from delimited text whose dialect is sniffed from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from bayesmeth._errors import InputError
from bayesmeth.io import stream
from bayesmeth.io.names import role_of
from bayesmeth.io.rows import Rows, decimal_mark, is_number
from bayesmeth.io.stream import Lines

_SPACES = " "
_TRACK = re.compile(r'"?(track|browser)[ \t]+(\w+=|position|hide|pack|dense|full)')
# A spreadsheet's #N/A or #DIV/0! is a cell. Backticks fence a table copied from Markdown.
_COMMENT = re.compile(r'"?#(?!N/A|NAME\?|[A-Z/0]+!)|```')
_FEW = 10  # lines, among which titles may outnumber the rows
_DELIMITER_NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", _SPACES: "spaces"}


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    width: int  # cells in a row
    kept: range  # the cells that hold data: not R's row numbers, nor empty margins
    names: tuple[str, ...] | None  # of the kept cells, if there is a header
    first_line: int  # nothing above it is data
    decimal: str | None
    row_numbers: bool
    titles: int

    @property
    def remarks(self) -> list[str]:
        remarks = {
            f"separated by {_DELIMITER_NAMES[self.delimiter]}": self.delimiter not in "\t,",
            "decimal commas": self.decimal == ",",
            f"{self.titles} title line{'s' * (self.titles > 1)} skipped": self.titles > 0,
            "row numbers dropped": self.row_numbers,
        }
        return [remark for remark, holds in remarks.items() if holds]


class _Line(NamedTuple):
    number: int
    cells: list[str]
    comment: bool = False

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def numbers(self) -> int:
        return sum(map(is_number, self.cells))

    @property
    def known(self) -> int:
        return sum(role_of(cell) is not None for cell in self.cells)


def _is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line) or _TRACK.match(line))


def _is_blank(line: str) -> bool:
    return not line.strip(' \t,;"\u00a0')


def _spaced(line: str) -> str:
    return line.replace("\t", " ").strip()


def _split(line: str, delimiter: str) -> list[str]:
    line = _spaced(line) if delimiter == _SPACES else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _sniff(
    head: list[tuple[int, str]], keep_row_numbers: bool = False, delimiter: str | None = None
) -> Dialect:
    """The dialect that the first numbered lines show. None is blank, and not all are comments."""
    plain = [(number, text) for number, text in head if not _is_comment(text)]
    delimiter = delimiter or _delimiter([text for _, text in plain[:60]])
    lines = [_Line(number, _split(text, delimiter)) for number, text in plain]
    width = _commonest_width([line.cells for line in lines])
    comments = [
        _Line(number, _split(text.replace("#", "", 1), delimiter), comment=True)
        for number, text in head
        if _is_comment(text) and not _TRACK.match(text)
    ]
    header, first_line = _header(lines, comments, width)
    rows = [line.cells for line in lines if line.number >= first_line]
    if header and len(header.cells) < width and any(row[-1] for row in rows):
        if (delimiter, width) == (",", 2) and not plain[-1][1].startswith('"'):
            return _sniff(head, keep_row_numbers, ";")  # one column, with decimal commas
        if len({row[0] for row in rows}) < len(rows):
            width = len(header.cells)  # Row names never repeat, so a name is missing.
    elif header and len(header.cells) > width and header.cells[-1]:
        width = len(header.cells)
    full = [row for row in rows if len(row) == width]

    names = None
    if header:
        names = header.cells[:width]
        if len(names) < width:
            # R writes no name over its row names; other programs end each row with a delimiter.
            names = ["", *names] if any(row[-1] for row in full) else [*names, ""]
        if names[0] == "Unnamed: 0":
            names[0] = ""
    used = [i for i in range(width) if (names and names[i]) or any(row[i] for row in full)]
    kept = range(used[0], used[-1] + 1) if used else range(width)
    row_numbers = (
        bool(names and not names[0] and len(kept) > 1 and not keep_row_numbers)
        and kept.start == 0
        and all(row[0].isdigit() for row in full)
    )
    kept = kept[row_numbers:]
    if names:
        names = names[kept.start : kept.stop]
    return Dialect(
        delimiter,
        width,
        kept,
        tuple(names) if names else None,
        first_line,
        decimal_mark(cell for row in rows for cell in row if cell.count(",") < 2),
        row_numbers,
        titles=sum(line.number < first_line and line is not header for line in lines),
    )


def _commonest_width(rows: list[list[str]]) -> int:
    if 1 < len(rows) < _FEW and len(rows[-1]) == len(rows[-2]) > 1:
        return len(rows[-1])
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width))


def _delimiter(lines: list[str]) -> str:
    """Tabs if most lines have them; else the delimiter that brings out the most numbers."""
    tabbed = ["\t" in line.strip() for line in lines]
    if 2 * sum(tabbed) >= len(lines) or all(tabbed[-2:]):
        # Older modkit goes on with spaces after ten columns with tabs.
        tail = lines[-1].strip().rpartition("\t")[2].split()
        return _SPACES if len(tail) > 5 and all(map(is_number, tail)) else "\t"

    def merit(delimiter: str) -> tuple[int, bool]:
        rows = [_split(line, delimiter) for line in lines]
        width = _commonest_width(rows)
        numbers = sum(is_number(cell) for row in rows if len(row) == width for cell in row)
        return (numbers, True) if width > 1 else (0, False)

    merits = {delimiter: merit(delimiter) for delimiter in ("\t", ";", ",", "|", _SPACES)}
    # Words and numbers within a cell do not make a table that a header's delimiter divides.
    for delimiter in ";,":
        top = [_Line(0, _split(line, delimiter)) for line in lines[:5]]
        regular = len({len(line.cells) for line in top}) == 1 and not top[0].numbers
        if merits[delimiter][1] and (regular and top[-1].numbers or any(t.known > 1 for t in top)):
            return delimiter
    return max(merits, key=merits.__getitem__)


def _header(lines: list[_Line], comments: list[_Line], width: int) -> tuple[_Line | None, int]:
    """The header, if any, and the line on which the data start."""
    # pandas numbers the columns of a file that had no names.
    numbers = [cell for cell in lines[0].cells if cell]
    if len(numbers) > 3 and numbers == [str(index) for index in range(len(numbers))]:
        return lines[0], lines[0].number + 1
    fullest = max(line.filled for line in lines if len(line.cells) == width)

    def is_data(line: _Line) -> bool:
        wide = len(line.cells) >= width and 2 * line.filled > fullest
        return wide and line.numbers > 0 and (line.known < 2 or line.numbers > line.known)

    first = next(filter(is_data, lines), None)
    above = [line for line in lines if line.number < first.number] if first else lines[:5]
    last_comment = [line for line in comments if line.number < (first or lines[0]).number][-1:]
    numbered = {line.number for line in lines}

    def could_be_header(line: _Line) -> bool:
        if line.known > 1:
            return True
        if line.comment:
            return len(line.cells) == width > 1 and not line.numbers and line.filled == width
        fits = len(line.cells) >= width - 1 and line.filled <= width
        return fits and not line.numbers and 2 * line.filled >= fullest

    def merit(line: _Line) -> tuple[int, ...]:
        # A title tends to have an empty line below it.
        order = line.number if width == 1 and first else -line.number
        fits = width - 1 <= len(line.cells) and line.filled <= width
        return fits, line.known, not line.comment, line.filled, line.number + 1 in numbered, order

    candidates = [line for line in (*above, *last_comment) if could_be_header(line)]
    candidates = [line for line in candidates if len(line.cells) >= width - 1]
    if header := max(candidates, key=merit, default=None):
        return header, header.number + 1
    # With no header to go by, a damaged first row must not pass for a title.
    for line in above:
        if not first or line.numbers > 1 or line.cells[0] == first.cells[0]:
            return None, line.number
    return None, (first or lines[0]).number


MOST_COLUMNS = 10_000
MOST_PREAMBLE_LINES = 1_000_000
_HEAD_LINES = 200
_HEAD_BYTES = 200_000
# By a line's first two bytes: could it be blank, a comment or a track line?
_MAYBE_NO_DATA = np.zeros((256, 256), bool)
_MAYBE_NO_DATA[list(b"\n#`\xc2")] = True
_MAYBE_NO_DATA[np.ix_(list(b' \t,;"'), list(b' \t,;"\n#\xc2t'))] = True
_MAYBE_NO_DATA[list(b"tb"), ord("r")] = True
_QUALITIES = re.compile(r"\S+\t\d+\t[-+]\t(\S*)\t(\d+)\t(\S*)\t(\d+)\b")  # a row of HISAT-3N
_END = "\x01"
_TABS_TO_SPACES = bytes.maketrans(b"\t", b" ")


class DelimitedFile:
    """A text table, opened and sniffed. Iterate over it once for its rows."""

    def __init__(self, path: str, *, ragged: bool = False, keep_row_numbers: bool = False) -> None:
        """`ragged` is for annotations, whose rows differ in length and may end in sequences."""
        self.path = path
        self._ragged = ragged
        self._multiline: int | None = None
        self._notes: list[str] = []
        self._tracks: list[tuple[int, str]] = []
        source = stream.blocks(path, self._notes)
        source = _until_sequences(source) if ragged else source
        seen, head = _head(path, source)
        self._blocks: Iterator[Lines] = chain(seen, source)
        if any(_has_qualities(line) for _, line in head[-2:]):
            # Among base qualities a quotation mark is a quality like any other.
            head = [(number, line.replace('"', "!")) for number, line in head]
            self._blocks = (Lines(first, text.replace(b'"', b"!")) for first, text in self._blocks)
        self.dialect = _sniff(head, keep_row_numbers)
        self.names = self.dialect.names
        _check_width(path, self.dialect.width)
        # A chromosome's name never starts with #, but another first cell may: #ff0000.
        self._hash_may_be_data = bool(self.names and role_of(self.names[0]) != "chrom")

    @property
    def remarks(self) -> list[str]:
        return [*self._notes, *self.dialect.remarks]

    def __iter__(self) -> Iterator[Rows]:
        held: Lines | None = None
        for block in self._blocks:
            if held:
                block = Lines(held.first_line, held.text + block.text)
            text, lines = self._data_lines(block)
            columns, held = self._parse_regular(text, len(lines)), None
            if columns is None and len(lines):
                columns, lines, open_line = self._parse_irregular(text, lines)
                if open_line:
                    rest = block.text.split(b"\n", open_line - block.first_line)[-1]
                    held = Lines(open_line, rest)
                    if len(rest) > stream.LONGEST_LINE:
                        break
            if columns and len(lines):
                yield self._rows(columns, lines)
        if held:
            raise InputError(
                f"{self.path}, line {held.first_line}: a quotation mark is never closed; "
                "close or remove it"
            )

    def _rows(self, columns: list[pa.Array], lines: np.ndarray) -> Rows:
        dialect = self.dialect
        rows = Rows(
            self.path,
            columns[dialect.kept.start : dialect.kept.stop],
            lines,
            # An annotation's lists, such as 100,50, would pass for decimal commas.
            decimal="." if self._ragged and dialect.delimiter != ";" else dialect.decimal,
            usual_mark="" if dialect.delimiter == ";" else ".",
            tracks=tuple(self._tracks),
            multiline=self._multiline,
        )
        for index in range(dialect.row_numbers, dialect.width):
            if index not in dialect.kept and not self._ragged:
                empty = np.asarray(pc.equal(pc.utf8_trim_whitespace(columns[index]), ""))
                rows.require(empty, "a value lies outside the table's columns; move or remove it")
        return rows

    def _data_lines(self, block: Lines) -> tuple[bytes, np.ndarray]:
        """The block without titles, comments and blank rows, and the numbers of the lines left."""
        first, text = block
        if (above := self.dialect.first_line - first) > 0:
            *skipped, text = text.split(b"\n", above)
            for number, line in enumerate(skipped, first):
                self._note_track(number, line.decode())
            first += len(skipped)
        codes = np.frombuffer(text + b"\n", np.uint8)
        starts = np.append(0, np.flatnonzero(codes[:-1] == ord("\n")) + 1)
        suspects = _MAYBE_NO_DATA[codes[starts[:-1]], codes[starts[:-1] + 1]]
        parts, dropped, resume = [], [], 0
        for row in np.flatnonzero(suspects).tolist():
            if self._is_no_data(first + row, text[starts[row] : starts[row + 1] - 1].decode()):
                parts.append(text[resume : starts[row]])
                dropped.append(row)
                resume = starts[row + 1]
        lines = np.arange(first, first + len(suspects))
        return b"".join([*parts, text[resume:]]), np.delete(lines, dropped)

    def _is_no_data(self, number: int, line: str) -> bool:
        if _is_blank(line) or self._note_track(number, line):
            return True
        if not _is_comment(line):
            return False
        if not self._hash_may_be_data:
            return True
        cells = _split(line, self.dialect.delimiter)
        return len(cells) != self.dialect.width or not any(cells[1:])

    def _note_track(self, number: int, line: str) -> bool:
        if found := _TRACK.match(line):
            self._tracks.append((number, line))
        return found is not None

    def _parse_regular(self, text: bytes, count: int) -> list[pa.Array] | None:
        if self.dialect.delimiter == _SPACES:
            text = text.translate(_TABS_TO_SPACES)
            gap = np.frombuffer(b"\n" + text, np.uint8) <= ord(" ")
            if (gap[1:] & gap[:-1]).any():
                if b'"' in text:
                    return None
                while b"  " in text:
                    text = text.replace(b"  ", b" ")
                text = text.replace(b" \n", b"\n").replace(b"\n ", b"\n").lstrip(b" ")
        elif b'"' in text and self.dialect.delimiter.encode() + b' "' in text:
            return None
        if text[text.rfind(b"\n", 0, -1) + 1 :].count(b'"') % 2:
            return None
        names = [str(index) for index in range(self.dialect.width)]
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(text),
                arrow_csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(text) + 1
                ),
                arrow_csv.ParseOptions(delimiter=self.dialect.delimiter),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()), check_utf8=False
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != count:
            return None
        # `combine_chunks` copies even a lone chunk.
        return [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]

    def _parse_irregular(
        self, text: bytes, lines: np.ndarray
    ) -> tuple[list[pa.Array], np.ndarray, int | None]:
        """The columns, their lines, and the line of a quotation that the block leaves open."""
        delimiter, width = self.dialect.delimiter, self.dialect.width
        texts = text.decode().split("\n")[:-1]
        if delimiter == _SPACES:
            texts = list(map(_spaced, texts))
        source = (line + "\n" for line in (*texts, _END))
        reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
        records, starts, start, open_line = [], [], 0, None
        while start < len(texts):
            try:
                cells = next(reader)
            except csv.Error:
                raise InputError(
                    f"{self.path}, line {lines[start]}: a cell is longer than "
                    f"{csv.field_size_limit():,} characters; look for an unclosed quotation mark"
                ) from None
            if reader.line_num > len(texts):
                open_line = int(lines[start])
                break
            if reader.line_num > start + 1:
                self._multiline = self._multiline or int(lines[start])
            if len(cells) != width:
                cells = self._fitted(cells, texts[start], lines[start])
            records.append(cells)
            starts.append(start)
            start = reader.line_num
        columns = [pa.array(column, pa.string()) for column in zip(*records, strict=True)]
        return columns, lines[starts], open_line

    def _fitted(self, cells: list[str], text: str, line: int) -> list[str]:
        width, needed = self.dialect.width, self.dialect.kept.stop
        if self.dialect.delimiter == "\t" and len(cells) < needed == len(text.split()):
            cells = text.split()
        if self._ragged or (len(cells) >= needed and not "".join(cells[width:]).strip()):
            return (cells + [""] * width)[:width]
        raise InputError(
            f"{self.path}, line {line}: {len(cells)} field{'s' * (len(cells) != 1)} where "
            f"{needed} are expected; correct or remove the line"
        )


def _has_qualities(line: str) -> bool:
    found = _QUALITIES.match(line)
    return bool(found and all(str(len(found[i])) == found[i + 1] for i in (1, 3)))


def _check_width(path: str, width: int) -> None:
    if width > MOST_COLUMNS:
        raise InputError(
            f"{path} has {width:,} columns, above the limit of {MOST_COLUMNS:,}; "
            "keep those that you need"
        )


def _until_sequences(source: Iterable[Lines]) -> Iterator[Lines]:
    for block in source:
        if found := re.search(rb'\n"?(?:##FASTA|>)', b"\n" + block.text):
            yield Lines(block.first_line, block.text[: found.start()])
            return
        yield block


def _head(path: str, source: Iterator[Lines]) -> tuple[list[Lines], list[tuple[int, str]]]:
    """The blocks taken from `source`, and the first lines in them that are not blank."""
    seen: list[Lines] = []
    head: list[tuple[int, str]] = []
    plain = size = 0
    for block in source:
        seen.append(block)
        for number, found in enumerate(re.finditer(rb".*\n", block.text), block.first_line):
            line = found[0][:-1].decode()
            if number - 1 > MOST_PREAMBLE_LINES or len(seen) * stream.BLOCK_BYTES > 64 << 20:
                if plain:
                    return seen, head
                raise InputError(f"{path} has no data in its first {number - 1:,} lines")
            if _is_blank(line):
                continue
            if not _is_comment(line):
                plain, size = plain + 1, size + len(line)
            elif head and _is_comment(head[-1][1]):
                head.pop()
            head.append((number, line))
            if plain == _HEAD_LINES or (size > _HEAD_BYTES and plain > 2):
                return seen, head
    if not plain:
        raise InputError(f"{path} is empty; give a file with at least one row of data")
    return seen, head


BATCH_ROWS = 250_000


class ParquetFile:
    """The counterpart of `DelimitedFile`."""

    def __init__(self, path: str) -> None:
        from pyarrow import parquet

        self.path = path
        self.remarks = ["Parquet"]
        with self._reading():
            self._file = parquet.ParquetFile(pa.OSFile(path))
            names = self._file.schema_arrow.names
        self._kept = [i for i, name in enumerate(names) if not name.startswith("__index_level_")]
        _check_width(path, len(self._kept))
        self.names = tuple(names[index].strip() for index in self._kept)

    def __iter__(self) -> Iterator[Rows]:
        first = 1
        with self._reading():
            for batch in self._file.iter_batches(BATCH_ROWS, use_threads=False):
                batch.validate(full=True)
                numbers = np.arange(first, first + len(batch))
                first += len(batch)
                if len(batch) and self._kept:
                    yield Rows(self.path, [batch[i] for i in self._kept], numbers, unit="row")
            self._file.close(force=True)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, ValueError):
            raise InputError(
                f"{self.path} is a truncated or damaged Parquet file; write or copy it again"
            ) from None


def open_table(path: str, keep_row_numbers: bool = False) -> DelimitedFile | ParquetFile:
    """The reader that the file's first bytes call for."""
    try:
        # A pipe would lose the bytes looked at.
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                if file.read(5) in (b"PAR1\x15", b"PAR1"):
                    return ParquetFile(path)
    except OSError:
        pass  # The text reader meets the same refusal, and reports it.
    return DelimitedFile(path, keep_row_numbers=keep_row_numbers)
