"""Site levels averaged over models, against a mixture of separate fits."""

import numpy as np
import pytest
from scipy.special import expit

import bayesmeth as bm
from bayesmeth._core.marginals.mixture import point_count
from bayesmeth._design.build import prepare
from bayesmeth.methods import METHODS
from bayesmeth.methods.base import Options
from bayesmeth.search import evaluator
from bayesmeth.search.subsets import _SCORES, average_levels

pytestmark = pytest.mark.filterwarnings("ignore:on these data the Laplace")
PRIOR = {"gamma": [2, 1]}
RESPONSE = {"family": "binomial", "min_trials": 3}
MODEL = bm.Model(
    response=RESPONSE,
    covariates={"formula": "CG + CHG + STRD", "precision": 0.5},
    latent=[{"kind": "ou", "precision": PRIOR, "decay": 0.02}],
)


@pytest.fixture(scope="module")
def sites():
    table = bm.simulate(120, effects={"CG": 2, "CHG": 0.5}, intercept=-1, latent="ou", seed=1)
    return table.sample(frac=1, random_state=0).reset_index(drop=True)


def average(designs, weights, threshold=0.5):
    """Each design counts as one term."""

    def fit(index):
        design = designs[index]
        options = point_count(len(design.row)), threshold, _SCORES
        return evaluator.Evaluator(design).levels(np.ones(len(design.terms), bool), None, *options)

    rows, probability = np.eye(len(designs), dtype=bool), np.divide(weights, sum(weights))
    return average_levels(designs[0], rows, probability, fit, threads=2)


def test_limits_are_quantiles_of_the_mixture(sites):
    """The members differ in terms, in latent structure and in how they sort the sites."""
    design = prepare(MODEL, sites)
    other = bm.Model(
        response=RESPONSE, covariates={"formula": "1"}, latent=[{"kind": "iid", "precision": PRIOR}]
    )
    members = [(np.array([True, False, False]), 3), (prepare(other, sites), 2), (design, 1)]
    designs = [design.keep(members[0][0]), members[1][0], design]
    found, _ = average(designs, [3, 2, 1], threshold=0.3)

    fits = [
        METHODS["ep"].posterior(each, Options(threshold=0.3, draws=4000 * weight, seed=weight))
        for each, (_, weight) in zip(designs, members, strict=True)
    ]
    for name in ("mean", "p_methylated"):
        expected = np.average([fit["sites"][name] for fit in fits], axis=0, weights=[3, 2, 1])
        np.testing.assert_allclose(found[name], expected, atol=1e-9)
    drawn = [fit["latent"]["linear_predictor"].to_numpy().reshape(-1, len(sites)) for fit in fits]
    level = expit(np.vstack(drawn))
    for outside in (level < found.lower.to_numpy(), level > found.upper.to_numpy()):
        np.testing.assert_allclose(outside.mean(0), 0.025, atol=4.5 * np.sqrt(0.025 / len(level)))
    np.testing.assert_array_equal(found.imputed, sites.total < 3)
    assert (found.averaged_models, found.averaged_mass) == (3, pytest.approx(1))


def test_it_says_what_it_leaves_out(sites, monkeypatch):
    real = evaluator.explore

    def explore(design, method):
        if not design.terms:
            raise bm.FitError("no mode")
        return real(design, method)

    monkeypatch.setattr(evaluator, "explore", explore)
    designs = list(map(prepare(MODEL, sites).keep, np.tri(4, 3, -1, dtype=bool)))
    found, notes = average(designs, [0.3, 0.5, 0.195, 0.005])
    assert (found.averaged_models, found.averaged_mass) == (3, pytest.approx(0.7))
    assert "3 models that have 70%" in notes[0] and found.averaging_error > 0.005
    with pytest.raises(bm.FitError, match="every likely model"):
        average(designs[:1], [1.0])


def test_few_models_give_the_levels_of_all(sites, monkeypatch):
    model = MODEL.with_terms("CG + CHG + STRD + DT1 + DT2 + DT3")
    options = {"seed": 0, "rescore": "laplace"}
    monkeypatch.setattr("bayesmeth.search.subsets.averaging_limits", lambda _: (3, 64))
    few = bm.select(model, sites, **options)
    monkeypatch.setattr("bayesmeth.search.subsets.averaging_limits", lambda _: (64, 64))
    every = bm.select(model, sites, **options)
    assert few.averaged_models < every.averaged_models and every.averaged_mass > 0.99
    assert abs(few["mean"] - every["mean"]).max() < min(few.averaging_error, 0.005)


def test_select_carries_the_average(sites):
    found = bm.select(MODEL, sites, threshold=0.3, seed=0)
    used = slice(found.averaged_models.item())
    weights, expected = found.probability[used], []
    for row in found.models[used]:
        model = MODEL.with_terms(list(map(str, found.term[row].to_numpy())))
        expected.append(bm.fit(model, sites, threshold=0.3, draws=4)["sites"]["p_methylated"])
    assert found.averaged_mass.item() == pytest.approx(weights.sum().item())
    assert found.averaged_mass >= 0.99
    np.testing.assert_allclose(found.p_methylated, np.average(expected, 0, weights), atol=3e-3)
    assert "site" not in bm.select(MODEL, sites, threshold=None, seed=0).dims
    with pytest.raises(bm.InputError, match="threshold"):
        bm.select(MODEL, sites, threshold=2)
