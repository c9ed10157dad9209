"""The paper's Table 1: the evidence of one observation under three priors, by every method.

    python validation/table1.py [--draws 10000000] [--runs 5] [--seed 1]

The model is y ~ N(mean, 1) with mean ~ N(0, prior_sd^2), at y = 2. The exit status is 1 if Laplace
or a backend misses the closed form, or if the harmonic mean does not fail as it does in the paper.
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from study import print_table

import bayesmeth as bm

Y = 2.0
PRIOR_SDS = (1000.0, 10.0, 0.1)
METHODS = ("laplace", "pymc", "stan")
TOLERANCE = 0.02


def table1(draws: int, runs: int = 5, seed: int = 1) -> xr.Dataset:
    """Over `prior_sd`: `exact`, `laplace`, `pymc`, `stan`, and by `run` the `harmonic_mean`."""
    rng = np.random.default_rng(seed)
    rows = [_row(prior_sd, draws, runs, rng) for prior_sd in PRIOR_SDS]
    coords = {"prior_sd": list(PRIOR_SDS), "run": np.arange(1, runs + 1)}
    return xr.concat(rows, "prior_sd").assign_coords(coords)


def _row(prior_sd: float, draws: int, runs: int, rng: np.random.Generator) -> xr.Dataset:
    model = bm.Model(
        response={"family": "gaussian", "value": "y", "precision": 1},
        covariates={"formula": "1", "intercept": {"precision": prior_sd**-2}},
    )
    row = {"exact": stats.norm.logpdf(Y, 0, np.hypot(prior_sd, 1))}
    for method in METHODS:
        seed = int(rng.integers(2**31))
        found = bm.evidence(model, pd.DataFrame({"y": [Y]}), method=method, seed=seed, threads=1)
        row[method] = found.log_evidence
    harmonic = [_harmonic_mean(prior_sd, draws, rng) for _ in range(runs)]
    return xr.Dataset(row | {"harmonic_mean": ("run", harmonic)})


def _harmonic_mean(prior_sd: float, draws: int, rng: np.random.Generator) -> float:
    """From independent draws of the conjugate posterior, so that no sampler is to blame."""
    variance = 1 / (1 + prior_sd**-2)
    means = rng.normal(variance * Y, np.sqrt(variance), draws)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bm.BayesmethWarning)
        found = bm.harmonic_mean(means, lambda mean: stats.norm.logpdf(Y, mean), vectorized=True)
    return found.log_evidence


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=10**7, help="of each harmonic mean")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--seed", type=int, default=1)
    table = table1(**vars(parser.parse_args()))
    rows = [table.sel(prior_sd=prior_sd) for prior_sd in PRIOR_SDS]
    print_table(
        "Log evidence",
        (
            {"prior sd": f"{row['prior_sd']:g}"}
            | {name: f"{row[name]:.4f}" for name in ("exact", *METHODS)}
            | {"harmonic mean": ", ".join(f"{each:.3f}" for each in row["harmonic_mean"].values)}
            for row in rows
        ),
    )
    worst = max(float(abs(table[method] - table["exact"]).max()) for method in METHODS)
    excess = float((rows[0]["harmonic_mean"] - rows[0]["exact"]).median())
    print(f"\nLargest error of {', '.join(METHODS)}: {worst:.1e}")
    print(f"Under the widest prior the harmonic mean is {excess:.1f} nats too high")
    return int(not (worst < TOLERANCE and excess > 4))


if __name__ == "__main__":
    sys.exit(main())
