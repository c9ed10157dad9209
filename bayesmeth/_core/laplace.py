"""The Laplace approximation to p(y | theta): Newton's method, then the Gaussian integral.

Each Newton step replaces every site's likelihood by its second-order expansion. In place of a line
search, which lanes could not share, a site's point of expansion may move only so far in a step.
Where a likelihood is convex its weight is held at 0 until the mode is near, and the last two steps
take the true Hessian.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesmeth._core.basis import Basis
from bayesmeth._core.hyperparameters import Hyperprior, load, log_prior, predict
from bayesmeth._core.jit import compiled, either, generic, kernel, unsigned
from bayesmeth._core.kalman import EXPONENT, VOLUME, KalmanSolver
from bayesmeth._core.lanes import absolute, any_of, lanes, maximum, minimum, where
from bayesmeth._core.likelihood import (
    BEFORE,
    ERROR,
    FLOOR,
    MISMATCH,
    TOTAL,
    VALUE,
    Factors,
    Likelihood,
    Observations,
    add_up,
    expand,
    likelihood,
)
from bayesmeth._core.solver import (
    Solver,
    factorise,
    find_means,
    kalman_solver,
    reset,
    set_prior,
    workspace,
)
from bayesmeth._core.structs import struct, with_last
from bayesmeth.model.spec import Model

MAX_STEPS = 300
_NEARLY = 0.05  # the error at which the true Hessian is tried
_FIRST_TRUE = -1e30  # the FLOOR in the first such step; after it, there is none


@struct
class Objective(NamedTuple):
    """One model on its sites, with the memory to evaluate it."""

    solver: Any
    likelihood: Likelihood
    hyperprior: Hyperprior


@generic
def newton(
    solver: Solver, likelihood: Likelihood, tolerance: float, first_step: int, max_steps: int
) -> None:
    """From `solver.mean`, to `likelihood.state[VALUE]`.

    A `first_step` above 0 says that the solver holds the step before, to compare with.
    """
    _begin(solver.totals, likelihood.state)
    for step in range(first_step, max_steps):
        # A step under log 2 at most doubles a weight, and then Newton's method cannot cycle.
        radius = 3.0 if step < 10 else 1.5 if step < 20 else 0.7
        expand(likelihood, solver.theta, solver.factors, solver.mean, radius)
        factorise(solver)
        converged = _has_converged(solver.totals, likelihood.state, step, tolerance)
        if not likelihood.is_concave:
            if _falls_back(solver.totals, likelihood.state):
                continue
            converged = _has_true_hessian(likelihood.state) and converged
        if converged:
            break
        find_means(solver)
    add_up(likelihood, solver.theta, solver.factors)
    _conclude(solver.totals, likelihood.state, tolerance)


@kernel
def _begin(totals: np.ndarray, state: np.ndarray) -> None:
    lanes(state)[BEFORE], lanes(state)[MISMATCH] = lanes(totals)[VOLUME], math.inf
    lanes(state)[FLOOR] = 0.0


@kernel
def _falls_back(totals: np.ndarray, rows: np.ndarray) -> bool:
    """Whether a lane's true Hessian is not definite, so that it must expand again without it."""
    state = lanes(rows)
    failed = where(absolute(lanes(totals)[VOLUME]) < math.inf, 0.0, state[FLOOR] < 0.0)
    state[FLOOR] = where(failed, 0.0, state[FLOOR])
    return any_of(failed)


@kernel
def _has_true_hessian(rows: np.ndarray) -> bool:
    """Whether every lane's last step had it. Those that are near the mode get it for the next."""
    state = lanes(rows)
    floor, error = state[FLOOR], state[ERROR]
    waiting = where(error >= 0.0, floor > -math.inf, 0.0)  # A lane that failed is not waited for.
    state[FLOOR] = where(floor < 0.0, -math.inf, where(error < _NEARLY, _FIRST_TRUE, 0.0))
    state[ERROR] = where(waiting, math.inf, error)
    return not any_of(waiting)


@kernel
def _has_converged(totals: np.ndarray, rows: np.ndarray, step: int, tolerance: float) -> bool:
    """state[MISMATCH] keeps the drift of the volume, and state[BEFORE] the volume."""
    state, volume = lanes(rows), lanes(totals)[VOLUME]
    drift, state[BEFORE] = absolute(volume - state[BEFORE]), volume
    if step == 0:
        state[ERROR] = math.inf
        return False
    slow = minimum(drift, 0.5)
    error = maximum(maximum(0.04 * drift, state[ERROR]), 0.2 * slow * slow)
    # Under separation the weights are tiny, and only a steady drift shows what is to come.
    steady = drift > maximum(0.5 * state[MISMATCH], 0.01)
    state[ERROR], state[MISMATCH] = maximum(error, where(steady, 3.0 * slow, 0.0)), drift
    return not any_of(state[ERROR] > tolerance)


@kernel
def _conclude(totals: np.ndarray, rows: np.ndarray, tolerance: float) -> None:
    state = lanes(rows)
    value = state[TOTAL] + lanes(totals)[EXPONENT] + lanes(totals)[VOLUME]
    state[VALUE] = where(state[ERROR] < max(2 * tolerance, 1e-4), value, math.nan)


@either
def start_cold(solver: Solver, observed: Observations) -> None:
    reset(solver)
    _guess(observed.start, solver.factors, solver.mean)


@kernel
def _guess(start: np.ndarray, factors: Factors, mean: np.ndarray) -> None:
    for t in range(len(start)):
        lanes(factors.centre)[t] = lanes(mean)[t] = start[t]
        lanes(factors.weight)[t] = 0.0


@either
def move_to(solver: Solver, hyperprior: Hyperprior, theta: np.ndarray) -> tuple[Any, float]:
    """Load up to eight new points. Returns what `hyperparameters.load` does."""
    moved = load(hyperprior, theta, solver.theta)
    set_prior(solver)
    return moved


def evaluate_batch(
    problem: Objective, batch: np.ndarray, tolerance: float, out: np.ndarray
) -> None:
    """log p(y, theta) at up to eight points, to about `tolerance`, or NaN, into `out`."""
    solver, likelihood, hyperprior = problem
    _start_at(solver, likelihood.observed, move_to(solver, hyperprior, batch)[0])
    newton(solver, likelihood, float(tolerance), 0, MAX_STEPS)
    solver.warm[0] = add_priors(hyperprior, batch, likelihood.state, 0.0, out)


@either
def _start_at(solver: Solver, observed: Observations, weights: np.ndarray) -> None:
    """After `move_to`, which gives the weights."""
    if solver.warm[0]:
        predict(weights, solver.factors.centre, solver.mean)
    else:
        start_cold(solver, observed)


@kernel
def add_priors(
    hyperprior: Hyperprior, batch: np.ndarray, state: np.ndarray, constant: float, out: np.ndarray
) -> bool:
    """log p(y, theta) into `out`, and whether every point has one."""
    complete = True
    for lane in range(len(batch)):
        out[lane] = state[VALUE, lane] + constant + log_prior(hyperprior, batch[lane])
        if not math.isfinite(state[VALUE, lane]):
            complete, out[lane] = False, math.nan
    return complete


# The same with the early Newton steps in single precision, which is twice as fast. A value that
# carries weight always ends with a step in double precision, under the usual test of convergence.
# Rough values, which only steer, do not. Once single precision fails for a model, as under a
# nearly singular design, the rest of that model is done in double.

COLD, WARM, DOUBLE_ONLY = range(3)
_MOST_READS = 100_000  # which bounds the log likelihood, and so its rounding error
_ROUGH = 0.15  # from this tolerance single precision is enough
_ONE_STEP_SHORT = 0.4  # an error that one more step takes to about 0.01
_MIXED_STEPS = 20


@struct
class SinglePrecision(NamedTuple):
    """A copy of a problem whose solver is the filter."""

    solver: KalmanSolver
    likelihood: Likelihood
    first_state: int
    state: np.ndarray  # int[1]: set it to `first_state` for each new model


def single_precision(model: Model, problem: Objective, p: int) -> SinglePrecision:
    """For a basis of up to p columns. If it is of no use, it is empty."""
    observed, steps, basis = problem.likelihood.observed, problem.solver.steps, problem.solver.basis
    usable = model.response.allows_single_precision and observed.size.sum() <= _MOST_READS
    n_sites, state = (len(observed.value), COLD) if usable else (0, DOUBLE_ONLY)
    narrow = Observations._make([*(a[:n_sites].astype(np.float32) for a in observed[:-1]), 0.0])
    basis, work = (
        basis._replace(x=np.empty((p, n_sites), "f4")),
        workspace(n_sites, p, len(steps.order), np.float32),
    )
    solver = kalman_solver(model, steps, basis, work)
    unused = Likelihood(narrow, solver.totals, solver.totals, 0, 0, 0, True, 0.0)
    own = likelihood(model.response, narrow) if usable else unused
    return SinglePrecision(solver, own, state, np.array([state]))


@kernel
def _narrow(solver: KalmanSolver, copy: KalmanSolver) -> None:
    for row in range(len(solver.theta)):
        lanes(copy.theta)[row] = lanes(solver.theta)[row]
    for kind in range(len(solver.prior.noise)):
        for i in range(len(solver.steps.order)):
            for j in range(len(solver.steps.order)):
                lanes(copy.prior.transition)[kind, i, j] = lanes(solver.prior.transition)[
                    kind, i, j
                ]
                lanes(copy.prior.noise)[kind, i, j] = lanes(solver.prior.noise)[kind, i, j]


@kernel
def _widen(solver: KalmanSolver, copy: KalmanSolver) -> None:
    """What the next Newton step starts from."""
    for t in range(len(solver.mean)):
        lanes(copy.factors.weight)[t] = lanes(solver.factors.weight)[t]
        lanes(copy.track.offset)[t] = lanes(solver.track.offset)[t]
        lanes(copy.factors.centre)[t] = lanes(solver.factors.centre)[t]
        lanes(copy.mean)[t] = lanes(solver.factors.centre)[t] = lanes(solver.mean)[t]
    for j in range(len(solver.normal.coefficients)):
        lanes(copy.normal.coefficients)[j] = lanes(solver.normal.coefficients)[j]
    lanes(copy.totals)[VOLUME] = lanes(solver.totals)[VOLUME]


@kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for j in range(len(source)):
        row, copy = source[j], target[j]
        for t in range(unsigned(len(row))):
            copy[t] = row[t]


@kernel
def _start_from(eta: np.ndarray, solver: KalmanSolver) -> None:
    for t in range(len(eta)):
        lanes(solver.factors.centre)[t] = lanes(solver.mean)[t] = lanes(eta)[t]


@compiled
def evaluate_mixed(
    solver: KalmanSolver,
    problem: Objective,
    single: SinglePrecision,
    eta: np.ndarray,
    batch: np.ndarray,
    tolerance: float,
    out: np.ndarray,
) -> None:
    """As `evaluate_batch`, by this solver. From cold it starts at `eta`, unless that is empty.

    What stays in the lanes is of no use to others.
    """
    likelihood, hyperprior, state = problem.likelihood, problem.hyperprior, single.state
    basis, x, narrow = solver.basis, single.solver.basis.x, single.likelihood
    rough = with_last(
        single.solver, Basis(x[: len(basis.x)], basis.back, basis.intercept_precision)
    )
    weights = move_to(solver, hyperprior, batch)[0]
    if state[0] != DOUBLE_ONLY:
        _narrow(solver, rough)
        if state[0] == WARM:
            predict(weights, rough.factors.centre, rough.mean)
        else:
            _copy(basis.x, x)
            start_cold(rough, narrow.observed)
            _start_from(eta, rough)
        enough = tolerance >= _ROUGH
        newton(rough, narrow, tolerance if enough else _ONE_STEP_SHORT, 0, _MIXED_STEPS)
        if enough:
            done = add_priors(hyperprior, batch, narrow.state, likelihood.observed.constant, out)
        else:
            find_means(rough)
            _widen(rough, solver)
            newton(solver, likelihood, tolerance, 1, _MIXED_STEPS)
            done = add_priors(hyperprior, batch, likelihood.state, 0.0, out)
        state[0], solver.warm[0] = WARM if done else DOUBLE_ONLY, False
    if state[0] == DOUBLE_ONLY:
        _start_at(solver, likelihood.observed, weights)
        if not solver.warm[0]:
            _start_from(eta, solver)
        newton(solver, likelihood, tolerance, 0, MAX_STEPS)
        solver.warm[0] = add_priors(hyperprior, batch, likelihood.state, 0.0, out)
