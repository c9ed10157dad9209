"""The memory that one evaluation works in. Each array's last axis is the eight lanes."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bayesmeth._core.lanes import MAX_ORDER, allocate

TILE = 32  # sites whose filtered columns are held at once, to stay in the first-level cache
SCORE = 0


class Factors(NamedTuple):
    """Each site's likelihood, stood in for by exp(slope u - weight u^2 / 2), u = eta - centre."""

    centre: np.ndarray
    slope: np.ndarray
    weight: np.ndarray


class FilterState(NamedTuple):
    """What the filter leaves for the smoother. All is given the coefficients and earlier sites."""

    offset: np.ndarray  # [T]: x'c
    covariance: np.ndarray  # [T, order]: of the state with delta_t
    shrink: np.ndarray  # [T]: f = 1 / (1 + weight * variance of eta_t)
    mean: np.ndarray  # [T]: of eta_t; the smoother replaces it with the mean given all sites
    columns: np.ndarray  # [p, order]: the state's mean, were each column of x the data
    # For the sites of one tile:
    gains: np.ndarray  # [TILE, 4]: the weight in the Gram matrix, the Kalman gain, a scalar step
    tile: np.ndarray  # [TILE, 1 + p]: the SCORE, then each column's innovation times that weight
    pair: np.ndarray  # [TILE, 2]: two columns' innovations


class NormalEquations(NamedTuple):
    """The normal equations of the coefficients, with delta and zeta summed out."""

    coefficients: np.ndarray  # [p]: the point of expansion, c
    gram: np.ndarray  # [p, p], lower; `solve` replaces it with the Cholesky factor
    gradient: np.ndarray  # [p]; `solve` replaces it with the step to the mean
    totals: np.ndarray  # [2]: the log integral is totals[EXPONENT] + totals[VOLUME]


EXPONENT, VOLUME = range(2)


class Workspace(NamedTuple):
    factors: Factors
    track: FilterState
    normal: NormalEquations


def workspace(n_sites: int, n_columns: int, order: int, dtype: type = np.float64) -> Workspace:
    """For a basis of up to `n_columns` columns, the intercept's included."""
    p = n_columns + n_columns % 2
    zeros = partial(allocate, dtype=dtype)
    return Workspace(
        Factors(zeros(n_sites), zeros(n_sites), zeros(n_sites)),
        FilterState(
            zeros(n_sites),
            zeros(n_sites, order),
            zeros(n_sites),
            zeros(n_sites),
            zeros(p, order),
            zeros(TILE, 1 + MAX_ORDER),
            zeros(TILE, p + 3),
            zeros(TILE, 2),
        ),
        NormalEquations(zeros(p), zeros(p, p), zeros(p), zeros(2)),
    )
