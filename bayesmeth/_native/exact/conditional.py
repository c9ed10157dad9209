"""The likelihood of eight draws of (theta, coefficients) at a time: cheaply by EP, or on the grid.

The coefficients are drawn as mean(theta) + L(theta)^-T z, from EP's Gaussian given theta. That
takes out funnels, scales and collinearity, and leaves a z that is nearly standard normal.
"""

import math

import numpy as np
from scipy.linalg import solve_triangular

from bayesmeth._design.design import Design
from bayesmeth._native import ep, laplace, processes
from bayesmeth._native.engine import Engine
from bayesmeth._native.exact.chain import Chain, filtered
from bayesmeth._native.hyperparameters import log_prior
from bayesmeth._native.kalman import assemble
from bayesmeth._native.lanes import WIDTH
from bayesmeth._native.problem import move_to, start_cold
from bayesmeth._native.smoother import smooth_means, smooth_variances
from bayesmeth._native.workspace import Factors, workspace

# Neither tolerance bears on the answer, only on the spread of the weights.
_PLACING, _SCREENING = 0.05, 0.05


def settled_factors(design: Design, theta: np.ndarray) -> Factors:
    """EP's factors at one point, well converged. Under separation EP creeps for many sweeps."""
    engine = Engine(design, "ep")
    if np.isnan(engine.log_density(theta[None], 1e-5)[0]):
        engine.method = "laplace"
        engine.log_density(theta[None])
    return Factors(*(each[:, 0].copy() for each in engine.problem.work.factors))


class Conditional:
    """Working memory for one thread. Every method takes exactly eight rows."""

    def __init__(self, design: Design, start: Factors):
        self.engine, self._start = Engine(design), start
        self.observed, self.steps, self.layout, self.basis, self.prior = self.engine.problem[:5]
        self.work = workspace(len(self.observed.value), len(self.basis.back), 1)
        self._no_columns = self.basis._replace(x=self.basis.x[:0])
        self._coefficients = self.work.normal.coefficients[: len(self.basis.back)]
        self._restart()

    def place(self, theta: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients, log p(theta, coefficients) |dc / dz|, and EP's log p(y, theta)."""
        work, p = self.engine.problem.work, z.shape[1]
        move_to(self.layout, self.steps, self.prior, theta)
        marginal = ep.propagate(self._joint_sweep, _PLACING)
        if failed := np.isnan(marginal).any():
            self.engine.problem.warm[0] = False
            marginal = self.engine.log_density(theta, _PLACING)
            marginal -= [log_prior(self.layout, point) for point in theta]
        ep.smooth(self.engine.problem, self.engine.variances)
        factor, step, diagonal = work.normal.gram, z.T.copy(), np.arange(p)
        for i in reversed(range(p)):
            step[i] /= factor[i, i]
            step[:i] -= factor[i, :i] * step[i]
        coefficients = work.normal.coefficients[:p] + step
        for own, fitted in zip(self.work.factors, work.factors, strict=True):
            own[:] = fitted
        density = self._log_prior(coefficients) - np.log(factor[diagonal, diagonal]).sum(axis=0)
        if failed:
            self._restart()
        of_theta = np.array([log_prior(self.layout, point) for point in theta])
        return coefficients.T, density + of_theta, marginal + of_theta

    def directions(self, theta: np.ndarray) -> np.ndarray:
        """For each coefficient as the user knows it, the unit vector in z that moves it most."""
        p = len(self.basis.back)
        self.place(theta, np.zeros((WIDTH, p)))
        factor = self.engine.problem.work.normal.gram[:p, :p, 0]
        rows = solve_triangular(factor, self.basis.back.T, lower=True, check_finite=False).T
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    def screen(self, coefficients: np.ndarray) -> np.ndarray:
        """Roughly log p(y | theta, coefficients), for the draws just placed."""
        self._hold(coefficients)
        if self.steps.process == processes.NONE:
            return self._from_cold()
        value = ep.propagate(self._sweep, _SCREENING)
        return (
            np.where(np.isnan(value), self._from_cold(), value) if np.isnan(value).any() else value
        )

    def chains(self, theta: np.ndarray, coefficients: np.ndarray) -> list[Chain]:
        """What the grid filter needs of each draw."""
        move_to(self.layout, self.steps, self.prior, theta)
        self._hold(coefficients)
        self._from_cold()
        centre, slope, weight = self.work.factors
        transition, noise = (table[self.steps.kind, 0, 0] for table in self.prior[1:])
        iid = np.exp(-self.prior.theta[processes.IID])
        rows = [a.T.copy() for a in (self.work.track.offset, transition, noise)]
        guide = weight.T.copy(), (slope + weight * centre).T.copy()
        return [Chain(*lane) for lane in zip(*rows, iid, *guide, strict=True)]

    def on_grid(self, chain: Chain, level: int) -> float:
        return filtered(self.observed, chain, level)

    def _restart(self) -> None:
        work = self.engine.problem.work
        start_cold(self.observed, work)
        for own, start in zip(work.factors, self._start, strict=True):
            own[:] = start[:, None]

    def _joint_sweep(self, damping: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem, variances, sums = self.engine.problem, self.engine.variances, np.empty((2, WIDTH))
        integral = ep.smooth(problem, variances)
        ep.match_moments(self.observed, problem.work, variances.of_eta, damping, sums)
        return integral + sums[ep.CORRECTION], sums[ep.MISMATCH]

    def _log_prior(self, coefficients: np.ndarray) -> np.ndarray:
        log_precision, slopes = self.prior.theta[processes.COVARIATES], coefficients[1:]
        total = 0.5 * len(slopes) * (log_precision - math.log(2 * math.pi))
        total -= 0.5 * np.exp(log_precision) * (slopes**2).sum(axis=0)
        if precision := self.basis.intercept_precision:
            intercept = self.basis.back[0] @ coefficients
            total += 0.5 * (math.log(precision / (2 * math.pi)) - precision * intercept**2)
        return total

    def _hold(self, coefficients: np.ndarray) -> None:
        self._coefficients[:] = coefficients.T
        self.work.track.offset[:] = np.einsum("jt,lj->tl", self.basis.x, coefficients)

    def _smooth(self) -> np.ndarray:
        """With no columns to filter, the coefficients stay where they are held."""
        assemble(self.steps, self.prior, self._no_columns, self.work)
        smooth_means(self.steps, self.prior, self.basis, self.work)
        return self.work.normal.totals.sum(axis=0)

    def _sweep(self, damping: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        integral, sums, variances = self._smooth(), np.empty((2, WIDTH)), self.engine.variances
        smooth_variances(self.steps, self.prior, self._no_columns, self.work, variances)
        ep.match_moments(self.observed, self.work, variances.of_eta, damping, sums)
        return integral + sums[ep.CORRECTION], sums[ep.MISMATCH]

    def _laplace(self) -> np.ndarray:
        work, out, coefficients = self.work, np.empty((1, WIDTH)), self._coefficients.T.copy()
        start_cold(self.observed, work)
        self._hold(coefficients)
        work.track.mean[:] = work.factors.centre
        for step in range(laplace.MAX_STEPS):
            laplace.expand(self.observed, self.prior, work, 2.0 if step < 20 else 0.7, out)
            integral = self._smooth()
            if not (np.abs(work.track.mean - work.factors.centre) > 0.01).any():
                break
        laplace.total_log_likelihood(self.observed, self.prior, work, out)
        return integral + out[0]

    def _from_cold(self) -> np.ndarray:
        """EP from the mode. A lane in which it fails keeps Laplace's value and factors."""
        if self.steps.process == processes.NONE and self.engine.design.model.iid is None:
            out, self.work.factors.centre[:] = np.empty((1, WIDTH)), self.work.track.offset
            laplace.total_log_likelihood(self.observed, self.prior, self.work, out)
            return out[0]
        rough, factors = self._laplace(), [each.copy() for each in self.work.factors]
        if self.steps.process == processes.NONE:  # independent sites: every cavity is exact already
            value = self._sweep(np.ones((1, WIDTH)))[0]
        else:
            value = ep.propagate(self._sweep, _SCREENING)
        failed = ~np.isfinite(value)
        for own, kept in zip(self.work.factors, factors, strict=True):
            own[:, failed] = kept[:, failed]
        return np.where(failed, rough, value)
