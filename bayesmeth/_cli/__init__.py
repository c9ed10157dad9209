"""The `bayesmeth` command.

A command's module imports the library inside its function, so that `--help` stays quick.
"""

import sys
from collections.abc import Sequence
from typing import Any

import typer

from bayesmeth._cli import evidence, fit, select, simulate, sites, to_stan
from bayesmeth._cli.guard import BAD_INPUT, guarded
from bayesmeth._cli.options import ungrouped
from bayesmeth._cli.terminal import say
from bayesmeth._version import __version__

COMMANDS = (
    sites.sites,
    fit.fit,
    select.select,
    evidence.evidence,
    simulate.simulate,
    to_stan.to_stan,
)


def main() -> None:
    sys.exit(run(sys.argv[1:]))


def run(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit status."""
    if "--version" in arguments[:1]:
        print(f"bayesmeth {__version__}")
        return 0
    app = typer.Typer(
        help="Bayesian regression of DNA methylation counts along the genome.",
        epilog="COMMAND --help lists a command's options, and --version prints the version.",
        add_completion=False,
        rich_markup_mode=None,
    )
    for command in COMMANDS:
        app.command()(guarded(ungrouped(command)))
    entry: Any = typer.main.get_command(app)
    name, rest = "bayesmeth", list(arguments) or ["--help"]
    if rest[0] in entry.commands:  # On its way to a command's --help, the group loads pydantic.
        entry, name, rest = entry.commands[rest[0]], f"{name} {rest[0]}", rest[1:]
    try:
        status = entry.main(
            rest,
            prog_name=name,
            standalone_mode=False,
            help_option_names=["--help", "-h"],
        )
    except typer.TyperException as error:
        say(f"error: {error.format_message().replace('Value error, ', '')} (see {name} --help)")
        return BAD_INPUT
    return status or 0
