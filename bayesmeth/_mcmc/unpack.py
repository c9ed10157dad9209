"""From the samplers' points to draws of everything, at every site."""

from dataclasses import dataclass

import numpy as np

from bayesmeth._mcmc.coordinates import Coordinates
from bayesmeth._mcmc.guide import Guide
from bayesmeth._mcmc.layout import Layout
from bayesmeth._mcmc.process import fill_in


@dataclass(frozen=True, eq=False)
class Draws:
    """Arrays by (chain, draw, ...), with sites in design order. `structured` is the linear
    predictor without zeta."""

    theta: np.ndarray
    intercept: np.ndarray
    coefficients: np.ndarray
    delta: np.ndarray | None
    structured: np.ndarray
    linear_predictor: np.ndarray


def unpack(layout: Layout, guide: Guide, points: np.ndarray, rng: np.random.Generator) -> Draws:
    """Sites that were not fitted are drawn from the prior, given the rest of each draw."""
    design, theta = layout.design, layout.split(points)[0]
    values = np.empty_like(points)
    for index in np.ndindex(points.shape[:-1]):
        latent = Coordinates(layout, guide, theta[index]).latent(points[index])
        values[index] = np.concatenate([theta[index], *latent])
    _, coefficients, intercept, at_nodes, zeta = layout.split(values)

    structured = intercept + coefficients @ design.x.T
    delta = None
    if layout.kind:
        delta = fill_in(layout, theta, at_nodes, rng)
        structured += delta
    predictor = structured
    if layout.model.iid:
        sd = np.exp(-np.asarray(layout.by_name(theta)["iid.precision"]) / 2)[..., None]
        predictor = sd * rng.standard_normal(structured.shape)
        predictor[..., design.fitted] = zeta
        predictor += structured
    return Draws(
        theta.copy(), intercept[..., 0].copy(), coefficients.copy(), delta, structured, predictor
    )
