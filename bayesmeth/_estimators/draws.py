"""The evidence from draws of the posterior, or of an approximation to it."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayesmeth._backends.estimators import (
    HARMONIC_MEAN_WARNING,
    FittedNormal,
    Proposal,
    bridge,
    harmonic_mean,
    variance_of_mean,
)
from bayesmeth._errors import FitError, InputError
from bayesmeth._estimate import Estimate
from bayesmeth.problems.base import Problem, Sampled, moments

_MIN_DRAWS = 100
_Function = Callable[[np.ndarray], Any]
_IMPORTANCE_DRAWS = 4000
_TRUSTED_TAIL, _TRUSTED_DRAWS, _USELESS_DRAWS = 0.7, 50, 5


def by_bridge(problem: Problem, rng: np.random.Generator) -> Estimate:
    sampled = problem.chains(problem.draws, rng)
    return _after(sampled, bridge_from_draws(sampled.points, problem.log_density, None, True, rng))


def by_harmonic_mean(problem: Problem, rng: np.random.Generator) -> Estimate:
    sampled = problem.chains(problem.draws, rng)
    return _after(sampled, harmonic_mean_from_draws(sampled.points, problem.log_likelihood, True))


def _after(sampled: Sampled, found: Estimate) -> Estimate:
    """An estimate is no better than its chains, and its time includes theirs."""
    return replace(
        found,
        converged=found.converged and sampled.converged,
        notes=[*sampled.notes, *found.notes],
        diagnostics={**sampled.diagnostics, **found.diagnostics},
        seconds=math.nan,
    )


def by_importance(problem: Problem, rng: np.random.Generator) -> Estimate:
    """The plain mean of the weights. Pareto k says whether that can be trusted (Vehtari et al.
    2024), and smooths nothing."""
    from bayesmeth._core.exact.sampler import effective_count, log_mean, standard_error, tail_index

    x, log_proposal = problem.proposals(problem.draws or _IMPORTANCE_DRAWS, rng)
    log_weight = np.nan_to_num(problem.log_density(x) - log_proposal, nan=-np.inf, neginf=-np.inf)
    if not np.isfinite(log_weight).any() or effective_count(log_weight) < _USELESS_DRAWS:
        raise FitError(f"a handful of draws carry all the importance weights; {problem.way_out}")
    k, effective = tail_index(log_weight), effective_count(log_weight)
    note = (
        f"the importance weights have a Pareto k of {k:.2f} and {effective:.0f} effective draws, "
        f"so the error may be well above its estimate; {problem.way_out}"
    )
    converged = k < _TRUSTED_TAIL and effective > _TRUSTED_DRAWS
    return Estimate(
        log_mean(log_weight),
        standard_error(log_weight),
        converged=converged,
        notes=[] if converged else [note],
        diagnostics={"draws": len(x), "effective_draws": effective, "pareto_k": k},
    )


def by_chib_jeliazkov(problem: Problem, rng: np.random.Generator) -> Estimate:
    """Chib and Jeliazkov (2001), in one block, with a Student proposal q that is fitted to the
    first half of each chain. With w = p / q, detailed balance at a point x* gives

        posterior(x*) = q(x*) E_posterior[min(1, w* / w)] / E_q[min(1, w / w*)],

    and the evidence is p(x*) over that.
    """
    from bayesmeth._core.exact.sampler import Student

    sampled = problem.chains(problem.draws, rng)
    first, rest = (each.reshape(-1, problem.dim) for each in np.array_split(sampled.points, 2, 1))
    student = Student(*moments(first))
    proposed, best = student.draw(rng, 2 * len(rest)), first[[problem.log_density(first).argmax()]]
    at_best, at_posterior, at_proposal = (
        problem.log_density(x) - student.log_density(x) for x in (best, rest, proposed)
    )
    arriving = np.exp(np.minimum(at_best - at_posterior, 0.0))
    leaving = np.exp(np.minimum(at_proposal - at_best, 0.0))
    effective = min(each.sum() ** 2 / max((each**2).sum(), 1e-300) for each in (arriving, leaving))
    if effective < _USELESS_DRAWS:
        raise FitError(f"the Metropolis proposal is hardly ever accepted; {problem.way_out}")
    variance = variance_of_mean(arriving / arriving.mean()) + np.var(
        leaving / leaving.mean()
    ) / len(leaving)
    note = f"only {effective:.0f} draws bear on the chance of a Metropolis move; ask for more draws"
    found = Estimate(
        float(at_best[0] + np.log(leaving.mean() / arriving.mean())),
        math.sqrt(variance),
        converged=effective > _TRUSTED_DRAWS,
        notes=[] if effective > _TRUSTED_DRAWS else [note],
        diagnostics={"acceptance": float(leaving.mean()), "effective_draws": float(effective)},
    )
    return _after(sampled, found)


# From arrays and functions that a user gives.


def bridge_from_draws(
    draws: ArrayLike, log_density: _Function, proposal: Proposal | None, vectorized: bool, seed: Any
) -> Estimate:
    started, chains = time.perf_counter(), _as_chains(draws)
    dimension = chains.shape[-1]
    if proposal is None:
        half = chains.shape[1] // 2
        proposal, chains = FittedNormal(chains[:, :half].reshape(-1, dimension)), chains[:, half:]
    points = chains.reshape(-1, dimension)
    proposed = np.asarray(proposal.rvs(size=len(points), random_state=np.random.default_rng(seed)))
    if proposed.size != points.size:
        raise InputError(f"the proposal must draw vectors of length {dimension}, as `draws` holds")
    at_posterior, at_proposal = (
        _evaluate(log_density, rows, vectorized) - _evaluate(proposal.logpdf, rows, True)
        for rows in (points, proposed.reshape(points.shape))
    )
    return replace(bridge(at_posterior, at_proposal), seconds=time.perf_counter() - started)


def harmonic_mean_from_draws(
    draws: ArrayLike, log_likelihood: _Function, vectorized: bool
) -> Estimate:
    started, chains = time.perf_counter(), _as_chains(draws)
    values = _evaluate(log_likelihood, chains.reshape(-1, chains.shape[-1]), vectorized)
    if not np.isfinite(values).all():
        raise InputError("the log likelihood is NaN or infinite at a draw; check the function")
    estimate, seconds = harmonic_mean(values), time.perf_counter() - started
    return replace(estimate, seconds=seconds, notes=[HARMONIC_MEAN_WARNING])


def _as_chains(draws: ArrayLike) -> np.ndarray:
    shapes = "give an array by (chain, draw, parameter), (draw, parameter) or (draw,)"
    try:
        array = np.asarray(draws, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"the draws are not an array of numbers; {shapes}") from None
    if array.ndim not in (1, 2, 3) or array.size == 0:
        raise InputError(f"the draws have the shape {array.shape}; {shapes}")
    chains = array if array.ndim == 3 else array.reshape(1, len(array), -1)
    if chains.shape[1] < _MIN_DRAWS:
        raise InputError(f"{chains.shape[1]} draws a chain are under {_MIN_DRAWS}; {shapes}")
    if not np.isfinite(chains).all():
        raise InputError("the draws hold NaN or infinite values; check the sampler")
    return chains


def _evaluate(function: _Function, points: np.ndarray, vectorized: bool) -> np.ndarray:
    results = function(points) if vectorized else [function(point) for point in points]
    values = np.asarray(results, dtype=float)
    if values.size != len(points):
        raise InputError(
            f"got {values.size:,} log densities for {len(points):,} points; "
            "return one number a point, summed over observations and parameters"
        )
    return values.ravel()
