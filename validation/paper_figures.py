"""The paper's Figures 1 and 3, as their captions describe them. `bayesmeth.plot` draws Figure 2."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy.special import expit

from bayesmeth.results.figures import (
    BLUE,
    DARK,
    GREEN,
    ORANGE,
    PALE,
    RED,
    SKY,
    new_figure,
    open_frame,
)

METHYLATED_REGIONS = [(7000, 7050), (7250, 7400), (10150, 10500)]
_BROWN = "#7a4419"


def observations(sites: pd.DataFrame, fit: xr.Dataset) -> Figure:
    sites = sites.assign(
        naive=sites["methylated"] / sites["total"].where(sites["total"] > 0),
        level=fit["level"].values,
        walk=expit(fit["walk"].values),
    )
    stretches = sites.groupby((sites["pos"].diff() > 1000).cumsum())
    figure = new_figure(11, 6)
    grid = figure.subplots(3, len(stretches), sharex="col", sharey="row", height_ratios=[3, 3, 2])
    for (reads, levels, walk), (_, part) in zip(grid.T, stretches, strict=True):
        x = part["pos"]
        reads.plot(x, part["total"], ".", color=BLUE, ms=3, label="all reads")
        reads.plot(x, part["methylated"], ".", color=RED, ms=3, label="methylated reads")
        reads.axhline(2, color=GREEN, lw=1, label="2 reads")
        levels.plot(x, part["naive"], ".-", color=SKY, lw=0.7, ms=2, label="naive proportion")
        levels.plot(x, part["level"], color=_BROWN, lw=0.8, label="posterior mean")
        walk.plot(x, part["walk"], color=DARK, lw=1.2, label="the walk alone")
        walk.set_xlabel("position")
        for axes in (reads, levels, walk):
            open_frame(axes)
            for start, end in METHYLATED_REGIONS:
                label = "highly methylated, by the text" if axes is walk and start == 7000 else None
                axes.axvspan(start, end, color=PALE, zorder=0, label=label)
            axes.set_xlim(x.min() - 3, x.max() + 3)
    for axes, name in zip(grid[:, 0], ("reads", "probability", "logistic(walk)"), strict=True):
        axes.set_ylabel(name)
    keys = [key for axes in grid[:, 0] for key in axes.get_legend_handles_labels()[0]]
    figure.legend(handles=keys, loc="outside lower center", ncols=7, frameon=False, fontsize=9)
    return figure


def inclusion(table: xr.DataArray) -> Figure:
    """`table` is by (prior, method, term)."""
    figure = new_figure(9, 3.6)
    axes, x = figure.subplots(), np.arange(table.sizes["term"])
    priors = {"fixed": ("precision 0.001", BLUE, -0.2), "gamma": ("Gamma prior", ORANGE, 0.2)}
    for prior, (label, colour, offset) in priors.items():
        own = table.sel(prior=prior)
        axes.bar(x + offset, own.sel({"method": "laplace"}), 0.38, color=colour, label=label)
        label = "rescored by EP" if offset > 0 else None
        axes.plot(x + offset, own.sel({"method": "ep"}), "_", color=DARK, ms=9, label=label)
    axes.set_xticks(x, table["term"].values, rotation=60, ha="right", rotation_mode="anchor")
    axes.set(ylabel="inclusion probability", ylim=(0, 1.03))
    open_frame(axes)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
