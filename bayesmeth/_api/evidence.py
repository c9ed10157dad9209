"""`bayesmeth.evidence`: the marginal likelihood of one model."""

from __future__ import annotations

import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesmeth._api.inputs import one_of, prepare, thread_count
from bayesmeth._design.design import Design
from bayesmeth._errors import warn
from bayesmeth.model.spec import Model
from bayesmeth.results.evidence import KIND, Evidence
from bayesmeth.results.storage import provenance

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("laplace", "ep", "exact", "pymc", "stan", "harmonic-mean")
INTEGRATIONS = ("auto", "eb", "ccd", "grid")


def evidence(
    model: Model | str | Path,
    sites: pd.DataFrame,
    *,
    method: str = "laplace",
    integration: str = "auto",
    draws: int | None = None,
    engine: str = "auto",
    seed: int | None = None,
    threads: int | None = None,
) -> Evidence:
    """The log marginal likelihood of `model` on `sites`, fully normalised.

    Parameters
    ----------
    model
        A Model, a model file, or the name of a shipped model.
    method
        "laplace" and "ep" are deterministic approximations. "exact" has Monte Carlo error only.
        "pymc" and "stan" bridge-sample from NUTS draws. "harmonic-mean" is known to be unreliable.
    integration
        How "laplace" and "ep" integrate over the hyperparameters: "auto", "eb" (the Gaussian at
        each mode), "ccd" or "grid". Every rule sums over all modes that hold mass.
    draws, seed
        For the Monte Carlo methods.
    engine
        What runs Stan: "cmdstan", "stanli", or "auto" for CmdStan where it is installed.

    Raises
    ------
    FitError
        If the method reaches no answer.
    """
    one_of("method", method, METHODS)
    one_of("integration", integration, INTEGRATIONS)
    return design_evidence(
        prepare(model, sites),
        method,
        integration=integration,
        draws=draws,
        engine=engine,
        seed=seed,
        threads=thread_count(threads),
    )


def design_evidence(
    design: Design,
    method: str,
    *,
    integration: str = "auto",
    draws: int | None = None,
    engine: str = "auto",
    seed: int | None = None,
    threads: int = 1,
) -> Evidence:
    settings: dict[str, Any] = {"draws": draws}
    if method in ("laplace", "ep"):
        result, settings = _approximate(design, method, integration), {"integration": integration}
    elif method == "exact":
        from bayesmeth._api.methods.exact import exact_evidence

        result = exact_evidence(design, draws=draws, seed=seed, threads=threads)
    else:
        from bayesmeth._api.methods.sampling import sample_evidence

        result = sample_evidence(
            design, method, seed=seed, threads=threads, draws=draws, engine=engine
        )
    diagnostics = dict(result.diagnostics)
    if (constant := _inla_constant(design)) is not None and method != "harmonic-mean":
        diagnostics["inla_log_evidence"] = result.log_evidence - constant
    attrs = provenance(
        KIND,
        spec=design.model.to_toml(),
        seed=diagnostics.get("seed"),
        settings=settings,
        libraries={"pymc": ("pymc",), "stan": ("stanli", "cmdstanpy")}.get(method, ()),
    )
    return replace(result, diagnostics=diagnostics, attrs=attrs)


def _approximate(design: Design, method: str, integration: str) -> Evidence:
    from bayesmeth._core.engine import ENGINES, caution, laplace_error, separation

    started = time.perf_counter()
    engine = ENGINES[method](design)
    integrated = engine.integrate(integration)
    seconds = time.perf_counter() - started
    modes = [
        {"probability": float(share)}
        | {
            each.name: float(each.natural(theta))
            for each, theta in zip(engine.free, mode.centre, strict=True)
        }
        for mode, share in zip(integrated.modes, integrated.mode_shares(), strict=True)
    ]
    cautions = integrated.caution(), separation(engine, integrated.modes[0].centre)
    notes = [note for note in cautions if note]
    del engine
    diagnostics: dict[str, Any] = {
        "modes": modes,
        "points": len(integrated.weight),
        "integration_error": _number(integrated.error),
    }
    if method == "laplace":
        error = laplace_error(design, integrated.modes[0].centre)
        diagnostics["laplace_error"] = _number(error)
        notes += filter(None, [caution(error, "use the method 'ep', or 'exact'")])
    for note in notes:
        warn(note)
    return Evidence(
        log_evidence=integrated.log_evidence,
        se=None,
        method=method,
        converged=integrated.converged,
        seconds=seconds,
        diagnostics=diagnostics | {"warnings": notes},
    )


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _inla_constant(design: Design) -> float | None:
    """R-INLA's walk equals ours only under a flat intercept."""
    process = design.model.process
    if process is None or design.model.intercept_precision:
        return None
    return process.inla_constant(design.places)
