"""The free hyperparameters theta: their place in the prior, their density, and where to look."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from bayesmeth._core.jit import compiled, kernel
from bayesmeth._core.lanes import WIDTH, lanes, spread_like
from bayesmeth._design.design import Design
from bayesmeth.model.spec import Model, components, rows_of

NEGLIGIBLE = 5.0  # a mode this far below the best in log mass is left out
REACH = 1.5  # how far in theta the trend across the lanes is trusted
_STRAINED = 9.0  # the square of how many prior standard deviations away the data lie
_RUNG, _SAME_START = 3.0, 1.5  # distances in theta
_ENOUGH_ROWS = 20_000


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
    depth: float = NEGLIGIBLE  # how far below the best mode others are looked for


def hyperprior(model: Model) -> Hyperprior:
    every = model.hyperparameters()
    priors = {row: each.distribution for row, each in enumerate(every) if each.distribution}
    return Hyperprior(
        np.array([0.0 if each.distribution else each.internal(each.fixed) for each in every]),
        np.array(list(priors), dtype=np.int64),
        np.array([each.log_density for each in priors.values()], dtype=float).reshape(-1, 5),
    )


@kernel
def log_prior(hyperprior: Hyperprior, theta: np.ndarray) -> float:
    """The density of theta itself, Jacobians included."""
    total = 0.0
    for k in range(len(theta)):
        c, value = hyperprior.density[k], theta[k]
        total += c[0] + (c[1] + c[2] * value) * value - c[3] * math.exp(c[4] * value)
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


def starts(design: Design, gaps: np.ndarray) -> Starts:
    """Each component's initial points, then every pattern of variances near zero.

    Where a term is too weak to show in the data the likelihood is flat, so the prior's own mode
    can be a second mode of the posterior: near theta = 10 under Gamma(1, 5e-5).
    """
    model, free = design.model, hyperprior(design.model).row
    priors = [each.distribution for each in design.free if each.distribution]
    gap, variance = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0, 1.0
    if model.response.is_normal:
        variance = float(design.value[design.fitted].var()) / 2 or 1.0
    points = [part.initial_points(gap, variance) for part in components(model)]
    owner = np.repeat(np.arange(len(points)), [len(each[0]) for each in points])[free]
    on = np.concatenate([each[0] for each in points])[free]
    rows = [on]
    for part, others in enumerate(points):
        for other in others[1:]:
            whole = [other if index == part else each[0] for index, each in enumerate(points)]
            if not any(np.array_equal(np.concatenate(whole)[free], row) for row in rows):
                rows.append(np.concatenate(whole)[free])
    modes, n_usual = np.array([prior.mode for prior in priors]), len(rows)
    for row in _conflicts(design, gap, variance, np.array(rows)) if len(free) else ():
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
    walks = model.process is not None and not model.process.stationary
    return Starts(
        np.array(rows),
        np.tile(0.3 * np.eye(len(on)), (len(rows), 1, 1)),
        len(rows) - len(index),
        np.where(np.isin(range(len(on)), switches), modes, np.inf),
        1 / gap if walks and len(switches) == 2 and free.tolist() == pair else 0.0,
        np.array([each.is_noise for each in design.free], dtype=bool),
        parents,
        math.inf if conflict else float(max(gains, default=0)),
        np.array([prior.widest_spacing for prior in priors]),
        conflict,
    )


def _conflicts(design: Design, gap: float, variance: float, usual: np.ndarray) -> list[np.ndarray]:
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
    for k, density in enumerate(layout.density):
        at = np.append(modes[k], usual[:, k])
        heights = (density[1] + density[2] * at) * at - density[3] * np.exp(density[4] * at)
        # A vague Gamma prior is far from any data, and the patterns of variances near zero try it.
        is_vague = density[4] > 0 and modes[k] > at[1] and density[1] <= 1
        opposed[k] = heights[0] - heights[1:].max() > _STRAINED / 2 and not is_vague
    if not (strained or opposed.any()):
        return []

    def at_variance(each: float) -> np.ndarray:
        whole = [part.initial_points(gap, each)[0] for part in components(model)]
        return np.concatenate(whole)[layout.row]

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
    rows = np.flatnonzero(design.fitted)
    rows = rows[:: 1 + len(rows) // _ENOUGH_ROWS]
    eta, x = (
        design.model.response.initial_eta(design.value[rows], design.size[rows]),
        design.x[rows],
    )
    level, total, centre, spread = eta.mean(), eta.var(), x.mean(axis=0), x.std(axis=0)
    if not (varies := spread > 1e-12 * np.abs(centre)).any() or total == 0:
        return abs(level), total, total or 1.0, 0.0
    unit, n = (x - centre)[:, varies] / spread[varies], len(eta)
    alone = np.einsum("t,tj->j", eta - level, unit) / n
    inverse = np.linalg.inv(np.einsum("ti,tj->ij", unit, unit) / n + 1e-9 * np.eye(len(alone)))
    joint = inverse @ alone
    residual = max(total - alone @ joint, 1e-12 * total) * n / max(n - 1 - len(alone), 1)
    alone *= n * alone**2 > 4 * (total - alone**2)
    joint *= n * joint**2 > 4 * residual * np.diag(inverse)
    slopes = np.array([alone, joint]) / spread[varies]
    intercept = max(abs(level), abs(level - slopes[1] @ centre[varies]))
    return intercept, total, residual, np.abs(slopes).max()
