"""Sums of cubed covariances between the sites, under the sparse solver's Gaussian.

That Gaussian is a chain of regressions: each site, then each node, then each coefficient is
x_j = c'x + e given a few later ones, with e ~ N(0, s). The cubic form sum_i third_i eta_i^3 is a
symmetric tensor on all of these. A forward sweep puts each regression into it, which leaves the
tensor on the independent shocks. A backward sweep gives the same tensor with each axis multiplied
by the covariance, whose diagonal is what is wanted. Both stay on the pattern of the factorisation,
so a variable with n entries costs about n^3, and no pair of sites is left out.
"""

from typing import NamedTuple

import numpy as np

from bayesmeth._core.jit import compiled, inline
from bayesmeth._core.kalman import iid_variances
from bayesmeth._core.sparse import SparseArrays
from bayesmeth._core.structs import struct
from bayesmeth._errors import FitError

_MOST_WORK, _MOST_NUMBERS = 2e10, 1.5e8


class TooDense(FitError):
    """The sweeps would take too long."""


@struct
class Regressions(NamedTuple):
    """Each variable's entries begin with itself. Its slice of a tensor is a square on them."""

    start: np.ndarray
    row: np.ndarray
    square: np.ndarray  # where each slice begins; all sites share one
    n_sites: int


def regressions(solver: SparseArrays) -> Regressions:
    graph, p = solver.graph, len(solver.basis.x)
    (n_sites, k), n = graph.site_node.shape, len(graph.start) - 1
    sizes = np.concatenate([np.full(n_sites, k + p), np.diff(graph.start) + p, np.arange(p)[::-1]])
    sizes += 1
    areas = np.append(sizes[0] ** 2, sizes[n_sites:] ** 2)
    if (sizes.astype(float) ** 3).sum() > _MOST_WORK or areas.sum() > _MOST_NUMBERS:
        raise TooDense(
            "the latent terms tie too many effects to one another for EP's correction; "
            "use the method 'ep' or 'laplace'"
        )
    start, last = np.append(0, sizes.cumsum()), n_sites + n + np.arange(p)
    row = _joined(
        solver,
        np.arange(len(sizes)),
        (n_sites + graph.site_node, np.tile(last, (n_sites, 1))),
        (n_sites + graph.row, np.tile(last, (n, 1))),
        np.tile(last, (p, 1)),
    )
    square = np.append(np.zeros(n_sites, dtype=np.int64), areas.cumsum())
    return Regressions(start, row, square, n_sites)


def _joined(
    solver: SparseArrays, own: np.ndarray, sites: tuple, nodes: tuple, coefficients: np.ndarray
) -> np.ndarray:
    """In the order of `Regressions.row`. The pairs are on the nodes, and on the coefficients."""
    n_sites, (n, p), start = len(sites[0]), nodes[1].shape, solver.graph.start
    places = np.column_stack([start[:-1], np.repeat(start[1:, None], p, axis=1)])
    around = np.column_stack([own[n_sites : n_sites + n], nodes[1]])
    np.fill_diagonal(coefficients, own[n_sites + n :])
    parts = [
        np.column_stack([own[:n_sites], *sites]).ravel(),
        np.insert(nodes[0], places.ravel(), around.ravel()),
        coefficients[np.triu_indices(p)],
    ]
    return np.concatenate(parts)


def cubed_covariances(
    solver: SparseArrays, chain: Regressions, lane: int, third: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """After a factorisation: for each site i, the sum over all sites j of third_j cov(i, j)^3, and
    its variance. Last, the part of the sum of third_i times the first that the coefficients
    share."""
    track, graph, p = solver.track, solver.graph, len(solver.basis.x)
    shrink, factor = track.shrink[:, [lane]], solver.normal.gram[:p, :p, lane]
    of_nodes, pivots = solver.prior.variance[:, lane] * track.kept[:, lane], factor.diagonal()
    weights = _joined(
        solver,
        np.concatenate([iid_variances(solver)[lane] * shrink[:, 0], of_nodes, pivots**-2.0]),
        (shrink * graph.site_load, shrink * solver.basis.x.T),
        (track.carried[:, lane], -of_nodes[:, None] * track.border[:, :p, lane]),
        -(np.tril(factor) / pivots).T,
    )
    sums, variance, lengths = _sweeps(chain, weights, np.ascontiguousarray(third))
    return sums, variance, float(lengths[len(lengths) - p :].sum())


@inline
def _locate(chain: Regressions, j: int, a: int, places: np.ndarray) -> tuple[int, int, int]:
    """Where j's entries from a on stand among those of that entry's variable. Returns where that
    variable's entries and its slice begin, and how many it has."""
    first, other = chain.start[j], chain.row[chain.start[j] + a]
    begin, place = chain.start[other], 0
    for b in range(a, chain.start[j + 1] - first):
        while chain.row[begin + place] < chain.row[first + b]:
            place += 1
        places[b] = place
    return begin, chain.square[other], chain.start[other + 1] - begin


@inline
def _put_in(own: np.ndarray, c: np.ndarray) -> None:
    """Turn a slice's upper triangle from x_j to its shock."""
    for a in range(1, len(c)):
        for b in range(a, len(c)):
            own[a, b] += c[a] * own[0, b] + c[b] * own[0, a] + own[0, 0] * c[a] * c[b]
    for a in range(1, len(c)):
        own[0, a] += own[0, 0] * c[a]


@inline
def _multiply(left: np.ndarray, right: np.ndarray, size: int, out: np.ndarray) -> None:
    for a in range(1, size):
        out[a, :size] = 0.0
        for b in range(1, size):
            weight, source, target = left[a, b], right[b], out[a]
            for d in range(size):
                target[d] += weight * source[d]


@compiled
def _sweeps(
    chain: Regressions, weights: np.ndarray, third: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`weights` has each variable's s, and then its c. The last result is each shock's part of the
    tensor's squared length."""
    count, most = len(chain.start) - 1, 0
    for j in range(count):
        most = max(most, chain.start[j + 1] - chain.start[j])
    slices, covariance = np.zeros(chain.square[-1]), np.zeros(len(chain.row))
    places, sums, lengths = np.zeros(most, np.int64), np.empty(chain.n_sites), np.zeros(count)
    sigma, half, both = np.zeros((most, most)), np.zeros((most, most)), np.zeros((most, most))
    for sweep in range(2 * count):
        forwards, j = sweep < count, min(sweep, 2 * count - 1 - sweep)
        c = weights[chain.start[j] : chain.start[j + 1]]
        n, s = len(c), c[0]
        own = slices[chain.square[j] : chain.square[j] + n * n].reshape(n, n)
        if j < chain.n_sites:
            own[:] = 0.0
            own[0, 0] = third[j]
        if forwards:
            # The later variables gain c_a R_bd + c_b R_ad + c_d R_ab.
            for a in range(1, n):
                for b in range(a, n):
                    mixed = 0.5 * (c[a] * own[0, b] + c[b] * own[0, a])
                    half[a, b] = own[a, b] + mixed + own[0, 0] * c[a] * c[b] / 3
            for a in range(1, n):
                _, square, size = _locate(chain, j, a, places)
                for b in range(a, n):
                    line = square + places[b] * size
                    for d in range(b, n):
                        gain = c[a] * half[b, d] + c[b] * half[a, d] + c[d] * half[a, b]
                        slices[line + places[d]] += gain
            _put_in(own, c)
            continue
        if j < chain.n_sites:
            _put_in(own, c)

        # `both` gets the later variables' tensor with c on one axis.
        both[:n, :n] = 0.0
        for a in range(1, n):
            begin, square, size = _locate(chain, j, a, places)
            for b in range(a, n):
                sigma[a, b] = sigma[b, a] = covariance[begin + places[b]]
                line, own[b, a] = square + places[b] * size, own[a, b]
                for d in range(b, n):
                    value = slices[line + places[d]]
                    both[b, d] += c[a] * value
                    both[a, d] += c[b] * value * (a != b)
                    both[a, b] += c[d] * value * (b != d)
        variance, length = s, s**3 * own[0, 0] ** 2
        for a in range(1, n):
            with_j, twice = 0.0, 0.0
            for b in range(1, n):
                with_j, twice = with_j + sigma[a, b] * c[b], twice + sigma[a, b] * own[0, b]
            covariance[chain.start[j] + a], variance = with_j, variance + c[a] * with_j
            both[0, a], length = s * s * twice, length + 3 * s * s * twice * own[0, a]
        covariance[chain.start[j]] = variance
        # `half` gets the tensor with the shock on one axis: s Sigma Q Sigma.
        if s != 0:
            _multiply(sigma, own, n, half)
            for a in range(1, n):
                for b in range(1, n):
                    own[a, b], length = half[a, b], length + 3 * s * half[a, b] * half[b, a]
            _multiply(own, sigma, n, half)
        total = s**3 * own[0, 0]
        for a in range(1, n):
            line = 0.0
            for b in range(1, n):
                of_shock, later = s * half[a, b] if s != 0 else 0.0, both[min(a, b), max(a, b)]
                own[a, b] = later + of_shock
                line += c[b] * (later + 2 * of_shock)
                total += c[a] * c[b] * (later + 3 * of_shock)
            own[0, a], total = line + both[0, a], total + 3 * c[a] * both[0, a]
        own[0, 0], lengths[j] = total, length
        if j < chain.n_sites:
            sums[j] = total
    return sums, covariance[chain.start[: chain.n_sites]], lengths
