"""Users' estimators, the `Problem` that they get, and the built-in methods that need no more."""

import json
import sys
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesmeth as bm
from bayesmeth._core import hyperparameters
from bayesmeth._design.build import prepare
from bayesmeth.methods.base import Options
from bayesmeth.problems.latent import ModelProblem
from bayesmeth.studies.suite import chosen
from tests.methods.test_registry import EXPECTED, LINE, POINTS

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
PROPER = {"mean": 0.3, "precision": 0.5, "intercept": {"mean": -0.2, "precision": 0.7}}
FLAT = bm.Model("y ~ a", precision=1)


class PriorSampling:
    name = "prior"

    def __init__(self, draws=100_000):
        self.draws = draws

    def estimate(self, problem, rng):
        values = problem.log_likelihood(problem.sample_prior(self.draws, rng))
        weights = special.softmax(values)
        return bm.Estimate(
            special.logsumexp(values) - np.log(len(values)), np.std(weights) * len(values) ** 0.5
        )


class Chib:
    """Exact where the posterior is normal."""

    name = "chib"

    def estimate(self, problem, rng):
        x = problem.gaussian.rvs(random_state=rng).reshape(problem.dim)
        return problem.log_prior(x) + problem.log_likelihood(x) - problem.gaussian.logpdf(x)


class Broken:
    def __init__(self, name, act):
        self.name, self.estimate = name, act


def test_an_estimator_goes_wherever_a_name_does():
    found = bm.evidence(LINE, POINTS, method=PriorSampling(), seed=1)
    assert found.method == "prior" and abs(found.log_evidence - EXPECTED[-1]) < 4 * found.se < 0.1
    table = bm.compare(LINE, POINTS, methods=["ep", PriorSampling(), Chib()], seed=1)
    assert bm.by_method(table, "prior").log_evidence == found.log_evidence
    assert bm.by_method(table, "chib").log_evidence == pytest.approx(EXPECTED[-1])
    errors = bm.accuracy(LINE, POINTS, methods=[Chib(), "exact"], replicates=2, seed=1)
    np.testing.assert_allclose(errors["error"], 0, atol=1e-8)
    shifted = Broken("shifted", lambda *given: Chib().estimate(*given) + 1)
    selection = bm.select(LINE, POINTS, method=shifted, seed=1, threshold=None)
    assert selection.attrs["method"] == "shifted"
    np.testing.assert_allclose(selection.log_evidence, np.sort(EXPECTED)[::-1] + 1)


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda *_: 1 / 0, "ZeroDivisionError"),
        (lambda *_: np.nan, "gave nan"),
        (lambda *_: bm.Estimate(np.inf), "gave inf"),
        (lambda *_: None, "returned None"),
        (lambda *_: np.zeros(2), "one number"),
        (lambda *_: bm.Estimate(1.0, se=-1), "0 or more"),
        (lambda problem, _: problem.log_prior(np.zeros(9)), "last axis must be 3"),
    ],
)
def test_a_broken_estimator_is_a_failure_and_the_others_go_on(act, cause):
    with pytest.raises(bm.FitError, match=cause):
        bm.evidence(LINE, POINTS, method=Broken("mine", act))
    table = bm.compare(LINE, POINTS, methods=[Broken("mine", act), "ep"])
    assert cause in table.failure.values[0] and table.applicable.all()
    np.testing.assert_allclose(table.log_evidence, [np.nan, EXPECTED[-1]])
    errors = bm.accuracy(LINE, POINTS, methods=[Broken("mine", act), "exact"], replicates=1, seed=1)
    assert errors.failure.values[0, 1] == "" != errors.failure.values[0, 0]


def test_a_search_leaves_out_the_models_that_an_estimator_fails_on():
    partial = Broken("mine", lambda p, rng: np.nan if "b" in p.names else Chib().estimate(p, rng))
    with pytest.warns(bm.BayesmethWarning, match="left out of the search.*'mine' gave nan"):
        found = bm.select(LINE, POINTS, method=partial, threshold=None)
    np.testing.assert_allclose(found.inclusion, [special.expit(EXPECTED[2] - EXPECTED[0]), 0])


@pytest.mark.parametrize(
    ("methods", "message"),
    [([Chib], r"give Chib\(\)"), ([Broken("ep", id)], "no built-in"), ([Chib(), Chib()], "rename")],
)
def test_an_estimator_that_cannot_be_told_apart_is_refused(methods, message):
    with pytest.raises(bm.InputError, match=message):
        bm.compare(LINE, POINTS, methods=methods)


def test_a_method_is_picked_safely():
    table = bm.compare(LINE, POINTS, methods=["laplace", "ep", Chib()])
    assert bm.by_method(table.se, ["ep", Chib()]).method.values.tolist() == ["ep", "chib"]
    with pytest.raises(bm.InputError, match="did you mean 'laplace'"):
        bm.by_method(table, "laplce")


RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"y": RNG.poisson(2, 12), "x": RNG.normal(size=12), "t": np.arange(12), "g": np.arange(12) % 3}
)
PC = {"pc": [1, 0.05]}
MODELS = [
    bm.Model(
        "y ~ x + (1 + x | g) + iid()", family="poisson", covariates=PROPER, priors={"iid": PC}
    ),
    bm.Model(
        "y ~ x + offset(x) + ou(t) + rw2(t, start_sd=1)",
        family="negative-binomial",
        covariates=PROPER | {"precision": {"gamma": [3, 2]}},
        priors={"ou": PC, "rw2": {"gamma": [5, 0.1]}},
    ),
]


@pytest.mark.parametrize("model", MODELS)
def test_a_problem_has_the_density_and_the_gradient_of_pymc(model):
    problem, built = ModelProblem(prepare(model, TABLE), Options()), bm.to_pymc(model, TABLE)
    x = np.random.default_rng(1).normal(0, 0.3, (2, problem.dim))
    logp, slope = built.compile_logp(mode="FAST_COMPILE"), problem.gradient(x, 0.4)
    theta, coefficients, intercept, nodes, noise = problem.layout.split(x[0])
    values = iter([*theta, intercept[0], coefficients, nodes, noise])
    point = {each.name: next(values) for each in built.value_vars}
    assert problem.log_density(x[0]) == pytest.approx(logp(point), abs=1e-8)
    steps = 1e-6 * np.eye(problem.dim)
    up, down = (
        problem.log_prior(y) + 0.4 * problem.log_likelihood(y)
        for y in (x[:, None] + steps, x[:, None] - steps)
    )
    np.testing.assert_allclose(slope, (up - down) / 2e-6, atol=1e-5, rtol=1e-6)
    assert len(set(problem.names)) == problem.dim


@pytest.mark.parametrize("model", MODELS)
def test_draws_of_the_prior_follow_its_density(model):
    """The mean of a density's score is zero, and that of x times it is -1."""
    problem = ModelProblem(prepare(model, TABLE), Options())
    x = problem.sample_prior(4000, np.random.default_rng(1))
    x, steps = x[:, None], 1e-6 * np.eye(problem.dim)
    score = (problem.log_prior(x + steps) - problem.log_prior(x - steps)) / 2e-6
    for values in (score, x[:, 0] * score + 1):
        assert (abs(values.mean(axis=0)) < 4.5 * stats.sem(values)).all()


def known(name):
    benchmark = chosen(name)[name]
    return benchmark.model, benchmark.table(), benchmark.reference


QUICK = ["importance", "bridge", "chib-jeliazkov", "stepping-stone"]


@pytest.mark.parametrize(
    ("method", "name"),
    [
        *product(QUICK, ["groups", "variance", "proportion"]),
        ("nested", "proportion"),
    ],
)
def test_each_method_gives_the_closed_form(method, name):
    model, table, reference = known(name)
    found = bm.evidence(model, table, method=method, draws=1200, engine="stanli", seed=1, threads=1)
    assert found.converged and abs(found.log_evidence - reference) < 4.5 * found.se < 1.2


def test_advi_gives_the_bound_of_the_best_independent_normals():
    x = POINTS.assign(one=1)[["a", "b", "one"]].to_numpy()
    precision = x.T @ x + np.eye(3)
    gap = (np.log(precision.diagonal()).sum() - np.linalg.slogdet(precision)[1]) / 2
    with pytest.warns(bm.BayesmethWarning, match="lower bound"):
        found = bm.evidence(LINE, POINTS, method="advi", seed=1)
    assert found.converged and found.diagnostics["lower_bound"]
    assert abs(found.log_evidence - (EXPECTED[-1] - gap)) < 4 * found.se + 0.01 < gap / 2


@pytest.mark.parametrize("method", ["smc", "stepping-stone", "nested", "harmonic-mean"])
def test_an_improper_prior_is_refused(method):
    with pytest.raises(bm.InputError, match=f"{method.replace('-', '.')}.*flat intercept"):
        bm.evidence(FLAT, POINTS, method=method)


@pytest.mark.parametrize("method", [*QUICK, "smc", "nested", "advi"])
def test_too_many_dimensions_are_refused(method):
    model = bm.Model("y ~ iid()", family="poisson", covariates=PROPER)
    with pytest.raises(bm.InputError, match=f"'{method}' takes at most .* has 6,002"):
        bm.evidence(model, pd.DataFrame({"y": np.ones(6000)}), method=method)


def test_nested_sampling_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "dynesty", None)
    with pytest.raises(bm.InputError, match=r"extra \[nested\]"):
        bm.evidence(LINE, POINTS, method="nested")


def test_the_default_comparison_marks_what_cannot_apply(monkeypatch):
    for name in ("pymc", "stan"):
        monkeypatch.setattr(bm.method(name), "samples", False, raising=False)
        monkeypatch.setattr(bm.method(name), "estimate", bm.method("ep").estimate)
    table = bm.compare(FLAT, POINTS, seed=1)
    assert table.applicable.values.tolist() == [True] * 5 + [False]
    assert "flat intercept" in table.failure.values[-1] and json.loads(table.warnings) == []


@pytest.mark.parametrize("method", ["exact", "stan", "importance"])
def test_a_reference_finds_a_mode_that_is_hidden_from_the_core(method, monkeypatch):
    """The prior of the intercept conflicts with the data, and the noise takes the blame."""
    y = 170 + np.random.default_rng(1).normal(0, 0.8, 10)
    model = bm.Model("y ~ 1", covariates={"intercept": {"precision": 0.01}})
    grid = np.linspace(-16, 6, 441)
    heights = [stats.multivariate_normal.logpdf(y, cov=100 + np.eye(10) / np.exp(t)) for t in grid]
    right = special.logsumexp(
        heights + stats.expon.logpdf(np.exp(grid), scale=2e4) + grid
    ) + np.log(0.05)
    monkeypatch.setattr(hyperparameters, "_conflicts", lambda *_: [])
    table = pd.DataFrame({"y": y})
    assert bm.evidence(model, table, method="ep").log_evidence < right - 50
    with pytest.warns(bm.BayesmethWarning, match="found a mode with 100%"):
        found = bm.evidence(model, table, method=method, engine="stanli", draws=2000, seed=1)
    assert found.converged and abs(found.log_evidence - right) < 4 * found.se
    assert found.diagnostics["missed_mass"] > 0.99


@pytest.mark.parametrize("bias", [0.0, -1.0])
def test_smc_notices_a_bias_that_all_its_runs_share(bias, monkeypatch):
    """As PyMC's runs have in 20 dimensions, where they agree and are a nat too low."""

    def runs(problem, particles, rng):
        return bias * 1000 / particles + rng.normal(0, 3 / np.sqrt(particles), 8)

    monkeypatch.setattr("bayesmeth._estimators.libraries._smc_runs", runs)
    found = bm.evidence("toy", pd.DataFrame({"y": [2]}), method="smc", seed=1)
    assert found.converged == (bias == 0) and abs(found.log_evidence) < 4 * found.se
