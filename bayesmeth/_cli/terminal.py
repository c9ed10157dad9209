"""What a command prints, and how it ends.

Results go to standard output, and everything else to standard error. No text is markup.
"""

import io
import json
import math
import os
import shutil
import signal
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from datetime import timedelta
from typing import Any

import typer

from bayesmeth._errors import BayesmethWarning, FitError, InputError, cannot, is_full

_UNLIMITED_WIDTH = 10_000


def printable(text: object) -> str:
    """One line with no control characters: a name from a file must not steer the terminal."""
    line = " ".join(str(text).splitlines())
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in line)


def say(line: str) -> None:
    try:
        print(printable(line), file=sys.stderr, flush=True)
    except OSError as error:
        if not is_full(error):  # A log that has no room is no reason to lose the work.
            raise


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


def show_result(document: Mapping[str, Any]) -> None:
    """A result as JSON, with the warnings given on the way to it."""
    show_json({**document, "warnings": warnings_so_far()})


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """A table and a blank line. The first column is words, and the others numbers."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, name in enumerate(header):
        justify: Any = "right" if index else "left"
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


# Signs of life on standard error: a bar on a terminal, and now and then a line in a log.

_SECONDS_BETWEEN_UPDATES = 0.1
_SECONDS_BETWEEN_LINES = 10.0
_UPDATES_FOR_THE_RATE = 300


class ProgressMeter:
    """A `progress(done, total)` callback that works out the time left."""

    def __init__(self, unit: str, seconds: float | None, bar: Any = None) -> None:
        self._unit, self._seconds, self._bar = unit, seconds, bar
        self._history: deque[tuple[float, int]] = deque(maxlen=_UPDATES_FOR_THE_RATE)
        self._began = self._last_line = 0.0

    def count(self, unit: str) -> None:
        """For work in stages: the rate starts afresh with a new unit."""
        if unit != self._unit:
            self._unit = unit
            self._history.clear()

    def __call__(self, done: int, total: int | None) -> None:
        now = time.monotonic()
        if not self._history:
            self._began = self._last_line = now
        elif now - self._history[-1][0] < _SECONDS_BETWEEN_UPDATES and done != total:
            return
        self._history.append((now, done))
        text = f"{done:,}{f' of {total:,}' if total else ''} {self._unit}"
        if done == total:
            text += "; finishing"
        elif (left := self._seconds_left(total)) is not None:
            text += f", {timedelta(seconds=round(left))} left"
        if self._bar is not None:
            by_clock = (now - self._began) / self._seconds if self._seconds else 0.0
            share = max(done / total if total else 0.0, by_clock)
            self._bar.update(self._bar.task_ids[0], completed=share, total=1 if share else None)
            self._bar.update(self._bar.task_ids[0], status=text)
        elif now - self._last_line >= max(_SECONDS_BETWEEN_LINES, (now - self._began) / 10):
            self._last_line = now
            say(text)

    def _seconds_left(self, total: int | None) -> float | None:
        # The rate counts from the second update, as a resumed run jumps ahead before it.
        then, before = self._history[min(1, len(self._history) - 1)]
        now, done = self._history[-1]
        bounds = [max(self._seconds - (now - self._began), 0.0)] if self._seconds else []
        if total and done > before:
            bounds.append((total - done) * (now - then) / (done - before))
        return min(bounds, default=None)


@contextmanager
def working(task: str, *, unit: str = "", seconds: float | None = None) -> Iterator[ProgressMeter]:
    """Wrap any call into the library. Whatever it prints goes to standard error."""
    with ExitStack() as stack:
        bar = stack.enter_context(_bar(task)) if sys.stderr.isatty() else None
        stack.enter_context(redirect_stdout(sys.stderr))
        yield ProgressMeter(unit, seconds, bar)


def _bar(task: str) -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=20),
        TimeElapsedColumn(),
        TextColumn("{task.fields[status]}", markup=False),
        console=Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    )
    bar.add_task(task, total=None, status="")
    return bar


# How a command ends: warnings and errors become single lines, and an exit status.

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130
CLOSED_PIPE = 141
TERMINATED = 143

_warned: list[str] = []


class _Terminated(KeyboardInterrupt):
    pass


def treat_termination_as_interrupt() -> None:
    """A job's time limit then leaves no scratch files. A second signal ends the process at once."""
    owner = os.getpid()

    def stop(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        if os.getpid() != owner:  # A forked sampler has nothing to tidy.
            signal.raise_signal(number)
        raise _Terminated

    if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, stop)


def warnings_so_far() -> list[str]:
    """What the running command has warned of, for its JSON and its report."""
    return list(_warned)


def guarded(command: Callable[[], object]) -> int:
    """Run `command`, and return the exit status.

    A note on a KeyboardInterrupt tells the user how to go on.
    """
    _warned.clear()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", BayesmethWarning)
            warnings.showwarning = _show_warning
            command()
        _discard_output()
        return 0
    except typer.Exit as done:
        return done.exit_code
    except typer.TyperException as error:
        cause = error.format_message().replace("Value error, ", "")
        name = getattr(getattr(error, "ctx", None), "command_path", "bayesmeth")
        status, line = BAD_INPUT, f"error: {cause} (see {name} --help)"
    except InputError as error:
        status, line = BAD_INPUT, f"error: {error}"
    except FitError as error:
        status, line = FAILED, f"error: {error}"
    except MemoryError:
        status, line = FAILED, "error: out of memory; take fewer sites with --region"
    except KeyboardInterrupt as interrupt:
        notes = getattr(interrupt, "__notes__", ["run the command again to start afresh"])
        status = TERMINATED if isinstance(interrupt, _Terminated) else INTERRUPTED
        line = "; ".join(["interrupted", *notes])
    except BrokenPipeError:
        _discard_output()
        return CLOSED_PIPE
    except OSError as error:  # from a library's own files
        if not is_full(error):
            raise
        status, line = BAD_INPUT, f"error: {cannot('write', error.filename or 'a file', error)}"
    with suppress(BrokenPipeError):  # Ctrl-C ends the rest of a pipeline too.
        say(line)
    _discard_output()
    return status


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    if not issubclass(category, BayesmethWarning):
        say(f"warning: {category.__name__}: {message}")
    elif str(message) not in _warned:
        _warned.append(str(message))
        say(f"warning: {message}")


def _discard_output() -> None:
    """Python flushes its streams on exit, and would complain then of one that takes no more."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
            continue
        with suppress(OSError, ValueError), open(os.devnull, "wb") as null:  # noqa: PTH123
            os.dup2(null.fileno(), stream.fileno())
