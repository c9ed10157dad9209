"""`bayesmeth.select`: which terms of a model explain the data."""

import json
from pathlib import Path
from typing import Literal

import pandas as pd
import xarray as xr

from bayesmeth._api import averaging
from bayesmeth._api.covariate_search import search_covariates
from bayesmeth._api.evaluator import open_evaluator
from bayesmeth._api.fit import as_threshold
from bayesmeth._api.inputs import prepare, thread_count
from bayesmeth._api.mjmcmc import Budget, check_hooks, search_seed
from bayesmeth._api.searching import Settings
from bayesmeth._errors import InputError, warn
from bayesmeth._native import trust
from bayesmeth._results.selection import cautions
from bayesmeth._search.run import Progress
from bayesmeth._spec.model import Model


def select(
    model: Model | str | Path,
    sites: pd.DataFrame,
    *,
    models: Budget = 10_000,
    steps: int | None = None,
    seconds: float | None = None,
    seed: int | None = None,
    threads: int | None = None,
    rescore: Literal["ep"] | None = None,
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
        terms in `always` are in every model.
    threads
        By default one a core. The result does not depend on it.
    rescore
        "ep" scores the models that hold the mass again by expectation propagation.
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
    """
    if rescore not in (None, "ep"):
        raise InputError(f"rescore must be 'ep' or None, not {rescore!r}")
    design = prepare(model, sites)
    if threshold is not None:
        threshold = as_threshold(threshold, design.model)
    check_hooks(checkpoint, progress)
    settings = Settings(
        models=models,
        steps=steps,
        seconds=seconds,
        seed=search_seed(seed, checkpoint),
        rescore=rescore,
        guided=bool(guided),
        threshold=None if threshold is None else as_threshold(threshold, design.model),
        checkpoint=checkpoint,
        progress=progress,
    )
    with open_evaluator(design, thread_count(threads)) as evaluator:
        result = search_covariates(design, evaluator, settings)
        notes = cautions(result)
        if not rescore:
            error = evaluator.laplace_error(design.keep(result.best_model.values))
            result["laplace_error"] = error
            way_out = "much of that cancels between models, and rescoring with 'ep' shows how much"
            notes += filter(None, [trust.caution(error, way_out)])
        if settings.threshold is not None:
            members = list(zip(result.models.values, result.probability.values, strict=True))
            levels = evaluator.average_sites(design, members, settings.threshold)
            result = result.assign(levels.data_vars)
            notes += averaging.cautions(levels)
    for note in notes:
        warn(note)
    return result.assign_attrs(warnings=json.dumps(notes))
