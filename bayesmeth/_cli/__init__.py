"""The `bayesmeth` command.

A command imports the library inside its function, so that `--help` stays quick.
"""

import gc
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import typer

from bayesmeth import __version__
from bayesmeth._cli import data, differences, models, studies
from bayesmeth._cli.options import ungrouped
from bayesmeth._cli.terminal import guarded, show, treat_termination_as_interrupt

_ALLOCATIONS_BETWEEN_COLLECTIONS = 100_000
COMMANDS = (
    data.sites,
    models.fit,
    models.select,
    differences.diff,
    models.evidence,
    studies.compare,
    studies.benchmark,
    data.simulate,
    models.to_stan,
)


def main() -> None:
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # The shell has closed it.
            setattr(sys, name, Path(os.devnull).open("w"))  # noqa: SIM115
    # Collecting garbage among the imports, and again at exit, took a third of a short run.
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    treat_termination_as_interrupt()
    status = run(sys.argv[1:])
    gc.freeze()
    sys.exit(status)


def run(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit status."""
    return guarded(lambda: _dispatch(list(arguments) or ["--help"]))


def _dispatch(arguments: list[str]) -> None:
    if arguments[0] == "--version":
        show(f"bayesmeth {__version__}")
        return
    app = typer.Typer(
        help="Bayesian regression of DNA methylation counts along the genome.",
        epilog="COMMAND --help lists a command's options, and --version prints the version.",
        add_completion=False,
        rich_markup_mode=None,
    )
    for command in COMMANDS:
        app.command()(ungrouped(command))
    entry: Any = typer.main.get_command(app)
    name = "bayesmeth"
    # On its way to a command's --help, the group loads pydantic.
    if arguments[0] in entry.commands:
        entry, name = entry.commands[arguments[0]], f"{name} {arguments.pop(0)}"
    with entry.make_context(name, arguments, help_option_names=["--help", "-h"]) as context:
        entry.invoke(context)
