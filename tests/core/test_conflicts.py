"""No mode is missed when a prior is at odds with the data, by brute-force quadrature."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.special import gammaln, logsumexp

import bayesmeth as bm
from bayesmeth._core.engine import Engine
from bayesmeth._design.build import prepare

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
STEP = 0.06
AXIS = np.arange(-26, 22, STEP)
Y = [170.2, 169.1, 171.0, 170.4, 169.6, 170.9, 168.9, 170.1, 170.6, 169.3]


def log_prior(prior, theta):
    ((kind, (a, b)),) = prior.items()
    if kind == "gamma":
        return a * np.log(b) - gammaln(a) + a * theta - b * np.exp(theta)
    rate = -np.log(b) / a
    return np.log(rate / 2) - theta / 2 - rate * np.exp(-theta / 2)


def normal_density(y, root):
    """log N(y; 0, root root' + I / tau) for tau = exp(AXIS)."""
    vectors, lengths, _ = np.linalg.svd(root)
    variance = np.pad(lengths**2, (0, len(y) - len(lengths))) + np.exp(-AXIS)[:, None]
    return -0.5 * (np.log(2 * np.pi * variance) + (y @ vectors) ** 2 / variance).sum(axis=1)


def gaussian(prior, **covariates):
    response = {"family": "gaussian", "value": "y", "precision": prior}
    return {"response": response, "covariates": {"intercept": {"precision": 0.01}} | covariates}


@pytest.mark.parametrize("prior", [{"gamma": [1, 5e-5]}, {"pc": [5, 0.01]}])
def test_noise_takes_up_a_mean_that_the_intercept_may_not(prior):
    model, sites = bm.Model(**gaussian(prior, formula="1")), pd.DataFrame({"y": Y})
    values = normal_density(np.array(Y), np.full((10, 1), 10.0)) + log_prior(prior, AXIS)
    for method in ("laplace", "ep", "exact"):
        found = bm.evidence(model, sites, method=method, seed=1)
        tolerance = 0.03 + 4 * (found.se or 0)
        assert found.log_evidence == pytest.approx(logsumexp(values) + np.log(STEP), abs=tolerance)
    assert bm.fit(model, sites, seed=1)["posterior"]["Intercept"].attrs["mean"] < 120


def any_prior(rng):
    scale = 10 ** rng.uniform(-2, 2)
    shape = rng.choice([0.5, 1, 3, 10])
    options = [{"gamma": [1, 5e-5]}, {"gamma": [shape, shape * scale**2]}, {"pc": [scale, 0.01]}]
    return options[rng.integers(3)]


def gaussian_case(seed):
    """A model, its sites, and its log density on the grid."""
    rng = np.random.default_rng(seed)
    n, second = rng.choice([6, 15, 40]), rng.choice(["none", "coefficients", "ou"])
    level, effect, noise, unit, wave = 10 ** rng.uniform([-1, -1, -2, -2, -2], [3, 2.5, 1, 2, 2])
    x, pos = unit * rng.normal(size=n), np.arange(n) + 1
    smooth = np.linalg.cholesky(np.exp(-0.2 * abs(pos - pos[:, None])))
    y = level + effect * x / unit + noise * rng.normal(size=n)
    prior, other, precision = any_prior(rng), any_prior(rng), 10 ** rng.uniform(-3, 1)
    tables = gaussian(
        prior, formula="x", precision=other if second == "coefficients" else precision
    )
    root = np.column_stack([np.full(n, 10.0), x / precision**0.5])
    if second == "none":
        values = normal_density(y, root) + np.log(STEP)
    else:
        if second == "ou":
            y = y + wave * smooth @ rng.normal(size=n)
            tables["latent"] = [{"kind": "ou", "by": [], "decay": 0.2, "precision": other}]
        held, scaled = (root, smooth) if second == "ou" else (root[:, :1], x[:, None])
        values = [normal_density(y, np.hstack([held, scaled * np.exp(-t / 2)])) for t in AXIS]
        values += log_prior(other, AXIS)[:, None] + 2 * np.log(STEP)
    sites = pd.DataFrame({"y": y, "x": x, "pos": pos})
    return bm.Model(**tables), sites, values + log_prior(prior, AXIS)


def count_case(seed):
    """The grid holds Laplace's own density, so only the search for modes is tested."""
    rng = np.random.default_rng(seed)
    n, unit, spread = rng.choice([8, 30]), 10 ** rng.uniform(-3, 1), rng.choice([0, 0.5, 2])
    x = rng.normal(size=n)
    eta = rng.uniform(0, 9) + rng.uniform(0, 2) * x + spread * rng.normal(size=n)
    sites = pd.DataFrame({"y": rng.poisson(np.exp(eta)) + (x == x.max()), "x": unit * x})
    free = rng.random() < 0.5
    covariates = {"formula": "x", "precision": any_prior(rng) if free else 10 ** rng.uniform(-3, 1)}
    covariates["intercept"] = {"precision": 10 ** rng.uniform(-2, 1.5)}
    iid = {"kind": "iid", "precision": any_prior(rng)}
    model = bm.Model(
        response={"family": "poisson", "value": "y"}, covariates=covariates, latent=[iid]
    )
    axis = np.arange(-20, 20, 0.12)
    grid = np.stack(np.meshgrid(*[axis] * (1 + free)), axis=-1).reshape(-1, 1 + free)
    values = Engine(prepare(model, sites)).log_density(grid, 1e-3) + (1 + free) * np.log(0.12)
    return model, sites, np.nan_to_num(values, nan=-np.inf)


@settings(max_examples=25)
@example(count_case, 255)  # Newton's method starts far off, at counts of 40,000.
@example(count_case, 239)
@given(st.sampled_from([gaussian_case, count_case]), st.integers(0, 10**6))
def test_random_scales_and_priors(case, seed):
    model, sites, values = case(seed)
    found = bm.evidence(model, sites)
    assert found.log_evidence == pytest.approx(logsumexp(values), abs=0.1) or not found.converged
