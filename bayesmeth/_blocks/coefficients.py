"""Summing out the coefficients of any model, from a summary of its columns or of more."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayesmeth._blocks.solver import Summary
from bayesmeth._core import basis, hyperparameters
from bayesmeth._core.lanes import WIDTH
from bayesmeth._design.design import Design
from bayesmeth.model.spec import Model, is_sum, rows_of

# Summing out the coefficients' shared precision.
#
# Only the p coefficients bear on it, so however many the sites, its posterior can be skewed or have
# two modes. But a pass does not depend on it. If the coefficients are N(m, V) at precision t, with
# V diagonalised, then at precision t + e the log evidence is higher by
#
#     p log(1 + e / t) / 2 - sum(log(1 + e V) + e m^2 / (1 + e V)) / 2.

_REACH, _MOST_STEPS = 25.0, 1000  # of the grid, on each side


class Shrinkage(NamedTuple):
    place: int  # in theta
    log_width: float  # the log of the integral along that axis, less the log density at theta
    top: float  # where on the axis the density is highest


class Grid:
    """Points along that axis through `theta`, for models of up to `n_columns` columns."""

    def __init__(
        self, layout: hyperparameters.Hyperprior, place: int, theta: np.ndarray, n_columns: int
    ) -> None:
        self._place = place
        self._centre, axis = theta[place], np.eye(len(theta))[place]

        def log_prior(offsets: np.ndarray) -> np.ndarray:
            points = theta + np.outer(offsets, axis)
            return np.array([hyperparameters.log_prior(layout, each) for each in points])

        curvature = abs(np.diff(log_prior(np.array([-0.1, 0.0, 0.1])), 2)[0]) / 0.1**2
        self._spacing = 0.5 / np.sqrt(1 + curvature + n_columns)
        steps = min(int(_REACH / self._spacing), _MOST_STEPS)
        self._offsets = self._spacing * np.arange(-steps, steps + 1)
        self._log_prior = log_prior(self._offsets) - log_prior(np.zeros(1))

    def integrate(self, mode: np.ndarray, covariance: np.ndarray, drift: np.ndarray) -> Shrinkage:
        """The arguments begin with the intercept, which is not shrunk. `drift` is as in Summary."""
        variances, vectors = np.linalg.eigh(covariance[1:, 1:])
        variances, means = variances.clip(0), mode[1:] @ vectors
        before, after = np.exp(self._centre), np.exp(self._centre + self._offsets)[:, None]
        ratios = np.maximum(1 - before * variances, 0) + after * variances
        pulls = (after - before) * means / ratios
        values = self._log_prior + len(means) * self._offsets / 2 - np.log(ratios).sum(axis=1) / 2
        values -= pulls @ (means / 2 + drift @ covariance[:, 1:] @ vectors)
        log_width = float(logsumexp(values) + np.log(self._spacing))
        return Shrinkage(self._place, log_width, self._centre + self._offsets[values.argmax()])


# Summing out the coefficients of any model, from a summary of its columns or of more.

# Central differences over this step in theta give the gradient.
_STEP = 1e-3


class Axes(NamedTuple):
    """A model's basis. Between models, coefficients travel as `embed` c: the linear predictor at
    the mean of x, and then one for every candidate column."""

    columns: np.ndarray
    embed: np.ndarray  # [1 + candidates, p], with orthonormal columns
    intercept: np.ndarray  # [p]: the intercept is this times c


def axes_of(candidates: basis.Candidates, columns: np.ndarray) -> Axes:
    back = basis.rotate(candidates, columns).back
    embed = np.zeros((1 + len(candidates.mean), len(back)))
    embed[0, 0], embed[1 + columns, 1:] = 1.0, back[1:, 1:]
    return Axes(columns, embed, back[0])


def stencil(theta: np.ndarray, model: Model) -> np.ndarray:
    """The point, then a step up each axis, then a step down. A sum of processes takes only the
    steps down that fill the lanes, which moves its mode by half a step at most."""
    steps = _STEP * np.eye(len(theta))
    points = np.vstack([theta, theta + steps, theta - steps])
    return points[: max(WIDTH, 1 + len(theta))] if is_sum(model) else points


def slopes(values: np.ndarray, d: int) -> np.ndarray:
    """The derivatives, on the last axis, of values on a stencil in d dimensions."""
    is_central = np.arange(d) < len(values) - 1 - d
    down = values[np.where(is_central, 1 + d + np.arange(d), 0)]
    return (values[1 : 1 + d] - down).T / (_STEP * (1 + is_central))


def covariance_of(precision: np.ndarray) -> np.ndarray:
    """Accurate for each row at its own scale."""
    scale = np.diag(precision) ** -0.5
    scales = np.outer(scale, scale)
    return np.linalg.inv(precision * scales) * scales


def root_of(covariance: np.ndarray) -> np.ndarray:
    """R with R R' = covariance, accurate for each row at its own scale."""
    sd = np.sqrt(np.diag(covariance).clip(1e-300))
    values, vectors = np.linalg.eigh(covariance / sd / sd[:, None])
    return sd[:, None] * vectors * np.sqrt(values.clip(0))


class Profile(NamedTuple):
    """One model at one point of theta. Vectors are in the model's basis."""

    theta: np.ndarray
    value: float  # log p(y, theta)
    gradient: np.ndarray  # of that, in theta
    height: float  # what the coefficients maximise, where the summary was taken
    start: np.ndarray  # those coefficients
    step: np.ndarray  # from there to their mode
    precision: np.ndarray
    drift: np.ndarray  # as in Summary
    trend: np.ndarray  # [p, d]: how the mode follows theta
    shrinkage: Shrinkage | None  # if the coefficients' precision is free
    is_stationary: bool = True  # EP's evidence is not, in factors whose weights it holds at 0

    @property
    def decrement(self) -> float:
        """The squared length of the step, in standard deviations."""
        return float(self.step @ self.precision @ self.step)


class Expansion:
    """A summary on the stencil around `theta`, taken at the coefficients `point` along `axes`."""

    def __init__(
        self, shell: Design, summary: Summary, theta: np.ndarray, axes: Axes, point: np.ndarray
    ) -> None:
        self.summary, self.theta, self.axes, self.point = summary, theta, axes, point
        self._intercept_precision = shell.model.intercept_precision
        self._is_stationary = not shell.model.response.has_plateau
        layout, points = hyperparameters.hyperprior(shell.model), stencil(theta, shell.model)
        self._log_prior = np.array([hyperparameters.log_prior(layout, each) for each in points])
        self._log_prior += 0.5 * np.log(self._intercept_precision or 2 * np.pi)
        rows, own = (
            np.tile(layout.fixed, (len(points), 1)),
            rows_of(shell.model, shell.model.covariates)[0],
        )
        rows[:, layout.row] = points
        self._log_precision, self._grid = rows[:, own], None
        if own in layout.row:
            self._grid = Grid(layout, layout.row.tolist().index(own), theta, len(shell.columns))

    def profile(self, axes: Axes) -> Profile | None:
        """For a model whose columns are among the summary's. None if it cannot be solved."""
        summary, within = self.summary, self.axes.embed.T @ axes.embed
        start, p = within.T @ self.point, within.shape[1]
        shift = within @ start - self.point  # what dropping the other columns does
        pulled = summary.gram @ shift
        prior = np.exp(self._log_precision)[:, None, None] * np.diag(np.arange(p) > 0)
        prior += self._intercept_precision * np.outer(axes.intercept, axes.intercept)
        height = (
            summary.height + (summary.gradient - pulled / 2) @ shift - prior @ start @ start / 2
        )
        gradient = (summary.gradient - pulled) @ within - prior @ start
        precision = within.T @ summary.gram @ within + prior
        try:
            pivots = np.diagonal(np.linalg.cholesky(precision), axis1=1, axis2=2)
            scaled = precision / pivots[:, None] / pivots[..., None]
            step = np.linalg.solve(scaled, (gradient / pivots)[..., None])[..., 0] / pivots
        except np.linalg.LinAlgError:
            return None
        values = height + (gradient * step).sum(axis=1) / 2 + summary.volume
        values += (summary.drift * (shift + step @ within.T)).sum(axis=1)
        values += (p - 1) * self._log_precision / 2 - np.log(pivots).sum(axis=1) + self._log_prior
        if not np.isfinite(values).all():
            return None
        shrinkage, drift = None, summary.drift[0] @ within
        if self._grid:
            shrinkage = self._grid.integrate(start + step[0], covariance_of(precision[0]), drift)
        return Profile(
            self.theta,
            values[0],
            slopes(values, len(self.theta)),
            height[0],
            start,
            step[0],
            precision[0],
            drift,
            slopes(step, len(self.theta)),
            shrinkage,
            self._is_stationary,
        )

    def distance(self, coefficients: np.ndarray) -> float:
        """How far the data put travelling coefficients from the summary's, in squared sds."""
        shift = self.axes.embed.T @ coefficients - self.point
        return float(shift @ self.summary.gram[0] @ shift)
