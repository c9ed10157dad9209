"""The discovery of Boolean terms. validation/logic.py has the larger study."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit, softmax

import bayesmeth as bm
from bayesmeth.methods import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
NAMES = list("abcdefgh")
MODEL = bm.Model(
    response={"family": "binomial"}, covariates={"formula": " + ".join(NAMES), "precision": 0.1}
)


def simulate(true, seed, n_sites=150):
    rng = np.random.default_rng(seed)
    sites = pd.DataFrame(rng.random((n_sites, 8)) < 0.5, columns=NAMES)
    logit = -1 + 1.5 * sum(sites.eval(each).astype(float) for each in true)
    return sites.assign(total=10, methylated=rng.binomial(10, expit(logit), n_sites))


def discover(model, sites, **options):
    return bm.select(model, sites, logic=True, **{"seed": 1, "threshold": None} | options)


@pytest.mark.parametrize(
    "true", [[], ["a and not b", "c and (d or e)"], ["h", "a or b or c"], ["a and not b and not c"]]
)
def test_true_expressions_are_found_and_no_others(true):
    result = discover(MODEL, simulate(true, seed=len(true)), models=1500)
    assert sorted(result.term.values[result.median_model]) == sorted(true)
    assert result.discovered.values.tolist() == [term not in NAMES for term in result.term.values]
    assert result.n_models <= 1500 and not [name for name in result if "mcmc" in name]


def test_probabilities_match_an_enumeration_of_all_expressions():
    """Three leaves give 3 + 12 expressions of up to two, and the cap 121 models."""
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(rng.random((60, 3)) < 0.5, columns=NAMES[:3])
    sites["y"] = 0.9 * (sites.a & sites.b) + 0.5 * sites.c + rng.normal(size=60)
    covariates = {"formula": "a + b + c", "precision": 1, "intercept": {"precision": 1e-8}}
    model = bm.Model(
        response={"family": "gaussian", "value": "y", "precision": 1},
        covariates=covariates | {"max_terms": 2, "max_leaves": 2},
    )
    forms = ("{} and {}", "{} and not {}", "not {} and {}", "{} or {}")
    odds = dict.fromkeys("abc", 1 / 3)
    odds |= {f.format(*pair): 1 / 12 for pair in itertools.combinations("abc", 2) for f in forms}
    subsets = [each for size in range(3) for each in itertools.combinations(odds, size)]

    def log_posterior(terms):
        x = np.array([sites.eval(term) for term in terms], dtype=float).reshape(-1, 60)
        x -= x.mean(axis=1, keepdims=True)  # The intercept is all but flat.
        precision, fit = np.eye(len(x)) + x @ x.T, x @ sites.y.to_numpy()
        evidence = fit @ np.linalg.solve(precision, fit) - np.linalg.slogdet(precision)[1]
        return evidence / 2 + sum(np.log(odds[term]) for term in terms)

    exact = softmax(list(map(log_posterior, subsets)))
    result = discover(model, sites)
    assert result.n_models == len(subsets) and sorted(result.term.values) == sorted(odds)
    expected = [exact @ [term in each for each in subsets] for term in result.term.values]
    np.testing.assert_allclose(result.inclusion, expected, atol=1e-6)


def test_it_is_the_same_on_two_threads_and_resumed(tmp_path, monkeypatch):
    def interrupt(done, _):
        if done > 300:
            raise KeyboardInterrupt

    sites, options = simulate(["a and b"], seed=1), {"checkpoint": tmp_path / "scores"}
    whole = discover(MODEL, sites, models=600, threads=1)
    with pytest.raises(KeyboardInterrupt):
        discover(MODEL, sites, models=600, progress=interrupt, **options)
    with pytest.raises(bm.InputError, match="from another search"):
        bm.select(MODEL, sites, **options)
    xr.testing.assert_equal(discover(MODEL, sites, models=600, threads=2, **options), whole)
    monkeypatch.setattr(type(METHODS["laplace"]), "scorer", lambda *_: lambda rows: np.empty(0))
    xr.testing.assert_equal(discover(MODEL, sites, models=600, **options), whole)


def test_the_result_holds_a_model_that_gives_its_evidence_and_levels():
    sites = simulate(["a and not b"], seed=2)
    latent = [{"kind": "iid", "precision": 1}]
    model = bm.Model(**MODEL.model_dump(), latent=latent, structures={"iid": 1, "none": 1})
    result = discover(model, sites, models=500, threshold=0.5)
    assert bm.Model.from_toml(result.spec_given) == model
    best = bm.Model.from_toml(result.spec).with_structure("none").with_terms(["a and not b"])
    assert result.probability[0] > 0.8 and result.model_structure[0] == "none"
    evidence = bm.evidence(best, sites, method=result.attrs["method"]).log_evidence
    assert result.log_evidence[0].item() == pytest.approx(evidence, abs=1e-3)
    np.testing.assert_allclose(result["mean"], bm.fit(best, sites)["sites"]["mean"], atol=0.02)


@pytest.mark.parametrize("limit", [{"models": 1}, {"models": 7}, {"models": None, "seconds": 0.2}])
def test_a_tiny_budget_gives_an_answer(limit):
    result = discover(MODEL, simulate([], seed=0), **limit)
    assert result.probability.sum() == pytest.approx(1)
    assert result.n_models <= (limit["models"] or np.inf)


def test_what_logic_cannot_do_is_refused():
    sites = simulate([], seed=0)
    for options in ({"models": "all"}, {"steps": 100}):
        with pytest.raises(bm.InputError, match="limit models or seconds"):
            discover(MODEL, sites, **options)
    covariates = {"formula": "a + b", "inclusion": {"beta": [1, 1]}}
    with pytest.raises(bm.InputError, match="prior on size of their own"):
        discover(bm.Model(response={"family": "binomial"}, covariates=covariates), sites)
