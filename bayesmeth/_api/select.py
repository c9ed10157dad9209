"""`bayesmeth.select`: which terms of a model explain the data."""

import json
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesmeth._api import averaging
from bayesmeth._api.fit import as_threshold
from bayesmeth._api.inputs import prepare, thread_count
from bayesmeth._api.mjmcmc import Budget, as_limits, check_hooks, search_seed
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError, InputError, warn
from bayesmeth._native import trust
from bayesmeth._native.engine import Engine
from bayesmeth._native.scorer import Scorer
from bayesmeth._results.provenance import provenance
from bayesmeth._results.selection import build_selection, cautions, require_mass
from bayesmeth._search.checkpoint import Checkpoint
from bayesmeth._search.ledger import BatchFunction
from bayesmeth._search.priors import bernoulli
from bayesmeth._search.rescore import rescore_best
from bayesmeth._search.run import Progress, search
from bayesmeth._spec.model import Model
from bayesmeth._version import __version__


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
    threshold: float | None = 0.5,
    guided: bool = True,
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
    n_free = int((~design.always).sum())
    limits = as_limits(models, steps, seconds, n_free)
    check_hooks(checkpoint, progress)
    seed, threads = search_seed(seed, checkpoint), thread_count(threads)
    spec = design.model.to_toml()

    store = None
    if checkpoint is not None:
        identity = {
            "bayesmeth version": __version__,
            "model": spec,
            "table of sites": design.fingerprint(),
            "seed": seed,
            "guided setting": bool(guided),
        }
        store = Checkpoint(checkpoint, n_free, identity)
    outcome = search(
        _batch_scorer(design, "laplace"),
        n_free,
        limits,
        seed=seed,
        log_prior=bernoulli(design.inclusion[~design.always]),
        guided=guided,
        threads=threads,
        checkpoint=store,
        progress=progress,
    )
    require_mass(outcome)
    rescoring = rescore_best(outcome, _batch_scorer(design, rescore), threads) if rescore else None
    if rescoring and not rescoring.rescored.any():
        raise FitError("expectation propagation failed for every model; select without rescoring")

    settings = limits._asdict() | {"guided": bool(guided), "rescore": rescore}
    settings["threshold"] = threshold
    result = build_selection(
        outcome,
        np.array(design.terms, dtype=str),
        provenance("selection", spec=spec, seed=seed, settings=settings),
        expand=partial(_with_always, design),
        inclusion_prior=np.where(design.always, 1.0, design.inclusion),
        rescoring=rescoring,
    )
    notes = cautions(result)
    if not rescore:
        best = design.keep(result.best_model.values)
        error = trust.laplace_error(best, Engine(best).integrate("auto").modes[0].centre)
        result["laplace_error"] = error
        way_out = "much of that cancels between models, and rescoring with 'ep' shows how much"
        notes += filter(None, [trust.caution(error, way_out)])
    if threshold is not None:
        members = list(zip(result.models.values, result.probability.values, strict=True))
        levels = averaging.average_sites(design, members, threshold=threshold, threads=threads)
        result = result.assign(levels.data_vars)
        notes += averaging.cautions(levels)
    for note in notes:
        warn(note)
    return result.assign_attrs(warnings=json.dumps(notes))


def _batch_scorer(design: Design, method: str) -> BatchFunction:
    """Log evidence by the terms that may be dropped, or NaN. It is compiled before it returns."""
    scorer = Scorer(design, method=method)
    scorer.warm_up()

    def score(rows: np.ndarray) -> np.ndarray:
        log_evidence, converged = scorer.score(_with_always(design, rows))
        return np.where(converged, log_evidence, np.nan)

    return score


def _with_always(design: Design, rows: np.ndarray) -> np.ndarray:
    included = np.ones((len(rows), len(design.terms)), dtype=bool)
    included[:, ~design.always] = rows
    return included
