"""Numbers as people and spreadsheets spell them."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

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


def parse(text: pa.Array, mark: str | None, usual: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, NaN where missing, and which cells are no numbers or are ambiguous.

    `mark` is the file's decimal mark if that is known. `usual` is "." if a point needs no proof.
    """
    points = "." in (mark or usual)
    if (values := _plain(text, points)) is not None:
        return values, np.zeros(len(text), bool)
    text = pc.utf8_trim_whitespace(text)
    missing = pc.is_in(text, pa.array(MISSING_NUMBER)).to_numpy(zero_copy_only=False)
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
    found = pc.match_substring_regex(text, f"^(?:{pattern})$")
    return found.fill_null(False).to_numpy(zero_copy_only=False)
