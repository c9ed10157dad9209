"""The native fit, as the hints that the samplers take."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bayesmeth._core.engine import ENGINES, Engine
from bayesmeth._core.lanes import WIDTH
from bayesmeth._errors import FitError
from bayesmeth._mcmc.approximation import Approximation, Peak, rough_approximation
from bayesmeth._mcmc.guide import PseudoObservations, rough_observations
from bayesmeth._mcmc.layout import Layout

_TOLERANCE = 0.01


def approximate(layout: Layout) -> tuple[Approximation, list[str]]:
    """EP's modes and site factors, and a note if there are none to be had."""
    for method in ("ep", "laplace"):
        engine = ENGINES[method](layout.design)
        try:
            integrated = engine.integrate()
        except FitError:
            continue
        modes = zip(integrated.modes, integrated.mode_shares(), strict=True)
        peaks = [Peak(mode.centre, mode.scale, float(share)) for mode, share in modes]
        peaks.sort(key=lambda peak: -peak.share)
        return Approximation(peaks, partial(_observe, layout, engine)), []
    note = (
        "the fast fit that preconditions the sampler failed, so the chains start blind "
        "and a second mode of the hyperparameters would go unseen"
    )
    return rough_approximation(layout), [note]


def _observe(layout: Layout, engine: Engine, theta: np.ndarray) -> Iterator[PseudoObservations]:
    for first in range(0, len(theta), WIDTH):
        values = engine.log_density(theta[first : first + WIDTH], _TOLERANCE)
        factors = engine.problem.work.factors
        for lane, converged in enumerate(np.isfinite(values)):
            precision = factors.weight[:, lane].copy()
            shift = factors.slope[:, lane] + precision * factors.centre[:, lane]
            yield (
                (precision, shift) if converged else rough_observations(layout, theta[first + lane])
            )
