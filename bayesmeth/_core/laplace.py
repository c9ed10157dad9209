"""The Laplace approximation to p(y | theta): Newton's method, then the Gaussian integral.

Each Newton step replaces every site's likelihood by its second-order expansion. In place of a line
search, which lanes could not share, a site's point of expansion may move only so far in a step.
"""

import math
from typing import Any

import numpy as np

from bayesmeth._core.elementary import exp
from bayesmeth._core.families import (
    BINOMIAL,
    Observations,
    derivatives_from,
    exponential,
    log_likelihood_from,
)
from bayesmeth._core.hyperparameters import log_prior
from bayesmeth._core.jit import either, inline, kernel, unsigned
from bayesmeth._core.kalman import assemble, solve
from bayesmeth._core.lanes import (
    WIDTH,
    absolute,
    any_less,
    at_least,
    at_most,
    if_less,
    lanes,
    spread_like,
)
from bayesmeth._core.problem import Problem, move_to, predict, start_cold, within_reach
from bayesmeth._core.processes import RESPONSE, StateSpace
from bayesmeth._core.smoother import smooth_means, take_step
from bayesmeth._core.workspace import EXPONENT, TILE, VOLUME, Workspace

MAX_STEPS = 300
# A site's share of the error is u^2 times this, times its weight over _FULL_WEIGHT if that is less.
_ERROR_A_SITE, _FULL_WEIGHT = 0.05, 1 / 30


@kernel
def expand(
    observed: Observations, prior: StateSpace, work: Workspace, radius: float, error: np.ndarray
) -> None:
    """Expand each likelihood at `track.mean`, or as near as `radius` allows.

    `error` estimates what one more step would change in the log determinant. After a step of u
    the next is of order u^2, and counts by the site's leverage, which grows with its weight.
    """
    if observed.family == BINOMIAL:  # a copy of the loops without the tests of the family
        lanes(error)[0] = _expand(BINOMIAL, observed, prior, work, radius)
    else:
        lanes(error)[0] = _expand(observed.family, observed, prior, work, radius)


@inline
def _expand(
    family: int, observed: Observations, prior: StateSpace, work: Workspace, radius: float
) -> Any:
    centre, slope, weight = lanes(work.factors[0]), lanes(work.factors[1]), lanes(work.factors[2])
    target, precision = lanes(work.track.mean), exp(lanes(prior.theta)[RESPONSE])
    scratch, total, n_sites = (
        lanes(work.track.pair),
        spread_like(precision, 0.0),
        len(observed.value),
    )
    # Short loops run faster than one long one, as more of their iterations overlap.
    for first in range(0, n_sites, TILE):
        count = min(TILE, n_sites - first)
        for row in range(count):
            t = unsigned(first + row)
            step = target[t] - centre[t]
            centre[t] = within_reach(observed, t, centre[t], target[t], radius)
            scratch[row, 1] = step * step
        for row in range(count):
            scratch[row, 0] = exponential(family, centre[first + row])
        for row in range(count):
            t = unsigned(first + row)
            y, n = observed.value[t], observed.size[t]
            slope[t], w = derivatives_from(family, y, n, precision, centre[t], scratch[row, 0])
            total += at_most(w + weight[t], 2 * _FULL_WEIGHT) * scratch[row, 1]
            weight[t] = w
    return total * (_ERROR_A_SITE / (2 * _FULL_WEIGHT))


@kernel
def total_log_likelihood(
    observed: Observations, prior: StateSpace, work: Workspace, out: np.ndarray
) -> None:
    """At the points of expansion."""
    centre, precision = lanes(work.factors.centre), exp(lanes(prior.theta)[RESPONSE])
    scratch, family = lanes(work.track.pair), observed.family
    total = spread_like(precision, observed.constant)
    for first in range(0, len(observed.value), TILE):
        count, part = min(TILE, len(observed.value) - first), spread_like(total, 0.0)
        for row in range(count):
            scratch[row, 0] = exponential(family, centre[first + row])
        for row in range(count):
            t = unsigned(first + row)
            y, n = observed.value[t], observed.size[t]
            part += log_likelihood_from(family, y, n, precision, centre[t], scratch[row, 0])
        total += part
    lanes(out)[0] = total


@kernel
def extrapolate(weights: np.ndarray, work: Workspace) -> None:
    for t in range(len(work.track.mean)):
        lanes(work.track.mean)[t] = predict(lanes(weights), work.factors.centre, t)


@kernel
def find_mode(
    problem: Problem, tolerance: float, out: np.ndarray, first_step: int, max_steps: int
) -> None:
    """Newton's method from `track.mean`. `out[0]` gets log p(y | theta), or NaN if it failed.

    A `first_step` above 0 says that the workspace holds the step before, to compare with.
    """
    observed, steps, _, basis, prior, work, _ = problem
    totals, result = lanes(work.normal.totals), lanes(out)
    volume = totals[VOLUME]
    error = drift = spread_like(volume, math.inf)
    for step in range(first_step, max_steps):
        # A step under log 2 at most doubles a weight, and then Newton's method cannot cycle.
        expand(observed, prior, work, 3.0 if step < 10 else 1.5 if step < 20 else 0.7, out)
        assemble(steps, prior, basis, work)
        solve(prior, basis, work.normal)
        if step > 0:
            before, drift = drift, absolute(totals[VOLUME] - volume)
            slow = at_most(drift, 0.5)
            error = at_least(at_least(0.04 * drift, result[0]), 0.2 * slow * slow)
            # Under separation the weights are tiny, and only a steady drift shows what is to come.
            error = at_least(error, if_less(at_least(0.5 * before, 0.01), drift, 3.0 * slow, 0.0))
            if not any_less(tolerance, error):
                break
        volume = totals[VOLUME]
        take_step(basis, work)
        smooth_means(steps, prior, basis, work)
    total_log_likelihood(observed, prior, work, out)
    value = result[0] + totals[EXPONENT] + totals[VOLUME]
    result[0] = if_less(error, max(2 * tolerance, 1e-4), value, math.nan)


@either
def evaluate_batch(
    problem: Problem, batch: np.ndarray, tolerance: float, values: np.ndarray, out: np.ndarray
) -> None:
    """Up to eight points, into the start of `values`. `out` is scratch."""
    weights, _ = move_to(problem.layout, problem.steps, problem.prior, batch)
    if problem.warm[0]:
        extrapolate(weights, problem.work)
    else:
        start_cold(problem.observed, problem.work)
    find_mode(problem, tolerance, out, 0, MAX_STEPS)
    problem.warm[0] = True
    for lane in range(len(batch)):
        values[lane] = out[0, lane] + log_prior(problem.layout, batch[lane])
        if not math.isfinite(out[0, lane]):
            problem.warm[0], values[lane] = False, math.nan


def log_densities(problem: Problem, theta: np.ndarray, tolerance: float) -> np.ndarray:
    """log p(y, theta) for each row of `theta`, to about `tolerance`; NaN where there is none."""
    values, out = np.empty(len(theta)), np.empty((1, WIDTH))
    for first in range(0, len(theta), WIDTH):
        evaluate_batch(problem, theta[first : first + WIDTH], tolerance, values[first:], out)
    return values
