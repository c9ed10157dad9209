"""Expectation propagation (Minka 2001) for p(y | theta).

Each site's Gaussian factor is set so that the marginal of its eta has the mean and variance that it
would have with the true likelihood in the factor's place (the tilted distribution). All sites are
updated at once, with damping, so that a sweep costs one solve.
"""

import math
from typing import Any

import numpy as np

from bayesmeth._core.hyperparameters import REACH, predict
from bayesmeth._core.jit import generic, kernel
from bayesmeth._core.kalman import EXPONENT, VOLUME
from bayesmeth._core.lanes import any_of, lanes, maximum, minimum, where
from bayesmeth._core.laplace import MAX_STEPS, Objective, add_priors, move_to, newton, start_cold
from bayesmeth._core.likelihood import (
    BEFORE,
    COARSE,
    DAMPING,
    ERROR,
    FLOOR,
    MISMATCH,
    TOTAL,
    VALUE,
    Factors,
    match_moments,
)
from bayesmeth._core.smoother import sum_cubes
from bayesmeth._core.solver import Solver, SparseSolver, factorise, find_marginals, reset

MAX_SWEEPS = 300
_LEAST_SHARE, _DAMPED_SHARE = 0.05, 0.8  # of a step, that damping leaves
_CAREFUL_SHARES, _FEW_STEPS = (0.8, 0.25), 30
ERROR_A_MISMATCH = 8.0  # Sites that move together err by more than their sum.
# A site: the mismatch down to which a rough quadrature serves, its error, and rounding error.
_ROUGH_MISMATCH, _ROUGH_ERROR, _ROUNDING = 3e-5, 1e-3, 1e-10


@generic
def propagate(solver: Solver, likelihood: Any, tolerance: float, first_share: float) -> None:
    """From the solver's factors, to `likelihood.state[VALUE]`. Damping starts at `first_share`."""
    _begin(likelihood.state, likelihood.floor, first_share)
    n_sites = len(solver.mean)
    for _ in range(MAX_SWEEPS):
        find_marginals(solver)
        match_moments(likelihood, solver.theta, solver.factors, solver.mean, solver.variance)
        if _has_converged(solver.totals, likelihood.state, n_sites, tolerance):
            break
    _conclude(likelihood.state, tolerance)


@kernel
def _begin(rows: np.ndarray, floor: float, first_share: float) -> None:
    state = lanes(rows)
    state[DAMPING], state[VALUE], state[BEFORE] = first_share, math.inf, math.inf
    state[COARSE], state[FLOOR] = 1.0, floor


@kernel
def _has_converged(totals: np.ndarray, rows: np.ndarray, n_sites: int, tolerance: float) -> bool:
    """state[BEFORE] keeps the mismatch."""
    state = lanes(rows)
    mismatch, before, share = state[MISMATCH], state[BEFORE], state[DAMPING]
    state[VALUE] = state[TOTAL] + lanes(totals)[EXPONENT] + lanes(totals)[VOLUME]
    state[ERROR] = ERROR_A_MISMATCH * mismatch + _ROUGH_ERROR * n_sites * state[COARSE]
    state[BEFORE] = mismatch
    falling = any_of(where(mismatch < 0.7 * before, mismatch, 0.0) > _ROUGH_MISMATCH * n_sites)
    state[COARSE] *= 1.0 if falling else 0.0
    # Sites that move together also overshoot together, so only a quick fall goes undamped.
    damped = minimum(
        maximum(share * where(mismatch > before, 0.6, 1.05), _LEAST_SHARE), _DAMPED_SHARE
    )
    state[DAMPING] = where(mismatch > 0.5 * before, damped, maximum(share, damped))
    at_rest = where(mismatch > 0.8 * before, _ROUNDING * n_sites, 0.0)
    return not any_of(state[ERROR] > maximum(at_rest, tolerance))


@kernel
def _conclude(rows: np.ndarray, tolerance: float) -> None:
    state = lanes(rows)
    state[VALUE] = where(state[ERROR] <= max(tolerance, 1e-3), state[VALUE], math.nan)


def start_from(problem: Objective, batch: np.ndarray, factors: Factors) -> None:
    """Let the next `evaluate_batch`, of these points, begin with these factors."""
    solver = problem.solver
    reset(solver)
    move_to(solver, problem.hyperprior, batch)
    for own, given in zip(solver.factors, factors, strict=True):
        own[:] = given
    solver.warm[0] = True


def evaluate_batch(
    problem: Objective, batch: np.ndarray, tolerance: float, out: np.ndarray
) -> None:
    """As `laplace.evaluate_batch`. From cold, EP starts at Laplace's factors."""
    solver, likelihood, hyperprior = problem
    before = solver.theta.copy()
    weights, distance = move_to(solver, hyperprior, batch)
    is_near = solver.warm[0] and distance < 2 * REACH
    # Negative weights can leave the Gaussian improper on the way, so then it tries smaller steps.
    shares = (1.0,) if likelihood.is_concave else _CAREFUL_SHARES
    for warm, share in [(True, shares[0])] * bool(is_near) + [(False, each) for each in shares]:
        if warm and not np.array_equal(before, solver.theta):
            least = np.minimum(solver.factors.weight, 0.3 * solver.factors.weight)
            for each in solver.factors:
                predict(weights, each, each)
            np.maximum(solver.factors.weight, least, out=solver.factors.weight)
        elif not warm:
            start_cold(solver, likelihood.observed)
            newton(solver, likelihood, 1.0, 0, MAX_STEPS if likelihood.is_concave else _FEW_STEPS)
            np.maximum(solver.factors.weight, 0.0, out=solver.factors.weight)
        propagate(solver, likelihood, tolerance, share)
        solver.warm[0] = add_priors(hyperprior, batch, likelihood.state, 0.0, out)
        if solver.warm[0]:
            break


def shared_cubes(tensor: np.ndarray) -> np.ndarray:
    """The part of the correction that comes from the coefficients alone, by `sum_cubes`."""
    return (tensor * tensor).sum(axis=0) / 12


def correction(problem: Objective, count: int) -> tuple[np.ndarray, np.ndarray]:
    """In the first `count` lanes, what EP's evidence lacks to third order (Opper, Paquet and
    Winther 2013).

    That is the sum over pairs of sites of h_i h_j r_ij^3 / 6, where h is the skewness of a tilted
    distribution and r a correlation under EP's Gaussian. No pair is left out. It comes in two
    parts, of which the second is `shared_cubes`.
    """
    factorise(problem.solver)
    if isinstance(problem.solver, SparseSolver):
        return problem.solver.correction(problem.likelihood.third[:, :count])
    pairs, tensor = sum_cubes(problem.solver, problem.likelihood.third)
    return pairs[:count], shared_cubes(tensor)[:count]
