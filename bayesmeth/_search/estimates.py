"""Posterior probabilities from a finished search, by both estimators."""

from dataclasses import dataclass

import numpy as np

_BURN_IN = 0.1


@dataclass(frozen=True)
class ChainEstimates:
    frequency: np.ndarray  # by model
    inclusion: np.ndarray  # by term, like the next two
    standard_error: np.ndarray
    r_hat: np.ndarray


def renormalise(log_posterior: np.ndarray) -> np.ndarray:
    weights = np.exp(log_posterior - log_posterior.max())
    return weights / weights.sum()


def inclusion(probability: np.ndarray, included: np.ndarray) -> np.ndarray:
    """Summed without BLAS, whose rounding can depend on its threads."""
    return np.array([min(probability[column].sum(), 1.0) for column in included.T])


def from_chains(paths: list[np.ndarray], included: np.ndarray) -> ChainEstimates:
    """Visit frequencies after burn-in, with the spread between chains as their error."""
    kept = [path[int(_BURN_IN * len(path)) :] for path in paths]
    lengths = np.array([len(models) for models in kept])
    weights = lengths / lengths.sum()
    frequency = np.bincount(np.concatenate(kept), minlength=len(included)) / lengths.sum()
    by_chain = np.array([_mean_inclusion(models, included) for models in kept])
    pooled = inclusion(frequency, included)

    with np.errstate(divide="ignore", invalid="ignore"):
        between = (weights[:, None] * (by_chain - pooled) ** 2).sum(axis=0) / (len(kept) - 1)
        within = (weights[:, None] * by_chain * (1 - by_chain)).sum(axis=0)
        # Gelman and Rubin's statistic for each term's indicator; 1 if no chain ever changed it.
        r_hat = np.sqrt(1 + np.where(between < 1e-20, 0, len(kept) * between / within))
    return ChainEstimates(frequency, pooled, np.sqrt(between), r_hat)


def _mean_inclusion(models: np.ndarray, included: np.ndarray) -> np.ndarray:
    visited, counts = np.unique(models, return_counts=True)
    return counts @ included[visited] / len(models)
