"""The default integration over four to eight hyperparameters, against PyMC.

    python validation/hyperparameters.py [--quick | --full]

The reference is bridge sampling from PyMC's NUTS, on simulated data. Half of the models have a
normal response, so that all of their error is the integration's. It exits with status 1 if the
default flags itself, or is further off than 0.05 plus twice the two errors together.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from study import Study, print_table

import bayesmeth as bm

FORMULAS = {
    "x + (1 | g0) + (1 | g1) + rw2(t)": "gaussian",
    "x + (x | g0) + (1 | g1) + seasonal(t, period=4)": "poisson",
    "x + (x | g0) + matern32(pos) + (1 | g1)": "gaussian",
    "x + (x + z | g3) + (1 | g1)": "negative-binomial",
}


def simulated(n=200):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({f"g{k}": rng.integers(6 + k, size=n) for k in range(8)})
    rows = rows.assign(x=rng.normal(size=n), z=rng.normal(size=n), t=rng.integers(24, size=n))
    rows["pos"] = np.cumsum(rng.geometric(0.2, n))
    eta = sum(rng.normal(0, 0.1 + 0.05 * k, 20)[rows[f"g{k}"]] for k in range(8))
    eta += (
        rows.x * rng.normal(0.3, 0.3, 20)[rows.g0] + np.sin(rows.t / 4) / 2 + np.sin(rows.pos / 60)
    )
    return rows.assign(count=rng.poisson(np.exp(1 + eta)), value=rng.normal(eta, 0.5))


def run(formula, family):
    normal = family == "gaussian"
    written, prior = f"{'value' if normal else 'count'} ~ {formula}", {"pc": [1, 0.05]}
    priors = {term.name: prior for term in bm.Model(written, family=family).latent}
    own = {"precision": {"gamma": [2, 0.5]}} if normal else {}
    model, sites = bm.Model(written, family=family, priors=priors, **own), simulated()
    ours = bm.evidence(model, sites, method="ep-corrected")
    theirs = bm.evidence(model, sites, method="pymc", seed=1, threads=1)
    return xr.Dataset(
        {
            "free": len(ours.diagnostics["modes"][0]) - 1,
            "error": ours.log_evidence - theirs.log_evidence,
            "integration_error": ours.diagnostics["integration_error"],
            "se": theirs.se,
            "converged": ours.converged,
        }
    )


def main():
    study, rows, met = Study.from_command("hyperparameters", __doc__), [], True
    for index, (formula, family) in enumerate(list(FORMULAS.items())[: study.size(1, None)]):
        found = study.cell(str(index), partial(run, formula, family))
        met &= bool(found.converged)
        met &= bool(abs(found.error) < 0.05 + 2 * np.hypot(found.se, found.integration_error))
        rows.append(
            {
                "Terms": formula,
                "Family": family,
                "Free": found.free.item(),
                "Less PyMC": f"{found.error.item():+.3f}",
                "Own estimate": f"{found.integration_error.item():.3f}",
                "PyMC's se": f"{found.se.item():.3f}",
            }
        )
    print_table("Corrected EP under the default integration", rows)
    return not met


if __name__ == "__main__":
    sys.exit(main())
