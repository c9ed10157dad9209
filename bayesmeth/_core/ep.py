"""Expectation propagation (Minka 2001) for p(y | theta), on the Laplace evaluator's filter.

Each site's Gaussian factor is set so that the marginal of its eta has the mean and variance that it
would have with the true likelihood in the factor's place (the tilted distribution). All sites are
updated at once, with damping, so that a sweep costs one filter and one smoother.
"""

import math
from typing import Any

import numpy as np

from bayesmeth._core import laplace
from bayesmeth._core.elementary import log
from bayesmeth._core.families import GAUSSIAN, Observations
from bayesmeth._core.hyperparameters import log_prior
from bayesmeth._core.jit import kernel
from bayesmeth._core.kalman import assemble, solve
from bayesmeth._core.lanes import WIDTH, absolute, at_least, lanes, spread
from bayesmeth._core.moments import tilted_moments
from bayesmeth._core.problem import REACH, Problem, move_to, predict
from bayesmeth._core.smoother import Variances, smooth_means, smooth_variances, take_step
from bayesmeth._core.workspace import Workspace

MAX_SWEEPS = 300
# The rows of the sums that `match_moments` returns.
CORRECTION, MISMATCH = range(2)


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
