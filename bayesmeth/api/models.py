"""The public functions that fit one model, or search among its terms."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesmeth._arguments import (
    as_draws,
    as_threshold,
    check_hooks,
    one_of,
    thread_count,
    whole_number,
)
from bayesmeth._design.build import as_sites, build_designs, prepare
from bayesmeth._errors import InputError
from bayesmeth._runtime.checkpoint import resumed_seed
from bayesmeth.methods import as_method, method_names
from bayesmeth.methods.base import INTEGRATIONS, STRATEGIES, Estimator, Options
from bayesmeth.model.spec import Model, as_model

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    import pymc
    import xarray as xr

    from bayesmeth.results.evidence import Evidence
    from bayesmeth.search.mjmcmc import Budget, Progress


def evidence(
    model: Model | str | Path,
    sites: pd.DataFrame,
    *,
    method: str | Estimator = "laplace",
    integration: str = "auto",
    draws: int | None = None,
    engine: str = "auto",
    seed: int | None = None,
    threads: int | None = None,
    check: bool = True,
) -> Evidence:
    """The log marginal likelihood of `model` on `sites`, fully normalised.

    Parameters
    ----------
    model
        A Model, a model file, or the name of a shipped model.
    sites
        A table with the model's columns, with one row for each site, in any order.
    method
        "laplace", "ep" and "ep-corrected" are deterministic approximations, in order of accuracy.
        "exact" has Monte Carlo error only. "pymc" and "stan" bridge-sample from NUTS draws.
        The others are "importance", "bridge", "chib-jeliazkov", "stepping-stone", "smc", "nested",
        the lower bound "advi" and the unreliable "harmonic-mean". Or give your own estimator.
    integration
        How the approximations integrate over the hyperparameters: "auto", "eb" (the Gaussian at
        each mode), "ccd" or "grid". Every rule sums over all modes that matter.
    draws
        The size of the Monte Carlo sample, over all chains. Each method has its own default.
    engine
        What runs Stan: "cmdstan", "stanli", or "auto" for CmdStan where it is installed.
    seed
        Fixes the result. By default one is drawn, and recorded.
    threads
        By default one a core. The result does not depend on it.
    check
        An approximation reports its `estimated_error`, and warns if that is large. False saves the
        time of that check, which `seconds` never includes.

    Raises
    ------
    FitError
        If the method reaches no answer.

    Examples
    --------
    >>> found = bm.evidence("toy", pd.DataFrame({"y": [2]}))
    >>> round(found.log_evidence, 4), found.converged
    (-7.8267, True)
    """
    chosen = as_method(method)
    one_of("integration", integration, INTEGRATIONS)
    options = Options(
        integration=integration,
        draws=draws,
        engine=engine,
        seed=seed,
        threads=thread_count(threads),
        check=bool(check),
    )
    return chosen.evidence(prepare(model, sites), options)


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
    prior: bool = False,
    posterior_predictive: bool = False,
) -> Any:
    """The posterior of `model` on `sites`, with a level for every site, fitted or not.

    Parameters
    ----------
    model
        A Model, a model file, or the name of a shipped model.
    sites
        A table with the model's columns, with one row for each site, in any order.
    method
        "ep" (expectation propagation), "ep-corrected" and "laplace" (INLA) are deterministic
        approximations. "pymc" and "stan" run NUTS.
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
    seed
        Fixes the result. By default one is drawn, and recorded.
    threads
        By default one a core. The result does not depend on it.
    scheduler
        The address of a Dask scheduler, or a Client. Its workers then do the work.
    checkpoint, progress
        For a fit by blocks, as in `select`. Other fits use neither.
    prior, posterior_predictive
        Add the group of that name: draws of the parameters from their prior, which ArviZ's
        `plot_bf` needs, and of the response, which `plot_ppc` and `plot_loo_pit` need.

    Returns
    -------
    xarray.DataTree
        Under ArviZ 0.x it is InferenceData. Beside ArviZ's usual groups, `sites` has each site's
        `mean`, `lower`, `upper`, `p_methylated`, `imputed` and `naive` in input order, and `latent`
        has draws of the `linear_predictor`, of each latent term's effects under the term's name,
        and of their sum `delta`, which leaves out the noise. Each variable of `posterior` carries
        its `mean` and `sd` as attributes, free of sampling noise unless from NUTS. From 100,000
        sites "ep" fits a block at a time, and keeps no draws of the sites.

    Raises
    ------
    FitError
        If the method reaches no answer.

    Examples
    --------
    >>> sites = bm.simulate(200, seed=1)
    >>> model = bm.Model("p(methylated, total) ~ CG + STRD + rw1(pos)", family="binomial")
    >>> result = bm.fit(model, sites, seed=1)
    >>> round(result["posterior"]["CG"].attrs["mean"])  # The true effect is 3.
    3
    >>> result["sites"]["mean"].shape
    (200,)
    """
    from bayesmeth._blocks.routing import SiteTable, route
    from bayesmeth._runtime.executor import run_remotely
    from bayesmeth.studies.chance import median_theta, with_residual_check

    chosen = as_method(method, "has_posterior")
    one_of("integration", integration, INTEGRATIONS)
    if strategy is not None:
        one_of("strategy", strategy, STRATEGIES)
        if strategy not in chosen.strategies:
            owners = " or ".join(map(repr, method_names("strategies")))
            raise InputError(f"a strategy belongs to the method {owners}, not to {chosen.name!r}")
    model, threads = as_model(model), thread_count(threads)
    threshold, draws = as_threshold(threshold, model), as_draws(draws)
    obstacle = None if integration in ("auto", "eb") else f"the integration {integration!r}"
    if prior or posterior_predictive:
        obstacle = "drawing from the prior or the posterior predictive"
    sites = route(model, sites, obstacle if chosen.by_blocks else f"the method {chosen.name!r}")
    if isinstance(sites, SiteTable):
        from bayesmeth.methods.by_blocks import Resources, fit_genome

        check_hooks(checkpoint, progress)
        resources = Resources(threads, scheduler, checkpoint, progress)
        seed = resumed_seed(seed, checkpoint)
        result = fit_genome(model, sites, resources, threshold=threshold, draws=draws, seed=seed)
        return with_residual_check(result, model, sites, median_theta(result, model))
    options = Options(integration=integration, strategy=strategy, threshold=threshold, draws=draws)
    # A Dask worker may not start the processes that chains of NUTS run in.
    options = replace(
        options, engine=engine, seed=seed, threads=threads if scheduler is None else 1
    )
    work = partial(chosen.posterior, options=options)
    design = prepare(model, sites)
    result = work(design) if scheduler is None else run_remotely(scheduler, work, design)
    result = with_residual_check(result, model, sites, median_theta(result, model))
    if not (prior or posterior_predictive):
        return result
    from bayesmeth.studies.prior import add_draws

    return add_draws(result, design, prior=bool(prior), predictive=bool(posterior_predictive))


def select(
    model: Model | str | Path,
    sites: pd.DataFrame,
    *,
    models: Budget = 10_000,
    steps: int | None = None,
    seconds: float | None = None,
    seed: int | None = None,
    threads: int | None = None,
    scheduler: Any = None,
    method: str | Estimator = "laplace",
    rescore: str | None = None,
    logic: bool = False,
    guided: bool = True,
    threshold: float | None = 0.5,
    checkpoint: str | Path | None = None,
    progress: Progress | None = None,
    null_check: int | None = None,
) -> xr.Dataset:
    """Find the posterior over subsets of the model's terms.

    Parameters
    ----------
    model
        Its formula lists the candidates, `inclusion` gives their prior probabilities, and the
        terms in `always` are in every model. Any `structures` are searched too.
    sites
        A table with the model's columns, with one row for each site, in any order.
    threads
        By default one a core. The result does not depend on it.
    scheduler
        The address of a Dask scheduler, or a Client. Its workers then do the work.
    method
        What scores the models inside the search: any method of `evidence`, or your own estimator.
    rescore
        The method that the probabilities come from. "auto", or None, scores likely models again by
        "ep-corrected" and predicts the change for the others, until every inclusion probability is
        settled to 0.01. "ep" and "ep-corrected" go on to 99.9% of the posterior probability. The
        search's own `method`, as "laplace" is by default, leaves its scores as they are.
    logic
        Also discover Boolean expressions of the binary terms, such as ``CG and not CODE``.
    threshold
        As in `fit`. None leaves out the site levels, and saves their time.
    checkpoint
        A file that keeps the scores. If it exists, the search resumes from it. One from other
        data, another model or another seed is refused.
    null_check
        Rotate each term of the median model along the sites this many times. `null_frequency` is
        then the share of rotations whose evidence is at least the term's own.
    models, steps, seconds, seed, guided, progress
        As in `mjmcmc`.

    Returns
    -------
    xarray.Dataset
        What `mjmcmc` returns, with each model's `log_evidence` and each term's `inclusion_prior`.
        By `site`, it has what `fit` gives in `sites`, averaged over the models.
        The attribute `method` names the method that the probabilities come from.
        With structures it has `structure_probability` and each model's `model_structure`.
        From 100,000 sites, or from 1,000 where that costs less, models are screened, and
        `scored_in_full` marks the `n_models` of them that got passes over the data of their own.

    Examples
    --------
    >>> sites = bm.simulate(200, seed=1)
    >>> model = bm.Model("p(methylated, total) ~ CG + STRD + rw1(pos)", family="binomial")
    >>> result = bm.select(model, sites, seed=1)
    >>> result.term.values[result.median_model].tolist()
    ['CG']
    """
    from bayesmeth.io.sites import SiteTable
    from bayesmeth.search import blocks, evaluator, selection, subsets
    from bayesmeth.search.logic import open_logic
    from bayesmeth.search.mjmcmc import as_limits
    from bayesmeth.studies.chance import checked_selection

    rescore = "auto" if rescore is None else rescore
    one_of("rescore setting", rescore, ("auto", *method_names("deterministic")))
    first, auto = as_method(method), rescore == "auto"
    final = first if auto else as_method(rescore)
    model, threads = as_model(model), thread_count(threads)
    check_hooks(checkpoint, progress)
    null_check = None if null_check is None else whole_number(null_check, "null_check", 1)
    as_limits(models, steps, seconds, 1)
    sites = blocks.route_search(model, sites, first, models, logic=logic, checkpoint=checkpoint)
    by_blocks = isinstance(sites, SiteTable)
    settings = selection.Settings(
        models=models,
        steps=steps,
        seconds=seconds,
        seed=resumed_seed(seed, checkpoint),
        method=first,
        final=selection.default_rescoring(first, checkpoint) if auto else final,
        auto=auto,
        guided=bool(guided),
        threshold=None if threshold is None else as_threshold(threshold, model),
        checkpoint=checkpoint,
        progress=progress,
    )
    with ExitStack() as stack:
        space: selection.Space
        if by_blocks:
            space = stack.enter_context(
                blocks.open_blocks(model, sites, settings, threads, scheduler)
            )
        else:
            designs = build_designs(model, as_sites(sites))
            workers = stack.enter_context(evaluator.open_workers(scheduler, threads))
            if logic:
                space = stack.enter_context(open_logic(model, sites, designs, settings, workers))
            else:
                space = subsets.space_of(model, designs, settings, workers)
        result = selection.select_in(space)
    return checked_selection(result, sites, space.best_theta(), null_check)


def mjmcmc(
    score: Callable[[np.ndarray], float],
    n_terms: int,
    *,
    models: Budget = 2000,
    steps: int | None = None,
    seconds: float | None = None,
    seed: int | None = None,
    threads: int | None = 1,
    guided: bool = True,
    checkpoint: str | Path | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Search the subsets of `n_terms` terms by mode jumping MCMC.

    Parameters
    ----------
    score
        Maps a Boolean array of length `n_terms` to the log posterior, up to a constant. It is
        called once a model, in this process. -inf rules a model out; NaN marks a failure.
    n_terms
        The number of candidate terms.
    models, steps, seconds
        The search stops at the first of these: unique models scored, steps of all chains together,
        or wall time. ``models="all"``, or a budget that covers the space, enumerates it.
        ``models=None`` leaves the other two to decide.
    seed
        Fixes the result on any number of threads. By default one is drawn, and recorded.
    threads
        More than one calls `score` from several threads at once, which pays if it releases the
        GIL. None is one a core.
    guided
        False runs the chains alone, which is the published algorithm.
    checkpoint
        A file that keeps the scores. If it exists, the search resumes from it, after scoring its
        best model again to check that `score` is the same function.
    progress
        Called as ``progress(done, total)`` with counts of models; `total` is None with no budget.

    Returns
    -------
    xarray.Dataset
        `models` (best first) with their `probability`, `inclusion` by term, the same two from
        visit frequencies, the `trace` of the probability found, and diagnostics.

    Examples
    --------
    >>> log_odds = np.array([-4.0, 0.0, 4.0])
    >>> bm.mjmcmc(lambda terms: log_odds[terms].sum(), 3, seed=1).inclusion.values.round(2)
    array([0.02, 0.5 , 0.98])
    """
    from bayesmeth.search.mjmcmc import as_limits
    from bayesmeth.search.selection import search_by

    if not callable(score):
        raise InputError(f"score is a {type(score).__name__}; give a function of a Boolean array")
    n_terms = whole_number(n_terms, "n_terms", 1)
    limits = as_limits(models, steps, seconds, 2**n_terms)
    check_hooks(checkpoint, progress)
    options = {"threads": thread_count(threads), "progress": progress}
    seed = resumed_seed(seed, checkpoint)
    return search_by(score, n_terms, limits, checkpoint, seed=seed, guided=bool(guided), **options)


def to_pymc(model: Model | str | Path, sites: pd.DataFrame) -> pymc.Model:
    """The model on these sites as a `pymc.Model`, to sample or extend.

    Its variables are `Intercept`, `coefficients` (by `column`), each free hyperparameter, and
    `delta`, `zeta`, `linear_predictor` and `y` (by `site`: the input rows of the fitted sites).
    Each latent term but the noise also has its effects under its name, labelled as `fit` has them.
    Under a walk, `Intercept` does not include the walk's mean, as it does in the result of `fit`.
    The model is non-centred, and samples more slowly than the method "pymc" does.

    Parameters
    ----------
    model
        A Model, a model file, or the name of a shipped model.
    sites
        A table with the model's columns, with one row for each site, in any order.

    Examples
    --------
    >>> [variable.name for variable in bm.to_pymc("toy", pd.DataFrame({"y": [2]})).observed_RVs]
    ['y']
    """
    from bayesmeth._backends.layout import Layout

    layout = Layout(prepare(model, sites))
    from bayesmeth._backends.pymc_sampler import plain_model

    return plain_model(layout)


def to_stan(
    model: Model | str | Path, sites: pd.DataFrame, folder: str | Path
) -> tuple[Path, Path]:
    """Write the Stan program and its data for these sites into `folder`, and return both paths.

    They are what the method "stan" runs, and any Stan interface takes them. `intercept`,
    `coefficients`, `delta` and `eta` are transformed parameters, with the fitted sites in order of
    segment and position. The intercept leaves out the mean of a walk, which `fit` includes.

    Parameters
    ----------
    model
        A Model, a model file, or the name of a shipped model.
    sites
        A table with the model's columns, with one row for each site, in any order.
    folder
        Where to write. It is made if need be.

    Examples
    --------
    >>> program, data = bm.to_stan("toy", pd.DataFrame({"y": [2]}), "for-stan")
    >>> program.suffix, data.name
    ('.stan', 'data.json')
    """
    from bayesmeth.methods.sampling import write_stan

    return write_stan(prepare(model, sites), Path(folder))


def load(path: str | Path) -> Any:
    """Read a result from a netCDF file into memory, and close the file.

    Its attributes say what it is (`kind`) and how it was made (`spec`, `seed`, `settings` and
    `versions`).

    Parameters
    ----------
    path
        A file from a command's ``--out``, or from a result's ``to_netcdf``.

    Examples
    --------
    >>> bm.evidence("toy", pd.DataFrame({"y": [2]})).to_netcdf("toy.nc")
    >>> bm.load("toy.nc").method
    'laplace'
    """
    from bayesmeth.io.read import as_path
    from bayesmeth.results import evidence, posterior, storage

    stored: Any = storage.read(as_path(path))
    if stored.attrs.get("kind") == evidence.KIND:
        return evidence.from_stored(stored)
    is_fit = "posterior" in stored and stored["posterior"].attrs.get("kind") == posterior.KIND
    return posterior.from_stored(stored) if is_fit else stored
