"""`bayesmeth.mjmcmc`: the model search, for any score."""

import json
import math
import os
from collections.abc import Callable
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from bayesmeth._arguments import as_seed, thread_count, whole_number
from bayesmeth._errors import InputError, warn
from bayesmeth.results.selection import build_selection, cautions, require_mass
from bayesmeth.results.storage import provenance
from bayesmeth.search.mjmcmc import Limits, Progress, search
from bayesmeth.search.scores import BatchFunction, Checkpoint, stored_seed
from bayesmeth.search.space import to_rows

Budget = int | Literal["all"] | None

MOST_TO_ENUMERATE = 2**24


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
        visit frequencies, the `trace` of log mass found, and diagnostics.
    """
    if not callable(score):
        raise InputError(f"score is a {type(score).__name__}; give a function of a Boolean array")
    n_terms = whole_number(n_terms, "n_terms", 1)
    limits = as_limits(models, steps, seconds, 2**n_terms)
    check_hooks(checkpoint, progress)
    seed, threads = search_seed(seed, checkpoint), thread_count(threads)

    def score_batch(rows: np.ndarray) -> np.ndarray:
        return np.array([_as_score(score(row)) for row in rows])

    store = None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, n_terms, {"seed": seed, "guided setting": bool(guided)})
        _check_same_score(store, score_batch)
    outcome = search(
        score_batch,
        n_terms,
        limits,
        seed=seed,
        guided=guided,
        threads=threads,
        checkpoint=store,
        progress=progress,
    )
    require_mass(outcome)
    attrs = provenance("search", seed=seed, settings=limits._asdict() | {"guided": bool(guided)})
    result = build_selection(outcome, np.arange(n_terms), attrs)
    for note in (notes := cautions(result)):
        warn(note)
    return result.assign_attrs(warnings=json.dumps(notes))


def as_limits(models: Budget, steps: int | None, seconds: float | None, size: int) -> Limits:
    """`size` is the number of models that there are."""
    if models is None and steps is None and seconds is None:
        raise InputError("the search has no limit; give models, steps or seconds")
    if seconds is not None and not (isinstance(seconds, Real) and 0 < seconds < math.inf):
        raise InputError(f"seconds must be a positive number, not {seconds!r}")
    if models is not None:
        models = size if models == "all" else whole_number(models, "models", 1)
    limits = Limits(
        models,
        None if steps is None else whole_number(steps, "steps", 1),
        None if seconds is None else float(seconds),
    )
    if limits.enumerates(size) and size > MOST_TO_ENUMERATE:
        raise InputError(
            f"there are up to 2^{(size - 1).bit_length()} models, too many to enumerate (the most "
            f"is {MOST_TO_ENUMERATE:,}); search them with a budget of models instead"
        )
    return limits


def check_hooks(checkpoint: object, progress: object) -> None:
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise InputError(f"checkpoint must be the path of a file, not {checkpoint!r}")
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of (done, total), not {progress!r}")


def search_seed(seed: int | None, checkpoint: str | Path | None) -> int:
    """The seed given, else that of the search being resumed, else a new one."""
    return as_seed(stored_seed(checkpoint) if seed is None else seed)


def _as_score(value: Any) -> float:
    try:
        return float(value.item() if isinstance(value, np.ndarray) else value)
    except (TypeError, ValueError):
        raise InputError(f"score returned {value!r:.60}; it must return one number") from None


def _check_same_score(store: Checkpoint, score: BatchFunction) -> None:
    if finite := {model: value for model, value in store.scores.items() if math.isfinite(value)}:
        best = max(finite, key=finite.__getitem__)
        again = score(to_rows([best], store.n_terms))[0]
        if not math.isclose(again, finite[best], rel_tol=1e-9, abs_tol=1e-9):
            raise store.refusal("score function")
