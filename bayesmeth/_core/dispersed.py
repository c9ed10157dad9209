"""A second search for the modes of theta, which knows nothing of the first.

The reference methods sample around the modes that the approximations find. If those miss one, all
agree on a wrong number. So they also climb from draws of the prior, and from points spread far
beyond it, where the mass lies if prior and data conflict.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesmeth._core.ascent import Peak, peaks_from
from bayesmeth._core.engine import Engine
from bayesmeth._core.hyperparameters import NEGLIGIBLE, first_point
from bayesmeth._core.integration import Integrated, LogDensity, integrate_around
from bayesmeth._core.modes import SETTLED, Mode, optimise, rules
from bayesmeth._design.design import Design

_STARTS, _STARTS_AN_AXIS = 8, 4
_REACH = 15.0  # in theta, from a guess at the data's scale
_DEEPEST = NEGLIGIBLE + 20.0  # Laplace's method and EP can differ by most of this.
_NOTICED, _WORTH_A_WARNING = 0.01, 0.05  # shares of the mass


class SecondSearch(NamedTuple):
    """The fields are diagnostics of the reference methods."""

    dispersed_starts: int = 0
    missed_mass: float = 0.0  # the share of the posterior that the first search did not find

    def notes(self) -> list[str]:
        if self.missed_mass < _WORTH_A_WARNING:
            return []
        return [
            f"starts dispersed from the prior found a mode with {self.missed_mass:.0%} of the "
            "posterior mass that the methods 'laplace' and 'ep' miss; this result includes it, "
            "and theirs are wrong for this model"
        ]


def dispersed_peaks(design: Design) -> tuple[list[Peak], int]:
    """By Laplace's method, and the number of starts. They are the same in every run."""
    rng, guess, d = np.random.default_rng(0), first_point(design), len(design.free)
    count = _STARTS + _STARTS_AN_AXIS * d
    priors = [each.distribution for each in design.free if each.distribution]
    with np.errstate(all="ignore"):
        drawn = np.array([[prior.draw(rng) for prior in priors] for _ in range(count // 4)])
        # A Latin hypercube.
        strata = rng.permuted(np.tile(np.linspace(-1, 1, count - len(drawn) - 1), (d, 1)), axis=1)
        points = np.vstack([guess, drawn.clip(-2 * _REACH, 2 * _REACH), guess + _REACH * strata.T])
        return peaks_from(Engine(design).log_density, points), count


def searched_again(
    engine: Engine, log_density: LogDensity, first: Integrated
) -> tuple[Integrated, SecondSearch]:
    """The integral `first` of `log_density`, with any mode that it has missed."""
    if not (d := len(engine.free)):
        return first, SecondSearch()
    (peaks, count), modes = dispersed_peaks(engine.design), list(first.modes)
    covered = first.theta[first.weight > 1e-6]
    for peak in peaks:
        if peak.height < peaks[0].height - _DEEPEST or any(map(peak.is_near, covered)):
            continue
        unvisited, floor = np.full(1, -math.inf), first.log_evidence - NEGLIGIBLE
        scale = np.linalg.cholesky(peak.covariance)
        start = Mode(peak.theta, scale, unvisited, -math.inf, np.empty(0))
        mode, outcome = optimise(log_density, rules(d), start, modes, floor)
        if outcome == SETTLED and mode.log_mass > floor:
            modes.append(mode)
    if len(modes) == len(first.modes):
        return first, SecondSearch(count)
    modes.sort(key=lambda mode: -mode.log_mass)
    modes = [mode for mode in modes if mode.log_mass > modes[0].log_mass - NEGLIGIBLE]
    whole = integrate_around(modes, log_density, engine.starts, "auto", engine.budget)
    missed = -math.expm1(min(first.log_evidence - whole.log_evidence, 0.0))
    return (
        (whole, SecondSearch(count, missed)) if missed > _NOTICED else (first, SecondSearch(count))
    )
