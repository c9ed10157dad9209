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
    modes = np.array([prior.mode for prior in priors])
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
    walks = model.process is not None and not model.process.stationary
    return Starts(
        np.array(rows),
        np.tile(0.3 * np.eye(len(on)), (len(rows), 1, 1)),
        len(rows) - len(index),
        np.where(np.isin(range(len(on)), switches), modes, np.inf),
        1 / gap if walks and len(switches) == 2 and free.tolist() == pair else 0.0,
        np.array([each.is_noise for each in design.free], dtype=bool),
        parents,
        float(max((shapes[k] * (modes[k] - on[k]) for k in switches), default=0)),
        np.array([prior.widest_spacing for prior in priors]),
    )
