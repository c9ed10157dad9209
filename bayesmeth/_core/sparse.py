"""The Gaussian integral under the site factors for any sum of terms, by sparse elimination.

It is a sparse Cholesky factorisation that never forms the prior's precision, so like the Kalman
filter it loses no digits to a stiff process. Let node j have the prior N(phi'x, v) given its
parents, and let the sites and the nodes already integrated out leave exp(h x_j - m x_j^2 / 2 - x_j
b'x) on it. With f = 1 / (1 + v m), it is then N(c'x + s h, s), where c = f (phi - v b) and s = v f.
Integrating it out multiplies by sqrt(f), adds c h to the others' h, and adds b c' + f phi (b + m
phi)' to their information. The coefficients come last, as normal equations that `kalman.solve`
finishes.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesmeth._core.basis import Basis
from bayesmeth._core.elementary import log
from bayesmeth._core.graph import Graph
from bayesmeth._core.jit import inline, kernel, unsigned
from bayesmeth._core.kalman import EXPONENT, VOLUME, NormalEquations, iid_variance
from bayesmeth._core.lanes import lanes, maximum, spread
from bayesmeth._core.likelihood import Factors
from bayesmeth._core.smoother import linear_predictor
from bayesmeth._core.structs import struct


@struct
class Conditionals(NamedTuple):
    """The prior."""

    weight: np.ndarray  # phi, as `Graph.parent` lists it
    variance: np.ndarray  # v, by node
    coefficients_row: int  # as in `StateSpace`
    iid_row: int


@struct
class Eliminated(NamedTuple):
    """What the factorisation leaves. All is given the coefficients."""

    offset: np.ndarray  # [T]: x'c
    shrink: np.ndarray  # [T]: what is left of a site's factor with zeta summed out
    # By node:
    values: np.ndarray  # its mean, about which the next factorisation expands
    pull: np.ndarray  # on it, beside the sites'
    information: np.ndarray  # m
    linear: np.ndarray  # h
    kept: np.ndarray  # f
    border: np.ndarray  # [n, p]: b for the coefficients
    slopes: np.ndarray  # [n, p]: of its mean in the coefficients
    work: np.ndarray  # [n + p, 2]
    # By entry:
    coupling: np.ndarray  # b; `smooth_variances` replaces it with the covariance
    carried: np.ndarray  # c


@struct
class SparseArrays(NamedTuple):
    """The fields are those of a `KalmanSolver`, wherever both have them."""

    theta: np.ndarray
    factors: Factors
    mean: np.ndarray
    variance: np.ndarray
    totals: np.ndarray
    track: Eliminated
    normal: NormalEquations
    warm: np.ndarray
    graph: Graph
    prior: Conditionals
    basis: Basis


@inline
def _entries(graph: Graph, j: int) -> Any:
    return range(unsigned(graph.start[j]), unsigned(graph.start[j + 1]))


@inline
def _at_site(graph: Graph, values: Any, t: int) -> Any:
    total = spread(0.0)
    for i in range(graph.site_node.shape[1]):
        total += graph.site_load[t, i] * values[graph.site_node[t, i]]
    return total


@inline
def _add_sites(solver: SparseArrays) -> None:
    """Start m, b, h and the normal equations from the sites' factors."""
    graph, track, x, iid = solver.graph, solver.track, solver.basis.x, iid_variance(solver)
    centre, slope, weight = solver.factors.centre, solver.factors.slope, solver.factors.weight
    m, h, b = lanes(track.information), lanes(track.linear), lanes(track.coupling)
    border, gram = lanes(track.border), lanes(solver.normal.gram)
    gradient, p, k = lanes(solver.normal.gradient), len(x), graph.site_node.shape[1]
    for j in range(len(track.information)):
        m[j], h[j] = 0.0, lanes(track.pull)[j]
        for a in range(p):
            border[j, a] = 0.0
    for entry in range(len(graph.row)):
        b[entry] = 0.0
    for a in range(p):
        gradient[a] = 0.0
        for other in range(a + 1):
            gram[a, other] = 0.0
    exponent = volume = spread(0.0)
    for t in range(len(graph.site_node)):
        g, w, f = lanes(slope)[t], lanes(weight)[t], spread(1.0)
        if solver.prior.iid_row >= 0:
            f = 1.0 / (1.0 + w * iid)
            volume += log(f)
        r = lanes(centre)[t] - lanes(track.offset)[t] - _at_site(graph, lanes(track.values), t)
        score, w, pair = f * (g + w * r), w * f, 0
        exponent += f * g * (g * iid - r) - score * r
        lanes(track.shrink)[t] = f
        for i in range(k):
            j, load = graph.site_node[t, i], graph.site_load[t, i]
            loaded = w * load
            m[j] += loaded * load
            h[j] += score * load
            for later in range(i + 1, k):
                b[graph.site_entry[t, pair]] += loaded * graph.site_load[t, later]
                pair += 1
            for a in range(p):
                border[j, a] += loaded * x[unsigned(a), unsigned(t)]
        for a in range(p):
            gradient[a] += score * x[unsigned(a), unsigned(t)]
            loaded = w * x[unsigned(a), unsigned(t)]
            for other in range(a + 1):
                gram[a, other] += loaded * x[unsigned(other), unsigned(t)]
    lanes(solver.totals)[EXPONENT], lanes(solver.totals)[VOLUME] = 0.5 * exponent, 0.5 * volume


@inline
def _gather(solver: SparseArrays, j: int) -> None:
    """Complete m and b of node j, with what each earlier column adds."""
    graph, track, phi = solver.graph, solver.track, lanes(solver.prior.weight)
    m, b, c, work = (
        lanes(track.information),
        lanes(track.coupling),
        lanes(track.carried),
        lanes(track.work),
    )
    for entry in _entries(graph, j):
        work[graph.row[entry], 0] = b[entry]
    for index in range(graph.use_start[j], graph.use_start[j + 1]):
        own = graph.use[index]
        k, carried = graph.column[own], c[own]
        m[j] += b[own] * carried
        for entry in range(unsigned(own + 1), unsigned(graph.start[k + 1])):
            work[graph.row[entry], 0] += b[entry] * carried
        pushed = lanes(track.kept)[k] * b[own]
        for slot in range(graph.parent_start[k], graph.parent_start[k + 1]):
            if graph.parent[slot] == own:
                pushed += lanes(track.kept)[k] * m[k] * phi[slot]
                m[j] += phi[slot] * pushed
            elif graph.parent[slot] > own:
                work[graph.row[graph.parent[slot]], 0] += phi[slot] * pushed
    for entry in _entries(graph, j):
        b[entry] = work[graph.row[entry], 0]


@kernel
def assemble(solver: SparseArrays) -> None:
    """Integrate out the nodes, and form the normal equations. The nodes are counted from `values`,
    so that no large square enters the exponent only to cancel. Their prior means are then d."""
    _add_sites(solver)
    graph, track, phi, p = (
        solver.graph,
        solver.track,
        lanes(solver.prior.weight),
        len(solver.basis.x),
    )
    h, b, c = lanes(track.linear), lanes(track.coupling), lanes(track.carried)
    border, gram, values = lanes(track.border), lanes(solver.normal.gram), lanes(track.values)
    exponent = volume = spread(0.0)
    for j in range(len(track.information)):
        _gather(solver, j)
        m, v, d = lanes(track.information)[j], lanes(solver.prior.variance)[j], -values[j]
        lanes(track.kept)[j] = f = 1.0 / (1.0 + v * m)
        s, slots = v * f, range(graph.parent_start[j], graph.parent_start[j + 1])
        for slot in slots:
            d += phi[slot] * values[graph.row[graph.parent[slot]]]
        exponent += f * d * (h[j] - 0.5 * m * d) + 0.5 * s * h[j] * h[j]
        volume += log(f)
        for entry in _entries(graph, j):
            c[entry] = -s * b[entry]
        for slot in slots:
            c[graph.parent[slot]] += f * phi[slot]
            h[graph.row[graph.parent[slot]]] -= d * f * m * phi[slot]
        for entry in _entries(graph, j):
            later = graph.row[entry]
            h[later] += c[entry] * h[j] - d * f * b[entry]
            for a in range(p):
                border[later, a] += c[entry] * border[j, a]
        for a in range(p):
            lanes(solver.normal.gradient)[a] -= border[j, a] * (s * h[j] + f * d)
            scaled = s * border[j, a]
            for other in range(a + 1):
                gram[a, other] -= scaled * border[j, other]
    lanes(solver.totals)[EXPONENT] += exponent
    lanes(solver.totals)[VOLUME] += 0.5 * volume


@kernel
def substitute(graph: Graph, carried: np.ndarray, values: np.ndarray) -> None:
    """Replace each node's shock by its value, from the last node back."""
    for j in range(len(values) - 1, -1, -1):
        total = lanes(values)[j]
        for entry in _entries(graph, j):
            total += lanes(carried)[entry] * lanes(values)[graph.row[entry]]
        lanes(values)[j] = total


@kernel
def smooth_means(solver: SparseArrays) -> None:
    """Fill `mean`, `track.values` and `track.offset` for the current coefficients."""
    graph, track, x, iid = solver.graph, solver.track, solver.basis.x, iid_variance(solver)
    centre, slope, weight = solver.factors.centre, solver.factors.slope, solver.factors.weight
    h, mean, offset = lanes(track.values), lanes(solver.mean), lanes(track.offset)
    n_sites = len(graph.site_node)
    if len(x):
        linear_predictor(x, lanes(solver.normal.coefficients), offset, 0, n_sites)
    for j in range(len(track.values)):
        h[j] = lanes(track.pull)[j]
    for t in range(n_sites):
        pull = lanes(slope)[t] + lanes(weight)[t] * (lanes(centre)[t] - offset[t])
        mean[t] = pull = lanes(track.shrink)[t] * pull
        for i in range(graph.site_node.shape[1]):
            h[graph.site_node[t, i]] += graph.site_load[t, i] * pull
    for j in range(len(track.values)):
        for entry in _entries(graph, j):
            h[graph.row[entry]] += lanes(track.carried)[entry] * h[j]
        h[j] *= lanes(solver.prior.variance)[j] * lanes(track.kept)[j]
    substitute(graph, track.carried, track.values)
    for t in range(n_sites):
        mean[t] = offset[t] + lanes(track.shrink)[t] * _at_site(graph, h, t) + iid * mean[t]


@kernel
def smooth_variances(solver: SparseArrays) -> None:
    """The covariance of each entry follows from those of later columns (Takahashi's recursion)."""
    graph, track, x, iid = solver.graph, solver.track, solver.basis.x, iid_variance(solver)
    c, covariance, work = lanes(track.carried), lanes(track.coupling), lanes(track.work)
    variance, slopes, factor = lanes(track.linear), lanes(track.slopes), lanes(solver.normal.gram)
    n, p, k = len(track.values), len(x), graph.site_node.shape[1]
    for j in range(n):
        work[j, 0] = 0.0
    for j in range(n - 1, -1, -1):
        total = lanes(solver.prior.variance)[j] * lanes(track.kept)[j]
        for a in range(p):
            slopes[j, a] = -total * lanes(track.border)[j, a]
        for entry in _entries(graph, j):
            work[graph.row[entry], 0], work[graph.row[entry], 1] = c[entry], 0.0
        for entry in _entries(graph, j):
            later, carried = graph.row[entry], c[entry]
            own = work[later, 1] + carried * variance[later]
            for other in _entries(graph, later):
                own += covariance[other] * work[graph.row[other], 0]
                work[graph.row[other], 1] += covariance[other] * carried
            covariance[entry], total, work[later, 0] = own, total + carried * own, 0.0
            for a in range(p):
                slopes[j, a] += carried * slopes[later, a]
        variance[j] = total
    for a in range(p):
        work[n + a, 1] = 1.0 / factor[a, a]
    for t in range(len(graph.site_node)):
        total, pair, nodes, loads = spread(0.0), 0, graph.site_node[t], graph.site_load[t]
        for i in range(k):
            total += loads[i] * loads[i] * variance[nodes[i]]
            for later in range(i + 1, k):
                total += 2.0 * loads[i] * loads[later] * covariance[graph.site_entry[t, pair]]
                pair += 1
        for a in range(p):
            z = spread(x[a, t])
            for i in range(k):
                z += loads[i] * slopes[nodes[i], a]
            for other in range(a):
                z -= factor[a, other] * work[n + other, 0]
            work[n + a, 0] = z = z * work[n + a, 1]
            total += z * z
        f = lanes(track.shrink)[t]
        lanes(solver.variance)[t] = f * (iid + f * maximum(total, 1e-300))
