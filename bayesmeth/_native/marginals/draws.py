"""Joint draws: the Gaussian's at each point of theta, each quantity carried to its own marginal."""

from typing import NamedTuple

import numpy as np

from bayesmeth._native import processes
from bayesmeth._native.marginals import tables
from bayesmeth._native.marginals.gaussian import Field, Shift
from bayesmeth._native.marginals.mixture import Mixture, Part
from bayesmeth._native.marginals.parameters import mean_structured, read_off, walk_weights
from bayesmeth._native.marginals.points import stratified_normals


class Draws(NamedTuple):
    parameters: np.ndarray  # [draws, p]
    eta: np.ndarray  # [draws with sites, T]
    structured: np.ndarray  # eta without zeta
    delta: np.ndarray | None


def draw(
    mixture: Mixture, point: np.ndarray, with_sites: np.ndarray, rng: np.random.Generator
) -> Draws:
    """A draw at each of the points numbered in `point`. Those marked get the sites too."""
    engine = mixture.engine
    p, n_sites = engine.problem.basis.x.shape
    parameters = np.empty((len(point), p))
    eta, structured, delta = np.empty((3, with_sites.sum(), n_sites))
    for index in np.unique(point):
        part, here = mixture.parts[index], point == index
        normals = stratified_normals(rng, p + 1, here.sum())
        deviations = part.parameters.root @ normals
        if (whole := with_sites[here]).any():
            field = Field(engine, part.gaussian)
            drawn = field.draw(field.coefficients_from(normals[:p, whole]), rng)
            deviations[:, whole] = read_off(engine, drawn.coefficients, drawn.structured)
            rows = here[with_sites]
            eta[rows], structured[rows], delta[rows] = _carry_sites(field, part, drawn)
        scores = np.ascontiguousarray(deviations.T / part.parameters.sd)
        tables.carry(part.marginals.parameters, scores)
        parameters[here] = scores
    if (weights := walk_weights(engine)) is not None:
        delta -= (delta @ weights)[:, None]
    has_process = engine.steps.process != processes.NONE
    return Draws(parameters, eta, structured, delta if has_process else None)


def _carry_sites(field: Field, part: Part, drawn: Shift) -> tuple[np.ndarray, ...]:
    """eta goes to its marginal, and its parts follow by their regression on it."""
    gaussian, shift = part.gaussian, part.marginals.shift
    eta = np.ascontiguousarray(drawn.eta.T / np.sqrt(gaussian.variance))
    tables.carry(part.marginals.sites(slice(None)), eta)
    centre, base, coefficients = gaussian.mean, mean_structured(field), gaussian.coefficients
    if shift is not None:
        centre, base = centre + shift.eta.T, base + shift.structured.T
        coefficients = coefficients + shift.coefficients.T
    # zeta's share is its variance over that of eta given the other sites.
    zeta_share = field.iid_variance * (1 / gaussian.variance - gaussian.weight)
    follows = 1 - zeta_share.clip(0, 1)
    # The draw's own arrays are reused: they are large, and fresh memory is slow.
    change, structured = drawn.eta.T, drawn.structured.T
    np.subtract(eta, change, out=change)
    change *= follows
    structured += change
    structured += base - follows * centre
    delta = np.matmul(drawn.coefficients.T + coefficients, field.basis.x, out=change)
    return eta, structured, np.subtract(structured, delta, out=delta)
