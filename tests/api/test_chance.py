"""Meaningless covariates stay out, and a model that would let them in says so."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesmeth as bm
from bayesmeth._design.build import prepare
from bayesmeth.studies.chance import inflations
from validation import nulls

quietly = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")


def domains(n=3000, seed=0):
    """CG sites that are alike within 60 bases, and within domains of 20 kb."""
    rng = np.random.default_rng(seed)
    pos = np.cumsum(rng.geometric(0.01, n))
    eta = 1 + rng.normal(size=pos[-1])[pos // 60] + rng.normal(size=pos[-1])[pos // 20_000] / 2
    sites = pd.DataFrame({"chrom": "1", "pos": pos, "context": "CG", "total": 12})
    sites["GENE"] = nulls.blocks(sites, 3000, rng)
    return bm.annotate(sites.assign(methylated=rng.binomial(12, expit(eta - sites.GENE))))


def test_the_inflation_is_that_of_a_dense_solve():
    rng, n = np.random.default_rng(0), 400
    sites = pd.DataFrame({"pos": np.arange(n), "y": rng.normal(size=n) + np.sin(np.arange(n) / 30)})
    model = bm.Model(
        response={"family": "gaussian", "value": "y", "precision": 2},
        covariates={"formula": "1", "intercept": {"precision": 1}},
        latent=[{"kind": "ou", "precision": 3, "decay": 0.5}],
    )
    covariance = 1 + np.exp(-0.5 * np.abs(np.subtract.outer(*[np.arange(n)] * 2))) / 3
    precision = np.linalg.inv(covariance + np.eye(n) / 2)
    found = inflations(prepare(model, sites), np.empty(0), sites.pos.to_numpy())
    assert [each.width for each in found] == [4, 16]
    for ratio, width, _ in found:
        windows = pd.get_dummies(sites.pos // width).to_numpy(float)
        sums = windows.T @ precision @ sites.y
        expected = sums @ sums / np.trace(windows.T @ precision @ windows)
        assert ratio == pytest.approx(expected, rel=0.05)  # Eight sets of signs give the trace.


@pytest.mark.parametrize("function", [bm.fit, bm.select])
def test_a_model_that_misses_the_domains_is_warned_of(function):
    model = nulls.model_for("methylome-one-scale", sites := domains(8000))(["GENE"])
    with pytest.warns(bm.BayesmethWarning, match="inclusion probabilities are too sure"):
        result = function(model, sites, seed=0)
    assert result.attrs["residual_inflation"] > 2
    assert any("too sure" in each for each in json.loads(result.attrs["warnings"]))


def test_the_default_takes_them_up_and_tells_an_effect_from_chance():
    sites = domains()
    meaningless = nulls.covariates(sites, 4, np.random.default_rng(1))
    model = nulls.model_for("methylome", sites)(["GENE", *meaningless])
    found = bm.select(model, sites.assign(**meaningless), seed=0, threshold=None, null_check=20)
    assert found.term[found.median_model].values.tolist() == ["GENE"]
    assert found.attrs["residual_inflation"] < 1.5
    assert found.null_frequency[0] == 0 and found.null_frequency[1:].isnull().all()


@quietly
def test_rotations_expose_a_covariate_that_is_selected_by_chance():
    sites = domains(seed=1)
    made = {f"n{k}": nulls.blocks(sites, 20_000, np.random.default_rng(k)) for k in range(4)}
    tables = nulls.model_for("methylome-one-scale", sites)(made).model_dump()
    model = bm.Model(**tables | {"latent": tables["latent"][-1:]})
    found = bm.select(model, sites.assign(**made), seed=0, threshold=None, null_check=40)
    assert found.inclusion.max() > 0.99 and found.null_frequency.max() > 0.05
    assert "do not take them for findings" in found.attrs["warnings"]


@quietly
def test_on_human_reads_null_covariates_stay_out_and_a_planted_change_is_found(real_data):
    folder, rng = real_data / "samples" / "regions", np.random.default_rng(5)
    sites = bm.read_sites(folder / "imr90_chr21.cov.gz")
    sites = bm.annotate(sites, annotation=folder / "hg18_chr21.refGene.txt")
    meaningless, genes = nulls.covariates(sites, 8, rng), nulls.rotated(sites.GENE, rng)
    sites = nulls.lowered(sites, genes, 0.15, rng).assign(planted=genes, **meaningless)
    model = nulls.model_for("methylome", sites)(["planted", *meaningless])
    found = bm.select(model, sites, seed=0, threshold=None)
    assert found.inclusion[0] > 0.95 and found.inclusion[1:].max() < 0.5


@quietly
def test_a_check_that_fails_says_so(monkeypatch):
    def fail(*_):
        raise bm.FitError("no mode")

    monkeypatch.setattr("bayesmeth.studies.chance.inflations", fail)
    with pytest.warns(bm.BayesmethWarning, match="could not be checked for correlation: no mode"):
        result = bm.fit("methylome-one-scale", domains(100), seed=0)
    assert "residual_inflation" not in result.attrs
