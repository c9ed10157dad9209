"""The log likelihood of each fitted site at each draw."""

from collections.abc import Mapping

import numpy as np
from scipy.special import expit, gammaln, logsumexp, roots_hermitenorm

from bayesmeth._design.design import Design

_CELLS_AT_ONCE = 2**13
_NEWTON_STEPS = 200


def log_likelihood(
    design: Design, predictor: np.ndarray, parameters: Mapping[str, np.ndarray]
) -> np.ndarray:
    """log p(y | linear predictor), by (chain, draw, fitted site), with all constants."""
    value, size = design.value[design.fitted], design.size[design.fitted]
    family = design.model.response.family
    if family == "gaussian":
        return _log_normal(value - predictor, variance_of(design, parameters, "response"))
    return log_constant(family, value, size) + _log_kernel(family, value, size, predictor)


def log_likelihood_without_iid(
    design: Design, structured: np.ndarray, parameters: Mapping[str, np.ndarray]
) -> np.ndarray:
    """The same given the predictor without zeta, which is integrated out.

    Leaving out a site takes all information on its zeta along, so only this form suits LOO.
    """
    if design.model.iid is None:
        return log_likelihood(design, structured, parameters)
    value, size = design.value[design.fitted], design.size[design.fitted]
    family = design.model.response.family
    variance = variance_of(design, parameters, "iid")
    if family == "gaussian":
        return _log_normal(
            value - structured, variance + variance_of(design, parameters, "response")
        )
    means = structured.reshape(-1, len(value))
    variances = np.broadcast_to(variance, (*structured.shape[:-1], 1)).reshape(-1, 1)
    result = np.empty_like(means)
    rows = max(1, _CELLS_AT_ONCE // len(value))
    for start in range(0, len(means), rows):
        part = slice(start, start + rows)
        result[part] = _log_integral(family, value, size, means[part], variances[part])
    return log_constant(family, value, size) + result.reshape(structured.shape)


def variance_of(design: Design, parameters: Mapping[str, np.ndarray], owner: str) -> np.ndarray:
    name = f"{owner}.precision"
    fixed = next(each.fixed for each in design.model.hyperparameters() if each.name == name)
    return 1 / np.asarray(parameters[name] if fixed is None else fixed)[..., None]


def _log_normal(residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return -0.5 * (residual**2 / variance + np.log(2 * np.pi * variance))


def log_constant(family: str, value: np.ndarray, size: np.ndarray) -> np.ndarray:
    if family == "binomial":
        return gammaln(size + 1) - gammaln(value + 1) - gammaln(size - value + 1)
    return value * np.log(size) - gammaln(value + 1)


def _log_kernel(family: str, value: np.ndarray, size: np.ndarray, eta: np.ndarray) -> np.ndarray:
    if family == "binomial":
        return value * eta - size * (np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))))
    return value * eta - size * np.exp(np.minimum(eta, 500))


def _log_integral(
    family: str, value: np.ndarray, size: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Gauss-Hermite quadrature about the integrand's mode, scaled by its curvature there."""
    mode, curvature = _mode(family, value, size, mean, variance)
    # A count of zero cuts the normal off within about one unit, however wide the normal is.
    nodes, weights = roots_hermitenorm(
        int(min(8 + 8 * np.sqrt(variance.max()) + variance.max(), 300))
    )
    nodes, weights = nodes[:, None, None], weights[:, None, None]
    eta = mode + nodes / np.sqrt(curvature)
    terms = _log_kernel(family, value, size, eta) + _log_normal(eta - mean, variance)
    return logsumexp(terms + nodes**2 / 2 + np.log(weights), axis=0) - 0.5 * np.log(curvature)


def _mode(
    family: str, value: np.ndarray, size: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method, with a limit on the step that halves whenever the direction turns."""
    eta, limit, previous = mean, np.full(mean.shape, 2.0), np.zeros(mean.shape)
    for _ in range(_NEWTON_STEPS):
        level = expit(eta) if family == "binomial" else np.exp(np.minimum(eta, 500))
        curvature = size * level * (1 - level if family == "binomial" else 1) + 1 / variance
        step = (value - size * level - (eta - mean) / variance) / curvature
        if np.max(step**2 * curvature) < 1e-4:
            break
        limit = np.where(step * previous < 0, limit / 2, limit)
        previous = np.clip(step, -limit, limit)
        eta = eta + previous
    return eta, curvature
