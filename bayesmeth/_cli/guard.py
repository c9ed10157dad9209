"""How a command ends: warnings and errors become single lines, and an exit status."""

import os
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import typer

from bayesmeth._cli import terminal
from bayesmeth._errors import BayesmethWarning, FitError, InputError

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
    with suppress(BrokenPipeError):  # Ctrl-C ends the rest of a pipeline too.
        terminal.say(line)
    _discard_output()
    return status


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    if not issubclass(category, BayesmethWarning):
        terminal.say(f"warning: {category.__name__}: {message}")
    elif str(message) not in _warned:
        _warned.append(str(message))
        terminal.say(f"warning: {message}")


def _discard_output() -> None:
    """Python flushes its streams on exit, and would complain then of one that takes no more."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
            continue
        with suppress(OSError, ValueError), open(os.devnull, "wb") as null:  # noqa: PTH123
            os.dup2(null.fileno(), stream.fileno())
