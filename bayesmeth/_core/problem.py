"""One model on its sites, with the memory to evaluate it: what the compiled evaluators take."""

from typing import Any, NamedTuple

import numpy as np

from bayesmeth._core.basis import Basis
from bayesmeth._core.families import Observations
from bayesmeth._core.hyperparameters import Hyperprior, load
from bayesmeth._core.jit import compiled, inline, kernel
from bayesmeth._core.lanes import WIDTH, at_least, at_most, lanes
from bayesmeth._core.processes import StateSpace, Steps, tabulate
from bayesmeth._core.workspace import Workspace

# How far in theta the trend across the lanes is trusted.
REACH = 1.5


class Problem(NamedTuple):
    observed: Observations
    steps: Steps
    layout: Hyperprior
    basis: Basis
    prior: StateSpace
    work: Workspace
    warm: np.ndarray  # bool[1]: whether the factors are those of the points in `prior.theta`


@compiled
def move_to(
    layout: Hyperprior, steps: Steps, prior: StateSpace, theta: np.ndarray
) -> tuple[Any, float]:
    """Load up to eight new points.

    Returns weights that predict any quantity in the new lanes from its values in the old ones, by
    linear regression on theta, and the greatest distance from the old lanes' mean.
    """
    d = len(layout.role)
    old, mean = np.empty((d, WIDTH)), np.zeros(d)
    for k in range(d):
        for lane in range(WIDTH):
            mean[k] += prior.theta[layout.role[k], lane] / WIDTH
        for lane in range(WIDTH):
            old[k, lane] = prior.theta[layout.role[k], lane] - mean[k]
    load(layout, theta, prior)
    tabulate(steps, prior)

    new, farthest = np.empty((d, WIDTH)), 0.0
    for lane in range(WIDTH):
        distance = 0.0
        for k in range(d):
            new[k, lane] = prior.theta[layout.role[k], lane] - mean[k]
            distance += new[k, lane] ** 2
        farthest = max(farthest, np.sqrt(distance))
        for k in range(d):
            new[k, lane] *= REACH / max(REACH, np.sqrt(distance)) * (distance < (3 * REACH) ** 2)
    weights = np.full((WIDTH, WIDTH), 1 / WIDTH)
    for k in range(d):  # Gram-Schmidt on the old points; the ridge tames a direction they lack
        norm = 1e-4 + 1e-3 * min(farthest, REACH) ** 2
        for lane in range(WIDTH):
            norm += old[k, lane] ** 2
        for i in range(WIDTH):
            for lane in range(WIDTH):
                weights[i, lane] += old[k, i] * new[k, lane] / norm
        for later in range(k + 1, d):
            overlap = 0.0
            for lane in range(WIDTH):
                overlap += old[k, lane] * old[later, lane] / norm
            for lane in range(WIDTH):
                old[later, lane] -= overlap * old[k, lane]
                new[later, lane] -= overlap * new[k, lane]
    return weights, farthest


@inline
def predict(weights: Any, values: np.ndarray, t: int) -> Any:
    total = weights[0] * values[t, 0]
    for lane in range(1, WIDTH):
        total += weights[lane] * values[t, lane]
    return total


@inline
def within_reach(observed: Observations, t: int, old: Any, new: Any, radius: float) -> Any:
    """`new`, held within `radius` of `old` wherever the likelihood's curvature can change."""
    highest = at_least(old, observed.low_tail[t]) + radius
    lowest = at_most(old, observed.high_tail[t]) - radius
    return at_most(at_least(new, lowest), highest)


@kernel
def start_cold(observed: Observations, work: Workspace) -> None:
    """Leave nothing of earlier work that could reach the result."""
    for t in range(len(observed.start)):
        lanes(work.factors.centre)[t] = lanes(work.track.mean)[t] = observed.start[t]
        lanes(work.factors.weight)[t] = lanes(work.track.offset)[t] = 0.0
    for j in range(len(work.normal.coefficients)):
        lanes(work.normal.coefficients)[j] = 0.0
