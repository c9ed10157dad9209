"""Whether the standard error of "exact" is its real spread over seeds, and what a run costs.

    python validation/exact_error.py [--seeds 20] [--data FOLDER]

With --data, a folder that holds arabidopsis.csv and seeds.csv, the problems with known values are
added. The exit status is 1 if spread and standard error differ by more than chance explains.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import bayesmeth as bm


def binomial(formula: str, *latent: dict, **response: object) -> bm.Model:
    return bm.Model(
        response={"family": "binomial", **response}, covariates={"formula": formula}, latent=latent
    )


def problems(data: Path | None) -> dict[str, tuple[bm.Model, pd.DataFrame]]:
    walk, ou, iid = {"kind": "rw1"}, {"kind": "ou"}, {"kind": "iid"}
    pc = {"precision": {"pc": [1, 0.01]}}
    sites = bm.simulate(200, effects={"CG": 3}, seed=1)
    deep = bm.simulate(200, effects={"CG": 3}, intercept=-10, depth=35_000, seed=1)
    separated = sites.assign(methylated=sites["methylated"] * sites["CG"])
    found = {
        "rw1 + iid": (binomial("CG", walk, iid), sites),
        "ou + iid, pc priors": (binomial("CG", ou | pc, iid | pc), sites),
        "depth 35,000": (binomial("CG", walk, iid), deep),
        "separation": (binomial("CG", iid), separated),
    }
    if data:
        paper, seeds = (pd.read_csv(data / name) for name in ("arabidopsis.csv", "seeds.csv"))
        found["Seeds (-71.965)"] = binomial("x1 * x2", iid, successes="r", trials="n"), seeds
        found["paper (-695.17)"] = binomial("CHG + CG + CODE", walk, iid, min_trials=3), paper
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    freedom, honest = arguments.seeds - 1, True
    low, high = np.sqrt(stats.chi2.ppf([0.002, 0.998], freedom) / freedom)
    print("| Problem | Mean | EP | Spread | Standard error | Flagged | CPU seconds |")
    print("|---|---|---|---|---|---|---|")
    for name, (model, sites) in problems(arguments.data).items():
        by_ep, started = bm.evidence(model, sites, method="ep"), time.process_time()
        runs = [
            bm.evidence(model, sites, method="exact", seed=seed, threads=1)
            for seed in range(arguments.seeds)
        ]
        seconds = (time.process_time() - started) / len(runs)
        values, errors = np.array([(run.log_evidence, run.se) for run in runs]).T
        spread, reported = values.std(ddof=1), np.sqrt(np.mean(errors**2))
        honest &= bool(low < spread / reported < high)
        print(
            f"| {name} | {values.mean():.3f} | {by_ep.log_evidence:.3f} | {spread:.3f} | "
            f"{reported:.3f} | {sum(not run.converged for run in runs)} | {seconds:.1f} |",
            flush=True,
        )
    return int(not honest)


if __name__ == "__main__":
    sys.exit(main())
