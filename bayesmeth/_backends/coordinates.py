"""The map from the samplers' coordinates to the model's own values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayesmeth._backends.layout import Layout, Links, recur
from bayesmeth._core.laplace import move_to
from bayesmeth._core.solver import assemble
from bayesmeth.terms.base import at_sites

# The preconditioner: a change of variables that brings the posterior near a standard normal.
#
# Each latent value has a normal prior given those before it, with precision q and mean m. The
# samplers move z, where
#
#     value = (q m + shift) / (q + precision) + z / sqrt(q + precision)
#
# and (precision, shift) is what a Gaussian stand-in for the likelihood says about the value, with
# all later ones integrated out. The order is coefficients, intercept, nodes, noise. The samplers
# add the Jacobian, so a poor preconditioner costs time and cannot change the posterior.

# Each fitted site's likelihood as exp(shift * eta - precision * eta^2 / 2): (precision, shift).
PseudoObservations = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """A coupling is how fast a shift falls with an earlier value.

    The nodes' part holds what later nodes say. A node's own sites are added at each theta, because
    their say changes by orders of magnitude as the noise does.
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
    link_coupling: np.ndarray
    site_precision: np.ndarray  # per unit of the family's precision, if it has one
    site_shift: np.ndarray


def rough_observations(layout: Layout, theta: np.ndarray) -> PseudoObservations:
    """The likelihood's curvature near each site's own maximum. For a normal one this is exact."""
    family, y, n = layout.model.response, layout.value, layout.size
    centre = family.initial_eta(y, n)
    precision = family.derivatives(y, n, layout.by_component(theta)[0], centre)[1].clip(0)
    return precision, precision * (centre - layout.offset)


def precondition(
    layout: Layout, theta: np.ndarray, observations: PseudoObservations
) -> Preconditioner:
    """It makes z exactly standard normal at `theta`, if the stand-in is the truth."""
    of_family, _, *of_terms = layout.by_component(theta)
    if layout.model.response.is_normal:
        observations = rough_observations(layout, theta)
    precision, shift = np.maximum(observations[0], 1e-12), observations[1]
    solver, prior = layout.solver
    move_to(solver, prior, np.array([theta], dtype=float))
    solver.factors.weight[:], solver.factors.slope[:] = precision[:, None], shift[:, None]
    assemble(solver)
    track, rank, forth = solver.track, layout.elimination.rank, np.linalg.inv(solver.basis.back)

    # The information on (intercept, coefficients) is taken to a square root in the solver's basis.
    gram = np.tril(solver.normal.gram[..., 0])
    scale = np.sqrt(np.abs(gram.diagonal())).clip(1e-150)
    values, vectors = np.linalg.eigh(np.nan_to_num(gram / scale / scale[:, None]))
    rows = np.sqrt(values.clip(1e-15))[:, None] * vectors.T * scale @ forth
    first = np.sqrt(layout.model.intercept_precision) * np.eye(1, len(rows))
    root = np.asarray(np.linalg.qr(np.vstack([first, rows]), mode="r"))
    linear = solver.normal.gradient[:, 0] @ forth
    _, singular, axes = np.linalg.svd(root[1:, 1:])

    own, kept, x = (
        _OwnSites(layout, np.bincount),
        track.shrink[:, 0],
        [np.ones(len(shift)), *layout.x.T],
    )
    of_columns = np.column_stack([own.by_node(kept * precision * column) for column in x])
    of_nodes, of_links = own.information(kept * precision)
    unit = np.exp(of_family[0]) if layout.has_precision else 1.0
    return Preconditioner(
        rotation=axes.T,
        coefficient_precision=singular**2,
        coefficient_shift=axes @ (linear[1:] - root[0, 1:] / root[0, 0] * linear[0]),
        intercept_precision=max(root[0, 0] ** 2 - layout.model.intercept_precision, 0.0),
        intercept_shift=linear[0],
        intercept_coupling=root[0, 0] * root[0, 1:],
        node_precision=np.maximum(track.information[rank, 0] - of_nodes, 0),
        node_shift=track.linear[rank, 0] - own.by_node(kept * shift),
        node_coupling=track.border[rank, :, 0] @ forth - of_columns,
        link_coupling=track.coupling[::-1, 0] - of_links,
        site_precision=precision / unit,
        site_shift=shift / unit,
    )


class _OwnSites(NamedTuple):
    """Sums over the sites that belong to each node."""

    layout: Layout
    sum_by: Any

    def by_node(self, by_site: Any) -> Any:
        layout = self.layout
        if not layout.n_nodes:
            return np.empty(0)
        return self.sum_by(layout.site_node[:, 0], by_site * layout.site_load[:, 0], layout.n_nodes)

    def information(self, weight: Any) -> tuple[Any, Any]:
        """On each node, and on each link."""
        layout, loads = self.layout, self.layout.site_load.T
        of_links = np.zeros(len(layout.source))
        for link, load in zip(layout.site_link.T, loads[1:], strict=True):
            of_links = of_links + self.sum_by(link, weight * (loads[0] * load), len(layout.source))
        return self.by_node(weight * loads[:1].sum(axis=0)), of_links


class Coordinates:
    """The preconditioner's linear map from z to the latent values, at one value of theta.

    Both come as lists: the coefficients, the intercept, the nodes and the noise. A subclass that
    replaces `xp`, `recur` and `sum_by` builds the same map in PyTensor.
    """

    xp: Any = np
    sum_by: Any = staticmethod(np.bincount)

    @staticmethod
    def recur(links: Links, weights: Any, shocks: Any) -> Any:
        return recur(*links, weights, shocks, False)

    def __init__(self, layout: Layout, preconditioner: Preconditioner, theta: Any) -> None:
        self._layout, self._given, xp, given = layout, preconditioner, self.xp, preconditioner
        self._of_family, (log_precision,), *of_terms = layout.by_component(theta)
        self.weights, self.variance, self.noise = layout.prior(xp, of_terms)
        self._unit = xp.exp(self._of_family[0]) if layout.has_precision else 1.0
        # It multiplies the sites' factors, to integrate the noise out.
        self._kept = self._unit / (1 + self._unit * self.noise * given.site_precision)
        self._own = _OwnSites(layout, self.sum_by)
        of_nodes, of_links = self._own.information(self._kept * given.site_precision)
        nodes, child = 1 / self.variance + given.node_precision + of_nodes, layout.links.child
        self._carried = (
            self.weights / self.variance[child] - given.link_coupling - of_links
        ) / nodes[child]
        self._precisions = [
            xp.exp(log_precision) + given.coefficient_precision,
            np.array([given.intercept_precision + layout.model.intercept_precision]),
            nodes,
            1 / self.noise + self._unit * given.site_precision if layout.model.iid else np.empty(0),
        ]

    @property
    def log_jacobian(self) -> Any:
        blocks = zip(self._precisions, self._layout.block_sizes[1:], strict=True)
        return -0.5 * sum(self.xp.log(precision).sum() for precision, size in blocks if size)

    def latent(self, z: Sequence[Any]) -> list[Any]:
        values: list[Any] = []
        for block, (own, precision) in enumerate(zip(z, self._precisions, strict=True)):
            if not self._layout.block_sizes[1 + block]:
                values.append(np.empty(0))
                continue
            value = self._shift(values) / precision + own / self.xp.sqrt(precision)
            if block == 0:
                value = self.xp.dot(self._given.rotation, value)
            elif block == 2 and len(self._layout.source):
                value = self.recur(self._layout.links, self._carried, value)
            values.append(value)
        return values

    def shocks(self, weights: Any, nodes: Any) -> Any:
        """What `recur` turns into these values."""
        (child, parent), n = self._layout.links, self._layout.n_nodes
        return nodes - self.sum_by(child, weights * nodes[parent], n) if len(child) else nodes

    def standardised(self, latent: Sequence[np.ndarray]) -> np.ndarray:
        """The inverse of `latent`, with the blocks joined."""
        shocks = latent[0] @ self._given.rotation, latent[1], self.shocks(self._carried, latent[2])
        blocks = []
        for k, (own, root) in enumerate(
            zip([*shocks, latent[3]], map(np.sqrt, self._precisions), strict=True)
        ):
            blocks.append(own * root - self._shift(latent[:k]) / root if len(own) else own)
        return np.concatenate(blocks)

    def predictor(self, latent: Sequence[Any]) -> Any:
        """At the fitted sites, from the coefficients, the intercept and any of the next blocks."""
        layout = self._layout
        total = latent[1][0] + self.xp.dot(layout.x, latent[0])
        if len(latent) > 2:
            total = total + layout.at_sites(latent[2])
        return total + latent[3] if len(latent) > 3 and layout.model.iid else total

    def remainder(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The log likelihood less its stand-in, but for a constant, and its gradient in z."""
        layout, given, family = self._layout, self._given, self._layout.model.response
        eta = self.predictor(
            self.latent(layout.split(np.append(np.zeros(len(layout.free)), z))[1:])
        )
        at = layout.value, layout.size, self._of_family, eta + layout.offset
        shift, precision = self._unit * given.site_shift, self._unit * given.site_precision
        value = family.log_kernel(*at).sum() - eta @ (shift - precision * eta / 2)
        return value, self._transposed(family.derivatives(*at)[0] - shift + precision * eta)

    def _transposed(self, slope: np.ndarray) -> np.ndarray:
        """A gradient in the predictor as one in z: the steps of `latent`, backwards."""
        layout, given, precisions = self._layout, self._given, self._precisions
        noise = slope[: layout.block_sizes[-1]]
        slope = slope * self._kept / self._unit
        loaded = (layout.site_load * slope[:, None]).ravel()
        nodes = np.bincount(layout.site_node.ravel(), loaded, layout.n_nodes).astype(float)
        nodes = recur(*layout.links, self._carried, nodes, True)
        of_shifts = nodes / precisions[2]
        own = (of_shifts[layout.site_node[:, :1]] * layout.site_load[:, :1]).sum(axis=1)
        slope = slope - self._kept * given.site_precision * own
        linear = -of_shifts @ given.node_coupling
        intercept = linear[:1] + slope.sum()
        coefficients = linear[1:] + slope @ layout.x
        coefficients -= given.intercept_coupling * intercept / precisions[1]
        blocks = coefficients @ given.rotation, intercept, nodes, noise
        return np.concatenate([a / np.sqrt(b) for a, b in zip(blocks, precisions, strict=True)])

    def _shift(self, earlier: Sequence[Any]) -> Any:
        """Of the block that follows these."""
        given, xp = self._given, self.xp
        if not earlier:
            return given.coefficient_shift
        if len(earlier) == 1:
            return given.intercept_shift - (given.intercept_coupling * earlier[0]).sum()
        by_site = given.site_shift - given.site_precision * self.predictor(earlier)
        if len(earlier) == 3:
            return self._unit * by_site
        coupled = xp.dot(given.node_coupling, xp.concatenate([earlier[1], earlier[0]]))
        return self._own.by_node(self._kept * by_site) + given.node_shift - coupled


# From the samplers' points to draws of everything, at every site.


@dataclass(frozen=True, eq=False)
class Draws:
    """Arrays by (chain, draw, ...), with sites in design order. `delta` is the sum of the terms but
    the noise, and `structured` the linear predictor without the noise. The walks' means over the
    fitted sites are in `intercept`, and not in `delta`."""

    theta: np.ndarray
    intercept: np.ndarray
    coefficients: np.ndarray
    nodes: np.ndarray  # of all sites, joined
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
    theta, coefficients, intercept, at_nodes, noise = layout.split(values)
    intercept = intercept + design.prior_means[0]
    coefficients = design.prior_means[1:] + coefficients * design.prior_scales

    delta, nodes = None, [at_nodes[..., :0]]
    of_terms = layout.by_component(np.moveaxis(theta, -1, 0))[2:]
    for each, own in zip(layout.terms, of_terms, strict=False):
        term, places = each.term, design.places_of(each.term)
        nodes.append(term.fill_in(own, places, at_nodes[..., each.rows], rng))
        added = at_sites(
            nodes[-1], term.nodes(places, np.ones_like(places.fitted)).of_site, places.times
        )
        if term.has_level:
            level = (added @ (design.fitted / design.fitted.sum()))[..., None]
            added, intercept = np.subtract(added, level, out=added), intercept + level
        delta = _plus(added, delta)
    predictor = structured = _plus(
        _plus(intercept + coefficients @ design.x.T, delta), design.offset
    )
    if iid := design.model.iid:
        predictor = _plus(iid.fill_in(of_terms[-1], design.places, noise, rng), structured)
    joined = np.concatenate(nodes, axis=-1)
    return Draws(
        theta.copy(), intercept[..., 0], coefficients, joined, delta, structured, predictor
    )


def _plus(total: np.ndarray, more: np.ndarray | None) -> np.ndarray:
    """In place, since these arrays can take a gigabyte each."""
    return total if more is None else np.add(total, more, out=total)
