"""Latent processes as state-space models: s_t = A s_(t-1) + N(0, Q), with delta_t = s_t[0].

Sites that follow their neighbour by the same gap share A and Q, so both are tabled by kind of step.
A chain starts with A = 0, and a replicate has A = I and Q = 0. The filter knows only the tables.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesmeth._core.elementary import exp, one_minus_exp
from bayesmeth._core.jit import inline, kernel
from bayesmeth._core.lanes import MAX_ORDER, allocate, if_less, lanes, state_matrix, state_vector
from bayesmeth._design.design import Design
from bayesmeth.terms.rw1 import START_SD

NONE, RW1, OU, AR = range(4)
_CODES = {"rw1": RW1, "ou": OU, "ar": AR}
START = -1.0
# The rows of `StateSpace.theta`. PACF is followed by the later partial autocorrelations.
RESPONSE, COVARIATES, IID, PRECISION, DECAY, PACF = range(6)
N_ROLES = PACF + MAX_ORDER


class Steps(NamedTuple):
    process: int
    order: tuple[int, ...]  # its length, known to the compiler, is that of the state
    kind: np.ndarray  # int32[T]: each site's row in the tables
    gap: np.ndarray  # by kind, ascending; START for a chain's first site
    lead: np.ndarray  # by kind: the distance still to go to a walk's first fitted site, or -1


class StateSpace(NamedTuple):
    """The latent prior in each lane."""

    theta: np.ndarray  # [N_ROLES, 8], on the internal scale; +inf is a process switched off
    transition: np.ndarray  # A: [kinds, order, order, 8]
    noise: np.ndarray  # Q


def steps(design: Design, kept: np.ndarray) -> Steps:
    """The steps between the sites marked in `kept`, which include every fitted one."""
    table = design.model.process
    process = NONE if table is None else _CODES[table.kind]
    order = (0,) * (MAX_ORDER if table and process == AR and table.state_size > 1 else 1)
    position = design.position
    if process == AR:
        position = np.cumsum(np.diff(position, prepend=position[0]) != 0).astype(float)
    position, chain = position[kept], design.segment[kept]
    first = np.diff(chain, prepend=-1) != 0
    gap = np.where(first, START, np.diff(position, prepend=0.0))
    lead = np.full(len(gap), -1.0)
    if process == RW1 and not (fitted := design.fitted[kept]).all():
        anchor = np.full(chain[-1] + 1, np.inf)
        np.minimum.at(anchor, chain[fitted], position[fitted])
        ahead = anchor[chain] - position
        lead = np.where(np.isfinite(ahead) & (ahead >= 0), ahead, -1.0)
    kinds, kind = np.unique(gap + 1j * lead if lead.max() >= 0 else gap, return_inverse=True)
    leads = kinds.imag.copy() if np.iscomplexobj(kinds) else np.full(len(kinds), -1.0)
    return Steps(process, order, kind.astype(np.int32), kinds.real.copy(), leads)


def empty_state_space(steps: Steps, dtype: type = np.float64) -> StateSpace:
    shape = len(steps.gap), len(steps.order), len(steps.order)
    return StateSpace(*(allocate(*each, dtype=dtype) for each in ((N_ROLES,), shape, shape)))


@inline
def iid_variance(prior: StateSpace) -> Any:
    theta = lanes(prior.theta)[IID]
    return if_less(theta, math.inf, exp(0.0 - theta), 0.0)


@inline
def advance(order: int, transition: Any, kind: int, state: Any) -> None:
    """state <- A state"""
    moved = state_vector(transition)
    for i in range(order):
        moved[i] = transition[kind, i, 0] * state[0]
        for j in range(1, order):
            moved[i] += transition[kind, i, j] * state[j]
    for i in range(order):
        state[i] = moved[i]


@inline
def apply_transpose(order: int, transition: Any, kind: int, adjoint: Any) -> None:
    """adjoint <- A' adjoint"""
    moved = state_vector(transition)
    for i in range(order):
        moved[i] = transition[kind, 0, i] * adjoint[0]
        for j in range(1, order):
            moved[i] += transition[kind, j, i] * adjoint[j]
    for i in range(order):
        adjoint[i] = moved[i]


@kernel
def tabulate(steps: Steps, prior: StateSpace) -> None:
    """Fill the tables for the hyperparameters in `prior.theta`."""
    theta, transition, noise = lanes(prior.theta), lanes(prior.transition), lanes(prior.noise)
    variance = exp(0.0 - theta[PRECISION])
    if steps.process == RW1:
        _walk(steps, variance, transition, noise)
    elif steps.process == OU:
        _ornstein_uhlenbeck(steps, variance, exp(theta[DECAY]), transition, noise)
    elif steps.process == AR:
        _autoregression(steps, variance, theta, transition, noise)


@inline
def _walk(steps: Steps, variance: Any, transition: Any, noise: Any) -> None:
    for kind in range(len(steps.gap)):
        gap, lead = steps.gap[kind], steps.lead[kind]
        marginal = START_SD**2 + max(lead, 0.0) * variance
        if gap == START:
            transition[kind, 0, 0], noise[kind, 0, 0] = 0.0, marginal
        elif lead < 0:
            transition[kind, 0, 0], noise[kind, 0, 0] = 1.0, gap * variance
        else:
            # A walk run backwards from the first fitted site is, read forwards, a bridge to it.
            shrink = marginal / (marginal + gap * variance)
            transition[kind, 0, 0], noise[kind, 0, 0] = shrink, shrink * gap * variance


@inline
def _ornstein_uhlenbeck(
    steps: Steps, variance: Any, decay: Any, transition: Any, noise: Any
) -> None:
    for kind in range(len(steps.gap)):
        gap = steps.gap[kind]
        if gap == START:
            transition[kind, 0, 0], noise[kind, 0, 0] = 0.0, variance
        else:
            transition[kind, 0, 0] = exp(-gap * decay)
            noise[kind, 0, 0] = variance * one_minus_exp(2 * gap * decay)


@inline
def _autoregression(steps: Steps, variance: Any, theta: Any, transition: Any, noise: Any) -> None:
    """The state is the last `order` values. A gap of k sites is k single steps."""
    order = len(steps.order)
    phi, previous, rho = (
        state_vector(transition),
        state_vector(transition),
        state_vector(transition),
    )
    innovation, rho[0] = variance, 1.0
    for k in range(order):  # Durbin-Levinson
        odds = exp(theta[PACF + k])
        phi[k] = (odds - 1.0) / (odds + 1.0)
        innovation *= 4.0 * odds / ((odds + 1.0) * (odds + 1.0))
        for j in range(k):
            phi[j] = previous[j] - phi[k] * previous[k - 1 - j]
        for j in range(k + 1):
            previous[j] = phi[j]
            if k + 1 < order:
                rho[k + 1] += phi[j] * rho[k - j]

    power, gathered, reached = state_matrix(transition), state_matrix(transition), 0
    for i in range(order):
        power[i, i] = 1.0
    for kind in range(len(steps.gap)):
        while reached < steps.gap[kind]:
            for i in range(order):
                for j in range(order):
                    gathered[i, j] += power[i, 0] * power[j, 0] * innovation
            for j in range(order):
                top = phi[0] * power[0, j]
                for i in range(order - 1, 0, -1):
                    top += phi[i] * power[i, j]
                    power[i, j] = power[i - 1, j]
                power[0, j] = top
            reached += 1
        for i in range(order):
            for j in range(order):
                if steps.gap[kind] == START:
                    transition[kind, i, j], noise[kind, i, j] = 0.0, variance * rho[abs(i - j)]
                else:
                    transition[kind, i, j], noise[kind, i, j] = power[i, j], gathered[i, j]
