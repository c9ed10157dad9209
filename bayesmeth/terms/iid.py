"""Independent noise at each site, of variance 1 / precision."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesmeth.terms.base import Places, Term


class Independent(Term):
    def covariance(self, theta: Sequence[float], places: Places) -> np.ndarray:
        return np.exp(-theta[0]) * np.eye(len(places.segment))

    def draw(self, theta: Sequence[float], places: Places, rng: np.random.Generator) -> np.ndarray:
        return np.exp(-theta[0] / 2) * rng.standard_normal(len(places.segment))

    stan = "return rep_matrix(exp(-theta[1]), rows(gap), 1);"

    def conditionals(self, xp: Any, theta: Any, gap: Any, history: Any) -> tuple[list[Any], Any]:
        return [], xp.exp(-theta[0]) * np.ones_like(gap)
