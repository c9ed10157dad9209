"""The free hyperparameters theta: their place in the prior, their density, and where to look."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from bayesmeth._core.jit import compiled, kernel
from bayesmeth._core.lanes import WIDTH, lanes, spread_like
from bayesmeth._core.structs import struct
from bayesmeth._design.design import Design
from bayesmeth._errors import InputError
from bayesmeth.model.spec import Model, components, once_a_model, rows_of
from bayesmeth.model.tables import Component
from bayesmeth.terms.base import Process, Term

NEGLIGIBLE = 5.0  # a mode this far below the best in log mass is left out
REACH = 1.5  # how far in theta the trend across the lanes is trusted
_STRAINED = 9.0  # the square of how many prior standard deviations away the data lie
_RUNG, _SAME_START = 3.0, 1.5  # distances in theta
_ENOUGH_ROWS = 20_000
MOST_FREE = 8


@struct
class Hyperprior(NamedTuple):
    fixed: np.ndarray  # every hyperparameter's internal value, where it is not free
    row: np.ndarray  # [d]: the free ones among them
    density: np.ndarray  # [d]: each one's `LogDensity`


class Starts(NamedTuple):
    """Where the search for modes begins."""

    theta: np.ndarray  # [s, d]; NaN means "as at the best mode with every process on"
    scale: np.ndarray  # [s, d, d]: of the first stencil
    n_on: int  # how many starts, the first ones, have every process on
    off: np.ndarray  # [d]: where a process is switched off; infinite if the prior has no such mode
    exchange: float  # 1 / the usual gap if theta is a walk's and an iid term's switches; else 0
    rivals: np.ndarray  # bool[d]: log precisions of terms that can all act as noise at a site
    parents: np.ndarray  # bool[s, s]: the earlier starts that have one process fewer switched off
    switch_gain: float  # the most that switching a process off can add to the log density
    widest_spacing: np.ndarray  # [d]
    conflict: bool  # a prior is at odds with the data, so fewer sites do not show every mode
    swaps: np.ndarray  # [pairs, d]: orders of theta that exchange two like processes, or rivals
    depth: float = NEGLIGIBLE  # how far below the best mode others are looked for


@once_a_model
def hyperprior(model: Model) -> Hyperprior:
    every = model.hyperparameters()
    priors = {row: each.distribution for row, each in enumerate(every) if each.distribution}
    return Hyperprior(
        np.array([0.0 if each.distribution else each.internal(each.fixed) for each in every]),
        np.array(list(priors), dtype=np.int64),
        np.array([each.log_density for each in priors.values()], dtype=float).reshape(-1, 7),
    )


@kernel
def log_prior(hyperprior: Hyperprior, theta: np.ndarray) -> float:
    """The density of theta itself, Jacobians included."""
    total = 0.0
    for k in range(len(theta)):
        c, value = hyperprior.density[k], theta[k]
        e = math.exp(c[4] * value)
        total += c[0] + (c[1] + c[2] * value) * value - c[3] * e - c[5] * math.log1p(c[6] * e)
    return total


@compiled
def load(hyperprior: Hyperprior, theta: np.ndarray, rows: np.ndarray) -> tuple[Any, float]:
    """Put up to eight points into the lanes of `rows`. Spare lanes repeat the last point.

    Returns weights that predict any quantity in the new lanes from its values in the old ones, by
    linear regression on theta, and the greatest distance from the old lanes' mean.
    """
    d = len(hyperprior.row)
    old, mean = np.empty((d, WIDTH)), np.zeros(d)
    for k in range(d):
        for lane in range(WIDTH):
            mean[k] += rows[hyperprior.row[k], lane] / WIDTH
        for lane in range(WIDTH):
            old[k, lane] = rows[hyperprior.row[k], lane] - mean[k]
    for lane in range(WIDTH):
        for row in range(len(hyperprior.fixed)):
            rows[row, lane] = hyperprior.fixed[row]
        for k in range(d):
            rows[hyperprior.row[k], lane] = theta[min(lane, len(theta) - 1), k]

    new, farthest = np.empty((d, WIDTH)), 0.0
    for lane in range(WIDTH):
        distance = 0.0
        for k in range(d):
            new[k, lane] = rows[hyperprior.row[k], lane] - mean[k]
            distance += new[k, lane] ** 2
        farthest = max(farthest, np.sqrt(distance))
        for k in range(d):
            new[k, lane] *= REACH / max(REACH, np.sqrt(distance)) * (distance < (3 * REACH) ** 2)
    weights = np.full((WIDTH, WIDTH), 1 / WIDTH)
    for k in range(d):  # Gram-Schmidt on the old points; the ridge tames a direction they lack
        norm = 1e-4 + 1e-3 * min(farthest, REACH) ** 2
        for lane in range(WIDTH):
            norm += old[k, lane] ** 2
        for i in range(WIDTH):
            for lane in range(WIDTH):
                weights[i, lane] += old[k, i] * new[k, lane] / norm
        for later in range(k + 1, d):
            overlap = 0.0
            for lane in range(WIDTH):
                overlap += old[k, lane] * old[later, lane] / norm
            for lane in range(WIDTH):
                old[later, lane] -= overlap * old[k, lane]
                new[later, lane] -= overlap * new[k, lane]
    return weights, farthest


@kernel
def predict(weights: np.ndarray, old: np.ndarray, new: np.ndarray) -> None:
    """By the weights that `load` gives. `new` may be `old`."""
    like, columns = spread_like(lanes(new)[0], 0.0), lanes(weights)
    a, b, c, d = like + columns[0], like + columns[1], like + columns[2], like + columns[3]
    e, f, g, h = like + columns[4], like + columns[5], like + columns[6], like + columns[7]
    for t in range(len(old)):
        first = a * old[t, 0] + b * old[t, 1] + c * old[t, 2] + d * old[t, 3]
        lanes(new)[t] = first + e * old[t, 4] + f * old[t, 5] + g * old[t, 6] + h * old[t, 7]


def starts(design: Design) -> Starts:
    """Each component's initial points, then every pattern of variances near zero.

    Where a term is too weak to show in the data the likelihood is flat, so the prior's own mode
    can be a second mode of the posterior: near theta = 10 under Gamma(1, 5e-5).
    """
    model, free = design.model, hyperprior(design.model).row
    if len(free) > MOST_FREE:
        raise InputError(
            f"the model has {len(free)} free hyperparameters, and this method integrates over at "
            f"most {MOST_FREE}; fix some at a number, or use the method 'pymc' or 'stan'"
        )
    priors = [each.distribution for each in design.free if each.distribution]
    variance, scales = _variance(design), [_scales(design, part) for part in components(model)]
    points_at = partial(_initial_points, model, scales)
    points = points_at(variance)
    owner = np.array([k for k, each in enumerate(points) for _ in each[0]])[free]
    on = np.concatenate([each[0] for each in points])[free]
    rows = [on]
    for part, others in enumerate(points):
        for other in others[1:]:
            whole = [other if index == part else each[0] for index, each in enumerate(points)]
            if not any(np.array_equal(np.concatenate(whole)[free], row) for row in rows):
                rows.append(np.concatenate(whole)[free])
    modes, n_usual = np.array([prior.mode for prior in priors]), len(rows)
    for row in _conflicts(design, points_at, variance, np.array(rows)) if len(free) else ():
        if np.abs(row - rows).max(axis=1).min() > _SAME_START:
            rows.append(row)
    conflict = len(rows) > n_usual
    # Above its mode such a prior falls steeply, and below it only as exp(shape theta).
    shapes = {k: p.log_density.linear for k, p in enumerate(priors) if p.log_density.power > 0}
    switches = [k for k in shapes if modes[k] > on[k] + 2]
    index: dict[tuple[int, ...], int] = {}
    for count in range(1, len(switches) + 1):
        for off in itertools.combinations(switches, count):
            index[off] = len(rows)
            rows.append(np.where(np.isin(owner, owner[list(off)]), modes, np.nan))
    parents = np.zeros((len(rows), len(rows)), dtype=bool)
    for off, child in index.items():
        for fewer in filter(None, itertools.combinations(off, len(off) - 1)):
            parents[child, index[fewer]] = True
    pair = [*rows_of(model, model.process), *rows_of(model, model.iid)]
    gains = [shapes[k] * (modes[k] - on[k]) for k in switches]
    process, rivals = model.process, np.array([each.is_noise for each in design.free], dtype=bool)
    walks = process is not None and process.has_level and process.state_size == 1
    return Starts(
        np.array(rows),
        np.array([0.3 * np.eye(len(on))] * len(rows)),
        len(rows) - len(index),
        np.array([mode if k in switches else np.inf for k, mode in enumerate(modes)]),
        1 / scales[2][0] if walks and len(switches) == 2 and free.tolist() == pair else 0.0,
        rivals,
        parents,
        math.inf if conflict else float(max(gains, default=0)),
        np.array([prior.widest_spacing for prior in priors]),
        conflict,
        _swaps(model, free, rivals),
    )


def first_point(design: Design) -> np.ndarray:
    """The first of `starts`, for any number of hyperparameters."""
    scales = [_scales(design, part) for part in components(design.model)]
    points = _initial_points(design.model, scales, _variance(design))
    return np.concatenate([each[0] for each in points])[hyperprior(design.model).row]


def _variance(design: Design) -> float:
    """A guess at that of one term."""
    if not design.model.response.is_normal:
        return 1.0
    return float((design.value - design.prior_predictor())[design.fitted].var()) / 2 or 1.0


def _initial_points(
    model: Model, scales: list[tuple[float, np.ndarray]], variance: float
) -> list[list[np.ndarray]]:
    """By component."""
    found = []
    for part, (gap, shift) in zip(components(model), scales, strict=True):
        found.append([np.array(each) for each in part.initial_points(gap, variance)])
        for each in found[-1] if len(shift) else ():
            each[: len(shift)] += shift
    return found


def _swaps(model: Model, free: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    """Each of two like processes can take the long range, and each of two rivals the noise."""
    orders = []
    for one, other in itertools.combinations(model.latent, 2):
        first, second = (
            np.flatnonzero(np.isin(free, rows_of(model, each))) for each in (one, other)
        )
        if one.kind == other.kind and isinstance(one, Process) and len(first) == len(second) > 1:
            orders.append(np.arange(len(free)))
            orders[-1][first], orders[-1][second] = second, first
    for pair in itertools.combinations(np.flatnonzero(rivals), 2):
        orders.append(np.arange(len(free)))
        orders[-1][list(pair)] = pair[::-1]
    return np.array(orders, dtype=np.int64).reshape(len(orders), len(free))


def _scales(design: Design, part: Component) -> tuple[float, np.ndarray]:
    """A process's usual gap, and the log mean square of each column that multiplies a term."""
    if not isinstance(part, Term):
        return 1.0, np.empty(0)
    (segment, position, fitted, times), gap = design.places_of(part), 1.0
    if isinstance(part, Process):
        segment, position = segment[fitted], position[fitted]
        if part.runs_beside(design.model.process or part):
            gaps = np.diff(position)[np.diff(segment) == 0]
        else:
            gaps = np.diff(np.unique(position))
        gap = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0
    return gap, np.empty(0) if times is None else np.log((times[fitted] ** 2).mean(axis=0) + 1e-300)


def _conflicts(
    design: Design, points_at: Callable[[float], list], variance: float, usual: np.ndarray
) -> list[np.ndarray]:
    """More starts, where a prior and the data would each put a mode of its own.

    A tight prior on the intercept or the coefficients can leave what they would explain to any of
    the variances. So each variance is tried from that of the residuals up to all there is.
    """
    model, layout = design.model, hyperprior(design.model)
    level, total, residual, slope = _least_squares(design)
    shared = rows_of(model, model.covariates)[0]
    is_shared = layout.row == shared
    low = min(variance, residual)
    high, precisions = max(variance, total / 2), [usual[0][is_shared]]
    strained = level**2 * model.intercept_precision > _STRAINED
    if strained:
        high += level**2
    if not is_shared.any():
        strained |= slope**2 * math.exp(layout.fixed[shared]) > _STRAINED
    elif slope > 0:
        wanted = -2 * math.log(slope)
        strained |= wanted < usual[0][is_shared][0] - 2 * _RUNG or low < variance / math.exp(_RUNG)
        precisions = [wanted]
    priors = [each.distribution for each in design.free if each.distribution]
    modes, opposed = np.array([prior.mode for prior in priors]), np.zeros(len(priors), dtype=bool)
    for k, prior in enumerate(priors):
        at, density = np.array([modes[k], *usual[:, k]]), prior.log_density
        heights = density.at(at)
        # A vague Gamma prior is far from any data, and the patterns of variances near zero try it.
        is_vague = density.power > 0 and modes[k] > at[1] and density.linear <= 1
        opposed[k] = heights[0] - heights[1:].max() > _STRAINED / 2 and not is_vague
    if not (strained or opposed.any()):
        return []

    def at_variance(each: float) -> np.ndarray:
        return np.concatenate([own[0] for own in points_at(each)])[layout.row]

    base, found = at_variance(low), []
    absorbing = np.flatnonzero((base != at_variance(2 * low)) & ~is_shared).tolist()
    rungs = np.geomspace(low, high, 2 + int(math.log(high / low) / _RUNG))
    for precision in precisions + [modes[is_shared]] * bool(is_shared.any()):
        base[is_shared] = precision
        found.append(base.copy())
        for k, rung in itertools.product(absorbing, rungs):
            for rest in (base, np.where(opposed & ~is_shared, modes, base)):
                found.append(np.where(np.arange(len(base)) == k, at_variance(rung), rest))
    found += [np.where(np.arange(len(base)) == k, modes, usual[0]) for k in np.flatnonzero(opposed)]
    return [*found, np.where(opposed, modes, usual[0])]


def _least_squares(design: Design) -> tuple[float, float, float, float]:
    """Of a first guess at eta: its largest likely intercept, its variance, that of its residuals,
    and its largest slope that is not noise, alone or beside the others."""
    rows = design.fitted.nonzero()[0]
    rows = rows[:: 1 + len(rows) // _ENOUGH_ROWS]
    both, n = np.empty((1 + len(design.columns), len(rows))), len(rows)
    both[0] = design.model.response.initial_eta(design.value[rows], design.size[rows])
    both[0] -= design.prior_predictor()[rows]
    both[1:] = (design.x[rows] * design.prior_scales).T
    centre = both.sum(axis=1) / n
    both -= centre[:, None]
    covariance = np.einsum("it,jt->ij", both, both) / n
    level, total, spread = centre[0], covariance[0, 0], np.sqrt(covariance.diagonal())
    varies = 1 + (spread[1:] > 1e-12 * np.abs(centre[1:])).nonzero()[0]
    if not len(varies) or total == 0:
        return abs(level), total, total or 1.0, 0.0
    spread, unit = spread[varies], np.eye(len(varies))
    alone, correlation = covariance[0, varies] / spread, covariance[varies][:, varies] / spread
    inverse = dgesv(correlation / spread[:, None] + 1e-9 * unit, unit)[2]
    joint = inverse @ alone
    residual = max(total - alone @ joint, 1e-12 * total) * n / max(n - 1 - len(alone), 1)
    alone *= (n * alone**2 > 4 * (total - alone**2)) / spread
    joint *= (n * joint**2 > 4 * residual * inverse.diagonal()) / spread
    intercept = max(abs(level), abs(level - joint @ centre[varies]))
    return intercept, total, residual, np.maximum(np.abs(alone), np.abs(joint)).max()
