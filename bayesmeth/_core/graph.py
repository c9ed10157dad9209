"""The nodes of a model's terms as one graph, and the order in which to integrate them out.

A node is integrated out before those that it depends on in the prior. Subject to that, the order is
by minimum degree, which leaves the dense part of two crossed effects to the one with fewer levels.
Left to itself, it can let one process run far ahead of others along the same axis. So it is also
tried with those held in step, which keeps their sum banded, and the sparser order is taken.
"""

import heapq
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from bayesmeth._core.jit import compiled
from bayesmeth._core.structs import struct
from bayesmeth._design.design import Design
from bayesmeth._errors import InputError
from bayesmeth.model.spec import rows_of, structured
from bayesmeth.terms.base import Nodes, Process, Term

MOST_ENTRIES = 15_000_000  # which take 2 GB


@struct
class Graph(NamedTuple):
    """Nodes are numbered as they are integrated out. Column j has an entry for each later node that
    j then depends on, as in a sparse Cholesky factor."""

    start: np.ndarray  # [n + 1]: where each column's entries begin
    row: np.ndarray  # by entry, ascending within a column
    column: np.ndarray  # by entry
    use_start: np.ndarray  # [n + 1]: where each row's entries begin in `use`
    use: np.ndarray
    parent_start: np.ndarray  # [n + 1]: likewise for the entries that have a weight in the prior
    parent: np.ndarray
    site_node: np.ndarray  # [T, k], ascending within a site
    site_load: np.ndarray  # [T, k]: what multiplies each
    site_entry: np.ndarray  # [T, k (k - 1) / 2]: of each pair of them


class TermNodes(NamedTuple):
    term: Term
    nodes: Nodes
    theta: range  # among the model's hyperparameters
    rows: slice  # among the nodes of all terms, joined
    has_parent: np.ndarray  # bool[nodes, order]
    weights: slice  # where those weights stand among all terms', joined


class Elimination:
    """Of all terms but the noise, at the sites that `kept` marks."""

    def __init__(self, design: Design, kept: np.ndarray) -> None:
        self.terms: list[TermNodes] = []
        n = n_weights = 0
        none = np.empty((int(kept.sum()), 0), dtype=np.int64)
        of_site, loads, pairs = [none], [none.astype(float)], [np.empty((2, 0), dtype=np.int64)]
        axes: dict[str, list[np.ndarray]] = {}
        for term in structured(design.model):
            places = design.places_of(term)
            nodes = term.nodes(places, kept)
            parents = nodes.parent_table()
            child, lag = np.nonzero(has_parent := parents >= 0)
            pairs.append(n + np.array([child, parents[child, lag]]))
            of_site.append(n + nodes.of_site[kept])
            loads.append(np.ones(of_site[-1].shape) if places.times is None else places.times[kept])
            if isinstance(term, Process) and not getattr(term, "cyclic", False):
                node, site = np.unique(nodes.of_site[design.fitted], return_index=True)
                position = places.position[design.fitted][site]
                axes.setdefault(term.over, []).append(np.array([n + node, position]))
            rows, weights = slice(n, n + len(parents)), slice(n_weights, n_weights + len(child))
            own = TermNodes(term, nodes, rows_of(design.model, term), rows, has_parent, weights)
            self.terms.append(own)
            n, n_weights = rows.stop, weights.stop

        (child, parent), site_node = np.concatenate(pairs, 1), np.concatenate(of_site, 1)
        # For each node in the terms' order, its number in the graph.
        self.rank, keys = _order(n, child, parent, site_node, [*axes.values()])
        if len(keys) > MOST_ENTRIES:
            names = ", ".join(repr(each.term.name) for each in self.terms)
            raise InputError(
                f"the terms {names} tie too many of their {n:,} effects to one another to fit in "
                "memory; merge levels, give positions in larger units, or leave a term out"
            )
        keys.sort()
        column, row = np.divmod(keys, max(n, 1))

        def entry(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return keys.searchsorted(first * n + second)

        # For each of the terms' weights, its entry, and its place in `Graph.parent`.
        self.entry_of_weight = entry(self.rank[child], self.rank[parent])
        by_entry = self.entry_of_weight.argsort()
        self.slot_of_weight = by_entry.argsort()
        site_node, site_load = self.rank[site_node], np.concatenate(loads, 1)
        if site_node.shape[1] > 1:
            order = np.argsort(site_node, axis=1)
            site_node, site_load = (np.take_along_axis(a, order, 1) for a in (site_node, site_load))
        both = [entry(*pair) for pair in combinations(site_node.T, 2)]
        self.graph = Graph(
            _starts(column, n),
            row,
            column,
            _starts(row, n),
            row.argsort(kind="stable"),
            _starts(self.rank[child], n),
            self.entry_of_weight[by_entry],
            np.ascontiguousarray(site_node),
            np.ascontiguousarray(site_load),
            np.ascontiguousarray(np.column_stack([none, *both])),
        )

    def level_weights(self, fitted: np.ndarray) -> np.ndarray | None:
        """On the graph's nodes: the sum of the walks' means over the sites that `fitted` marks."""
        walks = [
            self.rank[e.rows][e.nodes.of_site[fitted, 0]] for e in self.terms if e.term.has_level
        ]
        if not walks:
            return None
        return np.bincount(np.concatenate(walks), minlength=len(self.rank)) / fitted.sum()


def _starts(owner: np.ndarray, n: int) -> np.ndarray:
    return np.bincount(owner + 1, minlength=n + 1).cumsum()


def _order(
    n: int,
    child: np.ndarray,
    parent: np.ndarray,
    site_node: np.ndarray,
    axes: list[list[np.ndarray]],
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's rank, and the entries as column n + row. `axes` has, for each process along each
    axis, nodes and their positions."""
    if site_node.shape[1] < 2 and not len(child):
        return np.arange(n), np.empty(0, dtype=np.int64)
    # The cliques: each node with its parents, and the nodes of each site.
    parent_start = _starts(child, n)
    families = np.insert(parent, parent_start[:-1], np.arange(n))
    sites = site_node if site_node.shape[1] > 1 else site_node[:0]
    sizes = np.append(1 + np.diff(parent_start), np.full(len(sites), sites.shape[1]))
    cliques = np.append(families, sites), np.repeat(np.arange(len(sizes)), sizes)

    def subject_to(before: np.ndarray, after: np.ndarray, most: int) -> Any:
        return _minimum_degree(*cliques, _starts(before, n), after[np.argsort(before)], most)

    shared = [np.hstack(each) for each in axes if len(each) > 1]
    if not shared:
        return subject_to(child, parent, MOST_ENTRIES)
    sweeps = [own[0, np.lexsort(own)].astype(np.int64) for own in shared]
    before, after = [child, *(s[1:] for s in sweeps)], [parent, *(s[:-1] for s in sweeps)]
    in_step = subject_to(np.concatenate(before), np.concatenate(after), MOST_ENTRIES)
    free = subject_to(child, parent, len(in_step[1]) - 1)
    return min(in_step, free, key=lambda found: len(found[1]))


@compiled
def _minimum_degree(
    given: np.ndarray,
    clique_of: np.ndarray,
    parent_start: np.ndarray,
    parent: np.ndarray,
    most: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Integrating a node out merges its cliques into one, which is its column. That lowers a
    neighbour's degree by at most 1, so the heap holds lower bounds, and a degree is counted only
    when its node comes to the top. A node waits for those that list it in `parent`. It gives up
    once the entries pass `most`."""
    n, n_given, count = len(parent_start) - 1, clique_of[-1] + 1, len(given)
    # For each member of each clique: the node, the clique, and the node's membership before it.
    members = np.empty((2 * count + 2 * n, 3), np.int64)
    first, is_merged = np.zeros(n_given + n + 1, np.int64), np.zeros(n_given + n, np.bool_)
    last, seen, rank = np.full(n, -1), np.full(n, -1), np.full(n, -1)
    bound, children = np.zeros(n, np.int64), np.zeros(n, np.int64)
    for m in range(count):
        members[m, 0], members[m, 1], members[m, 2] = given[m], clique_of[m], last[given[m]]
        last[given[m]], first[clique_of[m] + 1] = m, m + 1
    for node in parent:
        children[node] += 1
    heap, step, visit = [node for node in range(n) if children[node] == 0], 0, 0
    while step < n:
        key = heapq.heappop(heap)
        node, merged = key % n, n_given + step
        if rank[node] >= 0 or bound[node] != key // n:
            continue
        if count - len(given) > most:
            return rank, np.empty(most + 1, np.int64)
        if count + n > len(members):
            members = np.concatenate((members, members))
        visit += 1
        seen[node], m, end = visit, last[node], count
        while m >= 0:
            clique, m = members[m, 1], members[m, 2]
            for k in range(first[clique], first[clique + 1] * (not is_merged[clique])):
                if seen[members[k, 0]] != visit:
                    members[end, 0], seen[members[k, 0]] = members[k, 0], visit
                    end += 1
        if end - count > bound[node]:
            bound[node] = end - count
            heapq.heappush(heap, bound[node] * n + node)
            continue

        rank[node], first[merged + 1], m = step, end, last[node]
        while m >= 0:
            is_merged[members[m, 1]], m = True, members[m, 2]
        for k in range(count, end):
            other = members[k, 0]
            members[k, 1], members[k, 2], last[other] = merged, last[other], k
            bound[other] = max(bound[other], end - count) - 1
            if children[other] == 0:
                heapq.heappush(heap, bound[other] * n + other)
        for other in parent[parent_start[node] : parent_start[node + 1]]:
            children[other] -= 1
            if children[other] == 0:
                heapq.heappush(heap, bound[other] * n + other)
        step, count = step + 1, end
    keys = np.empty(count - len(given), np.int64)
    for k in range(len(keys)):
        keys[k] = (members[len(given) + k, 1] - n_given) * n + rank[members[len(given) + k, 0]]
    return rank, keys
