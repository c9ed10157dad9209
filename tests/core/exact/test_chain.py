"""The grid filter, against rules that share nothing with it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, logsumexp

from bayesmeth._core.exact.grid import Realisation, filtered
from bayesmeth._core.likelihood import observations
from bayesmeth.families import Binomial
from tests.core.exact import brute_force

BINOMIAL, NO_THETA = Binomial(family="binomial"), np.zeros((1, 8))


def covariance_of(transition, noise):
    """Of delta, where delta_t - a_t delta_(t-1) has variance q_t."""
    spread = np.linalg.inv(np.eye(len(noise)) - np.diag(transition[1:], -1))
    return spread * noise @ spread.T


def on_grid(y, n, offset, transition, noise, iid, level=0):
    """The guide is the Gaussian at the mode, by damped Newton steps on dense matrices."""
    y, n, offset, transition, noise = (
        np.array(each, dtype=float) for each in (y, n, offset, transition, noise)
    )
    prior = covariance_of(transition, noise) + iid * np.eye(len(y))
    eta = np.log((y + 0.5) / (n - y + 0.5))
    for _ in range(40):
        weight = n * expit(eta) * expit(-eta)
        shift = y - n * expit(eta) + weight * eta
        mean = np.linalg.solve(np.eye(len(y)) + prior * weight, offset + prior @ shift)
        eta += np.clip(mean - eta, -0.7, 0.7)
    chain = Realisation(offset, transition, noise, float(iid), NO_THETA, weight, shift)
    return filtered(BINOMIAL, observations(BINOMIAL, y, n), chain, level)


def summed_out(y, n, eta, iid):
    """One site's log likelihood at each eta, with its iid term summed out."""
    z = np.linspace(-9, 9, 73)
    terms = stats.binom.logpmf(y, n, expit(eta[:, None] + np.sqrt(iid) * z)) + stats.norm.logpdf(z)
    return logsumexp(terms, axis=1) + np.log(z[1] - z[0])


@settings(max_examples=25)
@given(
    y=st.lists(st.integers(0, 4), min_size=3, max_size=3),
    a=st.lists(st.sampled_from([-0.95, 0.0, 0.5, 1.0]), min_size=2, max_size=2),
    q=st.lists(st.sampled_from([1e-9, 1e-3, 0.03, 0.2, 1.0]), min_size=2, max_size=2),
    iid=st.sampled_from([0.0, 1e-6, 0.05, 1.0]),
    offset=st.lists(st.floats(-3, 3), min_size=3, max_size=3),
)
def test_three_sites_equal_a_product_rule(y, a, q, iid, offset):
    transition, noise = np.array([0.0, *a]), np.array([1.0, *q])
    covariance = covariance_of(transition, noise) + iid * np.eye(3)
    expected = brute_force.normal_expectation(
        brute_force.binomial(y, 4), covariance, np.array(offset), nodes=41
    )
    assert on_grid(y, [4] * 3, offset, transition, noise, iid) == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("iid", [0.0, 1.5])
@pytest.mark.parametrize("step_sd", [0.1, 0.4, 3.0])
def test_a_long_walk_of_mostly_zeros_equals_a_filter_on_one_fine_lattice(step_sd, iid):
    rng = np.random.default_rng(1)
    n = rng.integers(1, 12, 60)
    y = rng.binomial(n, expit(rng.normal(-4, 1.5, 60)))
    spacing = min(0.8 * step_sd, 0.3)
    x = np.arange(-40 * max(step_sd, 0.7), 14, spacing)
    kernel, density = stats.norm.pdf(x[:, None], x, step_sd) * spacing, stats.norm.pdf(x, 0, 3)
    for t in range(60):
        density = (kernel @ density if t else density) * np.exp(summed_out(y[t], n[t], x, iid))
    found = on_grid(y, n, np.zeros(60), [0] + [1] * 59, [9] + [step_sd**2] * 59, iid)
    assert found == pytest.approx(np.log(density.sum() * spacing), abs=1e-4)


@pytest.mark.parametrize("noise", [0.0, 1e-12])
@pytest.mark.parametrize("rate", [0.0, 0.05])
def test_a_rigid_walk_is_one_shared_level(rate, noise):
    y = np.random.default_rng(2).binomial(5, rate, 200)
    x = np.arange(-80, 10, 0.02)
    level = sum(count * summed_out(k, 5, x, 0.3) for k, count in enumerate(np.bincount(y)) if count)
    expected = logsumexp(level + stats.norm.logpdf(x, 0, 10)) + np.log(0.02)
    found = on_grid(y, [5] * 200, np.zeros(200), [0] + [1] * 199, [100] + [noise] * 199, 0.3, 1)
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("y", [0, 1, 12_000, 35_000])
def test_a_deep_site_between_huge_gaps(y):
    x = np.arange(-900, 900, 0.002)
    eta = np.clip(x, -700, 30)
    terms = stats.binom.logpmf(y, 35_000, expit(eta)) + stats.norm.logpdf(x, 40, 100)
    found = on_grid([y], [35_000], [40], [0], [100**2 - 1], 1)
    assert found == pytest.approx(logsumexp(terms) + np.log(0.002), abs=1e-5)


def test_a_field_too_wide_for_any_grid_gives_no_number():
    one = np.ones(1)
    chain = Realisation(0 * one, 0 * one, 1e12 * one, 0.0, NO_THETA, 0 * one, 0 * one)
    assert np.isnan(filtered(BINOMIAL, observations(BINOMIAL, 0 * one, one), chain, 0))
