"""The joint search and the model priors, against closed forms and separate fits."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import beta, softmax
from scipy.stats import multivariate_normal

import bayesmeth as bm
from bayesmeth._core.engine import Engine
from bayesmeth.search.selection import DEFAULT_RESCORING

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")

N, TERMS = 40, list("abcdefg")
WEIGHTS = {"none": 1, "iid": 2, "ou": 1, "ou + iid": 1, "ar1": 3}
LAGS = abs(np.subtract.outer(np.arange(N), np.arange(N)))
COVARIANCES = {"none": 0, "iid": np.eye(N) / 2, "ou": np.exp(-0.4 * LAGS), "ar1": 0.2**LAGS}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(3)
    table = pd.DataFrame(rng.normal(size=(N, 7)), columns=TERMS).assign(pos=2 * np.arange(N))
    noise = rng.multivariate_normal(np.zeros(N), np.eye(N) + 0.6 * COVARIANCES["ou"])
    return table.assign(y=table.a + 0.4 * table.b + noise)


def gaussian(formula=" + ".join(TERMS), structures=WEIGHTS, **covariates):  # noqa: B008
    latent = [
        {"kind": "iid", "precision": 2},
        {"kind": "ou", "precision": 1, "decay": 0.2},
        {"kind": "ar", "precision": 1, "pacf": [0.2]},
    ]
    return bm.Model(
        response={"family": "gaussian", "value": "y", "precision": 1},
        covariates={"formula": formula, "precision": 1, "intercept": {"precision": 1}} | covariates,
        latent=latent if structures else [],
        structures=structures,
    )


def exact_log_evidence(table, terms, structure="none"):
    x = np.column_stack([np.ones(N), *(table[term.split(":")].prod(axis=1) for term in terms)])
    latent = sum(COVARIANCES[part] for part in structure.split(" + "))
    return multivariate_normal(cov=np.eye(N) + x @ x.T + latent).logpdf(table.y)


@pytest.fixture(scope="module")
def exact(table):
    """The posterior, by structure and set of terms, and those sets."""
    rows = np.array(list(itertools.product([False, True], repeat=7)))
    log_evidence = [
        [exact_log_evidence(table, itertools.compress(TERMS, row), name) for row in rows]
        for name in WEIGHTS
    ]
    return softmax(log_evidence + np.log(list(WEIGHTS.values()))[:, None]), rows


@pytest.mark.parametrize("options", [{}, {"models": 400}, {"models": 400, "guided": False}])
def test_the_joint_search_matches_enumeration(options, table, exact):
    result = bm.select(gaussian(), table, seed=1, threshold=None, **options)
    posterior, rows = exact
    assert list(result.structure) == list(WEIGHTS)
    assert result.n_models == options.get("models", 5 * 128)
    np.testing.assert_allclose(result.structure_prior, np.array([1, 2, 1, 1, 3]) / 8)
    # A renormalised probability is off by at most the mass that was not scored.
    where = [list(WEIGHTS).index(name) for name in result.model_structure.values]
    missing = 1 - posterior[where, result.models.values @ 2 ** np.arange(6, -1, -1)].sum()
    assert missing < 0.05
    for name, truth in (
        ("structure_probability", posterior.sum(axis=1)),
        ("inclusion", posterior.sum(axis=0) @ rows),
    ):
        np.testing.assert_allclose(result[name], truth, atol=missing + 1e-7)
        if not options:
            assert (
                abs(result[f"{name}_mcmc"] - truth) < 6 * result[f"{name}_mcmc_se"] + 2e-3
            ).all()


def test_levels_are_averaged_over_structures_and_terms(table):
    blanked = table.assign(y=table.y.where(table.index != 7))
    result = bm.select(gaussian("a + b", always=["a"]), blanked, seed=1)
    seen, means = blanked.y.notna().to_numpy(), []
    for row, name in zip(result.models.values, result.model_structure.values, strict=True):
        x = np.column_stack([np.ones(N), table[["a", "b"]].to_numpy()[:, row]])
        prior = x @ x.T + sum(COVARIANCES[part] for part in name.split(" + "))
        noisy = (prior + np.eye(N))[np.ix_(seen, seen)]
        means.append(prior[7, seen] @ np.linalg.solve(noisy, table.y[seen]))
    used = slice(result.averaged_models.item())
    expected = np.average(means[used], weights=result.probability[used])
    assert result["mean"][7].item() == pytest.approx(expected, abs=1e-3)
    assert abs(means[0] - expected) > 0.02


def test_a_joint_search_is_the_same_on_two_threads_resumed_and_loaded(table, tmp_path):
    def interrupt(done, _):
        if done > 60:
            raise KeyboardInterrupt

    options = {"models": 150, "seed": 2, "threshold": None}
    whole = bm.select(gaussian(), table, threads=1, **options)
    options["checkpoint"] = tmp_path / "scores"
    with pytest.raises(KeyboardInterrupt):
        bm.select(gaussian(), table, progress=interrupt, **options)
    with pytest.raises(bm.InputError, match="rescore setting differs"):
        bm.select(gaussian(), table, rescore="laplace", **options)
    bm.select(gaussian(), table, threads=2, **options).to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_equal(bm.load(tmp_path / "result.nc"), whole)


def test_a_structure_that_cannot_be_fitted_has_no_probability(table, monkeypatch):
    integrate = Engine.integrate

    def fail_for_ar(engine, *arguments):
        if engine.design.model.process and engine.design.model.process.kind == "ar":
            raise bm.FitError("as the test wants")
        return integrate(engine, *arguments)

    monkeypatch.setattr(Engine, "integrate", fail_for_ar)
    with pytest.warns(bm.BayesmethWarning, match="no model could be scored under 'ar1'"):
        result = bm.select(gaussian("a + b"), table, seed=1, threshold=None)
    assert result.structure_probability.isnull().values.tolist() == [False] * 4 + [True]
    assert result.failed_structure.values.tolist() == ["ar1"] * 4


@pytest.mark.parametrize("rescore", [None, "laplace"])
def test_structures_with_many_hyperparameters_match_separate_evidence(rescore):
    """Quick scores come from a reference posterior, and EP reweighs Laplace's points."""
    effects = {"CG": 2, "CODE": 1}
    sites = bm.simulate(250, effects=effects, latent="ar", pacf=(0.5, -0.7), depth=5, seed=1)
    prior = {"precision": {"pc": [3, 0.01]}}
    model = bm.Model(
        response={"family": "binomial"},
        covariates={"formula": "CG + CODE + STRD", "always": ["CG"], "precision": 0.3},
        latent=[{"kind": "ar", "order": 2} | prior, {"kind": "iid"} | prior],
        structures={"iid": 1, "ar2": 1},
    )
    result = bm.select(model, sites, seed=1, rescore=rescore, threshold=None)

    def separately(method):
        rows = zip(result.models.values, result.model_structure.values.tolist(), strict=True)
        models = (
            model.with_structure(s).with_terms(result.term.values[r].tolist()) for r, s in rows
        )
        return np.array([bm.evidence(each, sites, method=method).log_evidence for each in models])

    expected = separately(rescore or DEFAULT_RESCORING)
    np.testing.assert_allclose(result.probability, softmax(expected), atol=0.02)
    rescored = result.rescored.values
    np.testing.assert_allclose(result.log_evidence[rescored], expected[rescored], atol=0.06)
    if rescore is None:
        laplace = separately("laplace")
        assert abs(laplace - expected).min() > 0.5
        np.testing.assert_allclose(result.log_evidence_laplace, laplace, atol=0.15)


def size_prior(terms):
    return beta(2 + len(terms), 5 + 6 - len(terms))


def strong_prior(terms):
    eligible = [pair for pair in ("a:b", "a:c", "b:c") if set(pair[::2]) <= terms]
    return 0.5 ** (3 + len(eligible)) * all(len(term) == 1 or term in eligible for term in terms)


def weak_prior_with_a(terms):
    """With `a` always in, only b:c needs anything."""
    eligible = bool(terms & {"b", "c"})
    return ("a" in terms) * 0.5**eligible * (eligible or "b:c" not in terms)


@pytest.mark.parametrize(
    ("keys", "prior"),
    [
        ({"inclusion": {"beta": [2, 5]}}, size_prior),
        ({"max_terms": 2, "inclusion": 0.2}, lambda terms: 0.25 ** len(terms) * (len(terms) <= 2)),
        ({"heredity": "strong"}, strong_prior),
        ({"heredity": "weak", "always": ["a"]}, weak_prior_with_a),
    ],
)
def test_each_model_prior_matches_its_enumerated_value(keys, prior, table):
    model = gaussian("(a + b + c)**2", {}, **keys)
    result = bm.select(model, table, models="all", seed=1, threshold=None)
    rows = np.array(list(itertools.product([False, True], repeat=6)))
    subsets = [set(result.term.values[row]) for row in rows]
    weights = np.array([prior(terms) for terms in subsets], dtype=float)
    posterior = weights * np.exp([exact_log_evidence(table, terms) for terms in subsets])
    assert result.n_models == np.count_nonzero(weights) and result.stopped == "enumerated"
    np.testing.assert_allclose(result.inclusion_prior, weights @ rows / weights.sum())
    np.testing.assert_allclose(result.inclusion, posterior @ rows / posterior.sum(), atol=1e-7)
    assert (
        abs(result.inclusion_mcmc - result.inclusion) < 6 * result.inclusion_mcmc_se + 2e-3
    ).all()
