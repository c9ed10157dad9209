"""What a thread or a worker does with one block."""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from bayesmeth._core.kalman import EXPONENT, VOLUME, iid_variances
from bayesmeth._core.lanes import WIDTH
from bayesmeth._core.marginals.gaussian import GaussianFit
from bayesmeth._core.marginals.levels import Levels, mix_levels, tilted_tables
from bayesmeth._errors import FitError
from bayesmeth._genome.blocks import Piece
from bayesmeth._genome.field import Field, Request
from bayesmeth._genome.store import Arrays


class Summary(NamedTuple):
    """log p(y | c + u, theta) near the coefficients c, at each point of theta. It is about

        height + gradient'u - u' gram u / 2 + volume + drift'u.

    Laplace's method takes the mode of the first three terms, and adds the others there: minus half
    the field's log determinant, and its slope. Under EP they are zero.
    """

    height: np.ndarray  # [n]
    gradient: np.ndarray  # [n, p]
    gram: np.ndarray  # [n, p, p]
    volume: np.ndarray  # [n]
    drift: np.ndarray  # [n, p]
    extent: np.ndarray  # [p]: the largest absolute value in each column

    def plus(self, other: "Summary") -> "Summary":
        sums = (a + b for a, b in zip(self[:-1], other[:-1], strict=True))
        return Summary._make([*sums, np.maximum(self.extent, other.extent)])


def summarise(arrays: Arrays, pieces: tuple[Piece, ...], request: Request) -> Summary:
    """NaN where the field has no fit."""
    parts = []
    for sign, sites in pieces:
        field = Field(arrays, sites, request)
        frozen = request.method == "ep" and not field.is_normal
        with np.errstate(invalid="ignore", over="ignore"):
            batches = (_by_ep if frozen else _by_laplace)(field, request)
        n = len(request.theta)
        sums = (sign * np.concatenate(each)[:n] for each in zip(*batches, strict=True))
        extent = np.abs(field.basis.x).max(axis=1, where=field.fitted, initial=0.0)
        parts.append(Summary._make([*sums, extent]))
    return reduce(Summary.plus, parts)


def _batches(theta: np.ndarray) -> list[np.ndarray]:
    return [theta[first : first + WIDTH] for first in range(0, len(theta), WIDTH)]


def _by_laplace(field: Field, request: Request) -> list[tuple[np.ndarray, ...]]:
    found: list[tuple[np.ndarray, ...]] = []
    observed = field.observed
    for batch in _batches(request.theta):
        field.move_to(batch)
        likelihood = field.find_mode(request.tolerance)
        gram, gradient = field.normal_equations()
        totals, drift = field.solver.totals.copy(), np.zeros_like(gradient)
        if not field.is_normal:
            # The volume moves with each site's eta by half its variance times its third derivative.
            centre, y, n = field.own(field.solver.factors.centre), *observed[:2]
            third = field.family.third_derivative(
                y[:, None], n[:, None], field.solver.theta, centre
            )
            pull = field.variances() * third / 2
            drift = field.respond(pull)
        found.append((likelihood + totals[EXPONENT], gradient, gram, totals[VOLUME], drift))
    return found


def _by_ep(field: Field, request: Request) -> list[tuple[np.ndarray, ...]]:
    """EP's evidence is stationary in its factors, so those of the first point serve its
    neighbours, to first order."""
    evidence = field.propagate(request.theta[0], request.tolerance)
    found: list[tuple[np.ndarray, ...]] = []
    rest = evidence - field.solver.totals[:, 0].sum()
    for batch in _batches(request.theta):
        field.move_to(batch)
        gram, gradient = field.normal_equations()
        height = rest + field.solver.totals.sum(axis=0)
        found.append((height, gradient, gram, np.zeros(WIDTH), np.zeros_like(gradient)))
    return found


def _converged(arrays: Arrays, sites: slice, request: Request) -> Field:
    field = Field(arrays, sites, request)
    if not np.isfinite(field.propagate(request.theta[0], request.tolerance)):
        raise FitError(
            "expectation propagation did not converge on a block of sites; give the "
            "hyperparameters or the coefficients tighter priors"
        )
    return field


def levels(
    arrays: Arrays,
    where: tuple[slice, slice],
    request: Request,
    root: np.ndarray,
    threshold: float,
    scores: np.ndarray,
) -> Levels:
    """Of the sites of a block's core. `where` is its first piece and its core, and `root` `root`'
    the coefficients' covariance."""
    sites, core = where
    field = _converged(arrays, sites, request)
    core = slice(core.start - sites.start, core.stop - sites.start)
    mean, variance = field.means()[core, 0].copy(), field.variances(root)[core, 0].copy()
    centre, slope, weight = (each[core, 0] for each in field.solver.factors)
    gaussian = GaussianFit(
        field.solver.theta,
        request.coefficients,
        mean,
        variance,
        slope - weight * (mean - centre),
        weight.copy(),
    )
    observed = field.observed
    observed = observed._replace(value=observed.value[core], size=observed.size[core])
    tables = [partial(tilted_tables, field.family, observed, gaussian)]
    return mix_levels(field.family, len(mean), tables, np.ones(1), threshold, scores)


def walk_sums(arrays: Arrays, pieces: tuple[Piece, ...], request: Request) -> np.ndarray:
    """Of the sum of eta - zeta over the fitted sites: its variance given the coefficients, its
    slope in each of them, and its mean at each point of theta."""
    total = np.zeros(1 + len(request.coefficients) + len(request.theta))
    for sign, sites in pieces:
        field = _converged(arrays, sites, request)
        centre, slope, weight = map(field.own, field.solver.factors)
        means = []
        for batch in _batches(request.theta):
            field.move_to(batch)
            field.filter()
            iid, eta = iid_variances(field.solver), field.means()
            structured = eta - iid * (slope - weight * (eta - centre))
            means.extend(structured[field.fitted].sum(axis=0)[: len(batch)])
        field.move_to(request.theta[:1])
        iid = iid_variances(field.solver)[0]
        # With zeta summed out, a pull of 1 on the rest is a pull of 1 + iid * weight on eta.
        pull = field.fitted[:, None] * (1 + iid * weight)
        slopes = field.respond(pull)[0]
        variance = 2 * field.solver.totals[EXPONENT, 0] - iid * pull[:, 0].sum()
        total += sign * np.array([variance, *slopes, *means])
    return total
