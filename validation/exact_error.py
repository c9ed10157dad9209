"""The method "exact" against known values, and its standard error against its spread over seeds.

    python validation/exact_error.py [--parts known spread] [--seeds 20] [--seeds-csv FILE]

The known values need the paper's data (see `bayesmeth.load_paper_data`); --seeds-csv adds Crowder's
germination counts. The exit status is 1 if a value is missed by 0.1, or if spread and standard
error differ by more than chance explains.
"""

import argparse
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from study import print_table

import bayesmeth as bm

WALK, OU, IID = {"kind": "rw1"}, {"kind": "ou"}, {"kind": "iid"}
BEST = "CHG + CG + CODE"
# Formula, fixed log precisions of rw1 and iid, and the log evidence, good to about 0.02. They were
# computed by separate code before this package was written, and their method is not recorded.
# validation/mcmc_paper.py confirms the last by bridge sampling from Stan and from PyMC.
KNOWN = [
    ("1", (1.5, -2), -842.77),
    ("1", (2, 0), -977.26),
    (BEST, (2, 0), -676.67),
    (BEST, (2, 8), -710.54),
    ("1", (), -863.99),
    (BEST, (), -695.17),
]
KNOWN_FOR_SEEDS = -71.961  # by importance sampling, as row 5a of `bayesmeth.benchmark`
TOLERANCE = 0.1


def binomial(formula: str, *latent: dict, **response: object) -> bm.Model:
    return bm.Model(
        response={"family": "binomial", **response}, covariates={"formula": formula}, latent=latent
    )


def known_problems(seeds_csv: Path | None) -> Iterator[tuple[str, bm.Model, pd.DataFrame, float]]:
    paper = bm.load_paper_data()
    for formula, fixed, value in KNOWN:
        precisions = [{"precision": float(np.exp(theta))} for theta in fixed] or [{}, {}]
        model = binomial(formula, WALK | precisions[0], IID | precisions[1], min_trials=3)
        yield f"`{formula}`, {fixed or 'integrated'}", model, paper, value
    if seeds_csv:
        model = binomial("x1 * x2", IID, successes="r", trials="n")
        yield "Seeds", model, pd.read_csv(seeds_csv), KNOWN_FOR_SEEDS


def simulated_problems() -> dict[str, tuple[bm.Model, pd.DataFrame]]:
    pc = {"precision": {"pc": [1, 0.01]}}
    sites = bm.simulate(200, effects={"CG": 3}, seed=1)
    deep = bm.simulate(200, effects={"CG": 3}, intercept=-10, depth=35_000, seed=1)
    separated = sites.assign(methylated=sites["methylated"] * sites["CG"])
    return {
        "rw1 + iid": (binomial("CG", WALK, IID), sites),
        "ou + iid, pc priors": (binomial("CG", OU | pc, IID | pc), sites),
        "depth 35,000": (binomial("CG", WALK, IID), deep),
        "separation": (binomial("CG", IID), separated),
    }


def timed(model: bm.Model, sites: pd.DataFrame, seed: int) -> tuple[object, float]:
    started = time.process_time()
    found = bm.evidence(model, sites, method="exact", seed=seed, threads=1)
    return found, time.process_time() - started


def check_known(arguments: argparse.Namespace) -> bool:
    rows, passed = [], True
    for name, model, sites, known in known_problems(arguments.seeds_csv):
        found, seconds = timed(model, sites, 1)
        passed &= found.converged and abs(found.log_evidence - known) < TOLERANCE
        row = {"Problem": name, "Known": known, "exact": f"{found.log_evidence:.3f}"}
        rows.append(row | {"se": f"{found.se:.3f}", "CPU seconds": f"{seconds:.1f}"})
    print_table("Known values", rows)
    return passed


def check_spread(arguments: argparse.Namespace) -> bool:
    rows, passed, freedom = [], True, arguments.seeds - 1
    low, high = np.sqrt(stats.chi2.ppf([0.002, 0.998], freedom) / freedom)
    for name, (model, sites) in simulated_problems().items():
        runs, seconds = zip(*(timed(model, sites, s) for s in range(arguments.seeds)), strict=True)
        values, errors = np.array([(run.log_evidence, run.se) for run in runs]).T
        spread, reported = values.std(ddof=1), np.sqrt(np.mean(errors**2))
        passed &= bool(low < spread / reported < high)
        rows.append(
            {"Problem": name, "Spread": f"{spread:.3f}", "Reported": f"{reported:.3f}"}
            | {"Flagged": sum(not run.converged for run in runs)}
            | {"CPU seconds": f"{np.mean(seconds):.1f}"}
        )
    print_table(f"Over {arguments.seeds} seeds", rows)
    return passed


def main() -> int:
    checks = {"known": check_known, "spread": check_spread}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=list(checks), default=list(checks))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--seeds-csv", type=Path)
    arguments = parser.parse_args()
    timed(*simulated_problems()["rw1 + iid"], 0)  # compiles
    passed = [checks[part](arguments) for part in arguments.parts]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
