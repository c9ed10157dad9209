"""The free hyperparameters theta: their place in the prior, their density, and where to look."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from bayesmeth._core import processes
from bayesmeth._core.families import GAUSSIAN, Observations
from bayesmeth._core.jit import kernel
from bayesmeth._core.lanes import WIDTH
from bayesmeth._core.processes import StateSpace, Steps
from bayesmeth._design.design import Design
from bayesmeth.model.priors import Hyperparameter

GAMMA, PC, NORMAL = range(3)
_CODES = {"gamma": GAMMA, "pc": PC, "normal": NORMAL}
# The trapezoid rule integrates each prior to 1e-3 at this spacing.
_WIDEST_SPACING = {"gamma": 1.0, "pc": 2.0, "normal": 1.5}


class Hyperprior(NamedTuple):
    fixed: np.ndarray  # [N_ROLES]: theta where it is not free
    role: np.ndarray  # [d]
    prior: np.ndarray  # [d]: GAMMA, PC or NORMAL
    parameters: np.ndarray  # [d, 3]: the prior's two, and its log normalising constant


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


def free(design: Design) -> tuple[Hyperparameter, ...]:
    return tuple(each for each in design.model.hyperparameters() if each.fixed is None)


def role(hyperparameter: Hyperparameter) -> int:
    owner, name = hyperparameter.name.split(".")
    if name.startswith("pacf"):
        return processes.PACF + int(name[-1]) - 1
    if name == "decay":
        return processes.DECAY
    own = {"response": processes.RESPONSE, "covariates": processes.COVARIATES, "iid": processes.IID}
    return own.get(owner, processes.PRECISION)


def layout(design: Design) -> Hyperprior:
    fixed = np.zeros(processes.N_ROLES)
    fixed[processes.IID] = np.inf
    for each in design.model.hyperparameters():
        if each.fixed is not None:
            fixed[role(each)] = each.internal(each.fixed)
    varying = free(design)
    return Hyperprior(
        fixed,
        np.array([role(each) for each in varying], dtype=np.int64),
        np.array([_CODES[each.prior] for each in varying], dtype=np.int64),
        np.array([_density_parameters(each) for each in varying]).reshape(-1, 3),
    )


def _density_parameters(hyperparameter: Hyperparameter) -> tuple[float, float, float]:
    a, b = hyperparameter.parameters
    if hyperparameter.prior == "gamma":
        return a, b, a * math.log(b) - math.lgamma(a)
    if hyperparameter.prior == "pc":
        rate = -math.log(b) / a
        return rate, 0.0, math.log(rate / 2)
    return a, b, -0.5 * math.log(2 * math.pi * b)


@kernel
def log_prior(layout: Hyperprior, theta: np.ndarray) -> float:
    """The density of theta itself, Jacobians included."""
    total = 0.0
    for k in range(len(theta)):
        a, b = layout.parameters[k, 0], layout.parameters[k, 1]
        total += layout.parameters[k, 2]
        if layout.prior[k] == GAMMA:
            total += a * theta[k] - b * math.exp(theta[k])
        elif layout.prior[k] == PC:
            total -= a * math.exp(-theta[k] / 2) + theta[k] / 2
        else:
            total -= (theta[k] - a) ** 2 / (2 * b)
    return total


@kernel
def load(layout: Hyperprior, theta: np.ndarray, prior: StateSpace) -> None:
    """Put up to eight points into the lanes. Spare lanes repeat the last point."""
    for lane in range(WIDTH):
        for row in range(len(layout.fixed)):
            prior.theta[row, lane] = layout.fixed[row]
        for k in range(len(layout.role)):
            prior.theta[layout.role[k], lane] = theta[min(lane, len(theta) - 1), k]


def starts(design: Design, observed: Observations, steps: Steps) -> Starts:
    """Every pattern of processes on and off, and a few shapes for the structured one.

    Where a process is too weak to show in the data the likelihood is flat, so the prior's own mode
    can be a second mode of the posterior: near theta = 10 under Gamma(1, 5e-5).
    """
    varying = free(design)
    on = np.array([_switched_on(each, observed, steps) for each in varying])
    switches = {
        k: math.log(each.parameters[0] / each.parameters[1])
        for k, each in enumerate(varying)
        if each.prior == "gamma" and math.log(each.parameters[0] / each.parameters[1]) > on[k] + 2
    }
    roles = [role(each) for each in varying]
    rows = [on]
    for shape in _other_shapes(roles, on):
        rows.append(np.array([shape.get(own, on[k]) for k, own in enumerate(roles)]))
    index: dict[tuple[int, ...], int] = {}
    for count in range(1, len(switches) + 1):
        for off in itertools.combinations(switches, count):
            row = np.full(len(on), np.nan)
            for k in off:
                row[k] = switches[k]
                if roles[k] == processes.PRECISION:
                    row[np.greater(roles, processes.PRECISION)] = 0.0
            index[off] = len(rows)
            rows.append(row)
    parents = np.zeros((len(rows), len(rows)), dtype=bool)
    for off, child in index.items():
        for fewer in itertools.combinations(off, len(off) - 1):
            if fewer:
                parents[child, index[fewer]] = True
    gain = max((varying[k].parameters[0] * (off - on[k]) for k, off in switches.items()), default=0)
    spacing = np.array([_WIDEST_SPACING[each.prior] for each in varying])
    off_at = np.array([switches.get(k, np.inf) for k in range(len(on))])
    trades = len(switches) == 2 and roles == [processes.PRECISION, processes.IID]
    stationary = [processes.PRECISION] * (steps.process != processes.RW1)
    rivals = [processes.RESPONSE, processes.IID, *stationary]
    return Starts(
        np.array(rows),
        np.tile(0.3 * np.eye(len(on)), (len(rows), 1, 1)),
        len(rows) - len(index),
        off_at,
        1 / _usual_gap(steps) if trades and steps.process == processes.RW1 else 0.0,
        np.isin(roles, rivals),
        parents,
        float(gain),
        spacing,
    )


def _usual_gap(steps: Steps) -> float:
    gaps = steps.gap[steps.kind]
    return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0


def _switched_on(hyperparameter: Hyperparameter, observed: Observations, steps: Steps) -> float:
    """A value at which the process matters, on the scale of the data."""
    variance = 1.0
    if observed.family == GAUSSIAN:
        variance = float(observed.value[observed.size > 0].var()) / 2 or 1.0
    gap, own = _usual_gap(steps), role(hyperparameter)
    if own == processes.DECAY:
        return -math.log(10 * gap)
    if own >= processes.PACF:
        return 2.5 if own == processes.PACF else 0.0
    if own == processes.PRECISION and steps.process == processes.RW1:
        return math.log(8 * gap / variance)
    return -math.log(variance)


def _other_shapes(roles: list[int], on: np.ndarray) -> list[dict[int, float]]:
    """Long, short, alternating and oscillating correlation can each have a mode."""
    first, second, third = range(processes.PACF, processes.PACF + 3)
    if processes.DECAY in roles:
        decay = on[roles.index(processes.DECAY)]
        return [{processes.DECAY: decay - 3}, {processes.DECAY: decay + 2.5}]
    if first not in roles:
        return []
    shapes = [{first: 5.0}, {first: 0.5}, {first: -2.0}]
    if second in roles:
        shapes += [{first: r, second: -2.5} for r in (3.0, 1.0, -1.0)] + [{first: 1.0, second: 3.0}]
    if third in roles:
        shapes += [{first: 1.0, second: r, third: s} for r in (-1.0, 1.0) for s in (-2.5, 3.0)]
    return shapes
