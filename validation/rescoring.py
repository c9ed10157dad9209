"""What `select` answers by default, against a search scored wholly by the better method.

    BAYESMETH_DATA=FOLDER python validation/rescoring.py --full

The levels are set against separate fits of the models that have 99.9% of the probability.
`--quick` is two small simulations, and needs no data.
"""

import os
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from study import Study, print_table

import bayesmeth as bm
from bayesmeth.io.sites import load_sites
from bayesmeth.model.spec import as_model

INCLUSION_TOLERANCE, LEVEL_TOLERANCE, ENOUGH_MASS = 0.01, 0.005, 0.95
SLOWEST = {"paper": 1.5, "genome": 2.0}  # the default's time, over that of Laplace alone
REFERENCE_MASS = 0.999
WEAK = ["CHG", "CODE", "STRD", "DT1", "DT2", "DT3", "DT4"]

Case = tuple[bm.Model, pd.DataFrame]


def simulated(n_sites: int, depth: float, n_weak: int, seed: int) -> Case:
    """Few reads make Laplace err, and effects of a few standard errors leave the terms in doubt."""
    signs = np.random.default_rng(seed).choice([-1, 1], n_weak)
    effects = {"CG": 3.0} | dict(zip(WEAK, 20 * signs / n_sites**0.5, strict=False))
    sites = bm.simulate(
        n_sites, effects=effects, depth=depth, latent="ou", iid_precision=0.5, seed=seed
    )
    tables = as_model("methylome").with_terms(" + ".join(effects)).model_dump()
    tables["covariates"]["precision"] = 0.3
    tables["latent"][0]["decay"] = 0.01
    return bm.Model(**tables), sites.assign(strand_group="all")


def paper() -> Case:
    table = pd.read_csv(Path(os.environ["BAYESMETH_DATA"]) / "data" / "arabidopsis.csv")
    return as_model("paper"), table


def region() -> Case:
    folder = Path(os.environ["BAYESMETH_DATA"]) / "samples" / "regions"
    sites = load_sites(
        folder / "dmrcaller_WT_Chr3.CX_report.txt.gz",
        annotation=folder / "dmrcaller_Chr3.gff3.gz",
        region="Chr3:1-60000",
    )
    terms = " + ".join(["context", *sites.attrs["candidates"]])
    return as_model("methylome").with_terms(terms), sites


def level_error(model: bm.Model, sites: pd.DataFrame, result: xr.Dataset) -> float:
    """At the worst site."""
    probability, means = result.probability.values, []
    for row in result.models.values[: 1 + np.searchsorted(probability.cumsum(), REFERENCE_MASS)]:
        fit = bm.fit(model.with_terms(result.term.values[row].tolist()), sites, draws=4, threads=1)
        means.append(fit["sites"]["mean"].values)
    return abs(result["mean"].values - np.average(means, 0, probability[: len(means)])).max()


def measure(make: Callable[[], Case]) -> xr.Dataset:
    (model, sites), seconds = make(), {}

    def select(name: str, **options: Any) -> xr.Dataset:
        began = time.process_time()
        result = bm.select(model, sites, seed=1, threads=1, **options)
        seconds[name] = time.process_time() - began
        return result

    bm.select(model, sites[:2000], models=2, threads=1)  # to compile
    laplace, default = select("laplace", rescore="laplace"), select("default")
    whole = select("whole", method=default.attrs["method"], threshold=None)
    by_blocks = "n_screened" in default
    figures = {
        "n_sites": len(sites),
        "n_rescored": default.rescored.sum(),
        "laplace_error": abs(laplace.inclusion - whole.inclusion).max(),
        "error": abs(default.inclusion - whole.inclusion).max(),
        "level_error": np.nan if by_blocks else level_error(model, sites, default),
        "time_ratio": seconds["default"] / seconds["laplace"],
    }
    stated = ("rescore_error", "averaged_models", "averaged_mass", "averaging_error")
    figures |= {name: default.get(name, np.nan) for name in stated}
    return xr.Dataset(figures | {f"{name}_seconds": each for name, each in seconds.items()})


def faults(name: str, found: xr.Dataset) -> list[str]:
    """A stated error must cover the one found, but for the probability that the reference omits."""
    stated = found.averaging_error.fillna(np.inf)
    holds = {
        "an inclusion probability is off": found.error <= INCLUSION_TOLERANCE,
        "the levels rest on too little": found.averaged_mass >= ENOUGH_MASS
        or found.level_error < LEVEL_TOLERANCE,
        "the levels' error is understated": not found.level_error > stated + 1 - REFERENCE_MASS,
        "rescoring is too slow": found.time_ratio <= SLOWEST.get(name, np.inf),
    }
    return [f"{name}: {fault}" for fault, good in holds.items() if not good]


def describe(name: str, found: xr.Dataset) -> dict[str, object]:
    def show(key: str, form: str = ".4f") -> str:
        return "" if np.isnan(value := found[key].item()) else format(value, form)

    return {
        "data": name,
        "sites": show("n_sites", ","),
        "Laplace off by": show("laplace_error"),
        "default off by": show("error"),
        "rescore_error": show("rescore_error"),
        "rescored": show("n_rescored", ","),
        "CPU s: Laplace, default": ", ".join(
            show(f"{each}_seconds", ".1f") for each in ("laplace", "default")
        ),
        "averaged": f"{show('averaged_models', ',')} ({show('averaged_mass', '.0%')})",
        "levels off by": show("level_error"),
        "averaging_error": show("averaging_error"),
    }


if __name__ == "__main__":
    study = Study.from_command("rescoring", __doc__)
    cases: dict[str, Callable[[], Case]] = study.size({}, {"paper": paper, "region": region})
    n_sites, n_weak = study.size((600, 5), (2000, 7))
    for seed, depth in enumerate(study.size([1, 4], [1, 2, 4, 8]), 1):
        cases[f"depth-{depth}"] = partial(simulated, n_sites, depth, n_weak, seed)
    cases |= study.size({}, {"genome": partial(simulated, 200_000, 4, 7, 1)})
    cells = {name: study.cell(name, partial(measure, make)) for name, make in cases.items()}
    print_table("The default selection", (describe(*each) for each in cells.items()))
    sys.exit("\n".join(fault for each in cells.items() for fault in faults(*each)) or None)
