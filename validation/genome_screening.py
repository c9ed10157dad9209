"""Two ways to screen models on many sites, against scoring every model in memory.

    BAYESMETH_DATA=FOLDER python validation/genome_screening.py --full

One screens from the summary of a pass over all sites, which is what `select` does. The other scores
each model on an eighth of the sites. `--quick` is one small simulation. The reference values are
Laplace evidences of all sites in memory, integrated over the hyperparameters, which share only the
filter with the blocks. It exits with status 1 if `select` is off by over 0.01 in an inclusion
probability, or by over 0.1 in the best log evidence.
"""

import itertools
import os
import sys
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from study import Study, print_table

import bayesmeth as bm
from bayesmeth._blocks.routing import as_table
from bayesmeth._core.engine import Scorer
from bayesmeth._design.build import prepare
from bayesmeth.io.sites import load_sites
from bayesmeth.methods.by_blocks import Resources, open_genome
from bayesmeth.model.spec import as_model
from bayesmeth.search.blocks import Blocks, first_centre
from bayesmeth.search.estimates import renormalise
from bayesmeth.search.selection import Settings

STRONG = {"CG": 3.0}
# Each is about three standard errors at 100,000 sites, where the evidence for it is near even.
WEAK = {"CHG": 0.05, "STRD": 0.04, "DT1": 0.05, "DT2": -0.05, "DT3": 0.06, "DT4": 0.07, "DT5": 0.08}
STRETCH, EVERY = 1500, 8


def always(model: bm.Model, term: str) -> bm.Model:
    tables = model.model_dump()
    tables["covariates"]["always"] = [term]
    return bm.Model(**tables)


def simulated(n_sites: int, n_weak: int, seed: int) -> tuple[bm.Model, pd.DataFrame]:
    effects = STRONG | dict(list(WEAK.items())[:n_weak])
    sites = bm.simulate(n_sites, effects=effects, latent="ou", seed=seed)
    tables = as_model("methylome-one-scale").with_terms(" + ".join(effects)).model_dump()
    tables["covariates"]["precision"] = 1.0
    tables["latent"][0]["decay"] = 0.01
    return always(bm.Model(**tables), "CG"), sites.assign(strand_group="all")


def real() -> tuple[bm.Model, pd.DataFrame]:
    """Context is kept in every model: its Bayes factor is thousands of nats."""
    folder = Path(os.environ["BAYESMETH_DATA"]) / "samples" / "regions"
    sites = load_sites(
        folder / "dmrcaller_WT_Chr3.CX_report.txt.gz", annotation=folder / "dmrcaller_Chr3.gff3.gz"
    )
    model = as_model("methylome-one-scale").with_terms(
        " + ".join(["context", *sites.attrs["candidates"]])
    )
    return always(model, "context"), sites


def compare(model: bm.Model, sites: pd.DataFrame) -> xr.Dataset:
    design, scores, seconds = prepare(model, sites), {}, {}
    free = np.array(list(itertools.product([False, True], repeat=len(design.terms) - 1)))
    models = np.column_stack([np.ones(len(free), bool), free])
    thinned = prepare(model, sites[np.arange(len(sites)) // STRETCH % EVERY == 0])
    for way, each in {"in memory": design, "subsample": thinned}.items():
        scorer = Scorer(each)
        scorer.warm_up()
        began = time.process_time()
        scores[way], seconds[way] = scorer.score(models)[0], time.process_time() - began

    stages = {"coding": 1.0, "approach": 1.0}
    began = time.process_time()
    with open_genome(model, as_table(sites), Resources(1), stages, 1) as genome:
        screening = Blocks(model, genome, Settings(models=10_000, seed=1)).screening
        alone = replace(screening, most=1)
        start = first_centre(screening, genome.initial_points)
        shared = time.process_time() - began
        for way, each in {"summary": alone, "select": screening}.items():
            began = time.process_time()
            found = each.run(*start)
            by_model = dict(
                zip(map(bytes, found.outcome.included), found.outcome.scores, strict=True)
            )
            scores[way] = np.array([by_model[bytes(row)] for row in free])
            seconds[way] = shared + time.process_time() - began
    variables = {
        "log_evidence": (("way", "model"), list(scores.values())),
        "seconds": ("way", list(seconds.values())),
        "models": (("model", "term"), free),
        "in_full": found.n_in_full,
    }
    return xr.Dataset(variables, {"way": list(scores)})


def describe(name: str, result: xr.Dataset) -> dict[str, object]:
    evidence, models = result.log_evidence.to_pandas(), result.models.values
    exact = renormalise(evidence.loc["in memory"].to_numpy())

    def error(way: str) -> str:
        return f"{abs((renormalise(evidence.loc[way].to_numpy()) - exact) @ models).max():.4f}"

    def needed(way: str) -> int:
        """Models to score in this way's order, until they hold 99% of the mass."""
        return 1 + int(np.searchsorted(exact[np.argsort(-evidence.loc[way])].cumsum(), 0.99))

    seconds, best = result.seconds.to_pandas(), evidence.max(axis=1)
    return {
        "data": name,
        "models": len(models),
        "hold 99%": needed("in memory"),
        "subsample: error": error("subsample"),
        "subsample: to 99%": needed("subsample"),
        "summary: error": error("summary"),
        "summary: to 99%": needed("summary"),
        "select: error": error("select"),
        "select: in full": result.in_full.item(),
        "select: evidence off by": f"{best['select'] - best['in memory']:.3f}",
        f"CPU s: {', '.join(seconds.index)}": ", ".join(f"{each:.0f}" for each in seconds),
    }


if __name__ == "__main__":
    study = Study.from_command("genome_screening", __doc__)
    warnings.simplefilter("ignore", bm.BayesmethWarning)
    size = study.size((30_000, 3), (100_000, 7))
    cases = {f"seed-{n}": partial(simulated, *size, n) for n in study.size([1], [1, 2, 3])}
    cases = study.size({}, {"real": real}) | cases
    rows = [
        describe(name, study.cell(name, lambda make=make: compare(*make())))
        for name, make in cases.items()
    ]
    print_table("The largest error of an inclusion probability", rows)
    limits = {"select: error": 0.01, "select: evidence off by": 0.1}
    sys.exit(not all(abs(float(row[key])) <= limits[key] for row in rows for key in limits))
