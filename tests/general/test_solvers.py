"""Random sums of terms under every family, against dense matrices."""

import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import bayesmeth as bm
from bayesmeth._core import ep
from bayesmeth._core.engine import CorrectedEngine, Engine, EPEngine
from bayesmeth._core.marginals.gaussian import LatentField, gaussians
from bayesmeth._design.build import prepare
from bayesmeth.families import FAMILIES
from bayesmeth.terms import TERMS
from tests.general import dense
from tests.general.dense import Dense

families, covariates = (
    st.sampled_from(list(dense.FAMILIES)),
    st.sampled_from(list(dense.COVARIATES)),
)
terms, seeds = (
    st.lists(st.sampled_from(list(dense.TERMS)), max_size=4, unique=True),
    st.integers(0, 99),
)


def case(family, terms, covariates="plain", seed=0):
    model, sites = bm.Model(**dense.tables(family, terms, covariates)), dense.table(seed=seed)
    design = prepare(model, sites)
    theta = np.random.default_rng(seed).normal(0, 0.5, len(design.free))
    theta += [each.distribution.mode for each in design.free]
    return design, theta, Dense(model, sites, theta)


def test_the_cases_hold_every_family_and_term():
    assert {each["family"] for each in dense.FAMILIES.values()} == set(FAMILIES)
    assert {each["kind"] for each in dense.TERMS.values()} == set(TERMS)


@settings(max_examples=200, deadline=None)
@given(families, terms, covariates, seeds, st.booleans())
@example("gaussian", list(dense.TERMS), "by term", 0, True)
def test_laplace_is_the_dense_approximation(family, terms, covariates, seed, every_site):
    design, theta, reference = case(family, terms, covariates, seed)
    found = Engine(design, every_site=every_site).log_density(theta[None], 1e-8)[0]
    if not design.model.response.is_concave:  # It may have other modes than the reference's.
        assume(np.linalg.eigvalsh(reference.mode()[1]).min() > 0.5)
    assert found == pytest.approx(reference.laplace(), abs=1e-4)


@pytest.mark.parametrize("term", dense.TERMS)
@pytest.mark.parametrize("sparse", [False, True])
def test_each_term_alone_by_both_solvers(term, sparse):
    design, theta, reference = case("probit", [term])
    found = Engine(design, sparse=sparse).log_density(theta[None], 1e-8)[0]
    assert found == pytest.approx(reference.laplace(), abs=1e-4)


@settings(max_examples=60, deadline=None)
@given(families, terms, covariates, seeds)
def test_corrected_ep_is_the_dense_integral(family, terms, covariates, seed):
    design, theta, reference = case(family, terms, covariates, seed)
    expected, se = reference.sampled(np.random.default_rng(seed), 8000)
    assume(se < 0.03)
    found = CorrectedEngine(design).log_density(theta[None], 1e-6)[0]
    assert found == pytest.approx(expected, abs=0.05 + 4 * se)


@settings(max_examples=60, deadline=None)
@given(families, terms, covariates, seeds)
def test_variances_and_cubed_covariances_are_dense_ones(family, terms, covariates, seed):
    design, theta, reference = case(family, terms, covariates, seed)
    engine = EPEngine(design, every_site=True, sparse=True)
    (fit,) = gaussians(engine, theta[None])
    prior = reference.covariance[np.ix_(design.row, design.row)]
    covariance = np.linalg.solve(np.eye(len(prior)) + prior * fit.weight, prior)
    np.testing.assert_allclose(fit.variance, covariance.diagonal(), rtol=1e-6)
    np.testing.assert_allclose(fit.mean, prior @ fit.slope, atol=1e-6)
    if engine.matches_moments:
        pairs = np.triu(np.outer(fit.third, fit.third) * covariance**3, 1).sum() / 6
        assert np.add(*ep.correction(engine.problem, 1))[0] == pytest.approx(pairs, abs=1e-8)
    third = np.random.default_rng(seed).normal(size=len(prior))
    found = LatentField(engine, fit).cubed_covariances(third)
    np.testing.assert_allclose(found, covariance**3 @ third, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("term", dense.TERMS)
def test_a_terms_draws_have_its_covariance(term):
    design, _, reference = case("logit", [term])
    (own,), rng, n = design.model.latent, np.random.default_rng(2), 1000
    theta = [each.internal(reference.hyper[each.name]) for each in own.hyperparameters()]
    draws = np.array([own.draw(theta, design.places_of(own), rng) for _ in range(n)])
    values, vectors = np.linalg.eigh(reference.parts[term][np.ix_(design.row, design.row)])
    varies = values > 1e-9 * values.max()
    assert np.abs(draws @ vectors[:, ~varies]).max(initial=0) < 1e-2
    white = draws @ vectors[:, varies] / np.sqrt(values[varies])
    assert np.abs(white.T @ white / n - np.eye(varies.sum())).max() < 4.5 * np.sqrt(2 / n)


@pytest.mark.parametrize(
    "stiff",
    [
        {"kind": "rw2", "over": "t", "precision": 1e25},
        {"kind": "matern32", "precision": 1.0, "decay": 1e-8},
        {"kind": "seasonal", "over": "t", "period": 3, "precision": 1e25},
    ],
)
def test_a_stiff_process_loses_no_digits(stiff):
    tables, sites = dense.tables("poisson", ["crossed"]), dense.table()
    model = bm.Model(**tables | {"latent": [stiff, *tables["latent"]]})
    assert bm.evidence(model, sites).log_evidence == pytest.approx(
        Dense(model, sites).laplace(), abs=1e-5
    )


def test_a_sum_of_processes_has_as_many_entries_a_site_however_long_it_is():
    def entries(n):
        model = bm.Model(**dense.tables("logit", ["ou", "long", "matern32", "rw1", "crossed"]))
        return np.diff(Engine(prepare(model, dense.table(n))).solver.graph.start).max()

    assert entries(20_000) <= entries(1000) + 2 <= 20


@pytest.mark.parametrize("family", ["gaussian", "probit"])
@pytest.mark.parametrize("count", [2, 3])
def test_the_filter_runs_a_sum_of_processes(family, count):
    tables, sites = dense.tables(family, ["ou"], "plain"), dense.table(seed=count)
    latent = [tables["latent"][0] | {"name": f"ou{k}"} for k in range(count)]
    design = prepare(model := bm.Model(**tables | {"latent": latent}), sites)
    theta = np.random.default_rng(count).normal(-1, 1, len(design.free))
    assert not (engine := Engine(design)).is_sparse
    found = engine.log_density(theta[None], 1e-8)[0]
    assert found == pytest.approx(Dense(model, sites, theta).laplace(), abs=1e-4)
    if family == "probit":
        by_filter, by_sparse = (CorrectedEngine(design, sparse=each) for each in (False, True))
        assert by_filter.log_density(theta[None], 1e-8) == pytest.approx(
            by_sparse.log_density(theta[None], 1e-8), abs=1e-5
        )


def test_the_terms_of_a_filtered_sum_add_up_in_the_draws():
    tables = dense.tables("probit", ["ou"], "plain")
    own = tables["latent"][0] | {"precision": 1}
    latent = [own | {"name": name, "decay": decay} for name, decay in (("a", 1), ("b", 0.01))]
    drawn = bm.fit(bm.Model(**tables | {"latent": latent}), dense.table(), seed=0)["latent"]
    error = (drawn["a"] + drawn["b"] - drawn["delta"]).mean(("chain", "draw"))
    assert abs(error).max() < 0.1 * drawn["delta"].std()
