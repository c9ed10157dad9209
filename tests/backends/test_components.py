"""Every registered family, term and prior, in every backend, against its own definition.

The definitions are `Family.distribution`, `Term.covariance` and `Prior.log_density`. A new class
needs no new test, unless it requires a key that is not in `REQUIRED`.
"""

import tomllib
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import bayesmeth as bm
from bayesmeth._backends.coordinates import Coordinates, Layout, precondition, rough_observations
from bayesmeth._core.engine import Engine
from bayesmeth._design.build import prepare
from bayesmeth.families import FAMILIES
from bayesmeth.model.priors import PRIORS
from bayesmeth.model.spec import components
from bayesmeth.terms import TERMS
from tests.backends import reference
from tests.backends.densities import latent_and_jacobian, log_densities
from tests.backends.reference import GAMMA, PC

REQUIRED = {"value": "methylated"}
VARIANTS = {
    name: tomllib.loads(keys.replace(" and ", "\n"))
    for kind, term in TERMS.items()
    for name, keys in term.variants(kind).items()
}
# Each family meets a term and each term a family, since no backend lets the two interact.
PAIRS = [
    (list(FAMILIES)[k % len(FAMILIES)], list(VARIANTS)[k % len(VARIANTS)])
    for k in range(max(len(FAMILIES), len(VARIANTS)))
]


def required(component):
    return {k: v for k, v in REQUIRED.items() if k in component.model_fields}


def design_for(family, variant):
    term = TERMS[VARIANTS[variant]["kind"]]
    by = {"by": "chrom"} if "by" in term.model_fields else {}
    model = bm.Model(
        response={"family": family} | required(FAMILIES[family]),
        covariates={"formula": "u + v", "precision": GAMMA, "intercept": {"precision": 0.3}},
        latent=[VARIANTS[variant] | required(term) | by | {"precision": PC}],
    )
    return prepare(model, reference.table())


def thetas(design, theta):
    """Of the family, the covariates and each term."""
    free = iter(theta)
    return [
        [next(free) if h.fixed is None else h.internal(h.fixed) for h in part.hyperparameters()]
        for part in components(design.model)
    ]


def log_hyperprior(design, theta):
    total = 0.0
    for each, t in zip(design.free, theta, strict=True):
        constant, linear, square, rate, power = each.distribution.log_density
        total += constant + linear * t + square * t**2 - rate * np.exp(power * t)
    return total


def log_likelihood(design, theta, eta):
    y, n = design.value[design.fitted], design.size[design.fitted]
    frozen = design.model.response.distribution(n, thetas(design, theta)[0], eta)
    return frozen.logpmf(y) if hasattr(frozen, "logpmf") else frozen.logpdf(y)


def differences(function, eta, step=1e-3):
    """The first derivative and minus the second."""
    below, at, above = (function(eta + shift) for shift in (-step, 0, step))
    return (above - below) / (2 * step), (2 * at - above - below) / step**2


def prior_covariance(design, theta):
    """Of the linear predictor at all sites."""
    _, (log_precision,), *of_terms = thetas(design, theta)
    total = design.x @ design.x.T / np.exp(log_precision) + 1 / design.model.intercept_precision
    pairs = zip(design.model.latent, of_terms, strict=True)
    return total + sum(term.covariance(own, design.places) for term, own in pairs)


def laplace(design, theta):
    values, vectors = np.linalg.eigh(
        prior_covariance(design, theta)[design.fitted][:, design.fitted]
    )
    root = vectors * np.sqrt(values.clip(0))

    def slopes(z):
        slope, weight = differences(lambda eta: log_likelihood(design, theta, eta), root @ z)
        return z - slope @ root, np.eye(len(z)) + (root.T * weight) @ root

    z = optimize.root(slopes, np.zeros(len(root)), jac=True, method="lm").x
    value = log_likelihood(design, theta, root @ z).sum() + log_hyperprior(design, theta)
    return value - (z @ z + np.linalg.slogdet(slopes(z)[1])[1]) / 2


def log_joint(layout, theta, latent):
    """With a site for each node. A node that no fitted site takes is found by filling in."""
    design, (coefficients, intercept, *terms) = layout.design, latent
    _, (log_precision,), *of_terms = thetas(design, theta)
    total = log_hyperprior(design, theta)
    total += stats.norm.logpdf(coefficients, 0, np.exp(-log_precision / 2)).sum()
    total += stats.norm.logpdf(intercept, 0, design.model.intercept_precision**-0.5).sum()
    eta = intercept + design.x @ coefficients
    for term, own, values in zip(design.model.latent, of_terms, terms, strict=True):
        at_sites = term.fill_in(own, design.places, values, np.random.default_rng(0))
        sites = [at_sites.tolist().index(value) for value in values]
        covariance = term.covariance(own, design.places)[np.ix_(sites, sites)]
        total += stats.multivariate_normal.logpdf(values, cov=covariance)
        eta = eta + at_sites
    return total + log_likelihood(design, theta, eta[design.fitted]).sum()


def assert_has_the_dense_density(library, design):
    layout, rng, d = Layout(design), np.random.default_rng(0), len(design.free)
    theta = rng.normal(size=d)
    preconditioner = precondition(layout, theta, rough_observations(layout, theta))
    points = 0.7 * rng.normal(size=(2, layout.dimension))
    found = log_densities(library, layout, preconditioner, points)
    for point, value in zip(points, found, strict=True):
        latent, log_jacobian = latent_and_jacobian(layout, preconditioner, point)
        assert value == pytest.approx(log_joint(layout, point[:d], latent) + log_jacobian, abs=1e-8)


def assert_covariance(draws, expected):
    """Of draws with mean zero: whitened where it has a variance, and zero where not."""
    values, vectors = np.linalg.eigh(expected)
    varies, n = values > 1e-9 * values.max(), len(draws)
    assert np.abs(draws @ vectors[:, ~varies]).max(initial=0) < 1e-6
    white = draws @ vectors[:, varies] / np.sqrt(values[varies])
    assert np.abs(white.T @ white / n - np.eye(varies.sum())).max() < 4.5 * np.sqrt(2 / n)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_core_has_the_dense_laplace_approximation(family, variant):
    design = design_for(family, variant)
    theta = np.random.default_rng(1).normal(0, 0.7, len(design.free))
    found = Engine(design).log_density(theta[None], 1e-8)[0]
    assert found == pytest.approx(laplace(design, theta), abs=1e-4)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(("family", "variant"), PAIRS)
def test_each_sampler_has_the_dense_density(family, variant, engine):
    assert_has_the_dense_density(engine, design_for(family, variant))


def test_those_cases_hold_every_prior():
    assert {h.prior for pair in PAIRS for h in design_for(*pair).free} == set(PRIORS)


@pytest.mark.usefixtures("uncompiled")
def test_the_samplers_take_any_list_of_terms(engine):
    design = design_for("gaussian", "rw1")
    latent = [design_for("gaussian", name).model.latent[0] for name in ("ar2", "rw1", "iid", "iid")]
    fixed = [term.model_copy(update={"precision": 1.0 + k}) for k, term in enumerate(latent)]
    model = design.model.model_copy(update={"latent": tuple(fixed)})
    assert_has_the_dense_density(engine, replace(design, model=model))


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_terms_draws_have_its_covariance(variant):
    """Both those of `draw`, and those that are filled in from the samplers' nodes."""
    design, rng, n = design_for("binomial", variant), np.random.default_rng(2), 1500
    (each,), places = Layout(design).terms, design.places
    theta = rng.normal(0, 0.7, len(each.term.hyperparameters()))
    expected = each.term.covariance(theta, places)
    assert_covariance(np.array([each.term.draw(theta, places, rng) for _ in range(n)]), expected)

    weights, variance = each.conditionals(np, theta)
    at_nodes = np.sqrt(variance) * rng.standard_normal((n, each.size))
    for node in range(each.size):
        for lag in range(min(each.nodes.order, node)):
            at_nodes[:, node] += weights[node, lag] * at_nodes[:, node - 1 - lag]
    assert_covariance(
        each.term.fill_in(np.outer(theta, np.ones(n)), places, at_nodes, rng), expected
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_a_familys_functions_are_those_of_its_distribution(family):
    design, rng = design_for(family, "iid"), np.random.default_rng(3)
    response, y, n = design.model.response, design.value[design.fitted], design.size[design.fitted]
    theta, eta = rng.normal(size=len(design.free)), rng.normal(0, 2, len(y))
    own = np.array(thetas(design, theta)[0])
    found = response.log_constant(y, n) + response.log_kernel(y, n, own, eta)
    np.testing.assert_allclose(found, log_likelihood(design, theta, eta), atol=1e-9)
    expected = differences(lambda at: log_likelihood(design, theta, at), eta)
    np.testing.assert_allclose(response.derivatives(y, n, own, eta), expected, 1e-5, 1e-5)
    np.testing.assert_allclose(response.link(response.inverse_link(eta)), eta, atol=1e-9)


@pytest.mark.parametrize(("family", "variant"), PAIRS)
def test_the_remainder_that_annealing_adds_has_its_gradient(family, variant):
    layout, rng = Layout(design_for(family, variant)), np.random.default_rng(4)
    theta, z = np.split(rng.normal(0, 0.7, layout.dimension), [len(layout.free)])
    preconditioner = precondition(layout, theta, rough_observations(layout, theta))
    remainder = Coordinates(layout, preconditioner, theta).remainder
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
    model, sites = design_for("gaussian", "ou").model, reference.table()
    assert np.isfinite(Engine(prepare(model, sites)).log_density(np.zeros((1, 4))))
    with pytest.raises(bm.InputError, match=f"the {sort} '{parent}' has no form in PyMC; define"):
        bm.to_pymc(model, sites)
    with pytest.raises(bm.InputError, match=f"the {sort} '{parent}' has no form in Stan; define"):
        bm.to_stan(model, sites, tmp_path)
    with pytest.raises(bm.InputError, match="in the class Heir, or use the method 'laplace'"):
        bm.evidence(model, sites, method="stan", engine="stanli")
