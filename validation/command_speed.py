"""The command's start-up beside its libraries' imports, and its site files beside pandas.

    BAYESMETH_DATA=folder python validation/command_speed.py

Figures are CPU seconds, the least of five runs.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import bayesmeth as bm
from bayesmeth._api.inputs import as_model
from bayesmeth._plots.run import ESTIMATES, site_rows
from bayesmeth._report.site_files import write_site_files

RUNS = 5
N_SITES = 375_000


def cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def report(label: str, work) -> None:
    times = []
    for _ in range(RUNS):
        began = cpu_seconds()
        work()
        times.append(cpu_seconds() - began)
    print(f"{label:55}{min(times):6.2f}")


def python(*arguments: str):
    """An installed package has its bytecode, so the first run may write it."""
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    command = [sys.executable, *arguments]
    return lambda: subprocess.run(command, check=True, capture_output=True, env=environment)


def main(folder: Path) -> None:
    bm.load_paper_data().to_csv(data := folder / "paper.csv", index=False)
    report("bayesmeth --help", python("-m", "bayesmeth", "--help"))
    report("bayesmeth select --help", python("-m", "bayesmeth", "select", "--help"))
    report("bayesmeth evidence paper", python("-m", "bayesmeth", "evidence", "paper", str(data)))
    report(
        "peer: import pandas, numba, scipy.special",
        python("-c", "import pandas, numba, scipy.special"),
    )

    sites, rng = bm.simulate(N_SITES, chromosomes=5, seed=1), np.random.default_rng(1)
    estimates = {name: rng.random(N_SITES) for name in ESTIMATES} | {"imputed": sites["total"] == 0}
    rows = site_rows(as_model("paper"), sites, estimates)
    report(
        f"sites.tsv, bedGraph and BED of {N_SITES:,} sites",
        lambda: write_site_files([rows], folder),
    )
    report("peer: sites.tsv alone by pandas", lambda: rows.to_csv(folder / "peer.tsv", sep="\t"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
