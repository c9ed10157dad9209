"""Dear quantities, measured on the likely models and predicted for the rest from their terms.

Two are wanted after a search: what a better method adds to each score, and each site's level. Both
are nearly additive in the terms, and the residuals tell how many models need to be measured.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from bayesmeth.search.estimates import renormalise
from bayesmeth.search.mjmcmc import Outcome
from bayesmeth.search.scores import BatchFunction

_RIDGE = 1e-3
_CELLS_AT_ONCE = 2**22


class Regression:
    """A ridge regression of `values`, one row for each of the models `seen`, on their terms.

    The residual variance is that of the worst column, with a prior of `spread`² that counts as one
    degree of freedom, so that an exact fit to a few models is not believed.
    """

    def __init__(self, rows: np.ndarray, seen: np.ndarray, values: np.ndarray, spread: float):
        self._rows, x = rows, _with_intercept(rows[seen])
        self._covariance = np.linalg.inv(x.T @ x + _RIDGE * np.diag(np.arange(x.shape[1]) > 0))
        self._smoother = self._covariance @ x.T
        self._slopes = self._smoother @ values
        squares = ((values - x @ self._slopes) ** 2).sum(axis=0).max()
        self._variance = (squares + spread**2) / (len(x) - (x.T * self._smoother).sum() + 1)

    def predict(self) -> np.ndarray:
        return self._by_model(lambda x: x @ self._slopes)

    def sd(self) -> np.ndarray:
        """Of each model's value about its prediction."""
        leverage = self._by_model(lambda x: (x @ self._covariance * x).sum(axis=1))
        return np.sqrt(self._variance * (1 + leverage))

    def carry(self, weights: np.ndarray) -> np.ndarray:
        """Weights on the models seen, whose sum of values is this weighted sum of predictions."""
        return np.append(weights.sum(), _totals(weights, self._rows)) @ self._smoother

    def _by_model(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        parts = np.array_split(self._rows, 1 + self._rows.size // _CELLS_AT_ONCE)
        return np.concatenate([function(_with_intercept(part)) for part in parts])


def _with_intercept(rows: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(rows)), rows])


def _totals(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.einsum("m,mj->j", weights, rows)


def _largest(values: np.ndarray, leaving: float) -> np.ndarray:
    """The numbers of the largest values, in order, until the others sum to at most `leaving`."""
    order = np.argsort(-values, kind="stable")
    return order[values[order][::-1].cumsum()[::-1] > leaving]


# A better score.

MOST_RESCORED = 500
_CORRECTION_SPREAD, _LARGEST_SD = 0.3, 2.5  # nats
_FEWEST_A_ROUND = 8


class Rescoring(NamedTuple):
    """By model. A correction is measured where `rescored`, and predicted elsewhere."""

    corrections: np.ndarray
    rescored: np.ndarray
    failed: np.ndarray
    error: float  # what the predictions may do to an inclusion probability, or NaN if unknown


def rescore_best(
    outcome: Outcome,
    score: BatchFunction,
    threads: int,
    *,
    mass: float = 0.999,
    tolerance: float = np.inf,
    most: int = MOST_RESCORED,
    probes: np.ndarray | None = None,
) -> Rescoring:
    """Rescore until the models tried have `mass` of the corrected posterior and the error is under
    `tolerance`, or until they number `most`.

    The two scores can differ by many nats, and by more for one term than another. So the models
    numbered in `probes`, by default the best one's neighbours, are rescored too, however unlikely.
    A model that its predicted correction makes likely is rescored in the next round.

    Errors e in the predictions move a term's inclusion P by the sum of p (exp(e) - 1) (x - P) over
    the models, where x marks those with the term. For the error, each e is two standard deviations,
    with the sign that does most harm.
    """
    included, log_posterior = outcome.included, outcome.log_posterior
    measured, corrections = np.full(len(included), np.nan), np.zeros(len(included))
    tried, error = np.zeros(len(included), bool), np.inf
    if probes is None:
        distance = (included != included[log_posterior.argmax()]).sum(axis=1)
        probes = np.flatnonzero((distance == 1) & (log_posterior > -np.inf))
    chosen = np.union1d(probes, _largest(renormalise(log_posterior), 1 - mass)[: most // 2])
    most += len(probes)

    with ThreadPoolExecutor(threads, "bayesmeth-rescore") as pool:
        while len(chosen):
            values = np.concatenate(list(pool.map(score, included[chosen, None])))
            measured[chosen], tried[chosen] = values - outcome.scores[chosen], True
            seen, sd = np.isfinite(measured), np.full(len(included), _LARGEST_SD)
            if seen.any():
                # Methods that agree on several models, as for a Gaussian response, are believed.
                spread = np.ptp(measured[seen]) if seen.sum() >= _FEWEST_A_ROUND else np.inf
                fit = Regression(included, seen, measured[seen], min(spread, _CORRECTION_SPREAD))
                # Effects that overlap do not add up, so no prediction may leave the range seen.
                predicted = fit.predict().clip(measured[seen].min(), measured[seen].max())
                corrections, sd = np.where(seen, measured, predicted), fit.sd().clip(0, _LARGEST_SD)
            probability = renormalise(log_posterior + corrections)
            doubt = probability * np.expm1(2 * sd) * ~seen
            inclusion, inside = _totals(probability, included), _totals(doubt, included)
            error = (inside * (1 - inclusion) + (doubt.sum() - inside) * inclusion).max(initial=0)

            wanted = [*_largest(probability * ~tried, 1 - mass)]
            if not tried[best := probability.argmax()]:
                wanted.insert(0, best)
            if error > tolerance:  # Small rounds, as each also narrows the regression.
                doubtful = _largest(doubt * ~tried, doubt.sum() * tolerance / (2 * error))
                wanted += [*doubtful[: max(_FEWEST_A_ROUND, tried.sum() // 2)]]
            chosen = np.array([*dict.fromkeys(wanted)], dtype=int)[: most - tried.sum()]
    seen = np.isfinite(measured)
    return Rescoring(corrections, seen, tried & ~seen, min(float(error), 1.0))


# An average over all models, from a few.

_FIRST_MASS, _ENOUGH_MASS = 0.99, 0.95
_LEVEL_TOLERANCE, _LEVEL_SPREAD = 0.005, 0.02  # as shares of the levels' range
_FEWEST_ADDED = 2


class Average(NamedTuple):
    models: np.ndarray
    weights: np.ndarray
    error: float  # against the average over all models, at the worst site
    enough: bool


def choose_average(
    rows: np.ndarray,
    probability: np.ndarray,
    measure: Callable[[int], np.ndarray | None],
    threads: int,
    first: int,
    most: int,
    scale: float,
) -> Average:
    """Models and weights that stand for the whole posterior. It has none if all those tried fail.

    `measure` gives a model's levels. `scale` is their possible range; if that is infinite, the
    range found serves. The `first` likeliest models are measured, or those with 99% of the
    probability. More follow, by probability times doubt, until there are enough, or `most`.

    The probability of the others is shared out so that each term keeps its inclusion probability,
    which leaves no error where terms act additively: the regression estimator of survey sampling.
    For the error, every other model is one standard deviation off, and all in one direction.
    """
    found: dict[int, np.ndarray] = {}
    tried, average = np.zeros(len(rows), bool), Average(np.empty(0, int), np.empty(0), 0, False)
    chosen = _largest(probability, 1 - _FIRST_MASS)[:first]
    with ThreadPoolExecutor(threads, "bayesmeth-levels") as pool:
        while len(chosen):
            measured = zip(chosen, pool.map(measure, chosen), strict=True)
            found |= {index: values for index, values in measured if values is not None}
            tried[chosen] = True
            if not found:
                break
            seen, values, left = np.array([*found]), np.array([*found.values()]), probability.copy()
            left[seen] = 0.0
            unit = scale if np.isfinite(scale) else np.ptp(values) or 1.0
            fit = Regression(rows, seen, values, _LEVEL_SPREAD * unit)
            ideal = probability[seen] + fit.carry(left)
            weights = ideal.clip(0) / ideal.clip(0).sum()
            doubt = left * fit.sd().clip(0, unit)
            error = doubt.sum() + abs((weights - ideal) @ values).max()
            enough = 1 - left.sum() >= _ENOUGH_MASS or error < _LEVEL_TOLERANCE * unit
            average = Average(seen, weights, error, enough)
            if enough:
                break
            count = min(max(_FEWEST_ADDED, len(seen) // 4), most - tried.sum())
            chosen = _largest(doubt * ~tried, 0.0)[:count]
    return average
