"""Between the samplers' points and the model's own unknowns, in NumPy."""

from typing import NamedTuple

import numpy as np

from bayesmeth._mcmc.guide import Guide, site_weights
from bayesmeth._mcmc.layout import Layout
from bayesmeth._mcmc.process import innovations, recur, transition


class Latent(NamedTuple):
    """One value of the unknowns, with delta by node and zeta by fitted site."""

    coefficients: np.ndarray
    intercept: np.ndarray
    delta: np.ndarray
    zeta: np.ndarray


class Coordinates:
    """The guide's linear map from z to the latent values, at one value of the hyperparameters."""

    def __init__(self, layout: Layout, guide: Guide, theta: np.ndarray) -> None:
        self._layout, self._guide, self._theta = layout, guide, theta
        by_name = layout.by_name(theta)
        self._weight, self._kept = site_weights(layout, by_name, guide.site_precision, np)
        process, iid = guide.process_precision, np.empty(0)
        if layout.model.iid:
            iid = np.exp(by_name["iid.precision"]) + self._weight * guide.site_precision
        if layout.kind:
            weights, variance = transition(layout, by_name)
            process = process + 1 / variance + self._by_node(guide.site_precision)
            self._carried = (weights / variance[:, None] + guide.process_weights) / process[:, None]
        self._precisions = Latent(
            guide.coefficient_precision + np.exp(by_name["covariates.precision"]),
            np.array([guide.intercept_precision + layout.model.intercept_precision]),
            process,
            iid,
        )
        self.log_jacobian = -0.5 * float(np.log(np.concatenate(self._precisions)).sum())

    def latent(self, point: np.ndarray) -> Latent:
        guide, precision = self._guide, self._precisions
        z = Latent(*self._layout.split(point)[1:])
        coefficients = guide.rotation @ _guided(
            precision.coefficients, guide.coefficient_shift, z.coefficients
        )
        intercept = _guided(precision.intercept, self._intercept_shift(coefficients), z.intercept)
        delta, zeta = z.delta, z.zeta
        if delta.size:
            shift = self._process_shift(coefficients, intercept)
            delta = recur(self._carried, _guided(precision.delta, shift, z.delta))
        if zeta.size:
            zeta = _guided(precision.zeta, self._iid_shift(coefficients, intercept, delta), z.zeta)
        return Latent(coefficients, intercept, delta, zeta)

    def point(self, latent: Latent) -> np.ndarray:
        """The inverse of `latent`."""
        guide, (coefficients, intercept, delta, zeta) = self._guide, latent
        values = [coefficients @ guide.rotation, intercept]
        shifts = [guide.coefficient_shift, self._intercept_shift(coefficients)]
        if delta.size:
            values.append(innovations(self._carried, delta))
            shifts.append(self._process_shift(coefficients, intercept))
        if zeta.size:
            values.append(zeta)
            shifts.append(self._iid_shift(coefficients, intercept, delta))
        root = np.sqrt(np.concatenate(self._precisions))
        return np.concatenate([self._theta, np.hstack(values) * root - np.hstack(shifts) / root])

    def _intercept_shift(self, coefficients: np.ndarray) -> np.ndarray:
        return self._guide.intercept_shift - self._guide.intercept_coupling @ coefficients

    def _process_shift(self, coefficients: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        guide = self._guide
        later = guide.process_shift - guide.process_coupling @ np.append(intercept, coefficients)
        return later + self._by_node(self._site_shift(intercept + self._layout.x @ coefficients))

    def _iid_shift(
        self, coefficients: np.ndarray, intercept: np.ndarray, delta: np.ndarray
    ) -> np.ndarray:
        layout = self._layout
        predictor = intercept + layout.x @ coefficients + (delta[layout.node] if delta.size else 0)
        return self._weight * self._site_shift(predictor)

    def _site_shift(self, predictor: np.ndarray) -> np.ndarray:
        return self._guide.site_shift - self._guide.site_precision * predictor

    def _by_node(self, by_site: np.ndarray) -> np.ndarray:
        return np.bincount(self._layout.node, self._kept * by_site, self._layout.n_nodes)


def _guided(precision: np.ndarray, shift: np.ndarray, z: np.ndarray) -> np.ndarray:
    return shift / precision + z / np.sqrt(precision)
