"""The marginals at one point of theta, by each way of improving on the Gaussian."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bayesmeth._native.families import BINOMIAL, GAUSSIAN
from bayesmeth._native.marginals import tables
from bayesmeth._native.marginals.full import Conditioner
from bayesmeth._native.marginals.gaussian import Field, Shift
from bayesmeth._native.marginals.levels import SITES_AT_ONCE, SiteTables
from bayesmeth._native.marginals.parameters import Parameters, covariance_with_eta, read_off
from bayesmeth._native.marginals.skew import cubed_covariances, skew_normal
from bayesmeth._native.marginals.tilted import tilted_tables

# A site less correlated than this with a parameter adds next to nothing to its skewness.
_FAINT = 0.01


class Marginals(NamedTuple):
    sites: SiteTables
    parameters: np.ndarray  # their tables
    mean: np.ndarray  # of the parameters
    sd: np.ndarray
    shift: Shift | None = None  # from the Gaussian's mean to the posterior's, to first order


def marginals(field: Field, parameters: Parameters, strategy: str) -> Marginals:
    exact = field.engine.observed.family == GAUSSIAN
    return _STRATEGIES["gaussian" if exact else strategy](field, parameters)


def _plain(field: Field, parameters: Parameters) -> Marginals:
    mean, variance = field.gaussian.mean, field.gaussian.variance
    return Marginals(
        lambda sites: tables.normal(mean[sites], np.sqrt(variance[sites])),
        tables.normal(parameters.mean, parameters.sd),
        parameters.mean,
        parameters.sd,
    )


def _tilted(field: Field, parameters: Parameters) -> Marginals:
    """EP's marginals. To first order in the tilted distributions' cumulants (Opper, Paquet and
    Winther 2013), a parameter's skewness is the sum of the sites' times their correlations cubed.
    """
    gaussian, sd = field.gaussian, parameters.sd
    sites = partial(tilted_tables, field.engine.observed, gaussian)
    correlation = covariance_with_eta(field) / np.sqrt(gaussian.variance)[:, None] / sd
    if len(correlation) <= SITES_AT_ONCE:
        sites = sites(slice(None)).__getitem__
    near = np.flatnonzero(np.abs(correlation).max(axis=1) > _FAINT)
    skewness = np.zeros(len(sd))
    for first in range(0, len(near), SITES_AT_ONCE):
        some = near[first : first + SITES_AT_ONCE]
        skewness += tables.moments(sites(some))[2] @ _cubed(correlation[some])
    return Marginals(sites, skew_normal(parameters.mean, sd, skewness), parameters.mean, sd)


def _simplified(field: Field, parameters: Parameters) -> Marginals:
    """The simplified Laplace approximation (Rue, Martino and Chopin 2009).

    Let d_j be the third derivative of site j's log likelihood at the mode, and c_j the covariance
    of eta_j with a standardised quantity. The log density of that quantity gains g1 z + g3 z^3 / 6,
    where g3 = sum d_j c_j^3 and g1 = sum d_j (var eta_j - c_j^2) c_j / 2. As in INLA, a skew-normal
    distribution takes g1 for its mean and g3 for its skewness. The expansion's own mean is
    g1 + g3 / 2, which is linear in the quantity.
    """
    gaussian, family, sd = field.gaussian, field.engine.observed.family, parameters.sd
    third = gaussian.weight * (np.tanh(gaussian.mean / 2) if family == BINOMIAL else -1.0)
    shift = field.respond((third * gaussian.variance / 2)[:, None], np.zeros((field.size, 1)))
    site_sd = np.sqrt(gaussian.variance)
    site_skewness = cubed_covariances(field, third) / site_sd**3
    skewness = third @ _cubed(covariance_with_eta(field) / sd)
    site_mean = gaussian.mean + shift.eta[:, 0]
    mean = parameters.mean + read_off(field.engine, shift.coefficients, shift.structured)[:, 0]
    site_mean, mean = site_mean - site_sd * site_skewness / 2, mean - sd * skewness / 2
    return Marginals(
        lambda sites: skew_normal(site_mean[sites], site_sd[sites], site_skewness[sites]),
        skew_normal(mean, sd, skewness),
        mean,
        sd,
        shift,
    )


def _full(field: Field, parameters: Parameters) -> Marginals:
    rough, informed = _simplified(field, parameters), covariance_with_eta(field) / parameters.sd
    conditioner = Conditioner(field)
    sites = np.array([conditioner.site(*each) for each in enumerate(rough.sites(slice(None)))])
    found, mean, sd = rough.parameters.copy(), rough.mean.copy(), rough.sd.copy()
    # A parameter that moves no site is normal. Noise in its table would spoil the collinear sums.
    for index in np.flatnonzero(np.abs(informed).max(axis=0) > 1e-3):
        found[index] = conditioner.parameter(index, found[index])
        mean[index], sd[index] = np.ravel(tables.moments(found[index][None])[:2])
    return Marginals(sites.__getitem__, found, mean, sd, rough.shift)


def _cubed(values: np.ndarray) -> np.ndarray:
    return values * values * values


_STRATEGIES = {"gaussian": _plain, "tilted": _tilted, "simplified": _simplified, "full": _full}
