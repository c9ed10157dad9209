import json
import signal
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import bayesmeth as bm

pytestmark = pytest.mark.filterwarnings("ignore:the search may be too short")

KILLED = """
import os, signal, sys
import bayesmeth as bm
from bayesmeth._runtime.checkpoint import Checkpoint
Checkpoint.save_if_due = Checkpoint.save
calls = []
def score(terms):
    calls.append(1)
    if len(calls) == 200:
        os.kill(os.getpid(), signal.SIGKILL)
    return -1.5 * (terms.sum() - 3) ** 2 + terms[4]
bm.mjmcmc(score, 16, models=600, seed=4, checkpoint=sys.argv[1])
"""


class Score:
    def __init__(self, interrupt_at=None):
        self.calls, self.interrupt_at = 0, interrupt_at

    def __call__(self, terms):
        self.calls += 1
        if self.calls == self.interrupt_at:
            raise KeyboardInterrupt
        return -1.5 * (terms.sum() - 3) ** 2 + terms[4]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "search.checkpoint"


@pytest.mark.parametrize(
    "options", [{"n_terms": 16}, {"n_terms": 70, "guided": False, "threads": 2}, {"n_terms": 9}]
)
def test_an_interrupted_search_resumes_to_the_unbroken_result(options, path):
    with pytest.raises(KeyboardInterrupt):
        bm.mjmcmc(Score(400), models=600, seed=4, checkpoint=path, **options)
    resumed = bm.mjmcmc(score := Score(), models=600, checkpoint=path, **options)
    xr.testing.assert_equal(resumed, bm.mjmcmc(Score(), models=600, seed=4, **options))
    assert score.calls < 300


def test_a_killed_search_resumes_to_the_unbroken_result(path):
    assert subprocess.run([sys.executable, "-c", KILLED, path]).returncode == -signal.SIGKILL
    resumed = bm.mjmcmc(score := Score(), 16, models=600, seed=4, checkpoint=path)
    xr.testing.assert_equal(resumed, bm.mjmcmc(Score(), 16, models=600, seed=4))
    assert 400 < score.calls < 450


def test_scores_reach_the_disk_while_the_search_runs(path, monkeypatch):
    score, stored = Score(), set()
    monkeypatch.setattr("time.monotonic", lambda: score.calls / 50)

    def look(*_):
        with np.load(path) as archive:
            stored.add(len(archive["scores"]))

    bm.mjmcmc(score, 16, models=600, seed=4, checkpoint=path, progress=look)
    assert len(stored) >= 5


def test_a_finished_search_can_be_extended(path):
    bm.mjmcmc(Score(), 16, models=400, seed=4, checkpoint=path)
    longer = bm.mjmcmc(score := Score(), 16, models=600, seed=4, checkpoint=path)
    xr.testing.assert_equal(longer, bm.mjmcmc(Score(), 16, models=600, seed=4))
    assert score.calls == 201


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 5}, "seed"),
        ({"n_terms": 17}, "number of terms"),
        ({"guided": False}, "guided"),
        ({"score": lambda terms: Score()(terms) + 1}, "score function"),
    ],
)
def test_another_search_is_refused(change, message, path):
    options = {"score": Score(), "n_terms": 16, "models": 50, "seed": 4, "checkpoint": path}
    first = bm.mjmcmc(**options)
    with pytest.raises(bm.InputError, match=f"another search: its {message}"):
        bm.mjmcmc(**options | change)
    xr.testing.assert_equal(bm.mjmcmc(**options), first)


def test_a_file_that_cannot_be_used_is_refused_and_left_alone(path):
    bm.mjmcmc(Score(), 16, models=50, seed=4, checkpoint=path)
    whole = path.read_bytes()
    with path.open("wb") as file:
        np.savez(file, header=json.dumps({"kind": "bayesmeth checkpoint", "format_version": 3}))
    for content, message in [
        (path.read_bytes(), "newer bayesmeth"),
        (whole[:-40], "damaged"),
        (b"pos,total\n", "not a checkpoint"),
    ]:
        path.write_bytes(content)
        with pytest.raises(bm.InputError, match=message):
            bm.mjmcmc(Score(), 16, seed=4, checkpoint=path)
        assert path.read_bytes() == content


def test_an_unwritable_path_fails_before_any_work(path):
    path.write_text("a file, not a folder")
    with pytest.raises(bm.InputError, match="cannot write"):
        bm.mjmcmc(score := Score(), 16, seed=4, checkpoint=path / "inside")
    assert score.calls == 0
