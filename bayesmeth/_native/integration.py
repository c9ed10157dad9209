"""p(y), from any evaluator of p(y, theta), by the rule that the user chose."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesmeth._errors import FitError
from bayesmeth._native import quadrature
from bayesmeth._native.climbing import find_modes
from bayesmeth._native.hyperparameters import Starts
from bayesmeth._native.modes import Mode, fit_quadratic, log_volume, sphere
from bayesmeth._native.quadrature import ACCEPTED_ERROR, Integral, log_sum
from bayesmeth._native.rules import Rules, rules

LogDensity = Callable[[np.ndarray, float], np.ndarray]
# An answer whose estimated error of integration is above this is not called converged.
TRUSTED_ERROR = 0.1
TIGHT = 1e-7


@dataclass(frozen=True)
class Integrated:
    """The evidence, and the posterior of theta as weighted points."""

    log_evidence: float
    error: float  # of the integral over theta alone; NaN where the rule gives no estimate
    theta: np.ndarray  # [n, d], on the internal scale
    weight: np.ndarray  # [n], summing to 1
    modes: list[Mode]  # the heaviest first
    converged: bool

    def caution(self) -> str | None:
        if self.converged:
            return None
        return (
            f"the integral over the hyperparameters may be off by {self.error:.2g} nats or more, "
            "as their posterior is far from normal; try the integration 'auto' or 'grid', or "
            "tighter priors"
        )

    def mode_shares(self) -> np.ndarray:
        """The posterior probability of each mode, each point going to the nearest."""
        distances = [
            np.linalg.norm(np.linalg.solve(mode.scale, (self.theta - mode.centre).T), axis=0)
            for mode in self.modes
        ]
        return np.bincount(np.argmin(distances, axis=0), self.weight, len(self.modes))


def point_budget(n_sites: int) -> int:
    """The most points of theta that one integral may take."""
    return int(np.clip(1e8 / n_sites, 256, 8192))


def call(log_density: LogDensity, theta: np.ndarray, tolerance: float) -> np.ndarray:
    return log_density(theta, tolerance)


def integrate(log_density: LogDensity, starts: Starts, rule: str, budget: int) -> Integrated:
    """`log_density(theta[n, d], tolerance)` gives log p(y, theta), or NaN where it fails."""
    d = starts.theta.shape[1]
    if d == 0:
        value = log_density(starts.theta, TIGHT)
        modes = [Mode(np.empty(0), np.empty((0, 0)), value, value[0], np.empty(0))]
        integral = Integral(value[0], 0.0, starts.theta, value)
    elif modes := find_modes(call, log_density, rules(d), starts):
        integral = _BY_RULE[rule](log_density, rules(d), starts, modes, budget)
    else:
        raise FitError(
            "found no mode of the hyperparameters; fix them, or give them or the coefficients "
            "tighter priors, and check the scale of the covariates"
        )
    if not np.isfinite(integral.log_evidence):
        raise FitError(
            "the fit of the latent field did not converge; put the covariates on a scale near 1, "
            "or give the intercept and the coefficients tighter priors"
        )
    weight = np.exp(integral.log_weight - integral.log_evidence)
    converged = not integral.error > TRUSTED_ERROR
    return Integrated(
        float(integral.log_evidence),
        float(integral.error),
        integral.theta,
        weight,
        modes,
        converged,
    )


def _auto(
    log_density: LogDensity, rules: Rules, starts: Starts, modes: list[Mode], budget: int
) -> Integral:
    integral = quadrature.adaptive(call, log_density, rules, starts, modes, budget)
    if integral.error <= ACCEPTED_ERROR:
        return integral
    from bayesmeth._native.importance import importance  # SciPy's statistics are slow to load

    sampled = importance(log_density, modes, starts.rivals, budget // 2)
    return sampled if sampled.error < integral.error else integral


def _grid(
    log_density: LogDensity, rules: Rules, starts: Starts, modes: list[Mode], budget: int
) -> Integral:
    d = len(starts.widest_spacing)
    spacing, depth = (0.6, 12.0) if d < 3 else (0.8, 10.0) if d == 3 else (1.25, 5.0 + d)
    limit = 200_000
    integral = quadrature.lattice(
        call, log_density, modes, starts.widest_spacing, spacing, depth, limit
    )
    if integral.error == np.inf:
        raise FitError(
            f'a grid over these {d} hyperparameters fails or passes {limit:,} points; use "auto"'
        )
    return integral


def _ccd(
    log_density: LogDensity, rules: Rules, starts: Starts, modes: list[Mode], budget: int
) -> Integral:
    return _together([quadrature.spheres(call, log_density, rules, mode) for mode in modes], "ccd")


def _empirical_bayes(
    log_density: LogDensity, rules: Rules, starts: Starts, modes: list[Mode], budget: int
) -> Integral:
    return _together([_at_peak(log_density, rules, mode) for mode in modes], "eb")


def _at_peak(log_density: LogDensity, rules: Rules, mode: Mode) -> Integral:
    """The peak itself, by a narrow stencil, with the mass of the Gaussian that touches it."""
    centre, radius = mode.centre, 0.1
    for _ in range(50):
        values = log_density(sphere(centre, mode.scale, rules.inner, radius), TIGHT)
        axes, slope, curvature = fit_quadratic(rules, values, radius)
        step = np.clip(slope / np.maximum(curvature, 0.05), -0.5, 0.5)
        if not np.abs(step).max() > 0.005:
            break
        centre = centre + mode.scale @ (step @ axes)
    if not (curvature.min() > 0 and np.abs(step).max() < 0.1):
        return quadrature.failure(len(centre))
    mass = values[0] + log_volume(mode.scale) - 0.5 * np.log(curvature).sum()
    return Integral(mass, np.nan, centre[None], np.array([mass]))


def _together(parts: list[Integral], rule: str) -> Integral:
    if any(part.error == np.inf for part in parts):
        raise FitError(f'the hyperparameters are too far from normal for "{rule}"; use "auto"')
    log_weight = np.concatenate([part.log_weight for part in parts])
    total = log_sum(log_weight)
    error = sum(part.error * np.exp(part.log_evidence - total) for part in parts)
    return Integral(total, error, np.vstack([part.theta for part in parts]), log_weight)


_BY_RULE = {"auto": _auto, "eb": _empirical_bayes, "ccd": _ccd, "grid": _grid}
