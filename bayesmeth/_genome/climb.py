"""Newton's method on the coefficients and theta together, in as few passes as it can.

With this many sites the posterior of theta is close to normal, and is integrated as such. A pass
gives the gradient. The curvature costs a pass for each hyperparameter, so it is handed on from
subsample to genome and from model to model, and measured again only where theta has moved.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayesmeth._genome.quadratic import Axes, Profile, Quadratic, covariance_of
from bayesmeth._genome.shrinkage import Shrinkage

# (axes, coefficients along them, theta) -> one pass
Survey = Callable[[Axes, np.ndarray, np.ndarray], Quadratic]

_MAX_STEPS = 60
_SETTLED = 0.04  # the squared length of the last step, in standard deviations
_NUDGE = 0.01  # of theta, to measure the curvature
_SIMILAR = 0.5  # how far a curvature serves for steps
_FLATTEST = 0.02
APART = 1.5  # standard deviations between two modes
# Changes in any site's linear predictor, over which a quadratic holds well and roughly.
_SHORT, _MODERATE = 0.05, 0.3


class Bend(NamedTuple):
    """What only passes at several points of theta show."""

    curvature: np.ndarray  # [d, d]: the precision of theta
    # [1 + candidates, d]: what a pass misses of the coefficients' trend, as it holds EP's factors
    lag: np.ndarray
    measured_at: np.ndarray | None  # where on these data, if it was

    def holds(self, theta: np.ndarray, distance: float) -> bool:
        return self.measured_at is not None and _length(theta - self.measured_at) < distance

    def newton(self, profile: Profile, axes: Axes) -> tuple[np.ndarray, np.ndarray, float]:
        """The step in theta, the coefficients' trend, and the step's squared length in sds."""
        lag = axes.embed.T @ self.lag
        gradient = profile.gradient + profile.step @ profile.precision @ lag
        step = np.linalg.solve(self.curvature, gradient)
        return step, profile.trend + lag, float(gradient @ step)

    @property
    def log_volume(self) -> float:
        return _log_volume(self.curvature)


def _log_volume(curvature: np.ndarray) -> float:
    return float(-np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2)


class Guess(NamedTuple):
    """Where to look for a mode. Coefficients travel as in `Axes`."""

    theta: np.ndarray
    coefficients: np.ndarray
    bend: Bend | None = None


class Peak(NamedTuple):
    theta: np.ndarray
    coefficients: np.ndarray
    bend: Bend
    log_mass: float  # of the normal around it
    covariance: np.ndarray  # of the coefficients, given theta
    trend: np.ndarray  # how they follow theta
    shrinkage: Shrinkage | None
    log_evidence: float  # the mass, but with the coefficients' precision summed over all its range

    def distance(self, theta: np.ndarray) -> float:
        return float(np.sqrt((theta - self.theta) @ self.bend.curvature @ (theta - self.theta)))


def peak_of(profile: Profile, axes: Axes, bend: Bend) -> Peak:
    """The top of the quadratic, or as near as theta may step, and the mass under it."""
    step, trend, _ = bend.newton(profile, axes)
    share, gradient = _share(step), bend.curvature @ step
    log_mass = summed = profile.value + _log_gain(gradient, bend.curvature)
    if shrinkage := profile.shrinkage:
        others = np.arange(len(step)) != shrinkage.place
        gain = _log_gain(gradient[others], bend.curvature[others][:, others])
        summed = profile.value + gain + shrinkage.log_width
    return Peak(
        profile.theta + share * step,
        axes.embed @ (profile.start + profile.step + share * trend @ step),
        bend,
        log_mass,
        axes.embed @ covariance_of(profile.precision) @ axes.embed.T,
        axes.embed @ trend,
        shrinkage,
        summed,
    )


def _share(step: np.ndarray) -> float:
    return 1 / max(_length(step), 1.0)


def _log_gain(gradient: np.ndarray, curvature: np.ndarray) -> float:
    """From the density at a point to the mass."""
    step = np.linalg.solve(curvature, gradient)
    share = _share(step)
    return share * (1 - share / 2) * float(gradient @ step) + _log_volume(curvature)


def log_evidence(modes: Sequence[Peak]) -> float:
    """Of one model, or NaN. Of modes that differ only in the coefficients' precision, the first
    stands for all."""
    counted: list[Peak] = []
    for peak in modes:
        if all(known.distance(_aligned(peak, known)) > APART for known in counted):
            counted.append(peak)
    return float(logsumexp([peak.log_evidence for peak in counted])) if modes else np.nan


def _aligned(peak: Peak, other: Peak) -> np.ndarray:
    theta = peak.theta.copy()
    if peak.shrinkage:
        theta[peak.shrinkage.place] = other.theta[peak.shrinkage.place]
    return theta


def _length(step: np.ndarray) -> float:
    return float(np.abs(step).max(initial=0.0))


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


def climb(survey: Survey, axes: Axes, start: Guess | Peak, same: float) -> Peak | None:
    """The mode uphill of `start`, or None. Its curvature is measured within `same` of it."""
    theta, point, bend = start.theta, axes.embed.T @ start.coefficients, start.bend
    trusted_at = theta if bend is None or bend.measured_at is None else bend.measured_at
    best, radius, left = None, 1.0, np.inf
    for _ in range(_MAX_STEPS):
        found = settle(survey, axes, point, theta)
        if found and (best is None or not _is_lower(found[0], best)):
            (best, reach), radius, fell = found, min(2 * radius, 1.0), False
        elif best is None or radius < 1e-4:
            return None
        else:
            radius, fell = min(radius, _length(theta - best.theta)) / 3, True
        before, left = left, best.decrement + (bend.newton(best, axes)[2] if bend else 0.0)
        strayed = fell or left > before / 4 or _length(best.theta - trusted_at) > _SIMILAR
        if not bend or (strayed or left < _SETTLED) and not bend.holds(best.theta, same):
            bend, trusted_at = _measure(survey, axes, best), best.theta
            if bend is None:
                return None
            left = best.decrement + bend.newton(best, axes)[2]
        if left < _SETTLED and reach < _SHORT:
            return peak_of(best, axes, bend)
        step, trend, _ = bend.newton(best, axes)
        step *= radius / max(radius, _length(step))
        theta, point = best.theta + step, best.start + best.step + trend @ step
    return None


def _is_lower(new: Profile, old: Profile) -> bool:
    """Beyond the error of either value."""
    return new.value < old.value - 0.1 - 0.3 * (old.decrement + new.decrement)


def _measure(survey: Survey, axes: Axes, at: Profile) -> Bend | None:
    """By differences along the ridge. The curvature is made positive, for steps off a saddle."""
    rows, lag = np.zeros((len(at.theta), len(at.theta))), np.zeros_like(at.trend)
    for index, nudge in enumerate(_NUDGE * np.eye(len(rows))):
        beside = survey(axes, at.start + at.trend @ nudge, at.theta + nudge).profile(axes)
        if beside is None:
            return None
        rows[index] = (at.gradient - beside.gradient) / _NUDGE
        lag[:, index] = (beside.step - at.step) / _NUDGE
    # Of two estimates of a cross term, that from the gentler gradient has the smaller error.
    steepness = np.abs(np.diag(rows))
    rows = np.where(steepness[:, None] > steepness, rows, rows.T)
    values, vectors = np.linalg.eigh(rows - lag.T @ at.precision @ lag)
    curvature = vectors * np.maximum(np.abs(values), _FLATTEST) @ vectors.T
    return Bend(curvature, axes.embed @ lag, at.theta)
