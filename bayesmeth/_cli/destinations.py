"""Where output goes. A destination is checked before the work, and nothing is created for it."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesmeth._cli import terminal
from bayesmeth._cli.guard import warnings_so_far
from bayesmeth._cli.options import Problem, Source
from bayesmeth._cli.progress import working
from bayesmeth._errors import InputError, cannot
from bayesmeth._report.folder import NAMES

if TYPE_CHECKING:
    import pandas as pd

STANDARD_OUTPUT = Path("-")
CHECKPOINT = "checkpoint"
_OPEN_FILES = re.compile(r"/dev/(stdin|stdout|stderr|fd/\d+)|/proc/self/fd/\d+")


def is_standard_output(path: Path | None) -> bool:
    return path in (STANDARD_OUTPUT, Path("/dev/stdout"), Path("/dev/fd/1"))


def inputs_of(source: Source, *files: str | Path | None) -> list[str]:
    annotations = [name for text in source.annotation or () for name in text.split("=", 1)]
    named = [*files, *(source.annotation or ()), *annotations, source.fasta, source.genes]
    return [os.path.expanduser(name) for name in named if name]  # noqa: PTH111


def check_folder(folder: Path) -> None:
    try:
        existing = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
        if not existing.is_dir():
            raise InputError(f"cannot write in {folder}: {existing} is not a folder; name another")
        tempfile.TemporaryFile(dir=existing).close()
        folder.exists()  # Raises for a name that is too long.
    except OSError as error:
        raise cannot("write in", folder, error) from None


def check_file(path: Path, inputs: Iterable[str] = ()) -> None:
    # Replacing the file behind a redirection would lose all else that is written there.
    if _OPEN_FILES.fullmatch(str(path)):
        raise InputError(f"cannot write {path}: it is not a regular file; name another")
    check_folder(path.parent)
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file; name another")
        if path.exists() and any(os.path.isfile(i) and path.samefile(i) for i in inputs):  # noqa: PTH113
            raise InputError(f"{path} is an input, and would be overwritten; choose another --out")
    except OSError as error:
        raise cannot("write", path, error) from None


def check_outputs(folder: Path | None, problem: Problem, *more_inputs: Path | None) -> None:
    """For the --out of `fit` and `select`."""
    if folder is None:
        return
    if is_standard_output(folder):
        raise InputError("--out names a folder here; for standard output, use --json")
    inputs = inputs_of(problem.source, problem.model, problem.data, *more_inputs)
    for name in NAMES:
        check_file(folder / name, inputs)


def check_table(out: Path | None, as_json: bool, inputs: Iterable[str] = ()) -> None:
    """For the --out of `sites` and `simulate`."""
    if is_standard_output(out) and as_json:
        raise InputError("the table and the JSON cannot share standard output; add --out FILE")
    if out is not None and not is_standard_output(out):
        from bayesmeth._report.delimited import check_name

        check_name(out)
        check_file(out, inputs)


def write_sites(sites: pd.DataFrame, out: Path, separator: str) -> None:
    """`separator` is for standard output. A file's name decides its format."""
    from bayesmeth._report import delimited

    if is_standard_output(out):
        for block in delimited.blocks(sites, separator, header=True):
            terminal.write(str(block, "utf-8"))
    else:
        delimited.write_table(sites, out.resolve() if out.is_symlink() else out)
        terminal.say(f"Wrote {len(sites):,} sites to {out}.")


def write_folder(result: Any, sites: pd.DataFrame, folder: Path) -> Path:
    """Write the outputs of `fit` or `select`, and return the report's path."""
    with working("Writing"):
        from bayesmeth._report.genome import open_run
        from bayesmeth._report.outputs import write_run

        return write_run(open_run(result, sites), folder, warnings_so_far)


def name_report(report: Path | None, as_json: bool) -> None:
    """The last line of a run."""
    if report is not None:
        (terminal.say if as_json else terminal.show)(f"Report: {report}")
