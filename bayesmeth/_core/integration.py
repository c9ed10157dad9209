"""p(y): the integral over theta of any evaluator of p(y, theta)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesmeth._core.ascent import narrowed
from bayesmeth._core.basis import orthogonalise
from bayesmeth._core.hyperparameters import MOST_FREE, Starts
from bayesmeth._core.importance import importance
from bayesmeth._core.jit import compiled, kernel
from bayesmeth._core.lanes import WIDTH
from bayesmeth._core.modes import (
    TOLERANCE,
    LogDensity,
    Mode,
    Rules,
    distance,
    find_modes,
    fit_quadratic,
    log_volume,
    refitted,
    rules,
    sphere,
    with_outer_sphere,
)
from bayesmeth._errors import FitError

# Quadrature around the modes.

ACCEPTED_ERROR = 0.03
MAX_LATTICE_DIMENSION = 3
# A lattice point's key has a digit in this base for each axis.
_SIDE = 1024
_STEPS = tuple(_SIDE**axis for axis in range(MOST_FREE))


class Integral(NamedTuple):
    """log_evidence = log sum exp(log_weight). An infinite error means that there is no answer."""

    log_evidence: float
    error: float  # an estimate of the rule's own
    theta: np.ndarray  # [n, d]
    log_weight: np.ndarray  # [n]


@kernel
def log_sum(values: np.ndarray) -> float:
    top, total = -math.inf, 0.0
    for value in values:
        top = max(top, value)
    for value in values:
        total += math.exp(value - top)
    return top + math.log(total)


@compiled
def failure(d: int) -> Integral:
    return Integral(math.nan, math.inf, np.empty((0, d)), np.empty(0))


@compiled
def _two_spheres(rules: Rules, mode: Mode) -> Integral:
    """Gauss-Radau on the centre and both spheres, corrected to be exact for a Gaussian."""
    d, n_inner = len(mode.centre), len(rules.inner)
    quadratic = fit_quadratic(rules, mode.values, rules.radii[0])
    count = 1 + n_inner + len(rules.outer)
    z, log_weight, gaussian = np.zeros((count, d)), np.empty(count), np.empty(count)
    top, width, volume = 0.0, 0.0, log_volume(mode.scale)
    excess, deficit, heaviest = 0.0, 0.0, -math.inf
    for k in range(d):
        if not quadratic.curvature[k] > 0.3:
            return failure(d)
        top += 0.5 * quadratic.slope[k] ** 2 / quadratic.curvature[k]
        width -= 0.5 * math.log(quadratic.curvature[k])
    for m in range(count):
        outer = m > n_inner
        unit = rules.outer if outer else rules.inner
        radius, index = (rules.radii[int(outer)], m - 1 - outer * n_inner) if m else (0.0, 0)
        share = rules.weights[1 + outer] / len(unit) if m else rules.weights[0]
        rise = (mode.outer_values[index] if outer else mode.values[m]) - mode.values[0]
        if math.isnan(rise):
            return failure(d)
        expected = 0.0
        for k in range(d):
            z[m, k], along = radius * unit[index, k], 0.0
            for j in range(d):
                along += quadratic.axes[k, j] * radius * unit[index, j]
            expected += along * (quadratic.slope[k] - 0.5 * quadratic.curvature[k] * along)
        log_weight[m] = math.log(share) + 0.5 * radius**2 + rise
        gaussian[m] = math.log(share) + 0.5 * radius**2 + expected
        if outer:
            excess, deficit = max(excess, rise - expected), max(deficit, expected - rise)
            heaviest = max(heaviest, rise + 0.5 * radius**2)
    shift = mode.values[0] + volume + top + width - log_sum(gaussian)
    for m in range(count):
        log_weight[m] += shift
    # The outer sphere shows how far the density is from its quadratic, and how heavy its tail is.
    # The constants bound the error that a fine grid shows on simulated problems.
    error = 0.016 * excess**4 + 0.003 * deficit + 0.02 * math.exp(2 * (heaviest - top - 2.9))
    theta = sphere(mode.centre, mode.scale, z[1:].copy(), 1.0)
    return Integral(log_sum(log_weight), error, theta, log_weight)


def shifted_spheres(rules: Rules, mode: Mode, values: np.ndarray) -> tuple[Integral, float]:
    """The mass of a similar density, from its `values` on the inner stencil of `mode` alone.

    Their difference is carried to the outer sphere as a quadratic. Also returns how far it moves
    the mode, in standard deviations.
    """
    axes, slope, curvature = fit_quadratic(rules, values - mode.values, rules.radii[0])
    along = rules.radii[1] * rules.outer @ axes.T
    outer = (
        mode.outer_values + values[0] - mode.values[0] + along @ slope - along**2 @ curvature / 2
    )
    shifted = mode._replace(values=values, outer_values=outer)
    return _two_spheres(rules, shifted), math.sqrt(slope @ slope)


def spheres(log_density: LogDensity, rules: Rules, mode: Mode) -> Integral:
    """The mass of one mode from a central composite design around its stencil."""
    return _two_spheres(rules, with_outer_sphere(log_density, rules, mode))


def _cell(modes: list[Mode], widest: np.ndarray, spacing: float) -> np.ndarray:
    """Rows that span the lattice: the best mode's axes, shortened to suit every mode and prior."""
    axes = modes[0].scale.T.copy()
    orthogonalise(axes)
    for axis in axes:
        in_sds = max(distance(mode, mode.centre + axis) for mode in modes)
        axis *= spacing / max(in_sds, 1.25 * max(abs(axis) / widest))
    return axes


def _on_thin_ridges(found: dict[int, float], d: int, total: float) -> float:
    """The share of the mass on crests too thin for the lattice, which may lose an arm of them.

    Two variances that the data cannot tell apart give such a ridge, bent like an L.
    """
    share = 0.0
    for key, value in found.items():
        for step in _STEPS[:d] if value > total - 7 else ():
            left, right = found.get(key - step, math.inf), found.get(key + step, math.inf)
            bend = 2 * value - left - right  # which is (spacing / standard deviation)^2
            if bend > 9 and max(left, right) <= value:
                share += math.exp(value - total) * min((bend - 9) / 6, 1.0)
    return share


def lattice(
    log_density: LogDensity,
    modes: list[Mode],
    widest: np.ndarray,
    spacing: float,
    depth: float,
    budget: int,
    at_once: int = WIDTH,
) -> Integral:
    """Flood a lattice from every mode, until the density is `depth` below the top.

    It follows plateaus and bent ridges. `spacing` is in standard deviations. The trapezoid rule's
    error falls at least exponentially as the spacing shrinks, so it is below the square of the
    disagreement between the even and the odd planes along any axis. `at_once` points cost as one.
    """
    d, origin, cell = len(widest), modes[0].centre, _cell(modes, widest, spacing)
    steps, squares, middle = _STEPS[:d], (cell * cell).sum(axis=1), _SIDE // 2

    def indices(keys: list[int]) -> np.ndarray:
        return np.array([[key // step % _SIDE - middle for step in steps] for key in keys])

    seeds = np.rint([cell @ (mode.centre - origin) / squares for mode in modes]).astype(int)
    if abs(seeds).max() >= middle - 1:
        return failure(d)
    queue = list(dict.fromkeys(((seeds + middle) @ steps).tolist()))
    # A wide mode holds the best one's mass at a lower height, so it is followed further down.
    shore = min(mode.values[0] - mode.log_mass for mode in modes) + modes[0].log_mass - depth
    queued, n_seeds, found = set(queue), len(queue), dict[int, float]()

    def enqueue(key: int) -> None:
        if key not in queued:
            queued.add(key)
            queue.append(key)

    while (done := len(found)) < len(queue):
        if len(queue) > budget:
            return failure(d)
        for m in range(done, done + at_once if d == 1 else 0):  # On a line, spare lanes look ahead.
            for step in (1, -1):
                if m < len(queue) < done + at_once and 0 < queue[m] + step < _SIDE - 1:
                    enqueue(queue[m] + step)
        batch = queue[done : done + at_once]
        values = log_density(origin + indices(batch) @ cell, TOLERANCE)
        for key, value in zip(batch, values.tolist(), strict=True):
            if math.isnan(value):
                return failure(d)
            for step in steps if len(found) < n_seeds or value > shore else ():
                if not 0 < key // step % _SIDE < _SIDE - 1:
                    return failure(d)
                enqueue(key + step)
                enqueue(key - step)
            found[key] = value
    values, places = np.array([*found.values()]), indices(queue)
    total, volume = log_sum(values), 0.5 * math.log(math.prod(squares))
    alternating = np.exp(values - total) @ (1 - 2 * (places & 1))
    error = 0.25 * _on_thin_ridges(found, d, total) + alternating @ alternating
    return Integral(total + volume, error, origin + places @ cell, values + volume)


def adaptive(
    log_density: LogDensity,
    rules: Rules,
    widest: np.ndarray,
    modes: list[Mode],
    budget: int,
    at_once: int = WIDTH,
) -> Integral:
    """The spheres if there is one mode and it is nearly normal, and else ever finer lattices.

    On a line the spheres are four points, which can miss a long tail, and a lattice is cheap.
    """
    d = len(widest)
    best = failure(d)
    if len(modes) == 1 and d != 1:
        best = spheres(log_density, rules, modes[0])
        if ACCEPTED_ERROR < best.error < 2.5 * ACCEPTED_ERROR:
            again = spheres(log_density, rules, refitted(log_density, rules, modes[0]))
            # A second try must pass with room to spare.
            best = again if again.error < 0.5 * ACCEPTED_ERROR else best
    spacing = 1.25
    while best.error > ACCEPTED_ERROR and d <= MAX_LATTICE_DIMENSION and spacing > 0.3:
        finer = lattice(log_density, modes, widest, spacing, 5.0 + d, budget, at_once)
        if finer.error == math.inf:
            break
        best, spacing = finer, 0.6 * spacing
    return best


# The rule that the user chose.

# An answer whose estimated error of integration is above this is not called converged.
MOST_GRID_POINTS = 200_000
TRUSTED_ERROR = 0.1
TIGHT = 1e-7


@dataclass(frozen=True)
class Integrated:
    """The evidence, and the posterior of theta as weighted points."""

    log_evidence: float
    error: float  # of the integral over theta alone; NaN where the rule gives no estimate
    theta: np.ndarray  # [n, d], on the internal scale
    weight: np.ndarray  # [n], summing to 1
    modes: list[Mode]  # the heaviest first
    converged: bool

    def caution(self) -> str | None:
        if self.converged:
            return None
        return (
            f"the integral over the hyperparameters may be off by {self.error:.2g} nats or more, "
            "as their posterior is far from normal; try the integration 'auto' or 'grid', or "
            "tighter priors"
        )

    def mode_shares(self) -> np.ndarray:
        """The posterior probability of each mode, each point going to the nearest."""
        distances = [
            np.linalg.norm(np.linalg.solve(mode.scale, (self.theta - mode.centre).T), axis=0)
            for mode in self.modes
        ]
        return np.bincount(np.argmin(distances, axis=0), self.weight, len(self.modes))


def point_budget(n_sites: int) -> int:
    """The most points of theta that one integral may take."""
    return min(max(10**8 // n_sites, 256), 8192)


def modes_of(log_density: LogDensity, starts: Starts) -> list[Mode]:
    d = starts.theta.shape[1]
    if d > MAX_LATTICE_DIMENSION:
        starts = narrowed(log_density, starts)
    return find_modes(log_density, rules(d), starts)


def integrate(log_density: LogDensity, starts: Starts, rule: str, budget: int) -> Integrated:
    """`log_density(theta[n, d], tolerance)` gives log p(y, theta), or NaN where it fails."""
    if starts.theta.shape[1] == 0:
        value = log_density(starts.theta, TIGHT)
        mode = Mode(np.empty(0), np.empty((0, 0)), value, value[0], np.empty(0))
        return _normalised(Integral(value[0], 0.0, starts.theta, value), [mode])
    if not (modes := modes_of(log_density, starts)):
        raise FitError(
            "found no mode of the hyperparameters; fix them, or give them or the coefficients "
            "tighter priors, and check the scale of the covariates"
        )
    return integrate_around(modes, log_density, starts, rule, budget)


def integrate_around(
    modes: list[Mode], log_density: LogDensity, starts: Starts, rule: str, budget: int
) -> Integrated:
    """The heaviest mode comes first."""
    d = starts.theta.shape[1]
    return _normalised(_BY_RULE[rule](log_density, rules(d), starts, modes, budget), modes)


def _normalised(integral: Integral, modes: list[Mode]) -> Integrated:
    if not np.isfinite(integral.log_evidence):
        raise FitError(
            "the fit of the latent field did not converge; put the covariates on a scale near 1, "
            "or give the intercept and the coefficients tighter priors"
        )
    weight = np.exp(integral.log_weight - integral.log_evidence)
    converged = not integral.error > TRUSTED_ERROR
    return Integrated(
        float(integral.log_evidence),
        float(integral.error),
        integral.theta,
        weight,
        modes,
        converged,
    )


def _auto(
    log_density: LogDensity, rules: Rules, starts: Starts, modes: list[Mode], budget: int
) -> Integral:
    integral = adaptive(log_density, rules, starts.widest_spacing, modes, budget)
    if integral.error <= ACCEPTED_ERROR:
        return integral
    error, theta, log_weight = importance(log_density, modes, starts.rivals, ACCEPTED_ERROR, budget)
    sampled = Integral(log_sum(log_weight), error, theta, log_weight)
    return sampled if error < integral.error else integral


def _grid(
    log_density: LogDensity, rules: Rules, starts: Starts, modes: list[Mode], budget: int
) -> Integral:
    d = len(starts.widest_spacing)
    spacing, depth = (0.6, 12.0) if d < 3 else (0.8, 10.0) if d == 3 else (1.25, 5.0 + d)
    limit = MOST_GRID_POINTS
    integral = lattice(log_density, modes, starts.widest_spacing, spacing, depth, limit)
    if integral.error == np.inf:
        raise FitError(
            f'a grid over these {d} hyperparameters fails or passes {limit:,} points; use "auto"'
        )
    return integral


def _ccd(
    log_density: LogDensity, rules: Rules, starts: Starts, modes: list[Mode], budget: int
) -> Integral:
    return _together([spheres(log_density, rules, mode) for mode in modes], "ccd")


def _empirical_bayes(
    log_density: LogDensity, rules: Rules, starts: Starts, modes: list[Mode], budget: int
) -> Integral:
    return _together([_at_peak(log_density, rules, mode) for mode in modes], "eb")


def _at_peak(log_density: LogDensity, rules: Rules, mode: Mode) -> Integral:
    """The peak itself, by a narrow stencil, with the mass of the Gaussian that touches it."""
    centre, radius = mode.centre, 0.1
    for _ in range(50):
        values = log_density(sphere(centre, mode.scale, rules.inner, radius), TIGHT)
        axes, slope, curvature = fit_quadratic(rules, values, radius)
        step = np.clip(slope / np.maximum(curvature, 0.05), -0.5, 0.5)
        if not np.abs(step).max() > 0.005:
            break
        centre = centre + mode.scale @ (step @ axes)
    if not (curvature.min() > 0 and np.abs(step).max() < 0.1):
        return failure(len(centre))
    mass = values[0] + log_volume(mode.scale) - 0.5 * np.log(curvature).sum()
    return Integral(mass, np.nan, centre[None], np.array([mass]))


def _together(parts: list[Integral], rule: str) -> Integral:
    if any(part.error == np.inf for part in parts):
        raise FitError(f'the hyperparameters are too far from normal for "{rule}"; use "auto"')
    log_weight = np.concatenate([part.log_weight for part in parts])
    total = log_sum(log_weight)
    error = sum(part.error * np.exp(part.log_evidence - total) for part in parts)
    return Integral(total, error, np.vstack([part.theta for part in parts]), log_weight)


_BY_RULE = {"auto": _auto, "eb": _empirical_bayes, "ccd": _ccd, "grid": _grid}
