"""Evidence from a user's own draws."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayesmeth._arguments import as_seed
from bayesmeth._backends import estimators
from bayesmeth._backends.estimators import Estimate, FittedNormal, Proposal, bridge
from bayesmeth._errors import InputError, warn
from bayesmeth.results.evidence import KIND, Evidence
from bayesmeth.results.storage import provenance

_MIN_DRAWS = 100


def bridge_sampling(
    draws: ArrayLike,
    log_density: Callable[[np.ndarray], Any],
    *,
    proposal: Proposal | None = None,
    vectorized: bool = False,
    seed: int | None = None,
) -> Evidence:
    """The log of the integral of exp(`log_density`), from posterior draws, with its error.

    `draws` has the shape (chain, draw, parameter), (draw, parameter) or, for one parameter,
    (draw,), in the order sampled. `log_density` takes a vector of parameters, or if `vectorized`
    a matrix with one in each row, and gives log prior + log likelihood with all constants, or
    -inf outside the support.

    `proposal` has `rvs` and `logpdf`, as a frozen SciPy distribution does. By default it is a
    normal fitted to the first half of each chain. Raises FitError if it overlaps the posterior
    too little, or if the draws do not follow `log_density`.
    """
    started, seed, chains = time.perf_counter(), as_seed(seed), _as_chains(draws)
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
    return as_evidence(estimate, "bridge", started, [], seed=seed)


def harmonic_mean(
    draws: ArrayLike, log_likelihood: Callable[[np.ndarray], Any], *, vectorized: bool = False
) -> Evidence:
    """The harmonic mean of the likelihood over posterior draws. It is unreliable, and warns so.

    The arguments are as for `bridge_sampling`, but the function leaves out the prior, which must
    be proper.
    """
    started, chains = time.perf_counter(), _as_chains(draws)
    values = _evaluate(log_likelihood, chains.reshape(-1, chains.shape[-1]), vectorized)
    if not np.isfinite(values).all():
        raise InputError("the log likelihood is NaN or infinite at a draw; check the function")
    estimate = estimators.harmonic_mean(values)
    return as_evidence(estimate, "harmonic-mean", started, [estimators.HARMONIC_MEAN_WARNING])


def as_evidence(
    estimate: Estimate,
    method: str,
    started: float,
    notes: list[str],
    *,
    converged: bool = True,
    **diagnostics: Any,
) -> Evidence:
    """An estimate as a result. Each of `notes` is given as a warning, and kept."""
    for note in notes:
        warn(note)
    return Evidence(
        log_evidence=estimate.log_evidence,
        se=estimate.se,
        method=method,
        converged=converged,
        seconds=time.perf_counter() - started,
        diagnostics=diagnostics | estimate.diagnostics | {"warnings": notes},
        attrs=provenance(KIND, seed=diagnostics.get("seed")),
    )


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


def _evaluate(
    function: Callable[[np.ndarray], Any], points: np.ndarray, vectorized: bool
) -> np.ndarray:
    results = function(points) if vectorized else [function(point) for point in points]
    values = np.asarray(results, dtype=float)
    if values.size != len(points):
        raise InputError(
            f"got {values.size:,} log densities for {len(points):,} points; "
            "return one number a point, summed over observations and parameters"
        )
    return values.ravel()
