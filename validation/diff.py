"""Does `diff` keep false discoveries under control, and do its intervals cover?

    BAYESMETH_DATA=FOLDER python validation/diff.py [--quick | --full] [--only PART]

The answers are known by construction. The benchmark and its scoring are FOLDER/experiments/
dm_bench.py, which plants regions in real replicates. Its targets were set, before `diff` was
written, from the scores of DSS, dmrseq and metilene. The rest is from diff_experiments.py.
"""

import argparse
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from diff_experiments import SHAPES, simulate
from study import Study, print_table, stack

import bayesmeth as bm

FDR = 0.05
# The experiment, its group, how many samples and regions; and the most calls on a null split, the
# most FDP and site FDP, and the least power.
BENCHMARKS = {
    "seeds, 3 v 3": (("seeds", "Col0", 6, 80), (0.3, 0.07, 0.12, 0.84)),
    "apl, 3 v 2": (("apl", "control", 5, 30), (0.5, 0.10, 0.15, 0.78)),
    "apl, 2 v 2": (("apl", "control", 4, 30), (1, 0.12, 1, 0.60)),
}
PAIRED = {"pairs": 0.8}, {"design": "group + pair"}
# Keywords of the generator, and of `diff`.
DESIGNS = {
    **{f"{shape}, 3 v 3": ({"shape": shape}, {}) for shape in SHAPES},
    "2 v 2": ({"x": (0, 0, 1, 1)}, {}),
    "6 v 2": ({"x": (0,) * 6 + (1, 1)}, {}),
    "10 v 10": ({"x": (0,) * 10 + (1,) * 10}, {}),
    "depth 3": ({"depth": 3}, {}),
    "depth 40": ({"depth": 40}, {}),
    "variable individuals": ({"individual": 0.8}, {}),
    "6 v 2, the 2 more variable": (
        {"x": (0,) * 6 + (1, 1), "individual": [0.2] * 6 + [0.6] * 2},
        {},
    ),
    "low levels, as of CHH": ({"level": (-3, 1)}, {}),
    "3 pairs": PAIRED,
    "3 pairs, ignored": (PAIRED[0], {}),
    "continuous, 8 samples": ({"x": np.linspace(0, 1, 8)}, {"test": "x"}),
    "1 v 1, no individual variation": ({"x": (0, 1), "individual": 0}, {}),
}


def regions_of(result):
    return result["regions"].to_dataset().to_dataframe()


def experiments():
    folder = Path(os.environ["BAYESMETH_DATA"]) / "experiments"
    sys.dont_write_bytecode = True
    sys.path.append(str(folder))
    import dm_bench

    return folder, dm_bench


def scored(bench, sheet, truth, sites, **keywords):
    calls = regions_of(bm.diff(sheet, threads=1, **keywords)).rename(columns={"chrom": "chr"})
    found = bench.score(calls, truth, sites)
    n_sites = calls["n_sites"].sum()
    counts = {"calls": len(calls), "false": found["false"], "planted": len(truth), "sites": n_sites}
    return counts | {
        "found": found["power"] * len(truth),
        "false_sites": found["site_fdp"] * n_sites,
    }


def benchmark(name, seed, fdr=FDR):
    """Of five samples, 2 v 2 leaves each out in turn."""
    (experiment, group, n_samples, n_regions), _ = BENCHMARKS[name]
    folder, bench = experiments()
    sheet = pd.read_csv(folder / experiment / "samples.tsv", sep="\t").query("group == @group")
    if n_samples < len(sheet):
        sheet = sheet.drop(sheet.index[seed % len(sheet)])
    found = []
    with tempfile.TemporaryDirectory() as scratch:
        run = Path(scratch) / "run"
        for file in sheet["file"]:
            (run.parent / file).symlink_to(folder.resolve() / experiment / file)
        sheet.to_csv(run.parent / "samples.tsv", sep="\t", index=False)
        for regions in (n_regions, 0):
            bench.make(run.parent / "samples.tsv", group, run, seed, regions)
            truth, sites = (
                bench.read_regions(run / "truth.bed"),
                bench.read_samples(run / "samples.tsv")[1],
            )
            found.append(scored(bench, run / "samples.tsv", truth, sites, fdr=fdr))
    return xr.Dataset(found[0] | {"null": found[1]["calls"]})


def h2az(seed, design):
    """Regions are planted between the real groups, which hardly differ. Seed 0 plants none."""
    folder, bench = experiments()
    sheet, sites, m, n = bench.read_samples(folder / "h2az" / "samples.tsv")
    treated = (sheet["group"] == "treatment").to_numpy()
    truth = bench.spike(sites, m, n, treated, 80 * (seed > 0), np.random.default_rng(seed))
    table = pd.concat(
        sites.rename(columns={"chr": "chrom"}).assign(methylated=m[:, j], total=n[:, j], **sample)
        for j, sample in sheet.iterrows()
    )
    return xr.Dataset(scored(bench, table, truth, sites, design=design))


def simulated(name, seed):
    settings, keywords = DESIGNS[name]
    null, made = (simulate(seed, **settings, share=share) for share in (0, 0.08))
    result = bm.diff(made.table(), threads=1, **keywords)
    found = made.score(regions_of(result))
    found["null"] = bm.diff(null.table(), threads=1, **keywords).attrs["n_regions"]
    sites = result["sites"].to_dataset().isel(contrast=0)
    covered = ((sites["lower"] <= made.difference) & (made.difference <= sites["upper"])).values
    likely = sites["p_different"].values > 0.5
    found |= {"covered": covered.mean(), "covered_inside": covered[made.region >= 0].mean()}
    found |= {"likely": likely.sum(), "likely_true": np.sum(likely & (made.region >= 0))}
    return xr.Dataset(found | {"likely_claimed": sites["p_different"].values[likely].sum()})


def widths(seed):
    """Of the intervals at the middle of runs of sites at which group B loses its reads."""
    made, lengths = simulate(seed, share=0), [1, 10, 100]
    middles = np.arange(500, len(made.pos), 500)
    before = bm.diff(made.table(), threads=1)["sites"]
    for middle, length in zip(middles, np.resize(lengths, len(middles)), strict=True):
        rows = slice(middle - length // 2, middle - length // 2 + length)
        made.total[rows, 3:] = made.methylated[rows, 3:] = 0
    after = bm.diff(made.table(), threads=1)["sites"]
    old, new = ((each["upper"] - each["lower"]).values[middles, 0] for each in (before, after))
    by_length = (new / old).reshape(-1, len(lengths))
    return xr.Dataset({"ratio": (("run", "length"), by_length)}, {"length": lengths})


def rates(cells):
    total = {name: values.item() for name, values in cells.sum().items()}
    return {
        **({"Calls a null split": cells["null"].mean().item()} if "null" in cells else {}),
        "FDP": total["false"] / max(total["calls"], 1),
        "Site FDP": total["false_sites"] / max(total["sites"], 1),
        "Power": total["found"] / max(total["planted"], 1),
    }


def row(name, figures):
    return {"": name, **{key: f"{value:.3f}" for key, value in figures.items()}}


def over_seeds(study, compute, name, seeds):
    key = f"{compute.__name__}-{name}".replace(" ", "").replace(",", "-")
    return study.cell(key, partial(stack, partial(compute, name), seed=seeds))


def check_benchmark(study):
    rows, seeds = [], range(1, 1 + study.size(3, 30))
    for name, (_, (*most, least)) in BENCHMARKS.items():
        cells = over_seeds(study, benchmark, name, seeds)
        for last in study.size([3], [10, 30]):
            *errors, power = (found := rates(cells.sel(seed=slice(last)))).values()
            rows.append(row(f"{name}, seeds 1 to {last}", found))
            if last >= 10 and (power < least or np.any(np.greater(errors, most))):
                yield f"{name} misses its targets over {last} seeds"
        if rates(cells)["Power"] < least - 0.15 or rates(cells)["FDP"] > 2 * most[1]:
            yield f"{name} is far from its targets"
    looser = partial(stack, partial(benchmark, "apl, 3 v 2", fdr=0.1), seed=seeds)
    rows.append(row("apl, 3 v 2, all seeds, at 0.1", rates(study.cell("looser", looser))))
    print_table("The benchmark", rows)


def check_pairs(study):
    designs = ["group", "group + pair"]
    cells = study.cell("h2az", partial(stack, h2az, seed=range(study.size(2, 11)), design=designs))
    rows = []
    for design in designs:
        real, planted = (cells.sel(design=design, seed=each) for each in (0, slice(1, None)))
        rows.append(row(design, rates(planted)) | {"Calls with none planted": int(real["calls"])})
    print_table("h2az, where a call outside the planted regions may be a real difference", rows)
    between = bm.diff(experiments()[0] / "h2az" / "samples.tsv")["samples"]["distance"].values
    paired, unpaired = np.diag(between[:3, 3:]), between[:3, 3:][~np.eye(3, dtype=bool)]
    print(f"\nControl to treatment: {paired.mean():.3f} in a pair, {unpaired.mean():.3f} otherwise")
    print(f"Control 2 to controls: {between[1, [0, 2]].mean():.3f}; to the others:", end=" ")
    print(f"{between[1, 3:].mean():.3f}")
    alike = paired.mean() < unpaired.mean() - unpaired.std() / np.sqrt(3)
    if float(rows[1]["Power"]) < float(rows[0]["Power"]) and alike:
        yield "on h2az the pairs are alike, and yet find less than the groups alone"


def check_simulations(study):
    rows = []
    for name in DESIGNS:
        cells = over_seeds(study, simulated, name, range(1, 1 + study.size(2, 10)))
        total, found = cells.sum(), rates(cells)
        found["Sites found"] = float((total["sites"] - total["false_sites"]) / total["true_sites"])
        found["Coverage"] = cells["covered"].mean().item()
        found["in regions"] = cells["covered_inside"].mean().item()
        rows.append(row(name, found))
        # Three binomial standard errors above the nominal rate.
        if found["FDP"] > FDR + 3 * np.sqrt(FDR * (1 - FDR) / max(total["calls"].item(), 1)):
            yield f"{name} has too many false discoveries"
        # What pairs share cancels in the difference, so ignoring them must give wide intervals.
        if not 0.93 <= found["Coverage"] <= (1 if "ignored" in name else 0.97):
            yield f"the intervals of {name} cover {found['Coverage']:.1%}"
        rows[-1]["Mean p_different over 0.5"] = f"{total.likely_claimed / total.likely:.2f}"
        rows[-1]["of which differ"] = f"{total.likely_true / total.likely:.2f}"
    print_table("Simulations", rows)


def check_widths(study):
    ratio = study.cell("widths", partial(stack, widths, seed=range(study.size(1, 5))))["ratio"]
    median = ratio.median(["seed", "run"]).to_series()
    rows = ({"Sites without reads": n, "Median width": f"x {r:.2f}"} for n, r in median.items())
    print_table("Intervals where a group has no reads", rows)
    if not (median.is_monotonic_increasing and median.min() > 1):
        yield "the intervals do not widen"


PARTS = {
    "benchmark": check_benchmark,
    "pairs": check_pairs,
    "simulations": check_simulations,
    "widths": check_widths,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", choices=PARTS, help="run one part")
    study = Study.from_command("diff", __doc__, parser)
    chosen = [study.arguments.only] if study.arguments.only else PARTS
    sys.exit("\n".join(failure for part in chosen for failure in PARTS[part](study)) or None)
