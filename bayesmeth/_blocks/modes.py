"""Newton's method on the coefficients and theta together, in as few passes as it can.

With this many sites the posterior of theta is close to normal, and is integrated as such. A pass
gives the gradient. The curvature costs a pass for each hyperparameter, so it is handed on from
subsample to genome and from model to model, and measured again only where theta has moved.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayesmeth._blocks import tiling
from bayesmeth._blocks.coefficients import Axes, Expansion, Profile, Shrinkage, covariance_of
from bayesmeth._blocks.passes import Passes
from bayesmeth._blocks.store import Arrays, Stretch
from bayesmeth._blocks.tiling import Block, Tiler, Tiling
from bayesmeth._core.engine import Engine
from bayesmeth._core.hyperparameters import NEGLIGIBLE
from bayesmeth._core.integration import TRUSTED_ERROR, adaptive
from bayesmeth._core.modes import Mode, log_volume, rules
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError
from bayesmeth._runtime.executor import Task
from bayesmeth.model.spec import is_sum

# (axes, coefficients along them, theta) -> one pass
Expand = Callable[[Axes, np.ndarray, np.ndarray], Expansion]

_MAX_STEPS = 60
_SETTLED = 0.04  # the squared length of the last step, in standard deviations
_NUDGE = 0.01  # of theta, to measure the curvature
_SIMILAR = 0.5  # how far a curvature serves for steps
_FLATTEST = 0.02
_LEAST_SECANT = 0.2  # of the curvature along a step, below which that is not updated
APART = 1.5  # standard deviations between two modes
# Changes in any site's linear predictor, over which a quadratic holds well and roughly.
_SHORT, _MODERATE = 0.05, 0.3


class Hessian(NamedTuple):
    """What only passes at several points of theta show."""

    curvature: np.ndarray  # [d, d]: the precision of theta
    # [1 + candidates, d]: what a pass misses of the coefficients' trend, as it holds EP's factors
    lag: np.ndarray
    measured_at: np.ndarray | None  # where on these data, if it was
    bias: np.ndarray | float = 0.0  # what a pass misses of the gradient, unless it is stationary

    def holds(self, theta: np.ndarray, distance: float) -> bool:
        return self.measured_at is not None and _length(theta - self.measured_at) < distance

    def newton(self, profile: Profile, axes: Axes) -> tuple[np.ndarray, np.ndarray, float]:
        """The step in theta, the coefficients' trend, and the step's squared length in sds."""
        lag = axes.embed.T @ self.lag
        gradient = profile.gradient + self.bias
        gradient += (profile.step @ profile.precision + profile.drift) @ lag
        step = np.linalg.solve(self.curvature, gradient)
        return step, profile.trend + lag, float(gradient @ step)

    def updated(self, old: Profile, new: Profile, axes: Axes) -> "Hessian":
        """By BFGS, to match the change of the gradient between two points."""
        step = new.theta - old.theta
        fall = self.curvature @ (self.newton(old, axes)[0] - self.newton(new, axes)[0])
        expected = self.curvature @ step
        if not fall @ step > _LEAST_SECANT * (expected @ step):
            return self
        change = np.outer(fall, fall) / (fall @ step)
        change -= np.outer(expected, expected) / (expected @ step)
        return self._replace(curvature=self.curvature + change)

    @property
    def log_volume(self) -> float:
        return _log_volume(self.curvature)


def _log_volume(curvature: np.ndarray) -> float:
    return float(-np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2)


class InitialPoint(NamedTuple):
    """Where to look for a mode. Coefficients travel as in `Axes`."""

    theta: np.ndarray
    coefficients: np.ndarray
    hessian: Hessian | None = None
    covariance: np.ndarray | None = None


class JointMode(NamedTuple):
    theta: np.ndarray
    coefficients: np.ndarray
    hessian: Hessian
    log_mass: float  # of the normal around it
    covariance: np.ndarray  # of the coefficients, given theta
    trend: np.ndarray  # how they follow theta
    shrinkage: Shrinkage | None
    log_evidence: float  # the mass, but with the coefficients' precision summed over all its range

    def distance(self, theta: np.ndarray) -> float:
        return float(np.sqrt((theta - self.theta) @ self.hessian.curvature @ (theta - self.theta)))


def mode_of(profile: Profile, axes: Axes, hessian: Hessian) -> JointMode:
    """The top of the quadratic, or as near as theta may step, and the mass under it."""
    step, trend, _ = hessian.newton(profile, axes)
    share, gradient = _share(step), hessian.curvature @ step
    log_mass = summed = profile.value + _log_gain(gradient, hessian.curvature)
    if shrinkage := profile.shrinkage:
        others = np.arange(len(step)) != shrinkage.place
        gain = _log_gain(gradient[others], hessian.curvature[others][:, others])
        summed = profile.value + gain + shrinkage.log_width
    return JointMode(
        profile.theta + share * step,
        axes.embed @ (profile.start + profile.step + share * trend @ step),
        hessian,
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


def log_evidence(modes: Sequence[JointMode]) -> float:
    """Of one model, or NaN. Of modes that differ only in the coefficients' precision, the first
    stands for all."""
    counted: list[JointMode] = []
    for mode in modes:
        if all(known.distance(_aligned(mode, known)) > APART for known in counted):
            counted.append(mode)
    return float(logsumexp([mode.log_evidence for mode in counted])) if modes else np.nan


def _aligned(mode: JointMode, other: JointMode) -> np.ndarray:
    theta = mode.theta.copy()
    if mode.shrinkage:
        theta[mode.shrinkage.place] = other.theta[mode.shrinkage.place]
    return theta


def _length(step: np.ndarray) -> float:
    return float(np.abs(step).max(initial=0.0))


def inner_newton(
    expand: Expand, axes: Axes, point: np.ndarray, theta: np.ndarray, enough: float = 0.0
) -> tuple[Profile, float] | None:
    """Move the coefficients alone, until their quadratic can be trusted or its step's squared
    length in sds is under `enough`. Also returns the most that it changes a linear predictor."""
    best, reach, radius = None, np.inf, 1.0
    for _ in range(_MAX_STEPS):
        expansion = expand(axes, point, theta)
        profile = expansion.profile(axes)
        if profile is not None and (best is None or profile.height > best.height - 0.1):
            best, reach = profile, float(np.abs(profile.step) @ expansion.summary.extent)
            if reach < _MODERATE or best.decrement < enough:
                return best, reach
            radius *= 3
        elif best is None:
            return None
        else:
            radius = min(radius, reach) / 4
        point = best.start + min(1.0, radius / reach) * best.step
    return None


def optimise(
    expand: Expand, axes: Axes, start: InitialPoint | JointMode, same: float
) -> JointMode | None:
    """The mode uphill of `start`, or None. Its curvature is measured within `same` of it."""
    theta, point, hessian = start.theta, axes.embed.T @ start.coefficients, start.hessian
    trusted_at = theta if hessian is None or hessian.measured_at is None else hessian.measured_at
    # BFGS updates steer, but the mass takes a measured curvature, whose error like models share.
    best, radius, left, steering, unmeasured = None, 1.0, np.inf, hessian, len(theta)
    for _ in range(_MAX_STEPS):
        previous, found = best, inner_newton(expand, axes, point, theta)
        if found and (best is None or not _is_lower(found[0], best)):
            (best, reach), radius, fell = found, min(2 * radius, 1.0), False
        elif best is None or radius < 1e-4:
            return None
        else:
            radius, fell = min(radius, _length(theta - best.theta)) / 3, True
        before, left = left, best.decrement + (steering.newton(best, axes)[2] if steering else 0.0)
        slow, unmeasured = left > before / 4, unmeasured + 1
        strayed = slow or _length(best.theta - trusted_at) > _SIMILAR
        # Measuring costs as many passes as d steps, so on the way it is done no more often.
        is_due = fell or left < _SETTLED or strayed and unmeasured >= len(theta) - 1
        if not (hessian and steering) or is_due and not hessian.holds(best.theta, same):
            kept = hessian if same >= _SAME_UNDER_A_SUM else None
            hessian = steering = _measure(expand, axes, best, kept)
            if hessian is None or steering is None:
                return None
            trusted_at, unmeasured = best.theta, 0
        elif previous and not fell and strayed and left > _SETTLED:
            steering = steering.updated(previous, best, axes)
        step, trend, left = steering.newton(best, axes)
        left += best.decrement
        if left < _SETTLED and reach < _SHORT:
            return mode_of(best, axes, hessian)
        step = _within(radius, step, steering.curvature)
        theta, point = best.theta + step, best.start + best.step + trend @ step
    return None


def _within(radius: float, step: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Levenberg's damping, which holds back the flat axes and lets the steep ones arrive."""
    gradient, damping = curvature @ step, _FLATTEST / 10
    while _length(step) > 1.5 * radius:
        damping *= 1.5
        step = np.linalg.solve(curvature + damping * np.eye(len(step)), gradient)
    return step * radius / max(radius, _length(step))


def _is_lower(new: Profile, old: Profile) -> bool:
    """Beyond the error of either value."""
    return new.value < old.value - 0.1 - 0.3 * (old.decrement + new.decrement)


def _measure(expand: Expand, axes: Axes, at: Profile, old: Hessian | None) -> Hessian | None:
    """By differences along the ridge. The curvature is made positive, for steps off a saddle.

    An `old` one is kept among those axes on which theta is still near where it was measured.
    """
    rows, lag = np.zeros((len(at.theta), len(at.theta))), np.zeros_like(at.trend)
    bias = np.zeros(len(rows))
    kept, measured_at = np.zeros(len(rows), dtype=bool), at.theta
    if old and old.measured_at is not None:
        kept = np.abs(at.theta - old.measured_at) < _SAME_UNDER_A_SUM
        lag[:], measured_at = axes.embed.T @ old.lag, np.where(kept, old.measured_at, at.theta)
    for index in np.flatnonzero(~kept):
        nudge = _NUDGE * np.eye(len(rows))[index]
        beside = expand(axes, at.start + at.trend @ nudge, at.theta + nudge).profile(axes)
        if beside is None:
            return None
        rows[index] = (at.gradient - beside.gradient) / _NUDGE
        lag[:, index] = (beside.step - at.step) / _NUDGE
        if not at.is_stationary:
            rise = beside.value - at.value - (beside.gradient + at.gradient) @ nudge / 2
            bias[index] = rise / _NUDGE - (at.step @ at.precision + at.drift) @ lag[:, index]
    # Of two estimates of a cross term, that from the gentler gradient has the smaller error.
    steepness = np.where(kept, -1.0, np.abs(np.diag(rows)))
    rows = np.where(steepness[:, None] > steepness, rows, rows.T) - lag.T @ at.precision @ lag
    values, vectors = np.linalg.eigh(
        np.where(np.outer(kept, kept), old.curvature, rows) if old else rows
    )
    curvature = vectors * np.maximum(np.abs(values), _FLATTEST) @ vectors.T
    return Hessian(curvature, axes.embed @ lag, measured_at, bias)


# Getting near the modes on ever larger subsamples, and choosing the blocks from what they show.

_PILOT_SITES = 24_000
_GROWTH = 8
_AMPLE_SITES, _AMPLE_CURVATURE = 1_000_000, 100.0
_WIDE = 0.5  # a standard deviation of theta
# How near its mode the curvature is measured. It changes by about that share.
_SAME, _SAME_BY_EP, _SAME_IN_A_SAMPLE = 0.03, 0.06, 0.15
# With more hyperparameters that takes more passes, and its error cancels between models.
_SAME_UNDER_A_SUM = 0.75
_ALIKE = 0.25  # the most that a log variance of the coefficients may be off, in EP's cavities
_PROBES = (2.0, 4.0, 6.0, 8.0)  # below a log precision that the data leave open
_NORMAL_SD = 0.15  # A log Gamma density of this width is within 0.002 nats of its normal.
_NEAR = 0.2  # a squared step, in standard deviations, that a quadratic covers
_MOST_SITES_IN_QUADRATURE, _MOST_POINTS = 2_500_000, 40  # and its points on one axis
_HOPELESS = 30.0  # nats
_HALOS = tuple(2**power for power in range(5, 15))
_TRIAL_CUTS = 12
_WANTED_CUT_ERROR = 0.01  # nats, of all cuts together


class _Stretches(NamedTuple):
    stretches: tuple[Stretch, ...]

    def read(self) -> Arrays:
        """Each stretch begins segments of its own."""
        parts = [stretch.read() for stretch in self.stretches]
        for index, part in enumerate(parts):
            part["segment"] = part["segment"].astype(np.int64) + index
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _pilot(arrays: Arrays, shell: Design, mean: np.ndarray) -> list[InitialPoint]:
    """The modes of a sample in memory, by the search that small data get."""
    # On a plateau of the likelihood Laplace's evidence jumps, and the search would find no mode.
    family = shell.model.response.without_plateau()
    shell = replace(shell, model=shell.model.model_copy(update={"response": family}))
    value, size, position = (arrays[name].astype(float) for name in ("value", "size", "position"))
    x = np.array([arrays[column] for column in range(len(mean))], dtype=float)
    x = x.reshape(len(mean), len(arrays["row"])).T
    segment = np.unique(arrays["segment"], return_inverse=True)[1]
    observed = replace(shell, row=arrays["row"], x=x, value=value, size=size, fitted=size > 0)
    columns = tuple(map(str, range(len(mean))))  # There may be more than the shell has.
    engine = Engine(replace(observed, columns=columns, segment=segment, position=position))
    d = len(engine.free)
    modes = engine.modes(engine.starts) if d else []
    points = []
    for theta in [mode.centre for mode in modes] or engine.starts.theta[:1]:
        coefficients = engine.coefficients_at(theta)
        coefficients[0] += mean @ coefficients[1:]
        if np.isnan(coefficients[0]):
            coefficients = np.append(engine.observed.start.mean(), np.zeros(len(mean)))
        points.append(InitialPoint(theta, coefficients))
    return points


def first_points(passes: Passes) -> list[InitialPoint]:
    """For the model of all columns."""
    coded = passes.coded
    bundle = _Stretches(tuple(block.stretch for block in tiling.sample(coded.store, _PILOT_SITES)))
    modes = passes.executor.one(Task(_pilot, bundle, (coded.shell, coded.candidates.mean)))
    passes.executor.release([bundle])
    return modes


def subsamples(passes: Passes) -> list[list[Block]]:
    """Each is an eighth of the next, and the last an eighth of the genome."""
    store, sizes = passes.coded.store, []
    size = store.n_sites // _GROWTH
    while size > _PILOT_SITES:
        sizes.append(size)
        size //= _GROWTH
    return [tiling.sample(store, size) for size in reversed(sizes)]


def approach(
    passes: Passes,
    samples: Iterable[list[Block]],
    axes: Axes,
    starts: Sequence[InitialPoint | JointMode],
) -> list[InitialPoint]:
    """Guesses at the modes of all the data. A sample that has none is passed over."""
    initial_points = [InitialPoint(each.theta, each.coefficients) for each in starts]
    for sample in map(passes.over, samples):
        modes = modes_of(sample, axes, initial_points, probing=True)
        initial_points = [_grown(mode, sample.n_sites) for mode in modes] or initial_points
    return initial_points


def _grown(mode: JointMode, n_sites: int) -> InitialPoint:
    """Information grows with the sites. If they are many and it is ample, it is not measured
    again unless theta moves."""
    curvature, lag, measured_at, bias = mode.hessian
    ample = n_sites >= _AMPLE_SITES and (np.linalg.eigvalsh(curvature) > _AMPLE_CURVATURE).all()
    hessian = Hessian(_GROWTH * curvature, lag, measured_at if ample else None, _GROWTH * bias)
    return InitialPoint(mode.theta, mode.coefficients, hessian, mode.covariance / _GROWTH)


def modes_of(
    passes: Passes, axes: Axes, starts: Sequence[InitialPoint | JointMode], *, probing: bool
) -> list[JointMode]:
    """Those that matter, the heaviest first."""
    found: list[JointMode] = []
    final = passes.n_sites >= min(passes.coded.store.n_sites, _AMPLE_SITES)
    by_ep = passes.engine.matches_moments
    same = _SAME_IN_A_SAMPLE if not final else _SAME_BY_EP if by_ep else _SAME
    if is_sum(model := passes.coded.shell.model):
        same = _SAME_IN_A_SAMPLE if model.response.has_plateau else _SAME_UNDER_A_SUM
    whole = passes.n_sites == passes.coded.store.n_sites

    def search(first: InitialPoint | JointMode) -> JointMode | None:
        """EP's cavities need the covariance that it finds. Where that does not come to rest, as
        when the data bound a coefficient on one side only, EP is run given the coefficients."""
        start = first
        for _ in range(3 if by_ep else 0):
            if not (mode := optimise(passes.given(start.covariance).expand, axes, start, same)):
                break
            if not whole or _alike(axes, start.covariance, mode.covariance):
                return mode
            start = mode
        return optimise(passes.given(None).expand, axes, first, same)

    def visit(start: InitialPoint | JointMode) -> None:
        mode = search(start)
        if mode is not None and all(known.distance(mode.theta) > APART for known in found):
            found.append(mode)
            found.sort(key=lambda each: -each.log_mass)

    for start in starts:
        visit(start)
    if (
        probing
        and found
        and (switched_on := _probe(passes.given(found[0].covariance), axes, found[0]))
    ):
        visit(switched_on)
    if found and (higher := _other_shrinkage(found[0])):
        visit(higher)
    return [mode for mode in found if mode.log_mass > found[0].log_mass - NEGLIGIBLE]


def _alike(axes: Axes, used: np.ndarray | None, found: np.ndarray) -> bool:
    if used is None:
        return False
    used, found = (axes.embed.T @ each @ axes.embed for each in (used, found))
    ratios = np.linalg.eigvals(covariance_of(found) @ used).real
    return bool(np.exp(-_ALIKE) < ratios.min() and ratios.max() < np.exp(_ALIKE))


def _other_shrinkage(mode: JointMode) -> InitialPoint | None:
    """A start for a higher mode of the coefficients' precision, if there is one."""
    if mode.shrinkage is None:
        return None
    theta = mode.theta.copy()
    theta[mode.shrinkage.place] = mode.shrinkage.top
    return InitialPoint(theta, mode.coefficients) if mode.distance(theta) > APART else None


def _probe(passes: Passes, axes: Axes, mode: JointMode) -> InitialPoint | None:
    """A process that less data left switched off may have a mode of its own now: a start for it."""
    sd = np.sqrt(np.diag(np.linalg.inv(mode.hessian.curvature)))
    top = mode.log_mass - mode.hessian.log_volume
    for index, each in enumerate(passes.coded.shell.free):
        if each.prior != "gamma" or sd[index] < _WIDE or each.name.startswith("covariates"):
            continue
        for drop in _PROBES:
            theta = mode.theta - drop * np.eye(len(sd))[index]
            found = inner_newton(passes.expand, axes, axes.embed.T @ mode.coefficients, theta, 1.0)
            if found is None:
                break
            profile = found[0]
            if profile.gradient[index] < 0 or profile.value > top:
                return InitialPoint(theta, axes.embed @ (profile.start + profile.step))
            # The prior's slope is at most its shape, so beyond that the data want less variance.
            if profile.value < top - _HOPELESS or profile.gradient[index] > each.parameters[0] + 2:
                break
    return None


def excess_of(passes: Passes, axes: Axes, modes: Sequence[JointMode]) -> float:
    """What one model's log evidence gains over the normals at its modes, by quadrature along each
    axis of theta on which its posterior is too wide to be normal."""
    top, passes = modes[0], passes.given(modes[0].covariance)
    sd = np.sqrt(np.diag(np.linalg.inv(top.hessian.curvature)))
    varied = np.arange(len(sd)) != (top.shrinkage.place if top.shrinkage else -1)
    # The evidence of a sum is rougher anyway.
    wide = varied & (sd > (_WIDE if is_sum(passes.coded.shell.model) else _NORMAL_SD))
    if passes.n_sites > _MOST_SITES_IN_QUADRATURE:
        return 0.0
    found = [
        _integrated(passes, axes, modes, varied, axis) for axis in np.flatnonzero(wide).tolist()
    ]
    return float(np.nansum(np.subtract(found, log_evidence(modes))))


def _integrated(
    passes: Passes, axes: Axes, modes: Sequence[JointMode], varied: np.ndarray, axis: int
) -> float:
    """The log evidence by a lattice on that axis, or NaN. Other `varied` axes are optimised out."""
    top, prior = modes[0], passes.coded.shell.free[axis].distribution
    covariance, others = np.linalg.inv(top.hessian.curvature), varied.copy()
    others[axis] = False
    curvature = top.hessian.curvature[others][:, others]
    follows = covariance[axis] / covariance[axis, axis] * varied
    visited = [(top.theta, axes.embed.T @ top.coefficients)]

    @cache
    def log_density(at: float) -> float:
        theta, point = min(visited, key=lambda each: abs(each[0][axis] - at))
        step = follows * (at - theta[axis])
        theta, point = theta + step, point + axes.embed.T @ top.trend @ step
        for _ in range(_MAX_STEPS // 6):
            if not (found := inner_newton(passes.expand, axes, point, theta, _NEAR / 2)):
                break
            profile, step = found[0], np.zeros(len(theta))
            gradient = (profile.gradient + top.hessian.bias)[others]
            step[others] = np.linalg.solve(curvature, gradient)
            step *= _share(step)
            theta, point = theta + step, profile.start + profile.step + profile.trend @ step
            # A point far down has little weight, and so may be rough.
            depth = max(top.log_mass - top.hessian.log_volume - profile.value, 0.0)
            if profile.decrement + step[others] @ gradient < _NEAR * (1 + depth**2):
                visited.append((theta, point))
                width = profile.shrinkage.log_width if profile.shrinkage else 0.0
                return profile.value + _log_gain(gradient, curvature) + width
        return np.nan

    def evaluate(points: np.ndarray, tolerance: float) -> np.ndarray:
        return np.array(list(map(log_density, points[:, 0].tolist())))

    assert prior is not None
    centre, scale = top.theta[[axis]], np.sqrt(covariance[[axis]][:, [axis]])
    height = evaluate(centre[None], 0.0)
    mode = Mode(centre, scale, height, height[0] + log_volume(scale), np.empty(0))
    widest = np.array([prior.widest_spacing])
    integral = adaptive(evaluate, rules(1), widest, [mode], _MOST_POINTS, at_once=1)
    if not integral.error < TRUSTED_ERROR:
        return np.nan
    reached = np.array([theta for theta, _ in visited])
    apart = [
        other
        for other in modes[1:]
        if min(map(other.distance, np.where(varied, reached, other.theta))) > APART
    ]
    return log_evidence([top._replace(log_evidence=integral.log_evidence), *apart])


def require(modes: list[JointMode]) -> list[JointMode]:
    if not modes:
        raise FitError(
            "found no mode of the coefficients and hyperparameters; give them tighter priors, "
            "and check the scale of the covariates"
        )
    return modes


def cut_errors(
    passes: Passes, trials: list[Block], axes: Axes, at: InitialPoint | JointMode
) -> np.ndarray:
    """Of the Laplace evidence, in nats."""
    if not trials:
        return np.zeros(0)
    passes = passes.by(Engine).given(None).over(trials)
    request = passes.request(axes, axes.embed.T @ at.coefficients, at.theta[None])
    errors = [each.height[0] + each.volume[0] for each in passes.summaries(request)]
    passes.executor.release(block.stretch for block in trials)
    return np.abs(errors)


def lay_out(passes: Passes, initial: InitialPoint) -> Tiling:
    """The halo is twice the least with which a few trial cuts pass."""
    coded = passes.coded
    linked = coded.shell.model.process is not None

    def tilers() -> Iterable[Tiler]:
        return (Tiler(coded.store, *bounds, linked=linked) for bounds in coded.groups)

    trials: dict[int, list[Block]] = {halo: [] for halo in _HALOS}
    n_cuts, every = 0, 1 + coded.store.n_sites // tiling.BLOCK_SITES // _TRIAL_CUTS
    for tiler in tilers():
        for cut in tiler.within_segments(tiler.cuts(tiling.BLOCK_SITES)):
            for halo in _HALOS if n_cuts % every == 0 else ():
                trials[halo].append(tiler.trial(cut, halo))
            n_cuts += 1
    for halo in _HALOS:
        errors = cut_errors(passes, trials[halo], passes.axes(), initial)
        if not errors.sum() * n_cuts > _WANTED_CUT_ERROR * len(errors):
            break
    return tiling.tile(tilers(), 2 * halo)
