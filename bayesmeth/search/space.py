"""The space of models, and priors over it.

Inside the search a model is a Python integer: bit j is set if term j is in.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaincinv, betaln, expit, gammaln, logit, logsumexp, softmax

from bayesmeth._runtime.checkpoint import from_bytes, to_bytes

_MOST_MODELS_SUMMED = 2**17
_DRAWS, _DRAWS_A_SHIFT = 2**16, 4096


def to_rows(models: Sequence[int], n_terms: int) -> np.ndarray:
    """The models as a Boolean array, one row each."""
    packed = to_bytes(models, n_terms)
    return np.unpackbits(packed, axis=1, count=n_terms, bitorder="little").view(bool)


def from_rows(rows: np.ndarray) -> list[int]:
    return from_bytes(np.packbits(rows, axis=1, bitorder="little"))


def members(model: int) -> list[int]:
    """The set bits of `model`, each as an integer of its own."""
    found = []
    while model:
        found.append(lowest := model & -model)
        model ^= lowest
    return found


@dataclass(frozen=True, eq=False)
class ModelPrior:
    """Maps bool[models, terms] to log probabilities, up to a constant if there is a cap.

    A term is eligible if all its `parents` are in, or with `weak` heredity any of them (Chipman
    1996). Each eligible term is in with its own probability, `inclusion`. With `beta` = (a, b) they
    share one probability instead, whose Beta(a, b) prior is integrated out: k of e eligible terms
    have probability B(a + k, b + e - k) / B(a, b). A `cap` conditions on at most that many terms.
    """

    inclusion: np.ndarray
    beta: tuple[float, float] | None = None
    cap: int | None = None
    parents: Sequence[tuple[int, Sequence[int]]] = ()  # (term, its parents), parents' own first
    weak: bool = False

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        eligible, size = self._eligible(rows), rows.sum(axis=1)
        if self.beta:
            a, b = self.beta
            values = betaln(a + size, b + eligible.sum(axis=1) - size) - betaln(a, b)
        else:
            values = (np.where(rows, *self._log_probabilities) * eligible).sum(axis=1)
        if self.parents:
            values[(rows & ~eligible).any(axis=1)] = -np.inf
        return values if self.cap is None else np.where(size > self.cap, -np.inf, values)

    @cached_property
    def _log_probabilities(self) -> tuple[np.ndarray, np.ndarray]:
        return np.log(self.inclusion), np.log1p(-self.inclusion)

    @property
    def _capped(self) -> bool:
        return self.cap is not None and self.cap < len(self.inclusion)

    def allowed(self, most: int) -> Sequence[int] | None:
        """Every model of positive probability, unless there are more than `most`."""
        n_terms = len(self.inclusion)
        if not (self.parents or self._capped):
            return range(2**n_terms) if 2**n_terms <= most else None
        cap = n_terms if self.cap is None else self.cap
        models = [0]
        for term, parents, needed in self._in_order():
            mask = sum(1 << parent for parent in parents)
            models += [
                model | 1 << term
                for model in models
                if model.bit_count() < cap and (model & mask).bit_count() >= needed
            ]
            if len(models) > most:
                return None
        return models

    def marginal(self) -> np.ndarray:
        """Each term's probability of being in."""
        n_terms = len(self.inclusion)
        if self.parents:
            if models := self.allowed(_MOST_MODELS_SUMMED):
                rows = to_rows(models, n_terms)
                return _mean(rows, self(rows))
            return self._sampled_marginal()
        if self.cap is None or not self._capped:
            return np.full(n_terms, self.beta[0] / sum(self.beta)) if self.beta else self.inclusion
        if self.beta:
            (a, b), sizes = self.beta, np.arange(self.cap + 1)
            orders = gammaln(sizes + 1) + gammaln(n_terms - sizes + 1)
            mean_size = softmax(betaln(a + sizes, b + n_terms - sizes) - orders) @ sizes
            return np.full(n_terms, mean_size / n_terms)
        return _capped_marginal(logit(self.inclusion), self.cap)

    def _in_order(self) -> list[tuple[int, Sequence[int], int]]:
        """Each term after its parents, with those and how many of them it needs."""
        children = dict(self.parents)
        roots = [(term, (), 0) for term in range(len(self.inclusion)) if term not in children]
        return [*roots, *((term, p, 1 if self.weak else len(p)) for term, p in self.parents)]

    def _eligible(self, rows: np.ndarray) -> np.ndarray:
        eligible = np.ones(rows.shape, dtype=bool)
        if self.parents:
            children, table = self._parent_table
            present = rows[:, table]
            eligible[:, children] = present.any(axis=2) if self.weak else present.all(axis=2)
        return eligible

    @cached_property
    def _parent_table(self) -> tuple[list[int], np.ndarray]:
        """The terms that have parents, and those, repeated to one width."""
        width = max(len(parents) for _, parents in self.parents)
        table = np.array([np.resize(parents, width) for _, parents in self.parents])
        return [term for term, _ in self.parents], table

    def _sampled_marginal(self) -> np.ndarray:
        """Importance sampling from an even mixture of priors with shifted odds and no cap."""
        if self.beta:
            # Quantiles of the shared probability, and lower values that a cap may need.
            centres = logit(betaincinv(*self.beta, np.linspace(0.02, 0.98, 12)).clip(1e-4, 0.999))
            shifts = np.append(centres, np.arange(-7.0, 0.0))
            log_odds = np.repeat(shifts[:, None], len(self.inclusion), axis=1)
        else:
            shifts = np.arange(-7.0, 0.1, 0.5) if self._capped else np.zeros(1)
            log_odds = logit(self.inclusion) + shifts[:, None]
        rng = np.random.default_rng(0)
        count = max(_DRAWS // len(shifts), _DRAWS_A_SHIFT)
        drawn = np.zeros((len(shifts), count, len(self.inclusion)), dtype=bool)
        for rows, probability in zip(drawn, expit(log_odds), strict=True):
            for term, parents, needed in self._in_order():
                chosen = rng.random(count) < probability[term]
                rows[:, term] = chosen & (rows[:, list(parents)].sum(axis=1) >= needed)
        log_weights = []
        for rows in drawn:
            parts = rows @ log_odds.T - self._eligible(rows) @ np.logaddexp(0, log_odds.T)
            log_weights.append(self(rows) - logsumexp(parts, axis=1))
        return _mean(np.concatenate(drawn), np.concatenate(log_weights))


def _mean(rows: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    weights = softmax(log_weights)
    return np.array([weights[column].sum() for column in rows.T])


def _capped_marginal(log_odds: np.ndarray, cap: int) -> np.ndarray:
    """A term is in with odds of its own times P(the others leave room) / P(they fit the cap)."""
    values, first, inverse = np.unique(log_odds, return_index=True, return_inverse=True)
    # For each distinct term: the log of the summed odds of the others' subsets, by size.
    sums = np.full((len(values), cap + 1), -np.inf)
    sums[:, 0] = 0.0
    for term, value in enumerate(log_odds):
        others = first != term
        sums[others, 1:] = np.logaddexp(sums[others, 1:], sums[others, :-1] + value)
    return expit(values + logsumexp(sums[:, :-1], axis=1) - logsumexp(sums, axis=1))[inverse]


class ChoicePrior:
    """The terms' prior times an independent weight for each of several alternatives.

    The alternative's number is written in binary after the terms. Every pattern of those digits is
    a block flip, so each alternative is one symmetric move from each other. Spare numbers have no
    prior mass.
    """

    def __init__(self, terms: ModelPrior, weights: Sequence[float]) -> None:
        self.terms, self.n_terms = terms, len(terms.inclusion)
        log_weights = np.log(weights)
        log_weights -= np.logaddexp.reduce(log_weights)
        self.weights = np.exp(log_weights)
        digits = (len(weights) - 1).bit_length()
        self.n_bits = self.n_terms + digits
        self.block_flips = [k << self.n_terms for k in range(2**digits) if k.bit_count() > 1]
        self._log_weights = np.append(log_weights, np.full(2**digits - len(weights), -np.inf))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        terms, choices = self.split(rows)
        return self.terms(terms) + self._log_weights[choices]

    def join(self, terms: int, choice: int) -> int:
        return terms | choice << self.n_terms

    def split(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of terms, and the number of each row's alternative."""
        digits = rows[:, self.n_terms :]
        return rows[:, : self.n_terms], digits @ (1 << np.arange(digits.shape[1]))

    def allowed(self, most: int) -> Sequence[int] | None:
        choices = range(len(self.weights))
        models = self.terms.allowed(most // len(choices))
        return models and [self.join(terms, choice) for choice in choices for terms in models]
