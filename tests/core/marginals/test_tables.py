"""Tables of quantiles against closed forms and adaptive quadrature."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

from bayesmeth._core.marginals import tables
from bayesmeth._core.marginals.gaussian import skew_normal
from bayesmeth._core.marginals.levels import log_likelihood_without_iid, mix_levels
from bayesmeth.families import Binomial, Gaussian, Poisson
from tests.backends import reference

BINOMIAL = Binomial(family="binomial")
POISSON = Poisson(family="poisson", value="methylated", exposure="total")
GAUSSIAN = Gaussian(family="gaussian", value="y")
NORMALS = st.tuples(st.floats(-12, 12), st.floats(0.01, 8), st.floats(0.01, 1))
LIMITS = special.ndtri([0.025, 0.5, 0.975])


def levels_of(family, mean, sd, shares, threshold):
    parts = [tables.normal(mean[[k]], sd[[k]]).__getitem__ for k in range(len(mean))]
    return mix_levels(family, np.zeros(1), parts, shares, threshold, LIMITS)


@given(st.lists(NORMALS, min_size=1, max_size=5), st.floats(0.01, 0.99))
def test_a_mixture_of_normals(parts, threshold):
    mean, sd, shares = np.array(parts).T.copy()
    shares /= shares.sum()
    found = levels_of(BINOMIAL, mean, sd, shares, threshold)
    below = stats.norm.cdf(found.quantiles.T, mean, sd) @ shares
    np.testing.assert_allclose(below, [0.025, 0.5, 0.975], rtol=2e-3)
    assert found.above[0] == pytest.approx(
        shares @ stats.norm.sf(special.logit(threshold), mean, sd)
    )
    z = np.linspace(-12, 12, 4001)[:, None]
    expected = np.trapezoid(special.expit(mean + sd * z) * stats.norm.pdf(z), z, axis=0)
    assert found.mean[0] == pytest.approx(shares @ expected, rel=1e-4)


@given(NORMALS)
def test_means_under_the_other_links(part):
    mean, sd, one = np.array([[part[0]], [part[1]], [1.0]])
    assert levels_of(POISSON, mean, sd, one, 1).mean == pytest.approx(
        np.exp(mean + sd**2 / 2), 1e-6
    )
    assert levels_of(GAUSSIAN, mean, sd, one, 1).mean == pytest.approx(mean, abs=1e-9)


@pytest.mark.parametrize("shape", [-6.0, -0.7, 0.0, 2.0])
def test_skew_normal(shape):
    expected = stats.skewnorm(shape, 3, 2)
    mean, variance, skewness = (np.array([each]) for each in expected.stats("mvs"))
    table = skew_normal(mean, np.sqrt(variance), skewness)
    np.testing.assert_allclose(table[0], expected.ppf(tables.PROBABILITIES), atol=4e-3)
    scores = np.linspace(-3, 3, 17)[:, None]
    quantiles = expected.ppf(special.ndtr(scores))
    tables.carry(table, scores)
    np.testing.assert_allclose(scores, quantiles, atol=6e-3)


@pytest.mark.parametrize(("value", "size"), [(0, 1), (0, 40), (3, 7), (900, 1000)])
@pytest.mark.parametrize("family", [BINOMIAL, POISSON])
def test_the_likelihood_without_zeta(family, value, size):
    mean, variance = np.array([[-9.0], [0.5], [4.0]]), np.array([9.0, 1e-4, 0.5])
    sites = pd.DataFrame({"methylated": [value], "total": [size]})
    response, proper = family.model_dump(), {"formula": "1", "intercept": {"precision": 1}}
    design = reference.design_for(response, None, reference.GAMMA, sites, **proper)
    found = log_likelihood_without_iid(design, mean, {"iid.precision": 1 / variance})
    found -= family.log_constant(design.value, design.size)
    for result, centre, width in zip(found[:, 0], mean[:, 0], np.sqrt(variance), strict=True):

        def log_integrand(eta, centre=centre, width=width):
            total = np.logaddexp(0, eta) if family == BINOMIAL else np.exp(eta)
            return value * eta - size * total + stats.norm.logpdf(eta, centre, width)

        peak = optimize.minimize_scalar(lambda eta: -log_integrand(eta), bounds=(-30, 10)).x
        grid = peak + width * np.linspace(-9, 9, 20001)
        top = log_integrand(peak)
        expected = top + np.log(integrate.trapezoid(np.exp(log_integrand(grid) - top), grid))
        assert result == pytest.approx(expected, abs=1e-4)
