"""`sites` and `simulate`."""

import io
import json
import subprocess
import sys

import pandas as pd
import pytest

import bayesmeth as bm

REPORT = "chr1\t3\t+\t2\t1\tCG\tCGA\nchr1\t9\t-\t0\t4\tCHH\tCTA\nchr2\t5\t+\t5\t0\tCG\tCGT\n"


@pytest.fixture
def report(tmp_path):
    (tmp_path / "calls.txt").write_text(REPORT)
    return "calls.txt"


@pytest.mark.parametrize(
    ("choice", "sums"),
    [([], (3, 7, 12)), (["--region", "chr1"], (2, 2, 7)), (["--context", "CG"], (2, 7, 8))],
)
def test_sites_sums_the_counts(command, report, choice, sums):
    done = command("sites", report, "--json", *choice)
    found = done.json
    assert (found["n_sites"], found["methylated"], found["total"]) == sums
    assert found["format"] == "bismark_cx"
    assert "Read as" in done.err and "Bismark" in done.err


def test_sites_shows_levels_by_context(command, report):
    rows = [line.split() for line in command("sites", report).out.splitlines()]
    assert ["CG", "2", "2", "7", "8", "87.5%"] in rows
    assert ["all", "3", "3", "7", "12", "58.3%"] in rows


def test_a_table_without_counts_has_no_sums(command, tmp_path):
    (tmp_path / "y.csv").write_text("y,x\n2,1\n")
    assert command("sites", "y.csv", "--json").json["total"] is None
    assert "Rows: 1," in command("sites", "y.csv").out


@pytest.mark.parametrize("name", ["t.tsv", "t.csv", "t.csv.gz", "deep/t.parquet"])
def test_an_annotated_table_reads_back(command, report, tmp_path, name):
    (tmp_path / "set.bed").write_text("chr1\t0\t5\n")
    assert command("sites", report, "--annotation", "PEAK=set.bed", "--out", name).status == 0
    table = bm.read_sites(tmp_path / name)
    assert table[["pos", "methylated", "total", "PEAK"]].values.tolist() == [
        [3, 2, 3, 1],
        [9, 0, 4, 0],
        [5, 5, 5, 0],
    ]
    assert list(table["strand"]) == ["+", "-", "+"]


def test_simulate_writes_what_the_library_draws(command, tmp_path):
    line = "--n-sites 50 --effects CG=2,Ma=-1 --latent ar --pacf 0.5,-0.2 --iid-precision none"
    drawn = bm.simulate(
        50, effects={"CG": 2, "Ma": -1}, latent="ar", pacf=(0.5, -0.2), iid_precision=None, seed=3
    )
    done = command("simulate", *line.split(), "--seed", 3, "--truth", "truth.json")
    written = pd.read_csv(io.StringIO(done.out))
    assert list(written) == list(drawn)
    for name in drawn:
        exact = list(drawn[name])
        close = pytest.approx(exact, rel=1e-12) if drawn[name].dtype.kind == "f" else exact
        assert list(written[name]) == close
    assert json.loads((tmp_path / "truth.json").read_text())["terms"] == ["CG", "Ma"]


def test_a_fresh_seed_repeats_the_simulation(command, tmp_path):
    seed = command("simulate", "--n-sites", 20, "--out", "a.csv", "--json").json["seed"]
    assert (
        command("simulate", "--n-sites", 20, "--seed", seed).out == (tmp_path / "a.csv").read_text()
    )


def test_a_pipeline_reads_and_appends(tmp_path):
    log = tmp_path / "log"
    log.write_text("earlier\n")
    with log.open("a") as appended:
        line = [sys.executable, "-m", "bayesmeth", "sites", "-", "--out", "/dev/stdout"]
        subprocess.run(line, input=REPORT, text=True, stdout=appended, check=True)
    assert [row[:4] for row in log.read_text().splitlines()] == [
        "earl",
        "chro",
        "chr1",
        "chr1",
        "chr2",
    ]


def test_open_files_are_not_replaced(command, report, tmp_path):
    with (tmp_path / "log").open("w") as log:
        assert (
            "not a regular" in command("sites", report, "--out", f"/dev/fd/{log.fileno()}").error()
        )
    assert "names a folder" in command("fit", "methylome", report, "--out", "-").error()


def test_cells_that_are_lists_are_written_as_text(command, tmp_path):
    pd.DataFrame({"y": [1, 2], "tags": [[1, 2], None]}).to_parquet(tmp_path / "a.parquet")
    assert command("sites", "a.parquet", "--out", "-").out == "y\ttags\n1\t[1 2]\n2\tNA\n"
