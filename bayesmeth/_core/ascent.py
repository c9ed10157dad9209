"""Narrowing down the starts of the search for modes, where there are many hyperparameters.

A stencil for a Hessian has d (d + 1) points, and one for a gradient only d. So each start is first
followed uphill by BFGS, and Newton's method is left with the distinct places where they end. Each
such place suggests further starts: itself with a variance switched off or on, or with two like
terms, or two variances that can each act as noise, exchanged.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bayesmeth._core.hyperparameters import Starts

_STEP, _TOLERANCE = 0.02, 0.5  # of a finite difference, and of a value
_TRUST, _MOST_STEPS, _MOST_PEAKS = 2.0, 60, 200
_SAME = 2.0  # standard deviations
_WIDEST, _ON_A_PATH = 2.0, 0.6  # in theta
_HOPELESS = 100.0  # nats, which no width makes up for
_MOST_GAIN = 12.0  # that switching one more variance is expected to bring


class Peak(NamedTuple):
    theta: np.ndarray
    height: float
    covariance: np.ndarray  # by BFGS
    precision: np.ndarray

    def is_near(self, theta: np.ndarray) -> bool:
        offset = theta - self.theta
        return bool(offset @ self.precision @ offset < _SAME**2 and np.abs(offset).max() < 1.5)


def narrowed(log_density: Callable[[np.ndarray, float], np.ndarray], starts: Starts) -> Starts:
    """The same starts if none leads anywhere."""
    queue, peaks, trodden = list(starts.theta[: starts.n_on]), list[Peak](), list[np.ndarray]()
    followed: set[int] = set()
    while queue and len(peaks) < _MOST_PEAKS:
        peaks += filter(None, [_ascend(log_density, queue.pop(0), peaks, trodden, starts.depth)])
        while peaks and not queue:
            floor = max(each.height for each in peaks) - starts.depth
            floor -= min(starts.switch_gain, _MOST_GAIN)
            left = [k for k, each in enumerate(peaks) if k not in followed and each.height > floor]
            if not left:
                break
            followed.add(best := max(left, key=lambda k: peaks[k].height))
            queue += _suggested(starts, peaks[best].theta, is_first=len(followed) == 1)
    if not peaks:
        return starts
    peaks.sort(key=lambda each: -each.height)
    peaks = [each for each in peaks if each.height > peaks[0].height - starts.depth - _HOPELESS]
    return starts._replace(
        theta=np.array([each.theta for each in peaks]),
        scale=np.array([np.linalg.cholesky(each.covariance) for each in peaks]),
        n_on=len(peaks),
        parents=np.zeros((len(peaks),) * 2, dtype=bool),
    )


def peaks_from(
    log_density: Callable[[np.ndarray, float], np.ndarray], points: np.ndarray
) -> list[Peak]:
    """The distinct places uphill of these points, the highest first. No climb is given up."""
    peaks, trodden = list[Peak](), list[np.ndarray]()
    for theta in points:
        peaks += filter(None, [_ascend(log_density, theta, peaks, trodden, np.inf)])
    return sorted(peaks, key=lambda each: -each.height)


def _suggested(starts: Starts, theta: np.ndarray, *, is_first: bool) -> Iterator[np.ndarray]:
    patterns = starts.theta[starts.n_on :]
    for pattern in patterns[~starts.parents[starts.n_on :].any(axis=1)]:
        own = ~np.isnan(pattern)
        is_off = (theta > starts.off - 2)[own].any()
        yield np.where(own, starts.theta[0] if is_off else pattern, theta)
    if is_first and len(patterns) > 1:
        yield np.where(np.isnan(patterns[-1]), theta, patterns[-1])
    yield from theta[starts.swaps]


def _ascend(
    log_density: Callable[[np.ndarray, float], np.ndarray],
    theta: np.ndarray,
    known: list[Peak],
    trodden: list[np.ndarray],
    depth: float,
) -> Peak | None:
    """None if it fails, or leads to a known peak, joins an earlier path, or cannot come near the
    highest peak. Its own path is added to `trodden`."""
    d, best = len(theta), max(known, key=lambda each: each.height, default=None)
    stencil = np.vstack([np.zeros(d), _STEP * np.eye(d)])

    def probe(point: np.ndarray) -> tuple[float, np.ndarray]:
        values = log_density(point + stencil, _TOLERANCE)
        return values[0] if np.isfinite(values).all() else -np.inf, (values[1:] - values[0]) / _STEP

    earlier = np.array(trodden).reshape(-1, d)

    def is_old(point: np.ndarray) -> bool:
        return bool((np.abs(earlier - point).max(axis=1) < _ON_A_PATH).any())

    if is_old(theta) or any(each.is_near(theta) for each in known):
        return None
    (height, slope), trust = probe(theta), _TRUST
    if height == -np.inf:
        return None
    covariance = best.covariance if best else np.diag(1 / (1 + np.abs(slope)))
    for count in range(_MOST_STEPS):
        step = covariance @ slope
        rise = 0.5 * slope @ step
        if rise < 0.02 and count >= d or trust < 0.01:
            break
        if best and count >= d and height + 5 * rise + depth + _MOST_GAIN + 2 * d < best.height:
            return None
        step *= trust / max(np.abs(step).max(), trust)
        if any(each.is_near(theta + step) and each.height > height - 1 for each in known):
            return None
        there, slope_there = probe(theta + step)
        if there > -np.inf:
            covariance = _updated(covariance, step, slope - slope_there)
        if there > height - 0.2:
            trodden.append(theta)
            if is_old(theta + step):
                return None
            theta, height, slope, trust = theta + step, there, slope_there, min(2 * trust, _TRUST)
        else:
            trust = 0.4 * np.abs(step).max()
    values, axes = np.linalg.eigh(covariance)
    values = values.clip(1e-8, _WIDEST**2)
    return Peak(theta, height, (axes * values) @ axes.T, (axes / values) @ axes.T)


def _updated(covariance: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """BFGS, damped (Powell 1978) so that a convex stretch lengthens the next step."""
    expected = np.linalg.solve(covariance, step)
    curvature, before = step @ fall, step @ expected
    if not before > 0:
        return covariance
    if curvature < 0.2 * before:
        share = 0.8 * before / (before - curvature)
        fall, curvature = share * fall + (1 - share) * expected, 0.2 * before
    turn = np.eye(len(step)) - np.outer(step, fall) / curvature
    return turn @ covariance @ turn.T + np.outer(step, step) / curvature
