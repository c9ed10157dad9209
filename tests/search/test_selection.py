import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import softmax
from scipy.stats import multivariate_normal

import bayesmeth as bm
from bayesmeth._core.engine import Scorer
from bayesmeth._design.build import prepare
from bayesmeth.methods import METHODS
from bayesmeth.methods.base import Options
from bayesmeth.model.spec import as_model
from bayesmeth.results.summaries import of_search
from bayesmeth.search.selection import DEFAULT_RESCORING

pytestmark = pytest.mark.filterwarnings("ignore:the search may be too short|on these data the Lap")

TERMS = ["a", "b", "c", "group"]


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(40, 3)), columns=TERMS[:3])
    table["group"] = np.resize(["u", "v", "w"], 40)
    return table.assign(y=table.a + 0.3 * table.b + rng.normal(size=40))


def gaussian(formula="a + b + c + group", **covariates):
    return bm.Model(
        response={"family": "gaussian", "value": "y", "precision": 1.0},
        covariates={"formula": formula, "precision": 1.0, "intercept": {"precision": 1.0}}
        | covariates,
    )


def exact_log_evidence(table, included):
    """With unit precisions, y is N(0, I + X X') where X holds the intercept too."""
    blocks = [table[["a"]], table[["b"]], table[["c"]], pd.get_dummies(table.group)[["v", "w"]]]
    x = np.column_stack([np.ones(40), *itertools.compress(blocks, included)])
    return multivariate_normal(cov=np.eye(40) + x @ x.T).logpdf(table.y)


@pytest.fixture(scope="module")
def sites():
    return bm.simulate(150, depth=3, seed=1)


def binomial(formula="CHG + CG + CODE + STRD + Ma + Mg + DT1"):
    latent = [{"kind": "rw1"}, {"kind": "iid"}]
    return bm.Model(response={"family": "binomial"}, covariates={"formula": formula}, latent=latent)


def test_the_posterior_is_the_closed_form_under_a_prior_by_term(table):
    result = bm.select(gaussian(inclusion={"b": 0.2, "group": 0.9}, always=["c"]), table, seed=1)
    prior = np.array([0.5, 0.2, 1, 0.9])
    models = result.models.values
    log_evidence = np.array([exact_log_evidence(table, row) for row in models])
    exact = softmax(log_evidence + np.log(np.where(models, prior, 1 - prior)).sum(axis=1))
    assert list(result.term) == TERMS and len(np.unique(models, axis=0)) == 8
    np.testing.assert_allclose(result.log_evidence, log_evidence, atol=1e-8)
    np.testing.assert_allclose(result.probability, exact, atol=1e-8)
    np.testing.assert_allclose(result.inclusion, exact @ models, atol=1e-8)
    np.testing.assert_array_equal(result.inclusion_prior, prior)
    assert (abs(result.inclusion_mcmc - exact @ models) < 6 * result.inclusion_mcmc_se + 1e-3).all()


@pytest.mark.parametrize(
    ("model", "n_terms"), [(gaussian("1"), 0), (gaussian("a", always=["a"]), 1)]
)
def test_with_nothing_to_choose_there_is_one_model(model, n_terms, table, tmp_path):
    result = bm.select(model, table, rescore="ep")
    assert result.models.shape == (1, n_terms) and result.probability == 1
    assert result.log_evidence[0] == pytest.approx(exact_log_evidence(table, [True] * n_terms))
    result.to_netcdf(tmp_path / "one.nc")
    assert bm.load(tmp_path / "one.nc").models.shape == (1, n_terms)


def test_threads_and_route_change_nothing(sites):
    one, two = (
        bm.select(binomial(), sites, models=60, seed=3, threads=n, threshold=None) for n in (1, 2)
    )
    xr.testing.assert_equal(one, two)
    every = bm.select(binomial(), sites, models="all", seed=4, threshold=None, rescore="laplace")
    by_model = dict(zip(map(tuple, every.models.values), every.log_evidence.values, strict=True))
    assert [by_model[tuple(row)] for row in one.models.values] == list(
        one.log_evidence_laplace.values
    )


def test_a_result_saves_and_can_be_made_again_from_its_file(table, tmp_path):
    result = bm.select(gaussian(), table, models=12)
    result.to_netcdf(tmp_path / "selection.nc")
    loaded = bm.load(tmp_path / "selection.nc")
    xr.testing.assert_identical(loaded, result)
    again = bm.select(bm.Model.from_toml(loaded.spec), table, models=12, seed=loaded.seed)
    xr.testing.assert_equal(again, result)


def test_a_fit_that_did_not_converge_is_left_out_and_warned_about(table, monkeypatch):
    score = Scorer.score
    monkeypatch.setattr(Scorer, "score", lambda self, rows: (score(self, rows)[0], ~rows[:, 2]))
    with pytest.warns(bm.BayesmethWarning, match="8 of 16 models could not be scored"):
        result = bm.select(gaussian(), table)
    assert result.n_failed == 8 and result.inclusion.sel(term="c") == 0
    assert "could not be scored" in result.warnings


def test_a_checkpoint_resumes_and_refuses_other_data_or_another_model(table, tmp_path):
    def interrupt(done, _):
        if done > 5:
            raise KeyboardInterrupt

    options = {"models": 14, "checkpoint": tmp_path / "checkpoint"}
    with pytest.raises(KeyboardInterrupt):
        bm.select(gaussian(), table, seed=2, progress=interrupt, **options)
    with pytest.raises(bm.InputError, match="its table of sites differs"):
        bm.select(gaussian(), table.assign(y=table.y + 1e-9), **options)
    with pytest.raises(bm.InputError, match="its model differs"):
        bm.select(gaussian(inclusion=0.3), table, **options)
    resumed = bm.select(gaussian(), table, **options)
    xr.testing.assert_equal(resumed, bm.select(gaussian(), table, models=14, seed=2))


def test_rescoring_gives_the_posterior_under_ep(sites):
    formula = "CHG + CG + CODE"
    result = bm.select(binomial(formula), sites, seed=1, rescore="ep", threshold=None)
    laplace = bm.select(binomial(formula), sites, seed=1, rescore="laplace", threshold=None)
    subsets = [" + ".join(result.term.values[row]) or "1" for row in result.models.values]
    ep = softmax([bm.evidence(binomial(each), sites, method="ep").log_evidence for each in subsets])
    np.testing.assert_allclose(result.probability, ep, atol=1e-3)
    np.testing.assert_allclose(result.inclusion_laplace, laplace.inclusion)
    shift = abs(ep - softmax(result.log_evidence_laplace)).sum() / 2
    assert result.rescore_shift.item() == pytest.approx(shift, rel=0.05)
    with pytest.raises(bm.InputError, match="rescore"):
        bm.select(binomial(), sites, rescore="exact")


def test_the_default_gives_the_inclusion_of_a_search_wholly_by_the_better_method():
    """One read a site, so that Laplace errs."""
    effects = {"CG": 3, "CHG": 1, "CODE": -1, "STRD": 0.8, "DT1": 0.8}
    sites = bm.simulate(400, effects=effects, depth=1, latent="ou", iid_precision=0.5, seed=1)
    model = bm.Model(
        response={"family": "binomial"},
        covariates={"formula": " + ".join([*effects, "DT2", "DT3"]), "precision": 0.3},
        latent=[{"kind": "iid", "precision": {"gamma": [1, 1]}}],
    )
    options = {"seed": 1, "threshold": None}
    found = bm.select(model, sites, **options)
    whole = bm.select(model, sites, method=DEFAULT_RESCORING, **options)
    assert found.attrs["method"] == whole.attrs["method"] == DEFAULT_RESCORING
    assert abs(found.inclusion - whole.inclusion).max() < found.rescore_error <= 0.005
    assert abs(found.inclusion_laplace - whole.inclusion).max() > 0.01
    assert found.rescored[0] and found.rescored.sum() < 64 and "rescored" not in whole
    assert found.laplace_error.item() == pytest.approx(whole.laplace_error.item(), rel=0.2)
    assert f"come from {DEFAULT_RESCORING}: rescoring" in of_search(found)
    xr.testing.assert_equal(found, bm.select(model, sites, rescore="auto", **options))


def test_any_method_scores_the_search_and_marks_its_checkpoint(table, tmp_path):
    model, options = gaussian("a + b"), {"seed": 1, "checkpoint": tmp_path / "scores"}
    found = bm.select(model, table, method="exact", **options)
    exact = [exact_log_evidence(table, row) for row in found.models.values]
    np.testing.assert_allclose(found.log_evidence, exact, atol=1e-6)
    assert of_search(found).endswith("come from exact.") and "inclusion_laplace" not in found
    with pytest.raises(bm.InputError, match="its method differs"):
        bm.select(model, table, **options)
    with pytest.raises(bm.InputError, match="unknown method 'lapalce'"):
        bm.select(model, table, method="lapalce")


def test_the_papers_selection(real_data):
    sites = pd.read_csv(real_data / "data" / "arabidopsis.csv")
    with pytest.warns(bm.BayesmethWarning, match="nats too low"):
        result = bm.select("paper", sites, models=600, seed=1, rescore="laplace", threshold=None)
    assert list(result.term[result.best_model]) == ["CHG", "CG", "CODE"]
    np.testing.assert_allclose(result.probability[:4], [0.344, 0.242, 0.182, 0.129], atol=0.005)
    found = result.inclusion.sel(term=["CHG", "CG", "CODE", "Ma", "Mg", "STRD", "EXPR"])
    np.testing.assert_allclose(found, [1, 1, 0.995, 0.413, 0.347, 0.039, 0], atol=0.01)


def test_a_corrected_score_depends_on_no_other_model():
    sites = bm.simulate(400, seed=1)
    design = prepare(as_model("paper").with_terms("CG + CHG + CODE + STRD"), sites)
    rows = np.array(list(np.ndindex((2,) * 4)), dtype=bool)
    forwards = METHODS["ep-corrected"].scorer(design)(rows)
    backwards = METHODS["ep-corrected"].scorer(design)(rows[::-1])[::-1]
    np.testing.assert_allclose(forwards, backwards, atol=1e-3, rtol=0)
    alone = [METHODS["ep-corrected"].run(design.keep(row), Options()).log_evidence for row in rows]
    np.testing.assert_allclose(forwards, alone, atol=0.05, rtol=0)
