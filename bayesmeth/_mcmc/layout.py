"""The unknowns of a design as the samplers hold them."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from bayesmeth._design.design import Design
from bayesmeth._errors import InputError
from bayesmeth.model.spec import Model, components
from bayesmeth.terms.base import Nodes, Term

_FORMS = {
    "pymc": {"family": ["to_pymc"], "term": ["conditionals"], "prior": ["to_pymc"]},
    "stan": {"family": ["stan"], "term": ["conditionals", "stan"], "prior": ["stan"]},
}


def check_forms(model: Model, backend: str) -> None:
    """Refuse a model that "pymc" or "stan" cannot state.

    An inherited form does not count, since it would state the parent's density without a word.
    """
    parts: list[tuple[str, str, Any]] = [("family", model.response.family, model.response)]
    parts += [("term", term.kind, term) for term in model.latent]
    parts += [("prior", h.prior, h.distribution) for h in model.hyperparameters() if h.distribution]
    library = "PyMC" if backend == "pymc" else "Stan"
    for sort, name, part in parts:
        if missing := [form for form in _FORMS[backend][sort] if form not in vars(type(part))]:
            raise InputError(
                f"the {sort} {name!r} has no form in {library}; define {' and '.join(missing)} "
                f"in the class {type(part).__name__}, or use the method 'laplace' or 'ep'"
            )


class TermLayout(NamedTuple):
    """A term is structured, or else noise: independent from site to site."""

    term: Term
    nodes: Nodes
    size: int
    rows: slice  # among the nodes of all structured terms

    @property
    def is_noise(self) -> bool:
        return self.nodes.of_site is None

    def at_sites(self, values: Any) -> Any:
        return values if self.is_noise else values[self.nodes.of_site]

    def conditionals(self, xp: Any, theta: Sequence[Any]) -> tuple[Any, Any]:
        """Weights by (node, lag), or None if there are no lags, and each node's variance."""
        weights, variance = self.term.conditionals(xp, theta, self.nodes.gap, self.nodes.history)
        return xp.stack(weights, axis=1) if weights else None, variance


class Layout:
    """The fitted sites, and the nodes of each term that bear on them.

    A point of the samplers' space holds the free hyperparameters, and then a value of z for each
    coefficient, the intercept, and each node of each term. The model lists its noise last.
    """

    def __init__(self, design: Design) -> None:
        self.design, self.model, self.free = design, design.model, design.free
        fitted, family = design.fitted, design.model.response
        self.value, self.size, self.x = design.value[fitted], design.size[fitted], design.x[fitted]
        self.terms: list[TermLayout] = []
        self.n_nodes = 0
        for term in self.model.latent:
            nodes, first = term.nodes(design.places), self.n_nodes
            self.n_nodes += 0 if nodes.of_site is None else len(nodes.gap)
            size = len(self.value) if nodes.of_site is None else len(nodes.gap)
            self.terms.append(TermLayout(term, nodes, size, slice(first, self.n_nodes)))
        self.order = max((each.nodes.order for each in self.terms), default=0)
        # A normal likelihood's information is taken to grow as the exponential of its first theta.
        self.has_precision = family.is_normal and bool(family.hyperparameters())

        self.block_sizes = (len(self.free), self.x.shape[1], 1, *(each.size for each in self.terms))
        self.dimension = sum(self.block_sizes)
        self._blocks = list(pairwise(accumulate(self.block_sizes, initial=0)))
        self._fixed = [
            [None if h.fixed is None else np.float64(h.internal(h.fixed)) for h in own]
            for own in (part.hyperparameters() for part in components(self.model))
        ]

    def split(self, point: np.ndarray) -> list[np.ndarray]:
        """The blocks of a point, or of points on the last axis."""
        return [point[..., start:stop] for start, stop in self._blocks]

    def by_component(self, free: Any) -> list[list[Any]]:
        """The theta of the family, the covariates and each term, given the free values in turn."""
        given = iter(free)
        return [[next(given) if fixed is None else fixed for fixed in own] for own in self._fixed]
