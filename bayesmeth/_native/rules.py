"""Point sets on spheres, for differentiating and integrating near a mode, in standard units z."""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np


class Rules(NamedTuple):
    """The centre, an inner sphere and an outer one integrate smooth functions against N(0, I)."""

    inner: np.ndarray  # [m, d] unit vectors: the fewest that give a gradient and a Hessian
    fit: np.ndarray  # [d + d * d, m]: from rises along `inner` to the gradient and the Hessian
    outer: np.ndarray  # [k, d] unit vectors: a central composite design
    radii: tuple[float, float]
    weights: tuple[float, float, float]  # of the centre and each whole sphere


@cache
def rules(d: int) -> Rules:
    inner = _inner_directions(d)
    squares = np.einsum("mi,mj->mij", inner, inner).reshape(len(inner), d * d)
    # Gauss-Radau in u = |z|^2 / 2, which is Gamma(d / 2): exact to degree 4 in u.
    shape = d / 2
    near, far = shape + 2 - math.sqrt(shape + 2), shape + 2 + math.sqrt(shape + 2)
    far_weight = shape * (shape + 1 - near) / (far * (far - near))
    near_weight = (shape - far_weight * far) / near
    return Rules(
        inner,
        np.ascontiguousarray(np.linalg.pinv(np.hstack([inner, squares / 2]))),
        _composite_directions(d),
        (math.sqrt(2 * near), math.sqrt(2 * far)),
        (1 - near_weight - far_weight, near_weight, far_weight),
    )


def _inner_directions(d: int) -> np.ndarray:
    """The d (d + 1) edges of a regular simplex; in the plane a heptagon, to fill the lanes."""
    if d == 2:
        angles = 2 * np.pi * np.arange(7) / 7
        return np.column_stack([np.cos(angles), np.sin(angles)])
    vertices = np.linalg.qr(np.eye(d + 1) - 1 / (d + 1))[0][:, :d]
    edges = [a - b for a, b in itertools.permutations(vertices, 2)]
    return np.array(edges).reshape(d * (d + 1), d) / math.sqrt(2)


def _composite_directions(d: int) -> np.ndarray:
    """The axes and the corners of a cube: from five dimensions half of them, of resolution V."""
    axes = np.vstack([np.eye(d), -np.eye(d)])
    if d < 2:
        return axes
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=d)))
    if d >= 5:
        corners = corners[corners.prod(axis=1) > 0]
    return np.vstack([axes, corners / math.sqrt(d)])
