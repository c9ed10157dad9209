"""The evidence in two stages, and the checks on both.

Many draws are weighted with EP's likelihood, which is cheap. A few, picked in proportion to those
weights, go through the grid filter. The mean weight times the mean ratio of the grid's likelihood
to EP's is unbiased for the evidence, however wrong EP is: EP decides only the variance.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmeth._design.design import Design
from bayesmeth._errors import FitError
from bayesmeth._native.engine import Engine
from bayesmeth._native.exact.conditional import settled_factors
from bayesmeth._native.exact.correction import Correction, correct
from bayesmeth._native.exact.proposal import around_modes, covering, standard
from bayesmeth._native.exact.sampler import OTHER_METHODS, Draws, Sampler, whole_batches
from bayesmeth._native.exact.weights import effective_count, log_mean, standard_error, tail_index
from bayesmeth._native.integration import Integrated, integrate

TARGET_SE = 0.025
_PILOTS, _FIRST_ROUND = (256, 256, 512, 1024), 1024
# Beyond these limits an answer is flagged. The last is that of Pareto-smoothed importance sampling.
_TRUSTED_SE, _TRUSTED_GRID_ERROR, _TRUSTED_DRAWS, _TRUSTED_TAIL = 0.1, 0.03, 50, 0.7
_USELESS_DRAWS = 10
_WAYS_OUT = f"ask for more draws, tighten the coefficients' prior, or {OTHER_METHODS}"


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
                f"{_WAYS_OUT}"
            )
        elif self.se > _TRUSTED_SE:
            found.append(f"the standard error is still {self.se:.2g} nats; ask for more draws")
        if self.correction.grid_error > _TRUSTED_GRID_ERROR:
            found.append(
                f"the finest grids still differ by {self.correction.grid_error:.2g} nats, which "
                f"the standard error leaves out; {OTHER_METHODS}"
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
    draws = sampler.draw(whole_batches(count)) if count else _draw_enough(sampler)
    _refuse_if_degenerate(draws)
    correction = Correction()
    if (model.process or model.iid) and not gaussian:
        target = 0.7 * max(standard_error(draws.log_weight), 0.002 if count else TARGET_SE)
        mode = modes.log_densities(draws.theta).argmax(axis=0)
        correction = correct(sampler, draws, mode, target)
    return Estimate(
        log_mean(draws.log_weight) + correction.log_ratio,
        math.hypot(standard_error(draws.log_weight), correction.se),
        len(draws.theta),
        effective_count(draws.log_weight),
        tail_index(draws.log_weight),
        correction,
    )


def _refuse_if_degenerate(draws: Draws) -> None:
    if (effective := effective_count(draws.log_weight)) < _USELESS_DRAWS:
        raise FitError(
            f"the importance weights are degenerate ({effective:.1f} effective draws of "
            f"{len(draws.theta)}); {_WAYS_OUT}"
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
        effective = effective_count(pilot.log_weight)
        if round_ == 0 and effective < 0.6 * effective_count(pilot.log_theta_weight):
            sampler.straighten(mode)
        elif effective > 0.3 * count:
            return


def _draw_enough(sampler: Sampler) -> Draws:
    most = int(np.clip(4e7 / sampler.design.fitted.sum(), 2 * _FIRST_ROUND, 32 * _FIRST_ROUND))
    draws = sampler.draw(_FIRST_ROUND)
    while (se := standard_error(draws.log_weight)) > TARGET_SE and (n := len(draws.theta)) < most:
        wanted = min(1.1 * n * (se / TARGET_SE) ** 2, 3 * n, most)
        draws = draws.join(sampler.draw(whole_batches(wanted - n)))
    return draws
