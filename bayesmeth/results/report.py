"""`bayesmeth.write_outputs`: everything that `--out DIR` writes, and its report."""

import base64
import json
import re
import warnings
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from bayesmeth._design.columns import find_column, levels
from bayesmeth._errors import BayesmethWarning, InputError
from bayesmeth.io.formats import TABLE
from bayesmeth.results import difference_plots, differences, plots, storage, summaries, writers
from bayesmeth.results.figures import save_png
from bayesmeth.results.run import FinishedRun, kind_of, open_run
from bayesmeth.results.summaries import Effect
from bayesmeth.results.writers import blocks, write_site_files

_MOST_MODELS_IN_THE_TABLE = 1000
_MOST_REGIONS_LISTED = 30


def write_outputs(
    result: Any, sites: pd.DataFrame | None = None, folder: str | Path | None = None
) -> Path:
    """Write a result as the command's ``--out`` does, and return the path of its report.

    The folder gets the result as netCDF, sites.tsv, tracks, tables, plots and report.html. They
    replace an earlier run's outputs all together, or not at all.

    Parameters
    ----------
    result
        From `fit`, `select`, `diff` or `load`.
    sites
        The table that the result came from, in the same order. A result of `diff` needs none.
    folder
        Where to write. It is made if need be.

    Examples
    --------
    >>> sites = bm.simulate(100, seed=1)
    >>> result = bm.fit(bm.Model("p(methylated, total) ~ CG", family="binomial"), sites, seed=1)
    >>> bm.write_outputs(result, sites, "results").name
    'report.html'
    """
    if folder is None:
        raise InputError('name the folder to write in, as in folder="results"')
    if kind_of(result) == differences.KIND:
        return write_differences(result, Path(folder), list)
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


def write_run(run: FinishedRun, folder: Path, notes: Callable[[], Iterable[str]]) -> Path:
    """`notes` gives the warnings that the result does not hold, once all else is written."""
    _spare(Path(run.sites.attrs.get("path", folder)), folder, storage.NAMES)
    with storage.replacing_outputs(folder) as scratch:
        with closing(run.chunks(scratch)) as rows:
            n_regions = write_site_files(
                rows, scratch, run.sites.attrs.get("chrom_sizes"), run.threads
            )
        (scratch / storage.RESULT).write_bytes(storage.netcdf_bytes(run.result))
        fit, found = run.fit_and_effects()
        tables = {} if fit is None else {"parameters": summaries.parameters(fit).reset_index()}
        if not run.is_fit:
            tables["inclusion"] = summaries.inclusion(run.result).reset_index()
            tables["models"] = summaries.models(run.result, _MOST_MODELS_IN_THE_TABLE)
        if run.has_structures:
            tables["structures"] = summaries.structures(run.result).reset_index()
        for name, table in tables.items():
            (scratch / f"{name}.tsv").write_bytes(b"".join(blocks(table, "\t", header=True)))
        close_up = plots.busiest_region(run)
        pictures = _pictures(run, close_up)
        for name, picture in pictures.items():
            (scratch / f"{name}.png").write_bytes(picture)
        said = dict.fromkeys([*notes(), *_warnings(run.result), *_warnings(fit), *run.notes()])
        page = render(
            run,
            tables=tables,
            pictures=pictures,
            effects=found,
            warnings=[each for each in said if not _is_on_accuracy(each)],
            on_accuracy=list(filter(_is_on_accuracy, said)),
            close_up=close_up,
            n_regions=n_regions,
            files=[name for name in storage.NAMES if (scratch / name).exists()],
        )
        (scratch / storage.REPORT).write_text(page, "utf-8", "backslashreplace")
    return folder / storage.REPORT


def _spare(source: Path, folder: Path, names: tuple[str, ...]) -> None:
    if source.name in names and source.resolve() == (folder / source.name).resolve():
        raise InputError(f"{source} is an input, and would be overwritten; choose another folder")


def write_differences(result: Any, folder: Path, notes: Callable[[], Iterable[str]]) -> Path:
    """The same for a result of `diff`."""
    regions, attrs = differences.table_of(result, "regions"), result.attrs
    _spare(Path(attrs["source"]), folder, storage.DIFF_NAMES)
    with storage.replacing_outputs(folder, storage.DIFF_NAMES) as scratch:
        differences.write_tables(result, scratch)
        (scratch / storage.RESULT).write_bytes(storage.netcdf_bytes(result))
        pictures = {"samples": save_png(difference_plots.plot_samples(result))}
        for row, region in regions.head(storage.REGIONS_DRAWN).iterrows():
            pictures[f"region_{row + 1}"] = save_png(difference_plots.plot_called(result, region))
        for name, picture in pictures.items():
            (scratch / f"{name}.png").write_bytes(picture)
        page = _template("diff", is_probability=True).render(
            attrs=attrs,
            source=Path(attrs["source"]).name,
            summary=differences.summary(result),
            warnings=list(dict.fromkeys([*_warnings(result), *notes()])),
            samples=differences.table_of(result, "samples"),
            regions=regions,
            pictures=pictures,
            several=result["sites"].sizes["contrast"] > 1,
            with_context=differences.has_contexts(result),
            most_listed=_MOST_REGIONS_LISTED,
            place=differences.place,
            q=differences.q_value,
            settings=json.loads(attrs["settings"]),
            versions=json.loads(attrs["versions"]),
            files=[name for name in storage.DIFF_NAMES if (scratch / name).exists()],
        )
        (scratch / storage.REPORT).write_text(page, "utf-8", "backslashreplace")
    return folder / storage.REPORT


def _pictures(run: FinishedRun, close_up: str | None) -> dict[str, bytes]:
    figures = {"sites": plots.plot_sites(run)}
    if close_up:
        figures["close_up"] = plots.plot_sites(run, close_up)
    if len(run.design.columns) > 1:
        figures["correlation"] = plots.plot_correlation(run)
    if not run.is_fit and run.design.terms:
        figures["inclusion"] = plots.plot_inclusion(run.result)
        figures["models"] = plots.plot_models(run.result)
        figures["trace"] = plots.plot_trace(run.result)
    if run.has_structures:
        figures["structures"] = plots.plot_structures(run.result)
    return {name: save_png(figure) for name, figure in figures.items()}


def _warnings(result: Any) -> list[str]:
    return [] if result is None else json.loads(result.attrs.get("warnings", "[]"))


def _is_on_accuracy(warning: str) -> bool:
    """An error in nats, unless it is known to change the answer."""
    return " nats" in warning and "it matters" not in warning


# report.html: one file that needs nothing else, and runs no script.


def _template(name: str, is_probability: bool) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "figure": summaries.figure,
        "count": "{:,}".format,
        "base64": lambda picture: base64.b64encode(picture).decode(),
        "width": _css_width,
        "level": _percent if is_probability else summaries.figure,
        "change": _points if is_probability else summaries.figure,
    }
    return environment.get_template(f"{name}.html.jinja")


def render(run: FinishedRun, **contents: Any) -> str:
    level, attrs = run.model.response.level, run.result.attrs
    return _template("report", level.is_probability).render(
        **contents,
        in_words=partial(_in_words, run.sites),
        is_fit=run.is_fit,
        is_probability=level.is_probability,
        level_name=level.name,
        scale=level.link,
        source=Path(run.sites.attrs.get("path", "a table")).name,
        description=run.sites.attrs.get("description", ""),
        lists_covered_only=_lists_covered_only(run),
        of_sites=summaries.of_sites(run.result),
        of_search="" if run.is_fit else summaries.of_search(run.result),
        attrs=attrs,
        rotations=0 if run.is_fit else int(run.result.get("n_rotations", 0)),
        settings=json.loads(attrs["settings"]),
        versions=json.loads(attrs["versions"]),
        fewest_in_a_region=writers.FEWEST_IN_A_REGION,
        longest_gap=writers.LONGEST_GAP,
    )


def _lists_covered_only(run: FinishedRun) -> bool:
    """Whether the sites are a caller's, and all have reads."""
    return run.sites.attrs.get("format", TABLE) != TABLE and bool(run.design.size.all())


def _in_words(sites: pd.DataFrame, effect: Effect) -> tuple[str, str]:
    """The covariate, and what is compared."""
    if not effect.indicator:
        low, high = (f"{float(f'{value:.4g}'):,.10g}" for value in (effect.low, effect.high))
        return effect.column, f"{low} → {high}"
    contrast = re.fullmatch(r"([^:\[]+)\[T\.([^\]]*)\]", effect.column)
    if contrast and find_column(sites, contrast[1]) is not None:
        baseline = levels(sites, contrast[1], "formula").categories[0]
        return contrast[1], f"{baseline} → {contrast[2]}"
    return effect.column, "without → with"


def _css_width(png: bytes) -> int:
    """Pictures are drawn finer than they are shown, and all at one scale."""
    return round(0.72 * int.from_bytes(png[16:20]))


def _percent(level: float) -> str:
    return f"{level:.1%}" if level >= 0.01 else f"{level:.2%}"


def _points(change: float) -> str:
    return f"{100 * change:+.{1 if abs(change) >= 0.01 else 2}f}".replace("-", "\N{MINUS SIGN}")
