"""Correct a finished search with a better, dearer score of the models that hold the mass."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from bayesmeth.search.estimates import renormalise
from bayesmeth.search.mjmcmc import Outcome
from bayesmeth.search.scores import BatchFunction

MASS = 0.999
MOST_MODELS = 500
_RIDGE = 1e-3


class Rescoring(NamedTuple):
    """By model. A correction is measured where `rescored`, and predicted elsewhere."""

    corrections: np.ndarray
    rescored: np.ndarray
    failed: np.ndarray


def rescore_best(
    outcome: Outcome,
    score: BatchFunction,
    threads: int,
    *,
    mass: float = MASS,
    most: int = MOST_MODELS,
    probes: np.ndarray | None = None,
) -> Rescoring:
    """Rescore until the models tried hold `mass` of the corrected posterior, or number `most`.

    The two scores can differ by many nats, and by more for one term than another. So the models
    numbered in `probes`, by default the best one's neighbours, are rescored too, however unlikely,
    and every other model gets a correction that is linear in its terms. One that this lifts into
    the mass is rescored in the next round.
    """
    included, log_posterior = outcome.included, outcome.log_posterior
    measured = np.full(len(included), np.nan)
    corrections = np.zeros(len(included))
    tried = np.zeros(len(included), bool)
    offsets = included != included[log_posterior.argmax()]
    if probes is None:
        probes = np.flatnonzero((offsets.sum(axis=1) == 1) & (log_posterior > -np.inf))
    chosen = np.union1d(probes, _next_best(log_posterior, tried, mass)[: most // 2])
    most += len(probes)

    with ThreadPoolExecutor(threads, "bayesmeth-rescore") as pool:
        while len(chosen):
            values = np.concatenate(list(pool.map(score, included[chosen, None])))
            measured[chosen] = values - outcome.scores[chosen]
            tried[chosen] = True
            if np.isfinite(measured).any():
                corrections = _fill_in(measured, offsets)
            chosen = _next_best(log_posterior + corrections, tried, mass)[: most - tried.sum()]
    return Rescoring(corrections, np.isfinite(measured), tried & ~np.isfinite(measured))


def _next_best(log_posterior: np.ndarray, tried: np.ndarray, mass: float) -> np.ndarray:
    left = np.where(tried, 0.0, renormalise(log_posterior))
    order = np.argsort(-left, kind="stable")
    still_left = left.sum() - left[order].cumsum() + left[order]
    return order[still_left > 1 - mass]


def _fill_in(measured: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Regress the measured corrections on how each model differs from the best."""
    seen = np.isfinite(measured)
    design = np.column_stack([np.ones(seen.sum()), offsets[seen]])
    penalty = _RIDGE * np.diag(np.arange(design.shape[1]) > 0)
    fit = np.linalg.solve(design.T @ design + penalty, design.T @ measured[seen])
    predicted = np.full(len(measured), fit[0])
    for slope, column in zip(fit[1:], offsets.T, strict=True):
        predicted += slope * column
    # Effects that overlap do not add up, so no prediction may leave the range that was seen.
    return np.where(seen, measured, predicted.clip(measured[seen].min(), measured[seen].max()))
