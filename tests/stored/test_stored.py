"""Files that earlier releases wrote, by write.py, open whole in this one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import bayesmeth as bm
from bayesmeth._core.engine import Scorer

pytestmark = [
    pytest.mark.parametrize(
        "folder",
        sorted(path.parent for path in Path(__file__).parent.glob("v*/expected.json")),
        ids=lambda p: p.name,
    ),
    pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning"),
]


@pytest.fixture
def expected(folder):
    return json.loads((folder / "expected.json").read_text())


def inputs(folder):
    return bm.Model.from_toml(folder / "model.toml"), bm.read_sites(folder / "sites.csv")


def test_a_selection_opens_and_its_model_file_means_the_same(folder, expected):
    stored, (model, sites) = bm.load(folder / "select.nc"), inputs(folder)
    assert sorted(stored.variables) == expected["select"]
    assert stored.inclusion.values.tolist() == expected["inclusion"]
    assert bm.Model.from_toml(stored.spec) == model
    again = bm.select(model, sites, seed=stored.seed, threshold=None)
    assert again.term.values.tolist() == stored.term.values.tolist()
    for name in ("inclusion", "inclusion_prior", "structure_probability"):
        np.testing.assert_allclose(again[name], stored[name], atol=0.02)


def test_a_fit_an_evidence_and_a_comparison_open(folder, expected):
    fit, evidence, comparison = (
        bm.load(folder / f"{n}.nc") for n in ("fit", "evidence", "compare")
    )
    assert fit["posterior"]["CG"].values.tolist() == expected["CG"]
    assert fit["sites"]["mean"].size == fit["latent"]["linear_predictor"].shape[-1] == 40
    assert (evidence.log_evidence, evidence.method) == (expected["log_evidence"], "laplace")
    assert sorted(comparison.variables) == expected["compare"]
    laplace = comparison.log_evidence.sel({"method": "laplace"}).item()
    assert laplace == pytest.approx(evidence.log_evidence)


def test_a_checkpoint_resumes_without_scoring_its_models_again(folder, tmp_path, monkeypatch):
    model, sites = inputs(folder)
    model, score, scored = model.with_structure("rw1 + iid"), Scorer.score, []
    whole = bm.select(model, sites, seed=1, threshold=None, rescore="laplace")
    monkeypatch.setattr(
        Scorer, "score", lambda self, rows: scored.extend(rows) or score(self, rows)
    )
    checkpoint = shutil.copy(folder / "checkpoint.npz", tmp_path)
    resumed = bm.select(model, sites, threshold=None, checkpoint=checkpoint, rescore="laplace")
    assert resumed.seed == 1 and len(scored) == whole.n_models - 5
    np.testing.assert_allclose(resumed.inclusion, whole.inclusion, atol=0.02)
