"""Scores that are carried over from a reference model, against each model's own wide grid."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.special import logsumexp

import bayesmeth as bm
from bayesmeth._core import references
from bayesmeth._core.engine import Engine, Scorer
from bayesmeth._core.references import Reference, References
from bayesmeth._design.build import prepare
from tests.core.test_integration import over_a_wide_grid


def some_models(design, count):
    return np.random.default_rng(1).random((count, len(design.terms))) < 0.4


@pytest.mark.parametrize(("n_sites", "latent"), [(100, "rw1"), (400, "rw1"), (400, "none")])
def test_a_carried_score_is_the_models_own_integral(n_sites, latent):
    design = prepare("paper", bm.simulate(n_sites, latent=latent, seed=11))
    engine, models = Engine(design), some_models(design, 8)
    scores = References().score(engine, models)
    assert np.isfinite(scores).sum() >= 3
    for terms, score in zip(models[np.isfinite(scores)], scores[np.isfinite(scores)], strict=True):
        engine.choose(terms)
        assert score == pytest.approx(over_a_wide_grid(engine, 0.25), abs=0.02)


class TwoModes:
    """The reference has e^-20 of its mass far away. A model's terms add `gain` there and `tilt`."""

    budget = 8192
    centres, sd = np.array([[1.0, 0.5], [1.0, 9.9]]), 0.3

    def __init__(self, gain, tilt):
        self.starts = Engine(prepare("paper", bm.simulate(60, seed=1))).starts._replace(exchange=0)
        self.gain, self.tilt = gain, tilt

    def log_masses(self, terms):
        tilt = self.tilt * terms.any()
        return np.array([0.0, -20 + self.gain * terms.any()]) + (tilt * self.sd) ** 2 / 2

    def density_of(self, terms):
        centres = self.centres + [self.tilt * terms.any() * self.sd**2, 0.0]
        heights = self.log_masses(terms) - np.log(2 * np.pi * self.sd**2)
        return lambda theta, _=None: logsumexp(
            heights - ((theta[:, None] - centres) ** 2).sum(axis=2) / self.sd**2 / 2, axis=1
        )

    def modes_of_eta(self, terms, theta):
        return self.density_of(terms)(theta), None

    def at_points(self, models, theta, eta):
        return np.array([self.density_of(terms)(theta) for terms in models])


@pytest.mark.parametrize(
    ("gain", "tilt", "in_reach"), [(0, 2, True), (5, 0, True), (21, 0, False), (0, 15, False)]
)
def test_a_model_whose_mass_the_reference_lacks_is_refused(gain, tilt, in_reach):
    densities, terms = TwoModes(gain, tilt), np.ones(1, dtype=bool)
    (score,) = Reference.of(densities, ~terms).score(densities, terms[None])
    expected = logsumexp(densities.log_masses(terms)) if in_reach else np.nan
    assert score == pytest.approx(expected, abs=0.02, nan_ok=True)


def test_neither_threads_nor_forgotten_references_change_a_score(monkeypatch):
    design = prepare("paper", bm.simulate(400, seed=2))
    models = some_models(design, 24)
    together = Scorer(design).score(models)[0]
    monkeypatch.setattr(references, "_MOST_KEPT", 1)
    scorer = Scorer(design)
    with ThreadPoolExecutor(3) as pool:
        apart = [each[0][0] for each in pool.map(scorer.score, models[:, None])]
    np.testing.assert_array_equal(together, apart)
