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
from bayesmeth._diff.noise import LONGEST_GAP, Noise, room
from bayesmeth._diff.windows import (
    Labels,
    SiteFits,
    ratio,
    slopes,
    spans,
    window_means,
)

_UNMOVED = 0.1  # the share of a region's sites that do not follow it
_LEAST_PROBABILITY = 0.05  # of a candidate's best site
# A region's difference is mostly of moderate size and away from zero, and now and then any size.
_MODERATE, _ANY, _SHARE_OF_ANY = 0.155**2, 0.5**2, 0.1
_FEWEST_IN_THE_TAIL = 10
_LIKELY_REAL = 0.05  # as a q-value
_CLEAR, _CERTAIN, _CLEARLY_LESS = 5.0, 12.0, 2.0  # as scores


class Scale(NamedTuple):
    """The prior of the chain, which goes on over a gap with probability exp(-gap / reach)."""

    sizes: tuple[float, ...]  # of a difference, at a level of one half
    sites_apart: float  # on average, between regions
    sites_long: float
    reach: float  # in bases; also the longest gap in a region

    @property
    def states(self) -> np.ndarray:
        return np.concatenate([[0], self.sizes, np.negative(self.sizes)])

    def transitions(self) -> tuple[np.ndarray, np.ndarray]:
        """From each state to each, and the stationary distribution."""
        n, leave = len(self.sizes), 1 / self.sites_long
        step = np.zeros((2 * n + 1, 2 * n + 1))
        step[0, 1:], step[1:, 0] = 1 / (2 * n * self.sites_apart), leave
        step[1:, 1:] = leave / 8 * np.kron(np.eye(2), np.eye(n, k=1) + np.eye(n, k=-1))
        start = np.append(leave, step[0, 1:])
        return step + np.diag(1 - step.sum(axis=1)), start / start.sum()


REGIONS = Scale((0.08, 0.15, 0.25, 0.4, 0.7), 300, 25, LONGEST_GAP)
DOMAINS = Scale((0.04, 0.08, 0.16), 5000, 500, 20_000)
_FEWEST_IN_A_DOMAIN = 100


class HiddenChain(NamedTuple):
    """Posterior moments at each site."""

    up: np.ndarray  # the probability of a positive difference
    down: np.ndarray
    same: np.ndarray  # the probability that the site before has the same difference
    size: np.ndarray  # the mean of its absolute value


def run_chain(fits: SiteFits, gap: np.ndarray, scale: Scale) -> HiddenChain:
    states = scale.states
    log_ratio = np.column_stack([fits.xy, fits.xx]) @ np.array([states, -(states**2) / 2])
    likelihood = (1 - _UNMOVED) * np.exp(np.minimum(log_ratio, 200)) + _UNMOVED
    posterior, same = forward_backward(likelihood, np.exp(-gap / scale.reach), *scale.transitions())
    return HiddenChain(
        posterior @ (states > 0), posterior @ (states < 0), same, posterior @ abs(states)
    )


class CandidateRegions(NamedTuple):
    """Each holds the sites first..stop - 1."""

    first: np.ndarray
    stop: np.ndarray
    score: np.ndarray
    difference: np.ndarray

    def take(self, chosen: np.ndarray) -> "CandidateRegions":
        return CandidateRegions(*(each[chosen] for each in self))

    def at_sites(self, values: np.ndarray, n_sites: int, elsewhere: float) -> np.ndarray:
        """For candidates in order that do not overlap."""
        lengths = np.diff(
            np.column_stack([self.first, self.stop]).ravel(), prepend=0, append=n_sites
        )
        runs = np.full(len(lengths), elsewhere)
        runs[1::2] = values
        return np.repeat(runs, lengths)


def _runs(label: np.ndarray, ended: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first = np.flatnonzero((np.diff(label, prepend=np.nan) != 0) | ended)
    return first, np.append(first[1:], len(label))


def _edges(
    chain: HiddenChain, ended: np.ndarray, informed: np.ndarray, fewest: int
) -> tuple[np.ndarray, ...]:
    """Runs of one sign, cut to where the probability is over half of the run's highest."""
    probability = np.maximum(chain.up, chain.down)
    sign = np.sign(chain.up - chain.down) * (probability > _LEAST_PROBABILITY)
    first, stop = _runs(sign, ended)
    sign *= probability > np.repeat(np.maximum.reduceat(probability, first), stop - first) / 2
    first, stop = _runs(sign, ended)
    # A region starts and ends on a site that has reads on both sides of the comparison.
    sites = np.flatnonzero(informed)
    low, high = np.searchsorted(sites, first), np.searchsorted(sites, stop)
    kept = (sign[first] != 0) & (high - low >= fewest)
    return sites[low[kept]], sites[high[kept] - 1] + 1


class Scan(NamedTuple):
    candidates: CandidateRegions  # in order, and apart
    chain: HiddenChain  # at the scale of regions
    probability: np.ndarray  # of a difference at each site, before calibration


def search(
    fits: SiteFits, labels: Labels, gap: np.ndarray, spread: np.ndarray, noise: Noise
) -> Scan:
    """A domain is long and faint. It takes the place of the regions in it, if it outdoes them."""

    def at(scale: Scale, fewest: int) -> tuple[HiddenChain, CandidateRegions]:
        chain = run_chain(fits, gap, scale)
        first, stop = _edges(chain, gap > scale.reach, fits.xx > 0, fewest)
        return chain, _scored(first, stop, fits, labels, spread, noise)

    (chain, regions), (faint, domains) = at(REGIONS, 1), at(DOMAINS, _FEWEST_IN_A_DOMAIN)
    n_sites, total = len(gap), spans(domains.first, domains.stop)
    scores = regions.at_sites(regions.score, n_sites, -np.inf)
    rivals = np.array([scores[a:b].max() for a, b in zip(*domains[:2], strict=True)])
    # It must not be clear regions alone, strung together: its other sites have to differ too.
    whole, rest = (
        ratio(total(fits.xy * used, 1), total(fits.xx * used, 1)) for used in (1, scores < _CLEAR)
    )
    outdoes = domains.score > np.clip(rivals, _CLEAR, _CERTAIN)
    domains = domains.take(outdoes & (rest * whole > 0.45 * whole**2))

    inside = domains.at_sites(np.ones(len(domains.first)), n_sites, 0.0)
    regions = regions.take(spans(*regions[:2])(inside, 1) == 0)
    both = CandidateRegions(*map(np.append, regions, domains))
    probability = np.maximum(chain.up + chain.down, inside * (faint.up + faint.down))
    return Scan(both.take(np.argsort(both.first)), chain, probability)


def _scored(
    first: np.ndarray,
    stop: np.ndarray,
    fits: SiteFits,
    labels: Labels,
    spread: np.ndarray,
    noise: Noise,
) -> CandidateRegions:
    """A score is the log Bayes factor of a difference, plus log prior odds up to a constant."""
    if not len(first):
        return CandidateRegions(first, stop, np.zeros(0), np.zeros(0))
    total = spans(first, stop)
    means = window_means(fits, labels, total, spread)
    found = slopes(means, labels, noise.of_sites.variability)
    weights = noise.of_test.log_posterior(found, means.features)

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
    n_sites = np.minimum(total(fits.xx > 0, 1), 64)
    log_odds = np.log(n_sites) + 1.5 * np.log(means.spread) - 2 * np.log(misfit)
    return CandidateRegions(first, stop, log_factor + log_odds, slope * room(means.spread))


def _expected_false(scores: np.ndarray, null: np.ndarray, n_nulls: int) -> np.ndarray:
    """How many regions of one null search score at least so much.

    The highest null scores give an exponential tail, as a log Bayes factor has under the null.
    It reaches where a few permutations alone cannot, and is never steeper than exp(-score).
    """
    null, n_tail = np.sort(null), max(_FEWEST_IN_THE_TAIL, n_nulls)
    higher = len(null) - np.searchsorted(null, scores)
    if len(null) > n_tail:
        start = null[-n_tail - 1]
        scale = max((null[-n_tail:] - start).mean(), 1.0)
    else:  # Too few to show a tail: one more is supposed, above them all.
        n_tail, higher, start, scale = 1, higher + 1, null.max(initial=_CLEAR), 1.5
    tail = n_tail * np.exp(-np.maximum(scores - start, 0) / scale)
    return np.where(scores > start, tail, higher) / n_nulls


def false_discovery_rates(
    found: CandidateRegions, null: CandidateRegions, n_nulls: int, n_sites: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each candidate's q-value and local false discovery rate. `null` pools `n_nulls` searches."""
    if not len(found.score):
        return np.zeros(0), np.zeros(0)
    order = np.argsort(-found.score, kind="stable")

    def rates(null_scores: np.ndarray) -> np.ndarray:
        false = _expected_false(found.score[order], null_scores, n_nulls)
        q = np.minimum.accumulate((false / np.arange(1, len(order) + 1))[::-1])[::-1]
        local = isotonic_regression(np.diff(false, prepend=0)).x
        return np.minimum([q, local], 1)[:, np.argsort(order)]

    # Where a difference is real no call is false, and wrong labels still see a part of it.
    # One that scores as well under wrong labels may be the same chance event, and has to count.
    real = np.where(rates(null.score)[0] <= _LIKELY_REAL, found.score, -np.inf)
    rival = found.at_sites(real, n_sites, -np.inf)[(null.first + null.stop) // 2]
    q, local = rates(null.score[null.score > rival - _CLEARLY_LESS])
    return q, local
