"""What the samplers are told in advance. It says where to look, and enters no density."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bayesmeth._mcmc.guide import (
    Preconditioner,
    PseudoObservations,
    precondition,
    rough_observations,
)
from bayesmeth._mcmc.layout import Layout


@dataclass(frozen=True, eq=False)
class Peak:
    """A mode of the hyperparameters: theta is about centre + scale @ z, z standard normal."""

    centre: np.ndarray
    scale: np.ndarray
    share: float  # of the posterior mass


@dataclass(frozen=True, eq=False)
class Approximation:
    """The peaks, heaviest first, and a stand-in for the likelihood at each row of theta."""

    peaks: Sequence[Peak]
    observe: Callable[[np.ndarray], Iterable[PseudoObservations]]

    def preconditioner(self, layout: Layout, peak: Peak) -> Preconditioner:
        (observations,) = self.observe(peak.centre[None])
        return precondition(layout, peak.centre, observations)


def rough_approximation(layout: Layout) -> Approximation:
    """From the data alone, without a fit."""
    d = len(layout.free)
    peak = Peak(np.zeros(d), np.eye(d), 1.0)
    return Approximation([peak], lambda rows: [rough_observations(layout, row) for row in rows])


def nearest_peak(peaks: Sequence[Peak], theta: np.ndarray) -> np.ndarray:
    """For each theta on the last axis, the index of the peak that is fewest deviations away."""
    distances = [
        np.linalg.norm((theta - peak.centre) @ np.linalg.inv(peak.scale).T, axis=-1)
        for peak in peaks
    ]
    return np.argmin(distances, axis=0)
