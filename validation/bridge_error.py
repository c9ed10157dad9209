"""Whether the standard error of bridge sampling is the real spread over seeds.

    python validation/bridge_error.py [--method stan] [--seeds 20] [--sites 200] [--draws 1000]

The problem is a simulated region with the paper's rw1 + iid structure. The exit status is 1 if the
two differ by more than a factor of 1.5.
"""

import argparse
import sys
import warnings

import numpy as np

import bayesmeth as bm

PRIOR = {"pc": [1, 0.05]}
MODEL = bm.Model(
    response={"family": "binomial"},
    covariates={"formula": "CHG + CG", "precision": 0.1},
    latent=[{"kind": "rw1", "precision": PRIOR}, {"kind": "iid", "precision": PRIOR}],
)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", choices=["pymc", "stan"], default="stan")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--sites", type=int, default=200)
    parser.add_argument("--draws", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bm.BayesmethWarning)  # The chains are short on purpose.
    sites = bm.simulate(arguments.sites, effects={"CHG": 1.5, "CG": 3}, iid_precision=1, seed=1)

    runs = []
    for seed in range(1, arguments.seeds + 1):
        found = bm.evidence(MODEL, sites, method=arguments.method, draws=arguments.draws, seed=seed)
        print(f"seed {seed:2}: {found.log_evidence:.3f} +- {found.se:.3f}", flush=True)
        runs.append((found.log_evidence, found.se))
    values, errors = np.array(runs).T
    spread, reported = values.std(ddof=1), np.sqrt(np.mean(errors**2))
    by_ep = bm.evidence(MODEL, sites, method="ep").log_evidence
    print(f"mean {values.mean():.3f}; EP gives {by_ep:.3f}")
    print(f"spread {spread:.4f}, reported {reported:.4f}, ratio {reported / spread:.2f}")
    return int(not 1 / 1.5 < reported / spread < 1.5)


if __name__ == "__main__":
    sys.exit(main())
