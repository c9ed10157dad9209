"""Writing when the disk fills, and after a kill."""

import errno
import os
import signal
import subprocess
import sys
import tempfile
import time

import pytest

import bayesmeth as bm
from bayesmeth import _files
from bayesmeth._files import Scratch, replacing
from bayesmeth.results.storage import replacing_outputs

MODEL = """
[response]
family = "binomial"
[covariates]
formula = "CG + CHG"
precision = 0.1
[[latent]]
kind = "iid"
precision = 2
"""
# A limit on the size of files makes the system refuse a write half way, as a full disk does. It
# rises until the command succeeds, so each file that is larger than those before it fails in turn.
FILLING = """
import gc, os, resource, shutil, sys
from pathlib import Path
from bayesmeth._cli import run

def limit(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

line = sys.argv[1:]
assert run(line) == 0  # Libraries fill their caches.
for name in Path("out").glob("checkpoint"):
    name.unlink()
before = {name: name.read_bytes() for name in Path("out").iterdir()}
print("filling", file=sys.stderr)
size = 64
while True:
    limit(size)
    status = run(line)
    gc.collect()
    limit(resource.RLIM_INFINITY)
    if status == 0:
        break
    assert status == 2, status
    now = {name: name.read_bytes() for name in Path("out").iterdir() if name.name != "checkpoint"}
    assert now.keys() == before.keys() and (line[0] == "compare" or now == before)
    size *= 4
assert not [*Path(os.environ["TMPDIR"]).glob("bayesmeth-*")]
"""
BY_BLOCKS = """
from bayesmeth._blocks import routing
routing.MANY_SITES = routing.MOST_ROWS_IN_MEMORY = 100
"""


@pytest.mark.parametrize(
    ("line", "setting"),
    [
        ("select model.toml sites.csv --out out --seed 1 --threads 1", ""),
        ("fit model.toml sites.csv --out out --seed 1 --threads 1", BY_BLOCKS),
        ("compare model.toml sites.csv --methods laplace,ep --out out --threads 1", ""),
        ("to-stan model.toml sites.csv --out out", ""),
        ("sites sites.csv --out out/sites.parquet", ""),
        ("sites sites.csv --out out/sites.tsv.gz", ""),
    ],
    ids=["select", "blocks", "compare", "to-stan", "parquet", "gzip"],
)
def test_a_disk_that_fills_gives_one_line_and_keeps_the_old_files(tmp_path, line, setting):
    (tmp_path / "model.toml").write_text(MODEL)
    (tmp_path / "temporary").mkdir()
    bm.simulate(150, seed=1)[["chrom", "pos", "methylated", "total", "CG", "CHG"]].to_csv(
        tmp_path / "sites.csv", index=False
    )
    done = subprocess.run(
        [sys.executable, "-c", setting + FILLING, *line.split()],
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(tmp_path / "temporary")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    said = done.stderr.partition("filling\n")[2]
    assert "Traceback" not in said and "Exception" not in said and ".writing" not in said
    errors = [each for each in said.splitlines() if each.startswith("error: ")]
    assert len(errors) >= 2
    for each in errors:
        assert f": {os.strerror(errno.EFBIG)}; " in each and "room" in each


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")  # noqa: PTH110
def test_a_full_log_does_not_lose_the_work(tmp_path):
    with open("/dev/full", "w") as full:  # noqa: PTH123
        line = [sys.executable, "-m", "bayesmeth", "simulate", "--out", tmp_path / "sites.csv"]
        assert subprocess.run(line, stderr=full).returncode == 0
    assert len(bm.read_sites(tmp_path / "sites.csv")) > 100


def leave_scratch(folder):
    """As a kill does, both beside a destination and among the temporary files."""
    script = """
import os, signal, sys
from bayesmeth._files import Scratch, replacing
with Scratch() as spool, replacing(sys.argv[1]) as scratch:
    for path in (spool / "sites", scratch):
        path.write_text("half")
    os.kill(os.getpid(), signal.SIGKILL)
"""
    line = [sys.executable, "-c", script, folder / "table.tsv"]
    assert subprocess.run(line, env=os.environ | {"TMPDIR": str(folder)}).returncode == (
        -signal.SIGKILL
    )
    assert len(list(folder.iterdir())) == 2


def test_the_next_run_removes_what_a_kill_left(tmp_path, monkeypatch):
    leave_scratch(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with Scratch(), replacing_outputs(tmp_path) as scratch:
        (scratch / "sites.tsv").write_text("whole")
    assert [each.name for each in tmp_path.iterdir()] == ["sites.tsv"]


def test_a_folder_in_use_stays(tmp_path):
    with replacing(tmp_path / "first") as first:
        first.write_text("slow")
        with replacing_outputs(tmp_path), replacing(tmp_path / "second") as second:
            second.write_text("quick")
    assert {each.read_text() for each in tmp_path.iterdir()} == {"slow", "quick"}


def test_another_machines_folder_stays_for_a_week(tmp_path, monkeypatch):
    leave_scratch(tmp_path)
    monkeypatch.setattr(_files.socket, "gethostname", lambda: "another machine")
    (left,) = tmp_path.glob(".writing-*")
    Scratch(tmp_path).remove()
    assert left.exists()
    os.utime(left / _files._LOCK, (0, time.time() - 8 * 24 * 3600))
    Scratch(tmp_path).remove()
    assert not left.exists()


def test_the_first_releases_leftovers_go_and_the_users_folders_stay(tmp_path, monkeypatch):
    files = [".writing-k3_x9a0b/sites.tsv", ".writing-projects/novel.txt", "bayesmeth-results/a"]
    for name in files:
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).touch()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with Scratch(), replacing_outputs(tmp_path):
        pass
    assert [(tmp_path / name).exists() for name in files] == [False, True, True]


def test_the_longest_name_can_be_written(tmp_path):
    with replacing(tmp_path / ("x" * 255)) as scratch:
        scratch.write_text("whole")
    assert (tmp_path / ("x" * 255)).read_text() == "whole"
