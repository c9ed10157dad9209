"""The posterior of theta, as marginals need it: in less time if large, more finely if wide."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bayesmeth._design.design import Design
from bayesmeth._errors import FitError
from bayesmeth._native import quadrature
from bayesmeth._native.engine import Engine
from bayesmeth._native.hyperparameters import Starts
from bayesmeth._native.integration import Integrated
from bayesmeth._native.marginals.points import on_spheres
from bayesmeth._native.modes import find_modes
from bayesmeth._native.rules import rules

_LARGE = 5000  # fitted sites
_WIDE = 0.5  # a standard deviation of theta


def explore(design: Design, method: str, integration: str = "auto") -> Integrated:
    engine = Engine(design, method)
    if method == "ep" and engine.free and design.fitted.sum() > _LARGE:
        engine.starts = _better_starts(engine)
        # A lattice would take ten times as long, for a gain that shows in the evidence alone.
        with suppress(FitError):
            if integration == "auto" and (integrated := engine.integrate("ccd")).converged:
                return integrated
    integrated = engine.integrate(integration)
    return _refine(engine, integrated) if integration == "auto" else integrated


def _better_starts(engine: Engine) -> Starts:
    """Laplace climbs many times faster, and ends near EP's modes.

    It misjudges modes with a process switched off against the others, so EP tries those itself.
    """
    starts = engine.starts
    first = np.cumsum(np.isnan(starts.theta).any(axis=1)) == 0
    own = starts._replace(theta=starts.theta[first], parents=starts.parents[np.ix_(first, first)])
    laplace = Engine(engine.design)
    if not (modes := find_modes(Engine.log_density, laplace, rules(len(engine.free)), own)):
        return starts
    return starts._replace(
        theta=np.vstack([*(mode.centre for mode in modes), starts.theta[~first]]),
        parents=np.pad(starts.parents[np.ix_(~first, ~first)], (len(modes), 0)),
    )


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
        6.5 + d,
        engine.budget,
    )
    if not np.isfinite(finer.error):
        return integrated
    return replace(
        integrated, theta=finer.theta, weight=np.exp(finer.log_weight - finer.log_evidence)
    )
