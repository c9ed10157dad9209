"""`bayesmeth.write_outputs`: everything that `--out DIR` writes."""

import json
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from bayesmeth._api.fit import design_fit
from bayesmeth._errors import BayesmethWarning, FitError, InputError, warn
from bayesmeth._plots import genome, search
from bayesmeth._plots.canvas import save_png
from bayesmeth._plots.correlation import plot_correlation
from bayesmeth._plots.run import Run
from bayesmeth._report import folder as names
from bayesmeth._report import summaries
from bayesmeth._report.delimited import blocks
from bayesmeth._report.effects import Effect, effects
from bayesmeth._report.genome import GenomeRun, open_run
from bayesmeth._report.page import Contents, render
from bayesmeth._report.site_files import write_site_files
from bayesmeth._results import storage

_MOST_MODELS_IN_THE_TABLE = 1000


def write_outputs(result: Any, sites: pd.DataFrame, folder: str | Path) -> Path:
    """Write a result of `fit` or `select` as the command's ``--out`` does. Returns the report.

    `sites` is the table that the result came from. The folder gets the result as netCDF, sites.tsv,
    a bedGraph, a BED of methylated regions, tables, plots and report.html. They replace an earlier
    run's outputs all together, or not at all.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BayesmethWarning)
        run = open_run(result, sites)  # Its warnings are those that the fit gave of the design.
        repeated = len(caught)
        report = write_run(
            run,
            Path(folder),
            lambda: [str(each.message) for each in caught if each.category is BayesmethWarning],
        )
    for new in caught[repeated:]:
        warnings.warn(new.message, stacklevel=2)
    return report


def write_run(run: Run, folder: Path, notes: Callable[[], Iterable[str]]) -> Path:
    """`notes` gives the warnings that the result does not hold, once all else is written."""
    source = Path(run.sites.attrs.get("path", folder))
    if source.name in names.NAMES and source.resolve() == (folder / source.name).resolve():
        raise InputError(f"{source} is an input, and would be overwritten; choose another folder")
    with names.replacing_outputs(folder) as scratch:
        by_blocks = run if isinstance(run, GenomeRun) else None
        n_regions = write_site_files(
            by_blocks.chunks(scratch) if by_blocks else [run.table], scratch
        )
        storage.save(run.result, scratch / names.RESULT)
        fit, found = by_blocks.fit_and_effects() if by_blocks else _fit_and_effects(run)
        tables = {} if fit is None else {"parameters": summaries.parameters(fit).reset_index()}
        if not run.is_fit:
            tables["inclusion"] = summaries.inclusion(run.result).reset_index()
            tables["models"] = summaries.models(run.result, _MOST_MODELS_IN_THE_TABLE)
        if run.has_structures:
            tables["structures"] = summaries.structures(run.result).reset_index()
        for name, table in tables.items():
            (scratch / f"{name}.tsv").write_bytes(b"".join(blocks(table, "\t", header=True)))
        close_up = genome.busiest_region(run)
        pictures = _pictures(run, close_up)
        for name, picture in pictures.items():
            (scratch / f"{name}.png").write_bytes(picture)
        sampled = by_blocks.notes() if by_blocks else []
        contents = Contents(
            tables=tables,
            pictures=pictures,
            effects=found,
            warnings=list(
                dict.fromkeys([*notes(), *_warnings(run.result), *_warnings(fit), *sampled])
            ),
            close_up=close_up,
            n_regions=n_regions,
            files=[name for name in names.NAMES if (scratch / name).exists()],
        )
        (scratch / names.REPORT).write_text(render(run, contents), "utf-8", "backslashreplace")
    return folder / names.REPORT


def _fit_and_effects(run: Run) -> tuple[Any, list[Effect]]:
    """A selection holds no coefficients, so its best model is fitted."""
    if run.is_fit:
        return run.result, effects(run.result, run.design)
    design = run.design.keep(run.result["best_model"].values)
    try:
        fit = design_fit(design, seed=int(run.result.attrs["seed"]))
    except FitError as error:
        warn(f"the report has no effects, as the best model could not be fitted by ep: {error}")
        return None, []
    return fit, effects(fit, design)


def _pictures(run: Run, close_up: str | None) -> dict[str, bytes]:
    figures = {"sites": genome.plot_sites(run)}
    if close_up:
        figures["close_up"] = genome.plot_sites(run, close_up)
    if len(run.design.columns) > 1:
        figures["correlation"] = plot_correlation(run)
    if not run.is_fit and run.design.terms:
        figures["inclusion"] = search.plot_inclusion(run.result)
        figures["models"] = search.plot_models(run.result)
        figures["trace"] = search.plot_trace(run.result)
    if run.has_structures:
        figures["structures"] = search.plot_structures(run.result)
    return {name: save_png(figure) for name, figure in figures.items()}


def _warnings(result: Any) -> list[str]:
    return [] if result is None else json.loads(result.attrs.get("warnings", "[]"))
