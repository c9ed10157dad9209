"""Models that pair a set of terms with one of several alternatives.

The alternative's number is written in binary after the terms. Every pattern of those digits is a
leap, so each alternative is one symmetric move from each other. Spare numbers have no prior mass.
"""

from collections.abc import Sequence

import numpy as np

from bayesmeth._search.priors import ModelPrior


class ChoicePrior:
    """The terms' prior times an independent weight for each alternative."""

    def __init__(self, terms: ModelPrior, weights: Sequence[float]) -> None:
        self.terms, self.n_terms = terms, len(terms.inclusion)
        log_weights = np.log(weights)
        log_weights -= np.logaddexp.reduce(log_weights)
        self.weights = np.exp(log_weights)
        digits = (len(weights) - 1).bit_length()
        self.n_bits = self.n_terms + digits
        self.leaps = [mask << self.n_terms for mask in range(2**digits) if mask.bit_count() > 1]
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
