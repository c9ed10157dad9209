"""From a finished search: posterior probabilities by both estimators, and the mass not found."""

from dataclasses import dataclass

import numpy as np

from bayesmeth.search.mjmcmc import Outcome

_BURN_IN = 0.1

_MOST_MODELS = 4000
_MOST_REGRESSORS = 48
_RIDGE = 0.1
_WEIGHT_POWER = 0.2  # A pair is weighted by this power of its better model's posterior.
_LARGEST_ODDS = 14.0  # Beyond this a term is simply in or out, and its size would bend the fit.
_PARTICLES = 500
_SWEEPS, _WARM_UP = 7, 3
_SWAPS = 20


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
    visits = (np.unique(models, return_counts=True) for models in kept)
    by_chain = np.array([counts @ included[at] for at, counts in visits]) / lengths[:, None]
    pooled = inclusion(frequency, included)

    with np.errstate(divide="ignore", invalid="ignore"):
        between = (weights[:, None] * (by_chain - pooled) ** 2).sum(axis=0) / (len(kept) - 1)
        within = (weights[:, None] * by_chain * (1 - by_chain)).sum(axis=0)
        # Gelman and Rubin's statistic for each term's indicator; 1 if no chain ever changed it.
        r_hat = np.sqrt(1 + np.where(between < 1e-20, 0, len(kept) * between / within))
    return ChainEstimates(frequency, pooled, np.sqrt(between), r_hat)


class _HashTable:
    """Log posteriors by hash. A model's hash is the XOR of its terms' random keys."""

    def __init__(self, outcome: Outcome, rng: np.random.Generator) -> None:
        rows, log_ps = outcome.included, outcome.log_posterior
        self.keys: np.ndarray = rng.integers(2**63, size=(rows.shape[1],))
        self.hashes = np.zeros(len(rows), np.int64)
        for key, column in zip(self.keys, rows.T, strict=True):
            self.hashes ^= key * column
        order = self.hashes.argsort()
        self._sorted, self._log_ps = self.hashes[order], log_ps[order]

    def look_up(self, hashes: np.ndarray) -> np.ndarray:
        """NaN for a model that is not known."""
        at = np.minimum(self._sorted.searchsorted(hashes), len(self._sorted) - 1)
        return np.where(self._sorted[at] == hashes, self._log_ps[at], np.nan)


def missing_mass(outcome: Outcome) -> float:
    """An estimate of the posterior mass in the models that were not scored.

    Two scored models that differ in one term give that term's log odds, given the others. For each
    term these are regressed on the other terms. Particles drawn from the scored models then run a
    Gibbs sampler, on the exact odds where both models are scored and on the regression elsewhere.
    The share of them that ends up among unscored models is the estimate.

    It costs no score. It extrapolates from the modes found, so it cannot see a mode that was not.
    """
    if outcome.stopped == "enumerated":
        return 0.0
    rng = np.random.default_rng(0)
    table = _HashTable(outcome, rng)
    log_posterior = outcome.log_posterior
    probability = renormalise(log_posterior)
    intercepts, slopes = _fit_log_odds(outcome, table)

    drawn = rng.choice(len(probability), _PARTICLES, p=probability)
    particles = outcome.included[drawn].astype(float)
    hashes, log_ps = table.hashes[drawn], log_posterior[drawn]
    each = np.arange(_PARTICLES)

    def move(*flips: int | np.ndarray) -> None:
        """A Barker step that flips, in each particle, one term from each of `flips`."""
        guess, moved = np.zeros(_PARTICLES), hashes.copy()
        for terms in flips:
            direction = 1 - 2 * particles[each, terms]
            context = np.einsum("...j,...j", particles, slopes[terms])
            guess += direction * (intercepts[terms] + context)
            particles[each, terms] += direction
            moved ^= table.keys[terms]
        reached = table.look_up(moved)
        gain = np.where(np.isnan(reached - log_ps), guess, reached - log_ps)
        accepted = (rng.logistic(size=_PARTICLES) < gain) & (reached != -np.inf)
        if outcome.constraint:
            accepted[accepted] = outcome.constraint(particles[accepted] > 0) > -np.inf
        for terms in flips:
            particles[each, terms] = abs(particles[each, terms] - ~accepted)
        hashes[accepted], log_ps[accepted] = moved[accepted], reached[accepted]

    outside = []
    for _ in range(_SWEEPS):
        for term in range(len(table.keys)):
            move(term)
        # At a cap on size, a term gets in only by a swap.
        for _ in range(_SWAPS if outcome.constraint else 0):
            ranks = particles + rng.random(particles.shape)
            sizes = particles.sum(axis=1)
            leaving, entering = ranks.argmax(axis=1), ranks.argmin(axis=1)
            move(leaving, np.where((sizes > 0) & (sizes < len(table.keys)), entering, leaving))
        outside.append(np.isnan(log_ps).mean())
    return float(np.mean(outside[_WARM_UP:]))


def _fit_log_odds(outcome: Outcome, table: _HashTable) -> tuple[np.ndarray, np.ndarray]:
    """Weighted ridge regressions. A term that was never flipped gets even odds."""
    log_posterior, n_terms = outcome.log_posterior, len(table.keys)
    best = np.argsort(-log_posterior, kind="stable")[:_MOST_MODELS]
    best = best[log_posterior[best] > -np.inf]
    rows, log_ps, hashes = outcome.included[best], log_posterior[best], table.hashes[best]
    share = inclusion(renormalise(_WEIGHT_POWER * log_ps), rows)
    uncertain = np.argsort(abs(share - 0.5), kind="stable")[:_MOST_REGRESSORS]

    intercepts, slopes = np.zeros(n_terms), np.zeros((n_terms, n_terms))
    for term, key in enumerate(table.keys):
        losses = log_ps - table.look_up(hashes ^ key)
        if not (pairs := losses >= 0).any():
            continue
        odds = np.minimum(losses[pairs], _LARGEST_ODDS) * np.where(rows[pairs, term], 1, -1)
        weights = renormalise(_WEIGHT_POWER * log_ps[pairs])
        others = uncertain[uncertain != term]
        context = rows[pairs][:, others].astype(float)
        centre = weights @ context
        context -= centre
        weighted = context.T * weights
        penalty = _RIDGE * (weights @ weights) * np.eye(len(others))
        slopes[term, others] = np.linalg.solve(weighted @ context + penalty, weighted @ odds)
        intercepts[term] = weights @ odds - centre @ slopes[term, others]
    return intercepts, slopes
