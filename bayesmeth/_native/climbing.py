"""Finding every mode of p(y, theta) that holds mass.

Newton's method runs on a stencil about as wide as the posterior, so that its last stencil is also
part of a quadrature rule. `evaluate(problem, theta, tolerance)` gives the log density of each row
of theta. The `either` functions run compiled around the Laplace evaluator, and as Python around
any other.
"""

import math
from typing import Any

import numpy as np

from bayesmeth._native.hyperparameters import Starts
from bayesmeth._native.jit import compiled, either
from bayesmeth._native.modes import (
    TOLERANCE,
    Mode,
    Quadratic,
    distance,
    fit_quadratic,
    log_volume,
    sphere,
)
from bayesmeth._native.rules import Rules
from bayesmeth._native.switches import all_on, first_tolerance, trade_bounds, trade_points

NEGLIGIBLE = 5.0  # a mode this far below the best in log mass is left out
_ROUGH = 6.0  # the tolerance while the top is far away
_WIDEST = 2.0  # the largest standard deviation that a stencil follows
_MAX_STEPS = 80
SETTLED, HOPELESS, KNOWN, FAILED = range(4)


@compiled
def _newton_step(
    centre: np.ndarray, scale: np.ndarray, quadratic: Quadratic, trust: float
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """The next centre and scale, the rise to the quadratic's top, and how ill the stencil fitted.

    Nothing moves further than `trust` in theta. The rise is infinite if one would like to.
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
        # Far from the top the density is more like exp(theta) than like a parabola.
        step = math.copysign(min(math.asinh(abs(step) * length), trust) / length, step)
        # An axis that is not concave says nothing of the width, so it grows with care.
        stretch = min(1 / math.sqrt(curvature), 3.0 if quadratic.curvature[k] > 0 else 1.3)
        misfit = max(misfit, abs(slope) / math.sqrt(curvature) / 0.8, abs(math.log(stretch)) / 0.33)
        for i in range(d):
            moved[i] += step * rescaled[i, k]
            rescaled[i, k] *= stretch
    farthest = 0.0
    for i in range(d):
        farthest = max(farthest, abs(moved[i] - centre[i]))
    for i in range(d):
        moved[i] = centre[i] + (moved[i] - centre[i]) * trust / max(farthest, trust)
    return moved, rescaled, rise, misfit


@either
def climb(
    evaluate: Any, problem: Any, rules: Rules, start: Mode, known: list[Mode], floor: float
) -> tuple[Mode, int]:
    """Go uphill from `start`, unless that leads to a known mode or cannot reach mass `floor`."""
    centre, scale, radius, none = start.centre, start.scale, rules.radii[0], start.outer_values
    best, trust, tolerance = start, 2.0, _ROUGH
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
        best = Mode(centre, scale, values, values[0] + log_volume(scale), none)
        # From the steep side of exp(theta), a quadratic sees half of the rise.
        bound = values[0] + 2.5 * rise + tolerance + widest_volume
        if bound < floor:
            return Mode(centre, scale, values, bound, none), HOPELESS
        for mode in known:
            if distance(mode, moved) < 1.5:
                return mode, KNOWN
        # On a plateau or a bent ridge no quadratic fits, and near the top is near enough.
        if tolerance <= TOLERANCE and (misfit < 1 or (step > 12 and misfit < step / 6)):
            return best, SETTLED
        if step > 8:
            moved = 0.5 * (centre + moved)
        centre, scale, trust = moved, rescaled, min(2.0, 1.3 * trust)
        tolerance = TOLERANCE if rise < 10 or step > 12 else _ROUGH
    return best, FAILED


@either
def refitted(evaluate: Any, problem: Any, rules: Rules, mode: Mode) -> Mode:
    """One more Newton step, for a stencil that was near enough to stop at but fits ill."""
    quadratic = fit_quadratic(rules, mode.values, rules.radii[0])
    centre, scale, _, _ = _newton_step(mode.centre, mode.scale, quadratic, 2.0)
    values = evaluate(problem, sphere(centre, scale, rules.inner, rules.radii[0]), TOLERANCE)
    return Mode(centre, scale, values, values[0] + log_volume(scale), np.empty(0))


@either
def with_outer_sphere(evaluate: Any, problem: Any, rules: Rules, mode: Mode) -> Mode:
    """That sphere has little weight, so its values need not be as exact."""
    if len(mode.outer_values) > 0:
        return mode
    points = sphere(mode.centre, mode.scale, rules.outer, rules.radii[1])
    values = evaluate(problem, points[1:], min(0.5 / rules.weights[2], 10.0) * TOLERANCE)
    return Mode(mode.centre, mode.scale, mode.values, mode.log_mass, values)


@either
def find_modes(evaluate: Any, problem: Any, rules: Rules, starts: Starts) -> list[Mode]:
    """The modes that matter, the heaviest first. Empty if a climb that might matter failed."""
    count, d = starts.theta.shape
    unvisited, none, theta = np.full(1, -math.inf), np.empty(0), starts.theta.copy()
    best = Mode(theta[0].copy(), np.zeros((d, d)), unvisited, -math.inf, none)
    modes, bounds, unresolved = [best], np.full(count, math.inf), -math.inf
    modes.pop()
    # A process that is off in a mode must be switched on again when another is switched off.
    inherited, found_on = best.centre, -math.inf
    for index in range(count):
        floor, centre = best.log_mass - NEGLIGIBLE, inherited.copy()
        if index == starts.n_on and starts.exchange > 0 and found_on > -math.inf:
            points = trade_points(starts, inherited)
            for tolerance in (first_tolerance(starts, best), 0.2):
                values = evaluate(problem, points, tolerance)
                if trade_bounds(starts, points, values, tolerance, floor, theta, bounds):
                    break
        for parent in range(index):
            if starts.parents[index, parent]:
                bounds[index] = min(bounds[index], bounds[parent] + starts.switch_gain)
        if bounds[index] < floor:
            continue
        for k in range(d):
            if not math.isnan(theta[index, k]):
                centre[k] = theta[index, k]
        start = Mode(centre, starts.scale[index].copy(), unvisited, -math.inf, none)
        mode, outcome = climb(evaluate, problem, rules, start, modes, floor)
        bounds[index] = mode.log_mass if outcome == HOPELESS else math.inf
        if outcome == FAILED:
            unresolved = max(unresolved, mode.log_mass)
        elif outcome == SETTLED:
            if mode.log_mass > found_on and all_on(starts, mode):
                inherited, found_on = mode.centre, mode.log_mass
                if index + 1 == starts.n_on < count:  # now, while the lanes are warm
                    mode = with_outer_sphere(evaluate, problem, rules, mode)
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
