"""Bends the proposal along coefficients whose posterior is skewed.

Where a covariate separates the data, its coefficient has a wall on one side and only the prior on
the other. No ellipse fits several such at once, but each can be straightened by itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

_KNOTS = np.linspace(-2.5, 2.5, 11)
_LINE = np.sinh(np.linspace(-4.5, 4.5, 64))
# A wall moves a little with the other parameters, so the proposal must not stop dead at it.
_LEAST_SLOPE = 0.3
_STRAIGHT = 0.25


class Warp(NamedTuple):
    """Along `direction`, a piecewise linear map that takes `_KNOTS` to `images`."""

    direction: np.ndarray
    images: np.ndarray


def bend(warps: list[Warp], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row of z through all the warps, the last first, and the log Jacobian."""
    log_jacobian = np.zeros(len(z))
    for direction, images in reversed(warps):
        along = z @ direction
        piece = np.searchsorted(_KNOTS[1:-1], along)
        slope = (np.diff(images) / np.diff(_KNOTS))[piece]
        z = z + np.outer(images[piece] + slope * (along - _KNOTS[piece]) - along, direction)
        log_jacobian += np.log(slope)
    return z, log_jacobian


def straighten(
    log_density: Callable[[np.ndarray], np.ndarray], directions: np.ndarray
) -> list[Warp]:
    """Warps under which the density is nearly standard normal on a line along each direction."""
    warps: list[Warp] = []
    for direction in directions:
        z, log_jacobian = bend(warps, np.outer(_LINE, direction))
        level = np.nan_to_num(log_density(z) + log_jacobian, nan=-np.inf)
        height = np.exp(level - level.max())
        mass = np.append(0, np.cumsum((height[1:] + height[:-1]) * np.diff(_LINE)))
        quantiles = np.interp(ndtr(_KNOTS) * mass[-1], mass, _LINE)
        if np.abs(quantiles - _KNOTS).max() > _STRAIGHT:
            rises = np.maximum(np.diff(quantiles), _LEAST_SLOPE * np.diff(_KNOTS))
            images, middle = np.append(0, np.cumsum(rises)), len(_KNOTS) // 2
            warps.append(Warp(direction, images + quantiles[middle] - images[middle]))
    return warps
