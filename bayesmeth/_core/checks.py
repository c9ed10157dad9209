"""How far off the deterministic methods are on the data at hand, at the cost of one run of EP."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayesmeth._core import ep
from bayesmeth._core.cubes import TooDense
from bayesmeth._core.engine import LARGE, Engine, EPEngine, thinned
from bayesmeth._core.integration import Integrated
from bayesmeth._core.lanes import WIDTH
from bayesmeth._core.solver import find_marginals, suits_filter
from bayesmeth._design.design import Design

# An error of one nat changes a Bayes factor by a factor of e.
FAR_OFF = 1.0
# A site with reads whose linear predictor is still this uncertain is bounded on one side only.
_UNBOUNDED_SD, _FEW_SITES = 6.0, 3
# What the correction leaves is of higher order in the same skewness. These multiply its part that
# adds up along the sites, and the square of the part that the coefficients share.
_OF_PAIRS, _OF_SHARED, _FLOOR = 0.1, 1.0, 0.025


class Errors(NamedTuple):
    """In nats. All are NaN if EP fails."""

    laplace_less_ep: float  # at the main mode
    laplace: float  # less corrected EP, over the modes
    ep: float  # likewise
    corrected: float  # a bound on what is left, with the error of the integral over theta


def approximation_errors(design: Design, integrated: Integrated, *, thin: bool = False) -> Errors:
    """From the modes of theta. With `thin`, many sites along one process are judged by a share of
    them."""
    of_integral = float(integrated.error) if np.isfinite(integrated.error) else 0.0
    if design.model.response.is_normal:
        return Errors(0.0, 0.0, 0.0, of_integral)
    sample = design
    while thin and suits_filter(design.model) and sample.fitted.sum() >= LARGE:
        sample = thinned(sample)
    scale, shares = design.fitted.sum() / sample.fitted.sum(), integrated.mode_shares()[:WIDTH]
    theta = np.array([mode.centre for mode in integrated.modes[:WIDTH]])
    engine = EPEngine(sample)
    gap = scale * (engine.laplace_density(theta, 1e-3) - engine.log_density(theta, 0.02))
    try:
        pairs, shared = ep.correction(engine.problem, len(theta))
    except TooDense:
        return Errors(float(gap[0]), -float(logsumexp(-gap, b=shares)), np.nan, np.nan)
    correction = scale * pairs + shared
    left = _FLOOR + _OF_PAIRS * scale * np.abs(pairs) + _OF_SHARED * shared**2
    return Errors(
        float(gap[0]),
        -float(logsumexp(correction - gap, b=shares)),
        -float(logsumexp(correction, b=shares)),
        float(shares @ left) + of_integral,
    )


def caution(approximation: str, error: float, way_out: str) -> str | None:
    """What to tell the user of an error whose sign is known, if anything."""
    if np.isnan(error):
        return f"the check of the {approximation} evidence did not converge; {way_out}"
    if abs(error) < FAR_OFF:
        return None
    return (
        f"on these data the {approximation} evidence is about {abs(error):.1f} nats too "
        f"{'low' if error < 0 else 'high'}; {way_out}"
    )


def separation(engine: Engine, theta: np.ndarray) -> str | None:
    """Where the posterior is half a normal, EP errs with Laplace, and their difference hides it.

    This is the engine's last use.
    """
    if engine.family.is_normal:
        return None
    engine.laplace_density(theta[None], 0.02)  # EP's variances fall short here
    find_marginals(engine.solver)
    count = int((engine.solver.variance[:, 0] > _UNBOUNDED_SD**2).sum())
    if count < _FEW_SITES:
        return None
    return (
        f"the data bound the level of {count:,} sites on one side only, as when a group has no "
        "methylated read; the approximations can then all be off by a nat or so, so use 'exact'"
    )
