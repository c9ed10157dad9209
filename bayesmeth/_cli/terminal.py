"""Results go to standard output, and everything else to standard error. No text is markup."""

import io
import json
import math
import shutil
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bayesmeth._errors import InputError

_UNLIMITED_WIDTH = 10_000


def printable(text: object) -> str:
    """One line with no control characters: a name from a file must not steer the terminal."""
    line = " ".join(str(text).splitlines())
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in line)


def say(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)


def show(*lines: str) -> None:
    write("".join(f"{printable(line)}\n" for line in lines))


def write(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write to standard output: {error.strerror}") from None


def show_json(document: Mapping[str, Any]) -> None:
    """Strict JSON on one line. A number that is not finite becomes null."""
    write(json.dumps(_plain(document), allow_nan=False) + "\n")


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]], *, left: int = 1) -> None:
    """A table and a blank line. The first `left` columns are words, and the others numbers."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, name in enumerate(header):
        justify: Any = "left" if index < left else "right"
        table.add_column(Text(printable(name)), justify=justify, overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    interactive = sys.stdout.isatty()
    console = Console(
        file=io.TextIOWrapper(io.BytesIO(), sys.stdout.encoding),
        force_terminal=interactive,
        width=shutil.get_terminal_size().columns if interactive else _UNLIMITED_WIDTH,
    )
    with console.capture() as drawn:
        console.print(table)
    write("".join(f"{line.rstrip()}\n" for line in drawn.get().splitlines()) + "\n")


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [item if isinstance(item, str) else _plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
