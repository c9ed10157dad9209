"""The tilted moments, against a fine grid in NumPy."""

import numba
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.special import expit, log_expit, logsumexp, softmax

from bayesmeth._core.elementary import maths
from bayesmeth._core.lanes import WIDTH, lanes, spread
from bayesmeth._core.likelihood import FINE, tilted_moments
from bayesmeth.families import Binomial


@numba.njit
def _moments(family, y, n, centre, variance, cavity, pull):
    out = np.empty((7, WIDTH))
    found = tilted_moments(
        family, (y, n, ()), spread(centre), spread(1 / variance), spread(cavity), spread(pull), FINE
    )
    for k in range(7):
        lanes(out)[k] = found[k]
    return out[:, 0].copy()


def compiled_moments(*arguments):
    mass, top, mean, variance, _, *of_slope = _moments(
        maths(Binomial(family="binomial")), *arguments
    )
    return np.array([np.log(mass) + top, mean, variance, *of_slope])


@settings(max_examples=300)
@example(n=1, share=0, mean=-20, log_sd=3.5)  # past the nodes that running products cover
@example(n=35_000, share=1, mean=12, log_sd=1)
@given(
    n=st.sampled_from([1, 2, 7, 32, 1000, 35_000]),
    share=st.sampled_from([0, 1]) | st.floats(0, 1),
    mean=st.floats(-25, 25),
    log_sd=st.floats(-4, 3.5),
)
def test_binomial_moments(n, share, mean, log_sd):
    y, sd = round(share * n), np.exp(log_sd)

    def posterior(eta):
        log_density = y * log_expit(eta) + (n - y) * log_expit(-eta) - ((eta - mean) / sd) ** 2 / 2
        weight = softmax(log_density)
        return log_density, weight, weight @ eta

    eta = np.linspace(-400, 400, 40_001)
    for _ in range(2):
        log_density = posterior(eta)[0]
        kept = eta[log_density > log_density.max() - 40]
        eta = np.linspace(kept[0] - (eta[1] - eta[0]), kept[-1] + (eta[1] - eta[0]), 20_001)
    log_density, weight, centre = posterior(eta)
    variance, slope = weight @ (eta - centre) ** 2, y * expit(-eta) - (n - y) * expit(eta)

    found = compiled_moments(float(y), float(n), centre, variance, sd**-2, (centre - mean) / sd**2)
    log_mass = logsumexp(log_density) + np.log(eta[1] - eta[0]) + ((centre - mean) / sd) ** 2 / 2
    assert found[0] == pytest.approx(log_mass, abs=1e-3)
    assert found[1] == pytest.approx(0, abs=1e-3 * variance**0.5)
    assert found[2] == pytest.approx(variance, rel=3e-3)
    assert found[3] == pytest.approx(weight @ slope, abs=2e-3 / variance**0.5)
    assert found[4] == pytest.approx(weight @ (slope * (eta - centre)), abs=3e-3)
