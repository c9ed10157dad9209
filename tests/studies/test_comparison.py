import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import bayesmeth as bm
from bayesmeth._core.integration import Integrated
from bayesmeth.methods import METHODS
from bayesmeth.results.studies import kolmogorov_distance, weighted_marginal
from bayesmeth.studies import comparison
from tests.backends import reference

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
SITES = reference.table().dropna()
LINEAR = bm.Model(
    response={"family": "gaussian", "value": "y", "precision": 2},
    covariates={"formula": "u + v", "precision": 1, "intercept": {"precision": 1}},
)
COUNTS = bm.Model(
    response={"family": "binomial"},
    covariates={"formula": "u", "precision": 0.5},
    latent=[{"kind": "iid", "precision": reference.GAMMA}],
)
OPTIONS = {"seed": 1, "threads": 1, "engine": "stanli", "draws": 2000}


def linear_evidence(columns):
    x = SITES.assign(one=1)[["one", *columns]].to_numpy()
    return stats.multivariate_normal.logpdf(SITES["y"], cov=x @ x.T + np.eye(len(x)) / 2)


@pytest.fixture(scope="module")
def by_set():
    methods = ["laplace", "ep:ccd", "exact", "stan", "harmonic-mean"]
    return bm.compare(LINEAR, SITES, methods=methods, terms=["1", ["u"], "u + v"], **OPTIONS)


@pytest.fixture(scope="module")
def counts():
    methods = "laplace, ep, exact, stan, harmonic-mean"
    return bm.compare(COUNTS, SITES, methods=methods, **OPTIONS)


def test_bayes_factors_and_probabilities_have_their_closed_form(by_set):
    expected = np.array([linear_evidence(columns) for columns in ([], ["u"], ["u", "v"])])
    assert by_set["terms"].values.tolist() == ["1", "u", "u + v"]
    for method in ("laplace", "ep:ccd", "exact", "stan"):
        own = by_set.sel({"method": method})
        np.testing.assert_allclose(own["log_evidence"], expected, atol=1e-6)
        np.testing.assert_allclose(own["log_bayes_factor"], expected - expected[0], atol=1e-6)
        np.testing.assert_allclose(own["probability"], special.softmax(expected), atol=1e-6)
    harmonic = by_set.sel({"method": "harmonic-mean"})
    np.testing.assert_allclose(harmonic["distance"], harmonic["log_evidence"] - expected, atol=1e-6)


def test_marginals_have_their_closed_form_and_are_measured_against_the_sampler(by_set):
    x = SITES.assign(one=1)[["one", "u", "v"]].to_numpy()
    covariance = np.linalg.inv(2 * x.T @ x + np.eye(3))
    mean, sd = covariance @ (2 * x.T @ SITES["y"]), np.sqrt(covariance.diagonal())
    full = by_set.sel(terms="u + v", parameter=["Intercept", "u", "v"])
    own, sampled = full.sel({"method": "laplace"}), full.sel({"method": "stan"})
    np.testing.assert_allclose([own["mean"], own["sd"]], [mean, sd], atol=2e-3)
    assert full["marginal_reference"] == "stan"
    np.testing.assert_allclose(own["mean_shift"], (own["mean"] - sampled["mean"]) / sampled["sd"])
    # The 2,000 draws are worth at least 1,000 independent ones.
    assert (abs(own["mean_shift"]) < 4 / np.sqrt(1000)).all()
    assert (abs(own["sd_ratio"] - 1) < 4 / np.sqrt(1000)).all()
    assert (own["kolmogorov_distance"] < 2.2 * np.sqrt(1 / 1000 + 1 / 4000)).all()
    assert by_set["mean"].sel(terms="u", parameter="v").isnull().all()


def test_two_modes_are_pooled_by_the_samplers_own_masses(monkeypatch):
    """Even if the fast fit that guides the sampler has their masses wrong."""
    design = reference.two_mode_design(1.55)
    _, grid, weight, _ = reference.on_a_grid(design)
    monkeypatch.setattr(Integrated, "mode_shares", lambda _: np.array([0.9, 0.1]))
    found = bm.compare(design.model, pd.DataFrame({"y": design.value}), methods=["stan"], **OPTIONS)
    mean = found["mean"].sel(parameter="log(iid.precision)").item()
    assert mean == pytest.approx(weight @ grid, abs=0.3)  # The modes are 10 apart.


def test_each_row_is_what_evidence_gives(counts):
    for method in ("laplace", "ep", "exact", "stan"):
        alone, row = (
            bm.evidence(COUNTS, SITES, method=method, **OPTIONS),
            counts.sel({"method": method}),
        )
        np.testing.assert_equal(
            [row["log_evidence"].item(), row["se"].item()], [alone.log_evidence, alone.se or np.nan]
        )
    sampled, exact = counts.sel({"method": "stan"}), counts.sel({"method": "exact"})
    assert counts["reference"] == "exact"
    assert abs(sampled["distance"]) < 4 * np.hypot(sampled["se"], exact["se"])
    assert counts["parameter"].values.tolist() == ["Intercept", "u", "log(iid.precision)"]


def test_a_method_that_fails_says_why_and_the_others_go_on(counts, monkeypatch):
    refused = counts.sel({"method": "harmonic-mean"})
    assert "flat intercept" in refused["failure"].item()
    assert np.isnan(refused["log_evidence"]) and not refused["converged"]
    assert any(note.startswith("harmonic-mean: failed") for note in json.loads(counts.warnings))

    working = METHODS["ep"].run

    def failing(design, options):
        if design.terms:
            raise MemoryError("out of\nmemory")
        return working(design, options)

    monkeypatch.setattr(METHODS["ep"], "run", failing)
    with pytest.warns(bm.BayesmethWarning, match="ep on u: failed: MemoryError: out of memory"):
        found = bm.compare(LINEAR, SITES, methods=["ep", "laplace"], terms=["1", "u"])
    assert found["reference"].values.tolist() == ["ep", "laplace"]
    assert found["probability"].sel({"method": "ep"}).isnull().all()
    assert found["probability"].sel({"method": "laplace"}).sum() == pytest.approx(1)


def test_neither_the_harmonic_mean_nor_an_unconverged_run_is_a_reference(monkeypatch):
    exact = METHODS["exact"].run
    monkeypatch.setattr(METHODS["exact"], "run", lambda *a: replace(exact(*a), converged=False))
    found = bm.compare(LINEAR, SITES, methods=["exact", "harmonic-mean"], **OPTIONS)
    assert found["reference"] == ""
    assert found["distance"].isnull().all() and found["log_evidence"].notnull().all()
    assert bm.plot(found, "comparison").axes


@given(*[st.lists(st.integers(0, 6), min_size=1, max_size=12).map(np.array)] * 2)
def test_the_kolmogorov_distance_counts_a_weight_as_repeats(one, other):
    values, repeats = np.unique(one, return_counts=True)
    found = kolmogorov_distance(
        weighted_marginal(values, repeats), weighted_marginal(other, np.ones(len(other)))
    )
    expected = max(abs(np.mean(one <= x) - np.mean(other <= x)) for x in range(7))
    assert found == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("name", ["by_set", "counts"])
def test_a_comparison_saves_and_its_plot_shows_its_numbers(name, request, tmp_path):
    result = request.getfixturevalue(name)
    result.to_netcdf(tmp_path / "comparison.nc")
    loaded = bm.load(tmp_path / "comparison.nc")
    assert loaded.identical(result)
    figure = bm.plot(loaded, "comparison")
    figure.savefig(tmp_path / "comparison.png")
    first = result.isel(terms=0, missing_dims="ignore").dropna("method", subset=["log_evidence"])
    for axes, variable in zip(figure.axes, ("distance", "seconds"), strict=False):
        np.testing.assert_allclose(axes.collections[0].get_offsets()[:, 0], first[variable])
    assert [text.get_text() for text in figure.axes[0].texts] == ["failed"] * (name == "counts")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"methods": []}, "one or more"),
        ({"methods": ["lapalce"]}, "did you mean 'laplace'"),
        ({"methods": ["exact:ccd"]}, "only laplace, ep and ep-corrected"),
        ({"methods": ["ep:cdd"]}, "did you mean 'ccd'"),
        ({"terms": ["u + v", "v + u"]}, "given twice"),
        ({"terms": []}, "a list of them"),
        ({"terms": [3]}, "a formula or a list of names"),
        ({"terms": ["u", "absent"]}, "absent"),
        ({"engine": "rstan"}, "unknown engine"),
        ({"draws": 0.5}, "whole number"),
        ({"progress": True}, "function of"),
    ],
)
def test_bad_input_is_refused_before_any_run(options, expected, monkeypatch):
    monkeypatch.delattr(comparison, "_run")
    with pytest.raises(bm.InputError, match=expected):
        bm.compare(LINEAR, SITES, **options)
