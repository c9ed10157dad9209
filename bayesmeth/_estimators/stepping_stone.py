"""Stepping-stone sampling (Xie et al. 2011).

The evidence is a product of ratios between the power posteriors prior * likelihood^power. Each
ratio is the mean of likelihood^(rise in power) over MCMC draws at the lower power. A pilot run
places the powers and tunes Hamiltonian Monte Carlo for each, and is then thrown away. The chains of
the main run are in independent groups, whose spread gives the standard error however slowly they
mix.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from bayesmeth._errors import FitError
from bayesmeth._estimate import Estimate
from bayesmeth.problems.base import Problem, moments

_GROUPS, _CHAINS_A_GROUP, _DRAWS = 24, 16, 1536  # the draws are at each power
_BURN_IN, _PILOT_MOVES, _LEAPFROGS = 2, 4, 6
_KEPT, _ACCEPTANCE = 0.7, 0.8  # the effective share of the draws after a rise in power
_MOST_STONES, _TRUSTED_SE, _TRUSTED_BIAS = 400, 0.5, 2.0


class Stone(NamedTuple):
    power: float
    root: np.ndarray  # of the covariance at that power
    step: float


def by_stepping_stones(problem: Problem, rng: np.random.Generator) -> Estimate:
    stones, shape = _place(problem, rng), (_GROUPS, _CHAINS_A_GROUP)
    moves = max(round((problem.draws or _DRAWS) / math.prod(shape)), 1)
    x = problem.sample_prior(math.prod(shape) * moves, rng).reshape(_GROUPS, -1, problem.dim)
    values, means = problem.log_likelihood(x), []
    for stone, power in zip(stones, [*(each.power for each in stones[1:]), 1.0], strict=True):
        if stone.power:
            drawn = [x]
            for _ in range(_BURN_IN + moves):
                drawn.append(_move(problem, drawn[-1], stone, rng)[0])
            x = np.concatenate(drawn[1 + _BURN_IN :], axis=1)
            values = problem.log_likelihood(x)
        log_weight = (power - stone.power) * values
        means.append(logsumexp(log_weight, axis=1) - math.log(x.shape[1]))
        if not np.isfinite(means[-1]).all():
            raise FitError("the likelihood is zero at most draws of the prior; tighten the priors")
        x = np.array(
            [own[_resample(w, shape[1], rng)] for own, w in zip(x, log_weight, strict=True)]
        )

    def total(ratios: np.ndarray) -> float:
        return float((logsumexp(ratios, axis=1) - math.log(ratios.shape[1])).sum())

    ratios = np.array(means)
    jackknife = np.array([total(np.delete(ratios, group, axis=1)) for group in range(_GROUPS)])
    se = math.sqrt((_GROUPS - 1) * jackknife.var())
    # Groups that keep to different parts of the posterior are worth more together than apart.
    apart = total(ratios) - ratios.sum(axis=0).mean()
    converged = se < _TRUSTED_SE and apart < _TRUSTED_BIAS
    note = f"the chains of the power posteriors disagree, so they have not mixed; {problem.way_out}"
    return Estimate(
        total(ratios),
        se,
        converged=converged,
        notes=[] if converged else [note],
        diagnostics={"stones": len(stones), "draws": math.prod(shape) * moves},
    )


def _place(problem: Problem, rng: np.random.Generator) -> list[Stone]:
    """From the prior to the last power below 1."""
    x = problem.sample_prior(_GROUPS * _CHAINS_A_GROUP, rng)
    stones = [Stone(0.0, np.empty(0), 0.5 * problem.dim**-0.25)]
    while len(stones) < _MOST_STONES:
        power, _, step = stones[-1]
        values = problem.log_likelihood(x)
        if (rise := _rise(values, 1 - power)) is None:
            return stones
        x = x[_resample(rise * values, len(x), rng)]
        for _ in range(_PILOT_MOVES):
            covariance = moments(x)[1]
            root = np.linalg.cholesky(covariance + np.diag(1e-9 * covariance.diagonal() + 1e-300))
            x, chance = _move(problem, x, Stone(power + rise, root, step), rng)
            step = min(step * math.exp(1.5 * (chance - _ACCEPTANCE)), 0.5)
        stones.append(Stone(power + rise, root, step))
    raise FitError(
        f"{_MOST_STONES} powers do not lead from the prior to the posterior; tighten the priors, "
        f"or {problem.way_out}"
    )


def _rise(values: np.ndarray, most: float) -> float | None:
    """That leaves the share `_KEPT` of the draws effective, or None if `most` does."""
    values = values[np.isfinite(values)]
    if not len(values):
        raise FitError("the likelihood is zero at every draw of the prior; tighten the priors")

    def excess(log_rise: float) -> float:
        return 1 / (softmax(math.exp(log_rise) * values) ** 2).sum() / len(values) - _KEPT

    return None if excess(math.log(most)) > 0 else math.exp(brentq(excess, -745, math.log(most)))


def _resample(log_weight: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematically."""
    places = (np.arange(count) + rng.random()) / count
    return np.searchsorted(np.cumsum(softmax(log_weight)), places).clip(max=len(log_weight) - 1)


def _move(
    problem: Problem, x: np.ndarray, stone: Stone, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """One Hamiltonian move of every point, and the mean chance of accepting it."""

    def energy(points: np.ndarray, momentum: np.ndarray) -> np.ndarray:
        tempered = problem.log_prior(points) + stone.power * problem.log_likelihood(points)
        return (momentum**2).sum(axis=-1) / 2 - tempered

    # A step of its own for each chain lets some through where the curvature is high.
    step = stone.step * np.exp(rng.uniform(-1.0, 0.4, (*x.shape[:-1], 1)))
    momentum, moved = rng.standard_normal(x.shape), x
    with np.errstate(all="ignore"):  # Overflow is a rejection.
        before = energy(x, momentum)
        for index in range(_LEAPFROGS + 1):
            share = 1.0 if 0 < index < _LEAPFROGS else 0.5
            momentum = momentum + share * step * (problem.gradient(moved, stone.power) @ stone.root)
            if index < _LEAPFROGS:
                moved = moved + step * (momentum @ stone.root.T)
        chance = np.nan_to_num(np.exp(np.minimum(before - energy(moved, momentum), 0.0)))
    accepted = rng.random(chance.shape) < chance
    return np.where(accepted[..., None], moved, x), float(chance.mean())
