"""The posterior of theta, as marginals need it: in less time if large, more finely if wide."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bayesmeth._design.design import Design
from bayesmeth._errors import FitError
from bayesmeth._native import quadrature
from bayesmeth._native.engine import Engine
from bayesmeth._native.integration import Integrated
from bayesmeth._native.marginals.points import on_spheres

_LARGE = 5000  # fitted sites
_WIDE = 0.5  # a standard deviation of theta


def explore(design: Design, method: str, integration: str = "auto") -> Integrated:
    engine = Engine(design, method)
    if method == "ep" and engine.free and design.fitted.sum() > _LARGE:
        # A lattice would take ten times as long, for a gain that shows in the evidence alone.
        with suppress(FitError):
            if integration == "auto" and (integrated := engine.integrate("ccd")).converged:
                return integrated
    integrated = engine.integrate(integration)
    return _refine(engine, integrated) if integration == "auto" else integrated


def _refine(engine: Engine, integrated: Integrated) -> Integrated:
    """A few nodes that suffice for the evidence miss the moments of exp(theta) in a wide mode."""
    d, modes = len(engine.free), integrated.modes
    if not (0 < d <= quadrature.MAX_LATTICE_DIMENSION and on_spheres(integrated)):
        return integrated
    if np.linalg.norm(modes[0].scale, axis=1).max() < _WIDE:
        return integrated
    finer = quadrature.lattice(
        Engine.log_density,
        engine,
        modes,
        engine.starts.widest_spacing,
        1.25,
        5.0 + d,
        engine.budget,
    )
    if not np.isfinite(finer.error):
        return integrated
    return replace(
        integrated, theta=finer.theta, weight=np.exp(finer.log_weight - finer.log_evidence)
    )
