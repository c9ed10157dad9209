"""Write checkpoints whose format is new: `python tests/stored/checkpoints.py FOLDER RUN...`.

Run it once for a version. checkpoints.json holds what each unbroken run gave. All runs read the
sites and the model of version 1.
"""

import json
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

import bayesmeth as bm

PRIOR = {"formula": "CG + CHG + CODE", "precision": 0.1}
LATENT = [{"kind": "ou", "decay": 0.01, "precision": {"gamma": [1, 1]}}]
MODEL = {"response": {"family": "binomial"}, "covariates": PRIOR, "latent": LATENT}
SEED = 7
INPUTS = Path(__file__).parent / "v1"


def genome():
    """The stored sites, end to end until they are fitted by blocks."""
    sites = pd.read_csv(INPUTS / "sites.csv")
    copy, row = np.divmod(np.arange(100_000), len(sites))
    many = sites.iloc[row].reset_index(drop=True)
    return many.assign(chrom="chr1", pos=many["pos"] + copy * (sites["pos"].max() + 10))


def structures(**options):
    sites = bm.read_sites(INPUTS / "sites.csv")
    return bm.select(INPUTS / "model.toml", sites, threshold=None, **options)


def logic(**options):
    sites = bm.read_sites(INPUTS / "sites.csv")
    return bm.select(bm.Model(**MODEL), sites, logic=True, models=60, threshold=None, **options)


def mjmcmc(**options):
    weights = np.arange(12) - 6.5
    return bm.mjmcmc(lambda row: float(row @ weights), 12, models=80, **options)


def blocks_select(**options):
    return bm.select(bm.Model(**MODEL), genome(), threshold=None, **options)


def blocks_fit(**options):
    return bm.fit(bm.Model(**MODEL), genome(), draws=8, **options)["posterior"]


RUNS = {each.__name__: each for each in (structures, logic, mjmcmc, blocks_select, blocks_fit)}


def figures(result):
    """A search's inclusion probabilities, or a fit's posterior means."""
    if "inclusion" in result:
        return dict(zip(map(str, result.term.values), result.inclusion.values, strict=True))
    return {name: variable.attrs["mean"] for name, variable in result.data_vars.items()}


def best_evidence(result):
    """By Laplace's method. 0 where a result has none."""
    return float(np.max(result.get("log_evidence_laplace", result.get("log_evidence", 0.0))))


def write(folder, names):
    expected = {}
    for name in names:
        result = RUNS[name](seed=SEED, checkpoint=folder / f"{name}.checkpoint")
        expected[name] = {"figures": figures(result), "variables": sorted(result.variables)}
        expected[name]["best_evidence"] = best_evidence(result)
        if name.startswith("blocks"):
            path = folder / f"{name}.interrupted.checkpoint"

            def interrupt(done, total):
                if done > total / 2:
                    raise KeyboardInterrupt

            with suppress(KeyboardInterrupt):
                RUNS[name](seed=SEED, checkpoint=path, progress=interrupt)
    (folder / "checkpoints.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]), sys.argv[2:])
