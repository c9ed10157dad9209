"""Each prior against a sum over every model of its definition, written out here."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from bayesmeth.search import space
from bayesmeth.search.estimates import missing_mass
from bayesmeth.search.mjmcmc import Limits, search
from bayesmeth.search.space import ChoicePrior, ModelPrior, to_rows

# a, b, c, d, a:b, a:c, b:c, a:b:c
PARENTS = [(4, [0, 1]), (5, [0, 2]), (6, [1, 2]), (7, [4, 5, 6])]
ROWS = to_rows(range(2**8), 8)


def by_definition(prior):
    """Terms are drawn in turn. Under a Beta prior they come from Polya's urn."""
    probabilities = []
    for row in ROWS:
        probability, (ins, outs) = 1.0, prior.beta or (1, 1)
        for term, is_in in enumerate(row):
            parents = dict(prior.parents).get(term)
            if parents and not (any if prior.weak else all)(row[parents]):
                probability *= not is_in
                continue
            q = ins / (ins + outs) if prior.beta else prior.inclusion[term]
            probability *= q if is_in else 1 - q
            ins, outs = ins + is_in, outs + (not is_in)
        probabilities.append(probability * (row.sum() <= (prior.cap or 8)))
    return np.array(probabilities) / sum(probabilities)


@given(
    st.builds(
        ModelPrior,
        st.lists(st.sampled_from([0.01, 0.2, 0.5, 0.97]), min_size=8, max_size=8).map(np.array),
        st.none() | st.tuples(st.floats(0.1, 20), st.floats(0.1, 20)),
        st.none() | st.integers(1, 9),
        st.sampled_from([[], PARENTS]),
        st.booleans(),
    )
)
def test_a_prior_matches_its_enumerated_definition(prior):
    exact = by_definition(prior)
    np.testing.assert_allclose(softmax(prior(ROWS)), exact, atol=1e-12)
    np.testing.assert_allclose(prior.marginal(), exact @ ROWS, atol=1e-12)
    assert sorted(prior.allowed(256)) == np.flatnonzero(exact).tolist()
    assert prior.allowed(np.count_nonzero(exact) - 1) is None


@pytest.mark.parametrize(("beta", "cap"), list(itertools.product([None, (1, 3)], [None, 3])))
def test_prior_inclusion_is_sampled_where_models_are_too_many(beta, cap, monkeypatch):
    prior = ModelPrior(np.linspace(0.8, 0.3, 8), beta, cap, PARENTS, weak=True)
    monkeypatch.setattr(space, "_MOST_MODELS_SUMMED", 1)
    # Over 5,000 effective draws give a standard error of at most 0.007, and mostly far less.
    np.testing.assert_allclose(prior.marginal(), by_definition(prior) @ ROWS, atol=0.02)


def test_a_cap_makes_many_terms_enumerable():
    odds = np.random.default_rng(0).normal(size=60)
    prior = ModelPrior(np.full(60, 0.5), cap=2)
    allowed = prior.allowed(10_000)
    outcome = search(
        lambda rows: rows @ odds, 60, Limits(10_000), seed=1, log_prior=prior, allowed=allowed
    )
    assert outcome.stopped == "enumerated" and len(outcome.scores) == 1 + 60 + math.comb(60, 2)
    assert sum(map(len, outcome.paths)) == 16_000


def test_missing_mass_does_not_count_models_that_are_ruled_out():
    odds, prior = np.random.default_rng(1).normal(1, 1, 25), ModelPrior(np.full(25, 0.5), cap=3)
    total = np.exp(to_rows(prior.allowed(10_000), 25) @ odds).sum()
    outcome = search(lambda rows: rows @ odds, 25, Limits(600), seed=1, log_prior=prior)
    assert missing_mass(outcome) == pytest.approx(
        1 - np.exp(outcome.scores).sum() / total, abs=0.06
    )


@pytest.mark.parametrize("guided", [True, False])
def test_chains_move_between_alternatives_that_differ_in_every_digit(guided):
    """Only the alternatives 011 and 100 have mass, and they favour other terms."""
    rng = np.random.default_rng(2)
    odds, heights = rng.normal(-1, 1, (5, 8)), np.array([-30, -30, -30, 0, 0.5])
    prior = ChoicePrior(ModelPrior(np.full(8, 0.5)), [1, 1, 1, 2, 1])

    def score(rows):
        terms, choices = prior.split(rows)
        return heights[choices] + (terms * odds[choices]).sum(axis=1)

    exact = softmax(heights + np.log([1, 1, 1, 2, 1]) + np.logaddexp(0, odds).sum(axis=1))
    limits = Limits(steps=120_000)
    outcome = search(
        score, 11, limits, seed=1, log_prior=prior, block_flips=prior.block_flips, guided=guided
    )
    choices = prior.split(outcome.included)[1]
    shares = [np.mean(choices[path[500:]] == 3) for path in outcome.paths]
    error = np.std(shares, ddof=1) / np.sqrt(len(shares))
    assert abs(np.mean(shares) - exact[3]) < 6 * error < 0.15
    assert softmax(outcome.log_posterior)[choices == 3].sum() == pytest.approx(exact[3], abs=0.005)
