"""Draws from the prior, against the moments that the model's definition gives."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import bayesmeth as bm
from bayesmeth._design.build import build_design
from bayesmeth.studies.prior import draw_from_prior, draw_terms

# Out of order, with a replicate, two chains, and a first site that is not fitted.
SITES = pd.DataFrame(
    {
        "group": ["a", "a", "b", "a", "a", "b", "a"],
        "pos": [40, 1, 5, 12, 12, 30, 10],
        "x": [0.5, -1, 0, 2, 1, 0, 1],
        "total": [9, 0, 30, 4, 5, 2, 7],
        "methylated": [1, 0, 1, 1, 1, 1, 1],
    }
)
BINOMIAL = {"family": "binomial"}
COUNT = 2000


def design_of(*latent, response=BINOMIAL, **covariates):
    covariates = {"formula": "x", "precision": 2, "intercept": {"precision": 4}} | covariates
    return build_design(bm.Model(response=response, covariates=covariates, latent=latent), SITES)


def draws(design, fixed=None):
    rng = np.random.default_rng(1)
    return [draw_from_prior(design, rng, fixed) for _ in range(COUNT)]


def assert_standard_normal(scores):
    """Columns that should be independent N(0, 1)."""
    count, width = scores.shape
    assert np.abs(scores.mean(axis=0)).max() < 4.5 / np.sqrt(count)
    assert np.abs(scores.T @ scores / count - np.eye(width)).max() < 4.5 * np.sqrt(2 / count)


def process_covariance(kind, position, fitted):
    """Of one chain, at precision 0.5."""
    if kind == "rw1":
        offset = position - position[fitted][0]
        same_side = np.outer(offset, offset) > 0
        return 100 + 2 * same_side * np.minimum.outer(abs(offset), abs(offset))
    if kind == "ou":
        return 2 * np.exp(-0.1 * abs(np.subtract.outer(position, position)))
    # Yule and Walker, for partial autocorrelations of 0.8 and -0.5.
    correlations = [1, 0.8]
    for _ in range(2):
        correlations.append(0.8 * 1.5 * correlations[-1] - 0.5 * correlations[-2])
    node = np.unique(position, return_inverse=True)[1]
    return 2 * np.array(correlations)[abs(np.subtract.outer(node, node))]


@pytest.mark.parametrize(
    "process", [{"kind": "rw1"}, {"kind": "ou", "decay": 0.1}, {"kind": "ar", "pacf": [0.8, -0.5]}]
)
def test_the_linear_predictor_has_the_covariance_of_the_model(process):
    design = design_of(process | {"by": "group", "precision": 0.5}, {"kind": "iid", "precision": 9})
    covariance = 1 / 4 + design.x @ design.x.T / 2 + np.eye(len(SITES)) / 9
    for chain in (0, 1):
        rows = np.flatnonzero(design.segment == chain)
        covariance[np.ix_(rows, rows)] += process_covariance(
            process["kind"], design.position[rows], design.fitted[rows]
        )
    eta = np.array([truth.linear_predictor for truth in draws(design)])
    assert_standard_normal(np.linalg.solve(np.linalg.cholesky(covariance), eta.T).T)


def test_hyperparameters_follow_their_priors():
    latent = {"kind": "ou", "precision": {"pc": [2, 0.1]}}
    by_ou = draws(design_of(latent, precision={"gamma": [3, 0.5]}))
    found = pd.DataFrame(truth.parameters for truth in by_ou)
    by_ar = draws(design_of({"kind": "ar", "precision": 1}))
    pacf = np.array([truth.parameters["ar.pacf1"] for truth in by_ar])
    for sample, law in [
        (found["covariates.precision"], stats.gamma(3, scale=2)),
        (found["x"], stats.t(6, scale=np.sqrt(0.5 / 3))),
        (found["ou.precision"] ** -0.5, stats.expon(scale=2 / np.log(10))),
        (np.log(found["ou.decay"]), stats.norm(0, np.sqrt(5))),
        (np.log((1 + pacf) / (1 - pacf)), stats.norm(0, np.sqrt(1 / 0.15))),
    ]:
        assert stats.kstest(sample, law.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    "response",
    [
        BINOMIAL,
        {"family": "poisson", "value": "methylated", "exposure": "total"},
        {"family": "gaussian", "value": "methylated", "precision": 4},
    ],
)
def test_observations_have_their_family_s_mean_and_variance(response):
    design = design_of(response=response)
    eta, size = 0.5 - 0.3 * design.x[:, 0], design.size
    mean, variance = {
        "binomial": (size * expit(eta), size * expit(eta) * expit(-eta)),
        "poisson": (size * np.exp(eta),) * 2,
        "gaussian": (eta, np.full(len(eta), 1 / 4)),
    }[response["family"]]
    values = np.array([truth.value for truth in draws(design, {"Intercept": 0.5, "x": -0.3})])
    assert_standard_normal((values - mean)[:, design.fitted] / np.sqrt(variance[design.fitted]))


@given(st.integers(0, 2**32), st.none() | st.floats(-5, 5))
def test_the_intercept_includes_the_walk_s_mean(seed, intercept):
    design = design_of({"kind": "rw1", "by": "group", "precision": 1})
    fixed = {} if intercept is None else {"Intercept": intercept}
    truth = draw_from_prior(design, np.random.default_rng(seed), fixed)
    rest = truth.linear_predictor - truth.parameters["x"] * design.x[:, 0]
    assert rest[design.fitted].mean() == pytest.approx(truth.parameters["Intercept"], abs=1e-9)
    assert fixed.items() <= truth.parameters.items()


def test_a_rate_beyond_floating_point_is_refused():
    design = design_of(response={"family": "poisson", "value": "methylated"})
    with pytest.raises(bm.InputError, match="too large to simulate"):
        draw_from_prior(design, np.random.default_rng(1), {"Intercept": 800})


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        # Chances of x, pos and x:pos.
        ({"inclusion": {"x": 0.2}, "always": ["pos"]}, [0.2, 1, 0.5]),
        ({"heredity": "strong"}, [1 / 2, 1 / 2, 1 / 8]),
        ({"heredity": "weak"}, [1 / 2, 1 / 2, 3 / 8]),
        ({"heredity": "strong", "inclusion": {"beta": [1, 1]}}, [1 / 2, 1 / 2, 1 / 4]),
        ({"max_terms": 1}, [1 / 4, 1 / 4, 1 / 4]),
    ],
)
def test_terms_follow_the_prior_over_models(prior, expected):
    design, rng = design_of(formula="x * pos", **prior), np.random.default_rng(1)
    shares = np.mean([draw_terms(design, rng) for _ in range(COUNT)], axis=0)
    np.testing.assert_allclose(shares, expected, atol=4 * 0.5 / np.sqrt(COUNT))


def test_a_seed_gives_the_released_order_of_draws():
    """The coefficients, the intercept, and then the independent term."""
    design = design_of({"kind": "iid", "precision": 9})
    truth = draw_from_prior(design, np.random.default_rng(1))
    slope, intercept, *noise = np.random.default_rng(1).standard_normal(2 + len(SITES))
    expected = intercept / 2 + design.x[:, 0] * slope / np.sqrt(2) + np.divide(noise, 3)
    np.testing.assert_allclose(truth.linear_predictor, expected)
