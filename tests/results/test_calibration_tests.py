"""The tests behind a verdict of calibration: their size, and their power."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, ndtr

from bayesmeth.results.studies import reliability, uniformity


def test_uniform_ranks_are_rejected_at_the_stated_rate():
    p_values = np.array([uniformity(row) for row in np.random.default_rng(1).random((4000, 100))])
    for level in (0.01, 0.1, 0.5):
        assert stats.binomtest(int((p_values < level).sum()), 4000, level).pvalue > 1e-3


@pytest.mark.parametrize(("shift", "scale"), [(0.4, 1), (0, 1.4), (0, 0.7)])
def test_shifted_narrow_and_wide_posteriors_are_rejected(shift, scale):
    assert uniformity(ndtr(np.random.default_rng(1).normal(shift, scale, 400))) < 1e-3


def test_reliability_is_the_binomial_test_at_even_odds():
    happened = np.arange(40) < 27
    exact = stats.binomtest(27, 40).pvalue
    error = np.sqrt(exact / 20_000)
    assert reliability(np.full(40, 0.5), happened) == pytest.approx(exact, abs=4 * error)


def test_rare_events_raise_no_false_alarm_and_impossible_ones_do():
    one = np.arange(100) == 0
    assert reliability(np.full(100, 0.001), one) == pytest.approx(1 - 0.999**100, abs=0.01)
    assert reliability(np.zeros(100), np.zeros(100, dtype=bool)) == 1
    assert reliability(np.zeros(100), one) < 1e-4


def test_too_much_confidence_is_rejected():
    rng = np.random.default_rng(1)
    log_odds = rng.normal(0, 1.5, 400)
    happened = rng.random(400) < expit(log_odds)
    assert (
        reliability(expit(2 * log_odds), happened) < 1e-3 < reliability(expit(log_odds), happened)
    )


def test_too_few_replicates_give_no_p_value():
    few = np.where(np.arange(100) < 10, 0.5, np.nan)
    assert np.isnan(uniformity(few))
    assert np.isnan(reliability(few, np.ones(100, dtype=bool)))
