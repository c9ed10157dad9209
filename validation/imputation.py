"""Imputation of real reads: the model `methylome`, the naive proportion and a window smoother.

    BAYESMETH_DATA=folder python validation/imputation.py [FILE ...] [--quick | --full]

It holds whole sites out, thins the reads, and checks the intervals on levels simulated at the
files' positions and depths. The files need contexts and strands; by default they are the two in the
folder's samples/regions. The exit status is 1 unless the model beats the smoother under every mask
of sites.
"""

import argparse
import os
import sys
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import held_out
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy.special import expit
from study import Study, print_table

import bayesmeth as bm
from bayesmeth.results.figures import BLUE, GREY, ORANGE, SKY, new_figure, open_frame

REGIONS = ("dmrcaller_WT_Chr3.CX_report.txt.gz", "arabidopsis_chr1.CGmap.gz", "imr90_chr21.cov.gz")
TEST_SHARE = 0.25
COLOURS = {"context mean": GREY, "naive": SKY, "smoother": ORANGE, "methylome": BLUE}
# Near what the default model finds in both regions.
TRUE_LOGITS = {"CG": -5.0, "CHG": -7.0, "CHH": -7.2}
TRUE_SD, TRUE_DECAY, TRUE_IID_SD = 3.3, 0.007, 0.4
SCORES = {"log_loss": held_out.log_loss, "squared_error": held_out.squared_error}


def model_levels(sites: pd.DataFrame) -> np.ndarray:
    return bm.fit("methylome", bm.annotate(sites), draws=4, seed=0)["sites"]["mean"].to_numpy()


def contest(training: pd.DataFrame, test: pd.DataFrame) -> xr.Dataset:
    """Both scores of each predictor. The naive proportion has no finite log loss."""
    levels = {
        "context mean": held_out.context_means(training),
        "naive": held_out.naive(training),
        "methylome": model_levels(training),
    }
    table = pd.DataFrame(index=pd.Index(list(COLOURS), name="predictor", dtype=object))
    for name, score in SCORES.items():
        scores = {predictor: score(test, level) for predictor, level in levels.items()}
        table[name] = pd.Series(
            scores | {"smoother": held_out.best_smoother(training, test, score)}
        )
    table.loc["naive", "log_loss"] = np.inf
    return table.to_xarray().assign(depth=training.total.mean(), empty=(training.total == 0).mean())


def masked(sites: pd.DataFrame, seed: int) -> xr.Dataset:
    return contest(*held_out.hold_out(sites, seed))


def counts_only(sites: pd.DataFrame, seed: int) -> xr.Dataset:
    """As `masked`, with the model told neither context nor strand, as from a .cov file."""
    training, test = held_out.hold_out(sites, seed)
    level = model_levels(training[["chrom", "pos", *held_out.COUNTS]])
    ours, theirs = held_out.log_loss(test, level), held_out.best_smoother(training, test)
    return xr.Dataset({"smoother": theirs, "methylome": ours})


def thinned(sites: pd.DataFrame, halvings: int) -> xr.Dataset:
    """One seed gives every depth the same test reads, and a subset of the reads of the last."""
    rng = np.random.default_rng(0)
    training, test = held_out.thin(sites, 1 - TEST_SHARE, rng)
    for _ in range(halvings):
        training, _ = held_out.thin(training, 0.5, rng)
    return contest(training, test)


def coverage(sites: pd.DataFrame, seed: int) -> xr.Dataset:
    """The share of true levels within their 95% interval, with a fifth of the sites emptied."""
    rng, process = np.random.default_rng(seed), np.empty(len(sites))
    for rows in sites.groupby(["chrom", "strand_group"], observed=True).indices.values():
        rows = rows[np.argsort(sites.pos.to_numpy()[rows], kind="stable")]
        memory = np.exp(-TRUE_DECAY * np.diff(sites.pos.to_numpy()[rows], prepend=-np.inf))
        shocks, value = rng.normal(0, TRUE_SD * np.sqrt(1 - memory**2)), 0.0
        for row, kept, shock in zip(rows, memory, shocks, strict=True):
            process[row] = value = kept * value + shock
    fixed = sites.context.astype(str).map(TRUE_LOGITS).fillna(TRUE_LOGITS["CHH"]).to_numpy()
    truth = expit(fixed + process + rng.normal(0, TRUE_IID_SD, len(sites)))
    training, _ = held_out.hold_out(sites.assign(methylated=rng.binomial(sites.total, truth)), seed)
    found = bm.fit("methylome", training, draws=4, seed=seed)["sites"]
    covered = (found["lower"] < truth) & (truth < found["upper"])
    return xr.Dataset(
        {"observed": covered[~found["imputed"]].mean(), "imputed": covered[found["imputed"]].mean()}
    )


def stacked(parts: dict, dimension: str) -> xr.Dataset:
    joined = xr.concat(list(parts.values()), dimension, combine_attrs="drop")
    return joined.assign_coords({dimension: list(parts)})


def draw(thinning: xr.Dataset) -> Figure:
    figure = new_figure(4.6 * thinning.sizes["file"], 3.8)
    panels = figure.subplots(1, thinning.sizes["file"], squeeze=False)[0]
    for axes, name in zip(panels, thinning.file.values, strict=True):
        own = thinning.sel(file=name)
        for predictor, colour in COLOURS.items():
            error = own.squared_error.sel(predictor=predictor)
            axes.plot(own.depth, error, "o-", color=colour, markersize=4, label=predictor)
        axes.set(xscale="log", xlabel="mean reads a site, after thinning")
        axes.set_xticks(own.depth, [f"{depth:.2g}" for depth in own.depth.values])
        axes.minorticks_off()
        axes.set_title(name, size=10)
        open_frame(axes)
    panels[0].set_ylabel("squared error of a test read")
    keys = panels[0].get_legend_handles_labels()
    figure.legend(*keys, loc="outside lower center", ncols=len(COLOURS), frameon=False)
    return figure


def report(result: xr.Dataset, dimension: str, score: str) -> None:
    table = result[score].to_series().unstack("predictor")[list(COLOURS)].map("{:.4f}".format)
    table = table.loc[:, (table != "inf").any()]
    table.insert(0, "reads a site", result.depth.to_series().map("{:.2f}".format))
    table.insert(1, "no reads", result["empty"].to_series().map("{:.0%}".format))
    print_table(f"{score} by {dimension}", table.reset_index().to_dict("records"))


def main() -> int:
    parser = argparse.ArgumentParser()
    parser.add_argument("files", nargs="*", type=Path)
    study = Study.from_command("imputation", __doc__, parser)
    folder = Path(os.environ.get("BAYESMETH_DATA", ".")) / "samples" / "regions"
    paths = study.arguments.files or [folder / name for name in REGIONS]
    if missing := [path for path in paths if not path.is_file()]:
        parser.error(f"{missing[0]} is missing; name a caller's file, or set BAYESMETH_DATA")

    files = {path.name: bm.annotate(bm.read_sites(path)) for path in paths}

    def run(
        part: Callable[..., xr.Dataset], n_sites: int, dimension: str, settings: Iterable[int]
    ) -> xr.Dataset:
        """`part` on the first rows of each file, under each setting."""

        def cell(name: str, setting: int) -> xr.Dataset:
            compute = partial(part, files[name].iloc[:n_sites], setting)
            return study.cell(f"{name}-{n_sites}-{part.__name__}-{setting}", compute)

        own = [n for n in files if part in (masked, thinned) or files[n].context.nunique() > 1]
        by_file = {
            name: stacked({s: cell(name, s) for s in settings}, dimension) for name in own or files
        }
        return stacked(by_file, "file")

    size = study.size
    results = {
        "masks": run(masked, size(10_000, 100_000), "mask", [0]),
        "thinning": run(thinned, 10_000, "halvings", size([2], [0, 2, 4])),
        "coverage": run(coverage, 10_000, "seed", range(2)),
        "counts_only": run(counts_only, 10_000, "mask", [0]),
    }
    for key, result in results.items():
        study.save(result, key)
    study.draw(draw(results["thinning"]), "thinning")

    report(results["masks"], "mask", "log_loss")
    for score in SCORES:
        report(results["thinning"], "halvings", score)
    losses = results["counts_only"].to_dataframe().map("{:.4f}".format)
    print_table("log_loss without context and strand", losses.reset_index().to_dict("records"))
    shares = results["coverage"].to_dataframe().groupby("file").agg(["mean", "sem"])
    shares = shares.set_axis(shares.columns.map(" ".join), axis=1).map("{:.1%}".format)
    print_table("coverage of 95% intervals", shares.reset_index().to_dict("records"))
    loss = results["masks"].log_loss
    return int(not (loss.sel(predictor="methylome") < loss.sel(predictor="smoother")).all())


if __name__ == "__main__":
    sys.exit(main())
