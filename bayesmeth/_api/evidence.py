"""`bayesmeth.evidence`: the marginal likelihood of one model."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesmeth._arguments import one_of, thread_count
from bayesmeth._design.build import prepare
from bayesmeth._design.design import Design
from bayesmeth.methods import COMPARED, as_method
from bayesmeth.methods.base import INTEGRATIONS, Options
from bayesmeth.model.spec import Model
from bayesmeth.results.evidence import Evidence

if TYPE_CHECKING:
    import pandas as pd

METHODS = COMPARED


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
    chosen = as_method(method)
    one_of("integration", integration, INTEGRATIONS)
    options = Options(
        integration=integration,
        draws=draws,
        engine=engine,
        seed=seed,
        threads=thread_count(threads),
    )
    return chosen.evidence(prepare(model, sites), options)


def design_evidence(design: Design, method: str, **options: Any) -> Evidence:
    return as_method(method).evidence(design, Options(**options))
