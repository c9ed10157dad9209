"""What Newton's method and EP need of a Gaussian prior, and the two solvers that run compiled.

A solver is given a Gaussian factor at each site, and returns their integral against the prior and
each site's marginal. The Kalman filter serves one process or a sum of a few along one axis, and
sparse elimination all else. Every array's last axis is the eight lanes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from bayesmeth._core import kalman, smoother, sparse
from bayesmeth._core.basis import Basis
from bayesmeth._core.cubes import cubed_covariances, regressions
from bayesmeth._core.elementary import maths, own_theta
from bayesmeth._core.graph import Elimination, TermNodes
from bayesmeth._core.jit import address, by_class, call, compiled, generic, kernel
from bayesmeth._core.kalman import (
    TILE,
    FilterState,
    KalmanSolver,
    NormalEquations,
    StateSpace,
    Steps,
    solve,
)
from bayesmeth._core.lanes import WIDTH, allocate, lanes, state_matrix
from bayesmeth._core.likelihood import Factors
from bayesmeth._core.sparse import Conditionals, Eliminated, SparseArrays
from bayesmeth.model.spec import Model, is_sum, rows_of, structured
from bayesmeth.terms.base import LARGEST_STATE, START, Places, Process


class Solver(Protocol):
    """Where the functions below do not suit a solver, it has methods of their names."""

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


assemble = by_class({KalmanSolver: kalman.assemble, SparseArrays: sparse.assemble})
smooth_means = by_class({KalmanSolver: smoother.smooth_means, SparseArrays: sparse.smooth_means})


@kernel
def _variances_by_filter(solver: KalmanSolver) -> None:
    smoother.smooth_variances(solver, None)


_smooth_variances = by_class(
    {KalmanSolver: _variances_by_filter, SparseArrays: sparse.smooth_variances}
)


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
    _smooth_variances(solver)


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


def suits_filter(model: Model) -> bool:
    """Whether the Kalman filter can run it: one process, or like ones that each remember one
    value."""
    terms, first = structured(model), model.process
    if first is None or not first.state_size or any(each.times for each in terms):
        return not terms
    if len(terms) == 1:
        return True
    alike = all(type(each) is type(first) and first.runs_beside(each) for each in terms)
    return alike and first.stationary and state_size(model) == len(terms) <= LARGEST_STATE


def state_size(model: Model) -> int:
    return sum(each.state_size for each in model.latent if isinstance(each, Process)) or 1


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
        tabulate = _tabulate_sum if is_sum(model) else _tabulate
        where = address(tabulate, maths(model.process), theta, steps, prior)
        prior = prior._replace(tabulate_at=where)
    return KalmanSolver(theta, *work, np.zeros(1, dtype=bool), steps, prior, basis)


def held(solver: Any) -> Any:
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


def steps_between(model: Model, places: Places, kept: Any = slice(None)) -> Steps:
    """Of the sites that `kept` picks, which include every fitted one."""
    process = model.process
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
    return Steps((0,) * state_size(model), kind.astype(np.int32), kinds.real.copy(), leads)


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


@kernel
def _tabulate_sum(process: Any, all_theta: np.ndarray, steps: Steps, prior: StateSpace) -> None:
    """Of x_0 + x_1 + ..., with x_k = a_k (x_k before) + noise. The state is the sum, x_1, ...."""
    start, stop = prior.process_rows
    transitions, noises = lanes(prior.transition), lanes(prior.noise)
    for k in range(len(steps.order)):
        theta = own_theta(all_theta, start + k * (stop - start), stop + k * (stop - start))
        for kind in range(len(steps.gap)):
            a, q = state_matrix(theta), state_matrix(theta)
            process.state_space(theta, steps.gap[kind], steps.lead[kind], a, q)
            transitions[kind, k, k], noises[kind, k, k] = a[0, 0], q[0, 0]
            if k > 0:
                transitions[kind, 0, k] = a[0, 0] - transitions[kind, 0, 0]
                noises[kind, 0, k], noises[kind, k, 0] = q[0, 0], q[0, 0]
                noises[kind, 0, 0] += q[0, 0]


class SparseSolver(SparseArrays):
    """Its prior is worked out in NumPy, so a term needs no code that compiles."""

    elimination: Elimination
    _kinds: list[tuple[TermNodes, Any, Any]]

    @classmethod
    def of(cls, model: Model, elimination: Elimination, basis: Basis, p: int) -> "SparseSolver":
        """For a basis of up to p columns."""
        graph, theta = elimination.graph, allocate(len(model.hyperparameters()))
        n, n_sites, entries = len(elimination.rank), len(graph.site_node), len(graph.row)
        centre, slope, weight, mean, variance, *by_site = allocate(7, n_sites)
        by_node = *allocate(5, n), *allocate(2, n, p), allocate(n + p, 2)
        covariates, iid = rows_of(model, model.covariates), rows_of(model, model.iid)
        prior = allocate(len(graph.parent)), allocate(n), covariates.start, iid.start if iid else -1
        point, gradient = allocate(2, p)
        solver = cls(
            theta,
            Factors(centre, slope, weight),
            mean,
            variance,
            allocate(2),
            Eliminated(*by_site, *by_node, *allocate(2, entries)),
            NormalEquations(point, allocate(p, p), gradient),
            np.zeros(1, dtype=bool),
            graph,
            Conditionals(*prior),
            basis,
        )
        solver.elimination, solver._kinds = elimination, []
        for each in elimination.terms:
            slots, nodes = elimination.slot_of_weight[each.weights], each.nodes
            if nodes.fixed:
                solver.prior.weight[slots] = nodes.fixed.weights[each.has_parent, None]
                solver._kinds.append((each, nodes.fixed.step[:, None], nodes.fixed.start[:, None]))
            else:  # Nodes with the same gap and history share their conditionals.
                solver._kinds.append(
                    (each, *np.unique(nodes.gap + 1j * nodes.history, return_inverse=True))
                )
        return solver

    def _replace(self, /, **changes: Any) -> "SparseSolver":
        changed = type(self)(**self._asdict() | changes)
        vars(changed).update(vars(self))
        return changed

    def set_prior(self) -> None:
        prior, elimination = self.prior, self.elimination
        for each, *shared in self._kinds:
            theta = self.theta[each.theta.start : each.theta.stop]
            rows = elimination.rank[each.rows]
            if each.nodes.fixed:
                prior.variance[rows] = shared[0] * np.exp(-theta[0]) + shared[1]
                continue
            kinds, kind = shared
            with np.errstate(all="ignore"):  # A wild theta fails its own lane.
                given = kinds.real[:, None], kinds.imag[:, None].astype(np.int64)
                weights, variance = each.term.conditionals(np, theta, *given)
            table = np.empty((len(kinds), len(weights) + 1, WIDTH))
            for column, values in enumerate([*weights, variance]):
                table[:, column] = values
            node, lag = np.nonzero(each.has_parent)
            prior.weight[elimination.slot_of_weight[each.weights]] = table[kind[node], lag]
            prior.variance[rows] = table[kind, -1]

    def reset(self) -> None:
        self.track.values[:] = 0.0
        if len(self.basis.x):
            self.normal.coefficients[:] = self.track.offset[:] = 0.0

    def correction(self, third: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `ep.correction`, for as many lanes as `third` has."""
        chain, parts = regressions(self), np.zeros((2, third.shape[1]))
        for lane, own in enumerate(third.T):
            sums, variance, shared = cubed_covariances(self, chain, lane, own)
            parts[:, lane] = own @ (sums - own * variance**3) - shared, shared
        return parts[0] / 12, parts[1] / 12

    def deviations(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """After a factorisation, a draw in each lane given the coefficients, less its mean: the
        nodes, their sum at each site, and eta."""
        track, graph = self.track, self.graph
        nodes = np.sqrt(self.prior.variance * track.kept) * rng.standard_normal(track.kept.shape)
        sparse.substitute(graph, track.carried, nodes)
        at_sites = np.einsum("tk,tkl->tl", graph.site_load, nodes[graph.site_node])
        eta = track.shrink * at_sites
        if self.prior.iid_row >= 0:
            eta += np.sqrt(kalman.iid_variances(self) * track.shrink) * rng.standard_normal(
                eta.shape
            )
        return nodes, at_sites, eta
