"""The marginals at one point of theta, by each way of improving on the Gaussian."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from bayesmeth._core.kalman import EXPONENT
from bayesmeth._core.lanes import WIDTH, allocate
from bayesmeth._core.laplace import MAX_STEPS, newton
from bayesmeth._core.likelihood import VALUE, Factors
from bayesmeth._core.marginals import tables
from bayesmeth._core.marginals.gaussian import (
    LatentField,
    LinearParameters,
    Shift,
    covariance_with_eta,
    read_off,
    skew_normal,
    skewness_from_others,
    with_parameter,
)
from bayesmeth._core.marginals.levels import SITES_AT_ONCE, SiteTables, corrected_tables
from bayesmeth._errors import FitError

# The full Laplace approximation to a marginal (Tierney and Kadane 1986).
#
# The quantity is held at eight values, one in each lane, and the rest of the field is integrated
# out by Laplace's method around its conditional mode. For all sites that costs O(T^2).

MOST_SITES = 5000
_FIRST_SCORES = np.linspace(-4.0, 4.0, WIDTH)
# A spline follows the log density until it has fallen by _DEEP, and must see it fall by _ENOUGH.
_ENOUGH, _DEEP = 4.5, 40.0
_PIN = 1e6  # how much more precise than the marginal is the factor that holds a site
_NEWTON_TOLERANCE = 6e-4


class Conditioner:
    """Makes tables of marginals. `guess` is a rough table, which says where to look first.

    To Newton's method it is a `Solver`: the field's, with one quantity held.
    """

    def __init__(self, field: LatentField):
        self.field, solver = field, field.solver
        # The field's own factors stay centred on 0, so the expansions are kept apart.
        centre, slope, self.mean = allocate(3, len(solver.mean))
        self.factors = Factors(centre, slope, solver.factors.weight)
        self.theta, self.totals, self._no_pull = solver.theta, allocate(2), allocate(field.size)

    def site(self, t: int, guess: np.ndarray) -> np.ndarray:
        family, (value, size, offset, *_) = self.field.engine.family, self.field.engine.observed

        def own(eta: np.ndarray) -> np.ndarray:
            return family.log_kernel(value[t], size[t], self.theta[:, 0], offset[t] + eta)

        return _table(partial(self._log_density, partial(self._hold_site, t)), guess, own)

    def parameter(self, index: int, guess: np.ndarray) -> np.ndarray:
        hold = partial(self._hold_parameter, index)
        return _table(partial(self._log_density, hold), guess, np.zeros_like)

    def _log_density(self, hold: Callable[..., np.ndarray], values: np.ndarray) -> np.ndarray:
        """From the joint mode. A lane that does not converge gives NaN."""
        self._hold, likelihood = partial(hold, values), self.field.engine.problem.likelihood
        self.factors.centre[:] = self.mean[:] = self.field.gaussian.mean[:, None]
        newton(self, likelihood, _NEWTON_TOLERANCE, 0, MAX_STEPS)
        return likelihood.state[VALUE].copy()

    def factorise(self) -> None:
        centre, slope, weight = self.factors
        pull = slope + weight * centre
        constant = -0.5 * np.einsum("tl,tl->l", slope + pull, centre)
        self._next = self._hold(pull)
        self.totals[EXPONENT] += constant

    def find_means(self) -> None:
        self.mean[:] = self._next

    def _hold_site(self, t: int, values: np.ndarray, pull: np.ndarray) -> np.ndarray:
        """The conditional mean under the factors. Their log integral goes into `totals`."""
        pin = _PIN / self.field.gaussian.variance[t]
        self.factors.weight[t] += pin
        pull[t] += pin * values
        eta = self.field.respond(pull, self._no_pull).eta
        self.factors.weight[t] -= pin
        self.totals[:] = self.field.solver.totals
        self.totals[EXPONENT] -= 0.5 * pin * values**2
        return eta

    def _hold_parameter(self, index: int, values: np.ndarray, pull: np.ndarray) -> np.ndarray:
        free = self.field.respond(pull, self._no_pull)
        self.totals[:] = self.field.solver.totals
        along = with_parameter(self.field, index)
        mean, variance = (read_off(self.field.engine, each)[index] for each in (free, along))
        self.totals -= 0.5 * np.array([(values - mean) ** 2 / variance, np.log(variance)])
        return free.eta + along.eta * (values - mean) / variance


def _table(
    log_density: Callable[[np.ndarray], np.ndarray],
    guess: np.ndarray,
    known: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """A spline through the log density less its `known` part, with straight tails."""
    values, logs = _explore(log_density, np.interp(_FIRST_SCORES, tables.SCORES, guess))
    spline, margin = CubicSpline(values, logs - known(values)), 0.6 * np.ptp(values)
    grid, step = np.linspace(values[0] - margin, values[-1] + margin, 400, retstep=True)
    inside = grid.clip(values[0], values[-1])
    fine = spline(inside) + known(inside)
    # Beyond the last values the density falls as it does between the last two, or faster.
    for end, inner in ((0, 1), (-1, -2)):
        rate = (logs[end] - logs[inner]) / abs(values[end] - values[inner])
        beyond = np.sign(values[end] - values[inner]) * (grid - values[end])
        fine += 1.2 * min(rate, 0.0) * beyond.clip(0)
    fine, table = (fine - fine.max()).clip(-200), np.empty(len(tables.SCORES))
    tables.from_grid(grid[0], step, fine, np.exp(fine), table)
    return table


def _explore(
    log_density: Callable[[np.ndarray], np.ndarray], wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add values on each side where the density has not fallen yet, or falls off a cliff."""
    values, logs, steps = np.empty(0), np.empty(0), np.arange(1, WIDTH + 1) / (WIDTH + 1)
    for _ in range(12):
        values, first = np.unique(np.append(values, wanted), return_index=True)
        logs = np.append(logs, np.nan_to_num(log_density(wanted), nan=-np.inf))[first]
        if not np.isfinite(top := logs.max()):
            break
        kept = np.flatnonzero(logs > top - _DEEP)
        for end, side in ((kept[0], -1), (kept[-1], 1)):
            if logs[end] > top - _ENOUGH:
                cliff = 0 <= end + side < len(values)
                far = values[end + side] - values[end] if cliff else side * 1.5 * np.ptp(values)
                wanted = values[end] + far * steps
                break
        else:
            # The peak must be resolved too: a cliff's edge can be sharp.
            high = np.maximum(logs[:-1], logs[1:]) > top - 2
            drops = np.where(high, np.abs(np.diff(logs)), 0.0)
            if drops.max() < 6:
                return values[kept], logs[kept]
            widest = drops.argmax()
            wanted = values[widest] + (values[widest + 1] - values[widest]) * steps
    raise FitError("the full Laplace approximation did not converge; use the method 'ep'")


# A parameter this skewed is beyond the skew-normal family, and has a wall on one side.
LOPSIDED = 1.0
_MOST_SITES_TO_REPAIR = 50_000


class Marginals(NamedTuple):
    sites: SiteTables
    parameters: np.ndarray  # their tables
    mean: np.ndarray  # of the parameters
    sd: np.ndarray
    skewness: np.ndarray  # to first order, whether or not the tables use it
    shift: Shift | None = None  # from the Gaussian's mean to the posterior's, to first order


def marginals(field: LatentField, parameters: LinearParameters, strategy: str) -> Marginals:
    exact = field.engine.family.is_normal
    return _STRATEGIES["gaussian" if exact else strategy](field, parameters)


def _plain(field: LatentField, parameters: LinearParameters) -> Marginals:
    mean, variance = field.gaussian.mean, field.gaussian.variance
    return Marginals(
        lambda sites: tables.normal(mean[sites], np.sqrt(variance[sites])),
        tables.normal(parameters.mean, parameters.sd),
        parameters.mean,
        parameters.sd,
        _third_derivatives(field) @ _cubed(covariance_with_eta(field) / parameters.sd),
    )


def _tilted(field: LatentField, parameters: LinearParameters) -> Marginals:
    """EP's marginals. To first order in the tilted distributions' cumulants (Opper, Paquet and
    Winther 2013), a parameter's skewness is the sum of the sites' times their correlations cubed.

    Where many sites build one wall EP is far too narrow, and the full Laplace marginal is not.
    """
    gaussian, mean, sd = field.gaussian, parameters.mean, parameters.sd
    sites = corrected_tables(field)
    correlation = covariance_with_eta(field) / np.sqrt(gaussian.variance)[:, None] / sd
    if len(correlation) <= SITES_AT_ONCE:
        sites = sites(slice(None)).__getitem__
    skewness = (gaussian.third * gaussian.variance**1.5) @ _cubed(correlation)
    found = Marginals(sites, skew_normal(mean, sd, skewness), mean, sd, skewness)
    if np.abs(skewness).max() > LOPSIDED and len(correlation) <= _MOST_SITES_TO_REPAIR:
        # Contrasts with a walled level mirror it, and must widen with it.
        with suppress(FitError):
            return _with_full_parameters(Conditioner(field), found, np.abs(skewness) > LOPSIDED / 2)
    return found


def _simplified(field: LatentField, parameters: LinearParameters) -> Marginals:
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
    site_skewness = third * site_sd**3 + skewness_from_others(
        gaussian._replace(third=third), field.cubed_covariances
    )
    site_mean = gaussian.mean + shift.eta[:, 0] - site_sd * site_skewness / 2
    skewness = _plain(field, parameters).skewness
    moved = read_off(field.engine, shift)[:, 0]
    mean = parameters.mean + moved - sd * skewness / 2
    return Marginals(
        lambda sites: skew_normal(site_mean[sites], site_sd[sites], site_skewness[sites]),
        skew_normal(mean, sd, skewness),
        mean,
        sd,
        skewness,
        shift,
    )


def _full(field: LatentField, parameters: LinearParameters) -> Marginals:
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


def _third_derivatives(field: LatentField) -> np.ndarray:
    """Of each site's log likelihood at the mode."""
    gaussian, (value, size, offset, *_) = field.gaussian, field.engine.observed
    eta = offset + gaussian.mean
    return field.engine.family.third_derivative(value, size, gaussian.theta[:, 0], eta)


def _cubed(values: np.ndarray) -> np.ndarray:
    return values * values * values


_STRATEGIES = {"gaussian": _plain, "tilted": _tilted, "simplified": _simplified, "full": _full}
