import json

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bayesmeth as bm
from bayesmeth._design.build import prepare
from bayesmeth.methods import METHODS
from bayesmeth.methods.base import Options
from bayesmeth.results import storage
from tests.backends import reference
from tests.backends.reference import GAMMA, RESPONSES, design_for, on_a_grid, two_mode_design

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
TOY = pd.DataFrame({"y": [2.0]})


def settings(engine, draws, seed=1, threads=1):
    method, stan = ("pymc", "auto") if engine == "pymc" else ("stan", engine)
    return {"method": method, "engine": stan, "draws": draws, "seed": seed, "threads": threads}


def sample_evidence(design, method, **options):
    return METHODS[method].evidence(design, Options(**options))


def sample_posterior(design, method, **options):
    return METHODS[method].posterior(design, Options(**options))


def walk_design():
    """Gaussian, so that its posterior is a one-dimensional integral of dense solves."""
    response = RESPONSES["gaussian"] | {"precision": 4.0}
    process = {"kind": "rw1", "precision": GAMMA}
    return design_for(response, process, 3.0, intercept={"precision": 0.5}, precision=0.5)


def assert_within_monte_carlo_error(draws, expected):
    """By the means of 20 batches, at a level that allows for a few dozen comparisons."""
    batches = np.reshape(draws, (20, -1, *np.shape(expected))).mean(axis=1)
    assert (abs(batches.mean(axis=0) - expected) < 5.5 * stats.sem(batches)).all()


def test_the_toy_has_its_closed_form(engine, uncompiled):
    found = bm.evidence("toy", TOY, **settings(engine, 400))
    assert found.log_evidence == pytest.approx(stats.norm.logpdf(2, 0, np.hypot(1000, 1)), abs=1e-6)
    assert found.diagnostics["engine"] == engine


def test_the_density_is_the_samplers_own_whatever_the_preconditioner(monkeypatch):
    class Failing:
        def __init__(self, *_):
            pass

        def integrate(self):
            raise bm.FitError("no mode")

    for name in ("Engine", "EPEngine"):
        monkeypatch.setattr(f"bayesmeth._backends.chains.{name}", Failing)
    design = walk_design()
    with pytest.warns(bm.BayesmethWarning, match="start blind"):
        found = sample_evidence(design, **settings("stanli", 2000))
    assert 1e-3 < found.se < 0.15
    assert abs(found.log_evidence - on_a_grid(design)[0]) < 4 * found.se


def test_a_walk_has_the_posterior_and_evidence_of_dense_solves(engine, unoptimised, tmp_path):
    design = walk_design()
    log_evidence, grid, weight, means = on_a_grid(design)
    found = sample_evidence(design, **settings(engine, 1000))
    assert abs(found.log_evidence - log_evidence) < 4 * found.se < 0.1

    fit = sample_posterior(design, **settings(engine, 1200, threads=2))
    in_input_order = (weight @ np.array(means))[np.argsort(design.row)]
    assert_within_monte_carlo_error(fit["posterior"]["rw1.precision"].values, weight @ np.exp(grid))
    assert_within_monte_carlo_error(fit["latent"]["linear_predictor"].values, in_input_order)
    observed = reference.table().y.notna().to_numpy()
    assert abs(fit["latent"]["delta"].values[..., observed].mean(axis=-1)).max() < 1e-9
    assert fit["sites"]["imputed"].values.tolist() == (~observed).tolist()
    assert fit["log_likelihood"]["site"].values.tolist() == np.flatnonzero(observed).tolist()
    assert set(fit["sample_stats"].data_vars) >= {"diverging", "energy", "tree_depth", "lp"}
    assert (fit.attrs["engine"], fit.attrs["seed"]) == (engine, 1)

    storage.save(fit, tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    assert type(loaded) is type(fit)
    assert bm.Model.from_toml(loaded.attrs["spec"]) == design.model
    assert list(az.summary(loaded).index) == ["Intercept", "u", "v", "rw1.precision"]
    assert az.summary(loaded).equals(az.summary(fit))


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_counts_have_the_evidence_of_nested_quadrature(family, stan):
    design = design_for(family, None, 0.8, formula="1")
    zeta, weight = special.roots_hermitenorm(150)

    def density(intercept):
        eta = intercept + zeta[:, None] / np.sqrt(0.8)
        return np.prod(weight @ np.exp(reference.log_likelihood(design, {}, eta)) / weight.sum())

    expected = np.log(integrate.quad(density, -5, 4, epsabs=0)[0])
    found = sample_evidence(design, **settings(stan, 2000))
    assert abs(found.log_evidence - expected) < 4 * found.se < 0.1


@pytest.mark.parametrize("precision", [0.1, {"gamma": [2, 20]}])
def test_annealing_bridges_many_skewed_sites(precision):
    """Most sites have no methylated read, and EP's Gaussian alone shares no draw with them."""
    rng = np.random.default_rng(0)
    counts = rng.binomial(12, special.expit(rng.normal(-4, 3, 300)))
    sites = pd.DataFrame({"total": 12, "methylated": counts})
    design = design_for("binomial", None, precision, sites, formula="1")
    found = sample_evidence(design, **settings("stanli", 400))

    eta, intercept = np.arange(-45, 30, 0.1), np.arange(-8, -1, 0.05)[:, None]
    likelihood = stats.binom.pmf(np.arange(13), 12, special.expit(eta)[:, None])

    def given(theta):
        by_count = 0.1 * stats.norm.pdf(eta, intercept, np.exp(-theta / 2)) @ likelihood
        return special.logsumexp(np.log(by_count) @ np.bincount(counts, minlength=13), b=0.05)

    expected = given(np.log(0.1))
    if design.free:
        grid = [given(t) + reference.log_hyperprior(design, [t]) for t in np.arange(-4, -0.8, 0.04)]
        expected = special.logsumexp(grid, b=0.04)
    assert found.diagnostics["annealing_stages"] >= 4
    assert abs(found.log_evidence - expected) < 4 * found.se < 1


def test_evidence_adds_up_two_modes(stan):
    design = two_mode_design(1.55)
    log_evidence, grid, weight, _ = on_a_grid(design)
    assert 0.2 < weight[grid < 3].sum() < 0.8
    found = sample_evidence(design, **settings(stan, 2000))
    assert found.diagnostics["modes"] == 2
    assert abs(found.log_evidence - log_evidence) < 4 * found.se < 0.1


def test_chains_mix_where_the_noise_may_all_but_vanish(stan):
    """At a depth of 35,000 the iid precision ranges over several orders of magnitude."""
    rng = np.random.default_rng(0)
    level = special.expit(np.cumsum(rng.normal(0, 0.3, 50)))
    sites = pd.DataFrame({"chrom": 1, "pos": range(50), "total": 35_000})
    sites["methylated"] = rng.binomial(35_000, level)
    design = design_for("binomial", {"kind": "rw1"}, {"pc": [1, 0.05]}, sites, formula="1")
    fit = sample_posterior(design, **settings(stan, 2000))
    assert np.log(fit["posterior"]["iid.precision"]).std() > 1
    assert az.ess(fit)["iid.precision"] > 150


def test_a_seed_gives_the_same_draws_on_any_number_of_threads(stan):
    one, two, other = (
        sample_posterior(walk_design(), **settings(stan, 400, seed, threads))["posterior"]["u"]
        for seed, threads in [(5, 1), (5, 2), (6, 1)]
    )
    assert one.equals(two)
    assert not one.equals(other)


def test_too_few_draws_are_warned_about_and_recorded():
    design = design_for("binomial", {"kind": "ou"}, GAMMA)
    with pytest.warns(bm.BayesmethWarning, match="effective sample size"):
        fit = sample_posterior(design, **settings("stanli", 400))
    assert any("effective sample size" in note for note in json.loads(fit.attrs["warnings"]))


def test_the_harmonic_mean_misses_the_toy_and_refuses_a_flat_intercept():
    with pytest.warns(bm.BayesmethWarning, match="unreliable"):
        found = bm.evidence("toy", TOY, method="harmonic-mean", engine="stanli", seed=1)
    assert -5 < found.log_evidence < -1.5
    with pytest.raises(bm.InputError, match="intercept = "):
        sample_evidence(design_for("binomial", None, None), "harmonic-mean", seed=1, threads=1)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"draws": 10}, "400 or more"),
        ({"draws": 10**9}, "memory"),
        ({"engine": "stanly"}, "stanli"),
    ],
)
def test_bad_options(change, expected):
    with pytest.raises(bm.InputError, match=expected):
        sample_evidence(prepare("toy", TOY), **settings("stanli", 400) | change)


def test_the_papers_best_model(real_data, stan):
    sites = pd.read_csv(real_data / "data" / "arabidopsis.csv")
    design = prepare("paper", sites)
    design = design.keep(np.isin(design.terms, ["CHG", "CG", "CODE"]))
    found = sample_evidence(design, **settings(stan, 600, threads=2))
    assert abs(found.log_evidence + 695.17) < 4 * found.se < 0.7


def test_a_full_disk_under_pytensors_compiler_is_named(monkeypatch):
    def full(*_, **__):
        raise RuntimeError("g++ -shared\nmod.cpp: error writing to mod.s: No space left on device")

    monkeypatch.setattr("pymc.Model.logp_dlogp_function", full)
    with pytest.raises(bm.InputError, match="^cannot compile in .*No space left on device; make"):
        bm.evidence("toy", TOY, **settings("pymc", 400))
