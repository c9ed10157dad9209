"""The design, centred and rotated so that its normal equations can be solved.

Collinear covariates at a scale of 1e5 give a condition number of 1e16. The coefficients' prior is
isotropic, so any rotation leaves the model as it is; the one onto the singular vectors gives each
scale its own column, which a Cholesky factor then handles without loss.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf

from bayesmeth._core.jit import compiled
from bayesmeth._core.structs import struct


@struct
class Candidates(NamedTuple):
    """Every column that a model may hold."""

    centred: np.ndarray  # [p, T]
    mean: np.ndarray  # [p]
    triangle: np.ndarray  # [p, <= p]: R' of the fitted rows' QR, which has their inner products
    intercept_precision: float  # 0 if flat


class Basis(NamedTuple):
    """eta = x'c + delta + zeta, where (intercept, coefficients) = `back` c.

    All of c but its first entry has the coefficients' shared precision.
    """

    x: np.ndarray  # [1 + columns, T]; the first row is ones
    back: np.ndarray
    intercept_precision: float


def candidates(x: np.ndarray, fitted: np.ndarray, intercept_precision: float) -> Candidates:
    mean = x[fitted].sum(axis=0) / np.count_nonzero(fitted)
    centred = np.ascontiguousarray((x - mean).T)
    packed = dgeqrf(centred[:, fitted].T)[0][: len(mean)].T if len(mean) else np.empty((0, 0))
    lower = np.arange(len(mean))[:, None] >= np.arange(packed.shape[1])
    return Candidates(
        centred, mean, np.ascontiguousarray(packed * lower), float(intercept_precision)
    )


@compiled
def rotate(candidates: Candidates, chosen: np.ndarray) -> Basis:
    """The basis for the columns whose indices are `chosen`."""
    p, n_sites = len(chosen), candidates.centred.shape[1]
    rows = np.empty((p, candidates.triangle.shape[1]))
    for j in range(p):
        for k in range(rows.shape[1]):
            rows[j, k] = candidates.triangle[chosen[j], k]
    rotation = orthogonalise(rows)
    x, back = np.zeros((p + 1, n_sites)), np.zeros((p + 1, p + 1))
    x[0], back[0, 0] = 1.0, 1.0
    for j in range(p):
        for k in range(p):
            weight, column, target = rotation[j, k], candidates.centred[chosen[k]], x[j + 1]
            back[k + 1, j + 1] = weight
            back[0, j + 1] -= weight * candidates.mean[chosen[k]]
            for t in range(n_sites):
                target[t] += weight * column[t]
    return Basis(x, back, candidates.intercept_precision)


@compiled
def orthogonalise(rows: np.ndarray) -> np.ndarray:
    """One-sided Jacobi: turn `rows` in place until they are orthogonal, and return the rotation.

    It is accurate for each row at its own scale, and unlike LAPACK's it starts no threads.
    """
    n, length = rows.shape
    rotation = np.zeros((n, n))
    for i in range(n):
        rotation[i, i] = 1.0
    for _ in range(30):
        turned = False
        for i in range(n):
            for j in range(i):
                a, b, c = 0.0, 0.0, 0.0
                for k in range(length):
                    a += rows[i, k] ** 2
                    b += rows[j, k] ** 2
                    c += rows[i, k] * rows[j, k]
                # A row that is rounding error beside the other has no direction worth finding.
                if not c * c > 1e-16 * a * b or min(a, b) < 1e-32 * max(a, b):
                    continue
                turned = True
                zeta = (b - a) / (2 * c)
                tangent = np.copysign(1.0, zeta) / (abs(zeta) + np.sqrt(1 + zeta * zeta))
                cosine = 1 / np.sqrt(1 + tangent * tangent)
                for matrix in (rows, rotation):
                    for k in range(matrix.shape[1]):
                        u, v = matrix[i, k], matrix[j, k]
                        matrix[i, k] = cosine * (u - tangent * v)
                        matrix[j, k] = cosine * (v + tangent * u)
        if not turned:
            break
    return rotation
