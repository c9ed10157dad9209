"""Reads, naive proportions and the posterior along the genome: by site, or by window if many."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesmeth._data.names import UNKNOWN
from bayesmeth._data.read import natural_order
from bayesmeth._data.selection import Selection
from bayesmeth._errors import InputError
from bayesmeth._plots.axis import GenomeAxis
from bayesmeth._plots.canvas import (
    BLUE,
    DARK,
    GREEN,
    ORANGE,
    RED,
    SKY,
    new_figure,
    open_frame,
    plain,
)
from bayesmeth._plots.run import LEVEL_NAMES, Run

MOST_SINGLE_SITES = 3000
_WINDOWS = 400
_SITES_A_WINDOW = 25
_MOST_PANELS = 4
_STRAY_SHARE = 0.01  # So few sites of unknown context get no panel.
_MOST_LINES = 60  # Beyond this many stretches, one line runs through them all.


def plot_sites(run: Run, region: str | None = None) -> Figure:
    sites, label = _frame(run, region)
    axis = GenomeAxis(pd.Categorical(sites["chrom"]), sites["position"].to_numpy())
    stretch = axis.stretch if axis.stretch.max() < _MOST_LINES else 0
    sites = sites.assign(x=axis.x, stretch=stretch).sort_values("x", kind="stable")
    groups = list(sites.groupby("context", observed=True, dropna=False))
    stray = _STRAY_SHARE * len(sites)
    groups = [(name, group) for name, group in groups if name != UNKNOWN or len(group) > stray]
    if not 1 < len(groups) <= _MOST_PANELS:
        groups = [("", sites)]
    family = run.model.response.family
    with_reads = family == "binomial"
    width = None
    if len(sites) > MOST_SINGLE_SITES:
        width = float(f"{axis.length / min(_WINDOWS, len(sites) // _SITES_A_WINDOW):.2g}")

    n_panels = len(groups) + with_reads
    figure = new_figure(11, 1.3 + max(1.5 * n_panels, 3))
    panels = list(figure.subplots(n_panels, sharex=True, squeeze=False)[:, 0])
    if with_reads:
        _draw_reads(panels[0], sites, width, run.model.response.min_trials)
    for axes, (context, group) in zip(panels[with_reads:], groups, strict=True):
        _draw_levels(axes, group, width)
        axes.set_ylabel(f"{plain(context, 12)} {LEVEL_NAMES[family]}".strip())
        if with_reads:
            top = 1.0 if width is None else min(max(axes.get_ylim()[1], 0.05), 1.0)
            axes.set_ylim(-0.04 * top, 1.04 * top)
    keys: dict[str, Artist] = {}
    for axes in panels:
        open_frame(axes)
        keys |= {text: key for key, text in zip(*axes.get_legend_handles_labels(), strict=True)}
    axis.draw(panels, label)
    figure.legend(
        keys.values(),
        keys.keys(),
        loc="outside lower center",
        ncols=len(keys),
        frameon=False,
        fontsize=9,
        markerscale=2,
        columnspacing=1.2,
        handletextpad=0.4,
        title=None if width is None else f"Averages in windows of {width:,.10g}",
    )
    figure.align_ylabels()
    return figure


def busiest_region(run: Run, n_sites: int = 1000) -> str | None:
    """The run of `n_sites` sites with the most variable levels, if the whole is in windows."""
    table = run.table
    if len(table) <= MOST_SINGLE_SITES or not {"chrom", "pos"} <= set(table):
        return None
    if table["pos"].dtype.kind not in "iu" or table["pos"].min() < 0:
        return None
    ordered = table[["chrom", "pos", "mean"]].dropna().sort_values(["chrom", "pos"])
    block = ordered.groupby("chrom", observed=True).cumcount() // n_sites
    blocks = ordered.groupby(["chrom", block], observed=True).agg(
        start=("pos", "min"), end=("pos", "max"), spread=("mean", "var"), size=("mean", "size")
    )
    chrom, _ = best = (blocks["spread"].fillna(0) * blocks["size"]).idxmax()
    return f"{chrom}:{blocks['start'][best]}-{blocks['end'][best]}"


def _frame(run: Run, region: str | None) -> tuple[pd.DataFrame, str]:
    """The sites to draw, and what their positions are."""
    table, design = run.table, run.design
    if run.model.process:
        label, position = run.model.process.over, run.by_row(design.position)
    elif "pos" in table and table["pos"].dtype.kind in "iuf" and np.isfinite(table["pos"]).all():
        label, position = "pos", table["pos"].to_numpy(float)
    else:
        label, position = "row", np.arange(1.0, len(table) + 1)
    chrom = pd.Categorical(table["chrom"] if "chrom" in table else [""] * len(table))
    chrom = chrom.rename_categories(str)
    chrom = chrom.set_categories(sorted({"", *chrom.categories}, key=natural_order)).fillna("")
    chrom = chrom.remove_unused_categories()
    sites = table.assign(
        chrom=chrom,
        context=table.get("context", ""),
        position=position,
        value=run.by_row(design.value),
        size=run.by_row(design.size),
    )
    if region is not None:
        selection = Selection(region)
        sites = selection.apply(sites, "the table")
        if sites.empty:
            raise InputError(str(selection.nothing_left("the table")).replace("--region", "region"))
    return sites, "position" if label == "pos" else label


def _windows(sites: pd.DataFrame, width: float) -> pd.DataFrame:
    """Means over sites. Pooling reads would favour deep sites, unlike the posterior beside it."""
    columns = sites[["x", "value", "size", "naive", "mean"]]
    means = columns.groupby([sites["stretch"], (sites["x"] // width).rename("window")]).mean()
    return means.reset_index()


def _broken(sites: pd.DataFrame, *names: str) -> list[np.ndarray]:
    """Columns with NaN between stretches, where a line must not run."""
    breaks = np.flatnonzero(np.diff(sites["stretch"])) + 1
    return [np.insert(sites[name].to_numpy(float), breaks, np.nan) for name in names]


def _draw_reads(axes: Axes, sites: pd.DataFrame, width: float | None, min_trials: int) -> None:
    shown = sites if width is None else _windows(sites, width)
    for name, colour, label in (("size", BLUE, "all reads"), ("value", RED, "methylated reads")):
        axes.plot(shown["x"], shown[name], ".", color=colour, markersize=3, label=label)
    if min_trials > 1 and width is None:
        label = f"fitted from {min_trials} reads"
        axes.axhline(min_trials - 0.5, color=GREEN, linewidth=1, label=label)
    axes.update_datalim([(shown["x"].iloc[0], 0)])
    # A few very deep sites, as in repeats, would flatten all others.
    if shown["size"].max() > 5 * max(shown["size"].quantile(0.95), 1):
        axes.set_yscale("symlog", linthresh=10)
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.set_ylim(-0.5, 1.3 * shown["size"].max())
    axes.set_ylabel("reads" if width is None else "reads a site")


def _draw_levels(axes: Axes, sites: pd.DataFrame, width: float | None) -> None:
    shown = sites if width is None else _windows(sites, width)
    axes.plot(shown["x"], shown["naive"], ".", color=SKY, markersize=4, label="naive")
    x, mean = _broken(shown, "x", "mean")
    few = len(shown) < 100
    style = {"color": DARK, "linewidth": 0.7, "marker": "." if few else ""}
    axes.plot(x, mean, label="posterior mean", **style)  # type: ignore[arg-type]
    if width is not None:
        return
    lower, upper = _broken(shown, "lower", "upper")
    if few:
        axes.vlines(x, lower, upper, color=DARK, alpha=0.3, label="95% interval")
    else:
        axes.fill_between(x, lower, upper, color=DARK, alpha=0.17, lw=0, label="95% interval")
    if len(imputed := shown[shown["imputed"]]):
        axes.plot(imputed["x"], imputed["mean"], ".", color=ORANGE, markersize=3, label="imputed")
