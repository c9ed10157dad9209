"""Published test problems for the marginal likelihood, by every method.

    python validation/benchmarks.py [--quick | --full]

The data are in the folders `benchmarks` and `data` of BAYESMETH_DATA. The references come with
them, in BENCHMARKS.md: each was worked out without this package, in closed form, by quadrature or
by importance sampling, to 0.005 or better. It exits with status 1 if corrected EP or a sampler is
more than 0.05 off, or `exact` more than four of its standard errors.
"""

import os
import sys
from functools import partial
from pathlib import Path

import pandas as pd
import xarray as xr

import bayesmeth as bm

TOLERANCE = 0.05
PC = {"pc": [1, 0.01]}
PIMA = "y ~ scale(npreg) + scale(glu) + scale(bmi) + scale(ped)"
NODAL, QUINE = "y ~ log(acid) + xray + size", "Days ~ Eth + Sex + Age + Lrn"
SEEDS = "p(r, n) ~ x1 * x2 + (1 | plate)"


def gamma(shape, rate):
    return {"gamma": [shape, rate]}


def model(formula, family, variance=None, mean=0, **more):
    """With this variance and mean for all coefficients and the intercept."""
    if variance:
        prior = {"mean": mean, "precision": 1 / variance}
        more["covariates"] = prior | {"intercept": prior}
    return bm.Model(formula, family=family, **more)


def radiata(column):
    prior = {"mean": 185, "precision": 1e-4, "intercept": {"mean": 3000, "precision": 1e-6}}
    return bm.Model(f"y ~ center({column})", precision=gamma(3, 180_000), covariates=prior)


SLOPES = model(
    "y ~ trt * post + offset(log(t)) + (post | subject)",
    "poisson",
    100,
    priors={"subject": {"wishart": [4, 1]}},
)
# By name: the table, the model and the log evidence.
ROWS = {
    "1a": ("pima", model(PIMA, "binomial", 100), -257.233),
    "1b": ("pima", model(PIMA + " + scale(age)", "binomial", 100), -259.859),
    "1c": ("pima", model(PIMA, "binomial", 1), -247.304),
    "1d": ("pima", model(PIMA + " + scale(age)", "binomial", 1), -247.562),
    "2c, x": ("radiata", radiata("x"), -309.561),
    "2c, z": ("radiata", radiata("z"), -301.487),
    "3a": ("nodal", model(NODAL, "binomial", 25, 0.75, link="probit"), -34.550),
    "3c": ("nodal", model(NODAL, "binomial", 25), -32.647),
    "4a": ("turtles", model("y ~ x", "binomial", 10, link="probit"), -156.477),
    "5a": ("seeds", model(SEEDS, "binomial"), -71.961),
    "5b": ("seeds", model(SEEDS, "binomial", 1e6, priors={"plate": gamma(1e-3, 1e-3)}), -93.862),
    "6": (
        "cbpp",
        model(
            "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)",
            "binomial",
            100,
            priors={"herd": PC},
        ),
        -108.234,
    ),
    "7a": (
        "epilepsy",
        model(
            "y ~ log(base / 4) * trt + log(age) + v4 + (1 | subject)",
            "poisson",
            100,
            priors={"subject": PC},
        ),
        -694.236,
    ),
    "7c": ("epilepsy-geepack", SLOPES, -915.321),
    "7c, other copy": ("epilepsy", SLOPES, -914.817),
    "8a": ("tokyo", model("p(y, n) ~ rw1(time)", "binomial"), -323.252),
    "8c": (
        "tokyo",
        model("p(y, n) ~ rw2(time, cyclic=True)", "binomial", priors={"rw2": gamma(1, 1e-4)}),
        -322.387,
    ),
    "9a": ("drivers", model("root ~ belt + C(month) + rw1(time)", "gaussian"), -415.802),
    "9b": (
        "drivers",
        model(
            "root ~ belt + rw2(time, start_sd=1) + seasonal(time, period=12)",
            "gaussian",
            precision=gamma(4, 4),
            priors={"rw2": gamma(1, 5e-4), "seasonal": gamma(1, 0.1)},
        ),
        -399.762,
    ),
    "10a": ("nile", model("flow ~ rw1(year)", "gaussian"), -668.045),
    "11": (
        "schools",
        model("y ~ (1 | school)", "gaussian", 25, sd="sd", priors={"school": {"half_cauchy": 5}}),
        -31.311,
    ),
    "12a": ("quine", model(QUINE, "negative-binomial", 100, size=gamma(1, 0.1)), -578.839),
    "12b": ("quine", model(QUINE + " + iid()", "poisson", 100, priors={"iid": PC}), -585.325),
}


def problem(name):
    """The model, the table and the reference."""
    source, own, reference = ROWS[name]
    folder = Path(os.environ["BAYESMETH_DATA"]) / ("data" if source == "seeds" else "benchmarks")
    table = pd.read_csv(folder / f"{source}.csv")
    if own is SLOPES:  # The count before treatment is a fifth observation.
        table = table[table["subject"] != 49]
        before = table[table["visit"] == 1].assign(y=lambda rows: rows["base"], post=0, t=8)
        table = pd.concat([before, table.assign(post=1, t=2)], ignore_index=True)
    return own, table, reference


def run(name, method):
    own, table, reference = problem(name)
    found = bm.evidence(own, table, method=method, seed=1, threads=1)
    error = found.log_evidence - reference
    return xr.Dataset({"error": error, "se": found.se or 0.0, "converged": found.converged})


def main():
    from study import Study, print_table

    study, rows, met = Study.from_command("benchmarks", __doc__), [], True
    methods = ["laplace", "ep", "ep-corrected", "exact", *study.size([], ["stan", "pymc"])]
    for name, (source, _, reference) in ROWS.items():
        rows.append({"Row": name, "Data": source, "Reference": f"{reference:.3f}"})
        for method in methods:
            found = study.cell(f"{name}-{method}", partial(run, name, method))
            rows[-1][f"`{method}`"] = f"{found.error.item():+.3f}"
            limit = 4 * found.se + 0.005 if method == "exact" else TOLERANCE
            met &= method in ("laplace", "ep") or bool(abs(found.error) < limit and found.converged)
    print_table("Each method less the reference, in nats", rows)
    return not met


if __name__ == "__main__":
    sys.exit(main())
