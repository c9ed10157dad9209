"""The marginals at one point of theta, by each way of improving on the Gaussian."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesmeth._native.families import BINOMIAL, GAUSSIAN
from bayesmeth._native.marginals import tables
from bayesmeth._native.marginals.gaussian import Field, Shift
from bayesmeth._native.marginals.parameters import Parameters, covariance_with_eta, read_off
from bayesmeth._native.marginals.skew import cubed_covariances, skew_normal
from bayesmeth._native.marginals.tilted import tilted_tables


class Marginals(NamedTuple):
    """Tables of eta are made for a stretch of sites at a time, as all at once would be large."""

    sites: Callable[[slice], np.ndarray]
    parameters: np.ndarray  # their tables
    mean: np.ndarray  # of the parameters
    sd: np.ndarray
    shift: Shift | None = None  # from the Gaussian's mean to the posterior's, to first order


def plain(field: Field, parameters: Parameters) -> Marginals:
    mean, variance = field.gaussian.mean, field.gaussian.variance
    return Marginals(
        lambda sites: tables.normal(mean[sites], np.sqrt(variance[sites])),
        tables.normal(parameters.mean, parameters.sd),
        parameters.mean,
        parameters.sd,
    )


def tilted(field: Field, parameters: Parameters) -> Marginals:
    sites = partial(tilted_tables, field.engine.observed, field.gaussian)
    return plain(field, parameters)._replace(sites=sites)


def simplified(field: Field, parameters: Parameters) -> Marginals:
    """The simplified Laplace approximation (Rue, Martino and Chopin 2009, section 3.2.3).

    With l''' the third derivatives of the log likelihood at the mode, a quantity q has, to first
    order, its mean moved by sum l'''_j var(eta_j) cov(q, eta_j) / 2 and the third cumulant
    sum l'''_j cov(q, eta_j)^3. A skew-normal distribution takes these, with the Gaussian's variance.
    """
    gaussian, family = field.gaussian, field.engine.observed.family
    third = gaussian.weight * (np.tanh(gaussian.mean / 2) if family == BINOMIAL else -1.0)
    shift = field.respond((third * gaussian.variance / 2)[:, None], np.zeros((field.size, 1)))
    site_mean, site_sd = gaussian.mean + shift.eta[:, 0], np.sqrt(gaussian.variance)
    site_skewness = cubed_covariances(field, third) / site_sd**3
    mean = parameters.mean + read_off(field.engine, shift.coefficients, shift.structured)[:, 0]
    skewness = third @ (covariance_with_eta(field) / parameters.sd) ** 3
    return Marginals(
        lambda sites: skew_normal(site_mean[sites], site_sd[sites], site_skewness[sites]),
        skew_normal(mean, parameters.sd, skewness),
        mean,
        parameters.sd,
        shift,
    )


def marginals(field: Field, parameters: Parameters, strategy: str) -> Marginals:
    if field.engine.observed.family == GAUSSIAN:
        return plain(field, parameters)
    return {"gaussian": plain, "tilted": tilted, "simplified": simplified}[strategy](
        field, parameters
    )
