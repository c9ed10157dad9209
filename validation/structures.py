"""Whether the joint search names the latent structure that made the data.

    python validation/structures.py [--quick | --full]

Each data set has three true covariates and one idle one. The twelve structures have equal prior
weights, and every standard deviation has the penalised-complexity prior P(sd > 3) = 0.01. For each
scenario's first data set, the three likeliest structures' best models are also scored by
`bayesmeth.evidence`, to check the shortcuts of the search. It exits with status 1 on a miss.
"""

import sys
from functools import partial

import numpy as np
import xarray as xr
from study import Study, print_table

import bayesmeth as bm

SCENARIOS = {
    "iid": {"latent": "iid", "iid_precision": 2.0},
    "ou + iid": {"latent": "ou", "precision": 1.0, "decay": 0.1, "iid_precision": 2.0},
    "ar2": {"latent": "ar", "precision": 1.0, "pacf": (0.5, -0.8), "iid_precision": None},
}
TABLES = [{"kind": "rw1"}, {"kind": "ou"}, *({"kind": "ar", "order": k} for k in (1, 2, 3))]
PROCESSES = ("rw1", "ou", "ar1", "ar2", "ar3")
MODEL = bm.Model(
    response={"family": "binomial"},
    covariates={"formula": "CHG + CG + CODE + STRD"},
    latent=[table | {"precision": {"pc": [3, 0.01]}} for table in [*TABLES, {"kind": "iid"}]],
    structures=dict.fromkeys(["none", "iid", *PROCESSES, *(f"{p} + iid" for p in PROCESSES)], 1),
)
TARGET = 0.75
CHECKED_SEED, CHECKED_STRUCTURES, LARGEST_GAP = 1, 3, 0.15


def run(truth: str, n_sites: int, seed: int) -> xr.Dataset:
    sites = bm.simulate(n_sites, intercept=-1.5, depth=15, seed=seed, **SCENARIOS[truth])
    result = bm.select(MODEL, sites, seed=seed, threads=1, threshold=None)
    gaps = []
    likeliest = result.structure_probability.to_pandas().nlargest(CHECKED_STRUCTURES).index
    for name in likeliest if seed == CHECKED_SEED else ():
        best = result.isel(model=(result.model_structure.values == name).argmax())
        model = MODEL.with_structure(name).with_terms(result.term.values[best.models].tolist())
        alone = bm.evidence(model, sites, method=result.attrs["method"])
        gaps.append(best.log_evidence - alone.log_evidence)
    kept = result[["structure_probability", "structure_probability_laplace", "n_rescore_failed"]]
    return kept.assign(gap=np.abs(gaps).max() if gaps else np.nan).drop_attrs()


def main() -> int:
    study = Study.from_command("structures", __doc__)
    n_sites, seeds = study.size((600, range(1, 2)), (2000, range(1, 21)))
    rows, met = [], True
    names = {truth: truth.replace(" + ", "-") for truth in SCENARIOS}
    cells = {
        (truth, seed): study.cell(f"{name}-{seed}", partial(run, truth, n_sites, seed))
        for seed in seeds
        for truth, name in names.items()
    }
    for truth, name in names.items():
        runs = xr.concat([cells[truth, seed] for seed in seeds], "seed").drop_attrs()
        study.save(runs, name)
        winners = runs.structure_probability.idxmax("structure").values.tolist()
        by_laplace = runs.structure_probability_laplace.idxmax("structure").values.tolist()
        own = runs.structure_probability.sel(structure=truth)
        others = [f"{each} ({winners.count(each)})" for each in sorted(set(winners) - {truth})]
        rows.append(
            {
                "made by": truth,
                "most mass": f"{winners.count(truth)} of {len(seeds)}",
                "under Laplace": by_laplace.count(truth),
                "median probability": f"{own.median():.2f}",
                "other winners": ", ".join(others),
                "largest gap to `evidence`": f"{runs.gap.max():.3f}",
                "failed rescorings": runs.n_rescore_failed.sum().item(),
            }
        )
        met &= winners.count(truth) >= TARGET * len(seeds) or not study.full
        met &= runs.gap.max().item() < LARGEST_GAP
    print_table(f"The structure with the most mass, on {n_sites:,} sites (target 75%)", rows)
    return not met


if __name__ == "__main__":
    sys.exit(main())
