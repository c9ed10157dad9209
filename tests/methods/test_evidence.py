"""Evidence on real data, against values from TMB, R-INLA and separate dense code."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import expit

import bayesmeth as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
BEST, FULL = ("CHG", "CG", "CODE"), None


@pytest.fixture(scope="module")
def sites(real_data):
    return pd.read_csv(real_data / "data" / "arabidopsis.csv")


def paper(terms, log_precisions=None, name="paper"):
    model = bm.Model.from_toml(f"models/{name}.toml")
    model = model if terms is None else model.with_terms(terms)
    if log_precisions is None:
        return model
    walk, iid = np.exp(log_precisions).tolist()
    latent = [{"kind": "rw1", "over": "pos", "precision": walk}, {"kind": "iid", "precision": iid}]
    return bm.Model(response=model.response, covariates=model.covariates, latent=latent)


@pytest.mark.parametrize(
    ("terms", "log_precisions", "laplace", "ep"),
    [
        ((), (1.5, -2), -859.127, -843.08),
        ((), (2, 0), -982.218, -977.77),
        (BEST, (2, 0), -681.479, -677.06),
        (BEST, (2, 8), -711.605, -711.06),
        (FULL, (2, 0), -754.226, -749.49),
    ],
)
def test_fixed_hyperparameters(sites, terms, log_precisions, laplace, ep):
    model = paper(terms, log_precisions)
    assert bm.evidence(model, sites).log_evidence == pytest.approx(laplace, abs=0.001)
    assert bm.evidence(model, sites, method="ep").log_evidence == pytest.approx(ep, abs=0.02)


@pytest.mark.parametrize("integration", ["auto", "ccd", "grid"])
@pytest.mark.parametrize(
    ("terms", "name", "expected"),
    [
        ((), "paper", -880.39),
        (BEST, "paper", -699.87),
        ((*BEST, "Ma"), "paper", -700.22),
        (FULL, "paper", -772.44),
        (BEST, "paper-hyperprior", -707.91),
    ],
)
def test_integrated(sites, terms, name, expected, integration):
    found = bm.evidence(paper(terms, name=name), sites, integration=integration)
    # The coefficients' precision is too skewed for a central composite design, which says so.
    skewed = (name, integration) == ("paper-hyperprior", "ccd")
    assert found.converged != skewed and found.se is None
    assert found.log_evidence == pytest.approx(expected, abs=0.15 if skewed else 0.05)


@pytest.mark.parametrize(
    ("terms", "ep", "exact"), [((), -864.34, -863.99), (BEST, -695.55, -695.17)]
)
def test_ep_is_near_the_exact_value_and_laplace_is_known_not_to_be(sites, terms, ep, exact):
    found = bm.evidence(paper(terms), sites, method="ep").log_evidence
    assert found == pytest.approx(ep, abs=0.05) and found == pytest.approx(exact, abs=0.6)
    with pytest.warns(bm.BayesmethWarning, match="nats too low.*'ep-corrected'"):
        laplace = bm.evidence(paper(terms), sites)
    true_error = laplace.log_evidence - exact
    assert laplace.diagnostics["laplace_error"] == pytest.approx(true_error, rel=0.2)


def test_empirical_bayes_and_the_convention_of_inla(sites):
    found = bm.evidence(paper(BEST), sites, integration="eb")
    assert found.log_evidence == pytest.approx(-699.88, abs=0.01)  # TMB
    assert found.diagnostics["inla_log_evidence"] == pytest.approx(-591.28, abs=0.05)


def test_seeds_with_its_long_plateau(real_data, recwarn):
    model = bm.Model(
        response={"family": "binomial", "successes": "r", "trials": "n"},
        covariates={"formula": "x1 * x2", "precision": 0.001},
        latent=[{"kind": "iid", "precision": {"gamma": [1, 5e-5]}}],
    )
    found = bm.evidence(model, pd.read_csv(real_data / "data" / "seeds.csv"))
    assert found.log_evidence == pytest.approx(-71.966, abs=0.01)
    assert not found.diagnostics["warnings"]


def test_ep_is_near_quadrature_where_laplace_is_not():
    table = pd.DataFrame({"methylated": [0, 0, 1, 0, 3, 0], "total": [3, 2, 4, 5, 3, 1]})
    model = bm.Model(
        response={"family": "binomial"},
        covariates={"formula": "1", "intercept": {"precision": 0.25}},
        latent=[{"kind": "iid", "precision": 0.1}],
    )
    axis = np.linspace(-30, 30, 1201)
    spread = stats.norm.pdf(axis[:, None], axis, 10**0.5)
    density = stats.norm.pdf(axis, 0, 2)
    for y, n in table.to_numpy():
        density *= integrate.trapezoid(stats.binom.pmf(y, n, expit(axis)) * spread, axis)
    exact = np.log(integrate.trapezoid(density, axis))
    assert bm.evidence(model, table, method="ep").log_evidence == pytest.approx(exact, abs=0.02)
    assert abs(bm.evidence(model, table).log_evidence - exact) > 0.1


def test_a_wrong_choice_lists_the_right_ones():
    with pytest.raises(bm.InputError, match="laplace.*harmonic-mean"):
        bm.evidence("paper", bm.simulate(50, seed=1), method="inla")


@pytest.mark.parametrize(
    ("terms", "log_precisions", "exact"),
    [
        ((), (1.5, -2), -842.77),
        ((), (2, 0), -977.26),
        (BEST, (2, 0), -676.67),
        (BEST, (2, 8), -710.54),
        ((), None, -863.99),
        (BEST, None, -695.17),
    ],
)
def test_corrected_ep_is_near_every_exact_value_and_all_know_their_error(
    sites, terms, log_precisions, exact
):
    model = paper(terms, log_precisions)
    found = bm.evidence(model, sites, method="ep-corrected")
    assert abs(found.log_evidence - exact) < min(0.05, found.estimated_error)
    assert not found.diagnostics["warnings"]
    for method in ("laplace", "ep"):
        found = bm.evidence(model, sites, method=method)
        error = abs(found.log_evidence - exact)
        assert found.estimated_error == pytest.approx(error, rel=0.25, abs=0.1)
        assert any("'ep-corrected'" in note for note in found.diagnostics["warnings"]) == (
            error > 1
        )


def test_the_check_can_be_turned_off_and_changes_no_number():
    model, table = paper(["CG"]), bm.simulate(300, seed=1)
    checked, unchecked = (bm.evidence(model, table, check=check) for check in (True, False))
    assert checked.estimated_error > 1 and checked.diagnostics["warnings"]
    assert unchecked.estimated_error is None and not unchecked.diagnostics["warnings"]
    assert unchecked.log_evidence == checked.log_evidence


def test_each_approximation_names_a_better_method_on_many_saturated_sites():
    rng, n = np.random.default_rng(1), 4000
    level = expit(6 * np.sin(np.arange(n) / 12))
    table = pd.DataFrame(
        {"pos": np.arange(n) + 1, "methylated": rng.binomial(3, level), "total": 3}
    )
    model = bm.Model(
        response={"family": "binomial"},
        covariates={"formula": "1"},
        latent=[{"kind": "rw1", "by": [], "precision": 1}],
    )
    exact = bm.evidence(model, table, method="exact", seed=1)
    for method, advice in (
        ("ep", "too low; use the method 'ep-corrected'"),
        ("ep-corrected", "'exact'"),
    ):
        with pytest.warns(bm.BayesmethWarning, match=advice):
            found = bm.evidence(model, table, method=method)
        assert abs(found.log_evidence - exact.log_evidence) < found.estimated_error
