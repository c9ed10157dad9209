"""Candidate regions, their scores, and their false discovery rate.

A hidden Markov chain for the difference, with an atom at zero, finds the edges. The score weighs
the difference against the samples' regional departures. It is not trusted as a probability: the
same search under wrong labels says how often chance reaches each score.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import logsumexp

from bayesmeth._diff.kernels import forward_backward
from bayesmeth._diff.noise import LONGEST_GAP, room
from bayesmeth._diff.windows import (
    DeparturePrior,
    Labels,
    SiteFits,
    ratio,
    slopes,
    spans,
    window_means,
)

_SIZES = np.array([0.08, 0.15, 0.25, 0.4, 0.7])  # of a difference, at a level of one half
STATES = np.concatenate([[0], _SIZES, -_SIZES])
_ENTER, _LEAVE, _STEP = 1 / 300, 1 / 25, 1 / 200  # probabilities at each site
_UNMOVED = 0.1  # the share of a region's sites that do not follow it
_LEAST_PROBABILITY = 0.05  # of a candidate's best site
# A region's difference is mostly of moderate size and away from zero, and now and then any size.
_MODERATE, _ANY, _SHARE_OF_ANY = 0.155**2, 0.5**2, 0.1
_FEWEST_IN_THE_TAIL = 10
_LIKELY_REAL = 0.05


def _transitions() -> tuple[np.ndarray, np.ndarray]:
    """From each state to each, and the stationary distribution."""
    n = len(_SIZES)
    step = np.zeros((len(STATES), len(STATES)))
    step[0, 1:], step[1:, 0] = _ENTER / (2 * n), _LEAVE
    step[1:, 1:] = _STEP * np.kron(np.eye(2), np.eye(n, k=1) + np.eye(n, k=-1))
    start = np.append(_LEAVE, step[0, 1:])
    return step + np.diag(1 - step.sum(axis=1)), start / start.sum()


class HiddenChain(NamedTuple):
    """Posterior probabilities at each site."""

    up: np.ndarray
    down: np.ndarray
    same: np.ndarray  # that the site before has the same difference


def run_chain(fits: SiteFits, gap: np.ndarray) -> HiddenChain:
    log_ratio = np.column_stack([fits.xy, fits.xx]) @ np.array([STATES, -(STATES**2) / 2])
    likelihood = (1 - _UNMOVED) * np.exp(np.minimum(log_ratio, 200)) + _UNMOVED
    posterior, same = forward_backward(likelihood, np.exp(-gap / LONGEST_GAP), *_transitions())
    return HiddenChain(posterior @ (STATES > 0), posterior @ (STATES < 0), same)


class Candidates(NamedTuple):
    """Each holds the sites first..stop - 1."""

    first: np.ndarray
    stop: np.ndarray
    score: np.ndarray
    difference: np.ndarray


def _runs(label: np.ndarray, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first = np.flatnonzero((np.diff(label, prepend=np.nan) != 0) | (gap > LONGEST_GAP))
    return first, np.append(first[1:], len(label))


def _edges(chain: HiddenChain, gap: np.ndarray, informed: np.ndarray) -> tuple[np.ndarray, ...]:
    """Runs of one sign, cut to where the probability is over half of the run's highest."""
    probability = np.maximum(chain.up, chain.down)
    sign = np.sign(chain.up - chain.down) * (probability > _LEAST_PROBABILITY)
    first, stop = _runs(sign, gap)
    sign *= probability > np.repeat(np.maximum.reduceat(probability, first), stop - first) / 2
    first, stop = _runs(sign, gap)
    # A region starts and ends on a site that has reads on both sides of the comparison.
    sites = np.flatnonzero(informed)
    low, high = np.searchsorted(sites, first), np.searchsorted(sites, stop)
    kept = (sign[first] != 0) & (high > low)
    return sites[low[kept]], sites[high[kept] - 1] + 1


def search(
    fits: SiteFits, labels: Labels, gap: np.ndarray, spread: np.ndarray, prior: DeparturePrior
) -> tuple[Candidates, HiddenChain]:
    """A score is the log Bayes factor of a difference, plus log prior odds up to a constant."""
    chain = run_chain(fits, gap)
    first, stop = _edges(chain, gap, fits.xx > 0)
    if not len(first):
        return Candidates(first, stop, np.zeros(0), np.zeros(0)), chain
    total = spans(first, stop)
    means = window_means(fits, labels, total, spread)
    found = slopes(means, labels)
    weights = prior.log_posterior(found, means.features)

    def log_density(prior_variance: float) -> np.ndarray:
        variance = found.variance + prior_variance
        return weights - (np.log(variance) + found.estimate**2 / variance) / 2

    # Johnson and Rossell's moment prior, d^2 / v times N(d; 0, v), needs the posterior mean of d^2.
    shrink = _MODERATE / (_MODERATE + found.variance)
    moment = ((shrink * found.estimate) ** 2 + shrink * found.variance) / _MODERATE
    different = np.logaddexp(
        log_density(_MODERATE) + np.log((1 - _SHARE_OF_ANY) * moment),
        log_density(_ANY) + np.log(_SHARE_OF_ANY),
    )
    log_factor = logsumexp(different, axis=1) - logsumexp(log_density(0), axis=1)

    # Chance has more tries at short regions, a difference pulls the pooled level to the middle,
    # and the sites of a true region agree with each other.
    slope = ratio(total(fits.xy, 1), total(fits.xx, 1))
    misfit = (total(fits.yy, 1) - slope * total(fits.xy, 1) + 5) / (total(fits.df, 1) + 4)
    log_odds = np.log(total(fits.xx > 0, 1)) + 1.5 * np.log(means.spread) - 2 * np.log(misfit)
    return Candidates(first, stop, log_factor + log_odds, slope * room(means.spread)), chain


def _expected_false(scores: np.ndarray, null: np.ndarray, n_nulls: int, n_sites: int) -> np.ndarray:
    """How many regions of one null search score at least so much.

    The highest null scores give an exponential tail, as a log Bayes factor has under the null.
    It reaches where a few permutations alone cannot.
    """
    if len(null) <= _FEWEST_IN_THE_TAIL:  # Markov's inequality, at every site
        return n_sites * np.exp(-np.maximum(scores, 0))
    null = np.sort(null)
    n_tail = min(max(_FEWEST_IN_THE_TAIL, 2 * n_nulls), len(null) - 1)
    start = null[-n_tail - 1]
    scale = max((null[-n_tail:] - start).mean(), 0.5)
    tail = n_tail * np.exp(-np.maximum(scores - start, 0) / scale)
    return np.where(scores > start, tail, len(null) - np.searchsorted(null, scores)) / n_nulls


def false_discovery_rates(
    found: Candidates, null: Candidates, n_nulls: int, n_sites: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each candidate's q-value and local false discovery rate. `null` pools `n_nulls` searches."""
    if not len(found.score):
        return np.zeros(0), np.zeros(0)
    order = np.argsort(-found.score, kind="stable")

    def rates(null_scores: np.ndarray) -> np.ndarray:
        false = _expected_false(found.score[order], null_scores, n_nulls, n_sites)
        q = np.minimum.accumulate((false / np.arange(1, len(order) + 1))[::-1])[::-1]
        local = isotonic_regression(np.diff(false, prepend=0)).x
        return np.minimum([q, local], 1)[:, np.argsort(order)]

    # Where a difference is real no call is false, and wrong labels still see a part of it.
    real = rates(null.score)[0] <= _LIKELY_REAL
    steps = np.zeros(n_sites + 1, np.int32)
    steps[found.first[real]] += 1
    steps[found.stop[real]] -= 1
    covered = np.append(0, steps.cumsum().cumsum())
    outside = 2 * (covered[null.stop] - covered[null.first]) < null.stop - null.first
    q, local = rates(null.score[outside])
    return q, local
