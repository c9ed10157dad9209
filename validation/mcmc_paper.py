"""PyMC and Stan on the paper's best model, against its exact evidence and posterior means.

    python validation/mcmc_paper.py [--methods pymc stan] [--parts evidence fit] [--draws 4000]
                                    [--engine auto] [--seed 1] [--threads N]

It needs the paper's data (see `bayesmeth.load_paper_data`), and exits with status 1 on a miss.
"""

import argparse
import os
import sys
import time

import arviz as az
import numpy as np

import bayesmeth as bm
from bayesmeth.model.spec import as_model

# Computed by separate code before this package was written, as those of exact_error.py were. The
# intercept is from NUTS.
EXACT_EVIDENCE, EXACT_EVIDENCE_ERROR = -695.17, 0.02
# Each mean, with half a unit of its last known digit.
EXACT_MEANS = {
    "Intercept": (-8.2, 0.05),
    "CHG": (2.48, 0.005),
    "CG": (5.25, 0.005),
    "CODE": (6.90, 0.005),
    "rw1.precision": (7.3, 0.05),
    "iid.precision": (1.03, 0.005),
}
LONGEST_SECONDS = 600


def check_evidence(model: bm.Model, sites: object, **options: object) -> bool:
    found = bm.evidence(model, sites, **options)
    error, notes = found.log_evidence - EXACT_EVIDENCE, found.diagnostics
    print(
        f"  {notes['engine']}: {found.log_evidence:.3f} +- {found.se:.3f}, off by {error:+.3f}; "
        f"overlap {notes['overlap']:.2f}, R-hat {notes['r_hat']:.3f}, ESS {notes['ess']:.0f}, "
        f"{notes['divergences']} divergences"
    )
    return abs(error) < min(0.5, 3 * found.se) and found.seconds < LONGEST_SECONDS


def check_fit(model: bm.Model, sites: object, **options: object) -> bool:
    fit = bm.fit(model, sites, **options)
    errors, passed = az.mcse(fit), True
    for name, (exact, rounding) in EXACT_MEANS.items():
        mean, error = float(fit["posterior"][name].mean()), float(errors[name])
        print(f"  {name:<14} {mean:7.3f} +- {error:.3f}   exact {exact}")
        passed &= abs(mean - exact) < 3 * error + rounding
    print(f"  mean tree depth {np.mean(fit['sample_stats']['tree_depth'].values):.1f}")
    return passed


def main() -> int:
    checks = {"evidence": check_evidence, "fit": check_fit}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--methods", nargs="+", choices=["pymc", "stan"], default=["pymc", "stan"])
    parser.add_argument("--parts", nargs="+", choices=list(checks), default=list(checks))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--draws", type=int)
    parser.add_argument("--engine", default="auto")
    parser.add_argument("--threads", type=int)
    options = vars(parser.parse_args())
    methods, parts = options.pop("methods"), options.pop("parts")
    model, sites = as_model("paper").with_terms("CHG + CG + CODE"), bm.load_paper_data()
    passed = []
    for method in methods:
        for part in parts:
            print(method, part)
            wall, cpu = time.perf_counter(), sum(os.times()[:4])
            passed.append(checks[part](model, sites, method=method, **options))
            wall, cpu = time.perf_counter() - wall, sum(os.times()[:4]) - cpu
            print(f"  {'met' if passed[-1] else 'MISSED'}; {wall:.0f} s, {cpu:.0f} s of CPU")
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
