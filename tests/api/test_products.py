"""A model that `select` names is the model that its terms give, whatever its products."""

import json

import formulaic
import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import bayesmeth as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
N = 48


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(5)
    table = pd.DataFrame({"g": rng.choice([*"abc"], N), "h": rng.choice([*"uv"], N), "one": "k"})
    table = table.assign(x=rng.normal(size=N), pos=np.arange(N))
    table[["p", "q"]] = rng.integers(2, size=(N, 2))
    slope = table.g.map({"a": 1.0, "b": -1.0, "c": 0.0})
    return table.assign(y=slope * table.x + 2 * table.p * table.q + rng.normal(size=N))


def gaussian(formula, **more):
    return bm.Model(
        response={"family": "gaussian", "value": "y", "precision": 1},
        covariates={"formula": formula, "precision": 0.5, "intercept": {"precision": 0.5}},
        **more,
    )


def closed_form(table, terms, noise=1.0):
    x = formulaic.model_matrix(" + ".join(["1", *terms]), table).to_numpy(float)
    return multivariate_normal(cov=noise * np.eye(N) + 2 * x @ x.T).logpdf(table.y)


def named(result):
    return [result.term.values[row].tolist() for row in result.models.values]


@pytest.mark.parametrize("formula", ["g * x", "g * h * x", "g:h + h:x + x:g + p"])
def test_every_model_has_the_evidence_of_its_own_formula(table, formula):
    result = bm.select(gaussian(formula), table, models="all", seed=1, threshold=None)
    expected = [closed_form(table, terms) for terms in named(result)]
    assert len(expected) == 2 ** len(result.term)
    np.testing.assert_allclose(result.log_evidence, expected, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"rescore": "ep"}, {"logic": True, "models": 300}])
def test_a_refit_gives_the_same_evidence(table, options):
    model = gaussian("g * x + p + q + one:g")
    result = bm.select(model, table, seed=1, threshold=None, **options)
    model = bm.Model.from_toml(result.attrs["spec"])
    assert "g:x" in named(result)[0] and "x" not in named(result)[0]
    for terms, found in zip(named(result)[:20], result.log_evidence.values, strict=False):
        refit = bm.evidence(model.with_terms(terms), table)
        assert found == pytest.approx(refit.log_evidence, abs=1e-6), terms


def test_with_structures(table):
    latent = [{"kind": "iid", "precision": 0.5}]
    model = gaussian("g * x", latent=latent, structures={"none": 1, "iid": 1})
    result = bm.select(model, table, seed=1, threshold=None)
    noise = np.where(result.model_structure == "iid", 3.0, 1.0)
    expected = [closed_form(table, *each) for each in zip(named(result), noise, strict=True)]
    assert len(expected) == 16
    np.testing.assert_allclose(result.log_evidence, expected, atol=1e-6)


def test_with_a_structure_whose_scores_come_from_an_anchor(table):
    proper = {"gamma": [4, 4]}
    latent = [{"kind": "ou", "precision": proper}, {"kind": "iid", "precision": proper}]
    model = gaussian("g * x", latent=latent, structures={"none": 1, "ou + iid": 1})
    result = bm.select(model, table, seed=1, threshold=None)
    assert named(result)[0] == ["g:x"] and result.model_structure[0] == "ou + iid"
    refit = bm.evidence(model.with_structure("ou + iid").with_terms(["g:x"]), table, method="ep")
    assert result.log_evidence[0] == pytest.approx(refit.log_evidence, abs=0.05)


def test_levels_average_each_models_own(table):
    table = table.assign(y=table.y + 6 * table.x * table.g.map({"a": 1, "b": -1, "c": 1}))
    within = bm.select(gaussian("h + h:x + x:g"), table, seed=1)
    x = [
        formulaic.model_matrix(" + ".join(["1", *t]), table).to_numpy(float) for t in named(within)
    ]
    means = [2 * a @ a.T @ np.linalg.solve(np.eye(N) + 2 * a @ a.T, table.y) for a in x]
    np.testing.assert_allclose(within["mean"], within.probability.values @ means, atol=0.01)


def test_scores_of_the_whole_formulas_columns_are_not_resumed(table, tmp_path):
    """Those of an older checkpoint stay only where the columns are the same either way."""
    model, path = gaussian("g * x"), tmp_path / "checkpoint"
    options = {"seed": 1, "threshold": None, "checkpoint": path, "rescore": "laplace"}
    first = bm.select(model, table, **options)
    stored = dict(np.load(path))
    header = json.loads(str(stored["header"]))
    del header["identity"]["coding of products"]
    with path.open("wb") as file:
        np.savez(file, **stored | {"header": json.dumps(header), "scores": stored["scores"] + 1})
    before = dict(zip(map(tuple, named(first)), first.log_evidence.values, strict=True))
    for again in (bm.select(model, table, **options) for _ in range(2)):
        for terms, found in zip(named(again), again.log_evidence.values, strict=True):
            kept = "g:x" not in terms or "x" in terms
            assert found == pytest.approx(before[tuple(terms)] + kept)


def test_an_empty_binomial_response_is_predicted():
    model = bm.Model(
        response={"family": "binomial", "successes": "y", "trials": "n"},
        covariates={"formula": "x", "precision": 0.1},
    )
    table = pd.DataFrame({"y": [1, 4, None, 9, 5], "n": 10, "x": [-1, 0, 1, 1, 0.5]})
    whole, without = (bm.evidence(model, each) for each in (table, table.dropna()))
    assert whole.log_evidence == pytest.approx(without.log_evidence)
    sites = bm.fit(model, table, seed=1, draws=4)["sites"]
    assert sites.imputed.values.tolist() == [False, False, True, False, False]
    assert np.isnan(sites.naive[2])
    assert sites["mean"][2] == pytest.approx(sites["mean"][3].item(), abs=0.01)
