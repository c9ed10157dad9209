"""Limits that the manual states, at their edges. Those of the readers are in `io`."""

import numpy as np
import pandas as pd
import pytest

import bayesmeth as bm
from bayesmeth._core import integration
from bayesmeth._design.build import prepare
from bayesmeth._design.logic import Expressions
from bayesmeth.methods.marginals import _site_draws_a_chain
from bayesmeth.search.subsets import averaging_limits

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")

RESPONSE = {"family": "gaussian", "value": "y", "precision": 1}


def model_of(formula, **tables):
    return bm.Model(response=RESPONSE, covariates={"formula": formula, "precision": 1}, **tables)


def sum_of(n_terms):
    return " + ".join(f"x{i}" for i in range(n_terms))


def noise(n_sites, n_terms=0):
    names = ["y", *(f"x{i}" for i in range(n_terms))]
    return pd.DataFrame(np.random.default_rng(0).normal(size=(n_sites, len(names))), columns=names)


@pytest.mark.parametrize("last", ["z", "x0:x1"])
def test_a_formula_has_up_to_2000_terms(last):
    model_of(f"{sum_of(1999)} + {last}")
    with pytest.raises(bm.InputError, match="over 2000 terms"):
        model_of(f"{sum_of(2000)} + {last}")
    with pytest.raises(bm.InputError, match="over 2000 terms"):
        model_of("1").with_terms(f"{sum_of(2000)} + {last}")


def test_a_model_file_has_up_to_256_kb(tmp_path):
    path, text = tmp_path / "model.toml", model_of("x0").to_toml()
    path.write_text(text.ljust(256 * 1024, "\n"))
    assert bm.Model.from_toml(path) == model_of("x0")
    path.write_text(text.ljust(256 * 1024 + 1, "\n"))
    with pytest.raises(bm.InputError, match="over 256 kB"):
        bm.Model.from_toml(path)


@pytest.mark.parametrize(("formula", "sizes"), [("a", (500, 1)), ("a:b", (25, 20))])
def test_a_term_has_up_to_500_levels(formula, sizes):
    def table(n_a, n_b):
        labels = [(f"a{i}", f"b{j}") for i in range(n_a) for j in range(n_b)] * 2
        return pd.DataFrame(labels, columns=["a", "b"]).assign(y=noise(len(labels))["y"])

    assert len(prepare(model_of(formula), table(*sizes)).columns) >= 499
    with pytest.raises(bm.InputError, match="above the limit of 500"):
        prepare(model_of(formula), table(sizes[0] + 1, sizes[1]))


@pytest.mark.parametrize(("n_levels", "n_leaves"), [(30, 32), (31, 2)])
def test_a_factor_of_up_to_30_levels_gives_leaves(n_levels, n_leaves):
    rows = np.arange(200)
    table = noise(200).assign(a=rows < 50, b=rows < 120, g=[f"g{i % n_levels}" for i in rows])
    assert Expressions(prepare(model_of("a + b + g"), table), table).n_leaves == n_leaves


def test_the_full_strategy_takes_up_to_5000_sites():
    with pytest.raises(bm.InputError, match="5,001 is above its limit of 5,000"):
        bm.fit(model_of("1"), noise(5001), method="laplace", strategy="full")


def test_a_grid_has_up_to_200000_points(monkeypatch):
    model = model_of("1", latent=[{"kind": "iid", "precision": {"pc": [1, 0.05]}}])
    assert integration.MOST_GRID_POINTS == 200_000
    assert np.isfinite(bm.evidence(model, noise(20), integration="grid").log_evidence)
    monkeypatch.setattr(integration, "MOST_GRID_POINTS", 5)
    with pytest.raises(bm.FitError, match="passes 5 points"):
        bm.evidence(model, noise(20), integration="grid")


def test_up_to_2_to_the_24_models_are_enumerated():
    with pytest.raises(bm.InputError, match="too many to enumerate"):
        bm.select(model_of(sum_of(25)), noise(40, 25), models="all")


def test_mcmc_takes_400_draws_or_more_and_134_million_numbers_or_fewer():
    options = {"method": "stan", "engine": "stanli"}
    with pytest.raises(bm.InputError, match="400 or more"):
        bm.fit(model_of("1"), noise(1000), draws=399, **options)
    with pytest.raises(bm.InputError, match="would not fit in memory"):
        bm.fit(model_of("1"), noise(1000), draws=134_300, **options)


@pytest.mark.parametrize("estimator", [bm.bridge_sampling, bm.harmonic_mean])
def test_an_estimator_takes_100_draws_a_chain_or_more(estimator):
    draws = np.random.default_rng(0).normal(size=100)
    assert np.isfinite(estimator(draws, lambda x: -(x**2) / 2, vectorized=True).log_evidence)
    with pytest.raises(bm.InputError, match="99 draws a chain"):
        estimator(draws[:99], lambda x: -(x**2) / 2, vectorized=True)


@pytest.mark.parametrize(
    ("n_sites", "asked", "draws"),
    [(10_000, False, 1000), (20_000, False, 100), (50_000, True, 1000), (100_000, True, 500)],
)
def test_the_draws_by_site_are_bounded(n_sites, asked, draws):
    assert 4 * _site_draws_a_chain(250, n_sites, asked=asked) == draws


@pytest.mark.parametrize(
    ("n_sites", "limits"),
    [(100, (64, 256)), (10_000, (10, 256)), (30_000, (3, 100)), (10**6, (3, 8))],
)
def test_levels_are_averaged_over_3_to_256_models(n_sites, limits):
    assert averaging_limits(n_sites) == limits


def test_the_outputs_show_1000_models_and_40_terms(tmp_path):
    table = noise(60, 41)
    result = bm.select(model_of(sum_of(41)), table, models=1100, seed=1, threads=1)
    bm.write_outputs(result, table, tmp_path)
    assert result.n_models > 1000 == len(pd.read_csv(tmp_path / "models.tsv", sep="\t"))
    assert len(bm.plot(result, "inclusion").axes[0].get_yticklabels()) == 40
