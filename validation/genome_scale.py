"""Time and memory of `bayesmeth select --out` on a whole genome, on one thread.

    python validation/genome_scale.py 10
    BAYESMETH_DATA=FOLDER python validation/genome_scale.py 3 --defaults

The arguments are millions of sites. The command runs as a user would run it, from a CSV file, in a
process of its own. The file and the outputs take about 250 bytes a site. It needs Linux.

The simulated sites lie in five chromosomes and have twelve candidate terms, of which four are true.
The reference values are the simulation's own effects and levels. With `--defaults`, a real region
of each organism is repeated to that size, and `methylome` is set against `methylome-one-scale`.
It exits with status 1 if a result is wrong or a target is missed.
"""

import argparse
import json
import multiprocessing
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from study import print_table

import bayesmeth as bm
from bayesmeth.io.sites import load_sites
from bayesmeth.results.writers import blocks

CHROMOSOMES = 5
TERMS = ["CG", "CHG", "CODE", "STRD", "Ma", "Mg", "DT1", "DT2", "DT3", "DT4", "DT5", "DT6_20"]
EFFECTS = {"CG": 3.0, "CHG": 1.5, "CODE": 0.5, "STRD": 0.02}
PROCESSES = {"ou": "{ gamma = [1, 1] }", "rw1": "{ gamma = [1, 5e-5] }"}
REGIONS = {
    "human": ("imr90_chr21.cov.gz", "hg18_chr21.refGene.txt", "GENE + CODE + PROMOTER"),
    "plant": (
        "dmrcaller_WT_Chr3.CX_report.txt.gz",
        "dmrcaller_Chr3.gff3.gz",
        "context + GENE + CODE + PROMOTER + TE",
    ),
}
COLUMNS = ["chrom", "pos", "strand", "context", "strand_group", "methylated", "total"]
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


# The command, which also notes the CPU time of the threads that code pages and format text.
COMMAND = """
import atexit, pathlib, time
from bayesmeth._cli import main
from bayesmeth._runtime.executor import Executor

def timed(function):
    def call(item):
        began, result = time.thread_time(), function(item)
        spent.append(time.thread_time() - began)
        return result
    return call

spent, plain = [], Executor.map
Executor.map = lambda self, function, items: plain(self, timed(function), items)
atexit.register(lambda: pathlib.Path("local").write_text(str(sum(spent))))
main()
"""


class Run(NamedTuple):
    """Times are CPU seconds."""

    cpu: float
    serial: float  # of the main thread, which no further core can share
    local: float  # of the threads that stay with the command under Dask
    gigabytes: float
    printed: dict


def in_a_process(work: Callable[..., None], *arguments: object) -> None:
    """A child's peak memory starts from its parent's, which must therefore stay small."""
    process = multiprocessing.Process(target=work, args=arguments)
    process.start()
    process.join()
    if process.exitcode:
        sys.exit("the sites could not be made")


def select(folder: Path, model: str, more: list[str]) -> Run:
    """A run on the first sites comes before it, so that compiling is not counted."""
    command = [sys.executable, "-c", COMMAND, "select", model, *more]
    command += shlex.split("--out out --seed 1 --json --threads 1")
    with (folder / "sites.csv").open() as sites:
        (folder / "first.csv").write_text("".join(islice(sites, 12_000)))
    subprocess.run([*command, "first.csv"], cwd=folder, check=True, capture_output=True)
    with (folder / "printed").open("w") as printed:
        child = subprocess.Popen([*command, "sites.csv"], cwd=folder, stdout=printed)
        os.waitid(os.P_PID, child.pid, os.WEXITED | os.WNOWAIT)
        stat = Path(f"/proc/{child.pid}/task/{child.pid}/stat").read_text()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit("the command failed")
    serial = sum(map(int, stat.rpartition(")")[2].split()[11:13])) / os.sysconf("SC_CLK_TCK")
    local, result = (json.loads((folder / name).read_text()) for name in ("local", "printed"))
    return Run(usage.ru_utime + usage.ru_stime, serial, local, usage.ru_maxrss * 1024 / 1e9, result)


def simulated(n_sites: int, process: str, more: list[str]) -> dict[str, object]:
    with tempfile.TemporaryDirectory() as name:
        in_a_process(simulate, n_sites, process, folder := Path(name))
        model = MODEL.format(formula=" + ".join(TERMS), process=process, prior=PROCESSES[process])
        (folder / "model.toml").write_text(model)
        run, (written, covered) = select(folder, "model.toml", more), coverage(folder)
        fitted = pd.read_csv(folder / "out" / "parameters.tsv", sep="\t", index_col=0)
        cut_error = bm.load(folder / "out" / "result.nc")["cut_error"].item()
    fitted = fitted.reindex(EFFECTS)
    worst = ((fitted["mean"] - pd.Series(EFFECTS)).abs() / fitted["sd"]).max()
    # The weakest effect, of 0.02, is clear only from a few million sites.
    needed = {term for term, effect in EFFECTS.items() if effect * n_sites**0.5 > 30}
    found = set(run.printed["median_model"])
    checks = {
        "sites written": written == n_sites // CHROMOSOMES * CHROMOSOMES,
        "terms": needed <= found <= set(EFFECTS),
        "effects": worst < 4,
        "intervals": abs(covered - 0.95) < 0.005,
        "cuts": cut_error < 0.1,
        # Starting, screening and the pictures take some ten seconds at any size.
        "serial share": run.serial < 0.1 * run.cpu or n_sites < 10**7,
    }
    shared = run.cpu - run.serial - run.local
    return {
        "sites": f"{written:,}",
        "CPU s": f"{run.cpu:.0f}",
        "µs a site": f"{1e6 * run.cpu / n_sites:.1f}",
        "serial s": f"{run.serial:.0f} ({run.serial / run.cpu:.1%})",
        "coding and formatting s": f"{run.local:.0f}",
        "projected s on 32 workers": f"{run.serial + run.local + shared / 32:.0f}",
        "peak GB": f"{run.gigabytes:.2f}",
        "terms": " ".join(sorted(found)),
        "worst effect, in sds": f"{worst:.1f}",
        "95% intervals cover": f"{covered:.1%}",
        "cut error": f"{cut_error:.1g}",
        "missed": ", ".join(name for name, met in checks.items() if not met),
    }


def repeat(organism: str, n_sites: int, folder: Path) -> None:
    reads, annotation, terms = REGIONS[organism]
    regions = Path(os.environ["BAYESMETH_DATA"], "samples", "regions")
    sites = load_sites(regions / reads, annotation=regions / annotation, all_cg=organism == "human")
    sites = sites[list(dict.fromkeys([*COLUMNS, *terms.split(" + ")]))]
    with (folder / "sites.csv").open("wb") as table:
        for number, first in enumerate(range(0, n_sites, len(sites))):
            copy = sites[: n_sites - first].assign(chrom=f"chr{number + 1}")
            table.writelines(blocks(copy, ",", header=not number))


def defaults(n_sites: int, organism: str, more: list[str]) -> dict[str, object]:
    with tempfile.TemporaryDirectory() as name:
        in_a_process(repeat, organism, n_sites, folder := Path(name))
        more = ["--terms", REGIONS[organism][2], *more]
        old, new = (select(folder, model, more) for model in ("methylome-one-scale", "methylome"))
        written = pq.ParquetFile(folder / "out" / "sites.parquet").metadata.num_rows
    slower, larger = new.cpu / old.cpu, new.gigabytes / old.gigabytes
    # The study of the default model finds its evidence far higher on both regions.
    gain = new.printed["models"][0]["log_evidence"] - old.printed["models"][0]["log_evidence"]
    checks = {"sites written": written == n_sites, "evidence": gain > 0}
    checks |= {"time": slower <= 2.5, "memory": larger <= 1.5}
    return {
        "organism": organism,
        "sites": f"{written:,}",
        "CPU s": f"{new.cpu:.0f} / {old.cpu:.0f} = {slower:.2f}",
        "peak GB": f"{new.gigabytes:.2f} / {old.gigabytes:.2f} = {larger:.2f}",
        "gain in log evidence": f"{gain:,.0f}",
        "missed": ", ".join(name for name, met in checks.items() if not met),
    }


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("millions", type=float, nargs="*", default=[0.5])
    parser.add_argument("--process", choices=PROCESSES, default="ou")
    parser.add_argument("--defaults", nargs="*", choices=REGIONS, help="by default both")
    given, for_the_command = parser.parse_known_args()
    measure, cases = simulated, [given.process]
    if given.defaults is not None:
        measure, cases = defaults, given.defaults or REGIONS
    sizes = [round(1e6 * each) for each in given.millions]
    rows = [measure(size, case, for_the_command) for size in sizes for case in cases]
    print_table("select --out on one thread", rows)
    return any(row["missed"] for row in rows)


if __name__ == "__main__":
    sys.exit(main())
