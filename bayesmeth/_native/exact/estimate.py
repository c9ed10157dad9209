"""The evidence in two stages, and the checks on both.

Many draws are weighted with EP's likelihood, which is cheap. A few, picked in proportion to those
weights, go through the grid filter. The mean weight times the mean ratio of the grid's likelihood
to EP's is unbiased for the evidence, however wrong EP is: EP decides only the variance.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from bayesmeth._design.design import Design
from bayesmeth._errors import FitError
from bayesmeth._native.engine import Engine
from bayesmeth._native.exact.conditional import settled_factors
from bayesmeth._native.exact.proposal import Mixture, around_modes, covering, standard
from bayesmeth._native.exact.sampler import Draws, Sampler
from bayesmeth._native.integration import Integrated, integrate
from bayesmeth._native.lanes import WIDTH

TARGET_SE = 0.025
_PILOTS, _FIRST_ROUND = (256, 256, 512, 1024), 1024
_FEWEST_ON_GRID, _MOST_ON_GRID = 32, 1024
_GRID_TOLERANCE, _LEVELS = 0.003, 4
# Beyond these limits an answer is flagged. The last is that of Pareto-smoothed importance sampling.
_TRUSTED_SE, _TRUSTED_GRID_ERROR, _TRUSTED_DRAWS, _TRUSTED_TAIL = 0.1, 0.03, 50, 0.7
_USELESS_DRAWS = 10
_OTHER_METHODS = 'use the method "pymc" or "stan"'


class Correction(NamedTuple):
    """The second stage: the log of the mean ratio."""

    value: float = 0.0
    se: float = 0.0
    draws: int = 0
    grid_error: float = 0.0  # the change on a finer and wider grid
    spread: float = 0.0  # the standard deviation of the log ratio within a mode


@dataclass(frozen=True)
class Estimate:
    log_evidence: float
    se: float
    draws: int
    effective_draws: float
    tail_index: float
    correction: Correction

    def cautions(self) -> list[str]:
        """Why the number is not to be trusted, if so."""
        found = []
        uneven = self.effective_draws < _TRUSTED_DRAWS or self.tail_index > _TRUSTED_TAIL
        if self.draws and (uneven or self.correction.spread > 1):
            found.append(
                f"a few draws carry the importance weights ({self.effective_draws:.0f} effective "
                f"of {self.draws}), so the error may be well above its estimate of {self.se:.2g}; "
                f"ask for more draws, tighten the coefficients' prior, or {_OTHER_METHODS}"
            )
        elif self.se > _TRUSTED_SE:
            found.append(f"the standard error is still {self.se:.2g} nats; ask for more draws")
        if self.correction.grid_error > _TRUSTED_GRID_ERROR:
            found.append(
                f"the finest grids still differ by {self.correction.grid_error:.2g} nats, which "
                f"the standard error leaves out; {_OTHER_METHODS}"
            )
        return found


def estimate(
    design: Design, count: int | None, rng: np.random.Generator, map_: Callable[..., Iterable[Any]]
) -> Estimate:
    """From `count` draws, or as many as `TARGET_SE` takes. `map_` may run its calls in threads."""
    model, gaussian = design.model, design.model.response.family == "gaussian"
    integrated, scouted, level = _scout(design)
    if gaussian and scouted.shape[1] == 0:
        return Estimate(integrated.log_evidence, 0.0, 0, 0.0, 0.0, Correction())
    modes, centre = around_modes(integrated), integrated.modes[0].centre
    standardised = standard(0 if gaussian else 1 + len(design.columns))
    sampler = Sampler(design, settled_factors(design, centre), modes, standardised, rng, map_)
    _tune(sampler, centre)
    sampler.hyperparameters = covering(sampler.hyperparameters, scouted, level)
    draws = sampler.draw(_whole_batches(count)) if count else _draw_enough(sampler)
    n, effective = len(draws.theta), _effective(draws.log_weight)
    if effective < _USELESS_DRAWS:
        raise FitError(
            f"the importance weights are degenerate ({effective:.1f} effective draws of {n}); "
            f"ask for more draws, tighten the coefficients' prior, or {_OTHER_METHODS}"
        )
    se, latent = _standard_error(draws.log_weight), bool(model.process or model.iid)
    target = 0.7 * (se if count else max(se, TARGET_SE))
    correction = (
        _correct(sampler, draws, modes, target) if latent and not gaussian else Correction()
    )
    return Estimate(
        float(logsumexp(draws.log_weight)) - math.log(n) + correction.value,
        math.hypot(se, correction.se),
        n,
        effective,
        _tail_index(draws.log_weight),
        correction,
    )


def _scout(design: Design, method: str = "ep") -> tuple[Integrated, np.ndarray, np.ndarray]:
    """An approximate integral over theta, every point that it tried, and their log posterior."""
    engine, points, values = Engine(design, method), [], []

    def recorded(theta: np.ndarray, tolerance: float) -> np.ndarray:
        points.append(theta)
        values.append(engine.log_density(theta, tolerance))
        return values[-1].copy()

    try:
        integrated = integrate(recorded, engine.starts, "auto", engine.budget)
    except FitError:
        if method == "laplace":
            raise
        return _scout(design, "laplace")
    level = np.nan_to_num(np.concatenate(values) - integrated.log_evidence, nan=-np.inf)
    return integrated, np.vstack(points), level


def _tune(sampler: Sampler, mode: np.ndarray) -> None:
    """Fit the proposal to pilot draws, which are then thrown away."""
    for round_, count in enumerate(_PILOTS):
        pilot = sampler.draw(count)
        sampler.adapt(pilot)
        effective = _effective(pilot.log_weight)
        if round_ == 0 and effective < 0.6 * _effective(pilot.log_theta_weight):
            sampler.straighten(mode)
        elif effective > 0.3 * count:
            return


def _draw_enough(sampler: Sampler) -> Draws:
    most = int(np.clip(4e7 / sampler.design.fitted.sum(), 2 * _FIRST_ROUND, 32 * _FIRST_ROUND))
    draws = sampler.draw(_FIRST_ROUND)
    while (se := _standard_error(draws.log_weight)) > TARGET_SE and (n := len(draws.theta)) < most:
        wanted = min(1.1 * n * (se / TARGET_SE) ** 2, 3 * n, most)
        draws = draws.join(sampler.draw(_whole_batches(wanted - n)))
    return draws


def _correct(sampler: Sampler, draws: Draws, modes: Mixture, target: float) -> Correction:
    """EP's error differs between the modes of theta, so each is sampled, however light it seems."""
    weight = softmax(draws.log_weight)
    mode = modes.log_densities(draws.theta).argmax(axis=0)
    strata = [own for k in np.unique(mode) if (own := weight * (mode == k)).sum() > 1e-9]
    shares = np.array([own.sum() for own in strata])

    def pick(k: int, count: float) -> np.ndarray:
        return sampler.rng.choice(len(weight), _whole_batches(count), p=strata[k] / shares[k])

    checked = [_settle_grid(sampler, draws, pick(k, WIDTH)) for k in range(len(strata))]
    levels, ratios, errors = map(list, zip(*checked, strict=True))
    total, mass = _FEWEST_ON_GRID, shares
    while True:
        for k, level in enumerate(levels):
            if (more := round(total * mass[k]) - len(ratios[k])) > 0:
                found = sampler.corrections(draws, pick(k, more), (level,))
                ratios[k] = np.append(ratios[k], _finite(found))
        log_mass = np.log(shares) + [logsumexp(own) - math.log(len(own)) for own in ratios]
        mass = softmax(log_mass)
        se = float(np.linalg.norm(mass * [_standard_error(own) for own in ratios]))
        if se <= max(target, 1e-3) or total >= _MOST_ON_GRID:
            spread = float(mass @ [own.std() for own in ratios])
            count = sum(map(len, ratios))
            return Correction(float(logsumexp(log_mass)), se, count, float(mass @ errors), spread)
        total *= 2


def _settle_grid(sampler: Sampler, draws: Draws, chosen: np.ndarray) -> tuple[int, Any, float]:
    """The first level that the next one confirms, the log ratios, and the two levels' distance."""
    coarse, fine = _finite(sampler.corrections(draws, chosen, (0, 1)))
    for level in range(_LEVELS):
        error = float(np.abs(fine - coarse).mean())
        if error < _GRID_TOLERANCE or level == _LEVELS - 1:
            break
        coarse, (fine,) = fine, _finite(sampler.corrections(draws, chosen, (level + 2,)))
    return level, fine, error


def _finite(log_ratios: np.ndarray) -> np.ndarray:
    if not np.isfinite(log_ratios).all():
        raise FitError(
            "the latent field ranges over thousands of units, too far for a grid; give its "
            f'precision a tighter prior, split the chain with "by", or {_OTHER_METHODS}'
        )
    return log_ratios


def _whole_batches(count: float) -> int:
    return math.ceil(count / WIDTH) * WIDTH


def _effective(log_weight: np.ndarray) -> float:
    return float(1 / (softmax(log_weight) ** 2).sum())


def _standard_error(log_weight: np.ndarray) -> float:
    """Of the log of the mean weight."""
    n = len(log_weight)
    return math.sqrt(max(n / _effective(log_weight) - 1, 0) / (n - 1))


def _tail_index(log_weight: np.ndarray) -> float:
    """Hill's estimate from the largest weights. From 1 / 2 up their variance is infinite."""
    largest = np.sort(log_weight)[-math.isqrt(len(log_weight)) - 1 :]
    return float((largest[1:] - largest[0]).mean())
