"""Every family, term and prior in the samplers, against the dense definitions."""

import numpy as np
import pytest
from hypothesis import given, settings
from scipy import optimize, stats

import bayesmeth as bm
from bayesmeth._backends.coordinates import Coordinates, precondition, rough_observations, unpack
from bayesmeth._backends.layout import Layout
from bayesmeth._core.engine import Engine
from bayesmeth._design.build import prepare
from bayesmeth.families import FAMILIES
from bayesmeth.model.priors import PRIORS
from bayesmeth.terms import TERMS
from tests.backends.densities import latent_and_jacobian, log_densities
from tests.general import dense
from tests.general.test_solvers import case, covariates, seeds, terms

# Each term is in one of these sums.
SUMS = [list(dense.TERMS)[k::5] for k in range(5)]


def preconditioner_at(layout, theta):
    return precondition(layout, theta, rough_observations(layout, theta))


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("index", range(len(SUMS)))
def test_each_sampler_has_the_dense_density_of_any_sum(index, engine):
    """Under a normal likelihood, the joint density over the latent values' own posterior is
    p(y, theta) at every point. The sampler is preconditioned for another theta."""
    family, prior = ("gaussian", "known sd")[index % 2], list(dense.COVARIATES)[index % 3]
    design, theta, reference = case(family, SUMS[index], prior)
    layout, rng = Layout(design), np.random.default_rng(0)
    elsewhere = preconditioner_at(layout, theta + rng.normal(0, 0.5, len(theta)))
    own = Coordinates(layout, preconditioner_at(layout, theta), theta)
    points = rng.normal(size=(2, layout.dimension))
    points[:, : len(theta)] = theta
    for point, found in zip(points, log_densities(engine, layout, elsewhere, points), strict=True):
        latent, log_jacobian = latent_and_jacobian(layout, elsewhere, point)
        posterior = stats.norm.logpdf(own.standardised(latent)).sum() - own.log_jacobian
        assert found - log_jacobian - posterior == pytest.approx(reference.laplace(), abs=1e-6)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("family", dense.FAMILIES)
def test_each_sampler_has_the_dense_likelihood(family, engine):
    design, theta, reference = case(family, [], "by term")
    layout = Layout(design)
    preconditioner = preconditioner_at(layout, theta)
    point = np.append(theta, np.random.default_rng(0).normal(size=3))
    (slopes, intercept, *_), log_jacobian = latent_and_jacobian(layout, preconditioner, point)
    shift = np.append(intercept, slopes * design.prior_scales)
    expected = reference.log_likelihood((reference.mean + reference.x @ shift)[reference.fitted])
    expected = expected.sum() + reference.log_hyperprior() + log_jacobian
    expected += stats.norm.logpdf([*intercept, *slopes]).sum()
    (found,) = log_densities(engine, layout, preconditioner, point[None])
    assert found == pytest.approx(expected, abs=1e-8)


def test_those_cases_hold_every_prior():
    assert {h.prior for each in SUMS for h in case("gaussian", each)[0].free} == set(PRIORS)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("terms", SUMS)
def test_the_model_to_take_away_has_the_dense_prior(terms):
    """The predictor is linear in its standard normals, so unit steps give its covariance."""
    design, theta, reference = case("negative-binomial", terms, "by term")
    model = bm.to_pymc(design.model, reference.sites)
    (eta,) = model.replace_rvs_by_values([model["linear_predictor"]])
    function = model.compile_fn(eta, inputs=model.value_vars, on_unused_input="ignore")
    point = {name: np.zeros_like(value) for name, value in model.initial_point().items()}
    point |= dict(zip(point, theta, strict=False))
    point |= {"Intercept": reference.means[0], "coefficients": reference.means[1:]}
    rows, centre = design.row[design.fitted], function(point)
    np.testing.assert_allclose(centre, reference.mean[rows])
    root = np.array(
        [
            function(point | {name: step}) - centre
            for name in point.keys() & {"z_process", "z_iid"}
            for step in np.eye(len(point[name]))
        ]
    )
    expected = sum(reference.parts.values())[np.ix_(rows, rows)]
    np.testing.assert_allclose(root.T @ root, expected, atol=1e-7)
    total = (
        reference.log_hyperprior()
        + reference.log_likelihood(reference.mean[reference.fitted]).sum()
    )
    total += stats.norm.logpdf(0, 0, np.sqrt([*reference.variances, *np.ones(len(root))])).sum()
    assert model.compile_logp()(point) == pytest.approx(total, abs=1e-7)
    assert set(terms) - {"noise"} <= set(model.named_vars)


@pytest.mark.parametrize("terms", SUMS)
def test_draws_at_every_site_have_the_dense_posterior(terms):
    design, theta, reference = case("gaussian", terms, "by term")
    layout, rng, n = Layout(design), np.random.default_rng(3), 1500
    points = rng.standard_normal((1, n, layout.dimension))
    points[..., : len(theta)] = theta
    drawn = unpack(layout, preconditioner_at(layout, theta), points, rng).linear_predictor[0]
    mean, covariance = reference.gain([reference.covariance] * 2)
    z = (drawn - (reference.mean + mean)[design.row]) / np.sqrt(covariance.diagonal()[design.row])
    assert np.abs(z.mean(axis=0)).max() < 4.5 / np.sqrt(n)
    assert np.abs(z.var(axis=0) - 1).max() < 4.5 * np.sqrt(2 / n)


@pytest.mark.parametrize("family", dense.FAMILIES)
def test_a_familys_functions_are_those_of_its_distribution(family):
    design, _, reference = case(family, [])
    response, order = design.model.response, np.argsort(design.row)[reference.fitted]
    y, n, eta = design.value[order], design.size[order], np.linspace(-4, 2, len(order))
    theta = np.array([h.internal(reference.hyper[h.name]) for h in response.hyperparameters()])
    below, at, above = reference.log_likelihood(eta + 1e-3 * np.arange(-1, 2)[:, None])
    found = response.log_constant(y, n) + response.log_kernel(y, n, theta, eta)
    np.testing.assert_allclose(found, at, atol=1e-9)
    frozen = response.distribution(n, theta, eta)
    np.testing.assert_allclose(
        frozen.logpmf(y) if hasattr(frozen, "logpmf") else frozen.logpdf(y), at, atol=1e-9
    )
    expected = (above - below) / 2e-3, (2 * at - above - below) / 1e-6
    np.testing.assert_allclose(response.derivatives(y, n, theta, eta), expected, 1e-5, 1e-5)
    np.testing.assert_allclose(response.link_function(response.inverse_link(eta)), eta, atol=1e-9)


@settings(max_examples=25, deadline=None)
@given(terms, covariates, seeds)
def test_the_remainder_that_annealing_adds_has_its_gradient(terms, covariates, seed):
    design, theta, _ = case("logit", terms, covariates, seed)
    layout = Layout(design)
    z = np.random.default_rng(seed).normal(0, 0.7, layout.dimension - len(theta))
    remainder = Coordinates(layout, preconditioner_at(layout, theta), theta + 0.2).remainder
    expected = optimize.approx_fprime(z, lambda at: remainder(at)[0])
    np.testing.assert_allclose(remainder(z)[1], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("registry", "parent", "sort"), [(FAMILIES, "gaussian", "family"), (TERMS, "ou", "term")]
)
def test_without_its_own_forms_only_the_samplers_refuse(
    registry, parent, sort, monkeypatch, tmp_path
):
    class Heir(registry[parent]):
        pass

    monkeypatch.setitem(registry, parent, Heir)
    model, sites = bm.Model(**dense.tables("gaussian", ["ou"])), dense.table()
    assert np.isfinite(Engine(prepare(model, sites)).log_density(np.zeros((1, 3))))
    with pytest.raises(bm.InputError, match=f"the {sort} '{parent}' has no form in PyMC; define"):
        bm.to_pymc(model, sites)
    with pytest.raises(bm.InputError, match=f"the {sort} '{parent}' has no form in Stan; define"):
        bm.to_stan(model, sites, tmp_path)
    with pytest.raises(bm.InputError, match="in the class Heir, or use the method 'laplace'"):
        bm.evidence(model, sites, method="stan", engine="stanli")
