import itertools
import json
import threading
import time

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, logsumexp

import bayesmeth as bm

pytestmark = pytest.mark.filterwarnings("ignore:the search may be too short")


def additive(odds):
    """Independent terms: inclusion is expit(odds), and the total mass is prod(1 + exp(odds))."""
    return lambda terms: float(np.asarray(odds)[terms].sum())


def recording(score):
    calls = []

    def recorded(terms):
        calls.append(terms.tobytes())
        return score(terms)

    return recorded, calls


ODDS = np.array([4, -0.5, 0.3, -3, -4, 2, -5, -6, -3.5, 5, -7, -4.5, 1, -5.5])


def test_enumeration_matches_the_closed_form():
    odds = ODDS[:8]
    result = bm.mjmcmc(additive(odds), 8, seed=1)
    assert (result.stopped, result.n_models, result.missing_mass) == ("enumerated", 256, 0)
    np.testing.assert_allclose(result.inclusion, expit(odds), rtol=1e-12)
    np.testing.assert_allclose(result.trace[-1], np.log1p(np.exp(odds)).sum(), rtol=1e-12)
    np.testing.assert_allclose(result.log_posterior, result.models.values @ odds, atol=1e-12)
    assert (np.diff(result.probability) <= 0).all()
    assert list(result.best_model) == list(result.median_model) == list(odds > 0)
    assert (abs(result.inclusion_mcmc - expit(odds)) < 6 * result.inclusion_mcmc_se + 2e-3).all()
    np.testing.assert_allclose(
        result.probability_mcmc.values @ result.models.values, result.inclusion_mcmc
    )


def test_the_median_model_need_not_be_the_best():
    mass = {(1, 0, 0): 0.4, (0, 1, 0): 0.3, (0, 1, 1): 0.3}
    result = bm.mjmcmc(lambda terms: np.log(mass.get(tuple(terms), 1e-30)), 3, seed=1)
    assert list(result.best_model) == [True, False, False]
    assert list(result.median_model) == [False, True, False]


@pytest.mark.parametrize("guided", [True, False])
def test_both_estimators_find_the_posterior_without_enumerating(guided):
    result = bm.mjmcmc(additive(ODDS), 14, models=3000, seed=2, guided=guided)
    assert result.long_enough and result.n_jumps_accepted > 0
    missing = 1 - np.exp(result.trace[-1] - np.log1p(np.exp(ODDS)).sum())
    assert missing < (0.001 if guided else 0.02)
    assert (abs(result.inclusion - expit(ODDS)) <= missing).all()
    assert (abs(result.inclusion_mcmc - expit(ODDS)) < 6 * result.inclusion_mcmc_se + 0.01).all()


@settings(max_examples=30)
@given(st.integers(1, 70), st.integers(1, 200), st.booleans(), st.integers(0, 2**32 - 1))
def test_each_model_is_scored_once_and_the_budget_holds(n_terms, budget, guided, seed):
    odds = np.random.default_rng(seed).normal(size=n_terms)
    score, calls = recording(additive(odds))
    result = bm.mjmcmc(score, n_terms, models=budget, seed=seed, guided=guided)
    assert len(calls) == len(set(calls)) == result.n_models == min(budget, 2**n_terms)
    np.testing.assert_allclose(result.log_posterior, result.models.values @ odds, atol=1e-9)
    np.testing.assert_allclose([result.probability.sum(), result.probability_mcmc.sum()], 1)


def test_hundreds_of_terms():
    odds = np.where(np.arange(300) % 50 == 7, 9.0, -9.0)
    result = bm.mjmcmc(additive(odds), 300, models=4000, seed=1)
    assert list(result.best_model) == list(odds > 0)


def test_the_score_runs_in_the_calling_thread_and_may_change_its_argument():
    def score(terms):
        assert threading.current_thread() is threading.main_thread()
        value = additive(ODDS)(terms)
        terms[:] = True
        return np.array([value])

    xr.testing.assert_equal(
        bm.mjmcmc(score, 14, models=200, seed=1), bm.mjmcmc(additive(ODDS), 14, models=200, seed=1)
    )


@pytest.mark.parametrize(("n_terms", "guided"), [(14, True), (14, False), (8, True)])
def test_a_seed_gives_one_result_on_any_number_of_threads(n_terms, guided):
    def jittery(terms):
        time.sleep(2e-4 * terms[1])
        return additive(ODDS[:n_terms])(terms)

    one, *others = (
        bm.mjmcmc(jittery, n_terms, models=500, seed=7, threads=threads, guided=guided)
        for threads in (1, 2, 5)
    )
    for other in others:
        xr.testing.assert_equal(one, other)
    assert not one.equals(bm.mjmcmc(jittery, n_terms, models=500, seed=8, guided=guided))


def test_a_drawn_seed_is_recorded():
    first = bm.mjmcmc(additive(ODDS), 14, models=100)
    xr.testing.assert_equal(first, bm.mjmcmc(additive(ODDS), 14, models=100, seed=first.seed))


@pytest.mark.parametrize("guided", [True, False])
@pytest.mark.parametrize("steps", [3, 1001, 70_000])
def test_it_stops_on_steps(steps, guided):
    result = bm.mjmcmc(additive(9 * ODDS), 14, models=None, steps=steps, seed=1, guided=guided)
    assert result.n_steps == steps


def test_it_stops_on_seconds_without_finishing_its_batch(monkeypatch):
    score, calls = recording(additive(ODDS))
    monkeypatch.setattr(time, "perf_counter", lambda: float(len(calls)))
    result = bm.mjmcmc(score, 14, models="all", seconds=300.5, seed=1)
    assert (result.stopped, result.n_models) == ("seconds", 301)
    assert list(result.best_model) == list(ODDS > 0)


def test_when_chains_find_nothing_new_the_plain_search_ends_and_the_guided_one_moves_on():
    peaked = additive(9 * ODDS[:11])
    with pytest.warns(bm.BayesmethWarning, match="stopped finding new"):
        plain = bm.mjmcmc(peaked, 11, models=2047, seed=1, guided=False)
    assert plain.stopped == "stalled" and plain.n_models < 2047
    guided = bm.mjmcmc(peaked, 11, models=2047, seed=1)
    assert guided.stopped == "models" and guided.n_steps < plain.n_steps


@pytest.mark.parametrize("guided", [True, False])
def test_models_that_are_ruled_out_get_no_mass(guided):
    def score(terms):
        return additive(ODDS)(terms) if terms[0] and terms.sum() <= 4 else -np.inf

    every = np.array(list(itertools.product([False, True], repeat=14)))
    scores = np.array([score(terms) for terms in every])
    result = bm.mjmcmc(score, 14, models=3000, seed=1, guided=guided)
    assert result.n_failed == 0
    assert result.probability_mcmc[np.isinf(result.log_posterior)].sum() == 0
    exact = np.exp(scores - logsumexp(scores)) @ every
    np.testing.assert_allclose(result.inclusion, exact, atol=0.01)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_failed_score_is_reported_and_never_a_number(bad):
    with pytest.warns(bm.BayesmethWarning, match="8 of 16 models could not be scored"):
        result = bm.mjmcmc(lambda terms: bad if terms[2] else 0.0, 4, seed=1)
    assert result.failed_models.shape == (8, 4) and result.failed_models[:, 2].all()
    np.testing.assert_allclose(result.inclusion, [0.5, 0.5, 0, 0.5])
    assert not result.median_model.any()


@pytest.mark.parametrize("value", [np.nan, -np.inf])
@pytest.mark.parametrize(
    ("n_terms", "limits"), [(3, {}), (30, {"models": 99}), (30, {"models": None, "steps": 9})]
)
def test_no_finite_score_is_an_error(value, n_terms, limits):
    with pytest.raises(bm.FitError, match="finite score"):
        bm.mjmcmc(lambda _: value, n_terms, seed=1, **limits)


def test_a_short_search_is_called_short():
    with pytest.warns(bm.BayesmethWarning, match="too short.*probability is in models not scored"):
        result = bm.mjmcmc(lambda _: 0.0, 14, models=500, seed=1)
    assert not result.long_enough
    assert result.missing_mass == pytest.approx(1 - 500 / 2**14, abs=0.02)


def test_progress_counts_up_to_the_budget():
    seen = []
    bm.mjmcmc(additive(ODDS), 14, models=300, seed=1, progress=lambda *now: seen.append(now))
    assert seen == sorted(seen) and len(seen) > 10 and seen[-1] == (300, 300)


def test_a_result_survives_netcdf(tmp_path):
    result = bm.mjmcmc(additive(ODDS), 14, models=100, seed=3)
    result.to_netcdf(tmp_path / "search.nc")
    loaded = bm.load(tmp_path / "search.nc")
    xr.testing.assert_identical(loaded, result)
    assert json.loads(loaded.settings)["models"] == 100


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"score": 3}, "give a function"),
        ({"score": lambda _: None}, "one number"),
        ({"score": lambda terms: terms}, "one number"),
        ({"n_terms": 0}, "n_terms"),
        ({"models": 0}, "models"),
        ({"models": "many"}, "models"),
        ({"models": None}, "no limit"),
        ({"models": "all", "n_terms": 40}, "too many to enumerate"),
        ({"steps": -1}, "steps"),
        ({"seconds": float("nan")}, "seconds"),
        ({"seed": -1}, "seed"),
        ({"threads": 0}, "threads"),
        ({"checkpoint": True}, "path of a file"),
        ({"progress": True}, "function of"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(bm.InputError, match=message):
        bm.mjmcmc(**{"score": sum, "n_terms": 4} | change)
