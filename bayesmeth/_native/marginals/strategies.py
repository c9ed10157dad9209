"""The marginals at one point of theta, by each way of improving on the Gaussian."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesmeth._errors import FitError
from bayesmeth._native.families import BINOMIAL, GAUSSIAN
from bayesmeth._native.marginals import tables
from bayesmeth._native.marginals.full import Conditioner
from bayesmeth._native.marginals.gaussian import Field, Shift
from bayesmeth._native.marginals.levels import SITES_AT_ONCE, SiteTables
from bayesmeth._native.marginals.parameters import Parameters, covariance_with_eta, read_off
from bayesmeth._native.marginals.skew import cubed_covariances, skew_normal
from bayesmeth._native.marginals.tilted import tilted_tables

# A parameter this skewed is beyond the skew-normal family, and has a wall on one side.
LOPSIDED = 1.0
# A site less correlated than this with a parameter adds next to nothing to its skewness.
_FAINT = 0.01
_MOST_SITES_TO_REPAIR = 50_000


class Marginals(NamedTuple):
    sites: SiteTables
    parameters: np.ndarray  # their tables
    mean: np.ndarray  # of the parameters
    sd: np.ndarray
    skewness: np.ndarray  # to first order, whether or not the tables use it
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
        _third_derivatives(field) @ _cubed(covariance_with_eta(field) / parameters.sd),
    )


def _tilted(field: Field, parameters: Parameters) -> Marginals:
    """EP's marginals. To first order in the tilted distributions' cumulants (Opper, Paquet and
    Winther 2013), a parameter's skewness is the sum of the sites' times their correlations cubed.

    Where many sites build one wall EP is far too narrow, and the full Laplace marginal is not.
    """
    gaussian, mean, sd = field.gaussian, parameters.mean, parameters.sd
    sites: SiteTables = partial(tilted_tables, field.engine.observed, gaussian)
    correlation = covariance_with_eta(field) / np.sqrt(gaussian.variance)[:, None] / sd
    if len(correlation) <= SITES_AT_ONCE:
        sites = sites(slice(None)).__getitem__
    near = np.flatnonzero(np.abs(correlation).max(axis=1) > _FAINT)
    skewness = np.zeros(len(sd))
    for first in range(0, len(near), SITES_AT_ONCE):
        some = near[first : first + SITES_AT_ONCE]
        skewness += tables.moments(sites(some))[2] @ _cubed(correlation[some])
    found = Marginals(sites, skew_normal(mean, sd, skewness), mean, sd, skewness)
    if np.abs(skewness).max() > LOPSIDED and len(correlation) <= _MOST_SITES_TO_REPAIR:
        # Contrasts with a walled level mirror it, and must widen with it.
        with suppress(FitError):
            return _with_full_parameters(Conditioner(field), found, np.abs(skewness) > LOPSIDED / 2)
    return found


def _simplified(field: Field, parameters: Parameters) -> Marginals:
    """The simplified Laplace approximation (Rue, Martino and Chopin 2009).

    Let d_j be the third derivative of site j's log likelihood at the mode, and c_j the covariance
    of eta_j with a standardised quantity. The log density of that quantity gains g1 z + g3 z^3 / 6,
    where g3 = sum d_j c_j^3 and g1 = sum d_j (var eta_j - c_j^2) c_j / 2. As in INLA, a skew-normal
    distribution takes g1 for its mean and g3 for its skewness. The expansion's own mean is
    g1 + g3 / 2, which is linear in the quantity.
    """
    gaussian, third, sd = field.gaussian, _third_derivatives(field), parameters.sd
    shift = field.respond((third * gaussian.variance / 2)[:, None], np.zeros((field.size, 1)))
    site_sd = np.sqrt(gaussian.variance)
    site_skewness = cubed_covariances(field, third) / site_sd**3
    site_mean = gaussian.mean + shift.eta[:, 0] - site_sd * site_skewness / 2
    skewness = _plain(field, parameters).skewness
    moved = read_off(field.engine, shift.coefficients, shift.structured)[:, 0]
    mean = parameters.mean + moved - sd * skewness / 2
    return Marginals(
        lambda sites: skew_normal(site_mean[sites], site_sd[sites], site_skewness[sites]),
        skew_normal(mean, sd, skewness),
        mean,
        sd,
        skewness,
        shift,
    )


def _full(field: Field, parameters: Parameters) -> Marginals:
    rough = _simplified(field, parameters)
    # A parameter that moves no site is normal. Noise in its table would spoil the collinear sums.
    informed = np.abs(covariance_with_eta(field)).max(axis=0) > 1e-3 * parameters.sd
    conditioner = Conditioner(field)
    sites = np.array([conditioner.site(*each) for each in enumerate(rough.sites(slice(None)))])
    return _with_full_parameters(conditioner, rough._replace(sites=sites.__getitem__), informed)


def _with_full_parameters(
    conditioner: Conditioner, rough: Marginals, which: np.ndarray
) -> Marginals:
    found, mean, sd = rough.parameters.copy(), rough.mean.copy(), rough.sd.copy()
    for index in np.flatnonzero(which).tolist():
        found[index] = conditioner.parameter(index, found[index])
    mean[which], sd[which], _ = tables.moments(found[which])
    return rough._replace(parameters=found, mean=mean, sd=sd)


def _third_derivatives(field: Field) -> np.ndarray:
    """Of each site's log likelihood at the mode."""
    gaussian, family = field.gaussian, field.engine.observed.family
    if family == BINOMIAL:
        return gaussian.weight * np.tanh(gaussian.mean / 2)
    return np.zeros_like(gaussian.weight) if family == GAUSSIAN else -gaussian.weight


def _cubed(values: np.ndarray) -> np.ndarray:
    return values * values * values


_STRATEGIES = {"gaussian": _plain, "tilted": _tilted, "simplified": _simplified, "full": _full}
