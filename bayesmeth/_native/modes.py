"""Finding every mode of p(y, theta) that holds mass.

Newton's method runs on a stencil about as wide as the posterior, so that its last stencil is also
part of a quadrature rule. `evaluate(problem, theta, tolerance)` gives the log density of each row
of theta. The `either` functions run compiled around the Laplace evaluator, and as Python around
any other.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesmeth._native.basis import orthogonalise
from bayesmeth._native.hyperparameters import Starts
from bayesmeth._native.jit import compiled, either
from bayesmeth._native.rules import Rules

NEGLIGIBLE = 7.0  # a mode this far below the best in log mass is left out
TOLERANCE = 0.03  # of a log density that enters an integral
_WIDEST = 2.0  # the largest standard deviation that a stencil follows
_MAX_STEPS = 80
SETTLED, HOPELESS, KNOWN, FAILED = range(4)


class Mode(NamedTuple):
    centre: np.ndarray  # [d]
    scale: np.ndarray  # [d, d]: theta = centre + scale z, and z is roughly standard normal
    values: np.ndarray  # the log density at the centre, then on the inner sphere
    log_mass: float  # roughly


class Quadratic(NamedTuple):
    """The quadratic through a stencil, along its principal axes."""

    axes: np.ndarray  # [d, d], rows
    slope: np.ndarray
    curvature: np.ndarray  # positive where concave


@compiled
def sphere(centre: np.ndarray, scale: np.ndarray, unit: np.ndarray, radius: float) -> np.ndarray:
    """The centre, then centre + scale z for z = `radius` times each row of `unit`."""
    points = np.empty((len(unit) + 1, len(centre)))
    for m in range(len(points)):
        for i in range(len(centre)):
            points[m, i] = centre[i]
            for j in range(len(centre) if m else 0):
                points[m, i] += radius * scale[i, j] * unit[m - 1, j]
    return points


@compiled
def fit_quadratic(rules: Rules, values: np.ndarray, radius: float) -> Quadratic:
    d = rules.inner.shape[1]
    fitted = np.zeros(len(rules.fit))
    for i in range(len(fitted)):
        for m in range(len(rules.inner)):
            fitted[i] += rules.fit[i, m] * (values[m + 1] - values[0])
    # A shift makes the matrix definite, and then its singular vectors are its eigenvectors.
    matrix, shift = np.empty((d, d)), 1e-9
    for i in range(d * d):
        matrix[i // d, i % d] = -fitted[d + i] / radius**2
        shift += abs(fitted[d + i]) / radius**2
    for i in range(d):
        matrix[i, i] += shift
    axes, slope, curvature = orthogonalise(matrix), np.zeros(d), np.full(d, -shift)
    for i in range(d):
        for j in range(d):
            slope[i] += axes[i, j] * fitted[j] / radius
            curvature[i] += axes[i, j] * matrix[i, j]
    return Quadratic(axes, slope, curvature)


@compiled
def log_volume(scale: np.ndarray) -> float:
    """log |det(scale)| (2 pi)^(d / 2): the log integral of the Gaussian of height 1."""
    rows, total = scale.copy(), 0.0
    orthogonalise(rows)
    for i in range(len(rows)):
        length = 0.0
        for j in range(len(rows)):
            length += rows[i, j] ** 2
        total += 0.5 * math.log(2 * math.pi * length)
    return total


@compiled
def _newton_step(
    centre: np.ndarray, scale: np.ndarray, quadratic: Quadratic, trust: float
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """The next centre and scale, the rise to the quadratic's top, and how ill the stencil fitted.

    No axis moves further than `trust` in theta. The rise is infinite if one would like to.
    """
    d = len(centre)
    moved, rescaled, rise, misfit = centre.copy(), np.zeros((d, d)), 0.0, 0.0
    for k in range(d):
        length = 0.0
        for i in range(d):
            for j in range(d):
                rescaled[i, k] += scale[i, j] * quadratic.axes[k, j]
            length += rescaled[i, k] ** 2
        length, slope = math.sqrt(length), quadratic.slope[k]
        curvature = max(quadratic.curvature[k], (length / _WIDEST) ** 2)
        step = slope / curvature
        rise += 0.5 * slope * step if abs(step) * length < 4.0 else math.inf
        step = math.copysign(min(abs(step), trust / length), step)
        # An axis that is not concave says nothing of the width, so it grows with care.
        stretch = min(1 / math.sqrt(curvature), 3.0 if quadratic.curvature[k] > 0 else 1.3)
        misfit = max(misfit, abs(slope) / math.sqrt(curvature) / 0.6, abs(math.log(stretch)) / 0.3)
        for i in range(d):
            moved[i] += step * rescaled[i, k]
            rescaled[i, k] *= stretch
    return moved, rescaled, rise, misfit


@compiled
def distance(mode: Mode, theta: np.ndarray) -> float:
    """|z| for theta = centre + scale z."""
    rows, total = mode.scale.copy(), 0.0
    rotation = orthogonalise(rows)
    for i in range(len(theta)):
        along, length = 0.0, 0.0
        for j in range(len(theta)):
            along += rotation[i, j] * (theta[j] - mode.centre[j])
            length += rows[i, j] ** 2
        total += along**2 / length
    return math.sqrt(total)


@either
def climb(
    evaluate: Any, problem: Any, rules: Rules, start: Mode, known: list[Mode], floor: float
) -> tuple[Mode, int]:
    """Go uphill from `start`, unless that leads to a known mode or cannot reach mass `floor`."""
    centre, scale, radius = start.centre, start.scale, rules.radii[0]
    best, trust, tolerance = start, 2.0, 100 * TOLERANCE
    widest_volume = len(centre) * math.log(_WIDEST * math.sqrt(2 * math.pi))
    for step in range(_MAX_STEPS):
        points = sphere(centre, scale, rules.inner, radius)
        values = evaluate(problem, points, tolerance)
        usable = True
        for value in values:
            usable = usable and math.isfinite(value)
        if not usable or values[0] < best.values[0] - 1.0 - tolerance:
            # Too bold a step: go back most of the way, and look closer.
            trust, scale, centre = 0.5 * trust, 0.7 * scale, 0.7 * best.centre + 0.3 * centre
            if step > 6 and best.log_mass == -math.inf:
                break
            continue
        quadratic = fit_quadratic(rules, values, radius)
        moved, rescaled, rise, misfit = _newton_step(centre, scale, quadratic, trust)
        best = Mode(centre, scale, values, values[0] + log_volume(scale))
        # From the steep side of exp(theta), a quadratic sees half of the rise.
        bound = values[0] + 2.5 * rise + tolerance + widest_volume
        if bound < floor:
            return Mode(centre, scale, values, bound), HOPELESS
        for mode in known:
            if distance(mode, moved) < 1.5:
                return mode, KNOWN
        # On a plateau or a bent ridge no quadratic fits, and near the top is near enough.
        if tolerance <= TOLERANCE and (misfit < 1 or (step > 12 and misfit < step / 6)):
            return best, SETTLED
        if step > 8:
            moved = 0.5 * (centre + moved)
        centre, scale, trust = moved, rescaled, min(2.0, 1.3 * trust)
        tolerance = TOLERANCE if rise < 10 or step > 12 else 100 * TOLERANCE
    return best, FAILED


@either
def find_modes(evaluate: Any, problem: Any, rules: Rules, starts: Starts) -> list[Mode]:
    """The modes that matter, the heaviest first. Empty if a climb that might matter failed."""
    count, d = starts.theta.shape
    unvisited = np.full(1, -math.inf)
    best = Mode(starts.theta[0].copy(), np.zeros((d, d)), unvisited, -math.inf)
    modes, bounds, unresolved = [best], np.full(count, math.inf), -math.inf
    modes.pop()
    for index in range(count):
        floor, centre, scale = best.log_mass - NEGLIGIBLE, best.centre.copy(), np.zeros((d, d))
        for parent in range(index):
            if starts.parents[index, parent]:
                bounds[index] = min(bounds[index], bounds[parent] + starts.switch_gain)
        if bounds[index] < floor:
            continue
        for k in range(d):
            scale[k, k] = 0.3
            if not math.isnan(starts.theta[index, k]):
                centre[k] = starts.theta[index, k]
        start = Mode(centre, scale, unvisited, -math.inf)
        mode, outcome = climb(evaluate, problem, rules, start, modes, floor)
        bounds[index] = mode.log_mass if outcome == HOPELESS else math.inf
        if outcome == FAILED:
            unresolved = max(unresolved, mode.log_mass)
        elif outcome == SETTLED:
            if mode.log_mass > best.log_mass:
                best = mode
            modes.append(mode)
    kept = [best]
    for mode in modes:
        if best.log_mass - NEGLIGIBLE < mode.log_mass < best.log_mass:
            kept.append(mode)
    if unresolved >= best.log_mass - 2:
        kept.clear()
    return kept
