"""The guide: a change of variables under which the posterior is close to a standard normal.

Each latent value has a normal prior given those before it, with precision q and mean m. The
samplers move z, where

    value = (q m + shift) / (q + precision) + z / sqrt(q + precision)

and (precision, shift) is what a Gaussian stand-in for the likelihood says about the value, with
all later ones integrated out. The order is coefficients, intercept, process, iid. The samplers
add the Jacobian, so a poor guide costs time and cannot change the posterior.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cholesky_banded

from bayesmeth._mcmc.layout import Layout
from bayesmeth._mcmc.process import innovations, recur, transition

# Each fitted site's likelihood as exp(shift * eta - precision * eta^2 / 2): (precision, shift).
PseudoObservations = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Guide:
    """A coupling is how fast a shift falls with the intercept or the coefficients.

    The process's part holds what later nodes say. A node's own sites are added at each theta, by
    `site_weights`, because their say changes by orders of magnitude as the noise does.
    """

    rotation: np.ndarray  # [p, p], orthogonal: coefficients = rotation @ (guided values)
    coefficient_precision: np.ndarray
    coefficient_shift: np.ndarray
    intercept_precision: float
    intercept_shift: float
    intercept_coupling: np.ndarray  # [p]
    process_precision: np.ndarray
    process_shift: np.ndarray
    process_coupling: np.ndarray  # [nodes, 1 + p]
    process_weights: np.ndarray  # [nodes, order]: how fast the shift rises with earlier nodes
    site_precision: np.ndarray
    site_shift: np.ndarray


def site_weights(layout: Layout, theta: Mapping[str, Any], precision: Any, math: Any) -> Any:
    """What to multiply the sites' factors by: as they stand, and with zeta integrated out.

    A Gaussian site's factor is per unit of its precision. `math` is NumPy or PyTensor.
    """
    weight = math.exp(theta["response.precision"]) if "response.precision" in theta else 1.0
    if not layout.model.iid:
        return weight, weight
    return weight, weight / (1 + weight * math.exp(-theta["iid.precision"]) * precision)


def rough_observations(layout: Layout) -> PseudoObservations:
    """Each site's empirical logit or log rate, with its large-sample precision."""
    value, size = layout.value, layout.size
    if layout.model.response.family == "gaussian":
        precision, centre = np.ones(len(value)), value
    elif layout.model.response.family == "poisson":
        precision, centre = value + 0.5, np.log((value + 0.5) / size)
    else:
        precision = (value + 0.5) * (size - value + 0.5) / (size + 1)
        centre = np.log((value + 0.5) / (size - value + 0.5))
    return precision, precision * centre


def build_guide(layout: Layout, theta: np.ndarray, observations: PseudoObservations) -> Guide:
    """The guide that makes z exactly standard normal at `theta`, if the stand-in were the truth."""
    by_name = layout.by_name(theta)
    if layout.model.response.family == "gaussian":
        observations = rough_observations(layout)  # which are exact
    site_precision, site_shift = np.maximum(observations[0], 1e-12), observations[1]
    _, kept = site_weights(layout, by_name, site_precision, np)
    precision, shift = kept * site_precision, kept * site_shift

    # The information on (intercept, coefficients) is kept as a square root, rows' rows, because
    # covariates of scale 1e5 beside ones of scale 1 would leave their cross products no digits.
    x = np.column_stack([np.ones(len(shift)), layout.x])
    width, n_nodes = x.shape[1], layout.n_nodes
    rows = [np.zeros((width, width))]
    rows[0][0, 0] = np.sqrt(layout.model.intercept_precision)
    node_precision, node_weights = np.zeros(n_nodes), np.zeros((n_nodes, layout.order))
    messages = np.zeros((n_nodes, 1 + width))
    if layout.kind:
        weights, variance = transition(layout, by_name)
        sums = np.column_stack(
            [np.bincount(layout.node, column, n_nodes) for column in (shift, *precision * x.T)]
        )
        try:
            pivots, carried = _factor(weights, variance, sums[:, 1])
        except LinAlgError:
            pass  # A process too stiff to factor is all but fixed, and needs no guide.
        else:
            node_precision = np.maximum(pivots - 1 / variance - sums[:, 1], 0)
            if layout.order > 1:
                node_weights = pivots[:, None] * carried - weights / variance[:, None]
            messages = recur(carried, sums, transposed=True)
            absorbed = recur(carried, messages[:, 1:] / pivots[:, None])
            messages -= sums
            rows.append(innovations(weights, absorbed) / np.sqrt(variance)[:, None])
            x = x - absorbed[layout.node]
    rows.append(np.sqrt(precision)[:, None] * x)
    root = np.asarray(np.linalg.qr(np.vstack(rows), mode="r"))
    linear = shift @ x
    _, singular, axes = np.linalg.svd(root[1:, 1:])

    return Guide(
        rotation=axes.T,
        coefficient_precision=singular**2,
        coefficient_shift=axes @ (linear[1:] - root[0, 1:] / root[0, 0] * linear[0]),
        intercept_precision=max(root[0, 0] ** 2 - layout.model.intercept_precision, 0.0),
        intercept_shift=linear[0],
        intercept_coupling=root[0, 0] * root[0, 1:],
        process_precision=node_precision,
        process_shift=messages[:, 0],
        process_coupling=messages[:, 1:],
        process_weights=node_weights,
        site_precision=site_precision,
        site_shift=site_shift,
    )


def _factor(
    weights: np.ndarray, variance: np.ndarray, information: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The process's posterior in the prior's form: each node's precision given earlier nodes,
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
