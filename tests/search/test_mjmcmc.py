"""The search loop with a batch score and a prior of its own."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

from bayesmeth._runtime.checkpoint import from_bytes, to_bytes
from bayesmeth.search import estimates
from bayesmeth.search.estimates import missing_mass
from bayesmeth.search.mjmcmc import Limits, search
from bayesmeth.search.space import members, to_rows

N_TERMS = 14
EVERY = to_rows(range(2**N_TERMS), N_TERMS)


def tabulated(table):
    return lambda rows: table[rows @ (1 << np.arange(N_TERMS))]


def coupled(seed):
    """The scores of terms that help and hinder each other in pairs."""
    rng = np.random.default_rng(seed)
    pairs = np.triu(
        rng.normal(0, 2, (N_TERMS, N_TERMS)) * (rng.random((N_TERMS, N_TERMS)) < 0.2), 1
    )
    return EVERY @ rng.normal(-0.7, 1.5, N_TERMS) + ((EVERY @ pairs) * EVERY).sum(axis=1)


def share_found(outcome, table):
    return np.exp(logsumexp(outcome.log_posterior) - logsumexp(table))


@given(st.lists(st.booleans(), min_size=1, max_size=200))
def test_a_model_is_the_same_as_integer_row_and_bytes(row):
    model = sum(1 << term for term, present in enumerate(row) if present)
    assert to_rows([model], len(row)).tolist() == [row]
    assert from_bytes(to_bytes([model], len(row))) == [model]
    assert members(model) == [1 << int(term) for term in np.flatnonzero(row)]


@pytest.mark.parametrize("target", range(3))
def test_guidance_closes_half_the_gap_from_plain_chains_to_the_best_set(target):
    table = coupled(target)
    best = np.exp(logsumexp(np.sort(table)[-500:]) - logsumexp(table))

    def found(guided):
        runs = (
            search(tabulated(table), N_TERMS, Limits(500), seed=s, guided=guided) for s in range(7)
        )
        return np.median([share_found(outcome, table) for outcome in runs])

    assert found(True) > (found(False) + best) / 2


def test_a_better_mode_behind_a_deep_valley_is_found():
    size = EVERY.sum(axis=1)
    table = np.maximum(-4.0 * size, 5 - 4.0 * (EVERY ^ (np.arange(N_TERMS) < 9)).sum(axis=1))
    for seed in range(5):
        assert share_found(search(tabulated(table), N_TERMS, Limits(600), seed=seed), table) > 0.99


@pytest.mark.parametrize("guided", [True, False])
@pytest.mark.parametrize("budget", [300, 1500])
def test_missing_mass_follows_enumeration(budget, guided):
    true, estimated = [], []
    for seed in range(6):
        table = 0.6 * coupled(seed)
        outcome = search(tabulated(table), N_TERMS, Limits(budget), seed=seed, guided=guided)
        true.append(1 - share_found(outcome, table))
        estimated.append(missing_mass(outcome))
    assert min(true) > 0.01
    assert np.median(abs(np.array(estimated) / true - 1)) < 0.25


@pytest.mark.parametrize("budget", [400, 3000, 2**N_TERMS])
def test_a_model_that_the_prior_rules_out_costs_nothing(budget):
    table = coupled(0)

    def score(rows):
        assert rows.sum(axis=1).max() <= 3
        return tabulated(table)(rows)

    def log_prior(rows):
        return np.where(rows.sum(axis=1) <= 3, -0.5 * rows.sum(axis=1), -np.inf)

    outcome = search(score, N_TERMS, Limits(budget), seed=1, log_prior=log_prior)
    assert len(outcome.scores) == min(budget, 1 + 14 + 91 + 364)
    assert share_found(outcome, table + log_prior(EVERY)) > 0.99
    assert missing_mass(outcome) < 0.02


def test_chains_held_in_different_modes_are_seen_to_disagree():
    included = np.array([[True, False, True], [False, True, True], [True, True, True]])
    mixed = [np.random.default_rng(seed).integers(3, size=2000) for seed in range(8)]
    stuck = [np.tile([chain % 2] * 9 + [2], 200) for chain in range(8)]
    assert estimates.from_chains(mixed, included).r_hat.max() < 1.01
    r_hat = estimates.from_chains(stuck, included).r_hat
    assert r_hat[0] > 2 and r_hat[2] == 1
    # Independent draws: the spread of 8 chains is within a factor of 3 of the binomial error.
    ratio = estimates.from_chains(mixed, included).standard_error[:2] / np.sqrt(2 / 9 / 14_400)
    assert ((ratio > 1 / 3) & (ratio < 3)).all()
