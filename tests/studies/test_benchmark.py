import json

import numpy as np
import pandas as pd
import pooch
import pytest
from distributed import Client

import bayesmeth as bm
from bayesmeth._cli import run

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")


@pytest.fixture
def offline(monkeypatch, tmp_path):
    def refuse(*_):
        raise ConnectionError

    monkeypatch.setattr(pooch, "HTTPDownloader", lambda **_: refuse)
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / name)
    monkeypatch.delenv("BAYESMETH_DATA", raising=False)


class Counting:
    name = "counting"

    def __init__(self, stop_at=None):
        self.calls, self.stop_at = 0, stop_at

    def estimate(self, problem, rng):
        self.calls += 1
        if self.calls == self.stop_at:
            raise KeyboardInterrupt
        return rng.random() if problem.dim == 1 else 1 / 0


def test_offline_the_command_runs_the_rest_and_says_what_it_left_out(offline, tmp_path, capsys):
    line = f"benchmark generated 1a 11 --methods ep-corrected,exact --repeats 2 --out {tmp_path}"
    assert run([*line.split(), "--seed", "1", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["left_out"] == ["1a"] and "left out 1a" in printed["warnings"][0]
    assert len(printed["results"]) == 12
    for row in printed["results"]:
        assert row["error"] == pytest.approx(row["log_evidence"] - row["reference"], abs=1e-9)
        assert abs(row["error"]) < 0.01 + 3 * (row["se"] or 0) and row["seconds"] > 0
    stored, table = (
        bm.load(tmp_path / "benchmark.nc"),
        pd.read_csv(tmp_path / "benchmark.tsv", sep="\t"),
    )
    np.testing.assert_allclose(
        table["error"], stored.error.mean("repeat").values.ravel(), atol=1e-4
    )
    assert (tmp_path / "benchmark.png").exists() and not (tmp_path / "checkpoint").exists()
    assert bm.plot(stored, "benchmark").axes[0].get_xlabel() == "seconds"


def test_it_resumes_with_its_seed_and_its_failures(tmp_path):
    options = {"repeats": 3, "checkpoint": tmp_path / "runs"}
    with pytest.raises(KeyboardInterrupt):
        bm.benchmark("linear,toy", methods=[Counting(stop_at=5)], **options)
    resumed = bm.benchmark("linear,toy", methods=[again := Counting()], **options)
    whole = bm.benchmark("linear,toy", methods=[Counting()], repeats=3, seed=resumed.attrs["seed"])
    assert again.calls == 2 and resumed.drop_vars("seconds").equals(whole.drop_vars("seconds"))
    assert "ZeroDivisionError" in resumed.failure.values[0, 0, 0]
    assert len(np.unique(resumed.log_evidence[1])) == 3


def test_a_cluster_gives_the_same_numbers():
    options = {"methods": ["ep", "importance"], "repeats": 2, "draws": 200, "seed": 1}
    with Client(
        processes=False, n_workers=1, dashboard_address=None, set_as_default=False
    ) as client:
        there = bm.benchmark("toy,proportion", scheduler=client, **options)
    assert there.log_evidence.equals(bm.benchmark("toy,proportion", **options).log_evidence)


def test_an_unknown_benchmark_is_refused():
    with pytest.raises(bm.InputError, match="did you mean 'generated'"):
        bm.benchmark("generate")
