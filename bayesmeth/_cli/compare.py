"""`bayesmeth compare`."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from bayesmeth._cli import destinations, options, reading, terminal
from bayesmeth._cli.guard import warnings_so_far
from bayesmeth._cli.options import option
from bayesmeth._cli.progress import working
from bayesmeth._errors import FitError
from bayesmeth._files import replacing

Methods = Annotated[
    list[str] | None,
    option("As in laplace,laplace:ccd,ep,exact,pymc,stan,harmonic-mean. By default all.", "LIST"),
]
Formulas = Annotated[
    list[str] | None,
    option("In place of the model's formula. Repeat it to weigh several.", "FORMULA"),
]
Folder = Annotated[Path | None, option("Write comparison.nc and comparison.png here.", "DIR")]
_RESULT, _PICTURE = "comparison.nc", "comparison.png"
_OF_A_METHOD = ("log_evidence", "se", "method", "converged", "seconds", "distance")
_OF_A_SET = ("terms", "log_bayes_factor", "probability")
_OF_A_MARGINAL = ("mean", "sd", "mean_shift", "sd_ratio", "kolmogorov_distance")


@dataclass(frozen=True, kw_only=True)
class Problems(options.Problem):
    terms: Formulas = None  # type: ignore[assignment]


def compare(
    problem: Problems,
    compute: options.Compute,
    methods: Methods = None,
    draws: options.Draws = None,
    engine: options.Engine = "auto",
    out: Folder = None,
    as_json: options.Json = False,
) -> None:
    """The evidence by several methods, each with its error and its cost."""
    from bayesmeth._api import compare as api

    labels = api.as_labels(",".join(methods) if methods else api.METHODS)
    inputs = destinations.inputs_of(problem.source, problem.model, problem.data)
    for path in (out / _RESULT, out / _PICTURE) if out else ():
        destinations.check_file(path, inputs)
    sets = problem.terms or []
    model, sites = reading.load(replace(problem, terms=next(iter(sets), None)))  # type: ignore[arg-type]
    with working("Comparing", unit="runs") as progress:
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
        _write(result, out)
    by_set = [result.isel(terms=k) for k in range(len(sets))] if len(sets) > 1 else [result]
    if as_json:
        estimates = [estimate for one in by_set for estimate in _estimates(one)]
        terminal.show_json({"estimates": estimates, "warnings": warnings_so_far()})
    else:
        for one in by_set:
            _show(one)
    if result["log_evidence"].isnull().all():
        raise FitError("no method reached an answer; the warnings above say why")


def _write(result: Any, folder: Path) -> None:
    from bayesmeth._plots.canvas import save_png
    from bayesmeth._plots.comparison import plot_comparison
    from bayesmeth._results import storage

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


def _show(one: Any) -> None:
    estimates, reference = _estimates(one), one["reference"].item()
    columns = {"log_evidence": ("log evidence", ".3f"), "se": ("se", ".2g")}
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
            + [_verdict(each)]
            for each in estimates
        ],
    )
    if failures := [f"{e['method']} failed: {e['failure']}" for e in estimates if e["failure"]]:
        terminal.show(*failures, "")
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


def _verdict(estimate: dict[str, Any]) -> str:
    if estimate["failure"]:
        return "FAILED"
    if not estimate["converged"]:
        return "NOT CONVERGED"
    return "unreliable" if estimate["method"] == "harmonic-mean" else ""


def _figure(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else ""
