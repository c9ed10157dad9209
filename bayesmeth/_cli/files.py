"""A command's files: reading its model and sites, and checking and writing its outputs."""

from __future__ import annotations

import os
import re
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesmeth._cli import terminal
from bayesmeth._cli.options import Files, ModelOptions, Source
from bayesmeth._cli.terminal import say
from bayesmeth._errors import InputError, cannot, warn

if TYPE_CHECKING:
    import pandas as pd

    from bayesmeth.model.spec import Model

_FEW_UNLABELLED = 0.01  # Callers leave a few sites without a context, as beside an N.


def read(path: str, source: Source, *, covariates: bool = True, large: bool = False) -> Any:
    """The sites, as a DataFrame or, if they may be `large` and are, a SiteTable. Says how."""
    path = "/dev/stdin" if path == "-" else path
    with terminal.working("Reading"):
        from bayesmeth.io.sites import load_sites

        if large:
            from bayesmeth._blocks.routing import load_large

            sites = load_large(path, **vars(source))
        else:
            sites = load_sites(path, **vars(source), covariates=covariates)
    say(f"{path}: {len(sites):,} site{'s' * (len(sites) != 1)}. {sites.attrs['description']}")
    return sites


def load(
    problem: ModelOptions, *, candidates: bool = False, large: bool = False
) -> tuple[Model, Any]:
    """With `candidates`, the annotation's covariates join the formula, unless --terms sets it."""
    from bayesmeth.model.spec import as_model

    model = as_model(problem.model)
    if problem.terms is not None:
        model = model.with_terms(problem.terms)
    if problem.structure is not None:
        model = model.with_structure(problem.structure)
    if problem.error_rate is not None and problem.source.control:
        raise InputError("--error-rate and --control each give the same rate; keep one")
    if problem.error_rate is not None or problem.source.control:
        model = _with_error_rate(model, problem.error_rate or 0.0)
    if _is_sheet(problem.data, model):
        sites = _read_sheet(problem)
    else:
        sites = read(problem.data, problem.source, large=large)
    if problem.source.control:
        model = _with_error_rate(model, sites.attrs["error_rate"])
    _say_what_is_derived(model, sites)
    _warn_of_unknown_labels(model, sites)

    sources = [term.source for term in model.covariates.terms]
    # Most files from mammals hold CG alone. The factor then has no column, so nothing changes.
    if problem.terms is None and "context" in sources and _has_one_context(sites):
        sources.remove("context")
        model = model.with_terms(" + ".join(sources) or "1")
    offered = sites.attrs.get("candidates", [])
    unused = [name for name in offered if name.casefold() not in map(str.casefold, sources)]
    if unused and problem.terms is None:
        if candidates:
            model = model.with_terms(" + ".join([*sources, *unused]))
            say(f"Candidates added from the annotation: {', '.join(unused)}.")
        elif unused == offered:
            formula = " + ".join([*sources, *unused])
            warn(f'the formula uses nothing from the annotation; add --terms "{formula}"')
    return model, sites


def _is_sheet(path: str, model: Model) -> bool:
    """A table that holds the response is data, even with the columns sample and file."""
    from bayesmeth.io.sheet import sheet_columns

    names = {name.casefold() for name in sheet_columns(os.path.expanduser(path))}  # noqa: PTH111
    return bool(names) and names.isdisjoint(map(str.casefold, model.response.columns))


def _read_sheet(problem: ModelOptions) -> pd.DataFrame:
    from bayesmeth.io.samples import long_table
    from bayesmeth.io.sheet import read_sheet
    from bayesmeth.io.sites import load_sites

    if problem.source.control:
        raise InputError("--control measures one sample, not a sheet; give --error-rate instead")
    with terminal.working("Reading"):
        sites = long_table(read_sheet(problem.data), partial(load_sites, **vars(problem.source)))
    say(f"{problem.data}: {len(sites):,} rows. {sites.attrs['description']}")
    return sites


def _with_error_rate(model: Model, rate: float) -> Model:
    """Any rate of over-conversion stays."""
    if not hasattr(model.response, "error_rates"):
        raise InputError(f"the family {model.response.family!r} has no error rate; leave it out")
    tables = model.model_dump()
    tables["response"]["error_rates"] = [rate, (model.response.error_rates or (0, 0))[1]]
    return type(model)(**tables)


def _counts(sites: Any, name: str) -> Counter[Any]:
    from bayesmeth.io.sites import count_labels

    return sites.counts(name) if is_large(sites) else count_labels(sites.get(name))


def _has_one_context(sites: Any) -> bool:
    return list(_counts(sites, "context").values()) == [len(sites)]


def _say_what_is_derived(model: Model, sites: pd.DataFrame) -> None:
    """A table that was meant to hold such a column must not lose it unnoticed."""
    named = re.findall(r"\w+", " ".join(term.source for term in model.covariates.terms).casefold())
    if used := [name for name in sites.attrs.get("derived", []) if name.casefold() in named]:
        say(f"Not in the file, so derived from position, strand and context: {', '.join(used)}.")


def check_scheduler(address: str | None) -> None:
    """Before reading, which can take long."""
    if address is not None:
        from bayesmeth._runtime import executor

        executor.check_scheduler(address)


def is_large(sites: Any) -> bool:
    from bayesmeth.io.sites import SiteTable

    return isinstance(sites, SiteTable)


def for_search(model: Model, sites: Any, keywords: dict[str, Any], store: Path | None) -> Any:
    """Most searches go by blocks on fewer sites than `read` takes for large."""
    from bayesmeth.methods import METHODS
    from bayesmeth.search.blocks import route_search

    if not is_large(sites):
        how = METHODS[keywords["method"]], keywords["models"]
        sites = route_search(model, sites, *how, logic=keywords["logic"], checkpoint=store)
        if is_large(sites):
            sites.reported = True
    return sites


def _warn_of_unknown_labels(model: Model, sites: Any) -> None:
    if model.process is None or "strand_group" not in model.process.by:
        return
    for group, lacking in (("unknown", "context"), ("CH", "strand")):
        if (share := _counts(sites, "strand_group")[group] / len(sites)) > _FEW_UNLABELLED:
            warn(
                f"{share:.0%} of the sites have no {lacking}, which this model uses to tell which "
                "neighbours are alike; add --fasta with the reference, or --all-cg if all are CG"
            )
            return


# Where output goes. A destination is checked before the work, and nothing is created for it.

STANDARD_OUTPUT = Path("-")
CHECKPOINT = "checkpoint"
_OPEN_FILES = re.compile(r"/dev/(stdin|stdout|stderr|fd/\d+)|/proc/self/fd/\d+")


def is_standard_output(path: Path | None) -> bool:
    return path in (STANDARD_OUTPUT, Path("/dev/stdout"), Path("/dev/fd/1"))


def inputs_of(source: Files, *files: str | Path | None) -> list[str]:
    annotations = [name for text in source.annotation or () for name in text.split("=", 1)]
    named = [*files, *(source.annotation or ()), *annotations, source.fasta, source.chrom_sizes]
    named.append(source.genes if isinstance(source, Source) else None)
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


def check_outputs(folder: Path | None, problem: ModelOptions, *more_inputs: Path | None) -> None:
    """For the --out of `fit` and `select`."""
    from bayesmeth.results.storage import NAMES

    inputs = inputs_of(problem.source, problem.model, problem.data, *more_inputs)
    check_results(folder, NAMES, inputs)


def check_results(folder: Path | None, names: Iterable[str], inputs: list[str]) -> None:
    if folder is None:
        return
    if is_standard_output(folder):
        raise InputError("--out names a folder here; for standard output, use --json")
    for name in names:
        check_file(folder / name, inputs)


def check_table(out: Path | None, as_json: bool, inputs: Iterable[str] = ()) -> None:
    """For the --out of `sites` and `simulate`."""
    if is_standard_output(out) and as_json:
        raise InputError("the table and the JSON cannot share standard output; add --out FILE")
    if out is not None and not is_standard_output(out):
        from bayesmeth.results.writers import check_name

        check_name(out)
        check_file(out, inputs)


@contextmanager
def resumable(store: Path | None) -> Iterator[None]:
    """Around work that keeps a checkpoint in its output folder until it has succeeded."""
    if store and store.exists():
        say(f"Resuming from {store}.")
    try:
        yield
    except KeyboardInterrupt as interrupt:
        if store and store.exists():
            interrupt.add_note(
                f"the work so far is in {store}; run the same command again to resume"
            )
        raise
    if store:
        store.unlink(missing_ok=True)


def write_sites(sites: pd.DataFrame, out: Path, separator: str) -> None:
    """`separator` is for standard output. A file's name decides its format."""
    from bayesmeth.results import writers

    if is_standard_output(out):
        for block in writers.blocks(sites, separator, header=True):
            terminal.write(str(block, "utf-8"))
    else:
        writers.write_table(sites, out.resolve() if out.is_symlink() else out)
        say(f"Wrote {len(sites):,} sites to {out}.")


def write_folder(result: Any, sites: pd.DataFrame, folder: Path) -> Path:
    """Write the outputs of `fit` or `select`, and return the report's path."""
    with terminal.working("Writing"):
        from bayesmeth.results.report import write_run
        from bayesmeth.results.run import open_run

        return write_run(open_run(result, sites), folder, terminal.warnings_so_far)


def name_report(report: Path | None, as_json: bool) -> None:
    """The last line of a run."""
    if report is not None:
        (say if as_json else terminal.show)(f"Report: {report}")
