"""Independent noise at each site, of variance 1 / precision."""

from collections.abc import Sequence

import numpy as np

from bayesmeth.terms.base import Places, Term


class Independent(Term):
    def covariance(self, theta: Sequence[float], places: Places) -> np.ndarray:
        return np.exp(-theta[0]) * np.eye(len(places.segment))

    def draw(self, theta: Sequence[float], places: Places, rng: np.random.Generator) -> np.ndarray:
        return np.exp(-theta[0] / 2) * rng.standard_normal(len(places.segment))
