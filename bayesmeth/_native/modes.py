"""A mode of p(y, theta), and the geometry of the stencil around it."""

import math
from typing import NamedTuple

import numpy as np

from bayesmeth._native.basis import orthogonalise
from bayesmeth._native.jit import compiled
from bayesmeth._native.rules import Rules

TOLERANCE = 0.02  # of a log density that enters an integral


class Mode(NamedTuple):
    centre: np.ndarray  # [d]
    scale: np.ndarray  # [d, d]: theta = centre + scale z, and z is roughly standard normal
    values: np.ndarray  # the log density at the centre, then on the inner sphere
    log_mass: float  # roughly
    outer_values: np.ndarray  # on the outer sphere, if they were taken


class Quadratic(NamedTuple):
    """The quadratic through a stencil, along its principal axes."""

    axes: np.ndarray  # [d, d], rows
    slope: np.ndarray
    curvature: np.ndarray  # positive where concave


@compiled
def sphere(centre: np.ndarray, scale: np.ndarray, unit: np.ndarray, radius: float) -> np.ndarray:
    """The centre, then centre + scale z for z = `radius` times each row of `unit`."""
    points = np.empty((len(unit) + 1, len(centre)))
    for m in range(len(points)):
        for i in range(len(centre)):
            points[m, i] = centre[i]
            for j in range(len(centre) if m else 0):
                points[m, i] += radius * scale[i, j] * unit[m - 1, j]
    return points


@compiled
def fit_quadratic(rules: Rules, values: np.ndarray, radius: float) -> Quadratic:
    d = rules.inner.shape[1]
    fitted = np.zeros(len(rules.fit))
    for i in range(len(fitted)):
        for m in range(len(rules.inner)):
            fitted[i] += rules.fit[i, m] * (values[m + 1] - values[0])
    # A shift makes the matrix definite, and then its singular vectors are its eigenvectors.
    matrix, shift = np.empty((d, d)), 1e-9
    for i in range(d * d):
        matrix[i // d, i % d] = -fitted[d + i] / radius**2
        shift += abs(fitted[d + i]) / radius**2
    for i in range(d):
        matrix[i, i] += shift
    axes, slope, curvature = orthogonalise(matrix), np.zeros(d), np.full(d, -shift)
    for i in range(d):
        for j in range(d):
            slope[i] += axes[i, j] * fitted[j] / radius
            curvature[i] += axes[i, j] * matrix[i, j]
    return Quadratic(axes, slope, curvature)


@compiled
def log_volume(scale: np.ndarray) -> float:
    """log |det(scale)| (2 pi)^(d / 2): the log integral of the Gaussian of height 1."""
    rows, total = scale.copy(), 0.0
    orthogonalise(rows)
    for i in range(len(rows)):
        length = 0.0
        for j in range(len(rows)):
            length += rows[i, j] ** 2
        total += 0.5 * math.log(2 * math.pi * length)
    return total


@compiled
def distance(mode: Mode, theta: np.ndarray) -> float:
    """|z| for theta = centre + scale z."""
    rows, total = mode.scale.copy(), 0.0
    rotation = orthogonalise(rows)
    for i in range(len(theta)):
        along, length = 0.0, 0.0
        for j in range(len(theta)):
            along += rotation[i, j] * (theta[j] - mode.centre[j])
            length += rows[i, j] ** 2
        total += along**2 / length
    return math.sqrt(total)
