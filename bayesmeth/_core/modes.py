"""The modes of p(y, theta), and the stencils that find and measure them."""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from bayesmeth._core.basis import orthogonalise
from bayesmeth._core.hyperparameters import Starts
from bayesmeth._core.jit import compiled
from bayesmeth._core.lanes import WIDTH
from bayesmeth._core.structs import struct

# Point sets on spheres, for differentiating and integrating near a mode, in standard units z.


@struct
class Rules(NamedTuple):
    """The centre, an inner sphere and an outer one integrate smooth functions against N(0, I)."""

    inner: np.ndarray  # [m, d] unit vectors: the fewest that give a gradient and a Hessian
    fit: np.ndarray  # [d + d * d, m]: from rises along `inner` to the gradient and the Hessian
    outer: np.ndarray  # [k, d] unit vectors: a central composite design
    radii: tuple[float, float]
    weights: tuple[float, float, float]  # of the centre and each whole sphere


@cache
def rules(d: int) -> Rules:
    inner = _inner_directions(d)
    squares = np.einsum("mi,mj->mij", inner, inner).reshape(len(inner), d * d)
    # Gauss-Radau in u = |z|^2 / 2, which is Gamma(d / 2): exact to degree 4 in u.
    shape = d / 2
    near, far = shape + 2 - math.sqrt(shape + 2), shape + 2 + math.sqrt(shape + 2)
    far_weight = shape * (shape + 1 - near) / (far * (far - near))
    near_weight = (shape - far_weight * far) / near
    return Rules(
        inner,
        np.ascontiguousarray(np.linalg.pinv(np.hstack([inner, squares / 2]))),
        _composite_directions(d),
        (math.sqrt(2 * near), math.sqrt(2 * far)),
        (1 - near_weight - far_weight, near_weight, far_weight),
    )


def _inner_directions(d: int) -> np.ndarray:
    """The d (d + 1) edges of a regular simplex; in the plane a heptagon, to fill the lanes."""
    if d == 2:
        angles = 2 * np.pi * np.arange(7) / 7
        return np.column_stack([np.cos(angles), np.sin(angles)])
    vertices = np.linalg.qr(np.eye(d + 1) - 1 / (d + 1))[0][:, :d]
    edges = [a - b for a, b in itertools.permutations(vertices, 2)]
    return np.array(edges).reshape(d * (d + 1), d) / math.sqrt(2)


def _composite_directions(d: int) -> np.ndarray:
    """The axes and the corners of a cube: from five dimensions half of them, of resolution V."""
    axes = np.vstack([np.eye(d), -np.eye(d)])
    if d < 2:
        return axes
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=d)))
    if d >= 5:
        corners = corners[corners.prod(axis=1) > 0]
    return np.vstack([axes, corners / math.sqrt(d)])


# A mode of p(y, theta), and the geometry of the stencil around it.

TOLERANCE = 0.02  # of a log density that enters an integral
# (theta[n, d], tolerance) -> log p(y, theta) for each row, or NaN where it fails
LogDensity = Callable[[np.ndarray, float], np.ndarray]


class Mode(NamedTuple):
    centre: np.ndarray  # [d]
    scale: np.ndarray  # [d, d]: theta = centre + scale z, and z is roughly standard normal
    values: np.ndarray  # the log density at the centre, then on the inner sphere
    log_mass: float  # roughly
    outer_values: np.ndarray  # on the outer sphere, if they were taken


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


# Ruling out, in one batch, the modes in which the walk or the iid term is switched off.
#
# With one of the two off, the other takes up its variance, so each such mode lies on a line. Four
# points along each line bound its height.

_ON_LINE = WIDTH // 2
# Across its line a mode has the prior's width, whose log is 1 under Gamma(1, b). The rest is slack.
_ACROSS = 1.5
_OFF_VARIANCE = 0.15


def all_on(starts: Starts, mode: Mode) -> bool:
    """A process is off if its precision is as high, and about as uncertain, as the prior has it."""
    uncertain = (mode.scale**2).sum(axis=1) > _OFF_VARIANCE
    return not any(uncertain & (mode.centre > starts.off - 2))


def trade_points(starts: Starts, mode: np.ndarray) -> np.ndarray:
    """Evenly spaced: first with the walk (theta[0]) off, then with the iid term off."""
    points = np.empty((WIDTH, 2))
    traded = math.log(1 + starts.exchange * math.exp(mode[0] - mode[1]))
    for m in range(_ON_LINE):
        share = m / (_ON_LINE - 1)
        points[m, 0], points[m, 1] = starts.off[0], mode[1] + 0.2 - 3.0 * share
        points[_ON_LINE + m, 0] = mode[0] - 0.3 * traded + 0.2 - (0.7 * traded + 0.8) * share
        points[_ON_LINE + m, 1] = starts.off[1]
    return points


def first_tolerance(starts: Starts, mode: Mode) -> float:
    """Rough values do where a line lies far below. A variance that is z standard errors from zero
    costs about z^2 nats to drop."""
    margin = 1 / (mode.scale[1, 0] ** 2 + mode.scale[1, 1] ** 2) - starts.switch_gain - 5
    return max(margin * min(abs(margin) / 80, 0.5), 0.5)


def trade_bounds(
    starts: Starts,
    points: np.ndarray,
    values: np.ndarray,
    tolerance: float,
    floor: float,
    theta: np.ndarray,
    bounds: np.ndarray,
) -> bool:
    """Set both starts' `bounds` on log mass, and move their `theta` to the top of their lines.

    Returns whether that is all there is to learn, or else exact values might rule out more.
    """
    settled = True
    for line in range(2):
        first, index, free = line * _ON_LINE, starts.n_on + line, 1 - line
        a, b, c, d = values[first : first + _ON_LINE].tolist()
        top, where, third = -math.inf, 0.0, d - 3 * c + 3 * b - a
        for step in range(-5, 36):  # the cubic through the four, a little beyond their ends
            s = step / 10
            value = a + s * (b - a + (s - 1) / 2 * (c - 2 * b + a + (s - 2) / 3 * third))
            if value > top:
                top, where = value, s
        spacing = points[first + 1, free] - points[first, free]
        curvature, bounds[index] = -(c - 2 * b + a + third * (where - 1)) / spacing**2, math.inf
        if -0.5 < where < 3.5 and curvature > 1:
            along = 0.5 * math.log(2 * math.pi / curvature)
            bounds[index] = top + abs(third) / 16 + tolerance + along + _ACROSS
            theta[index, free] = points[first, free] + where * spacing
        settled = settled and (tolerance < 1 or bounds[index] < floor)
    return settled


# Finding every mode of p(y, theta) that holds mass.
#
# Newton's method runs on a stencil about as wide as the posterior, so that its last stencil is also
# part of a quadrature rule.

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


def optimise(
    log_density: LogDensity, rules: Rules, start: Mode, known: list[Mode], floor: float
) -> tuple[Mode, int]:
    """Go uphill from `start`, unless that leads to a known mode or cannot reach mass `floor`."""
    centre, scale, radius, none = start.centre, start.scale, rules.radii[0], start.outer_values
    best, trust, tolerance = start, 2.0, _ROUGH
    widest_volume = len(centre) * math.log(_WIDEST * math.sqrt(2 * math.pi))
    for step in range(_MAX_STEPS):
        points = sphere(centre, scale, rules.inner, radius)
        values = log_density(points, tolerance)
        if not math.isfinite(values.sum()) or values[0] < best.values[0] - 1.0 - tolerance:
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


def refitted(log_density: LogDensity, rules: Rules, mode: Mode) -> Mode:
    """One more Newton step, for a stencil that was near enough to stop at but fits ill."""
    quadratic = fit_quadratic(rules, mode.values, rules.radii[0])
    centre, scale, _, _ = _newton_step(mode.centre, mode.scale, quadratic, 2.0)
    values = log_density(sphere(centre, scale, rules.inner, rules.radii[0]), TOLERANCE)
    return Mode(centre, scale, values, values[0] + log_volume(scale), np.empty(0))


def with_outer_sphere(log_density: LogDensity, rules: Rules, mode: Mode) -> Mode:
    """That sphere has little weight, so its values need not be as exact."""
    if len(mode.outer_values) > 0:
        return mode
    points = sphere(mode.centre, mode.scale, rules.outer, rules.radii[1])
    values = log_density(points[1:], min(0.5 / rules.weights[2], 10.0) * TOLERANCE)
    return Mode(mode.centre, mode.scale, mode.values, mode.log_mass, values)


def find_modes(log_density: LogDensity, rules: Rules, starts: Starts) -> list[Mode]:
    """The modes that matter, the heaviest first. Empty if a search that might matter failed."""
    count, d = starts.theta.shape
    unvisited, none, theta = np.full(1, -math.inf), np.empty(0), starts.theta.copy()
    best = Mode(theta[0].copy(), np.zeros((d, d)), unvisited, -math.inf, none)
    modes, bounds, unresolved = list[Mode](), np.full(count, math.inf), -math.inf
    # A process that is off in a mode must be switched on again when another is switched off.
    inherited, found_on = best.centre, -math.inf
    for index in range(count):
        floor = best.log_mass - starts.depth
        if index == starts.n_on and starts.exchange > 0 and found_on > -math.inf:
            points = trade_points(starts, inherited)
            for tolerance in (first_tolerance(starts, best), 0.2):
                values = log_density(points, tolerance)
                if trade_bounds(starts, points, values, tolerance, floor, theta, bounds):
                    break
        for parent in range(index):
            if starts.parents[index, parent]:
                bounds[index] = min(bounds[index], bounds[parent] + starts.switch_gain)
        if bounds[index] < floor:
            continue
        centre = np.where(np.isnan(theta[index]), inherited, theta[index])
        start = Mode(centre, starts.scale[index].copy(), unvisited, -math.inf, none)
        mode, outcome = optimise(log_density, rules, start, modes, floor)
        bounds[index] = mode.log_mass if outcome == HOPELESS else math.inf
        if outcome == FAILED:
            unresolved = max(unresolved, mode.log_mass)
        elif outcome == SETTLED:
            if mode.log_mass > found_on and all_on(starts, mode):
                inherited, found_on = mode.centre, mode.log_mass
                if index + 1 == starts.n_on < count:  # now, while the lanes are warm
                    mode = with_outer_sphere(log_density, rules, mode)
            if mode.log_mass > best.log_mass:
                best = mode
            modes.append(mode)
    if unresolved >= best.log_mass - 2:
        return []
    return [best, *(each for each in modes if 0 < best.log_mass - each.log_mass < starts.depth)]
