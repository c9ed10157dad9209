"""Rescoring and averaging from a few models, against the same over every model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from bayesmeth.search import estimates
from bayesmeth.search.mjmcmc import Limits, search
from bayesmeth.search.space import to_rows
from bayesmeth.search.surrogate import choose_average, rescore_best
from tests.search.test_mjmcmc import EVERY, N_TERMS, coupled, tabulated


def rescored_posterior(table, better, **options):
    outcome = search(tabulated(table), N_TERMS, Limits(2**N_TERMS, steps=8), seed=1)
    rescoring = rescore_best(outcome, tabulated(better), threads=2, **options)
    return rescoring, estimates.renormalise(outcome.log_posterior + rescoring.corrections)


def test_rescoring_finds_mass_that_the_first_score_gave_almost_none():
    table = EVERY @ np.array([15.0, 1, -1, 0.5, *[-7] * 10])
    better = table + 20 - 16 * EVERY[:, 0] + 0.3 * np.sin(np.arange(len(table)))
    rescoring, probability = rescored_posterior(table, better)
    assert abs(probability - estimates.renormalise(better)).sum() / 2 < 0.001
    assert probability[rescoring.rescored].sum() >= 0.999
    assert rescoring.rescored.sum() < 250


def test_rescoring_is_bounded_on_a_flat_posterior_and_predicts_the_rest():
    table = 0.1 * coupled(1)
    better = table + 5 + EVERY @ np.linspace(-0.3, 0.3, N_TERMS)
    rescoring, probability = rescored_posterior(table, better)
    assert rescoring.rescored.sum() == 500 + N_TERMS
    assert abs(probability - estimates.renormalise(better)).sum() / 2 < 0.01


def test_a_failed_rescoring_is_flagged_and_keeps_its_mass():
    table = EVERY @ np.array([2.0, 1, *[-9] * 12])
    better = table + 5
    better[0b11] = np.nan
    rescoring, probability = rescored_posterior(table, better)
    assert np.flatnonzero(rescoring.failed).tolist() == [0b11] and not rescoring.rescored[0b11]
    np.testing.assert_allclose(probability, estimates.renormalise(table))


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), overlap=st.sampled_from([0.0, 0.1, 0.5]))
def test_rescoring_to_a_tolerance_meets_it_though_corrections_do_not_add_up(seed, overlap):
    rng, table = np.random.default_rng(seed), coupled(seed)
    better = table + 9 + EVERY @ rng.normal(0, 0.5, N_TERMS) + overlap * coupled(seed + 1) / 4
    options = {"mass": 0.3, "tolerance": 0.005, "most": len(table)}
    rescoring, probability = rescored_posterior(table, better, **options)
    assert rescoring.error <= 0.005
    assert abs((probability - estimates.renormalise(better)) @ EVERY).max() < 0.01
    assert overlap or rescoring.rescored.sum() < len(table) / 4


def test_rescoring_that_is_cut_short_reports_its_error():
    table, better = 0.3 * coupled(1), 0.3 * coupled(1) + 0.2 * coupled(2)
    rescoring, probability = rescored_posterior(table, better, tolerance=0.005, most=40)
    assert 0.01 < abs((probability - estimates.renormalise(better)) @ EVERY).max() < rescoring.error


ROWS = to_rows(range(2**8), 8)


def levels_and_posterior(seed, effect):
    """Terms move the logits of 50 sites, and most of them are in doubt."""
    rng = np.random.default_rng(seed)
    levels = expit(rng.normal(size=50) + ROWS @ rng.normal(0, effect, (8, 50)))
    return levels, estimates.renormalise(ROWS @ rng.normal(-0.5, 1, 8))


@given(seed=st.integers(0, 1000), effect=st.sampled_from([0.02, 0.1, 0.5]))
def test_a_few_weighted_models_stand_for_all(seed, effect):
    levels, probability = levels_and_posterior(seed, effect)
    found = choose_average(ROWS, probability, levels.__getitem__, 1, 3, 256, 1.0)
    error = abs(found.weights @ levels[found.models] - probability @ levels).max()
    assert found.enough and error < 0.005 and error <= found.error
    assert found.weights.min() >= 0 and found.weights.sum() == pytest.approx(1)
    assert effect > 0.1 or probability[found.models].sum() < 0.95


def test_too_few_models_are_not_called_enough():
    levels, probability = levels_and_posterior(1, 0.5)
    found = choose_average(ROWS, probability, levels.__getitem__, 1, 3, 4, 1.0)
    error = abs(found.weights @ levels[found.models] - probability @ levels).max()
    assert not found.enough and len(found.models) == 4 and 0.005 < error < found.error
