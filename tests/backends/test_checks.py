import numpy as np
import pytest

from bayesmeth._backends.chains import WeightedMode, check_chains, check_modes
from bayesmeth._backends.layout import Layout
from bayesmeth._backends.runs import chains_by_mode
from bayesmeth.results.posterior import convergence
from tests.backends.reference import GAMMA, design_for


@pytest.mark.parametrize(
    ("offset", "diverging", "depth", "converged", "expected"),
    [
        (0, 0, 3, True, []),
        (0, 3, 3, True, ["3 of 4,000 transitions diverged"]),
        (0, 400, 10, False, ["diverged", "tree depth"]),
        (2, 0, 3, False, ["R-hat", "effective sample size"]),
    ],
)
def test_each_fault_of_the_chains_gets_its_note(offset, diverging, depth, converged, expected):
    draws = np.random.default_rng(0).normal(size=(4, 1000))
    draws[0] += offset
    statistics = {"diverging": np.arange(4000) < diverging, "tree_depth": np.full(4000, depth)}
    health = check_chains(statistics, convergence({"a": draws}))
    assert health.converged == converged
    assert all(text in note for text, note in zip(expected, health.notes, strict=True))


def test_a_mode_that_the_draws_miss_is_named():
    layout = Layout(design_for("binomial", None, GAMMA))
    modes = [
        WeightedMode(np.array([10.0]), np.eye(1), 0.9),
        WeightedMode(np.array([0.0]), np.eye(1), 0.1),
    ]
    theta = np.full((4, 100, 1), 10.0)
    (note,) = check_modes(layout, modes, theta)
    assert "iid.precision = 1 with about 10% of the posterior mass but 0%" in note
    theta[:, :9] = 0
    assert check_modes(layout, modes, theta) == []
    assert check_modes(layout, [WeightedMode(np.zeros(1), np.eye(1), 1 + 1e-14)], theta) == []


def test_chains_that_split_rightly_only_because_they_were_dealt_out_are_noted():
    layout = Layout(design_for("binomial", None, GAMMA))
    modes = [
        WeightedMode(np.array([10.0]), np.eye(1), 0.7),
        WeightedMode(np.array([0.0]), np.eye(1), 0.3),
    ]
    theta = np.full((4, 100, 1), 10.0)
    theta[3] = 0
    (note,) = check_modes(layout, modes, theta)
    assert "under EP (70%, 30%), and the draws split 75%, 25%" in note


@pytest.mark.parametrize(
    ("shares", "chains"), [([1], [4]), ([0.96, 0.04], [4, 0]), ([0.5, 0.3, 0.2], [2, 1, 1])]
)
def test_chains_are_dealt_out_by_mass(shares, chains):
    assert chains_by_mode(shares) == chains
