"""A file as blocks of UTF-8 text, whatever its compression, encoding and line ends.

The file is read once from start to end, so a pipe will do.
"""

import bz2
import codecs
import gzip
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from io import BufferedReader
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesmeth._errors import InputError, cannot, warn

BLOCK_BYTES = 4 << 20
LONGEST_LINE = 1_000_000

_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_BGZIP_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or Excel workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it first",
    b"\x1f\x8b": "compressed twice; unpack it first",
    b"BAM\x01": "a BAM file; give the table that a methylation caller makes from it",
    b"CRAM\x03": "a CRAM file; give the table that a methylation caller makes from it",
    b"\x26\xfc\x8f\x88": "a bigWig file, which holds no counts; give the caller's own table",
    b"\xeb\xf2\x89\x87": "a bigBed file; convert it with bigBedToBed",
    b"PAR1": "Parquet, which is read only from an uncompressed file of sites or genes",
}
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")


class Lines(NamedTuple):
    """Whole lines, each ended by a line feed."""

    first_line: int
    text: bytes


def blocks(path: str, notes: list[str]) -> Iterator[Lines]:
    """The file's lines, some megabytes at a time. Guesses that users should know go to `notes`."""
    line, unfinished = 1, b""
    # One block is held back, so that a last line without its line feed can join it.
    held = Lines(1, b"")
    for piece in pieces(path, notes):
        text = unfinished + piece
        _refuse_long_lines(path, line, text)
        cut = text.rfind(b"\n") + 1
        text, unfinished = text[:cut], text[cut:]
        if text:
            if held.text:
                yield held
            held = Lines(line, text)
            line += _count_lines(text)
    if unfinished := unfinished.rstrip(b"\x1a"):
        held = Lines(held.first_line, held.text + unfinished + b"\n")
    if held.text:
        yield held


def pieces(path: str, notes: list[str]) -> Iterator[bytes]:
    """UTF-8 with line feeds for line ends, cut anywhere."""
    line, after_return = 1, False
    for piece in _decoded(path, notes):
        if after_return:
            piece = piece.removeprefix(b"\n")
        after_return = piece.endswith(b"\r")
        if b"\r" in piece:
            piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if (zero := piece.find(b"\0")) >= 0 or (line == 1 and _CONTROL.search(piece, 0, 4096)):
            line += piece.count(b"\n", 0, max(zero, 0))
            raise InputError(
                f"{path} is binary or damaged (line {line} is not text); give a text file, "
                "plain or gzip"
            )
        line += _count_lines(piece)
        yield piece


def _count_lines(text: bytes) -> int:
    """Several times faster than bytes.count."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))


def _refuse_long_lines(path: str, first_line: int, text: bytes) -> None:
    start = 0
    while len(text) - start > LONGEST_LINE:
        end = text.rfind(b"\n", start, start + LONGEST_LINE + 1)
        if end < 0:
            line = first_line + text.count(b"\n", 0, start)
            raise InputError(
                f"{path}, line {line}: longer than the limit of {LONGEST_LINE:,} bytes; "
                "give a text file with one record a line"
            )
        start = end + 1


def _decoded(path: str, notes: list[str]) -> Iterator[bytes]:
    decoder, only_ascii = None, True
    for piece in _unpacked(path):
        if decoder is None:
            for magic, what in _NOT_TEXT.items():
                if piece.startswith(magic):
                    raise InputError(f"{path} is {what}")
        if only_ascii and piece.isascii() and (decoder or b"\0" not in piece):
            decoder = decoder or codecs.getincrementaldecoder("ascii")()
            yield piece
            continue
        # The first piece that is not plain ASCII settles the encoding.
        if only_ascii or decoder is None:
            encoding, only_ascii = detect_encoding(piece), False
            decoder = codecs.getincrementaldecoder(encoding)()
            if encoding == "cp1252":
                notes.append("text taken as Windows-1252")
        try:
            yield decoder.decode(piece, final=not piece).encode()
        except UnicodeError:
            raise InputError(
                f"{path} is binary, cut short or in an unknown encoding; save it as UTF-8 text"
            ) from None


def _unpacked(path: str) -> Iterator[bytes]:
    """The bytes, decompressed. The last piece is empty."""
    try:
        with ExitStack() as stack:
            file = stack.enter_context(Path(path).open("rb"))
            start = file.peek(16)
            _warn_if_bgzip_is_unfinished(path, file, start)
            for magic, unpack in _COMPRESSED.items():
                if re.match(magic, start):
                    file = stack.enter_context(unpack(file))
            while piece := file.read(BLOCK_BYTES):
                yield piece
            yield b""
    except EOFError:
        raise InputError(f"{path} is truncated; copy or download it again") from None
    except (OSError, zlib.error, lzma.LZMAError) as error:
        if isinstance(error, OSError) and error.errno:
            raise cannot("read", path, error) from None
        raise InputError(f"{path} is damaged ({error}); copy or download it again") from None


def _warn_if_bgzip_is_unfinished(path: str, file: BufferedReader, start: bytes) -> None:
    """A bgzip file cut between two members is valid gzip: only its end marker is missing."""
    if start[:4] == _BGZIP_END[:4] and start[12:14] == b"BC" and file.seekable():
        file.seek(max(0, file.seek(0, os.SEEK_END) - len(_BGZIP_END)))
        if file.read() != _BGZIP_END:
            warn(f"{path} lacks the end marker of bgzip, so it may be truncated")
        file.seek(0)


_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes) -> str:
    """The codec for a file that starts with `head`: as marked, else UTF-8, else Windows-1252."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Unmarked UTF-16 of mostly ASCII text has a zero in nearly every other byte.
    for zeros, others, encoding in (
        (head[1::2], head[::2], "utf-16-le"),
        (head[::2], head[1::2], "utf-16-be"),
    ):
        if zeros.count(0) > 0.8 * len(zeros) and 0 not in others:
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
