"""Are the standard errors of the Monte Carlo estimators honest?

    python validation/estimators.py [--quick | --full]

Each runs on two problems of `bayesmeth.benchmark`, under 50 seeds in the full study. Their
references are a closed form and a quadrature. It exits with status 1 if a run fails, if the errors
are larger than the standard errors allow, or if those are over twice too large. ADVI gives a bound,
so its spread over the seeds stands in for its errors, and its mean must lie below the reference.
"""

import sys
from functools import partial

import numpy as np
import xarray as xr
from scipy.stats import chi2
from study import Study, print_table

import bayesmeth as bm

METHODS = ("importance", "bridge", "chib-jeliazkov", "stepping-stone", "smc", "nested", "advi")
# Fewer than the default for the two slowest. A method that is honest then is no less so with more.
DRAWS = {"smc": 2400, "nested": 1000}
PROBLEMS = ("linear", "11")
SEEDS_A_CELL = 10


def main():
    study, rows, met = Study.from_command("estimators", __doc__), [], True
    for name in PROBLEMS[: study.size(1, None)]:
        for method in METHODS:
            run = partial(
                bm.benchmark, name, methods=method, repeats=SEEDS_A_CELL, draws=DRAWS.get(method)
            )
            seeds = range(0, study.size(10, 50), SEEDS_A_CELL)
            cells = [
                study.cell(f"{name}-{method}-{seed}", partial(run, seed=seed)) for seed in seeds
            ]
            found = xr.concat(cells, "repeat", data_vars="all").squeeze()
            error, se, n = found.error.values, found.se.values, found.sizes["repeat"]
            apart = error - error.mean() * (method == "advi")
            ratio = np.sqrt(np.mean(apart**2) / np.mean(se**2))
            met &= 0.5 < ratio < np.sqrt(chi2.ppf(0.999, n) / n) and (
                method != "advi" or error.mean() < 0
            )
            rows.append(
                {
                    "Problem": name,
                    "Method": f"`{method}`",
                    "Mean error": f"{error.mean():+.3f}",
                    "Standard error": f"{np.sqrt(np.mean(se**2)):.3f}",
                    "Error / standard error": f"{ratio:.2f}",
                    "Within two": f"{(abs(apart) < 2 * se).sum()} of {n}",
                    "Converged": int(found.converged.sum()),
                }
            )
    print_table("Errors over seeds, in nats", rows)
    suite = study.cell("suite", partial(suite_for_the_figure, study))
    study.draw(bm.plot(suite, "benchmark"), "cost")
    return not met


def suite_for_the_figure(study):
    """Those problems that most methods can serve."""
    names = study.size("toy,proportion", "proportion,1c,2c-x,3a,3c,4a,6,11")
    methods = ["laplace", "ep-corrected", "exact", *METHODS, "harmonic-mean"]
    return bm.benchmark(names, methods=methods, repeats=1, seed=1)


if __name__ == "__main__":
    sys.exit(main())
