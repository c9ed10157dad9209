"""Visit frequencies against exact posteriors, in Monte Carlo standard errors."""

import numpy as np
import pytest

from bayesmeth.search import moves
from bayesmeth.search.moves import Walker
from bayesmeth.search.space import to_rows

N_TERMS = 6
ROWS = to_rows(range(2**N_TERMS), N_TERMS)
CHAINS = 16
# Student's t on 15 degrees of freedom passes this once in 40,000 draws; a test looks at 13.
LIMIT = 6.0


def modes(centres, heights, slopes):
    distances = np.array([(to_rows([centre], N_TERMS) != ROWS).sum(axis=1) for centre in centres])
    return np.max(np.array(heights)[:, None] - np.array(slopes)[:, None] * distances, axis=0)


TARGETS = {
    "two modes": modes([0b000011, 0b111100], [0, -1], [2.5, 1.2]),
    "three modes": modes([0, 0b001111, 0b111100], [0, 0.5, -0.5], [1.0, 3.0, 2.0]),
    "rough, with holes": np.where(
        np.arange(2**N_TERMS) % 5 == 2, -np.inf, np.random.default_rng(0).normal(0, 1.2, 2**N_TERMS)
    ),
}


def run_chain(log_posterior, start, jump_rate, steps, seed):
    known = dict(enumerate(log_posterior.tolist()))
    walking = moves.Chain(Walker(known, N_TERMS, np.random.SeedSequence(seed)), jump_rate)
    walking.allowance = steps
    next(walking.walk(start))
    return walking


def worst_error(log_posterior, jump_rate, steps=2500):
    """The largest |t| over each term's inclusion and the mass of seven bands of models."""
    exact = np.exp(log_posterior) / np.exp(log_posterior).sum()
    order = np.argsort(-exact)
    band = np.empty(len(exact), int)
    band[order] = np.minimum(7 * (exact[order].cumsum() - exact[order]), 6)
    features = np.column_stack([ROWS, band[:, None] == np.unique(band)])
    # Exact draws as starts: a right kernel then has no bias at any length.
    starts = np.random.default_rng(1).choice(len(exact), CHAINS, p=exact).tolist()
    paths = [run_chain(log_posterior, s, jump_rate, steps, i).path for i, s in enumerate(starts)]
    means = np.array([features[path].mean(axis=0) for path in paths])
    error = means.mean(axis=0) - exact @ features
    return np.max(abs(error) / (means.std(axis=0, ddof=1) / np.sqrt(CHAINS)))


@pytest.mark.parametrize("target", TARGETS)
def test_visits_match_the_posterior_with_mode_jumps_on(target):
    assert worst_error(TARGETS[target], jump_rate=0.3) < LIMIT


@pytest.mark.parametrize("optimiser", [moves.greedy, moves.anneal])
def test_jumps_alone_are_a_valid_chain(optimiser, monkeypatch):
    monkeypatch.setattr(moves, "OPTIMISERS", (optimiser,))
    assert worst_error(TARGETS["three modes"], jump_rate=1.0, steps=1200) < LIMIT


@pytest.mark.parametrize("target", TARGETS)
def test_the_check_fails_without_the_randomisation_ratio(target, monkeypatch):
    monkeypatch.setattr(moves, "log_randomisation", lambda *_: 0.0)
    assert worst_error(TARGETS[target], jump_rate=0.3) > LIMIT


def test_the_check_fails_without_the_hastings_ratio_of_add_or_drop(monkeypatch):
    monkeypatch.setattr(moves, "MOVES", (lambda *args: (moves.add_or_drop(*args)[0], 0.0),))
    assert worst_error(TARGETS["three modes"], jump_rate=0.0) > LIMIT


@pytest.mark.parametrize("move", sorted(set(moves.MOVES), key=lambda move: move.__name__))
def test_each_ordinary_move_is_valid(move, monkeypatch):
    monkeypatch.setattr(moves, "MOVES", (move, move, moves.flip))
    assert worst_error(TARGETS["rough, with holes"], jump_rate=0.0, steps=5000) < LIMIT


def test_only_jumps_cross_a_deep_valley_and_they_weigh_both_sides():
    valley = modes([0b000111, 0b111000], [0, np.log(3)], [20, 20])
    assert set(run_chain(valley, 0b000111, 0.0, 20_000, 0).path) == {0b000111}
    shares = [
        np.mean(np.array(run_chain(valley, 0b000111, 0.3, 2000, seed).path[200:]) == 0b111000)
        for seed in range(CHAINS)
    ]
    standard_error = np.std(shares, ddof=1) / np.sqrt(CHAINS)
    assert abs(np.mean(shares) - 0.75) < LIMIT * standard_error < 0.15


def test_a_chain_takes_the_same_path_whatever_is_scored_already():
    target = TARGETS["three modes"]
    known = {0: target[0]}
    waiting = moves.Chain(Walker(known, N_TERMS, np.random.SeedSequence(5)), 0.3)
    waiting.allowance = 500
    walk = waiting.walk(0)
    while needs := next(walk):
        known.update({model: target[model] for model in needs})
    assert waiting.path == run_chain(target, 0, 0.3, 500, 5).path


def test_greedy_ends_at_a_local_mode_from_every_start():
    target = TARGETS["rough, with holes"]
    walker = Walker(dict(enumerate(target)), N_TERMS, np.random.SeedSequence(0))
    for start in range(2**N_TERMS):
        with pytest.raises(StopIteration) as finished:
            next(moves.greedy(walker, start))
        mode = finished.value.value
        assert all(target[mode] >= target[mode ^ bit] for bit in walker.bits)
