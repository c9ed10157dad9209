"""Rows from delimited text: Arrow's parser for a regular block, Python's for any other."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from bayesmeth._data import stream
from bayesmeth._data.layout import SPACES, TRACK, Layout, is_blank, is_comment, sniff, spaced, split
from bayesmeth._data.names import role_of
from bayesmeth._data.rows import Rows
from bayesmeth._data.stream import Block
from bayesmeth._errors import InputError

MOST_COLUMNS = 10_000
MOST_PREAMBLE_LINES = 1_000_000
_HEAD_LINES = 200
_HEAD_BYTES = 200_000
# By a line's first two bytes: could it be blank, a comment or a track line?
_MAYBE_NO_DATA = np.zeros((256, 256), bool)
_MAYBE_NO_DATA[list(b"\n#`\xc2")] = True
_MAYBE_NO_DATA[np.ix_(list(b' \t,;"'), list(b' \t,;"\n#\xc2t'))] = True
_MAYBE_NO_DATA[list(b"tb"), ord("r")] = True
_QUALITIES = re.compile(r"\S+\t\d+\t[-+]\t(\S*)\t(\d+)\t\S*\t\d+")  # a row of HISAT-3N
_END = "\x01"
_TABS_TO_SPACES = bytes.maketrans(b"\t", b" ")


class DelimitedFile:
    """A text table, opened and sniffed. Iterate over it once for its rows."""

    def __init__(
        self,
        path: str,
        *,
        ragged: bool = False,
        keep_row_numbers: bool = False,
        stop_at: re.Pattern[bytes] | None = None,
    ) -> None:
        """`ragged` lets rows differ in length, and nothing from `stop_at` on is read."""
        self.path = path
        self._ragged = ragged
        self._notes: list[str] = []
        self._tracks: list[tuple[int, str]] = []
        source = _until(stream.blocks(path, self._notes), stop_at)
        seen, head = _head(path, source)
        self._blocks: Iterator[Block] = chain(seen, source)
        if (found := _QUALITIES.fullmatch(head[-1][1])) and str(len(found[1])) == found[2]:
            # Among base qualities a quotation mark is a quality like any other.
            head = [(number, line.replace('"', "!")) for number, line in head]
            self._blocks = (Block(first, text.replace(b'"', b"!")) for first, text in self._blocks)
        self.layout: Layout = sniff(head, keep_row_numbers)
        self.names = self.layout.names
        check_width(path, self.layout.width)
        # A chromosome's name never starts with #, but another first cell may: #ff0000.
        self._hash_may_be_data = bool(self.names and role_of(self.names[0]) != "chrom")

    @property
    def remarks(self) -> list[str]:
        return [*self._notes, *self.layout.remarks]

    def __iter__(self) -> Iterator[Rows]:
        layout = self.layout
        held: Block | None = None
        for block in self._blocks:
            if held:
                block = Block(held.first_line, held.text + block.text)
            text, lines = self._data_lines(block)
            columns, held = self._parse_regular(text, len(lines)), None
            if columns is None and len(lines):
                columns, lines, open_line = self._parse_irregular(text, lines)
                if open_line:
                    rest = block.text.split(b"\n", open_line - block.first_line)[-1]
                    held = Block(open_line, rest)
                    if len(rest) > stream.LONGEST_LINE:
                        break
            if columns and len(lines):
                yield self._rows(columns, lines, layout)
        if held:
            raise InputError(
                f"{self.path}, line {held.first_line}: a quotation mark is never closed; "
                "close or remove it"
            )

    def _rows(self, columns: list[pa.Array], lines: np.ndarray, layout: Layout) -> Rows:
        rows = Rows(
            self.path,
            columns[layout.kept.start : layout.kept.stop],
            lines,
            decimal=layout.decimal,
            usual_mark="" if layout.delimiter == ";" else ".",
            tracks=tuple(self._tracks),
        )
        for index in range(layout.row_numbers, layout.width):
            if index not in layout.kept and not self._ragged:
                empty = pc.equal(pc.utf8_trim_whitespace(columns[index]), "")
                rows.require(
                    empty.to_numpy(zero_copy_only=False),
                    lambda _: "a value lies outside the table's columns; move or remove it",
                )
        return rows

    def _data_lines(self, block: Block) -> tuple[bytes, np.ndarray]:
        """The block without titles, comments and blank rows, and the numbers of the lines left."""
        first, text = block
        if (above := self.layout.first_line - first) > 0:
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
        if is_blank(line) or self._note_track(number, line):
            return True
        if not is_comment(line):
            return False
        if not self._hash_may_be_data:
            return True
        cells = split(line, self.layout.delimiter)
        return len(cells) != self.layout.width or not any(cells[1:])

    def _note_track(self, number: int, line: str) -> bool:
        if found := TRACK.match(line):
            self._tracks.append((number, line))
        return found is not None

    def _parse_regular(self, text: bytes, count: int) -> list[pa.Array] | None:
        if self.layout.delimiter == SPACES:
            text = text.translate(_TABS_TO_SPACES)
            gap = np.frombuffer(b"\n" + text, np.uint8) <= ord(" ")
            if (gap[1:] & gap[:-1]).any():
                if b'"' in text:
                    return None
                while b"  " in text:
                    text = text.replace(b"  ", b" ")
                text = text.replace(b" \n", b"\n").replace(b"\n ", b"\n").lstrip(b" ")
        elif b'"' in text and self.layout.delimiter.encode() + b' "' in text:
            return None
        if text[text.rfind(b"\n", 0, -1) + 1 :].count(b'"') % 2:
            return None
        names = [str(index) for index in range(self.layout.width)]
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(text),
                arrow_csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(text) + 1
                ),
                arrow_csv.ParseOptions(delimiter=self.layout.delimiter),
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
        delimiter, width = self.layout.delimiter, self.layout.width
        texts = text.decode().split("\n")[:-1]
        if delimiter == SPACES:
            texts = list(map(spaced, texts))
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
            if len(cells) != width:
                cells = self._fitted(cells, texts[start], lines[start])
            records.append(cells)
            starts.append(start)
            start = reader.line_num
        columns = [pa.array(column, pa.string()) for column in zip(*records, strict=True)]
        return columns, lines[starts], open_line

    def _fitted(self, cells: list[str], text: str, line: int) -> list[str]:
        width, needed = self.layout.width, self.layout.kept.stop
        if self.layout.delimiter == "\t" and len(cells) < needed == len(text.split()):
            cells = text.split()
        if self._ragged or (len(cells) >= needed and not "".join(cells[width:]).strip()):
            return (cells + [""] * width)[:width]
        raise InputError(
            f"{self.path}, line {line}: {len(cells)} field{'s' * (len(cells) != 1)} where "
            f"{needed} are expected; correct or remove the line"
        )


def check_width(path: str, width: int) -> None:
    if width > MOST_COLUMNS:
        raise InputError(
            f"{path} has {width:,} columns, above the limit of {MOST_COLUMNS:,}; "
            "keep those that you need"
        )


def _until(source: Iterable[Block], stop_at: re.Pattern[bytes] | None) -> Iterator[Block]:
    for block in source:
        if stop_at and (found := stop_at.search(b"\n" + block.text)):
            yield Block(block.first_line, block.text[: found.start()])
            return
        yield block


def _head(path: str, source: Iterator[Block]) -> tuple[list[Block], list[tuple[int, str]]]:
    """The blocks taken from `source`, and the first lines in them that are not blank."""
    seen: list[Block] = []
    head: list[tuple[int, str]] = []
    plain = size = 0
    for block in source:
        seen.append(block)
        for number, found in enumerate(re.finditer(rb".*\n", block.text), block.first_line):
            line = found[0][:-1].decode()
            if number > MOST_PREAMBLE_LINES or len(seen) * stream.BLOCK_BYTES > 64 << 20:
                if plain:
                    return seen, head
                raise InputError(f"{path} has no data in its first {number - 1:,} lines")
            if is_blank(line):
                continue
            if not is_comment(line):
                plain, size = plain + 1, size + len(line)
            elif head and is_comment(head[-1][1]):
                head.pop()
            head.append((number, line))
            if plain == _HEAD_LINES or (size > _HEAD_BYTES and plain > 2):
                return seen, head
    if not plain:
        raise InputError(f"{path} is empty; give a file with at least one row of data")
    return seen, head
