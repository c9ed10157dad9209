"""The evidence by importance sampling, with Monte Carlo error only."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from bayesmeth._core.dispersed import SecondSearch, searched_again
from bayesmeth._core.engine import Engine, EPEngine
from bayesmeth._core.exact.sampler import (
    OTHER_METHODS,
    ImportanceSampler,
    WeightedDraws,
    around_modes,
    covering,
    effective_count,
    log_mean,
    settled_factors,
    standard,
    standard_error,
    suits_grid,
    tail_index,
    whole_batches,
)
from bayesmeth._core.integration import Integrated, integrate
from bayesmeth._core.lanes import WIDTH
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError

# The second stage: the mean ratio of the exact likelihood to its stand-in, over the posterior.

_FEWEST, _MOST = 32, 1024
_GRID_TOLERANCE, _LEVELS = 0.003, 4
_WORTH_A_TREND = 0.15
# Annealing: the standard deviation of the log ratio to aim for, and the most stages times sites.
_ANNEALED_SPREAD, _FEWEST_STAGES, _MOST_WORK = 0.5, 8, 2_000_000
_USELESS_SPREAD = 3.0


class Correction(NamedTuple):
    log_ratio: float = 0.0
    se: float = 0.0
    draws: int = 0
    grid_error: float = 0.0  # the change on a finer and wider grid
    spread: float = 0.0  # the standard deviation of the log ratio within a mode
    stages: int = 0  # of annealing; 0 where the grid filter serves
    tail_index: float = 0.0  # of the annealed ratios


def correct(
    sampler: ImportanceSampler, draws: WeightedDraws, mode: np.ndarray, target: float
) -> Correction:
    """To a standard error of `target`. It may improve the stand-in in `draws`, in place.

    EP's error differs between the modes of theta, so each is sampled, however light it seems.
    """
    weight = softmax(draws.log_weight)
    groups = [np.flatnonzero(mode == k) for k in np.unique(mode)]
    kind = _GridStratum if suits_grid(sampler.design.model) else _AnnealedStratum
    strata = [kind(sampler, draws, rows) for rows in groups if weight[rows].sum() > 1e-9]
    for stratum in strata:
        stratum.fill(_FEWEST * weight[stratum.rows].sum())
        stratum.remove_trend()
    total = _FEWEST
    while True:
        weight = softmax(draws.log_weight)
        log_mass = [np.log(weight[s.rows].sum()) + log_mean(s.ratios) for s in strata]
        mass = softmax(log_mass)
        se = float(np.linalg.norm(mass * [standard_error(s.ratios) for s in strata]))
        if se <= target * kind.leeway or total >= _MOST:
            return Correction(
                float(logsumexp(log_mass)),
                se,
                sum(len(s.ratios) for s in strata),
                float(mass @ [s.grid_error for s in strata]),
                float(mass @ [s.ratios.std() for s in strata]),
                strata[mass.argmax()].stages,
                float(mass @ [tail_index(s.ratios) if s.stages else 0.0 for s in strata]),
            )
        total *= 2
        for stratum, share in zip(strata, mass, strict=True):
            stratum.fill(total * share)


class _Stratum(ABC):
    """The draws of one mode, and the log ratios of those picked so far."""

    grid_error, stages, leeway = 0.0, 0, 1.0

    def __init__(self, sampler: ImportanceSampler, draws: WeightedDraws, rows: np.ndarray):
        self.sampler, self.draws, self.rows = sampler, draws, rows
        self.picked, self.ratios = rows[:0], np.empty(0)
        self._tune()

    @abstractmethod
    def _tune(self) -> None:
        """Choose how hard to work on each draw."""

    @abstractmethod
    def _ratios(self, picked: np.ndarray) -> np.ndarray: ...

    def fill(self, count: float) -> None:
        if (more := round(count) - len(self.picked)) > 0:
            picked = self._pick(more)
            self.picked = np.append(self.picked, picked)
            self.ratios = np.append(self.ratios, self._ratios(picked))

    def remove_trend(self) -> None:
        """On many sites EP's error is large, and nearly linear in theta: add that to the stand-in.

        The ratios that were fitted would understate what is left, so others are picked.
        """
        count, theta = len(self.picked), self.draws.theta
        if self.ratios.std() < _WORTH_A_TREND or not 0 < 4 * theta.shape[1] < count:
            return
        offsets = theta - theta[self.picked].mean(axis=0)
        slope = np.linalg.lstsq(offsets[self.picked], self.ratios - self.ratios.mean())[0]
        reach = 1.5 * np.abs(offsets[self.picked] @ slope).max()
        trend = np.clip(offsets[self.rows] @ slope, -reach, reach)
        self.draws.screened[self.rows] += trend
        self.draws.log_weight[self.rows] += trend
        self.picked, self.ratios = self.picked[:0], self.ratios[:0]
        self.fill(count)

    def _pick(self, count: int) -> np.ndarray:
        weight = softmax(self.draws.log_weight[self.rows])
        return self.sampler.rng.choice(self.rows, whole_batches(count), p=weight)


class _GridStratum(_Stratum):
    def _tune(self) -> None:
        """The first level of grid that the next one confirms."""
        self.picked = self._pick(WIDTH)
        self.level, (coarse, self.ratios) = 0, self._on_grid(self.picked, 0, 1)
        while np.abs(self.ratios - coarse).mean() > _GRID_TOLERANCE and self.level < _LEVELS - 1:
            self.level += 1
            coarse, (self.ratios,) = self.ratios, self._on_grid(self.picked, self.level + 1)
        self.grid_error = float(np.abs(self.ratios - coarse).mean())

    def _ratios(self, picked: np.ndarray) -> np.ndarray:
        return self._on_grid(picked, self.level)[0]

    def _on_grid(self, picked: np.ndarray, *levels: int) -> np.ndarray:
        ratios = self.sampler.on_grid(self.draws, picked, levels) - self.draws.screened[picked]
        if not np.isfinite(ratios).all():
            raise FitError(
                "the latent field ranges over thousands of units, too far for a grid; give its "
                f'precision a tighter prior, split it into segments with "by", or {OTHER_METHODS}'
            )
        return ratios


class _AnnealedStratum(_Stratum):
    leeway = 2.0  # times the target's standard error, since its draws are dear

    def _tune(self) -> None:
        """The ratios that chose the number of stages are not used again."""
        most = max(_MOST_WORK // int(self.sampler.design.fitted.sum()), _FEWEST_STAGES)
        self.stages = _FEWEST_STAGES
        while (spread := self._ratios(self._pick(2 * WIDTH)).std(ddof=1)) > _ANNEALED_SPREAD:
            if self.stages * spread**2 > most * _USELESS_SPREAD**2:
                raise FitError(
                    "the posterior of the latent field is too far from EP's Gaussian for "
                    f"importance sampling; take fewer sites, or {OTHER_METHODS}"
                )
            if self.stages == most:
                break
            self.stages = min(
                int(self.stages * np.clip((spread / _ANNEALED_SPREAD) ** 2, 2, 8)), most
            )

    def _ratios(self, picked: np.ndarray) -> np.ndarray:
        annealed = self.sampler.by_annealing(self.draws, picked, self.stages)
        if not np.isfinite(annealed).all():
            raise FitError(
                "the likelihood overflows at draws from EP's Gaussian; give the latent terms "
                f"tighter priors, or {OTHER_METHODS}"
            )
        return annealed - self.draws.screened[picked]


# The evidence in two stages, and the checks on both.
#
# Many draws are weighted with EP's likelihood, which is cheap. A few, picked in proportion to those
# weights, go through the grid filter, or else annealing. The mean weight times the mean ratio of
# that likelihood to EP's is unbiased for the evidence, however wrong EP is: EP decides only the
# variance.

TARGET_SE = 0.025
_PILOTS, _FIRST_ROUND = (256, 256, 512, 1024), 1024
# Beyond these limits an answer is flagged. The last is that of Pareto-smoothed importance sampling.
_TRUSTED_SE, _TRUSTED_GRID_ERROR, _TRUSTED_DRAWS, _TRUSTED_TAIL = 0.1, 0.03, 50, 0.7
_USELESS_DRAWS = 10
_WAYS_OUT = f"ask for more draws, tighten the coefficients' prior, or {OTHER_METHODS}"


@dataclass(frozen=True)
class ExactEstimate:
    log_evidence: float
    se: float
    draws: int
    effective_draws: float
    tail_index: float
    correction: Correction
    search: SecondSearch

    @property
    def has_heavy_tail(self) -> bool:
        return self.tail_index > _TRUSTED_TAIL

    def cautions(self) -> list[str]:
        """Why the number is not to be trusted, if so."""
        found = []
        uneven = self.effective_draws < _TRUSTED_DRAWS or self.has_heavy_tail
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
) -> ExactEstimate:
    """From `count` draws, or as many as `TARGET_SE` takes. `map_` may run its calls in threads."""
    model, gaussian = design.model, design.model.response.is_normal
    integrated, search, tried, level = _explore(design)
    if gaussian and tried.shape[1] == 0:
        return ExactEstimate(integrated.log_evidence, 0.0, 0, 0.0, 0.0, Correction(), search)
    modes, centre = around_modes(integrated), integrated.modes[0].centre
    standardised = standard(0 if gaussian else 1 + len(design.columns))
    sampler = ImportanceSampler(
        design, settled_factors(design, centre), modes, standardised, rng, map_
    )
    _tune(sampler, centre)
    sampler.hyperparameters = covering(sampler.hyperparameters, tried, level)
    draws = sampler.draw(whole_batches(count)) if count else _draw_enough(sampler)
    _refuse_if_degenerate(draws)
    correction = Correction()
    if model.latent and not gaussian:
        target = 0.7 * max(standard_error(draws.log_weight), 0.002 if count else TARGET_SE)
        mode = modes.log_densities(draws.theta).argmax(axis=0)
        correction = correct(sampler, draws, mode, target)
    found = ExactEstimate(
        log_mean(draws.log_weight) + correction.log_ratio,
        math.hypot(standard_error(draws.log_weight), correction.se),
        len(draws.theta),
        effective_count(draws.log_weight),
        max(tail_index(draws.log_weight), correction.tail_index),
        correction,
        search,
    )
    if correction.stages and found.has_heavy_tail:
        raise FitError(
            f"the importance weights have a Pareto k of {found.tail_index:.2f}, above "
            f"{_TRUSTED_TAIL}, so their mean cannot be trusted; {_WAYS_OUT}"
        )
    return found


def _refuse_if_degenerate(draws: WeightedDraws) -> None:
    if (effective := effective_count(draws.log_weight)) < _USELESS_DRAWS:
        raise FitError(
            f"the importance weights are degenerate ({effective:.1f} effective draws of "
            f"{len(draws.theta)}); {_WAYS_OUT}"
        )


def _explore(
    design: Design, kind: type[Engine] = EPEngine
) -> tuple[Integrated, SecondSearch, np.ndarray, np.ndarray]:
    """An approximate integral over theta, every point that it tried, and their log posterior."""
    engine, points, values = kind(design), [], []

    def recorded(theta: np.ndarray, tolerance: float) -> np.ndarray:
        points.append(theta)
        values.append(engine.log_density(theta, tolerance))
        return values[-1].copy()

    try:
        integrated = integrate(recorded, engine.starts, "auto", engine.budget)
    except FitError:
        if kind is Engine:
            raise
        return _explore(design, Engine)
    integrated, search = searched_again(engine, recorded, integrated)
    level = np.nan_to_num(np.concatenate(values) - integrated.log_evidence, nan=-np.inf)
    return integrated, search, np.vstack(points), level


def _tune(sampler: ImportanceSampler, mode: np.ndarray) -> None:
    """Fit the proposal to pilot draws, which are then thrown away."""
    for round_, count in enumerate(_PILOTS):
        pilot = sampler.draw(count)
        sampler.adapt(pilot)
        effective = effective_count(pilot.log_weight)
        if round_ == 0 and effective < 0.6 * effective_count(pilot.log_theta_weight):
            sampler.straighten(mode)
        elif effective > 0.3 * count:
            return


def _draw_enough(sampler: ImportanceSampler) -> WeightedDraws:
    most = int(np.clip(4e7 / sampler.design.fitted.sum(), 2 * _FIRST_ROUND, 32 * _FIRST_ROUND))
    draws = sampler.draw(_FIRST_ROUND)
    while (se := standard_error(draws.log_weight)) > TARGET_SE and (n := len(draws.theta)) < most:
        wanted = min(1.1 * n * (se / TARGET_SE) ** 2, 3 * n, most)
        draws = draws.join(sampler.draw(whole_batches(wanted - n)))
    return draws
