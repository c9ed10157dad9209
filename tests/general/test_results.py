"""General models through the public functions."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmeth as bm
from bayesmeth._core.exact import estimate
from bayesmeth._core.exact.sampler import tail_index
from tests.general import dense
from tests.general.dense import Dense

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
SITES = dense.table()


def fixed(family, terms, covariates="by term", **changes):
    """With no free hyperparameter."""
    tables = dense.tables(family, terms, covariates)
    shape = {"ou": {"decay": 0.2}, "matern32": {"decay": 0.2}}
    latent = [each | {"precision": 3.0} | shape.get(each["kind"], {}) for each in tables["latent"]]
    return bm.Model(**tables | {"latent": latent, "response": tables["response"] | changes})


def assert_normal(draws, mean, variance):
    z = (draws.reshape(-1, *np.shape(mean)) - mean) / np.sqrt(variance)
    assert np.abs(z.mean(axis=0)).max() < 4.5 / np.sqrt(len(z))
    assert np.abs(z.var(axis=0) - 1).max() < 4.5 * np.sqrt(2 / len(z))


@pytest.mark.parametrize(
    ("method", "terms"),
    [
        ("ep", ["ou", "noise"]),
        ("ep", ["rw2", "rw1", "matern32", "nested", "noise"]),
        ("laplace", ["rw1_cycle", "seasonal", "nested"]),
        ("stan", ["rw1", "ou", "nested", "noise"]),
    ],
)
def test_each_terms_effects_have_the_dense_posterior(method, terms):
    model = fixed("known sd", terms)
    fit = bm.fit(model, SITES, method=method, engine="stanli", draws=4000, seed=1, threads=1)
    reference, thin = Dense(model, SITES), slice(None, None, 4 if method == "stan" else 1)
    mean, covariance = reference.gain([reference.covariance] * 2)
    latent = fit["latent"]["linear_predictor"].values[:, thin]
    assert_normal(latent, reference.mean + mean, covariance.diagonal())

    identity, average = np.eye(len(SITES)), reference.fitted / reference.fitted.sum()
    with_eta = reference.variances[0] * np.ones(len(SITES))
    of_intercept = reference.variances[0]
    for term in model.latent:
        own, read, found = reference.parts[term.name], identity, fit["latent"][term.name]
        if term.kind in ("rw1", "rw2"):
            read = identity - average
            with_eta, of_intercept = (
                with_eta + average @ own,
                of_intercept + average @ own @ average,
            )
        if term.name == "nested":
            labels = SITES["g"] + ":" + SITES["h"].astype(str)
            assert found["nested_level"].values.tolist() == sorted(set(labels))
            found = found.sel(nested_level=labels.tolist())
        mean, covariance = reference.gain((read @ own @ read.T, read @ own))
        assert_normal(found.values[:, thin], mean, covariance.diagonal())
    mean, variance = reference.gain((np.array([[of_intercept]]), with_eta[None]))
    assert_normal(fit["posterior"]["Intercept"].values[:, thin], mean - 0.5, variance[0])
    mean, variance = reference.gain((np.array([[1 / 0.7]]), SITES["v"].to_numpy()[None] / 0.7))
    assert_normal(fit["posterior"]["v"].values[:, thin], mean - 0.4, variance[0])


@pytest.mark.parametrize(
    ("family", "terms", "changes"),
    [
        ("cloglog", ["grouped", "varying"], {}),
        ("errors", ["ou", "noise"], {}),
        ("beta-binomial with errors", ["crossed"], {}),
        ("negative-binomial", ["long"], {"size": 3}),
    ],
)
def test_levels_and_exact_evidence_are_those_of_dense_sampling(family, terms, changes):
    model, rng = fixed(family, terms, **changes), np.random.default_rng(0)
    reference = Dense(model, SITES)
    expected, se = reference.sampled(rng)
    exact = bm.evidence(model, SITES, method="exact", seed=1, threads=1)
    assert exact.converged and abs(exact.log_evidence - expected) < 4 * np.hypot(se, exact.se)

    z, hessian, root = reference.mode()
    proposal = stats.multivariate_t(z, np.linalg.inv(hessian), df=30)
    draws = proposal.rvs(20_000, random_state=rng)
    eta = reference.mean[reference.fitted] + draws @ root.T
    logs = reference.log_likelihood(eta).sum(axis=1) - (draws**2).sum(axis=1) / 2
    weights = np.exp(np.nan_to_num(logs, nan=-np.inf) - proposal.logpdf(draws))
    level = dense.INVERSE_LINKS.get(getattr(model.response, "link", ""), np.exp)(eta)
    expected = weights @ level / weights.sum()
    sd = np.sqrt(weights @ (level - expected) ** 2 / weights.sum())
    for options, limit in (({}, 0.08), ({"method": "laplace", "strategy": "full"}, 0.15)):
        found = bm.fit(model, SITES, draws=8, seed=1, **options)["sites"]["mean"].values
        assert np.abs((found[reference.fitted] - expected) / sd).max() < limit


def test_correlated_effects_are_labelled_and_summarised_as_their_covariance():
    model = bm.Model(**dense.tables("poisson", ["three"]))
    fit = bm.fit(model, SITES, draws=8, seed=1)
    effects, draw = fit["latent"]["three"], fit["posterior"].isel(chain=0, draw=0)
    assert effects.dims[2:] == ("three_level", "three_times")
    assert effects["three_times"].values.tolist() == ["1", "u", "v"]
    reference = Dense(
        model, SITES, [h.internal(draw[h.name].item()) for h in model.hyperparameters()[1:]]
    )
    covariance = np.linalg.inv(reference.precision_matrix(model.latent[0]))
    assert draw["three.sd[u]"] == pytest.approx(covariance[1, 1] ** 0.5)
    correlation = covariance[1, 2] / (covariance[1, 1] * covariance[2, 2]) ** 0.5
    assert draw["three.correlation[u, v]"] == pytest.approx(correlation)


@pytest.mark.parametrize("term", ["correlated", "three"])
def test_the_hyperparameters_priors_make_a_wishart(term):
    tables = dense.tables("poisson", [term])
    tables["latent"][0]["precision"] = {"wishart": [5, 0.7]}
    model, rng = bm.Model(**tables), np.random.default_rng(0)

    def matrix(theta):
        return Dense(model, SITES, theta).precision_matrix(model.latent[0])

    theta = rng.normal(size=len(model.hyperparameters()) - 1)
    upper, steps = np.triu_indices(len(matrix(theta))), 1e-6 * np.eye(len(theta))
    jacobian = [(matrix(theta + step) - matrix(theta - step))[upper] / 2e-6 for step in steps]
    expected = stats.wishart.logpdf(matrix(theta), 5, 0.7 * np.eye(len(matrix(theta))))
    own = [
        h.distribution.log_density.at(t)
        for h, t in zip(model.hyperparameters()[1:], theta, strict=True)
    ]
    assert sum(own) == pytest.approx(expected + np.linalg.slogdet(jacobian)[1], abs=1e-6)


@pytest.mark.parametrize("terms", [["noise"], ["grouped", "long"]])
def test_select_scores_each_model_under_its_own_priors(terms):
    """Without `side`, its column belongs to the product, whose prior differs."""
    prior = {"mean": {"side": 0.5, "u": -0.3}, "precision": {"side": 2, "side:C(h)": 9, "u": 1}}
    tables = dense.tables("probit", terms)
    tables["covariates"] = prior | {"formula": "u + side + C(h) + side:C(h)", "offset": "v"}
    model = bm.Model(**tables)
    result = bm.select(model, SITES, seed=1, rescore="laplace", threads=1)
    assert result.n_models == 16 and np.isfinite(result["mean"]).all()
    for row, found in zip(result.models.values, result.log_evidence.values, strict=True):
        own = model.with_terms(itertools.compress(result.term.values.tolist(), row))
        assert found == pytest.approx(bm.evidence(own, SITES).log_evidence, abs=0.02)


def test_structures_may_be_any_sums_of_named_terms():
    tables = dense.tables("poisson", ["grouped", "long", "noise"])
    model = bm.Model(**tables, structures={"long + grouped": 1, "grouped+noise+long": 1, "none": 2})
    result = bm.select(model, SITES, seed=1, threshold=None, threads=1)
    assert result.structure.values.tolist() == ["grouped + long", "grouped + long + noise", "none"]
    best = model.with_structure(result.model_structure.values[0])
    best = best.with_terms(result.term.values[result.models.values[0]].tolist())
    expected = bm.evidence(best, SITES, method="ep-corrected").log_evidence
    assert result.log_evidence.values[0] == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("family", ["cloglog", "errors", "negative-binomial"])
def test_the_studies_simulate_what_the_methods_fit(family):
    model = bm.Model(**dense.tables(family, ["nested", "long"], "by term"))
    assert bm.calibration(model, SITES, methods=["ep"], replicates=30, seed=1).calibrated.all()
    measured = bm.accuracy(model, SITES, methods=["ep-corrected", "exact"], replicates=1, seed=1)
    assert abs(measured["error"]).max() < 0.05 + 4 * measured["se"].max()


def test_draws_from_the_prior_and_the_predictive_are_stored(tmp_path):
    """tests/check_backends.py plots them under both lines of ArviZ."""
    model = bm.Model(**dense.tables("gaussian", ["correlated", "rw1", "noise"], "by term"))
    fit = bm.fit(model, SITES, prior=True, posterior_predictive=True, draws=400, seed=1)
    assert list(fit["prior"].data_vars) == list(fit["posterior"].data_vars)
    assert_normal(fit["prior"]["v"].values, -0.4, 1 / 0.7)
    fit.to_netcdf(str(tmp_path / "fit.nc"))
    again = bm.load(tmp_path / "fit.nc")
    assert again["latent"]["correlated"].equals(fit["latent"]["correlated"])
    assert again["posterior_predictive"]["y"].equals(fit["posterior_predictive"]["y"])


def test_predictions_have_new_noise():
    model = fixed("known sd", ["crossed", "noise"])
    fit = bm.fit(model, SITES, posterior_predictive=True, draws=4000, seed=1)
    reference = Dense(model, SITES)
    mean, covariance = reference.gain([reference.covariance - reference.parts["noise"]] * 2)
    variance = covariance.diagonal() + 1 / 3 + SITES["sd"].to_numpy() ** 2
    rows = reference.fitted
    assert_normal(
        fit["posterior_predictive"]["y"].values, (reference.mean + mean)[rows], variance[rows]
    )


def test_a_flat_intercept_has_no_prior_draws():
    fit = bm.fit(bm.Model("y ~ u + (1 | g)"), SITES, prior=True, draws=8, seed=1)
    assert list(fit["prior"].data_vars) == ["u", "response.precision", "g.precision"]


def test_the_report_of_a_grouped_model_names_the_groups(tmp_path):
    fit = bm.fit(bm.Model(**dense.tables("known sd", ["correlated"], "by term")), SITES, seed=1)
    bm.write_outputs(fit, SITES, tmp_path / "out")
    written = pd.read_csv(tmp_path / "out" / "sites.tsv", sep="\t")
    assert written["g"].tolist() == SITES["g"].tolist()
    np.testing.assert_allclose(written["naive"], SITES["y"], rtol=1e-5)


@pytest.mark.parametrize("k", [0.2, 0.5, 0.9])
def test_pareto_k_is_the_shape_of_a_pareto_tail(k):
    weights = stats.genpareto.rvs(k, size=100_000, random_state=0)
    assert tail_index(np.log(weights)) == pytest.approx(k, abs=4 * (1 + k) / np.sqrt(950))


def test_exact_refuses_weights_with_a_heavy_tail(monkeypatch):
    sampler, rng = estimate.ImportanceSampler, np.random.default_rng(0)

    def spoiled(self, count, draw=sampler.draw):
        draws = draw(self, count)
        draws.log_weight[:] += 0.85 * rng.exponential(size=count)
        return draws

    monkeypatch.setattr(sampler, "draw", spoiled)
    with pytest.raises(bm.FitError, match="Pareto k|degenerate"):
        bm.evidence(fixed("poisson", ["grouped"]), SITES, method="exact", seed=1, draws=8000)


def test_more_than_eight_hyperparameters_are_left_to_the_samplers():
    model = bm.Model(**dense.tables("poisson", ["three", "correlated"]))
    for method in ("laplace", "exact"):
        with pytest.raises(bm.InputError, match="9 free hyperparameters.*at most 8; fix some"):
            bm.evidence(model, SITES, method=method)
    with pytest.warns(bm.BayesmethWarning, match="all start near the highest mode"):
        found = bm.evidence(model, SITES, method="stan", engine="stanli", draws=800, seed=1)
    assert found.se < 0.2


def test_noise_and_a_short_process_each_have_a_mode():
    """Either can take all the variance, and the prior gives the process a short range half the
    time."""
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(
        {"pos": 5 * np.arange(60), "g": np.arange(60) % 3, "y": rng.normal(size=60)}
    )
    model = bm.Model("y ~ ou(pos) + (1 | g)", priors={"g": {"gamma": [50, 50]}})
    modes = bm.evidence(model, sites).diagnostics["modes"]
    quiet = [each for each in modes if each["response.precision"] > 1000]
    assert 0.1 < sum(each["probability"] for each in quiet) < 0.9
