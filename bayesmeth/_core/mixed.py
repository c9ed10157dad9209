"""The Laplace evaluator with its early Newton steps in single precision, which is twice as fast.

A value that carries weight always ends with a step in double precision, under the usual test of
convergence. Rough values, which only steer, do not. Once single precision fails for a model, as
under a nearly singular design, the rest of that model is done in double.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesmeth._core import laplace
from bayesmeth._core.basis import Basis
from bayesmeth._core.families import BINOMIAL, Observations
from bayesmeth._core.hyperparameters import log_prior
from bayesmeth._core.jit import compiled, kernel
from bayesmeth._core.lanes import WIDTH, lanes
from bayesmeth._core.problem import Problem, move_to, start_cold
from bayesmeth._core.processes import StateSpace, empty_state_space
from bayesmeth._core.smoother import smooth_means, take_step
from bayesmeth._core.workspace import VOLUME, Workspace, workspace

COLD, WARM, DOUBLE_ONLY = range(3)
_MOST_READS = 100_000  # which bounds the log likelihood, and so its rounding error
_ROUGH = 0.15  # from this tolerance single precision is enough
_ONE_STEP_SHORT = 0.4  # an error that one more step takes to about 0.01
_MAX_STEPS = 20


class Single(NamedTuple):
    """A problem's arrays in single precision."""

    observed: Observations
    prior: StateSpace
    x: np.ndarray
    work: Workspace
    first_state: int
    state: np.ndarray  # int[1]: set it to `first_state` for each new model


def single(problem: Problem, p: int) -> Single:
    """For a basis of up to p columns."""
    observed, n_sites = problem.observed, len(problem.observed.value)
    usable = observed.family == BINOMIAL and observed.size.sum() <= _MOST_READS
    n_sites, state = (n_sites, COLD) if usable else (0, DOUBLE_ONLY)
    arrays = [each[:n_sites].astype(np.float32) for each in observed[1:-1]]
    return Single(
        Observations._make([observed.family, *arrays, 0.0]),
        empty_state_space(problem.steps, np.float32),
        np.empty((p, n_sites), np.float32),
        workspace(n_sites, p, 1, np.float32),
        state,
        np.array([state]),
    )


@kernel
def _narrow(prior: StateSpace, copy: StateSpace) -> None:
    for row in range(len(prior.theta)):
        lanes(copy.theta)[row] = lanes(prior.theta)[row]
    for kind in range(len(prior.noise)):
        lanes(copy.transition)[kind, 0, 0] = lanes(prior.transition)[kind, 0, 0]
        lanes(copy.noise)[kind, 0, 0] = lanes(prior.noise)[kind, 0, 0]


@kernel
def _widen(work: Workspace, copy: Workspace) -> None:
    """What the next Newton step starts from."""
    for t in range(len(work.track.mean)):
        lanes(copy.factors.centre)[t] = lanes(work.factors.centre)[t]
        lanes(copy.factors.weight)[t] = lanes(work.factors.weight)[t]
        lanes(copy.track.offset)[t] = lanes(work.track.offset)[t]
        lanes(copy.track.mean)[t] = lanes(work.factors.centre)[t] = lanes(work.track.mean)[t]
    for j in range(len(work.normal.coefficients)):
        lanes(copy.normal.coefficients)[j] = lanes(work.normal.coefficients)[j]
    lanes(copy.normal.totals)[VOLUME] = lanes(work.normal.totals)[VOLUME]


@compiled
def log_densities(both: tuple[Problem, Single], theta: np.ndarray, tolerance: float) -> np.ndarray:
    """As `laplace.log_densities`, but what stays in the lanes is of no use to others."""
    problem, (observed, prior, x, work, _, state) = both
    steps, basis = problem.steps, problem.basis
    narrow = Basis(x[: len(basis.x)], basis.back, basis.intercept_precision)
    rough = Problem(observed, steps, problem.layout, narrow, prior, work, problem.warm)
    values, out = np.empty(len(theta)), np.empty((1, WIDTH))
    rough_out, weights = np.empty((1, WIDTH), np.float32), np.empty((WIDTH, WIDTH), np.float32)
    for first in range(0, len(theta), WIDTH):
        batch = theta[first : first + WIDTH]
        if state[0] != DOUBLE_ONLY:
            wide_weights = move_to(problem.layout, steps, problem.prior, batch)[0]
            _narrow(problem.prior, prior)
            if state[0] == WARM:
                for lane in range(WIDTH):
                    lanes(weights)[lane] = lanes(wide_weights)[lane]
                laplace.extrapolate(weights, work)
            else:
                for j in range(len(basis.x)):
                    for t in range(x.shape[1]):
                        x[j, t] = basis.x[j, t]
                start_cold(observed, work)
            enough = tolerance >= _ROUGH
            target = tolerance if enough else _ONE_STEP_SHORT
            laplace.find_mode(rough, target, rough_out, 0, _MAX_STEPS)
            if enough:
                lanes(out)[0] = lanes(rough_out)[0]
                lanes(out)[0] += problem.observed.constant
            else:
                take_step(narrow, work)
                smooth_means(steps, prior, narrow, work)
                _widen(work, problem.work)
                laplace.find_mode(problem, tolerance, out, 1, _MAX_STEPS)
            state[0], problem.warm[0] = WARM, False
            for lane in range(len(batch)):
                values[first + lane] = out[0, lane] + log_prior(problem.layout, batch[lane])
                if not math.isfinite(out[0, lane]):
                    state[0] = DOUBLE_ONLY
        if state[0] == DOUBLE_ONLY:
            laplace.evaluate_batch(problem, batch, tolerance, values[first:], out)
    return values
