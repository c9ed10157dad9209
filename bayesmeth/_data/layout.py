"""How a text table is laid out: its delimiter, titles, header and decimal mark."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from bayesmeth._data.names import role_of
from bayesmeth._data.numerals import decimal_mark, is_number

SPACES = " "
TRACK = re.compile(r'"?(track|browser)[ \t]+(\w+=|position|hide|pack|dense|full)')
# A spreadsheet's #N/A or #DIV/0! is a cell. Backticks fence a table copied from Markdown.
_COMMENT = re.compile(r'"?#(?!N/A|NAME\?|[A-Z/0]+!)|```')
_FEW = 10  # lines, among which titles may outnumber the rows
_DELIMITER_NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", SPACES: "spaces"}


@dataclass(frozen=True)
class Layout:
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


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line) or TRACK.match(line))


def is_blank(line: str) -> bool:
    return not line.strip(' \t,;"\u00a0')


def spaced(line: str) -> str:
    return line.replace("\t", " ").strip()


def split(line: str, delimiter: str) -> list[str]:
    line = spaced(line) if delimiter == SPACES else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def sniff(
    head: list[tuple[int, str]], keep_row_numbers: bool = False, delimiter: str | None = None
) -> Layout:
    """The layout that the first numbered lines show. None is blank, and not all are comments."""
    plain = [(number, text) for number, text in head if not is_comment(text)]
    delimiter = delimiter or _delimiter([text for _, text in plain[:60]])
    lines = [_Line(number, split(text, delimiter)) for number, text in plain]
    width = _commonest_width([line.cells for line in lines])
    comments = [
        _Line(number, split(text.replace("#", "", 1), delimiter), comment=True)
        for number, text in head
        if is_comment(text) and not TRACK.match(text)
    ]
    header, first_line = _header(lines, comments, width)
    rows = [line.cells for line in lines if line.number >= first_line]
    if header and len(header.cells) < width and any(row[-1] for row in rows):
        if (delimiter, width) == (",", 2) and not plain[-1][1].startswith('"'):
            return sniff(head, keep_row_numbers, ";")  # one column, with decimal commas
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
    return Layout(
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
        return SPACES if len(tail) > 5 and all(map(is_number, tail)) else "\t"

    def merit(delimiter: str) -> tuple[int, bool]:
        rows = [split(line, delimiter) for line in lines]
        width = _commonest_width(rows)
        numbers = sum(is_number(cell) for row in rows if len(row) == width for cell in row)
        return (numbers, True) if width > 1 else (0, False)

    merits = {delimiter: merit(delimiter) for delimiter in ("\t", ";", ",", "|", SPACES)}
    # Words and numbers within a cell do not make a table that a header's delimiter divides.
    for delimiter in ";,":
        top = [_Line(0, split(line, delimiter)) for line in lines[:5]]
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
