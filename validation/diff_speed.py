"""How long does `bayesmeth diff` take: by sites, by samples, and beside DSS?

    BAYESMETH_DATA=FOLDER python validation/diff_speed.py [--quick | --full] [--only PART]

Ours is the whole command, from reading to the report. DSS needs R with DSS and bsseq, and is timed
by FOLDER/experiments/run_peers.R on the same files, without its start or its reading.
The targets: a fifth of DSS's CPU time, and 5 million sites in 15 minutes and 4 GB.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import pandas as pd
import xarray as xr
from diff_experiments import simulate
from study import Study, print_table


def simulated(n_sites, n_samples):
    return simulate(1, n_sites, x=[2 * i >= n_samples for i in range(n_samples)])


def write(n_sites, n_samples, folder):
    simulated(n_sites, n_samples).write(folder)


def command(folder, threads):
    line = [sys.executable, "-m", "bayesmeth", "diff", folder / "samples.tsv", "--json"]
    line += ["--out", folder / "out", "--threads", str(threads)]
    began, process = time.monotonic(), subprocess.Popen(line, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{line} failed")
    spent = {"cpu": usage.ru_utime + usage.ru_stime, "wall": time.monotonic() - began}
    return spent | {"gigabytes": usage.ru_maxrss * 1024 / 1e9}


def measure(n_sites, n_samples, threads=1, dss=False):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        # A child's peak memory starts from its parent's, so the data are made in another.
        with get_context("spawn").Pool(1) as pool:
            pool.apply(write, (n_sites, n_samples, folder))
        found = command(folder, threads)
        if dss:
            peers = Path(os.environ["BAYESMETH_DATA"]) / "experiments" / "run_peers.R"
            subprocess.run(["Rscript", peers, "dss", folder], check=True, capture_output=True)
            found["dss_cpu"] = float((folder / "dss.cpu").read_text())
            made, theirs = simulated(n_sites, n_samples), pd.read_table(folder / "dss.tsv")
            calls = {"": pd.read_table(folder / "out/regions.tsv"), "dss_": theirs[theirs.called]}
            for who, regions in calls.items():
                score = made.score(regions)
                found[f"{who}power"] = score["found"] / score["planted"]
                found[f"{who}fdp"] = score["false"] / max(score["calls"], 1)
    return xr.Dataset(found)


def table(study, title, sizes, **settings):
    rows = []
    for n_sites, n_samples in sizes:
        key = "-".join(map(str, [n_sites, n_samples, *settings]))
        cell = study.cell(key, partial(measure, n_sites, n_samples, **settings))
        rows.append(
            {"sites": n_sites, "samples": n_samples, **{k: v.item() for k, v in cell.items()}}
        )
    print_table(
        title,
        (
            {
                name: f"{value:,.8g}" if value % 1 == 0 else f"{value:.3g}"
                for name, value in row.items()
            }
            for row in rows
        ),
    )
    return pd.DataFrame(rows)


def check_scaling(study):
    n = study.size(40_000, 500_000)
    by_sites = [(n // 4, 6), (n // 2, 6), (n, 6), (2 * n, 6)]
    by_samples = [(n // 2, size) for size in (6, 12, 24, 50)]
    for axis, sizes in (("sites", by_sites), ("samples", by_samples)):
        found = table(study, f"By {axis}", sizes)
        each = found["cpu"] / found[axis]
        if each.iloc[-1] > 1.25 * each.iloc[:-1].min():
            yield f"time grows faster than the {axis}"


def check_dss(study):
    found = table(study, "Beside DSS", [(study.size(100_000, 500_000), 6)], dss=True).iloc[0]
    if study.full and found["cpu"] > found["dss_cpu"] / 5:
        yield "diff takes over a fifth of the time of DSS"


def check_genome(study):
    found = table(study, "On two threads", [(study.size(200_000, 5_000_000), 6)], threads=2).iloc[0]
    if found["wall"] > 15 * 60 or found["gigabytes"] > 4:
        yield "a genome takes over 15 minutes or 4 GB"


PARTS = {"scaling": check_scaling, "dss": check_dss, "genome": check_genome}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", choices=PARTS, help="run one part")
    study = Study.from_command("diff_speed", __doc__, parser)
    measure(2000, 6)  # It compiles, if nothing has yet.
    chosen = [study.arguments.only] if study.arguments.only else PARTS
    sys.exit("\n".join(failure for part in chosen for failure in PARTS[part](study)) or None)
