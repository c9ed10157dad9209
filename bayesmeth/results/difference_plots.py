"""Figures of a result of `diff`: its samples, and one region."""

import re
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform
from scipy.special import ndtri

from bayesmeth._errors import InputError
from bayesmeth.io.names import UNKNOWN
from bayesmeth.io.read import SiteFilter
from bayesmeth.results.differences import table_of
from bayesmeth.results.figures import (
    BLUE,
    DARK,
    GREEN,
    GREY,
    ORANGE,
    PALE,
    RED,
    SKY,
    new_figure,
    open_frame,
    plain,
)

_COLOURS = (BLUE, RED, GREEN, ORANGE, SKY, "#cc79a7", DARK, GREY)
_MOST_SITES = 20_000
_CURVE_POINTS = 300


def _groups(result: Any) -> tuple[np.ndarray, dict[str, str]]:
    """Each sample's group, and the groups' colours. A continuous covariate is cut in two."""
    values, sites = result["samples"]["group"].values, result["sites"]
    if "reference" in sites.coords:
        names = list(dict.fromkeys([*sites["reference"].values, *sorted(values)]))
    else:
        cut = min(np.median(values), np.unique(values)[-2])
        names = [f"{result.attrs['test']} {side} {cut:g}" for side in ("up to", "over")]
        values = np.array(names)[(values > cut).astype(int)]
    many = map(to_hex, colormaps["tab20"](range(20)))
    return values, dict(zip(names, many if len(names) > len(_COLOURS) else _COLOURS, strict=False))


def _legend(figure: Figure, colours: dict[str, str]) -> None:
    handles = [Line2D([], [], color=colour, marker="o") for colour in colours.values()]
    labels = [f" {plain(name)}" for name in colours]  # A leading underscore would hide the entry.
    figure.legend(handles, labels, loc="outside upper right", ncols=6, frameon=False)


def plot_samples(result: Any) -> Figure:
    samples, (groups, colours) = table_of(result, "samples"), _groups(result)
    colour, n = [colours[group] for group in groups], len(samples)
    distance = result["samples"]["distance"].values
    distance = np.nan_to_num(distance, nan=np.nanmax(distance))
    figure = new_figure(11, min(max(3.2, 1.2 + 0.2 * n), 40))
    tree, depth, plane = figure.subplots(1, 3, width_ratios=[1, 0.8, 1.2])

    links = hierarchy.linkage(squareform(distance, checks=False), "average")
    drawn = hierarchy.dendrogram(links, no_plot=True)
    for across, along in zip(drawn["icoord"], drawn["dcoord"], strict=True):
        tree.plot(along, np.array(across) / 10 - 0.5, color=DARK, linewidth=1)
    row = np.argsort(drawn["leaves"])
    tree.set(xlim=(1.05 * max(links[-1, 2], 1e-3), 0), ylim=(-0.6, n - 0.4), yticks=[])
    tree.set_xlabel("typical difference in level")
    tree.xaxis.set_major_locator(MaxNLocator(4))
    tree.spines[["top", "left", "right"]].set_visible(False)
    depth.barh(row, samples["depth"], color=colour)
    depth.set_yticks(row, [plain(name, 24) for name in samples["sample"]])
    depth.set(xlabel="reads at a covered site", ylim=tree.get_ylim())

    centred = (np.eye(n) - 1 / n) @ (-(distance**2) / 2) @ (np.eye(n) - 1 / n)
    variance, axes = np.linalg.eigh(centred)
    x, y = (axes * np.sqrt(np.maximum(variance, 0))).T[[-1, -2]]
    plane.scatter(x, y, c=colour, s=45)
    # Only samples that stand apart are named, as the names of a cluster would overlap.
    apart = np.hypot((x - x[:, None]) / 3, y - y[:, None]) > 0.05 * np.ptp(x)
    for i in np.flatnonzero(apart.sum(axis=1) == n - 1):
        name = plain(samples["sample"][i], 16)
        plane.annotate(name, (x[i], y[i]), (4, 4), textcoords="offset points", fontsize=8)
    plane.set(xlabel="first principal coordinate", ylabel="second")
    plane.margins(0.2)
    plane.set_aspect("equal", "datalim")
    plane.xaxis.set_major_locator(MaxNLocator(5))
    for each in (depth, plane):
        open_frame(each)
    _legend(figure, colours)
    return figure


def plot_region(result: Any, region: str | None = None) -> Figure:
    """The best region, or the place that `region` names."""
    regions, sites = table_of(result, "regions"), result["sites"]
    if region is None:
        if regions.empty:
            raise InputError("no region was called; name a place, as in region='chr1:1000-2000'")
        return plot_called(result, regions.iloc[0])
    places = pd.DataFrame({"chrom": pd.Categorical(sites["chrom"].values), "pos": sites["pos"]})
    rows = (selection := SiteFilter(region)).apply(places, "the result").index.to_numpy()
    if not len(rows):
        raise selection.nothing_left("the result")
    if len(rows) > _MOST_SITES or places["chrom"].iloc[rows].nunique() > 1:
        raise InputError(f"give one region of up to {_MOST_SITES:,} sites; this has {len(rows):,}")
    # One context and contrast can be drawn: those of the best region there, or else the commonest.
    chrom, pos = sites["chrom"].values[rows[0]], sites["pos"].values[rows]
    here = regions[(regions["chrom"] == chrom) & (regions["end"] >= pos[0])]
    here = here[here["start"] < pos[-1]]
    context = pd.Series(sites["context"].values[rows]).mode()[0]
    contrast = sites["contrast"].values[0]
    if len(here):
        context, contrast = here.iloc[0][["context", "contrast"]]
    rows = rows[sites["context"].values[rows] == context]
    return _draw(
        result, rows, contrast, here[(here.context == context) & (here.contrast == contrast)]
    )


def plot_called(result: Any, region: pd.Series) -> Figure:
    """With its flanks."""
    sites, margin = result["sites"], max((region["end"] - region["start"]) // 2, 150)
    pos = sites["pos"].values
    rows = np.flatnonzero((pos > region["start"] - margin) & (pos <= region["end"] + margin))
    for name in ("chrom", "context"):
        rows = rows[sites[name].values[rows] == region[name]]
    rows = rows[:: len(rows) // _MOST_SITES + 1]
    return _draw(result, rows, region["contrast"], region.to_frame().T)


def _draw(result: Any, rows: np.ndarray, contrast: str, called: pd.DataFrame) -> Figure:
    sites = result["sites"].to_dataset().isel(site=rows).sel(contrast=contrast)
    groups, colours = _groups(result)
    if "reference" in sites.coords:
        colours = {
            name: colours[name] for name in (sites["reference"].item(), sites["level"].item())
        }
    pos, methylated, total = (sites[n].values.astype(float) for n in ("pos", "methylated", "total"))
    edges = np.sort(called[["start", "end"]].to_numpy(float).ravel()) + 0.5
    figure = new_figure(11, 4)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2.3, 1])
    for name, colour in colours.items():
        m, n = methylated[:, groups == name], total[:, groups == name]
        site = np.nonzero(n)[0]
        size = 4 + 1.2 * np.minimum(n[n > 0], 30)
        top.scatter(pos[site], m[n > 0] / n[n > 0], size, color=colour, alpha=0.4, linewidths=0)
        for piece in np.split(np.arange(len(pos)), np.searchsorted(pos, edges)):
            if n[piece].any():
                _band(top, colour, *group_level(pos[piece], m[piece], n[piece]))
    top.set(ylim=(-0.05, 1.05), ylabel="methylation")
    top.yaxis.set_major_formatter(PercentFormatter(1))
    _band(bottom, DARK, pos, *(sites[name].values for name in ("difference", "lower", "upper")))
    bottom.axhline(0, color=GREY, linewidth=0.8)
    context = str(sites["context"].values[0])
    place = plain(sites["chrom"].values[0]) + f", {context} sites" * (context != UNKNOWN)
    bottom.set(ylabel=re.sub("^per unit of ", "per ", plain(contrast, 24)), xlabel=place)
    bottom.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    bottom.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    for axes in (top, bottom):
        for low, high in edges.reshape(-1, 2):
            axes.axvspan(low, high, color=PALE, alpha=0.6, zorder=0, linewidth=0)
        open_frame(axes)
    _legend(figure, colours)
    return figure


def _band(
    axes: Axes, colour: str, x: np.ndarray, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> None:
    if len(x) == 1:
        axes.vlines(x, lower, upper, color=colour, alpha=0.4, linewidth=3)
    axes.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
    axes.plot(x, mean, color=colour, linewidth=1.5, marker="_" if len(x) == 1 else "")


def group_level(
    pos: np.ndarray, methylated: np.ndarray, total: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Positions, a group's smoothed level there, and Wilson's 95% interval.

    The effective number of reads is cut as far as the samples disagree, as for a cluster sample.
    """
    pos, methylated, total = (each[total.any(axis=1)] for each in (pos, methylated, total))
    at = np.arange(0, len(pos), len(pos) // _CURVE_POINTS + 1)
    apart = np.abs(np.arange(len(pos)) - at[:, None]) / max(4, len(pos) / 50)
    kernel = np.exp(-apart - np.abs(pos - pos[at, None]) / max(250, np.ptp(pos) / 50))
    m, n = kernel @ methylated, kernel @ total
    reads = n.sum(axis=1)
    level, size = m.sum(axis=1) / reads, reads**2 / (kernel**2 @ total.sum(axis=1))
    if (k := total.any(axis=0).sum()) > 1:
        between = k / (k - 1) * ((m - level[:, None] * n) ** 2).sum(axis=1) / reads**2
        size = np.minimum(size, (level * (1 - level) + 1e-9) / np.maximum(between, 1e-15))
    z2 = ndtri(0.975) ** 2 / size
    centre, half = level + z2 / 2, np.sqrt(z2 * np.abs(level * (1 - level)) + z2**2 / 4)
    return pos[at], level, (centre - half) / (1 + z2), (centre + half) / (1 + z2)
