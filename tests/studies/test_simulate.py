import json

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import toeplitz
from scipy.special import logit

import bayesmeth as bm
from bayesmeth.io.paper import COVARIATES
from bayesmeth.studies.simulate import _path
from bayesmeth.terms import TERMS

GAPS = np.array([3, 1, 7, 2, 20, 1])


def covariance(draw):
    """Exact, because a draw is linear in its noise."""
    factor = np.column_stack([draw(unit) for unit in np.eye(len(GAPS))])
    return factor @ factor.T


def test_ou_has_its_covariance():
    pos = np.cumsum(GAPS)
    found = covariance(lambda noise: _path(TERMS["ou"](kind="ou"), [0, np.log(0.1)], GAPS, noise))
    np.testing.assert_allclose(found, np.exp(-0.1 * abs(pos[:, None] - pos)))


def test_ar_is_stationary_with_its_partial_autocorrelations():
    term, shape = TERMS["ar"](kind="ar", order=3), 2 * np.arctanh([0.9, -0.2, 0.4])
    found = covariance(lambda noise: _path(term, [0, *shape], GAPS, noise))
    np.testing.assert_allclose(found, toeplitz(found[0]))
    partial = [np.linalg.solve(found[:k, :k], found[0, 1 : k + 1])[-1] for k in range(1, 5)]
    np.testing.assert_allclose([found[0, 0], *partial], [1, 0.9, -0.2, 0.4, 0], atol=1e-12)


def test_a_walks_steps_have_variance_gap_over_precision():
    sites = bm.simulate(20_000, precision=5000.0, seed=1)
    scaled = np.diff(sites["true_latent"]) ** 2 * 5000 / np.diff(sites["pos"])
    assert abs(scaled.mean() - 1) < 4 * np.sqrt(2 / len(scaled))


def test_counts_follow_the_stated_truth():
    n = 40_000
    sites = bm.simulate(n, effects={"Ma": -1, "DT2": 2}, depth=5, latent="ou", seed=2)
    truth = json.loads(json.dumps(sites.attrs["truth"]))
    assert truth["terms"] == ["DT2", "Ma"]
    fixed = truth["parameters"]["Intercept"] - sites["Ma"] + 2 * sites["DT2"]
    iid = logit(sites["true_probability"]) - fixed - sites["true_latent"]
    assert abs(np.mean(iid**2) * truth["parameters"]["iid.precision"] - 1) < 4 * np.sqrt(2 / n)
    p, total = sites["true_probability"], sites["total"]
    assert abs((sites["methylated"] - total * p).sum()) < 4 * np.sqrt((total * p * (1 - p)).sum())
    assert abs(total.mean() - 5) < 4 * total.sem()


@pytest.mark.parametrize("n_sites", [1500, 200_000])
def test_the_default_neither_drifts_nor_has_a_constant_covariate(n_sites):
    for seed in range(3):
        sites = bm.simulate(n_sites, seed=seed)
        assert sites["true_probability"].between(0.001, 0.999).mean() > 0.9
        assert (sites[list(COVARIATES)].std() > 0).all()


def test_chromosomes_and_seeds():
    sites = bm.simulate(10, chromosomes=3, latent="ar")
    assert sites["chrom"].value_counts(sort=False).tolist() == [3, 3, 4]
    again = bm.simulate(10, chromosomes=3, latent="ar", seed=sites.attrs["truth"]["seed"])
    pd.testing.assert_frame_equal(sites, again)


@pytest.mark.parametrize(
    "options",
    [
        {"n_sites": 0},
        {"n_sites": 2, "chromosomes": 3},
        {"effects": {"CGH": 1}},
        {"effects": ["CG"]},
        {"effects": {"CG": float("nan")}},
        {"latent": "rw2"},
        {"depth": 0},
        {"precision": -1},
        {"pacf": [1.0]},
        {"seed": -1},
    ],
)
def test_impossible_settings_are_refused(options):
    with pytest.raises(bm.InputError):
        bm.simulate(**options)
