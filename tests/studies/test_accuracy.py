"""`accuracy` against closed forms and quadrature on the very data that it simulated."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, stats
from scipy.special import expit

import bayesmeth as bm
from bayesmeth.methods import METHODS
from bayesmeth.studies.prior import Simulator
from bayesmeth.studies.replicates import replicate_streams

ONE_LEVEL = bm.Model(response={"family": "binomial"}, covariates={"intercept": {"precision": 0.25}})
LINE = bm.Model(
    response={"family": "gaussian", "value": "y", "precision": 1},
    covariates={"formula": "a + b", "precision": 1, "intercept": {"precision": 1}}
    | {"always": ["a"]},
)
POINTS = pd.DataFrame({"a": [0, 1, 2, 3, 4], "b": [1, -1, 0.5, 0, 2], "Y": [0, 0, np.nan, 0, 0]})


def simulated(model, sites, replicate, truth=None):
    return Simulator(model, sites).draw(replicate_streams(1, replicate)[0], truth)[1]


def test_bayes_factors_and_inclusion_are_those_of_the_closed_form(tmp_path):
    found = bm.accuracy(LINE, POINTS, replicates=3, seed=1)
    assert found["term"].values.tolist() == ["b"]
    for replicate in range(3):
        table = simulated(LINE, POINTS, replicate).dropna()
        assert len(table) == 4
        with_b, without = (
            stats.multivariate_normal.logpdf(table["Y"], cov=1 + x @ x.T + np.eye(4))
            for x in (table[["a", "b"]].to_numpy(), table[["a"]].to_numpy())
        )
        own, odds = found.sel(replicate=replicate), np.exp(with_b - without)
        np.testing.assert_allclose(own["log_evidence"], with_b, atol=1e-6)
        np.testing.assert_allclose(own["log_bayes_factor"], with_b - without, atol=1e-6)
        np.testing.assert_allclose(own["inclusion"], odds / (1 + odds), atol=1e-6)
    assert POINTS["Y"].sum() == 0
    found.to_netcdf(tmp_path / "found.nc")
    xr.testing.assert_identical(bm.load(tmp_path / "found.nc"), found)


def test_errors_are_those_against_quadrature():
    sites, truth = pd.DataFrame({"total": [2, 1]}), {"Intercept": -2}
    found = bm.accuracy(ONE_LEVEL, sites, truth=truth, replicates=2, draws=4000, seed=1)
    for replicate in range(2):
        y = simulated(ONE_LEVEL, sites, replicate, truth)["methylated"].to_numpy()
        mass, _ = integrate.quad(
            lambda b, y=y: stats.norm.pdf(b, 0, 2) * stats.binom.pmf(y, [2, 1], expit(b)).prod(),
            -15,
            15,
        )
        own = found.sel(replicate=replicate)
        limit = 4 * own["se"].sel({"method": "exact"}).item()
        np.testing.assert_allclose(own["error"], own["log_evidence"] - np.log(mass), atol=limit)
        assert own["error"].sel({"method": "laplace"}) < -limit
    assert found["rmse"].sel({"method": "ep"}) < found["rmse"].sel({"method": "laplace"})


def test_an_untrusted_reference_gives_no_errors(monkeypatch):
    def oscillating(*_):
        raise bm.FitError("it oscillates")

    exact = METHODS["exact"].run
    monkeypatch.setattr(METHODS["ep"], "run", oscillating)
    monkeypatch.setattr(METHODS["exact"], "run", lambda *a: replace(exact(*a), converged=False))
    with pytest.warns(bm.BayesmethWarning) as caught:
        found = bm.accuracy(LINE, POINTS, replicates=2, seed=1)
    assert "ep failed in 2 of 2" in str(caught[0].message)
    assert "no trusted answer in 2 of 2" in str(caught[1].message)
    for name in ("error", "log_bayes_factor_error", "inclusion_error", "rmse"):
        assert found[name].isnull().all()
    assert found["log_evidence"].sel({"method": "ep"}).isnull().all()


def test_data_that_leave_a_flat_intercept_unbounded_are_a_failure():
    flat, sites = bm.Model(response={"family": "binomial"}), pd.DataFrame({"total": [2, 1]})
    with pytest.raises(bm.FitError, match="every replicate failed.*count of zero"):
        bm.accuracy(flat, sites, truth={"Intercept": -40}, replicates=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["laplace", "ep"]}, "nothing to measure against"),
        ({"truth": {"intercept": 0}}, "did you mean 'Intercept'"),
        ({"truth": {"response.precision": 0}}, "a positive number"),
        ({"truth": {"a": np.nan}}, "a finite number"),
        ({"truth": [1]}, "must be a dict"),
        ({"replicates": 0}, "1 or more"),
        ({"model": bm.Model(response={"family": "gaussian", "value": "y"})}, "flat intercept"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(bm.InputError, match=message):
        bm.accuracy(**{"model": LINE, "sites": POINTS} | options)
