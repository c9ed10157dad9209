"""A cheap check of the Laplace approximation on the data at hand."""

import numpy as np

from bayesmeth._design.design import Design
from bayesmeth._native import ep, pilot
from bayesmeth._native.engine import Engine

# An error of one nat changes a Bayes factor by a factor of e.
FAR_OFF = 1.0
# A site with reads whose linear predictor is still this uncertain is bounded on one side only.
_UNBOUNDED_SD, _FEW_SITES = 6.0, 3


def laplace_error(design: Design, theta: np.ndarray) -> float:
    """Laplace less EP evidence at one point of theta, such as the mode; NaN if EP fails there.

    EP's own error is a small fraction of Laplace's, so this is close to the true error.
    """
    if design.fitted.sum() >= pilot.LARGE:  # the error adds up over sites
        sample = pilot.thinned(design)
        return laplace_error(sample, theta) * float(design.fitted.sum() / sample.fitted.sum())
    engine = Engine(design)
    laplace = engine.log_density(theta[None], 1e-3)[0]
    engine.method = "ep"
    return float(laplace - engine.log_density(theta[None], 0.02)[0])


def caution(error: float, way_out: str) -> str | None:
    """What to tell the user of `laplace_error`, if anything."""
    if np.isnan(error):
        return f"the check of the Laplace approximation did not converge on these data; {way_out}"
    if abs(error) < FAR_OFF:
        return None
    return (
        f"on these data the Laplace evidence is about {abs(error):.1f} nats too "
        f"{'low' if error < 0 else 'high'}; {way_out}"
    )


def separation(engine: Engine, theta: np.ndarray) -> str | None:
    """Where the posterior is half a normal, EP errs with Laplace, and their difference hides it.

    This is the engine's last use.
    """
    if engine.design.model.response.family == "gaussian":
        return None
    if engine.method == "ep":  # its variances fall short here, and Laplace's show it better
        engine.method, engine.problem.warm[0] = "laplace", False
    engine.log_density(theta[None], 0.02)
    ep.smooth(engine.problem, engine.variances)
    count = int((engine.variances.of_eta[:, 0] > _UNBOUNDED_SD**2).sum())
    if count < _FEW_SITES:
        return None
    return (
        f"the data bound the level of {count:,} sites on one side only, as when a group has no "
        "methylated read; 'laplace' and 'ep' can then both be off by a nat or so, so use 'exact'"
    )
