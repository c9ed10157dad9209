"""Checkpoints and truth files of earlier releases, by checkpoints.py, serve in this one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import bayesmeth as bm
from tests.stored.checkpoints import RUNS, SEED, best_evidence, figures
from tests.stored.interface import printed

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
HERE = Path(__file__).parent


def stored(pattern):
    paths = sorted(HERE.glob(f"v*/{pattern}"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}/{p.name}")


def resume(path, copy, **options):
    return RUNS[path.name.partition(".")[0]](checkpoint=copy, **options)


@stored("*.checkpoint")
def test_a_checkpoint_resumes_to_what_the_unbroken_run_gave(path, tmp_path):
    expected = json.loads((path.parent / "checkpoints.json").read_text())
    expected = expected[path.name.partition(".")[0]]
    result = resume(path, shutil.copy(path, tmp_path))
    assert result.attrs["seed"] == SEED
    assert set(expected["variables"]) <= set(result.variables)
    assert best_evidence(result) == pytest.approx(expected["best_evidence"], abs=0.1)
    found = figures(result)
    for name, value in expected["figures"].items():
        assert found.get(name, 0.0) == pytest.approx(value, rel=0.01, abs=0.02), name


@stored("*.checkpoint")
def test_a_checkpoint_is_refused_by_another_run_and_kept(path, tmp_path):
    copy = Path(shutil.copy(path, tmp_path))
    with pytest.raises(bm.InputError, match="seed differs"):
        resume(path, copy, seed=SEED + 1)
    assert copy.read_bytes() == path.read_bytes()


@pytest.mark.parametrize("name", ["structures", "logic"])
def test_stored_scores_are_used(name, tmp_path):
    """No model of these data has an evidence above 1, unless it comes from the file."""
    path, copy = HERE / "v1" / f"{name}.checkpoint", tmp_path / "raised.npz"
    with np.load(path) as archive:
        np.savez(copy, **dict(archive) | {"scores": archive["scores"] + 1000})
    assert best_evidence(resume(path, copy)) > 0


@stored("truth.json")
def test_a_truth_file_is_compared_with_a_selection(path):
    line = ["select", "paper", path.parent / "sites.csv", "--terms", "CG + CODE", "--seed", 1]
    document = json.loads(printed(*line, "--truth", path, "--json"))
    assert document["true_model"] == ["CHG", "CG", "CODE"]
