"""Does `select methylome` leave out covariates that mean nothing, and find planted ones?

    BAYESMETH_DATA=FOLDER python validation/null_covariates.py [--quick | --full] [--model NAME]

The answers are known by construction: the reads are real, and the covariates are made here.
"""

import argparse
import os
import sys
from functools import partial
from pathlib import Path

import nulls
import numpy as np
import xarray as xr
from scipy.stats import binom
from study import Study, print_table, stack

import bayesmeth as bm
from bayesmeth._blocks.routing import as_table

REGIONS, LISTER = "samples/regions/", "experiments/lister/"
# Each sample's file, its genes, and whether 15% of its level is enough to be found.
SAMPLES = {
    "IMR90 chr21": (f"{REGIONS}imr90_chr21.cov.gz", f"{REGIONS}hg18_chr21.refGene.txt", True),
    **{
        f"Lister {name}": (f"{LISTER}{name}.cov.gz", None, True)
        for name in ("h1.r1", "h1.r2", "imr90.r1", "imr90.r2")
    },
    "DMRcaller": (
        f"{REGIONS}dmrcaller_WT_Chr3.CX_report.txt.gz",
        f"{REGIONS}dmrcaller_Chr3.gff3.gz",
        False,
    ),
    "CGmap": (f"{REGIONS}arabidopsis_chr1.CGmap.gz", f"{REGIONS}tair10_genes_chr1.bed", False),
}
TRIES, EFFECTS = 20, np.resize([0.2, -0.2], 10)


def load(folder, name):
    """Where there is no annotation, blocks of 20 kb stand for genes."""
    path, genes, _ = SAMPLES[name]
    sites = bm.annotate(bm.read_sites(folder / path), annotation=genes and folder / genes)
    if "GENE" not in sites:
        sites["GENE"] = nulls.blocks(sites, 20_000, np.random.default_rng(0))
    return sites


def run(model, sites, seed):
    rng, own = np.random.default_rng(seed), nulls.model_for(model, sites)
    meaningless = nulls.covariates(sites, TRIES, rng)
    genes = nulls.rotated(sites.GENE, rng)
    changed = nulls.lowered(sites, genes, 0.15, rng).assign(planted=genes, **meaningless)
    found = bm.select(
        own(["planted", *meaningless]), changed, seed=seed, threshold=None, threads=1, models=24
    )
    inclusion = found.inclusion.to_series()

    planted = nulls.covariates(sites, len(EFFECTS), rng)
    log_odds = EFFECTS @ [each - each.mean() for each in planted.values()]
    shifted = nulls.shifted(sites, log_odds, rng).assign(**planted)
    # By blocks, as on a genome.
    fit = bm.fit(own(planted), as_table(shifted), seed=seed, draws=4, threads=1)["posterior"]
    mean, sd = (np.array([fit[name].attrs[key] for name in planted]) for key in ("mean", "sd"))
    return xr.Dataset(
        {
            "null": ("try", inclusion[list(meaningless)].to_numpy()),
            "planted": inclusion["planted"],
            "covered": ("effect", np.abs(mean - EFFECTS) < 1.96 * sd),
            "residual_inflation": found.attrs["residual_inflation"],
        }
    )


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--model", default="methylome")
    study = Study.from_command("null-covariates", __doc__, parser)
    folder, model = Path(os.environ.get("BAYESMETH_DATA", ".")), study.arguments.model
    if not (folder / REGIONS).is_dir():
        parser.error(f"{folder / REGIONS} is missing; set BAYESMETH_DATA")
    rows, met, covered = [], True, []
    for name in list(SAMPLES)[: study.size(1, None)]:
        sites = load(folder, name)

        def cell(seed, name=name, sites=sites):
            return study.cell(f"{Path(model).stem}-{name}-{seed}", partial(run, model, sites, seed))

        found = stack(cell, seed=range(study.size(1, 5 if len(sites) < 100_000 else 3)))
        n, above = found.null.size, [int((found.null > each).sum()) for each in (0.5, 0.95)]
        met &= above[0] <= binom.ppf(0.9, n, 0.05) and above[1] <= binom.ppf(0.9, n, 0.01)
        met &= bool((found.planted > 0.5).mean() >= 0.8) or not SAMPLES[name][2]
        covered += found.covered.values.ravel().tolist()
        rows.append(
            {
                "Sample": name,
                "Sites": f"{len(sites):,}",
                "Null above 0.5": f"{above[0]} of {n}",
                "Above 0.95": above[1],
                "Planted change found": f"{int((found.planted > 0.5).sum())} of {found.seed.size}",
                "Intervals cover": f"{int(found.covered.sum())} of {found.covered.size}",
                "Residual inflation": f"{float(found.residual_inflation.median()):.2f}",
            }
        )
    print_table(f"The model {model}", rows)
    print(f"\nIntervals cover {np.mean(covered):.1%} of {len(covered)} planted effects.")
    least, most = binom.ppf(0.01, len(covered), 0.90), binom.ppf(0.99, len(covered), 0.98)
    return not (met and least <= sum(covered) <= most)


if __name__ == "__main__":
    sys.exit(main())
