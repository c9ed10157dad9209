"""The second stage: the mean ratio of the grid's likelihood to its stand-in, over the posterior."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from bayesmeth._errors import FitError
from bayesmeth._native.exact.sampler import OTHER_METHODS, Draws, Sampler, whole_batches
from bayesmeth._native.exact.weights import log_mean, standard_error
from bayesmeth._native.lanes import WIDTH

_FEWEST, _MOST = 32, 1024
_GRID_TOLERANCE, _LEVELS = 0.003, 4
_WORTH_A_TREND = 0.15


class Correction(NamedTuple):
    log_ratio: float = 0.0
    se: float = 0.0
    draws: int = 0
    grid_error: float = 0.0  # the change on a finer and wider grid
    spread: float = 0.0  # the standard deviation of the log ratio within a mode


def correct(sampler: Sampler, draws: Draws, mode: np.ndarray, target: float) -> Correction:
    """To a standard error of `target`. It may improve the stand-in in `draws`, in place.

    EP's error differs between the modes of theta, so each is sampled, however light it seems.
    """
    weight = softmax(draws.log_weight)
    groups = [np.flatnonzero(mode == k) for k in np.unique(mode)]
    strata = [_Stratum(sampler, draws, rows) for rows in groups if weight[rows].sum() > 1e-9]
    for stratum in strata:
        stratum.fill(_FEWEST * weight[stratum.rows].sum())
        stratum.remove_trend()
    total = _FEWEST
    while True:
        weight = softmax(draws.log_weight)
        log_mass = [np.log(weight[s.rows].sum()) + log_mean(s.ratios) for s in strata]
        mass = softmax(log_mass)
        se = float(np.linalg.norm(mass * [standard_error(s.ratios) for s in strata]))
        if se <= target or total >= _MOST:
            return Correction(
                float(logsumexp(log_mass)),
                se,
                sum(len(s.ratios) for s in strata),
                float(mass @ [s.grid_error for s in strata]),
                float(mass @ [s.ratios.std() for s in strata]),
            )
        total *= 2
        for stratum, share in zip(strata, mass, strict=True):
            stratum.fill(total * share)


class _Stratum:
    """The draws of one mode, and the log ratios of those picked so far."""

    def __init__(self, sampler: Sampler, draws: Draws, rows: np.ndarray):
        self.sampler, self.draws, self.rows = sampler, draws, rows
        self.picked = self._pick(WIDTH)
        # The first level of grid that the next one confirms.
        self.level, (coarse, self.ratios) = 0, self._on_grid(self.picked, 0, 1)
        while np.abs(self.ratios - coarse).mean() > _GRID_TOLERANCE and self.level < _LEVELS - 1:
            self.level += 1
            coarse, (self.ratios,) = self.ratios, self._on_grid(self.picked, self.level + 1)
        self.grid_error = float(np.abs(self.ratios - coarse).mean())

    def fill(self, count: float) -> None:
        if (more := round(count) - len(self.picked)) > 0:
            picked = self._pick(more)
            self.picked = np.append(self.picked, picked)
            self.ratios = np.append(self.ratios, self._on_grid(picked, self.level))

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

    def _on_grid(self, picked: np.ndarray, *levels: int) -> np.ndarray:
        ratios = self.sampler.on_grid(self.draws, picked, levels) - self.draws.screened[picked]
        if not np.isfinite(ratios).all():
            raise FitError(
                "the latent field ranges over thousands of units, too far for a grid; give its "
                f'precision a tighter prior, split the chain with "by", or {OTHER_METHODS}'
            )
        return ratios
