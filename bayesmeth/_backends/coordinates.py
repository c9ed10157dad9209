"""The unknowns of a design as the samplers hold them, and the map to the model's own."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cholesky_banded

from bayesmeth._design.design import Design
from bayesmeth._errors import InputError
from bayesmeth.model.spec import Model, components
from bayesmeth.terms.base import Nodes, Term, recur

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


# The preconditioner: a change of variables that brings the posterior near a standard normal.
#
# Each latent value has a normal prior given those before it, with precision q and mean m. The
# samplers move z, where
#
#     value = (q m + shift) / (q + precision) + z / sqrt(q + precision)
#
# and (precision, shift) is what a Gaussian stand-in for the likelihood says about the value, with
# all later ones integrated out. The order is coefficients, intercept, terms. The samplers add the
# Jacobian, so a poor preconditioner costs time and cannot change the posterior.

# Each fitted site's likelihood as exp(shift * eta - precision * eta^2 / 2): (precision, shift).
PseudoObservations = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """A coupling is how fast a shift falls with the intercept or the coefficients.

    The nodes' part holds what later nodes say. A node's own sites are added at each theta, by
    `_site_weights`, because their say changes by orders of magnitude as the noise does.
    """

    rotation: np.ndarray  # [p, p], orthogonal: coefficients = rotation @ (their values)
    coefficient_precision: np.ndarray
    coefficient_shift: np.ndarray
    intercept_precision: float
    intercept_shift: float
    intercept_coupling: np.ndarray  # [p]
    node_precision: np.ndarray
    node_shift: np.ndarray
    node_coupling: np.ndarray  # [nodes, 1 + p]
    node_weights: np.ndarray  # [nodes, order]: how fast the shift rises with earlier nodes
    site_precision: np.ndarray  # per unit of the family's precision, if it has one
    site_shift: np.ndarray


def _site_weights(
    layout: Layout, unit: Any, priors: Sequence[tuple[Any, Any]], precision: Any
) -> list[Any]:
    """Entry k multiplies the sites' factors, to integrate out the noise from term k on."""
    weights = [unit]
    for each, (_, variance) in zip(layout.terms[::-1], priors[::-1], strict=True):
        later = weights[0]
        weights.insert(0, later / (1 + later * variance * precision) if each.is_noise else later)
    return weights


def rough_observations(layout: Layout, theta: np.ndarray) -> PseudoObservations:
    """The likelihood's curvature near each site's own maximum. For a normal one this is exact."""
    family, y, n = layout.model.response, layout.value, layout.size
    centre = family.initial_eta(y, n)
    precision = family.derivatives(y, n, layout.by_component(theta)[0], centre)[1]
    return precision, precision * centre


def precondition(
    layout: Layout, theta: np.ndarray, observations: PseudoObservations
) -> Preconditioner:
    """It makes z exactly standard normal at `theta`, if the stand-in is the truth and at most one
    term is structured. With more, each is treated as if it alone explained its sites."""
    of_family, _, *of_terms = layout.by_component(theta)
    if layout.model.response.is_normal:
        observations = rough_observations(layout, theta)
    unit = np.exp(of_family[0]) if layout.has_precision else 1.0
    site_precision, site_shift = np.maximum(observations[0] / unit, 1e-12), observations[1] / unit
    priors = [each.conditionals(np, own) for each, own in zip(layout.terms, of_terms, strict=True)]
    kept = _site_weights(layout, unit, priors, site_precision)[0]
    precision, shift = kept * site_precision, kept * site_shift

    # The information on (intercept, coefficients) is kept as a square root, rows' rows, because
    # covariates of scale 1e5 beside ones of scale 1 would leave their cross products no digits.
    x = np.column_stack([np.ones(len(shift)), layout.x])
    width, n_nodes = x.shape[1], layout.n_nodes
    rows = [np.zeros((width, width))]
    rows[0][0, 0] = np.sqrt(layout.model.intercept_precision)
    node_precision, node_weights = np.zeros(n_nodes), np.zeros((n_nodes, layout.order))
    messages = np.zeros((n_nodes, 1 + width))
    for each, (weights, variance) in zip(layout.terms[::-1], priors[::-1], strict=True):
        if (node := each.nodes.of_site) is None:
            continue
        weights = np.empty((each.size, 0)) if weights is None else weights
        sums = np.column_stack(
            [np.bincount(node, column, each.size) for column in (shift, *precision * x.T)]
        )
        information = np.bincount(node, precision, each.size)
        try:
            pivots, carried = _factor(weights, variance, information)
        except LinAlgError:
            continue  # A process too stiff to factor is all but fixed, and needs no help.
        node_precision[each.rows] = np.maximum(pivots - 1 / variance - information, 0)
        if (order := each.nodes.order) > 1:
            node_weights[each.rows, :order] = (
                pivots[:, None] * carried - weights / variance[:, None]
            )
        passed = recur(carried, sums, transposed=True)
        absorbed = recur(carried, passed[:, 1:] / pivots[:, None])
        messages[each.rows] = passed - sums
        rows.append(_innovations(weights, absorbed) / np.sqrt(variance)[:, None])
        x = x - absorbed[node]
    rows.append(np.sqrt(precision)[:, None] * x)
    root = np.asarray(np.linalg.qr(np.vstack(rows), mode="r"))
    linear = shift @ x
    _, singular, axes = np.linalg.svd(root[1:, 1:])

    return Preconditioner(
        rotation=axes.T,
        coefficient_precision=singular**2,
        coefficient_shift=axes @ (linear[1:] - root[0, 1:] / root[0, 0] * linear[0]),
        intercept_precision=max(root[0, 0] ** 2 - layout.model.intercept_precision, 0.0),
        intercept_shift=linear[0],
        intercept_coupling=root[0, 0] * root[0, 1:],
        node_precision=node_precision,
        node_shift=messages[:, 0],
        node_coupling=messages[:, 1:],
        node_weights=node_weights,
        site_precision=site_precision,
        site_shift=site_shift,
    )


def _innovations(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The shocks that `recur` turns into `values`, which may have columns."""
    shocks = values.copy()
    for lag in range(1, weights.shape[1] + 1):
        shocks[lag:] -= (weights[lag:, lag - 1] * values[:-lag].T).T
    return shocks


def _factor(
    weights: np.ndarray, variance: np.ndarray, information: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A term's posterior in the prior's form: each node's precision given earlier nodes,
    and its weights on them. This is the banded Cholesky factor taken from the last node back."""
    n, order = weights.shape
    taps = np.column_stack([np.ones(n), -weights])[::-1] / np.sqrt(variance)[::-1, None]
    band = np.zeros((order + 1, n))
    band[0] = information[::-1]
    for i in range(min(order + 1, n)):
        for j in range(i, order + 1):
            band[j - i, i:] += (taps[:, i] * taps[:, j])[: n - i]
    factor = cholesky_banded(band, lower=True, check_finite=False)[:, ::-1]
    return factor[0] ** 2, -(factor[1:] / factor[0]).T


class Coordinates:
    """The preconditioner's linear map from z to the latent values, at one value of theta.

    Both come as lists: the coefficients, the intercept, and the nodes of each term. A subclass
    that replaces `xp`, `recur` and `sum_by_node` builds the same map in PyTensor.
    """

    xp: Any = np
    recur: Any = staticmethod(recur)
    sum_by_node: Any = staticmethod(np.bincount)

    def __init__(self, layout: Layout, preconditioner: Preconditioner, theta: Any) -> None:
        self._layout, self._given, xp, given = layout, preconditioner, self.xp, preconditioner
        of_family, (log_precision,), *of_terms = layout.by_component(theta)
        pairs = zip(layout.terms, of_terms, strict=True)
        self.priors = [each.conditionals(xp, own) for each, own in pairs]
        self._of_family = of_family
        self._unit = xp.exp(of_family[0]) if layout.has_precision else 1.0
        self._kept = _site_weights(layout, self._unit, self.priors, given.site_precision)[1:]
        self._precisions = [
            xp.exp(log_precision) + given.coefficient_precision,
            np.array([given.intercept_precision + layout.model.intercept_precision]),
        ]
        self._carried: list[Any] = [None, None]  # the weights of each block on its earlier nodes
        for k, (each, (weights, variance)) in enumerate(
            zip(layout.terms, self.priors, strict=True)
        ):
            precision = 1 / variance + self._from_sites(k, given.site_precision)
            if not each.is_noise:
                precision = precision + given.node_precision[each.rows]
            if weights is not None:
                later = given.node_weights[each.rows, : each.nodes.order]
                weights = (weights / variance[:, None] + later) / precision[:, None]
            self._precisions.append(precision)
            self._carried.append(weights)

    @property
    def log_jacobian(self) -> Any:
        return -0.5 * sum(self.xp.log(precision).sum() for precision in self._precisions)

    def latent(self, z: Sequence[Any]) -> list[Any]:
        values: list[Any] = []
        for own, precision, carried in zip(z, self._precisions, self._carried, strict=True):
            value = self._shift(values) / precision + own / self.xp.sqrt(precision)
            if not values:
                value = self.xp.dot(self._given.rotation, value)
            values.append(value if carried is None else self.recur(carried, value))
        return values

    def standardised(self, latent: Sequence[np.ndarray]) -> np.ndarray:
        """The inverse of `latent`, with the blocks joined."""
        blocks = []
        for k, value in enumerate([latent[0] @ self._given.rotation, *latent[1:]]):
            carried, root = self._carried[k], np.sqrt(self._precisions[k])
            shocks = value if carried is None else _innovations(carried, value)
            blocks.append(shocks * root - self._shift(latent[:k]) / root)
        return np.concatenate(blocks)

    def predictor(self, latent: Sequence[Any]) -> Any:
        """At the fitted sites, from the coefficients, the intercept and any of the first terms."""
        terms = zip(self._layout.terms, latent[2:], strict=False)
        fixed = latent[1][0] + self.xp.dot(self._layout.x, latent[0])
        return sum((each.at_sites(values) for each, values in terms), fixed)

    def remainder(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The log likelihood less its stand-in, but for a constant, and its gradient in z."""
        layout, given, family = self._layout, self._given, self._layout.model.response
        eta = self.predictor(
            self.latent(layout.split(np.append(np.zeros(len(layout.free)), z))[1:])
        )
        at = layout.value, layout.size, self._of_family, eta
        shift, precision = self._unit * given.site_shift, self._unit * given.site_precision
        value = family.log_kernel(*at).sum() - eta @ (shift - precision * eta / 2)
        return value, self._transposed(family.derivatives(*at)[0] - shift + precision * eta)

    def _transposed(self, slope: np.ndarray) -> np.ndarray:
        """A gradient in the predictor as one in z: the steps of `latent`, backwards."""
        layout, given = self._layout, self._given
        blocks, linear = [], np.zeros(1 + layout.x.shape[1])
        for k, each in reversed(list(enumerate(layout.terms))):
            precision, carried = self._precisions[2 + k], self._carried[2 + k]
            own = slope if each.is_noise else self.sum_by_node(each.nodes.of_site, slope, each.size)
            own = own if carried is None else recur(carried, own, transposed=True)
            blocks.append(own / np.sqrt(precision))
            slope = slope - self._kept[k] * given.site_precision * each.at_sites(own / precision)
            if not each.is_noise:
                linear -= (own / precision) @ given.node_coupling[each.rows]
        intercept = linear[:1] + slope.sum()
        coefficients = linear[1:] + slope @ layout.x
        coefficients -= given.intercept_coupling * intercept / self._precisions[1]
        blocks.append(intercept / np.sqrt(self._precisions[1]))
        blocks.append(coefficients @ given.rotation / np.sqrt(self._precisions[0]))
        return np.concatenate(blocks[::-1])

    def _shift(self, earlier: Sequence[Any]) -> Any:
        """Of the block that follows these."""
        given, xp, k = self._given, self.xp, len(earlier) - 2
        if not earlier:
            return given.coefficient_shift
        if len(earlier) == 1:
            return given.intercept_shift - (given.intercept_coupling * earlier[0]).sum()
        own = self._from_sites(k, given.site_shift - given.site_precision * self.predictor(earlier))
        if (each := self._layout.terms[k]).is_noise:
            return own
        coupled = xp.dot(given.node_coupling[each.rows], xp.concatenate([earlier[1], earlier[0]]))
        return own + given.node_shift[each.rows] - coupled

    def _from_sites(self, k: int, by_site: Any) -> Any:
        each, kept = self._layout.terms[k], self._kept[k] * by_site
        return kept if each.is_noise else self.sum_by_node(each.nodes.of_site, kept, each.size)


# From the samplers' points to draws of everything, at every site.


@dataclass(frozen=True, eq=False)
class Draws:
    """Arrays by (chain, draw, ...), with sites in design order. `delta` is the sum of the
    structured terms, and `structured` the linear predictor without the noise."""

    theta: np.ndarray
    intercept: np.ndarray
    coefficients: np.ndarray
    delta: np.ndarray | None
    structured: np.ndarray
    linear_predictor: np.ndarray


def unpack(
    layout: Layout, preconditioner: Preconditioner, points: np.ndarray, rng: np.random.Generator
) -> Draws:
    """Sites that were not fitted are drawn from the prior, given the rest of each draw."""
    design, values = layout.design, np.empty_like(points)
    for index in np.ndindex(points.shape[:-1]):
        theta, *z = layout.split(points[index])
        values[index] = np.concatenate(
            [theta, *Coordinates(layout, preconditioner, theta).latent(z)]
        )
    theta, coefficients, intercept, *at_nodes = layout.split(values)

    delta = noise = None
    of_terms = layout.by_component(np.moveaxis(theta, -1, 0))[2:]
    for each, own, drawn in zip(layout.terms, of_terms, at_nodes, strict=True):
        filled = each.term.fill_in(own, design.places, drawn, rng)
        if each.is_noise:
            noise = _plus(filled, noise)
        else:
            delta = _plus(filled, delta)
    structured = _plus(intercept + coefficients @ design.x.T, delta)
    predictor = structured if noise is None else _plus(noise, structured)
    return Draws(
        theta.copy(), intercept[..., 0].copy(), coefficients.copy(), delta, structured, predictor
    )


def _plus(total: np.ndarray, more: np.ndarray | None) -> np.ndarray:
    """In place, since these arrays can take a gigabyte each."""
    return total if more is None else np.add(total, more, out=total)
