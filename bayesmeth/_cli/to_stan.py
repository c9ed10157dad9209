"""`bayesmeth to-stan`."""

from pathlib import Path
from typing import Annotated

from bayesmeth._cli import options, reading, terminal
from bayesmeth._cli.destinations import check_folder
from bayesmeth._cli.progress import working


def to_stan(
    problem: options.Problem,
    out: Annotated[Path, options.option("Write the two files here.", "DIR")],
) -> None:
    """Write the Stan program and its data, for any Stan interface."""
    from bayesmeth._api import export

    check_folder(out)
    model, sites = reading.load(problem)
    with working("Exporting"):
        program, data = export.to_stan(model, sites, out)
    terminal.show(f"Program: {program}", f"Data: {data}")
