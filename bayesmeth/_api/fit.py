"""`bayesmeth.fit`: the posterior of one model."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesmeth._api.evidence import INTEGRATIONS
from bayesmeth._arguments import one_of, thread_count, whole_number
from bayesmeth._design.build import prepare
from bayesmeth._errors import InputError
from bayesmeth.methods import as_method
from bayesmeth.methods.base import Options
from bayesmeth.model.spec import Model, as_model

if TYPE_CHECKING:
    import pandas as pd

    from bayesmeth._design.design import Design

METHODS = ("ep", "laplace", "pymc", "stan")
STRATEGIES = ("gaussian", "simplified", "full")


def fit(
    model: Model | str | Path,
    sites: pd.DataFrame,
    *,
    method: str = "ep",
    strategy: str | None = None,
    integration: str = "auto",
    threshold: float = 0.5,
    draws: int | None = None,
    engine: str = "auto",
    seed: int | None = None,
    threads: int | None = None,
    scheduler: Any = None,
    checkpoint: str | Path | None = None,
    progress: Callable[[int, int | None], object] | None = None,
) -> Any:
    """The posterior of `model` on `sites`, with a level for every site, fitted or not.

    Parameters
    ----------
    model
        A Model, a model file, or the name of a shipped model.
    method
        "ep" (expectation propagation) and "laplace" (INLA) are deterministic approximations.
        "pymc" and "stan" run NUTS.
    strategy
        The marginals of "laplace": "gaussian", "simplified" (the default) or "full".
    integration
        As in `evidence`.
    threshold
        `p_methylated` is the probability that a site's level is above this.
    draws
        Over all four chains: by default 1,000 independent ones, or 4,000 from NUTS.
    engine
        What runs Stan, as in `evidence`.
    threads
        By default one a core. The result does not depend on it.
    scheduler
        The address of a Dask scheduler, or a Client. Its workers then do the work.
    checkpoint, progress
        For a fit by blocks, as in `select`. Other fits use neither.

    Returns
    -------
    What ArviZ takes: a DataTree, or InferenceData under ArviZ 0.x. Beside ArviZ's usual groups,
    `sites` has each site's `mean`, `lower`, `upper`, `p_methylated`, `imputed` and `naive` in input
    order, and `latent` has draws of `delta` and the `linear_predictor`. Each variable of
    `posterior` carries its `mean` and `sd` as attributes, free of sampling noise unless from NUTS.
    From 100,000 sites "ep" fits a block at a time, and keeps no draws of the sites.

    Raises
    ------
    FitError
        If the method reaches no answer.
    """
    one_of("method", method, METHODS)
    one_of("integration", integration, INTEGRATIONS)
    if strategy is not None:
        one_of("strategy", strategy, STRATEGIES)
        if method != "laplace":
            raise InputError(f"a strategy belongs to the method 'laplace', not to {method!r}")
    from bayesmeth._api.methods.scale import SiteTable, route

    model, threads = as_model(model), thread_count(threads)
    threshold = as_threshold(threshold, model)
    draws = None if draws is None else whole_number(draws, "draws", 1)
    obstacle = None if integration in ("auto", "eb") else f"the integration {integration!r}"
    sites = route(model, sites, obstacle if method == "ep" else f"the method {method!r}")
    if isinstance(sites, SiteTable):
        from bayesmeth._api.methods.genome import Resources, fit_genome, genome_seed
        from bayesmeth._api.mjmcmc import check_hooks

        check_hooks(checkpoint, progress)
        resources = Resources(threads, scheduler, checkpoint, progress)
        seed = genome_seed(seed, checkpoint)
        return fit_genome(model, sites, resources, threshold=threshold, draws=draws, seed=seed)
    work = partial(
        design_fit,
        method=method,
        strategy=strategy,
        integration=integration,
        threshold=threshold,
        draws=draws,
        engine=engine,
        seed=seed,
        # A Dask worker may not start the processes that chains of NUTS run in.
        threads=threads if scheduler is None else 1,
    )
    if scheduler is None:
        return work(prepare(model, sites))
    from bayesmeth._api.selection.remote import run_remotely

    return run_remotely(scheduler, work, prepare(model, sites))


def design_fit(design: Design, method: str = "ep", **options: Any) -> Any:
    return as_method(method).posterior(design, Options(**options))


def as_threshold(threshold: object, model: Model) -> float:
    _, low, high, expected, _ = model.response.level
    if isinstance(threshold, Real) and not isinstance(threshold, bool):  # noqa: SIM102
        if low < float(threshold) < high:
            return float(threshold)
    raise InputError(f"threshold must be {expected}, not {threshold!r:.60}")
