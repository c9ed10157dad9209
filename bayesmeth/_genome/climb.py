"""Newton's method on the coefficients and theta together, in as few passes as it can.

With this many sites the posterior of theta is close to normal, and is integrated as such. A pass
gives the gradient. The curvature costs a pass for each hyperparameter, so it is handed on from
subsample to genome and from model to model, and measured again only where theta has moved.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesmeth._genome.quadratic import Axes, Profile, Quadratic

# (axes, coefficients along them, theta) -> one pass
Survey = Callable[[Axes, np.ndarray, np.ndarray], Quadratic]

_MAX_STEPS = 60
_SETTLED = 0.04  # the squared length of the last step, in standard deviations
_NUDGE = 0.01  # of theta, to measure the curvature
_SAME, _SIMILAR = 0.02, 0.3  # how far a curvature holds: for the evidence, and for a step
_FLATTEST = 0.02
# Changes in any site's linear predictor, over which a quadratic holds well and roughly.
_SHORT, _MODERATE = 0.05, 0.3


class Peak(NamedTuple):
    """A mode, or a guess at one. Coefficients travel as in `Axes`."""

    theta: np.ndarray
    coefficients: np.ndarray
    curvature: np.ndarray | None  # [d, d]: the precision of theta
    measured_at: np.ndarray | None = None  # where on these data, if it was
    log_mass: float = -np.inf
    covariance: np.ndarray = np.empty(0)  # of the coefficients, given theta
    trend: np.ndarray = np.empty(0)  # how they follow theta

    def distance(self, theta: np.ndarray) -> float:
        return float(np.sqrt((theta - self.theta) @ self.curvature @ (theta - self.theta)))


def peak_of(
    profile: Profile, axes: Axes, curvature: np.ndarray, measured_at: np.ndarray | None
) -> Peak:
    """The top of the quadratic, and the mass under it."""
    step, scale = np.linalg.solve(curvature, profile.gradient), np.diag(profile.precision) ** -0.5
    scales = np.outer(scale, scale)
    volume = -np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2
    return Peak(
        profile.theta + step,
        axes.embed @ (profile.start + profile.step + profile.trend @ step),
        curvature,
        measured_at,
        profile.value + profile.gradient @ step / 2 + volume,
        axes.embed @ (np.linalg.inv(profile.precision * scales) * scales) @ axes.embed.T,
        axes.embed @ profile.trend,
    )


def settle(
    survey: Survey, axes: Axes, point: np.ndarray, theta: np.ndarray
) -> tuple[Profile, float] | None:
    """Move the coefficients alone, until their quadratic can be trusted. Also returns the most
    that its step changes a linear predictor."""
    best, reach, radius = None, np.inf, 1.0
    for _ in range(_MAX_STEPS):
        quadratic = survey(axes, point, theta)
        profile = quadratic.profile(axes)
        if profile is not None and (best is None or profile.height > best.height - 0.1):
            best, reach = profile, float(np.abs(profile.step) @ quadratic.summary.extent)
            if reach < _MODERATE:
                return best, reach
            radius *= 3
        elif best is None:
            return None
        else:
            radius = min(radius, reach) / 4
        point = best.start + min(1.0, radius / reach) * best.step
    return None


def climb(survey: Survey, axes: Axes, start: Peak) -> Peak | None:
    """The mode uphill of `start`, or None."""
    theta, point = start.theta, axes.embed.T @ start.coefficients
    curvature, measured_at = start.curvature, start.measured_at
    trusted_at = theta if measured_at is None else measured_at
    best, radius, left = None, 1.0, np.inf
    for _ in range(_MAX_STEPS):
        found = settle(survey, axes, point, theta)
        fell = found is None or (
            best is not None
            and found[0].value < best.value - 0.1 - 0.3 * (best.decrement + found[0].decrement)
        )
        if found is None or fell:
            if best is None or radius < 1e-4:
                return None
            radius = min(radius, np.abs(theta - best.theta).max(initial=0.0)) / 3
        else:
            (best, reach), radius = found, min(2 * radius, 1.0)
        assert best is not None
        before, left = left, _left(best, curvature)
        if not _near(best.theta, measured_at, _SAME) and (
            fell
            or not _near(best.theta, trusted_at, _SIMILAR)
            or left > before / 4
            or left < _SETTLED
        ):
            if (curvature := _curvature(survey, axes, best)) is None:
                return None
            measured_at = trusted_at = best.theta
            left = _left(best, curvature)
        assert curvature is not None
        if left < _SETTLED and reach < _SHORT:
            return peak_of(best, axes, curvature, measured_at)
        step = np.linalg.solve(curvature, best.gradient)
        step *= radius / max(radius, np.abs(step).max(initial=0.0))
        theta, point = best.theta + step, best.start + best.step + best.trend @ step
    return None


def _near(theta: np.ndarray, other: np.ndarray | None, distance: float) -> bool:
    return other is not None and bool(np.abs(theta - other).max(initial=0.0) < distance)


def _left(profile: Profile, curvature: np.ndarray | None) -> float:
    if curvature is None:
        return 0.0  # which has it measured
    return profile.decrement + profile.gradient @ np.linalg.solve(curvature, profile.gradient)


def _curvature(survey: Survey, axes: Axes, at: Profile) -> np.ndarray | None:
    """By differences of the gradient along the ridge, and made positive for steps off a saddle."""
    rows = np.zeros((len(at.theta), len(at.theta)))
    for index, nudge in enumerate(_NUDGE * np.eye(len(rows))):
        beside = survey(axes, at.start + at.trend @ nudge, at.theta + nudge).profile(axes)
        if beside is None:
            return None
        rows[index] = (at.gradient - beside.gradient) / _NUDGE
    # Of two estimates of a cross term, that from the gentler gradient has the smaller error.
    gentle = np.abs(np.diag(rows))
    rows = np.where(gentle[:, None] > gentle, rows, rows.T)
    values, vectors = np.linalg.eigh(rows)
    return vectors * np.maximum(np.abs(values), _FLATTEST) @ vectors.T
