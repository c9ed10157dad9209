"""`calibration` passes right posteriors, and rejects wrong ones."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmeth as bm
from bayesmeth.api import studies as api

PROPER = {"precision": 1, "intercept": {"precision": 1}}
FIELD = {"kind": "ou", "decay": 0.02, "precision": 0.5}
# A design alone: it has no responses, and its rows are not in order.
SITES = bm.simulate(60, depth=6, seed=1).drop(columns="methylated").sample(frac=1, random_state=1)
LINE = bm.Model(
    response={"family": "gaussian", "value": "y", "precision": 1},
    covariates={"formula": "x"} | PROPER,
)
POINTS = pd.DataFrame({"x": np.linspace(-1, 2, 12)})


def binomial(*latent, formula="CG + CODE", **covariates):
    covariates = {"formula": formula} | PROPER | covariates
    return bm.Model(response={"family": "binomial"}, covariates=covariates, latent=latent)


def conjugate_fit(shift=0.0, scale=1.0, weight=1.0):
    """In place of `fit`: the posterior of LINE in closed form, spoilt as asked."""

    def fit(model, table, *, draws, seed, **_):
        x = np.column_stack([np.ones(len(table)), table["x"]])
        covariance = np.linalg.inv(np.eye(2) + weight * x.T @ x)
        mean = weight * covariance @ x.T @ table["y"].to_numpy()
        noise = np.random.default_rng(seed).multivariate_normal([0, 0], covariance, (1, draws))
        drawn = mean + shift * np.sqrt(np.diag(covariance)) + scale * noise
        return {
            "posterior": {
                "Intercept": pd.DataFrame(drawn[..., 0]),
                "x": pd.DataFrame(drawn[..., 1]),
            },
            "latent": {"linear_predictor": xr.DataArray(drawn @ x.T)},
        }

    return fit


def calibrate_line(monkeypatch, fit, replicates=120):
    monkeypatch.setattr(api, "fit", fit)
    return bm.calibration(LINE, POINTS, methods=["ep"], replicates=replicates, seed=1).squeeze()


def test_the_right_posterior_passes(monkeypatch):
    assert calibrate_line(monkeypatch, conjugate_fit())["calibrated"]


def test_a_shifted_posterior_fails_and_its_bias_is_measured(monkeypatch):
    found = calibrate_line(monkeypatch, conjugate_fit(shift=0.7))
    assert not found["calibrated"]
    assert found["bias"].sel(quantity="x") == pytest.approx(0.7, abs=4 / np.sqrt(120))


def test_a_narrow_posterior_fails_and_its_coverage_is_measured(monkeypatch):
    found = calibrate_line(monkeypatch, conjugate_fit(scale=0.5))
    assert not found["calibrated"]
    assert found["coverage"].sel(quantity="x") == pytest.approx(0.673, abs=4 * 0.47 / np.sqrt(120))


def test_a_posterior_that_ignores_the_data_fails_on_the_likelihood_alone(monkeypatch):
    found = calibrate_line(monkeypatch, conjugate_fit(weight=0))
    assert not found["calibrated"]
    assert found["p_value"].drop_sel(quantity="(log likelihood)").min() > 1e-3


def test_failed_fits_are_reported_and_never_ranked(monkeypatch):
    def sometimes(model, table, **options):
        if table["y"].mean() > 0:
            raise bm.FitError("no mode")
        return conjugate_fit()(model, table, **options)

    with pytest.warns(bm.BayesmethWarning, match=r"ep failed in \d+ of 20 .* because no mode"):
        found = calibrate_line(monkeypatch, sometimes, 20)
    assert (found["rank"].isnull() == (found["failure"] != "")).all()
    assert not found["calibrated"]  # too few are left to tell
    assert len(json.loads(found.attrs["warnings"])) == 1


def test_ep_is_calibrated_and_the_result_is_stored(tmp_path):
    model = binomial(FIELD | {"precision": {"gamma": [4, 4]}})
    found = bm.calibration(model, SITES, methods=["ep"], replicates=60, seed=1)
    assert found["calibrated"].all()
    assert found["quantity"].values.tolist() == [
        *("Intercept", "CG", "CODE", "ou.precision"),
        *("(fitted site)", "(predicted site)", "(log likelihood)"),
    ]
    found.to_netcdf(tmp_path / "found.nc")
    xr.testing.assert_identical(bm.load(tmp_path / "found.nc"), found)
    assert bm.Model.from_toml(found.attrs["spec"]) == model


def test_ignoring_the_field_fails_and_data_depend_on_the_generator_alone():
    options = {"generator": binomial(FIELD), "seed": 1}
    found = bm.calibration(binomial(), SITES, methods=["ep"], replicates=40, **options)
    assert not found["calibrated"].any()
    other = bm.calibration(
        binomial(formula="CG"), SITES, methods="laplace:gaussian", replicates=20, **options
    )
    np.testing.assert_array_equal(other["truth"].sel(quantity="CG"), found["truth"][:20, 1])


def test_inclusion_is_calibrated_under_the_right_prior_and_not_under_a_wrong_one():
    def model(inclusion):
        return binomial(formula="CG + CODE + STRD", always=["CG"], inclusion=inclusion)

    options = {"target": "inclusion", "methods": ["laplace"], "replicates": 50, "seed": 1}
    right = bm.calibration(model(0.3), SITES, threads=1, **options)
    wrong = bm.calibration(model(0.9), SITES, generator=model(0.3), threads=1, **options)
    assert right["calibrated"].all() and not wrong["calibrated"].any()
    assert right["term"].values.tolist() == ["CODE", "STRD"]
    assert right["included"].mean() == pytest.approx(0.3, abs=4 * 0.046)
    assert right["cases"].sum() == 100
    assert (right["observed"] * right["cases"]).sum() == pytest.approx(right["included"].sum())
    assert right["brier"] < wrong["brier"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": binomial(intercept="flat")}, "flat intercept cannot be drawn"),
        ({"generator": LINE}, "differ in their response"),
        ({"target": "evidence"}, "unknown target"),
        ({"methods": []}, "one or more"),
        ({"methods": ["exact"]}, "unknown method"),
        ({"methods": ["ep:full"]}, "unknown variant of ep"),
        ({"methods": ["stan"], "target": "inclusion"}, "unknown method for inclusion"),
        ({"model": binomial(formula="1"), "target": "inclusion"}, "no term that select may drop"),
        ({"replicates": 5}, "20 or more"),
        ({"sites": "sites.csv"}, "give a pandas DataFrame"),
        ({"sites": SITES.drop(columns="total")}, "no column 'total'"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(bm.InputError, match=message):
        bm.calibration(**{"model": binomial(), "sites": SITES} | options)
