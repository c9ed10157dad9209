"""What Newton's method and EP need of a Gaussian prior, and the Kalman filter as one such solver.

A solver is given a Gaussian factor at each site, and returns their integral against the prior and
each site's marginal. Every array's last axis is the eight lanes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from bayesmeth._core.basis import Basis
from bayesmeth._core.elementary import maths, own_theta
from bayesmeth._core.jit import address, call, compiled, generic, kernel
from bayesmeth._core.kalman import (
    TILE,
    FilterState,
    KalmanSolver,
    NormalEquations,
    StateSpace,
    Steps,
    assemble,
    solve,
)
from bayesmeth._core.lanes import MAX_ORDER, WIDTH, allocate, lanes, state_matrix
from bayesmeth._core.likelihood import Factors
from bayesmeth._core.smoother import smooth_means, smooth_variances
from bayesmeth.model.spec import Model, rows_of
from bayesmeth.terms.base import START, Places, Process


class Solver(Protocol):
    """`KalmanSolver` runs compiled. Any other has the functions below as its methods."""

    @property
    def theta(self) -> np.ndarray:
        """Every hyperparameter of the model, fixed or free, on its internal scale."""

    @property
    def factors(self) -> Factors: ...

    @property
    def mean(self) -> np.ndarray: ...

    @property
    def variance(self) -> np.ndarray: ...

    @property
    def totals(self) -> np.ndarray:
        """The log integral is totals[EXPONENT] + totals[VOLUME], its determinants' part."""

    @property
    def warm(self) -> np.ndarray:
        """bool[1]: whether the factors fit `theta`, and so are a start for points near it."""


@generic
def set_prior(solver: Any) -> None:
    """Follow a change of `theta`."""
    if solver.prior.tabulate_at:
        call(solver.prior.tabulate_at, (solver.theta, solver.steps, solver.prior))


@generic
def reset(solver: Any) -> None:
    """Leave nothing of earlier work that could reach a result."""
    for j in range(len(solver.basis.x)):
        lanes(solver.normal.coefficients)[j] = 0.0
    for t in range(len(solver.steps.kind) if len(solver.basis.x) else 0):
        lanes(solver.track.offset)[t] = 0.0


@generic
def factorise(solver: Any) -> None:
    """Fill `totals`."""
    assemble(solver)
    solve(solver)


@generic
def find_means(solver: Any) -> None:
    """Fill `mean`, once after `factorise`."""
    point, step = lanes(solver.normal.coefficients), lanes(solver.normal.gradient)
    for i in range(len(solver.basis.x)):
        point[i] += step[i]
    smooth_means(solver)


@generic
def find_variances(solver: Any) -> None:
    """Fill `variance`, after `find_means`."""
    smooth_variances(solver, None)


@generic
def find_marginals(solver: Any) -> None:
    factorise(solver)
    find_means(solver)
    find_variances(solver)


class Workspace(NamedTuple):
    """The memory of a `KalmanSolver`, which may be larger than it needs."""

    factors: Factors
    mean: np.ndarray
    variance: np.ndarray
    totals: np.ndarray
    track: FilterState
    normal: NormalEquations


def workspace(n_sites: int, n_columns: int, order: int, dtype: type = np.float64) -> Workspace:
    """For a basis of up to `n_columns` columns, the intercept's included."""
    p, zeros = n_columns + n_columns % 2, partial(allocate, dtype=dtype)
    by_site = zeros(n_sites), zeros(n_sites, order), zeros(n_sites)
    by_tile = zeros(TILE, 3 + order), zeros(TILE, p + 3), zeros(TILE, 2)
    by_column = zeros(p, order), zeros(-(-n_sites // TILE), p, order), zeros(p, order)
    return Workspace(
        Factors(zeros(n_sites), zeros(n_sites), zeros(n_sites)),
        zeros(n_sites),
        zeros(n_sites),
        zeros(2),
        FilterState(*by_site, *by_tile, *by_column),
        NormalEquations(zeros(p), zeros(p, p), zeros(p)),
    )


def kalman_solver(model: Model, steps: Steps, basis: Basis, work: Workspace) -> KalmanSolver:
    """In the precision of `work`. Only one in double precision can `set_prior`."""
    zeros, order = partial(allocate, dtype=work.mean.dtype.type), len(steps.order)
    theta, tables = zeros(len(model.hyperparameters())), (len(steps.gap), order, order)
    covariates, iid, process = (
        rows_of(model, e) for e in (model.covariates, model.iid, model.process)
    )
    rows = covariates.start, iid.start if iid else -1, (process.start, process.stop)
    prior = StateSpace(zeros(*tables), zeros(*tables), *rows, 0)
    if model.process and theta.dtype == np.float64:
        where = address(_tabulate, maths(model.process), theta, steps, prior)
        prior = prior._replace(tabulate_at=where)
    return KalmanSolver(theta, *work, np.zeros(1, dtype=bool), steps, prior, basis)


def held(solver: KalmanSolver) -> KalmanSolver:
    """The same memory, with the coefficients held where they give `track.offset`."""
    return solver._replace(basis=solver.basis._replace(x=solver.basis.x[:0]))


def process_sampler(solver: KalmanSolver, rng: np.random.Generator) -> Callable[[], np.ndarray]:
    """Each call draws the process from its prior, by site and lane."""
    values, vectors = np.linalg.eigh(np.moveaxis(solver.prior.noise, -1, 0))
    root = np.moveaxis(vectors * np.sqrt(values.clip(0))[..., None, :], 0, -1).copy()
    return partial(_draw_process, rng, solver.steps.kind, solver.prior.transition, root)


@compiled
def _draw_process(
    rng: np.random.Generator, kind: np.ndarray, transition: np.ndarray, root: np.ndarray
) -> np.ndarray:
    order = root.shape[1]
    process, states, normal = (
        np.empty((len(kind), WIDTH)),
        np.zeros((2, order, WIDTH)),
        np.empty((1, WIDTH)),
    )
    a, b, state = lanes(transition), lanes(root), lanes(states)
    for t in range(len(kind)):
        new, old = t % 2, 1 - t % 2
        for i in range(order):
            state[new, i] = 0.0
        for j in range(order):
            for lane in range(WIDTH):
                normal[0, lane] = rng.standard_normal()
            for i in range(order):
                state[new, i] += (
                    a[kind[t], i, j] * state[old, j] + b[kind[t], i, j] * lanes(normal)[0]
                )
        lanes(process)[t] = state[new, 0]
    return process


def steps_between(process: Process | None, places: Places, kept: Any = slice(None)) -> Steps:
    """Of the sites that `kept` picks, which include every fitted one."""
    position = (process.scale(places.position) if process else places.position)[kept]
    segment, fitted = places.segment[kept], places.fitted[kept]
    gap = np.where(np.diff(segment, prepend=-1) != 0, START, np.diff(position, prepend=0.0))
    lead = np.full(len(gap), -1.0)
    if process and not process.stationary and not fitted.all():
        first = np.full(segment[-1] + 1, np.inf)
        np.minimum.at(first, segment[fitted], position[fitted])
        ahead = first[segment] - position
        lead = np.where(np.isfinite(ahead) & (ahead >= 0), ahead, -1.0)
    kinds, kind = np.unique(gap + 1j * lead if lead.max() >= 0 else gap, return_inverse=True)
    leads = kinds.imag.copy() if np.iscomplexobj(kinds) else np.full(len(kinds), -1.0)
    # Each size of the state is compiled apart, so a state of two is padded to three.
    size = MAX_ORDER if process and process.state_size > 1 else 1
    return Steps((0,) * size, kind.astype(np.int32), kinds.real.copy(), leads)


@kernel
def _tabulate(process: Any, all_theta: np.ndarray, steps: Steps, prior: StateSpace) -> None:
    theta = own_theta(all_theta, prior.process_rows[0], prior.process_rows[1])
    for kind in range(len(steps.gap)):
        transition, noise = state_matrix(theta), state_matrix(theta)
        process.state_space(theta, steps.gap[kind], steps.lead[kind], transition, noise)
        for i in range(len(steps.order)):
            for j in range(len(steps.order)):
                lanes(prior.transition)[kind, i, j] = transition[i, j]
                lanes(prior.noise)[kind, i, j] = noise[i, j]
