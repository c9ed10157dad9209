"""Time and memory of `bayesmeth select --out` on a simulated genome.

    python validation/genome_scale.py 10 40

The arguments are millions of sites. They lie in five chromosomes and have twelve candidate terms,
of which four are true. The command runs as a user would run it, from a CSV file, in a process of
its own. The file and the outputs take about 250 bytes a site, and are deleted. It needs Linux.
"""

import argparse
import json
import multiprocessing
import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from study import print_table

import bayesmeth as bm
from bayesmeth.results.writers import blocks

CHROMOSOMES = 5
TERMS = ["CG", "CHG", "CODE", "STRD", "Ma", "Mg", "DT1", "DT2", "DT3", "DT4", "DT5", "DT6_20"]
EFFECTS = {"CG": 3.0, "CHG": 1.5, "CODE": 0.5, "STRD": 0.02}
PROCESSES = {"ou": "{ gamma = [1, 1] }", "rw1": "{ gamma = [1, 5e-5] }"}
MODEL = """
[response]
family = "binomial"

[covariates]
formula = "{formula}"
precision = 0.01
intercept = {{ precision = 0.01 }}

[[latent]]
kind = "{process}"
over = "pos"
by = "chrom"
precision = {prior}

[[latent]]
kind = "iid"
precision = {{ gamma = [1, 0.15] }}
"""


def simulate(n_sites: int, process: str, folder: Path) -> None:
    with (folder / "sites.csv").open("wb") as table, (folder / "truth").open("wb") as truth:
        for number in range(CHROMOSOMES):
            sites = bm.simulate(
                n_sites // CHROMOSOMES, effects=EFFECTS, latent=process, seed=number
            )
            sites["chrom"] = sites["chrom"].cat.rename_categories([f"chr{number + 1}"])
            columns = sites[["chrom", "pos", "methylated", "total", *TERMS]]
            table.writelines(blocks(columns, ",", header=not number))
            sites["true_probability"].to_numpy(np.float32).tofile(truth)


def coverage(folder: Path) -> tuple[int, float]:
    """The number of sites written, and the share whose 95% interval holds the truth."""
    n_sites, covered = 0, 0
    with (folder / "truth").open("rb") as file:
        for batch in pq.ParquetFile(folder / "out" / "sites.parquet").iter_batches(
            500_000, columns=["lower", "upper"]
        ):
            truth, (lower, upper) = np.fromfile(file, np.float32, len(batch)), batch.columns
            covered += int(((lower.to_numpy() <= truth) & (truth <= upper.to_numpy())).sum())
            n_sites += len(batch)
    return n_sites, covered / n_sites


def main_thread_seconds(pid: int) -> float:
    """The part that no further core can share: reading, coding, screening and writing."""
    fields = Path(f"/proc/{pid}/task/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def measure(millions: float, process: str, more: list[str]) -> dict[str, object]:
    with tempfile.TemporaryDirectory() as name:
        folder, n_sites = Path(name), round(millions * 1e6)
        # In a process of its own: a child's peak memory starts from its parent's.
        maker = multiprocessing.Process(target=simulate, args=(n_sites, process, folder))
        maker.start()
        maker.join()
        model = MODEL.format(formula=" + ".join(TERMS), process=process, prior=PROCESSES[process])
        (folder / "model.toml").write_text(model)
        command = shlex.split("-m bayesmeth select model.toml sites.csv --out out --seed 1 --json")
        with (folder / "printed").open("w") as printed:
            began, load = time.perf_counter(), os.getloadavg()[0]
            child = subprocess.Popen([sys.executable, *command, *more], cwd=folder, stdout=printed)
            os.waitid(os.P_PID, child.pid, os.WEXITED | os.WNOWAIT)
            serial = main_thread_seconds(child.pid)
            _, status, usage = os.wait4(child.pid, 0)
            wall = time.perf_counter() - began
        if status:
            sys.exit("the command failed")
        result, (written, covered) = json.loads((folder / "printed").read_text()), coverage(folder)
        parameters = (folder / "out" / "parameters.tsv").read_text()
        print(parameters, result["inclusion"], sep="\n", file=sys.stderr)
        cut_error = bm.load(folder / "out" / "result.nc")["cut_error"].item()
    cpu = usage.ru_utime + usage.ru_stime
    return {
        "sites written": f"{written:,}",
        "CPU s": f"{cpu:.0f}",
        "CPU µs a site": f"{cpu / millions:.1f}",
        "main thread s": f"{serial:.0f}",
        "wall s": f"{wall:.0f}",
        "load": f"{load:.1f} to {os.getloadavg()[0]:.1f}",
        "peak GB": f"{usage.ru_maxrss * 1024 / 1e9:.2f}",
        "true terms found": set(result["median_model"]) == set(EFFECTS),
        "scored in full": result["n_models"],
        "95% intervals cover": f"{covered:.1%}",
        "cut error": f"{cut_error:.1g}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("millions", type=float, nargs="*", default=[0.5])
    parser.add_argument("--process", choices=PROCESSES, default="ou")
    arguments, for_the_command = parser.parse_known_args()
    rows = [measure(each, arguments.process, for_the_command) for each in arguments.millions]
    print_table(f"select with {arguments.process} + iid", rows)
