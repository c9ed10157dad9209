"""Holding reads out, scoring predictions of them, and the predictors that a model has to beat."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy.signal import lfilter

COUNTS = ["methylated", "total"]
WIDTHS = (1, 2, 3, 5, 7, 10, 14, 20, 28, 40, 56, 80, 112, 160, 320, 640)
WIDE = (300, 1000, 3000, 10_000, 30_000, 100_000)
SHRINKAGES = (0.03, 0.1, 0.25, 0.5, 1, 2, 4, 8, 16, 32, 64)
Score = Callable[[pd.DataFrame, np.ndarray], float]


def hold_out(sites: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The sites with a fifth of the covered ones emptied, and the reads that were taken."""
    covered, held = np.flatnonzero(sites.total > 0), np.zeros(len(sites), dtype=bool)
    held[np.random.default_rng(seed).choice(covered, len(covered) // 5, replace=False)] = True
    taken = sites[COUNTS].mul(held, axis=0)
    return sites.assign(**(sites[COUNTS] - taken)), taken


def thin(
    sites: pd.DataFrame, share: float, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The sites with each read kept with probability `share`, and the reads that were dropped."""
    methylated = rng.binomial(sites.methylated, share)
    total = methylated + rng.binomial(sites.total - sites.methylated, share)
    kept = sites.assign(methylated=methylated, total=total)
    return kept, sites[COUNTS] - kept[COUNTS]


def log_loss(test: pd.DataFrame, level: np.ndarray) -> float:
    """The negative log probability of a test read, with no binomial coefficient."""
    level = level.clip(1e-9, 1 - 1e-9)
    return _mean_of_a_read(test, -np.log(level), -np.log1p(-level))


def squared_error(test: pd.DataFrame, level: np.ndarray) -> float:
    """The Brier score of a test read. Unlike the log loss, it is finite for a level of 0 or 1."""
    return _mean_of_a_read(test, (1 - level) ** 2, level**2)


def _mean_of_a_read(test: pd.DataFrame, if_methylated: np.ndarray, if_not: np.ndarray) -> float:
    methylated, total = test[COUNTS].to_numpy().T
    return (methylated @ if_methylated + (total - methylated) @ if_not) / total.sum()


def context_means(sites: pd.DataFrame) -> np.ndarray:
    totals = sites.groupby("context", observed=True)[COUNTS].transform("sum")
    return (totals.methylated / totals.total).to_numpy()


def naive(sites: pd.DataFrame) -> np.ndarray:
    """A site's own proportion, or its context's where it has no reads."""
    return np.where(sites.total > 0, sites.methylated / sites.total, context_means(sites))


def window_sums(sites: pd.DataFrame, width: float) -> np.ndarray:
    """Methylated and total reads of each site's context, weighted by exp(-distance / width)."""
    sums, counts = np.empty((2, len(sites))), sites[COUNTS].to_numpy().T
    feedback = [1, -np.exp(-1 / width)]
    for rows in sites.groupby(["chrom", "context"], observed=True).indices.values():
        base = sites.pos.to_numpy()[rows] - sites.pos.to_numpy()[rows].min()
        dense = np.array([np.bincount(base, each[rows]) for each in counts])
        both = lfilter([1], feedback, dense) + lfilter([1], feedback, dense[:, ::-1])[:, ::-1]
        sums[:, rows] = (both - dense)[:, base]
    return sums


def smoothers(sites: pd.DataFrame) -> Iterator[np.ndarray]:
    """(sum w y + s m) / (sum w n + s) for each width and shrinkage s. With one scale m is the
    context's mean, and with two it is such a smoother over a wide window."""
    means = [mean := context_means(sites)]
    for methylated, total in (window_sums(sites, width) for width in WIDE):
        means += [(methylated + s * mean) / (total + s) for s in (4, 64)]
    for methylated, total in (window_sums(sites, width) for width in WIDTHS):
        for towards, shrinkage in itertools.product(means, SHRINKAGES):
            yield (methylated + shrinkage * towards) / (total + shrinkage)


def best_smoother(training: pd.DataFrame, test: pd.DataFrame, score: Score = log_loss) -> float:
    """The smoother has an advantage: it is tuned on the test reads themselves."""
    return min(score(test, level) for level in smoothers(training))
