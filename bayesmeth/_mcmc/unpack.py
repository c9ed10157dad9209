"""From the samplers' points to draws of everything, at every site."""

from dataclasses import dataclass

import numpy as np

from bayesmeth._mcmc.guide import Coordinates, Preconditioner
from bayesmeth._mcmc.layout import Layout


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
