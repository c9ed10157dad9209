"""`bayesmeth select`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from bayesmeth._cli import destinations, options, reading, terminal
from bayesmeth._cli.guard import warnings_so_far
from bayesmeth._cli.options import option
from bayesmeth._cli.progress import working
from bayesmeth._cli.truth import true_terms, verdict
from bayesmeth._errors import InputError

DEFAULT_MODELS = 10_000
_MODELS_SHOWN = 5
_TERMS_SHOWN = 30
# Each column that the tables show: its heading and format.
_COLUMNS = {
    "structure": ("structure", ""),
    "log_evidence": ("log evidence", ".2f"),
    "inclusion": ("inclusion", ".3f"),
    "probability": ("probability", ".3f"),
    "inclusion_mcmc": ("by visits", ".3f"),
    "probability_mcmc": ("by visits", ".3f"),
    "inclusion_prior": ("prior", ".3f"),
    "prior": ("prior", ".3f"),
    "laplace_error": ("Laplace - EP", ".1f"),
}


@dataclass(frozen=True, kw_only=True)
class Search:
    """The fields are keywords of `bayesmeth.select`, but for `every`."""

    models: Annotated[
        int | None, option("Stop at this many models: 10,000 if no limit is set.", "N")
    ] = None
    every: Annotated[bool, option("Score every model.", None, "--all")] = False
    steps: Annotated[int | None, option("Stop at this many steps.", "N")] = None
    seconds: Annotated[float | None, option("Stop after this long.", "S")] = None
    rescore: Annotated[
        Literal["ep", "laplace"] | None,
        option("Score the best models again by ep, as is the default among structures.", "METHOD"),
    ] = None
    logic: Annotated[bool, option("Also discover Boolean terms.", None, "--logic")] = False
    guided: Annotated[bool, option("Plain is the paper's algorithm.", None, "--guided/--plain")] = (
        True
    )

    def keywords(self) -> dict[str, Any]:
        keywords = dict(vars(self))
        limited = any(limit is not None for limit in (self.models, self.steps, self.seconds))
        if keywords.pop("every"):
            if self.models is not None or self.seconds is not None:
                raise InputError("--all scores every model; leave out --models and --seconds")
            return keywords | {"models": "all"}
        return keywords if limited else keywords | {"models": DEFAULT_MODELS}


def select(
    problem: options.Problem,
    compute: options.Compute,
    search: Search,
    scheduler: options.Scheduler = None,
    checkpoint: Annotated[
        Path | None, option("Keep the scores here, and resume from them.", "FILE")
    ] = None,
    threshold: options.Threshold = 0.5,
    out: options.Folder = None,
    truth: Annotated[
        Path | None, option("Compare with a file from simulate --truth.", "FILE")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Which covariates explain methylation."""
    keywords = search.keywords() | vars(compute)
    keywords["threshold"] = threshold if out else None
    true = true_terms(truth) if truth else None
    destinations.check_outputs(out, problem, truth, checkpoint)
    store = checkpoint or (out and out / destinations.CHECKPOINT)
    if store:
        destinations.check_file(store)
    try:
        reading.check_scheduler(scheduler)
        model, sites = reading.load(problem, candidates=True, large=True)
        unit, seconds = ("blocks", None) if reading.is_large(sites) else ("models", search.seconds)
        if store and store.exists():
            terminal.say(f"Resuming from {store}.")
        with working("Searching", unit=unit, seconds=seconds) as progress:
            from bayesmeth._api import select as api

            result = api.select(
                model, sites, scheduler=scheduler, checkpoint=store, progress=progress, **keywords
            )
        report = out and destinations.write_folder(result, sites, out)
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(_how_to_resume(store))
        raise
    if store and not checkpoint:
        store.unlink(missing_ok=True)  # The folder is now free for any other search.

    if as_json:
        terminal.show_json(_document(result, true))
    else:
        _show(result, true)
    destinations.name_report(report, as_json)


def _how_to_resume(store: Path | None) -> str:
    if store is None:
        return "nothing was saved; with --out DIR or --checkpoint FILE a search can be resumed"
    if not store.exists():
        return "the search had not begun; run the same command again"
    return f"the scores so far are in {store}; run the same command again to resume"


def _document(result: Any, true: list[str] | None) -> dict[str, Any]:
    from bayesmeth._report import summaries

    terms = result["term"].values
    of_model = [n for n in ("log_evidence", "probability", "scored_in_full") if n in result]
    by_model = {"terms": [terms[row] for row in result["models"].values]}
    by_model |= {name: result[name].values for name in of_model}
    more = {}
    if "structure" in result.dims:
        by_model["structure"] = result["model_structure"].values
        more["structures"] = summaries.structures(result).to_dict("index")
    if "discovered" in result:
        more["discovered"] = terms[result["discovered"].values]
    return {
        "n_models": result["n_models"].item(),
        "search_seconds": result.attrs["search_seconds"],
        **{
            name: dict(zip(terms, result[name].values, strict=True)) if name in result else None
            for name in ("inclusion", "inclusion_mcmc", "inclusion_prior")
        },
        "median_model": terms[result["median_model"].values],
        **more,
        **({} if true is None else {"true_model": true}),
        "seed": int(result.attrs["seed"]),
        "warnings": warnings_so_far(),
        "models": [
            dict(zip(by_model, row, strict=True)) for row in zip(*by_model.values(), strict=True)
        ],
    }


def _table(frame: Any) -> tuple[list[str], list[list[str]]]:
    def cell(name: str, value: Any) -> str:
        if value != value:
            return "failed"
        tiny = name.endswith("prior") and value < 5e-4
        return format(value, ".0e" if tiny else _COLUMNS[name][1])

    names = [name for name in _COLUMNS if name in frame]
    rows = [[label, *(cell(n, row[n]) for n in names)] for label, row in frame.iterrows()]
    return [frame.index.name, *(_COLUMNS[name][0] for name in names)], rows


def _show(result: Any, true: list[str] | None) -> None:
    from bayesmeth._report import summaries

    inclusion = summaries.inclusion(result).sort_values("inclusion", ascending=False, kind="stable")
    shown = inclusion.head(max(_TERMS_SHOWN, inclusion["median_model"].sum()))
    header, rows = _table(shown)
    if true is not None:
        header.append("true")
        rows = [[*row, "yes" if row[0] in true else ""] for row in rows]
    if rows:
        terminal.show_table(header, rows)
    if hidden := len(inclusion) - len(shown):
        terminal.show(f"{hidden:,} more terms have lower inclusion; --json and --out list all.", "")
    if "structure" in result.dims:
        structures = summaries.structures(result)
        terminal.show_table(*_table(structures.sort_values("probability", ascending=False)))
    models = summaries.models(result, _MODELS_SHOWN).set_index("terms")
    terminal.show_table(*_table(models.rename_axis("best models")))
    median = result["term"].values[result["median_model"].values].tolist()
    formula = " + ".join(map(summaries.bracketed, median))
    terminal.show(
        summaries.of_search(result),
        f"Median probability model: {formula or 'no covariates'}",
        *([] if true is None else verdict(median, true)),
    )
