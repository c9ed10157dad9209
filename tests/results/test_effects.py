import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import bayesmeth as bm
from bayesmeth._design.build import prepare
from bayesmeth.model.spec import as_model
from bayesmeth.results import summaries


def effects_of(model, sites):
    fit = bm.fit(model, sites, seed=1)
    return fit, {each.column: each for each in summaries.effects(fit, prepare(model, sites))}


def test_a_factors_level_moves_from_the_first_groups_proportion_to_its_own():
    """Under near-flat priors each group's level is Beta(methylated, unmethylated)."""
    counts = {"group": ["c", "a", "b"], "methylated": [900, 100, 400], "total": 1000}
    model = bm.Model(response={"family": "binomial"}, covariates={"formula": "group"})
    _, found = effects_of(model, pd.DataFrame(counts))
    for name, level in (("group[T.b]", 0.4), ("group[T.c]", 0.9)):
        sd = np.sqrt((0.1 * 0.9 + level * (1 - level)) / 1001)
        effect = found[name]
        assert (effect.before, effect.after) == pytest.approx((0.1, level), abs=4 * sd / 1000**0.5)
        limits = stats.norm(level - 0.1, sd).interval(0.95)
        assert (effect.lower, effect.upper) == pytest.approx(limits, abs=4 * 0.085 * sd)


def test_a_number_moves_between_its_deciles():
    x = np.random.default_rng(0).permutation(np.arange(101.0))
    sites = pd.DataFrame({"x": x, "y": 3 - 0.5 * x, "flat": 1.0})
    response = {"family": "gaussian", "value": "y", "precision": 1e4}
    with pytest.warns(bm.BayesmethWarning, match="constant"):
        _, found = effects_of(
            bm.Model(response=response, covariates={"formula": "flat + x"}), sites
        )
    assert list(found) == ["x"]
    effect = found["x"]
    assert (effect.low, effect.high) == (10, 90)
    assert (effect.before, effect.after) == pytest.approx((-2, -42), abs=1e-3)


@pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
def test_joint_and_pooled_draws_agree_and_cover_the_true_effect(monkeypatch):
    sites = bm.simulate(1500, seed=2).sample(frac=1, random_state=0)
    model = as_model("paper").with_terms("CHG + CG + CODE")
    fit, joint = effects_of(model, sites)
    monkeypatch.setattr(summaries, "_FEWEST_JOINT_DRAWS", 10**6)
    monkeypatch.setattr(summaries, "_MOST_CELLS", 24 * 1500)
    for pooled in summaries.effects(fit, prepare(model, sites)):
        effect = joint[pooled.column]
        sd = (effect.upper - effect.lower) / 4
        truth = sites["true_probability"][(sites[effect.column] == 1) & (sites["total"] >= 3)]
        slope = sites.attrs["truth"]["parameters"][effect.column]
        true_change = (truth - expit(np.log(truth / (1 - truth)) - slope)).mean()
        assert effect.n_sites == len(truth)
        assert effect.change == pytest.approx(true_change, abs=3.5 * sd)
        assert pooled.change == pytest.approx(effect.change, abs=4 * sd / 24**0.5)
        assert 0.6 < (pooled.upper - pooled.lower) / (4 * sd) < 1.5
