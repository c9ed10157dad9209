"""`select` by blocks on threads, on two Dask workers, and on two of which one is killed.

    python validation/genome_cluster.py [SITES]

The scheduler runs in this process and the workers in their own, all on loopback. The reference
is the run on threads, whose median model must be the simulation's true one. It exits with status 1
unless that is so and every number from the workers is within 1e-6 of it.
"""

import os
import signal
import sys
import time
import warnings
from functools import partial

import numpy as np
from distributed import Client, LocalCluster
from study import print_table

import bayesmeth as bm
from bayesmeth._runtime.executor import Executor

MODEL = bm.Model(
    response={"family": "binomial"},
    covariates={"formula": "CG + CHG + CODE + STRD + DT1", "precision": 0.01},
    latent=[
        {"kind": "ou", "over": "pos", "by": "chrom", "precision": {"gamma": [1, 1]}},
        {"kind": "iid", "precision": {"gamma": [1, 0.15]}},
    ],
)


def counting_tasks(counts: list[int]) -> None:
    run = Executor.run

    def counted(executor, tasks):
        for result in run(executor, tasks):
            counts[-1] += 1
            yield result

    Executor.run = counted


def main(n_sites: int) -> bool:
    warnings.simplefilter("ignore", bm.BayesmethWarning)
    sites = bm.simulate(n_sites, latent="ou", chromosomes=2, seed=1)
    select, counts, rows = partial(bm.select, MODEL, sites, seed=1), [0], []
    counting_tasks(counts)
    expected = select(threads=2)
    right = set(expected.term.values[expected.median_model]) == {"CG", "CHG", "CODE"}
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as local,
        Client(local) as dask,
    ):
        victims = list(dask.run(os.getpid).values())[:1]

        def kill(done: int, total: int) -> None:
            if victims and done > total / 2:
                os.kill(victims.pop(), signal.SIGKILL)

        for name, hook in (("two workers, one killed half way", kill), ("two workers", None)):
            counts.append(0)
            began = time.process_time()
            found = select(scheduler=dask, progress=hook)
            seconds = time.process_time() - began
            numbers = [name for name, values in found.data_vars.items() if values.dtype.kind == "f"]
            apart = max(np.nanmax(abs(found[n].values - expected[n].values)) for n in numbers)
            right &= bool(apart <= 1e-6) and not victims
            rows.append(
                {
                    "run": name,
                    "largest difference from threads": f"{apart:.1g}",
                    "tasks": counts[-1],
                    "CPU s of client and scheduler": f"{seconds:.1f}",
                    "ms a task, at most": f"{1000 * seconds / counts[-1]:.0f}",
                }
            )
    print_table(f"{n_sites:,} sites", rows)
    return not right


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 200_000))
