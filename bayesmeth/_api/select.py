"""`bayesmeth.select`: which terms of a model explain the data."""

import json
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import xarray as xr

from bayesmeth._api.methods.genome import Resources, genome_seed
from bayesmeth._api.methods.scale import route
from bayesmeth._api.mjmcmc import Budget, check_hooks, search_seed
from bayesmeth._api.selection import averaging
from bayesmeth._api.selection.covariate_search import search_covariates
from bayesmeth._api.selection.evaluator import Evaluator
from bayesmeth._api.selection.logic_search import search_logic
from bayesmeth._api.selection.remote import open_evaluator
from bayesmeth._api.selection.screened_search import select_genome
from bayesmeth._api.selection.searching import Selection, Settings
from bayesmeth._api.selection.structure_search import count_bits, search_structures
from bayesmeth._arguments import as_threshold, thread_count
from bayesmeth._core.engine import caution
from bayesmeth._design.build import as_sites, build_designs
from bayesmeth._errors import InputError, warn
from bayesmeth.io.sites import SiteTable
from bayesmeth.model.spec import Model, as_model
from bayesmeth.results.selection import cautions
from bayesmeth.search.mjmcmc import Progress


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
    rescore: Literal["ep", "laplace"] | None = None,
    logic: bool = False,
    guided: bool = True,
    threshold: float | None = 0.5,
    checkpoint: str | Path | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Find the posterior over subsets of the model's terms, scoring each by Laplace evidence.

    Parameters
    ----------
    model
        Its formula lists the candidates, `inclusion` gives their prior probabilities, and the
        terms in `always` are in every model. Any `structures` are searched too.
    threads
        By default one a core. The result does not depend on it.
    scheduler
        The address of a Dask scheduler, or a Client. Its workers then do the work.
    rescore
        "ep" scores the models that hold the mass again by expectation propagation, and
        "laplace" does not. The default is "ep" if there are structures to choose among.
    logic
        Also discover Boolean expressions of the binary terms, such as ``CG and not CODE``.
    threshold
        As in `fit`. None leaves out the site levels, and saves their time.
    checkpoint
        A file that keeps the scores. If it exists, the search resumes from it. One from other
        data, another model or another seed is refused.
    models, steps, seconds, seed, guided, progress
        As in `mjmcmc`.

    Returns
    -------
    xarray.Dataset
        What `mjmcmc` returns, with each model's `log_evidence` and each term's `inclusion_prior`.
        By `site`, it has what `fit` gives in `sites`, averaged over the models that hold the mass.
        With structures it has `structure_probability` and each model's `model_structure`.
        From 100,000 sites models are screened, and `scored_in_full` marks the `n_models` of them
        that got passes over the data of their own.
    """
    if rescore not in (None, "ep", "laplace"):
        raise InputError(f"rescore must be 'ep', 'laplace' or None, not {rescore!r}")
    model = as_model(model)
    sites = route(model, sites, "a search for logic terms" if logic else None)
    by_blocks, threads = isinstance(sites, SiteTable), thread_count(threads)
    check_hooks(checkpoint, progress)
    settings = Settings(
        models=models,
        steps=steps,
        seconds=seconds,
        seed=(genome_seed if by_blocks else search_seed)(seed, checkpoint),
        rescore="ep" if rescore == "ep" or (len(model.structures) > 1 and not rescore) else None,
        guided=bool(guided),
        threshold=None if threshold is None else as_threshold(threshold, model),
        checkpoint=checkpoint,
        progress=progress,
    )
    if by_blocks:
        resources = Resources(threads, scheduler, checkpoint, progress)
        return select_genome(model, sites, settings, resources)
    sites = as_sites(sites)
    designs = build_designs(model, sites)
    design, is_joint = next(iter(designs.values())), len(designs) > 1
    with open_evaluator(scheduler, threads) as evaluator:
        if logic:
            found = search_logic(model, sites, designs, evaluator, settings)
        elif is_joint:
            store = settings.store(model, design, count_bits(model, design))
            found = search_structures(model, designs, evaluator, settings, store)
        else:
            found = search_covariates(design, evaluator, settings)
        return _finish(found, evaluator, settings)


def _finish(found: Selection, evaluator: Evaluator, settings: Settings) -> xr.Dataset:
    """Check the approximation, average the site levels, and give the warnings."""
    result, design, models = found
    notes = cautions(result)
    if not settings.rescore:
        error = evaluator.laplace_error(design.keep(result.best_model.values))
        result["laplace_error"] = error
        way_out = "much of that cancels between models, and rescoring with 'ep' shows how much"
        if "structure" in result.dims:
            way_out = "that does not cancel between latent structures, so rescore with 'ep'"
        notes += filter(None, [caution(error, way_out)])
    if settings.threshold is not None:
        members = list(zip(models, result.probability.values, strict=True))
        levels = evaluator.average_sites(design, members, settings.threshold)
        result = result.assign(levels.data_vars)
        notes += averaging.cautions(levels)
    for note in notes:
        warn(note)
    return result.assign_attrs(warnings=json.dumps(notes))
