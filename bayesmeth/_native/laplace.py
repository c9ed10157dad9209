"""The Laplace approximation to p(y | theta): Newton's method, then the Gaussian integral.

Each Newton step replaces every site's likelihood by its second-order expansion. In place of a line
search, which lanes could not share, a site's point of expansion may move only so far in a step.
"""

import math

import numpy as np

from bayesmeth._native.elementary import exp
from bayesmeth._native.families import Observations, derivatives, log_likelihood
from bayesmeth._native.hyperparameters import log_prior
from bayesmeth._native.jit import compiled, kernel
from bayesmeth._native.kalman import assemble, solve
from bayesmeth._native.lanes import WIDTH, absolute, any_less, at_most, if_less, lanes, spread
from bayesmeth._native.problem import Problem, move_to, predict, start_cold, within_reach
from bayesmeth._native.processes import RESPONSE, Prior
from bayesmeth._native.smoother import smooth_means, take_step
from bayesmeth._native.workspace import EXPONENT, VOLUME, Workspace

MAX_STEPS = 300


@kernel
def expand(
    observed: Observations, prior: Prior, work: Workspace, radius: float, error: np.ndarray
) -> None:
    """Expand each likelihood at `track.mean`, or as near as `radius` allows.

    `error` gets a bound on what one more step would change in the log determinant: after a step of
    u the next is below u^2 / 2, and counts by the site's leverage, for which 30 * weight stands in.
    """
    centre, slope, weight = work.factors
    target, precision = lanes(work.track.mean), exp(lanes(prior.theta)[RESPONSE])
    total = spread(0.0)
    for t in range(len(observed.value)):
        old = lanes(centre)[t]
        new = within_reach(observed, t, old, target[t], radius)
        g, w = derivatives(observed.family, observed.value[t], observed.size[t], precision, new)
        step = target[t] - old
        total += at_most(15.0 * (w + lanes(weight)[t]), 1.0) * step * step
        lanes(centre)[t], lanes(slope)[t], lanes(weight)[t] = new, g, w
    lanes(error)[0] = 0.25 * total


@kernel
def total_log_likelihood(
    observed: Observations, prior: Prior, work: Workspace, out: np.ndarray
) -> None:
    """At the points of expansion."""
    centre, precision = lanes(work.factors.centre), exp(lanes(prior.theta)[RESPONSE])
    total = spread(observed.constant)
    for t in range(len(observed.value)):
        y, n = observed.value[t], observed.size[t]
        total += log_likelihood(observed.family, y, n, precision, centre[t])
    lanes(out)[0] = total


@kernel
def _extrapolate(weights: np.ndarray, work: Workspace) -> None:
    for t in range(len(work.track.mean)):
        lanes(work.track.mean)[t] = predict(lanes(weights), work.factors.centre, t)


@kernel
def find_mode(problem: Problem, tolerance: float, out: np.ndarray) -> None:
    """Newton's method from `track.mean`. `out[0]` gets log p(y | theta), or NaN if it failed."""
    observed, steps, _, basis, prior, work, _ = problem
    totals, result = lanes(work.normal.totals), lanes(out)
    volume, error = spread(math.inf), spread(math.inf)
    for step in range(MAX_STEPS):
        # A step under log 2 at most doubles a weight, and then Newton's method cannot cycle.
        expand(observed, prior, work, 2.0 if step < 20 else 0.7, out)
        assemble(steps, prior, basis, work)
        solve(prior, basis, work.normal)
        if step > 0:
            # Under separation the weights are tiny, and only the determinant shows the drift.
            drift = totals[VOLUME] - volume
            error = result[0] + at_most(absolute(drift), 0.5) * absolute(drift) * 0.25
            if not any_less(tolerance, error):
                break
        volume = totals[VOLUME]
        take_step(basis, work)
        smooth_means(steps, prior, basis, work)
    total_log_likelihood(observed, prior, work, out)
    value = result[0] + totals[EXPONENT] + totals[VOLUME]
    result[0] = if_less(error, max(2 * tolerance, 1e-4), value, math.nan)


@compiled
def log_densities(problem: Problem, theta: np.ndarray, tolerance: float) -> np.ndarray:
    """log p(y, theta) for each row of `theta`, to about `tolerance`; NaN where there is none."""
    values, out = np.empty(len(theta)), np.empty((1, WIDTH))
    for first in range(0, len(theta), WIDTH):
        batch = theta[first : first + WIDTH]
        weights, _ = move_to(problem.layout, problem.steps, problem.prior, batch)
        if not problem.warm[0]:
            start_cold(problem.observed, problem.work)
        _extrapolate(weights, problem.work)
        find_mode(problem, tolerance, out)
        problem.warm[0] = True
        for lane in range(len(batch)):
            values[first + lane] = out[0, lane] + log_prior(problem.layout, batch[lane])
            if not math.isfinite(out[0, lane]):
                problem.warm[0], values[first + lane] = False, math.nan
    return values
