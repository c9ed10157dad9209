"""Sequences from a FASTA file, one at a time."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from bayesmeth._data import stream
from bayesmeth._errors import InputError

_LETTERS = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ"
_UPPER = bytes.maketrans(_LETTERS.lower(), _LETTERS)
_BASES = b"ACGTUNRYKMSWBDHVX-*."
_NO_BASE = re.compile(rb"[^\s" + re.escape(_BASES) + rb"]", re.IGNORECASE)


def read_fasta(path: str, wanted: Callable[[str], bool]) -> Iterator[tuple[str, np.ndarray]]:
    """Each name, with its bases as upper-case ASCII codes; none unless it is wanted."""
    name, bases, keep = None, bytearray(), False
    seen = set()
    for line, is_header, text in _sections(path):
        if is_header:
            if name is not None:
                yield name, np.frombuffer(bases, np.uint8)
            name = next(iter(text[1:].decode().split()), "")
            if not name or name in seen:
                problem = f"a second sequence named {name[:40]!r}" if name else "no name after >"
                raise InputError(f"{path}, line {line}: {problem}; give each sequence its own name")
            seen.add(name)
            bases, keep = bytearray(), wanted(name)
        elif name is None:
            if re.sub(rb"(?m)^[#;].*", b"", text).strip():
                raise InputError(f"{path} does not start with a >name line; --fasta needs FASTA")
        elif keep:
            letters = text.translate(_UPPER, b" \t\n\x1a")
            if letters.translate(None, _BASES) and (found := _NO_BASE.search(text)):
                line += text.count(b"\n", 0, found.start())
                raise InputError(f"{path}, line {line}: not a DNA sequence; correct the line")
            bases += letters
    if name is None:
        raise InputError(f"{path} holds no sequence; --fasta needs FASTA")
    yield name, np.frombuffer(bases, np.uint8)


def _sections(path: str) -> Iterator[tuple[int, bool, bytes]]:
    """Whole header lines and the stretches between them, each with its first line's number."""
    line, held = 1, b""
    for piece in stream.pieces(path, []):
        text, held, start = held + piece, b"", 0
        while start < len(text):
            is_header = text[start] == ord(">")
            end = text.find(b"\n" if is_header else b">", start)
            if end < 0 and is_header:
                held = text[start:]
                if len(held) > stream.LONGEST_LINE:
                    raise InputError(
                        f"{path}, line {line}: a name line longer than the limit of "
                        f"{stream.LONGEST_LINE:,} bytes; put the sequence on the next line"
                    )
                break
            end = len(text) if end < 0 else end
            yield line, is_header, text[start:end]
            line += text.count(b"\n", start, end)
            start = end
    if held:
        yield line, True, held
