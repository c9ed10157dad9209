"""The evidence of a user's own model, from draws of its posterior and a function of them."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayesmeth._backends.estimators import (
    HARMONIC_MEAN_WARNING,
    FittedNormal,
    Proposal,
    bridge,
    harmonic_mean,
)
from bayesmeth._errors import InputError
from bayesmeth.methods.base import Estimation

_MIN_DRAWS = 100
_Function = Callable[[np.ndarray], Any]


def bridge_from_draws(
    draws: ArrayLike, log_density: _Function, proposal: Proposal | None, vectorized: bool, seed: int
) -> Estimation:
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
    estimate = bridge(at_posterior, at_proposal)
    seconds, diagnostics = time.perf_counter() - started, {"seed": seed, **estimate.diagnostics}
    return Estimation(
        log_evidence=estimate.log_evidence, se=estimate.se, seconds=seconds, diagnostics=diagnostics
    )


def harmonic_mean_from_draws(
    draws: ArrayLike, log_likelihood: _Function, vectorized: bool
) -> Estimation:
    started, chains = time.perf_counter(), _as_chains(draws)
    values = _evaluate(log_likelihood, chains.reshape(-1, chains.shape[-1]), vectorized)
    if not np.isfinite(values).all():
        raise InputError("the log likelihood is NaN or infinite at a draw; check the function")
    estimate, seconds = harmonic_mean(values), time.perf_counter() - started
    return Estimation(**vars(estimate), seconds=seconds, notes=[HARMONIC_MEAN_WARNING])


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
