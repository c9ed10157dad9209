"""The command that compares samples: `diff`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from bayesmeth._cli import files, options, terminal
from bayesmeth._cli.options import option

_REGIONS_SHOWN = 10


@dataclass(frozen=True, kw_only=True)
class Question:
    """The fields are keywords of `bayesmeth.diff`."""

    test: Annotated[str, option("The sheet's column of groups, or of numbers.", "COLUMN")] = "group"
    design: Annotated[
        str | None, option('What to adjust for, as in "group + pair + age".', "FORMULA")
    ] = None
    reference: Annotated[
        str | None, option("The group to subtract; by default the first when sorted.", "GROUP")
    ] = None
    contrasts: Annotated[
        list[str] | None, option('Groups to compare: "C - B". Repeatable.', "A-B", "--contrast")
    ] = None
    fdr: Annotated[float, option("The false discovery rate of the regions.", "Q")] = 0.05
    min_difference: Annotated[
        float, option("Leave out regions that differ by less, such as 0.1.", "D")
    ] = 0.0


def diff(
    sheet: Annotated[
        str, typer.Argument(metavar="SHEET", help="A CSV or TSV with the columns sample and file.")
    ],
    question: Question,
    source: options.Files,
    compute: options.Compute,
    scheduler: options.Scheduler = None,
    out: options.Folder = None,
    as_json: options.Json = False,
) -> None:
    """Which regions differ in methylation between samples."""
    from bayesmeth.io.sheet import read_sheet
    from bayesmeth.results import storage

    samples = read_sheet("/dev/stdin" if sheet == "-" else sheet)
    inputs = files.inputs_of(source, sheet, *samples.files())
    files.check_results(out, storage.DIFF_NAMES, inputs)
    store = out and out / files.CHECKPOINT
    if store:
        files.check_file(store, inputs)
    with files.resumable(store):
        with terminal.working("Comparing") as meter:
            from bayesmeth import api

            def progress(done: int, total: int | None) -> None:
                meter.count("blocks" if total else f"of {len(samples)} samples read")
                meter(done, total)

            keywords = vars(question) | vars(source) | vars(compute)
            keywords |= {"scheduler": scheduler, "checkpoint": store, "progress": progress}
            result = api.diff(samples, **keywords)  # type: ignore[arg-type]
        terminal.say(f"{sheet}: {result.attrs['n_sites']:,} sites. {result.attrs['description']}")
        report = out and _write(result, out)
    if as_json:
        counts = {key: result.attrs[key] for key in ("n_samples", "n_sites", "n_regions")}
        contrasts, replicated = result["sites"]["contrast"].values, result.attrs["replicated"]
        terminal.show_result(counts | {"contrasts": contrasts, "replicated": bool(replicated)})
    else:
        _show(result)
    files.name_report(report, as_json)


def _write(result: Any, folder: Path) -> Path:
    with terminal.working("Writing"):
        from bayesmeth.results.report import write_differences

        return write_differences(result, folder, terminal.warnings_so_far)


def _show(result: Any) -> None:
    from bayesmeth.results import differences

    regions = differences.table_of(result, "regions").head(_REGIONS_SHOWN)
    words = ["contrast"] * (result["sites"].sizes["contrast"] > 1)
    words += ["context"] * differences.has_contexts(result) + ["genes"] * ("genes" in regions)
    terminal.show(result.attrs["design"], "")
    if len(regions):
        terminal.show_table(
            ["best regions", "sites", "difference", "2.5%", "97.5%", "q", *words],
            [
                [
                    differences.place(row),
                    f"{row.n_sites:,}",
                    *(f"{value:+#.2g}" for value in (row.difference, row.lower, row.upper)),
                    differences.q_value(row.q),
                    *(getattr(row, name)[:40] for name in words),
                ]
                for row in regions.itertuples()
            ],
        )
    terminal.show(differences.summary(result))
