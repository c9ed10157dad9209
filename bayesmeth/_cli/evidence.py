"""`bayesmeth evidence`."""

from typing import Annotated, Any, Literal

from bayesmeth._cli import options, reading, terminal
from bayesmeth._cli.guard import warnings_so_far
from bayesmeth._cli.options import option
from bayesmeth._cli.progress import working

Method = Annotated[
    Literal["laplace", "ep", "exact", "pymc", "stan", "harmonic-mean"],
    option("laplace, ep, exact, pymc, stan or harmonic-mean.", "NAME"),
]


def evidence(
    problem: options.Problem,
    compute: options.Compute,
    method: Method = "laplace",
    integration: options.Integration = "auto",
    draws: options.Draws = None,
    engine: options.Engine = "auto",
    as_json: options.Json = False,
) -> None:
    """The log marginal likelihood of one model."""
    from bayesmeth._api import evidence as api

    model, sites = reading.load(problem)
    with working(f"Evidence by {method}"):
        result = api.evidence(
            model,
            sites,
            method=method,
            integration=integration,
            draws=draws,
            engine=engine,
            **vars(compute),
        )
    if as_json:
        terminal.show_json(summary(result) | {"warnings": warnings_so_far()})
        return
    error = "" if result.se is None else f" (standard error {result.se:.2g})"
    doubt = "" if result.converged else "; NOT CONVERGED"
    terminal.show(f"Log evidence by {method}: {result.log_evidence:.4f}{error}{doubt}")
    if (inla := result.diagnostics.get("inla_log_evidence")) is not None:
        terminal.show(f"Without the walk's constant, as R-INLA gives it: {inla:.4f}")


def summary(result: Any) -> dict[str, Any]:
    """An Evidence as --json prints it."""
    return {key: getattr(result, key) for key in ("log_evidence", "se", "method", "converged")}
