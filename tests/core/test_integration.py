"""The integral over the hyperparameters, against sums over wide grids."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from scipy.special import logsumexp, softmax

import bayesmeth as bm
from bayesmeth._core import engine as pilot
from bayesmeth._core.checks import approximation_errors
from bayesmeth._core.engine import Engine, Scorer
from bayesmeth._core.importance import importance
from bayesmeth._core.integration import integrate
from bayesmeth._core.modes import Mode, find_modes, rules
from bayesmeth._design.build import prepare
from tests.core import dense


def over_a_wide_grid(engine, step=0.2):
    """It knows nothing of the modes."""
    axis = np.arange(-4, 13, step)
    theta = np.array([(a, b) for i, a in enumerate(axis) for b in axis[:: (-1) ** i]])
    return logsumexp(engine.log_density(theta, 1e-3)) + 2 * np.log(step)


@pytest.mark.parametrize("iid_sd", [0, 0.5, 1.5])
@pytest.mark.parametrize("step_sd", [0, 0.1, 0.6])
@pytest.mark.parametrize("n", [40, 150])
def test_the_default_rule_finds_all_the_mass(n, step_sd, iid_sd):
    design = dense.walk_problem(n, step_sd, iid_sd, depth=8, seed=n)
    engine = Engine(design)
    found = engine.integrate()
    assert found.converged
    assert found.log_evidence == pytest.approx(over_a_wide_grid(engine), abs=0.05)
    scored = Scorer(design).score(np.ones((1, 1), dtype=bool))[0][0]
    assert scored == pytest.approx(found.log_evidence, abs=1e-8)


@pytest.mark.parametrize(("rule", "tolerance"), [("eb", 0.1), ("ccd", 0.05), ("grid", 0.005)])
def test_each_rule_sums_two_separate_modes(rule, tolerance):
    centres, sd, shares = np.array([[1.0, 0.5], [0.5, 9.9]]), 0.3, np.array([0.6, 0.4])

    def log_density(theta, _):
        squares = ((theta[:, None] - centres) ** 2).sum(axis=2) / sd**2
        return logsumexp(-squares / 2, b=shares / (2 * np.pi * sd**2), axis=1)

    starts = Engine(dense.walk_problem(40, 0.1, 1, 8, 1)).starts
    found = integrate(log_density, starts, rule, 8192)
    assert found.log_evidence == pytest.approx(0, abs=tolerance)
    np.testing.assert_allclose(found.mode_shares(), shares, atol=0.02)


def test_a_density_that_fails_is_an_error_and_no_number():
    starts = Engine(dense.walk_problem(40, 0.1, 1, 8, 1)).starts
    with pytest.raises(bm.FitError, match="no mode"):
        integrate(lambda theta, _: np.full(len(theta), np.nan), starts, "auto", 8192)


@pytest.mark.parametrize("order", [2, 3])
def test_autoregressions_reach_their_best_mode_from_any_start(order):
    rng = np.random.default_rng(order)
    eta = signal.lfilter([0.6], [1, -1.2, 0.7], rng.normal(size=400)) + rng.normal(0, 0.5, 400)
    model = dense.model(process={"kind": "ar", "order": order}, prior={"pc": [2, 0.05]})
    engine = Engine(prepare(model, dense.counts(eta, 15, order)))
    d, usual = len(engine.free), engine.starts

    def top(theta):
        engine.solver.warm[0] = False
        starts = usual._replace(theta=theta)
        return find_modes(engine.log_density, rules(d), starts)[0]

    best = top(usual.theta)
    assert engine.log_density(rng.uniform(-3, 3, (400, d)), 1.0).max() < best.values[0] + 0.5
    for start in rng.uniform(-4, 5, (4, d)):
        moved = top(np.vstack([start, usual.theta[1:]]))
        assert moved.values[0] == pytest.approx(best.values[0], abs=1.0)


def test_a_pilot_on_large_data_changes_no_answer(monkeypatch):
    design = dense.walk_problem(26_000, 0.02, 0.7, depth=6, seed=1)
    engine = Engine(design)
    assert engine.large
    piloted = engine.integrate()
    estimated = approximation_errors(design, piloted, thin=True)
    monkeypatch.setattr(pilot, "LARGE", np.inf)
    assert piloted.log_evidence == pytest.approx(Engine(design).integrate().log_evidence, abs=0.03)
    assert estimated == pytest.approx(approximation_errors(design, piloted), rel=0.4, abs=0.05)


def test_a_score_does_not_depend_on_the_route():
    design = prepare("paper", bm.simulate(300, seed=2))
    models = np.random.default_rng(1).random((30, len(design.terms))) < 0.4
    scorer = Scorer(design)
    forwards = scorer.score(models)[0]
    np.testing.assert_array_equal(forwards, scorer.score(models[::-1])[0][::-1])
    np.testing.assert_array_equal(forwards[7:8], Scorer(design).score(models[7:8])[0])


@pytest.mark.parametrize("n", [50, 250])
@pytest.mark.parametrize("with_ar", [False, True])
def test_variances_that_cannot_be_told_apart(with_ar, n):
    """Their posterior is a thin ridge with an arm for each. Draws from the prior need no mode."""
    rng, prior = np.random.default_rng(n), {"pc": [2, 0.05]}
    latent = [{"kind": "ar", "order": 1, "precision": prior}] * with_ar
    model = bm.Model(
        response={"family": "gaussian", "value": "y", "precision": prior},
        covariates={"formula": "1"},
        latent=[*latent, {"kind": "iid", "precision": prior}],
    )
    design = prepare(model, pd.DataFrame({"pos": np.arange(n), "y": rng.normal(size=n)}))
    engine = Engine(design)
    priors = [
        stats.norm(0, 0.15**-0.5) if "pacf" in each.name else stats.gumbel_r(2 * np.log(1.498), 2)
        for each in engine.free
    ]
    theta = np.column_stack([each.rvs(40_000, random_state=rng) for each in priors])
    log_prior = sum(each.logpdf(column) for each, column in zip(priors, theta.T, strict=True))
    log_weight = engine.log_density(theta, 1.0) - log_prior
    expected, se = logsumexp(log_weight) - np.log(len(theta)), np.linalg.norm(softmax(log_weight))
    allowed = (0.1 if with_ar else 0.03) + 3 * se
    assert engine.integrate().log_evidence == pytest.approx(expected, abs=allowed)


def test_importance_sampling_survives_a_few_failures_and_counts_them():
    mode = Mode(np.zeros(4), np.eye(4), np.zeros(1), 0.0, np.empty(0))

    def integral(failing):
        def log_density(theta, _):
            values = stats.norm.logpdf(theta).sum(axis=1)
            return np.where(np.abs(theta[:, 0]) < failing, np.nan, values)

        return importance(log_density, [mode], np.zeros(4, dtype=bool), 0.03, 1024)

    whole, holed = integral(0.0), integral(0.01)
    assert abs(logsumexp(holed.log_weight)) < holed.error and whole.error < holed.error < 0.1
    assert integral(0.2).error == np.inf


@pytest.mark.parametrize("sd", [0.1, 0.25, 0.4, 1.0])
@pytest.mark.parametrize("n", [20, 60, 200])
def test_one_precision_with_a_long_tail(n, sd):
    """The penalised-complexity prior's tail in the log precision is only exponential."""
    eta = np.random.default_rng(n).normal(0, sd, n)
    model = bm.Model(
        response={"family": "binomial"},
        covariates={"formula": "1"},
        latent=[{"kind": "iid", "precision": {"pc": [1, 0.01]}}],
    )
    engine = Engine(prepare(model, dense.counts(eta, 15, n)))
    axis = np.arange(-4, 30, 0.05)
    expected = logsumexp(engine.log_density(axis[:, None], 1e-3)) + np.log(0.05)
    assert engine.integrate().log_evidence == pytest.approx(expected, abs=0.02)
