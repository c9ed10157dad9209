"""Coverage of the sites' 95% intervals, within each band of the true methylation level.

    python validation/site_intervals.py [--quick | --full]

The truth is known from simulation. Bands of the fitted level are given too, since in those an exact
posterior covers 95%, while it shrinks an extreme truth and so covers it a little less often. The
exit status is 1 if a coverage is outside 93 to 97% by more than two standard errors.
"""

import sys
from functools import partial

import numpy as np
import xarray as xr
from scipy.special import expit
from study import Study, print_table, stack

import bayesmeth as bm
from bayesmeth.studies.prior import Simulator

BANDS, EDGES = ["under 0.02", "between", "over 0.98"], [0.02, 0.98]
N_SITES = 3000
# The standard deviation of the process in logits, its range in bases, and the reads a site.
SETTINGS = {
    "moderate": (2.5, 200, 8),
    "saturated": (4, 200, 8),
    "saturated, shallow": (4, 200, 2),
    "saturated, long": (4, 1000, 8),
    "very saturated": (6, 200, 8),
}


def one(setting: str, replicate: int) -> xr.Dataset:
    """Every parameter is fitted, under the priors of the model `methylome`."""
    sd, reach, depth = SETTINGS[setting]
    model = bm.Model(
        response={"family": "binomial"},
        covariates={"formula": "CG", "precision": 0.01, "intercept": {"precision": 0.01}},
        latent=[
            {"kind": "ou", "precision": {"gamma": [1, 1]}},
            {"kind": "iid", "precision": {"gamma": [1, 0.15]}},
        ],
    )
    given = {"Intercept": -0.5, "CG": 2, "iid.precision": 4}
    given |= {"ou.precision": sd**-2, "ou.decay": 1 / reach}
    simulator = Simulator(model, bm.simulate(N_SITES, depth=depth, seed=1))
    truth, sites = simulator.draw(np.random.default_rng(replicate), given)
    level = expit(truth.linear_predictor[np.argsort(simulator.design.row)])
    found = bm.fit(model, sites, draws=4, seed=replicate, threads=1)["sites"]
    covered = ((found["lower"] <= level) & (level <= found["upper"])).values
    bands = np.digitize([level, found["mean"]], EDGES)
    counts = {
        name: (("level", "band"), [np.bincount(band, weight, len(BANDS)) for band in bands])
        for name, weight in (("sites", None), ("covered", covered))
    }
    return xr.Dataset(counts, {"level": ["true", "fitted"], "band": BANDS})


def main() -> int:
    study = Study.from_command("site-intervals", __doc__)
    found = stack(
        lambda setting, replicate: study.cell(
            f"{setting}-{replicate}", partial(one, setting, replicate)
        ),
        setting=list(SETTINGS),
        replicate=range(study.size(3, 30)),
    )
    total = found.sum("replicate")
    share = total["covered"] / total["sites"]
    # Sites of one data set err together, so the data sets are the units of the standard error.
    se = ((found["covered"] - share * found["sites"]) ** 2).sum("replicate") ** 0.5 / total["sites"]
    cells = xr.apply_ufunc(np.vectorize("{:.1f} ± {:.1f}".format), 100 * share, 100 * se)
    for level in cells["level"].values:
        rows = cells.sel(level=level).to_pandas().reset_index().to_dict("records")
        print_table(f"Coverage in percent, by the {level} level", rows)
    return int((abs(share - 0.95) > 0.02 + 2 * se).any())


if __name__ == "__main__":
    sys.exit(main())
