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

CHECKPOINT = "checkpoint.npz"
DEFAULT_MODELS = 10_000
_MODELS_SHOWN = 5
_TERMS_SHOWN = 30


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
        Literal["ep"] | None, option("Score the best models again by ep.", "METHOD")
    ] = None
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
    keywords = search.keywords() | vars(compute) | {"threshold": threshold if out else None}
    true = true_terms(truth) if truth else None
    destinations.check_outputs(out, problem, truth, checkpoint)
    store = checkpoint or (out and out / CHECKPOINT)
    if store:
        destinations.check_file(store)
    try:
        model, sites = reading.load(problem, candidates=True)
        if store and store.exists():
            terminal.say(f"Resuming from {store}.")
        with working("Searching", unit="models", seconds=search.seconds) as progress:
            from bayesmeth._api import select as api

            result = api.select(model, sites, checkpoint=store, progress=progress, **keywords)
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
    terms = result["term"].values
    by_model = (result[name].values for name in ("models", "log_evidence", "probability"))
    return {
        "n_models": result["n_models"].item(),
        "search_seconds": result.attrs["search_seconds"],
        **{
            name: dict(zip(terms, result[name].values, strict=True))
            for name in ("inclusion", "inclusion_mcmc")
        },
        "median_model": terms[result["median_model"].values],
        **({} if true is None else {"true_model": true}),
        "seed": int(result.attrs["seed"]),
        "warnings": warnings_so_far(),
        "models": [
            {"terms": terms[row], "log_evidence": log_evidence, "probability": probability}
            for row, log_evidence, probability in zip(*by_model, strict=True)
        ],
    }


def _show(result: Any, true: list[str] | None) -> None:
    from bayesmeth._report import summaries

    inclusion = summaries.inclusion(result).sort_values("inclusion", ascending=False, kind="stable")
    shown = inclusion.head(max(_TERMS_SHOWN, inclusion["median_model"].sum()))
    rows = [
        [row.Index, *(f"{p:.3f}" for p in (row.inclusion, row.inclusion_mcmc, row.inclusion_prior))]
        for row in shown.itertuples()
    ]
    header = ["term", "inclusion", "by visits", "prior"]
    if true is not None:
        header.append("true")
        rows = [[*row, "yes" if row[0] in true else ""] for row in rows]
    if rows:
        terminal.show_table(header, rows)
    if hidden := len(inclusion) - len(shown):
        terminal.show(f"{hidden:,} more terms have lower inclusion; --json and --out list all.", "")
    terminal.show_table(
        ["best models", "log evidence", "probability"],
        [
            [row.terms, f"{row.log_evidence:.2f}", f"{row.probability:.3f}"]
            for row in summaries.models(result, _MODELS_SHOWN).itertuples()
        ],
    )
    median = result["term"].values[result["median_model"].values].tolist()
    terminal.show(
        summaries.of_search(result),
        f"Median probability model: {' + '.join(median) or 'no covariates'}",
        *([] if true is None else verdict(median, true)),
    )
