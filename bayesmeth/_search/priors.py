"""Priors over models, as functions from bool[models, terms] to log probabilities."""

import numpy as np

from bayesmeth._search.ledger import BatchFunction


def bernoulli(inclusion: np.ndarray) -> BatchFunction:
    """Each term is in with its own probability, strictly between 0 and 1."""
    present, absent = np.log(inclusion), np.log1p(-inclusion)
    return lambda rows: np.where(rows, present, absent).sum(axis=1)
