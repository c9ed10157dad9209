"""The commands that set methods beside each other: `compare` and `benchmark`."""

import json
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer

from bayesmeth._cli import files, options, terminal
from bayesmeth._cli.options import option
from bayesmeth._errors import FitError
from bayesmeth._files import replacing
from bayesmeth.methods import BENCHMARKED, COMPARED, METHODS, as_variants

Methods = Annotated[
    list[str] | None,
    option(
        f"Any of {', '.join(METHODS)}, or as in laplace:ccd. By default {','.join(COMPARED)}.",
        "LIST",
    ),
]
Formulas = Annotated[
    list[str] | None,
    option("In place of the model's formula. Repeat it to weigh several.", "FORMULA"),
]
Folder = Annotated[Path | None, option("Write comparison.nc and comparison.png here.", "DIR")]
_RESULT, _PICTURE = "comparison.nc", "comparison.png"
_OF_A_METHOD = (
    "log_evidence",
    "se",
    "estimated_error",
    "method",
    "converged",
    "seconds",
    "distance",
    "applicable",
)
_OF_A_SET = ("terms", "log_bayes_factor", "probability")
_OF_A_MARGINAL = ("mean", "sd", "mean_shift", "sd_ratio", "kolmogorov_distance")


@dataclass(frozen=True, kw_only=True)
class ComparedModelOptions(options.ModelOptions):
    terms: Formulas = None  # type: ignore[assignment]


def compare(
    problem: ComparedModelOptions,
    compute: options.Compute,
    methods: Methods = None,
    draws: options.Draws = None,
    engine: options.Engine = "auto",
    out: Folder = None,
    as_json: options.Json = False,
) -> None:
    """The evidence by several methods, each with its error and its cost."""
    from bayesmeth import api

    labels = list(as_variants(",".join(methods or COMPARED)))
    inputs = files.inputs_of(problem.source, problem.model, problem.data)
    for path in (out / _RESULT, out / _PICTURE) if out else ():
        files.check_file(path, inputs)
    sets = problem.terms or []
    model, sites = files.load(replace(problem, terms=next(iter(sets), None)))  # type: ignore[arg-type]
    with terminal.working("Comparing", unit="runs") as progress:
        result = api.compare(
            model,
            sites,
            methods=labels,
            terms=sets if len(sets) > 1 else None,
            draws=draws,
            engine=engine,
            progress=progress,
            **vars(compute),
        )
    if out:
        _write_comparison(result, out)
    by_set = [result.isel(terms=k) for k in range(len(sets))] if len(sets) > 1 else [result]
    if as_json:
        terminal.show_result({"estimates": [each for one in by_set for each in _estimates(one)]})
    else:
        for one in by_set:
            _show_comparison(one)
    if result["log_evidence"].isnull().all():
        raise FitError("no method reached an answer; the lines above say why")


def _write_comparison(result: Any, folder: Path) -> None:
    from bayesmeth.results import storage
    from bayesmeth.results.figures import save_png
    from bayesmeth.results.method_plots import plot_comparison

    storage.save(result, folder / _RESULT)
    with replacing(folder / _PICTURE) as scratch:
        scratch.write_bytes(save_png(plot_comparison(result)))
    terminal.say(f"Wrote {_RESULT} and {_PICTURE} in {folder}.")


def _estimates(one: Any) -> list[dict[str, Any]]:
    """One covariate set's methods, as --json prints them."""
    estimates = []
    for method in one["method"].values:
        row = one.sel({"method": method})
        estimate = {key: row[key].item() for key in (*_OF_A_METHOD, *_OF_A_SET) if key in row}
        estimate |= {key: row[key].item() or None for key in ("reference", "failure")}
        if "mean" in row and row["mean"].notnull().any():
            table = row[list(_OF_A_MARGINAL)].reset_coords(drop=True).to_dataframe()
            estimate["parameters"] = table.dropna(subset="mean").to_dict("index")
        estimates.append(estimate)
    return estimates


def _show_comparison(one: Any) -> None:
    estimates, reference = _estimates(one), one["reference"].item()
    columns = {"log_evidence": ("log evidence", ".3f"), "se": ("se", ".2g")}
    columns["estimated_error"] = "est. error", ".2f"
    if reference:
        columns["distance"] = f"less {reference}", "+.3f"
    columns["seconds"] = "seconds", ".3f"
    if "terms" in one:
        terminal.show(f"Terms: {one['terms'].item()}")
        columns["log_bayes_factor"] = "log Bayes factor", "+.3f"
        columns["probability"] = "probability", ".3f"
    terminal.show_table(
        ["method", *(title for title, _ in columns.values()), ""],
        [
            [each["method"], *(_figure(each[k], form) for k, (_, form) in columns.items())]
            + [_remark(each)]
            for each in estimates
        ],
    )
    if failures := [each for each in estimates if each["failure"]]:
        terminal.show(*map(_why, failures), "")
    if "marginal_reference" in one and one["marginal_reference"].item():
        _show_marginals(estimates, one["marginal_reference"].item())


def _show_marginals(estimates: list[dict[str, Any]], reference: str) -> None:
    others = {each["method"]: each["parameters"] for each in estimates if "parameters" in each}
    truth = others.pop(reference)
    if not others:
        return
    terminal.show(f"Marginals against {reference}: shift of the mean in sd / ratio of the sds")
    terminal.show_table(
        ["parameter", "mean", "sd", *others],
        [
            [name, f"{true['mean']:.4g}", f"{true['sd']:.3g}"]
            + ["{mean_shift:+.2f} / {sd_ratio:.2f}".format(**own[name]) for own in others.values()]
            for name, true in truth.items()
        ],
    )


def _remark(estimate: dict[str, Any]) -> str:
    if estimate["failure"]:
        return "FAILED" if estimate["applicable"] else "not applicable"
    if not estimate["converged"]:
        return "NOT CONVERGED"
    return METHODS[estimate["method"].partition(":")[0]].remark


def _why(estimate: dict[str, Any]) -> str:
    verb = "failed" if estimate["applicable"] else "does not apply"
    return f"{estimate['method']} {verb}: {estimate['failure']}"


def _figure(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else ""


# benchmark

_BENCHMARK_FILES = ("benchmark.nc", "benchmark.tsv", "benchmark.png")
_OF_A_BENCHMARK = {
    "reference": ".3f",
    "log_evidence": ".3f",
    "se": ".2g",
    "error": "+.3f",
    "rmse": ".3f",
    "seconds": ".3f",
}


def benchmark(
    compute: options.Compute,
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAMES]",
            help="toy, paper, generated, published, or a row such as 1a. By default all.",
        ),
    ] = None,
    methods: Annotated[
        list[str] | None, option(f"As for compare. By default {','.join(BENCHMARKED)}.", "LIST")
    ] = None,
    repeats: Annotated[int, option("Seeds for each Monte Carlo method.", "N")] = 3,
    draws: options.Draws = None,
    scheduler: options.Scheduler = None,
    out: Annotated[
        Path | None,
        option("Write the result, a table and a plot here, and resume from here.", "DIR"),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Run methods on problems whose evidence is known."""
    for name in _BENCHMARK_FILES if out else ():
        files.check_file(Path(out or "", name))
    store = out and out / files.CHECKPOINT
    with files.resumable(store), terminal.working("Benchmarking", unit="runs") as progress:
        from bayesmeth import api
        from bayesmeth.studies.benchmark import summary

        result = api.benchmark(
            ",".join(names) if names else None,
            methods=",".join(methods or BENCHMARKED),
            repeats=repeats,
            draws=draws,
            scheduler=scheduler,
            checkpoint=store,
            progress=progress,
            **vars(compute),
        )
        table = summary(result)
        if out:
            _write_benchmark(result, table, out)
    rows = table.to_dict("records")
    if as_json:
        results = [each | {"failure": each["failure"] or None} for each in rows]
        left_out = json.loads(result.attrs["left_out"])
        terminal.show_result(
            {"results": results, "left_out": left_out, "seed": int(result.attrs["seed"])}
        )
    else:
        terminal.show_table(
            ["benchmark", "method", *(name.replace("_", " ") for name in _OF_A_BENCHMARK), ""],
            [
                [each["benchmark"], each["method"]]
                + [_figure(each[name], form) for name, form in _OF_A_BENCHMARK.items()]
                + [_remark(each)]
                for each in rows
            ],
        )
    if table["log_evidence"].isna().all():
        raise FitError(f"no method reached an answer; {_why(rows[0])}")


def _write_benchmark(result: Any, table: Any, folder: Path) -> None:
    from bayesmeth.results import storage, writers
    from bayesmeth.results.figures import save_png
    from bayesmeth.results.method_plots import plot_benchmark

    stored, listed, picture = (folder / name for name in _BENCHMARK_FILES)
    storage.save(result, stored)
    writers.write_table(table, listed)
    with replacing(picture) as scratch:
        scratch.write_bytes(save_png(plot_benchmark(result)))
    terminal.say(f"Wrote {', '.join(_BENCHMARK_FILES)} in {folder}.")
