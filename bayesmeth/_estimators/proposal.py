"""Proposals for bridge sampling."""

from typing import Any, Protocol

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from bayesmeth._errors import FitError

_DRAWS_A_DIMENSION = 10


class Proposal(Protocol):
    """A normalised density that can be drawn from, as a frozen SciPy distribution is."""

    def rvs(self, size: int, random_state: np.random.Generator) -> Any: ...

    def logpdf(self, points: np.ndarray) -> Any: ...


class FittedNormal:
    """The normal with the draws' moments. It is diagonal if they are too few for a covariance."""

    def __init__(self, draws: np.ndarray) -> None:
        self._mean, self._sd = draws.mean(axis=0), draws.std(axis=0)
        if not self._sd.all():
            raise FitError(
                f"parameter {self._sd.argmin()} never moves in the draws; "
                "leave constants out, and check that the sampler is not stuck"
            )
        self._root = None
        if len(draws) >= _DRAWS_A_DIMENSION * draws.shape[1] > _DRAWS_A_DIMENSION:
            try:
                self._root = cholesky(np.corrcoef(draws.T), lower=True)
            except LinAlgError:
                raise FitError(
                    "a parameter is a linear function of the others; leave derived quantities out"
                ) from None

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        z = random_state.standard_normal((size, len(self._mean)))
        return self._mean + self._sd * (z if self._root is None else z @ self._root.T)

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        z, log_scale = (points - self._mean) / self._sd, np.log(self._sd).sum()
        if self._root is not None:
            z = solve_triangular(self._root, z.T, lower=True).T
            log_scale += np.log(self._root.diagonal()).sum()
        return -0.5 * (z**2 + np.log(2 * np.pi)).sum(axis=1) - log_scale
