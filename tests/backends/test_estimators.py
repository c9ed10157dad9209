import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import bayesmeth as bm
from bayesmeth._backends.estimators import autocorrelation_time, bridge


def correlated_normals(rng, shape, rho):
    """Stationary AR(1) along the first axis, with standard normal margins."""
    noise = rng.standard_normal(shape)
    noise[1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise, axis=0)


def log_gamma_kernel(x):
    """Of the logs of Gamma(2) variables, which integrates to 1, plus 7."""
    return (2 * x - np.exp(x)).sum(axis=-1) + 7


def log_gamma_draws(rng, shape, rho=0.0):
    return np.log(stats.gamma.ppf(stats.norm.cdf(correlated_normals(rng, shape, rho)), 2))


@pytest.mark.parametrize("rho", [0.0, 0.9])
def test_autocorrelation_time_of_an_autoregression(rho):
    series = correlated_normals(np.random.default_rng(0), 200_000, rho)
    assert autocorrelation_time(series) == pytest.approx((1 + rho) / (1 - rho), rel=0.12)


@pytest.mark.parametrize("rho", [0.0, 0.8])
def test_the_bridge_is_unbiased_and_its_error_is_the_real_spread(rho):
    rng, n = np.random.default_rng(1), 100
    found = [
        bm.bridge_sampling(
            log_gamma_draws(rng, (2000, 4), rho), log_gamma_kernel, vectorized=True, seed=seed
        )
        for seed in range(n)
    ]
    values, se = np.array([[each.log_evidence, each.se] for each in found]).T
    assert abs(values.mean() - 7) < 4 * values.std() / np.sqrt(n)
    assert 1 / 1.35 < np.sqrt(np.mean(se**2)) / values.std() < 1.35


@given(st.floats(-1e6, 1e6), st.integers(0, 99))
def test_a_constant_in_the_density_comes_out_in_the_evidence(constant, seed):
    rng = np.random.default_rng(seed)
    at_posterior, at_proposal = rng.normal(0.5, 1, 300), rng.normal(-0.5, 1, 500)
    plain, shifted = (bridge(at_posterior + c, at_proposal + c) for c in (0, constant))
    assert shifted.log_evidence - constant == pytest.approx(plain.log_evidence, abs=1e-6)
    assert abs(plain.log_evidence) < 5 * plain.se


def test_bounded_support_chains_and_a_proposal_of_the_users():
    draws = np.random.default_rng(2).beta(2, 5, size=(4, 1000, 1))

    def log_density(point):
        return np.log(point[0] * (1 - point[0]) ** 4) if 0 < point[0] < 1 else -np.inf

    for proposal in (None, stats.uniform()):
        found = bm.bridge_sampling(draws, log_density, proposal=proposal, seed=1)
        assert abs(found.log_evidence - np.log(1 / 30)) < 4 * found.se < 0.08


def test_a_proposal_that_does_not_follow_a_long_walk_is_refused():
    walks = np.random.default_rng(3).standard_normal((1000, 300)).cumsum(axis=1)

    def log_density(x):
        return stats.norm.logpdf(np.diff(x, prepend=0)).sum(axis=1)

    with pytest.raises(bm.FitError, match="overlap"):
        bm.bridge_sampling(walks, log_density, vectorized=True, seed=1)


def test_a_density_without_its_jacobian_is_refused():
    draws = log_gamma_draws(np.random.default_rng(4), (4000, 2))
    with pytest.raises(bm.FitError, match="Jacobian"):
        bm.bridge_sampling(draws, lambda x: log_gamma_kernel(x) - x.sum(), seed=1)


@pytest.mark.parametrize(
    ("prior_sd", "truth", "near"), [(0.1, -2.9041, -2.9041), (1000, -7.8267, -2.4)]
)
def test_the_harmonic_mean_is_right_only_when_the_data_say_little(prior_sd, truth, near):
    variance = 1 / (1 + prior_sd**-2)
    draws = np.random.default_rng(5).normal(2 * variance, np.sqrt(variance), 10**6)
    with pytest.warns(bm.BayesmethWarning, match="unreliable"):
        found = bm.harmonic_mean(draws, lambda z: stats.norm.logpdf(2, z), vectorized=True)
    if truth == near:
        assert abs(found.log_evidence - truth) < 4 * found.se < 0.002
    else:
        # The terms have a tail like 1 / x, so one draw in a few hundred runs would move it 3 nats.
        assert truth + 2 < found.log_evidence < near + 0.5


@pytest.mark.parametrize(
    ("draws", "function", "error", "expected"),
    [
        (np.zeros((4, 1000)), np.sum, bm.InputError, "4 draws a chain"),
        ({"a": 1}, np.sum, bm.InputError, "not an array"),
        (np.full(200, np.nan), np.sum, bm.InputError, "NaN"),
        (np.ones((200, 2)), np.sum, bm.FitError, "never moves"),
        (
            np.sin(np.arange(400.0)).reshape(200, 2),
            np.negative,
            bm.InputError,
            "one number a point",
        ),
        (np.sin(np.arange(200.0)), lambda x: np.nan, bm.FitError, "NaN"),
    ],
)
def test_bad_input(draws, function, error, expected):
    with pytest.raises(error, match=expected):
        bm.bridge_sampling(draws, function)
