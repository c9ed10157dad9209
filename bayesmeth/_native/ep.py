"""Expectation propagation (Minka 2001) for p(y | theta), on the Laplace evaluator's filter.

Each site's Gaussian factor is set so that the marginal of its eta has the mean and variance that it
would have with the true likelihood in the factor's place (the tilted distribution). All sites are
updated at once, with damping, so that a sweep costs one filter and one smoother.
"""

import math
from typing import Any

import numpy as np

from bayesmeth._native import laplace
from bayesmeth._native.elementary import exp, log
from bayesmeth._native.families import GAUSSIAN, Observations, derivatives, log_likelihood
from bayesmeth._native.hyperparameters import log_prior
from bayesmeth._native.jit import inline, kernel
from bayesmeth._native.kalman import assemble, solve
from bayesmeth._native.lanes import (
    WIDTH,
    absolute,
    any_less,
    at_least,
    at_most,
    lanes,
    spread,
    sqrt,
)
from bayesmeth._native.problem import REACH, Problem, move_to, predict
from bayesmeth._native.smoother import Variances, smooth_means, smooth_variances, take_step
from bayesmeth._native.workspace import Workspace

MAX_SWEEPS = 300
_MAX_NODES = 20_000
# The likelihood is analytic within pi / 2 of the real line, which limits the trapezoid's spacing.
_SMOOTHNESS = 0.7
# The rows of the sums that `match_moments` returns.
CORRECTION, MISMATCH = range(2)


@inline
def tilted_moments(
    family: int, y: float, n: float, centre: Any, variance: Any, cavity: Any, pull: Any
) -> tuple[Any, Any, Any, Any, Any]:
    """Integrate exp(l(centre + u) - pull u - cavity u^2 / 2) over u, by the trapezoid rule.

    Returns the log integral, u's mean and variance, and the mean of l' and its covariance with u.
    The integrand is log-concave, so stepping outwards until it is negligible misses nothing.
    """
    one, peak = spread(1.0), spread(0.0)
    for _ in range(100):
        g, w = derivatives(family, y, n, one, centre + peak)
        curvature = at_least(cavity + w, 1.0 / variance)
        step = (g - pull - cavity * peak) / curvature
        if not any_less(16.0, step * step * curvature):
            break
        peak += at_most(at_least(step, -1.0), 1.0)
    spacing = 1.0 / sqrt(1.2 * curvature + 1 / _SMOOTHNESS**2)
    top = log_likelihood(family, y, n, one, centre + peak) - (pull + 0.5 * cavity * peak) * peak
    mass, first, second, slope, cross = one, spread(0.0), spread(0.0), spread(0.0), spread(0.0)
    for node in range(1, _MAX_NODES):
        added = spread(0.0)
        for side in (-1.0, 1.0):
            v = side * node * spacing
            u = peak + v
            level = log_likelihood(family, y, n, one, centre + u) - (pull + 0.5 * cavity * u) * u
            density = exp(at_least(level - top, -200.0))
            excess = density * (derivatives(family, y, n, one, centre + u)[0] - g)
            added, first, second = added + density, first + density * v, second + density * v * v
            slope, cross = slope + excess, cross + excess * v
        mass += added
        if not any_less(1e-7 * mass, added):
            break
    else:
        mass = spread(math.nan)
    scale = 1.0 / mass
    first, slope = first * scale, slope * scale
    moments = second * scale - first * first, g + slope, cross * scale - first * slope
    return top + log(mass * spacing), peak + first, moments[0], moments[1], moments[2]


@kernel
def match_moments(
    observed: Observations,
    work: Workspace,
    variances: np.ndarray,
    damping: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Update every factor from the smoothed marginals, and centre it on its marginal's mean.

    sums[CORRECTION] turns the old factors' Gaussian integral into the EP evidence, and
    sums[MISMATCH] is the sum of the divergences from marginal to tilted distribution.
    """
    centre, slope, weight = work.factors
    means, share = lanes(work.track.mean), lanes(damping)[0]
    correction, mismatch = spread(observed.constant), spread(0.0)
    for t in range(len(observed.value)):
        mean, variance, w = means[t], lanes(variances)[t], lanes(weight)[t]
        shift = mean - lanes(centre)[t]
        lanes(centre)[t] = mean
        if observed.size[t] == 0:
            continue
        g = lanes(slope)[t] - w * shift
        log_mass, offset, tilted, mean_slope, covariance = tilted_moments(
            observed.family, observed.value[t], observed.size[t], mean, variance,
            at_least(1.0 / variance - w, 0.0), g,
        )  # fmt: skip
        correction += log_mass - 0.5 * log(2 * math.pi * variance) - (g + 0.5 * w * shift) * shift
        ratio = tilted / variance - 1.0
        mismatch += 0.5 * offset * offset / variance + 0.25 * ratio * ratio
        # By parts, the matching factor is the regression of l' on u. The usual difference of two
        # precisions would cancel wherever one site counts for little.
        matched = at_least(0.0 - covariance / tilted, 0.0)
        lanes(weight)[t] = w + share * (matched - w)
        lanes(slope)[t] = g + share * (mean_slope + matched * offset - g)
    lanes(sums)[CORRECTION], lanes(sums)[MISMATCH] = correction, mismatch


@kernel
def _extrapolate(weights: np.ndarray, work: Workspace) -> None:
    centre, slope, weight = work.factors
    for t in range(len(centre)):
        lanes(centre)[t] = predict(lanes(weights), centre, t)
        lanes(slope)[t] = predict(lanes(weights), slope, t)
        old = lanes(weight)[t]
        lanes(weight)[t] = at_least(predict(lanes(weights), weight, t), 0.3 * absolute(old))


def smooth(problem: Problem, variances: Variances) -> np.ndarray:
    """Every site's marginal under the current factors. Returns their log Gaussian integral."""
    _, steps, _, basis, prior, work, _ = problem
    assemble(steps, prior, basis, work)
    solve(prior, basis, work.normal)
    take_step(basis, work)
    smooth_means(steps, prior, basis, work)
    smooth_variances(steps, prior, basis, work, variances)
    return work.normal.totals.sum(axis=0)


def propagate(sweep: Any, tolerance: float) -> np.ndarray:
    """Call `sweep(damping) -> (log evidence, mismatch)` until each lane is settled, or give NaN."""
    damping = np.full((1, WIDTH), 0.8)
    value, mismatch = sweep(damping)
    for _ in range(MAX_SWEEPS):
        before, worse = value, mismatch
        value, mismatch = sweep(damping)
        error = np.abs(value - before) + mismatch
        if not (error > tolerance).any():
            break
        # Sites that move together overshoot together.
        damping[0] = np.clip(damping[0] * np.where(mismatch > worse, 0.6, 1.05), 0.05, 0.8)
    return np.where(error < max(tolerance, 1e-3), value, np.nan)


def log_densities(
    problem: Problem, variances: Variances, theta: np.ndarray, tolerance: float
) -> np.ndarray:
    """As `laplace.log_densities`, under expectation propagation."""
    if problem.observed.family == GAUSSIAN:
        return laplace.log_densities(problem, theta, tolerance)
    sums = np.empty((2, WIDTH))

    def sweep(damping: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        integral = smooth(problem, variances)
        match_moments(problem.observed, problem.work, variances.of_eta, damping, sums)
        return integral + sums[CORRECTION], sums[MISMATCH].copy()

    values = np.empty(len(theta))
    for first in range(0, len(theta), WIDTH):
        batch = theta[first : first + WIDTH]
        weights, distance = move_to(problem.layout, problem.steps, problem.prior, batch)
        for warm in (True, False) if problem.warm[0] and distance < 2 * REACH else (False,):
            if warm:
                _extrapolate(weights, problem.work)
            else:
                problem.warm[0] = False
                laplace.log_densities(problem, batch, 1.0)
            with np.errstate(invalid="ignore"):
                found = propagate(sweep, tolerance)
            problem.warm[0] = np.isfinite(found).all()
            if problem.warm[0]:
                break
        priors = [log_prior(problem.layout, point) for point in batch]
        values[first : first + WIDTH] = found[: len(batch)] + priors
    return values
