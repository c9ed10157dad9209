"""The commands that take a model: `evidence`, `fit`, `select` and `to-stan`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

from bayesmeth._cli import files, options, terminal
from bayesmeth._cli.data import true_terms, verdict
from bayesmeth._cli.options import option
from bayesmeth._errors import InputError
from bayesmeth.methods import method_names
from bayesmeth.methods.base import STRATEGIES

# evidence

EvidenceMethod: TypeAlias = options.choice(method_names())  # type: ignore[valid-type]
Check = Annotated[
    bool, option("Estimate how far off an approximation is.", None, "--check/--no-check")
]


def evidence(
    problem: options.ModelOptions,
    compute: options.Compute,
    method: EvidenceMethod = "laplace",
    integration: options.Integration = "auto",
    draws: options.Draws = None,
    engine: options.Engine = "auto",
    check: Check = True,
    as_json: options.Json = False,
) -> None:
    """The log marginal likelihood of one model."""
    from bayesmeth import api

    model, sites = files.load(problem)
    with terminal.working(f"Evidence by {method}"):
        result = api.evidence(
            model,
            sites,
            method=method,
            integration=integration,
            draws=draws,
            engine=engine,
            check=check,
            **vars(compute),
        )
    if as_json:
        keys = ("log_evidence", "se", "estimated_error", "method", "converged")
        terminal.show_result({key: getattr(result, key) for key in keys})
        return
    error = "" if result.se is None else f" (standard error {result.se:.2g})"
    doubt = "" if result.converged else "; NOT CONVERGED"
    terminal.show(f"Log evidence by {method}: {result.log_evidence:.4f}{error}{doubt}")
    if estimated := round(result.estimated_error or 0.0, 2):
        terminal.show(f"Estimated error of the approximation: {estimated:.2f}")
    if (inla := result.diagnostics.get("inla_log_evidence")) is not None:
        terminal.show(f"Without the walk's constant, as R-INLA gives it: {inla:.4f}")


# fit

FitMethod: TypeAlias = options.choice(method_names("has_posterior"))  # type: ignore[valid-type]
Strategy: TypeAlias = options.choice(STRATEGIES, "Of laplace's marginals: ", optional=True)  # type: ignore[valid-type]


def fit(
    problem: options.ModelOptions,
    compute: options.Compute,
    method: FitMethod = "ep",
    strategy: Strategy = None,
    integration: options.Integration = "auto",
    draws: options.Draws = None,
    engine: options.Engine = "auto",
    scheduler: options.Scheduler = None,
    threshold: options.Threshold = 0.5,
    out: options.Folder = None,
    as_json: options.Json = False,
    prior: Annotated[bool, option("Also draw from the prior.", None, "--prior")] = False,
    posterior_predictive: Annotated[
        bool, option("Also draw replicates of the response.", None, "--posterior-predictive")
    ] = False,
) -> None:
    """The posterior of one model, and of every site's methylation."""
    files.check_outputs(out, problem)
    files.check_scheduler(scheduler)
    model, sites = files.load(problem, large=True)
    store = out / files.CHECKPOINT if out and files.is_large(sites) else None
    with files.resumable(store):
        with terminal.working(f"Fitting by {method}", unit="blocks") as progress:
            from bayesmeth import api
            from bayesmeth.results import summaries

            result = api.fit(
                model,
                sites,
                method=method,
                strategy=strategy,
                integration=integration,
                draws=draws,
                engine=engine,
                threshold=threshold,
                scheduler=scheduler,
                checkpoint=store,
                progress=progress,
                prior=prior,
                posterior_predictive=posterior_predictive,
                **vars(compute),
            )
        report = out and files.write_folder(result, sites, out)
        if files.is_large(sites):
            sites.close()
    parameters = summaries.parameters(result)
    if as_json:
        moments = parameters[["mean", "sd"]].to_dict("index")
        terminal.show_result({"parameters": moments, "method": method})
    else:
        terminal.show_table(
            ["parameter", "mean", "sd", "2.5%", "median", "97.5%"],
            [[name, *map(summaries.figure, row)] for name, *row in parameters.itertuples()],
        )
        terminal.show(summaries.of_sites(result))
    files.name_report(report, as_json)


# select

DEFAULT_MODELS = 10_000
_MODELS_SHOWN = 5
_TERMS_SHOWN = 30
_ERRORS = ("laplace_error", "rescore_error", "averaging_error")
_RESIDUALS = ("residual_inflation", "residual_width")
# Each column that the tables show: its heading and format.
_COLUMNS = {
    "structure": ("structure", ""),
    "log_evidence": ("log evidence", ".2f"),
    "inclusion": ("inclusion", ".3f"),
    "probability": ("probability", ".3f"),
    "inclusion_mcmc": ("by visits", ".3f"),
    "probability_mcmc": ("by visits", ".3f"),
    "inclusion_prior": ("prior", ".3f"),
    "null_frequency": ("chance does as well", ".3f"),
    "prior": ("prior", ".3f"),
    "laplace_error": ("Laplace's error", ".1f"),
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
    method: Annotated[
        Literal[method_names()],  # type: ignore[valid-type]
        option("What scores the models inside the search: any method of evidence.", "METHOD"),
    ] = "laplace"
    rescore: Annotated[
        Literal[("auto", *method_names("deterministic"))] | None,  # type: ignore[valid-type]
        option(
            f"What the probabilities come from: {', '.join(method_names('deterministic'))}, or by "
            "default auto, which rescores as many models by the best of them as are needed.",
            "METHOD",
        ),
    ] = None
    logic: Annotated[bool, option("Also discover Boolean terms.", None, "--logic")] = False
    guided: Annotated[bool, option("Plain is the paper's algorithm.", None, "--guided/--plain")] = (
        True
    )
    null_check: Annotated[
        int | None, option("Rotate each selected covariate this many times.", "N")
    ] = None

    def keywords(self) -> dict[str, Any]:
        keywords = dict(vars(self))
        limited = any(limit is not None for limit in (self.models, self.steps, self.seconds))
        if keywords.pop("every"):
            if self.models is not None or self.seconds is not None:
                raise InputError("--all scores every model; leave out --models and --seconds")
            return keywords | {"models": "all"}
        return keywords if limited else keywords | {"models": DEFAULT_MODELS}


def select(
    problem: options.ModelOptions,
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
    files.check_outputs(out, problem, truth, checkpoint)
    store = checkpoint or (out and out / files.CHECKPOINT)
    if store:
        files.check_file(store)
    try:
        files.check_scheduler(scheduler)
        model, sites = files.load(problem, candidates=True, large=True)
        sites = files.for_search(model, sites, keywords, store)
        unit, seconds = ("blocks", None) if files.is_large(sites) else ("models", search.seconds)
        if store and store.exists():
            terminal.say(f"Resuming from {store}.")
        with terminal.working("Searching", unit=unit, seconds=seconds) as progress:
            from bayesmeth import api

            result = api.select(
                model, sites, scheduler=scheduler, checkpoint=store, progress=progress, **keywords
            )
        report = out and files.write_folder(result, sites, out)
        if files.is_large(sites):
            sites.close()
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(_how_to_resume(store))
        raise
    if store and not checkpoint:
        store.unlink(missing_ok=True)  # The folder is now free for any other search.

    if as_json:
        terminal.show_json(_selection_json(result, true))
    else:
        _show_selection(result, true)
    files.name_report(report, as_json)


def _how_to_resume(store: Path | None) -> str:
    if store is None:
        return "nothing was saved; with --out DIR or --checkpoint FILE a search can be resumed"
    if not store.exists():
        return "the search had not begun; run the same command again"
    return f"the scores so far are in {store}; run the same command again to resume"


def _selection_json(result: Any, true: list[str] | None) -> dict[str, Any]:
    from bayesmeth.results import summaries

    terms = result["term"].values
    of_model = [
        n for n in ("log_evidence", "probability", "scored_in_full", "rescored") if n in result
    ]
    by_model = {"terms": [terms[row] for row in result["models"].values]}
    by_model |= {name: result[name].values for name in of_model}
    more = {}
    if "structure" in result.dims:
        by_model["structure"] = result["model_structure"].values
        more["structures"] = summaries.structures(result).to_dict("index")
    if "null_frequency" in result:
        more["null_frequency"] = result["null_frequency"].to_series().dropna().to_dict()
    if "discovered" in result:
        more["discovered"] = terms[result["discovered"].values]
    return {
        "method": result.attrs["method"],
        "n_models": result["n_models"].item(),
        "search_seconds": result.attrs["search_seconds"],
        **{
            name: dict(zip(terms, result[name].values, strict=True)) if name in result else None
            for name in ("inclusion", "inclusion_mcmc", "inclusion_prior")
        },
        **{n: result[n].item() for n in _ERRORS if n in result},
        **{n: result.attrs[n] for n in _RESIDUALS if n in result.attrs},
        "median_model": terms[result["median_model"].values],
        **more,
        **({} if true is None else {"true_model": true}),
        "seed": int(result.attrs["seed"]),
        "warnings": terminal.warnings_so_far(),
        "models": [
            dict(zip(by_model, row, strict=True)) for row in zip(*by_model.values(), strict=True)
        ],
    }


def _table(frame: Any) -> tuple[list[str], list[list[str]]]:
    def cell(name: str, value: Any) -> str:
        if value != value:
            return "" if name == "null_frequency" else "failed"
        tiny = name.endswith("prior") and value < 5e-4
        return format(value, ".0e" if tiny else _COLUMNS[name][1])

    names = [name for name in _COLUMNS if name in frame]
    rows = [[label, *(cell(n, row[n]) for n in names)] for label, row in frame.iterrows()]
    return [frame.index.name, *(_COLUMNS[name][0] for name in names)], rows


def _show_selection(result: Any, true: list[str] | None) -> None:
    from bayesmeth.results import summaries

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
    header, rows = _table(models.rename_axis("best models"))
    if (in_full := models.get("scored_in_full")) is not None and not in_full.all():
        header.append("evidence is")
        for row, is_scored in zip(rows, in_full, strict=True):
            row.append("computed" if is_scored else "predicted")
    terminal.show_table(header, rows)
    median = result["term"].values[result["median_model"].values].tolist()
    formula = " + ".join(map(summaries.bracketed, median))
    terminal.show(
        summaries.of_search(result),
        f"Median probability model: {formula or 'no covariates'}",
        *([] if true is None else verdict(median, true)),
    )


# to-stan


def to_stan(
    problem: options.ModelOptions,
    out: Annotated[Path, option("Write the two files here.", "DIR")],
) -> None:
    """Write the Stan program and its data, for any Stan interface."""
    from bayesmeth import api

    files.check_folder(out)
    model, sites = files.load(problem)
    with terminal.working("Exporting"):
        program, data = api.to_stan(model, sites, out)
    terminal.show(f"Program: {program}", f"Data: {data}")
