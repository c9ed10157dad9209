"""Skewed marginals from a third cumulant, and the sums of cubed covariances that give it."""

from functools import cache

import numpy as np
from scipy.special import log_ndtr

from bayesmeth._core.jit import kernel
from bayesmeth._core.kalman import KalmanSolver
from bayesmeth._core.marginals import tables
from bayesmeth._core.marginals.gaussian import GaussianFit

_STRONG, _MOST_STRONG = 0.25, 4  # a correlation of a site with a direction of the coefficients
_SHAPES = np.sinh(np.linspace(0, 3, 61))


def skew_normal(mean: np.ndarray, sd: np.ndarray, skewness: np.ndarray) -> np.ndarray:
    """Tables of skew-normal distributions. A skewness beyond their range, about 1, is cut."""
    reached, standard = _standard_skew_normals()
    place = np.interp(np.abs(skewness), reached, np.arange(len(reached)))
    below = np.minimum(place.astype(int), len(reached) - 2)
    along = (place - below)[:, None]
    shape = (1 - along) * standard[below] + along * standard[below + 1]
    shape = np.where(skewness[:, None] < 0, -shape[:, ::-1], shape)
    return mean[:, None] + sd[:, None] * shape


@cache
def _standard_skew_normals() -> tuple[np.ndarray, np.ndarray]:
    """The skewness of each of `_SHAPES`, and its table at mean 0 and variance 1."""
    grid, step = np.linspace(-6, 6, 601, retstep=True)
    standard = np.empty((len(_SHAPES), len(tables.SCORES)))
    for shape, table in zip(_SHAPES, standard, strict=True):
        log_density = np.maximum(log_ndtr(shape * grid) - grid**2 / 2, -200)
        tables.from_grid(grid[0], step, log_density, np.exp(log_density), table)
    standard[0] = tables.SCORES
    mean = _SHAPES * np.sqrt(2 / np.pi / (1 + _SHAPES**2))
    sd = np.sqrt(1 - mean**2)
    return (4 - np.pi) / 2 * (mean / sd) ** 3, (standard - mean[:, None]) / sd[:, None]


def skewness_from_others(
    solver: KalmanSolver, gaussian: GaussianFit, shared: np.ndarray
) -> np.ndarray:
    """What the other sites' tilted distributions add to each site's skewness, to first order.

    The arguments are those of `cubed_covariances`. Only strong loadings are worth their cost.
    """
    if not gaussian.third.any():
        return np.zeros(len(gaussian.mean))
    sd = np.sqrt(gaussian.variance)
    if shared.size:
        unit = shared / sd[:, None]
        axes = np.linalg.eigh(np.einsum("ti,tj->ij", unit * (unit**2).sum(1)[:, None], unit))[1]
        shared = shared @ axes[:, np.abs(unit @ axes).max(axis=0) > _STRONG][:, -_MOST_STRONG:]
    return (
        cubed_covariances(solver, gaussian, gaussian.third, shared) / sd**3 - gaussian.third * sd**3
    )


def cubed_covariances(
    solver: KalmanSolver, gaussian: GaussianFit, third: np.ndarray, shared: np.ndarray
) -> np.ndarray:
    """For each site i, the sum over all sites j of third_j cov(eta_i, eta_j)^3, in O(T p^3).

    For i < j the covariance is g_j' G_(j-1) ... G_(i+1) h_i + u_j'u_i: the filter's response to a
    pull at i, and the coefficients' part. So its cube is carried along the genome as a tensor.
    `solver` has filtered `gaussian`, and `shared` has the u, as from `loadings`.
    """
    covariance, shrink = (
        solver.track.covariance[: len(third), :, 0],
        solver.track.shrink[: len(third), :1],
    )
    order = covariance.shape[1]
    onward = solver.prior.transition[..., 0][np.roll(solver.steps.kind, -1)]
    precision = gaussian.weight * shrink[:, 0]
    forget = np.eye(order) - (precision[:, None] * covariance)[..., None] * np.eye(order)[0]
    step = onward @ forget

    # N_t, the information on the next site's state from all later sites.
    later = np.zeros_like(step)
    _gather_information(step, precision, later)
    source = shrink * np.einsum("tij,tj->ti", onward, covariance)
    sensor = shrink * np.eye(order)[0] - np.einsum("tji,tjk,tk->ti", step, later, source)

    total = third * gaussian.variance**3
    source, sensor = np.hstack([source, shared]), np.hstack([sensor, shared])
    backwards = (each[::-1].copy() for each in (step.transpose(0, 2, 1), sensor, source, third))
    return total + _sweep(step, source, sensor, third) + _sweep(*backwards)[::-1]


@kernel
def _gather_information(step: np.ndarray, precision: np.ndarray, later: np.ndarray) -> None:
    """N_(t-1) = G_t' N_t G_t + precision_t e_1 e_1'"""
    order = step.shape[1]
    for t in range(len(step) - 1, 0, -1):
        later[t - 1, 0, 0] = precision[t]
        for i in range(order):
            for j in range(order):
                for k in range(order):
                    for m in range(order):
                        later[t - 1, i, j] += step[t, k, i] * later[t, k, m] * step[t, m, j]


def _sweep(
    step: np.ndarray, source: np.ndarray, sensor: np.ndarray, third: np.ndarray
) -> np.ndarray:
    size, out = source.shape[1], np.zeros(len(third))
    _carry_cubes(step, source, sensor, third, np.zeros(size**3), np.empty(step.shape[1]), out)
    return out


@kernel
def _carry_cubes(
    step: np.ndarray,
    source: np.ndarray,
    sensor: np.ndarray,
    third: np.ndarray,
    tensor: np.ndarray,
    old: np.ndarray,
    out: np.ndarray,
) -> None:
    """At each site: read the tensor, move its state's part on along each axis, and add the site."""
    order, size = step.shape[1], source.shape[1]
    for t in range(len(third)):
        for a in range(size):
            for b in range(size):
                start, total = (a * size + b) * size, 0.0
                for c in range(size):
                    total += tensor[start + c] * sensor[t, c]
                out[t] += total * sensor[t, a] * sensor[t, b]
        along, first, second = 1, size, size * size
        for _ in range(3):
            for a in range(size):
                for b in range(size):
                    start = a * first + b * second
                    for j in range(order):
                        old[j] = tensor[start + j * along]
                    for i in range(order):
                        total = 0.0
                        for j in range(order):
                            total += step[t, i, j] * old[j]
                        tensor[start + i * along] = total
            along, first, second = first, second, along
        for a in range(size if third[t] != 0 else 0):
            for b in range(size):
                start, scale = (a * size + b) * size, third[t] * source[t, a] * source[t, b]
                for c in range(size):
                    tensor[start + c] += scale * source[t, c]
