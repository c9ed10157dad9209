"""`bayesmeth fit`."""

from typing import Annotated, Literal

from bayesmeth._cli import destinations, options, reading, terminal
from bayesmeth._cli.guard import warnings_so_far
from bayesmeth._cli.options import option
from bayesmeth._cli.progress import working

Method = Annotated[
    Literal["ep", "laplace", "pymc", "stan"], option("ep, laplace, pymc or stan.", "NAME")
]
Strategy = Annotated[
    Literal["gaussian", "simplified", "full"] | None,
    option("Of laplace's marginals: gaussian, simplified or full.", "NAME"),
]


def fit(
    problem: options.Problem,
    compute: options.Compute,
    method: Method = "ep",
    strategy: Strategy = None,
    integration: options.Integration = "auto",
    draws: options.Draws = None,
    engine: options.Engine = "auto",
    scheduler: options.Scheduler = None,
    threshold: options.Threshold = 0.5,
    out: options.Folder = None,
    as_json: options.Json = False,
) -> None:
    """The posterior of one model, and of every site's methylation."""
    destinations.check_outputs(out, problem)
    reading.check_scheduler(scheduler)
    model, sites = reading.load(problem, large=True)
    store = out / destinations.CHECKPOINT if out and reading.is_large(sites) else None
    if store and store.exists():
        terminal.say(f"Resuming from {store}.")
    try:
        with working(f"Fitting by {method}", unit="blocks") as progress:
            from bayesmeth._api import fit as api
            from bayesmeth._report import summaries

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
                **vars(compute),
            )
        report = out and destinations.write_folder(result, sites, out)
    except KeyboardInterrupt as interrupt:
        if store and store.exists():
            interrupt.add_note(
                f"the work so far is in {store}; run the same command again to resume"
            )
        raise
    if store:
        store.unlink(missing_ok=True)
    parameters = summaries.parameters(result)
    if as_json:
        document = {"parameters": parameters[["mean", "sd"]].to_dict("index"), "method": method}
        terminal.show_json(document | {"warnings": warnings_so_far()})
    else:
        terminal.show_table(
            ["parameter", "mean", "sd", "2.5%", "median", "97.5%"],
            [[name, *map(summaries.figure, row)] for name, *row in parameters.itertuples()],
        )
        terminal.show(summaries.of_sites(result))
    destinations.name_report(report, as_json)
