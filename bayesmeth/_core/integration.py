"""p(y), from any evaluator of p(y, theta), by the rule that the user chose."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

from bayesmeth._core import quadrature
from bayesmeth._core.hyperparameters import Starts
from bayesmeth._core.modes import (
    TOLERANCE,
    Mode,
    Rules,
    find_modes,
    fit_quadratic,
    log_volume,
    rules,
    sphere,
)
from bayesmeth._core.quadrature import ACCEPTED_ERROR, Integral, failure, log_sum
from bayesmeth._errors import FitError

LogDensity = Callable[[np.ndarray, float], np.ndarray]
# An answer whose estimated error of integration is above this is not called converged.
MOST_GRID_POINTS = 200_000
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
    integral = quadrature.adaptive(call, log_density, rules, starts.widest_spacing, modes, budget)
    if integral.error <= ACCEPTED_ERROR:
        return integral
    sampled = importance(log_density, modes, starts.rivals, budget // 2)
    return sampled if sampled.error < integral.error else integral


def _grid(
    log_density: LogDensity, rules: Rules, starts: Starts, modes: list[Mode], budget: int
) -> Integral:
    d = len(starts.widest_spacing)
    spacing, depth = (0.6, 12.0) if d < 3 else (0.8, 10.0) if d == 3 else (1.25, 5.0 + d)
    limit = MOST_GRID_POINTS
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


# The integral over theta where a lattice would be too large: quasi-random importance sampling.
#
# The proposal is a mixture of Student distributions, one for each mode at first, refitted to the
# weighted points after each round. All rounds are weighted by the mixture of all proposals (Cornuet
# et al. 2012, "Adaptive multiple importance sampling"). The points are fixed, so the result is too.

_FREEDOM = 4
_ROUND = 256
_REACH = 20.0  # the slowest prior, exp(-theta / 2), has no mass this far from a mode
_MOST_FAILED = 0.02
_CONFOUNDED = 0.5  # a standard deviation of a log precision


def importance(
    log_density: Callable[[np.ndarray, float], np.ndarray],
    modes: list[Mode],
    rivals: np.ndarray,
    budget: int,
) -> Integral:
    d = len(modes[0].centre)
    sequence = stats.qmc.Sobol(d + 1, seed=0)
    shapes = [(mode.centre, 1.3 * mode.scale @ mode.scale.T) for mode in modes]
    arms = _arms(modes[0], rivals)
    shares = softmax([mode.log_mass for mode in modes] + [modes[0].log_mass - 1.5] * len(arms))
    shapes, size = shapes + arms, _ROUND * (2 if arms else 1)
    theta, values, proposals, counts = np.empty((0, d)), np.empty(0), [], []
    while True:
        uniform = sequence.random(size).clip(1e-9, 1 - 1e-9)
        z = stats.norm.ppf(uniform[:, :d])
        z /= np.sqrt(stats.chi2.ppf(uniform[:, d:], _FREEDOM) / _FREEDOM)
        shares = 0.8 * shares + 0.2 / len(shares)
        ends = np.round(np.cumsum(shares[:-1]) * size).astype(int)
        for (centre, shape), part in zip(shapes, np.split(z, ends), strict=True):
            # Neighbours in turn make good warm starts.
            points = centre + part[np.lexsort(np.sign(part).T)] @ np.linalg.cholesky(shape).T
            theta = np.vstack([theta, points])
            found, near = np.full(len(points), -np.inf), _in_reach(points, modes)
            found[near] = log_density(points[near], 3 * TOLERANCE)
            values = np.append(values, found)
            proposals.append(stats.multivariate_t(centre, shape, df=_FREEDOM))
            counts.append(len(part))
        densities = np.array([proposal.logpdf(theta) for proposal in proposals])
        mixture = logsumexp(densities, b=np.array(counts)[:, None], axis=0)
        failed = np.isnan(values)
        if failed.mean() > _MOST_FAILED:
            return failure(d)
        log_weight = np.where(failed, -np.inf, values - mixture)
        weight = softmax(log_weight)
        error = float(np.sqrt(max(weight @ weight - 1 / len(weight), 0)))
        # A point that failed might have been among the heavy ones.
        error += float(failed.sum() * np.quantile(weight, 0.9))
        if error < ACCEPTED_ERROR or len(theta) >= budget:
            # Proposals fitted to their own points bias the sum by about its standard error.
            return Integral(float(logsumexp(log_weight)), 1.5 * error, theta, log_weight)
        owned = weight * softmax(densities[-len(shapes) :] + np.log(shares)[:, None], axis=0)
        shapes = [_refit(theta, part, *old) for part, old in zip(owned, shapes, strict=True)]
        shares = owned.sum(axis=1)


def _in_reach(points: np.ndarray, modes: list[Mode]) -> np.ndarray:
    """A Student draw can land where there is no mass and no fit would converge."""
    return np.any([np.abs(points - mode.centre).max(axis=1) < _REACH for mode in modes], axis=0)


def _arms(mode: Mode, rivals: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Where the data fix only a sum of variances, a thin ridge runs out to each place where one
    term has it all. Those are no modes, and points around the mode would never find them."""
    if rivals.sum() < 2:
        return []
    variance = np.exp(-mode.centre) * rivals
    spread = np.linalg.norm(mode.scale, axis=1)
    if not (spread[rivals] > _CONFOUNDED).any():
        return []
    of_sum = np.linalg.norm(variance / variance.sum() @ mode.scale)
    arms = []
    for k in np.flatnonzero(rivals):
        centre = np.where(rivals, 2.5 - np.log(variance.sum()), mode.centre)
        widths = np.where(rivals, 1.8, 1.3 * spread)
        centre[k], widths[k] = 0.15 - np.log(variance.sum()), 1.3 * np.hypot(of_sum, 0.1)
        arms.append((centre, np.diag(widths**2)))
    return arms


def _refit(
    theta: np.ndarray, weight: np.ndarray, centre: np.ndarray, shape: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted moments, shrunk towards the old ones where few points carry the weight."""
    if weight.sum() < 1e-12:
        return centre, shape
    weight = weight / weight.sum()
    trust = 1 / (1 + 10 * weight @ weight)
    centre = centre + trust * (weight @ theta - centre)
    offsets = theta - centre
    return centre, (1 - trust) * shape + trust * (offsets.T * weight) @ offsets
