"""The unknowns of a design as the samplers hold them."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from bayesmeth._core import basis
from bayesmeth._core.graph import Elimination
from bayesmeth._core.hyperparameters import Hyperprior, hyperprior
from bayesmeth._core.jit import compiled
from bayesmeth._core.solver import SparseSolver
from bayesmeth._design.design import Design
from bayesmeth._errors import NotApplicable
from bayesmeth.model.spec import components


class Links(NamedTuple):
    """Pairs of nodes, in an order in which each parent is complete before it is used."""

    child: np.ndarray
    parent: np.ndarray


class Layout:
    """The fitted sites, and the nodes that bear on them.

    A point of the samplers' space holds the free hyperparameters, and then a value of z for each
    coefficient, the intercept, the nodes of all terms but the noise, and the noise at each site.
    As in the core, everything is counted from its prior mean, and x carries the priors' scales.
    """

    def __init__(self, design: Design) -> None:
        self.design, self.model, self.free = design, design.model, design.free
        fitted, family = design.fitted, design.model.response
        self.value, self.size = design.value[fitted], design.size[fitted]
        self.x, self.offset = (
            design.x[fitted] * design.prior_scales,
            design.prior_predictor()[fitted],
        )
        # A normal likelihood's information is taken to grow as the exponential of its first theta.
        self.has_precision = family.is_normal and bool(family.hyperparameters())

        self.elimination = elimination = Elimination(design, fitted)
        self.terms, graph, node = elimination.terms, elimination.graph, np.argsort(elimination.rank)
        # The samplers go through the graph's entries backwards.
        self.links = Links(node[graph.column[::-1]], node[graph.row[::-1]])
        self.site_node, self.site_load = node[graph.site_node], graph.site_load
        # A site belongs to its first node, which these links tie to its others.
        self.site_link = len(graph.row) - 1 - graph.site_entry[:, : graph.site_node.shape[1] - 1]
        # Each link's prior weight, in a list of 0 and then every term's weights, lag by lag.
        source, first = np.zeros(len(graph.row), dtype=np.int64), 1
        for each in self.terms:
            child, lag = np.nonzero(each.has_parent)
            source[elimination.entry_of_weight[each.weights]] = (
                first + lag * len(each.has_parent) + child
            )
            first += each.has_parent.size
        self.source, self.n_nodes = source[::-1].copy(), len(node)

        n_noise = len(self.value) * bool(self.model.iid)
        self.block_sizes = len(self.free), self.x.shape[1], 1, self.n_nodes, n_noise
        self.dimension = sum(self.block_sizes)
        self._blocks = list(pairwise(accumulate(self.block_sizes, initial=0)))
        self._fixed = [
            [None if h.fixed is None else np.float64(h.internal(h.fixed)) for h in own]
            for own in (part.hyperparameters() for part in components(self.model))
        ]

    def check_forms(self, backend: str) -> None:
        """Refuse a model that "pymc" or "stan" cannot state.

        An inherited form does not count, since it would state the parent's density without a word.
        """
        model, own = self.model, "to_pymc" if backend == "pymc" else "stan"
        parts: list[tuple[str, str, Any, list[str]]] = []
        parts.append(("family", model.response.family, model.response, [own]))
        of_term = ["conditionals", "stan"][: 1 + (backend == "stan")]
        parts += [("term", e.term.kind, e.term, of_term) for e in self.terms if not e.nodes.fixed]
        parts += [("prior", h.prior, h.distribution, [own]) for h in self.free]
        library = "PyMC" if backend == "pymc" else "Stan"
        for sort, name, part, forms in parts:
            if missing := [form for form in forms if form not in vars(type(part))]:
                raise NotApplicable(
                    f"the {sort} {name!r} has no form in {library}; define {' and '.join(missing)} "
                    f"in the class {type(part).__name__}, or use the method 'laplace' or 'ep'"
                )

    def split(self, point: np.ndarray) -> list[np.ndarray]:
        """The blocks of a point, or of points on the last axis."""
        return [point[..., start:stop] for start, stop in self._blocks]

    def by_component(self, free: Any) -> list[list[Any]]:
        """The theta of the family, the covariates and each term, given the free values in turn."""
        given = iter(free)
        return [[next(given) if fixed is None else fixed for fixed in own] for own in self._fixed]

    def prior(self, xp: Any, of_terms: Sequence[Any]) -> tuple[Any, Any, Any]:
        """Each link's weight, each node's variance, and that of the noise."""
        weights, variances = [np.zeros(1)], [np.empty(0)]
        for each, theta in zip(self.terms, of_terms, strict=False):
            (by_lag, variance), ones = (
                each.term.prior(xp, theta, each.nodes),
                np.ones(len(each.has_parent)),
            )
            weights += [ones * weight for weight in by_lag]
            variances.append(ones * variance)
        noise = xp.exp(-of_terms[-1][0]) if self.model.iid else 0.0
        return xp.concatenate(weights)[self.source], xp.concatenate(variances), noise

    def at_sites(self, nodes: Any) -> Any:
        return sum(
            nodes[node] * load
            for node, load in zip(self.site_node.T, self.site_load.T, strict=True)
        )

    @cached_property
    def solver(self) -> tuple[SparseSolver, Hyperprior]:
        """For `precondition`. Its basis is rotated, since covariates of scale 1e5 beside ones of
        scale 1 would leave their cross products no digits."""
        candidates = basis.candidates(self.x, np.ones(len(self.x), dtype=bool), 0.0)
        own = basis.rotate(candidates, np.arange(self.x.shape[1]))
        return SparseSolver.of(self.model, self.elimination, own, len(own.x)), hyperprior(
            self.model
        )


@compiled
def recur(
    child: np.ndarray, parent: np.ndarray, weights: np.ndarray, shocks: np.ndarray, transposed: bool
) -> np.ndarray:
    """Solve x[child] = shocks[child] + the sum of weights x[parent], or the transposed system."""
    x = shocks.copy()
    for step in range(len(weights)):
        if transposed:
            link = len(weights) - 1 - step
            x[parent[link]] += weights[link] * x[child[link]]
        else:
            x[child[step]] += weights[step] * x[parent[step]]
    return x
