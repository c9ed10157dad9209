"""Figures of methods side by side: how far off each is, what it costs, and what it concludes."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesmeth.results.figures import (
    BLUE,
    DARK,
    GREEN,
    GREY,
    ORANGE,
    RED,
    SKY,
    new_figure,
    open_frame,
    plain,
)

_COLOURS, _MARKERS = (BLUE, ORANGE, GREEN, RED, SKY, DARK), "osD^v"
_MOST_SETS = 12
_LEAST_ERROR = 1e-3  # nats, below which most references are not known


def plot_comparison(comparison: xr.Dataset) -> Figure:
    """A row for each method, and a colour for each covariate set. Unconverged runs are hollow."""
    several = "terms" in comparison.dims
    sets = comparison if several else comparison.expand_dims(terms=[""])
    shown = sets.isel(terms=slice(_MOST_SETS))
    count, rows = shown.sizes["terms"], np.arange(shown.sizes["method"])
    panels = {"distance": f"log evidence less {_source(shown['reference'])} (nats)"}
    panels["seconds"] = "seconds"
    if several:
        panels["probability"] = "model probability"
    if "mean_shift" in shown and shown["mean_shift"].notnull().any():
        panels["mean_shift"] = f"posterior means less {_source(shown['marginal_reference'])} (sd)"

    height = 1.1 + len(rows) * (0.3 + 0.1 * count) + 0.25 * several * -(-count // 3)
    figure = new_figure(2.5 + 3 * len(panels), height)
    widths = [1.5] + [1] * (len(panels) - 1)
    axes = dict(
        zip(panels, figure.subplots(1, len(panels), sharey=True, width_ratios=widths), strict=True)
    )
    for index in range(count):
        heights = rows + 0.7 * (index - (count - 1) / 2) / count
        _draw_set(axes, shown.isel(terms=index), heights, index)
    for name, label in panels.items():
        axes[name].set_xlabel(label, size=9)
        open_frame(axes[name])
        if name in ("distance", "mean_shift"):
            axes[name].axvline(0, color=GREY, linewidth=0.6, zorder=0)
    _scale_distances(axes["distance"], shown)
    axes["distance"].set_yticks(rows, [plain(method) for method in shown["method"].values])
    axes["distance"].set_ylim(len(rows) - 0.5, -0.5)
    if shown["log_evidence"].notnull().any():
        axes["seconds"].set_xscale("log")
        axes["seconds"].tick_params(which="minor", labelbottom=False)
    if several:
        axes["probability"].set_xlim(-0.05, 1.05)
        some = (
            f"the first {count} of {sets.sizes['terms']}" if count < sets.sizes["terms"] else None
        )
        figure.legend(loc="outside lower center", ncols=3, frameon=False, title=some)
    return figure


def _draw_set(axes: dict[str, Axes], one: xr.Dataset, heights: np.ndarray, index: int) -> None:
    colour, marker = _COLOURS[index % len(_COLOURS)], _MARKERS[index % len(_MARKERS)]
    failed, first = one["log_evidence"].isnull().values, axes["distance"]
    faces = np.where(one["converged"].values, colour, "white")
    for name, panel in axes.items():
        values = one[name].values.reshape(len(heights), -1)[~failed]
        each = values.shape[1]
        panel.scatter(
            values.ravel(),
            np.repeat(heights[~failed], each),
            s=14 if name == "mean_shift" else 30,
            marker=marker,
            facecolors=np.repeat(faces[~failed], each),
            edgecolors=colour,
        )
    first.plot([], [], marker, color=colour, label=f" {plain(one['terms'].item(), 40)}")
    first.errorbar(one["distance"], heights, xerr=2 * one["se"].fillna(0), fmt="none", color=colour)
    for height in heights[failed]:
        place = first.get_yaxis_transform()
        first.text(0.02, height, "failed", color=colour, size=8, va="center", transform=place)


def _scale_distances(axes: Axes, shown: xr.Dataset) -> None:
    """Errors run from hundredths of a nat to hundreds."""
    reach = np.nan_to_num((abs(shown["distance"]) + 2 * shown["se"].fillna(0)).values).max()
    if reach > 3:
        axes.set_xscale("symlog", linthresh=1)
        axes.xaxis.set_major_formatter("{x:g}")
    limit = max(reach, 0.01) * (1.6 if reach > 3 else 1.15)
    axes.set_xlim(-limit, limit)


def _source(references: xr.DataArray) -> str:
    names = set(references.values.tolist()) - {""}
    return f"{plain(names.pop())}'s" if len(names) == 1 else "the reference's"


def plot_benchmark(result: xr.Dataset) -> Figure:
    """A small mark for each problem, and a large one at each method's medians."""
    error = ((result["error"] ** 2).mean("repeat") ** 0.5).clip(_LEAST_ERROR)
    seconds, converged = result["seconds"].mean("repeat"), result["converged"].all("repeat")
    figure = new_figure(8.5, 4.6)
    axes = figure.subplots()
    for index, name in enumerate(result["method"].values):
        x, y, sure = (each.isel({"method": index}).values for each in (seconds, error, converged))
        colour, marker = _COLOURS[index % len(_COLOURS)], _MARKERS[index % len(_MARKERS)]
        shown = np.isfinite(y)
        faces = np.where(sure[shown], colour, "white")
        axes.scatter(x[shown], y[shown], 14, marker=marker, facecolors=faces, edgecolors=colour)
        across, up = [np.median(each[shown]) if shown.any() else np.nan for each in (x, y)]
        label = f" {plain(name)} ({shown.sum()})"
        axes.scatter(
            across, up, 130, colour, marker=marker, edgecolors="white", label=label, zorder=3
        )
    if np.isfinite(error).any():
        axes.set(xscale="log", yscale="log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    axes.set(xlabel="seconds", ylabel="error of the log evidence (nats)")
    axes.set_title(
        f"Small: one problem, hollow if not converged. Large: median. Floor at {_LEAST_ERROR}.",
        size=9,
    )
    open_frame(axes)
    figure.legend(
        loc="outside right center", frameon=False, title="method (problems solved)", markerscale=0.8
    )
    return figure
