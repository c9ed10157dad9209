"""The figures of `accuracy.py`."""

import numpy as np
import xarray as xr
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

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
)

_STYLES = {
    "laplace:eb": {"color": SKY, "marker": "v"},
    "laplace:ccd": {"color": ORANGE, "marker": "^"},
    "laplace:grid": {"color": RED, "marker": "."},
    "ep": {"color": BLUE, "marker": "o"},
    "ep-corrected": {"color": DARK, "marker": "D"},
    "stan": {"color": GREEN, "marker": "s"},
    "harmonic-mean": {"color": GREY, "marker": "x"},
    "exact": {"color": GREY, "marker": "+"},
}
_AXES = {
    "depth": "reads a site",
    "level": "methylation level",
    "noise": "sd of the iid term",
    "sites": "sites",
}


def plot_map(cube: xr.Dataset) -> Figure:
    """The mean error in each cell, for each approximation."""
    figure, noises = new_figure(10, 7.5), cube["noise"].values
    grid = figure.subplots(3, len(noises), sharex=True, sharey=True)
    scale = SymLogNorm(0.1, vmin=-10, vmax=10)
    for row, method in zip(grid, ("laplace", "ep", "ep-corrected"), strict=True):
        for axes, noise in zip(row, noises, strict=True):
            error = cube["error"].sel({"method": method, "noise": noise}).mean("replicate")
            error = error.transpose("level", "depth")
            image = axes.imshow(error, cmap="RdBu", norm=scale, origin="lower", aspect="auto")
            for (y, x), value in np.ndenumerate(error):
                colour = "white" if abs(value) > 1 else DARK
                axes.text(x, y, f"{value:.2f}", ha="center", va="center", color=colour)
            axes.set_title(f"{method}, iid sd {noise:g}", size=10)
            axes.set_xticks(range(error.sizes["depth"]), error["depth"].values)
            axes.set_yticks(range(error.sizes["level"]), error["level"].values)
            axes.set(xlabel=_AXES["depth"], ylabel=_AXES["level"])
            axes.label_outer()
    figure.colorbar(image, ax=grid, label="error of the log evidence (nats)", format="{x:g}")
    return figure


def plot_hard_cases(cases: dict[str, xr.Dataset], close: float) -> Figure:
    """Each data set's error under EP and corrected EP."""
    figure = new_figure(9, 5.5)
    axes = figure.subplots()
    axes.axvspan(-close, close, color=PALE, label=f"within {close}")
    for shift, method in ((-0.17, "ep"), (0.17, "ep-corrected")):
        errors = np.array([case["error"].sel({"method": method}) for case in cases.values()])
        rows = np.indices(errors.shape)[0] + shift
        axes.scatter(errors, rows, s=12, label=method, **_STYLES[method])
    axes.set_xscale("symlog", linthresh=0.1)
    axes.set_xticks(ticks := [-1, -0.3, -0.1, -0.05, 0, 0.05, 0.1, 0.3], map("{:g}".format, ticks))
    axes.set_yticks(range(len(cases)), cases)
    axes.invert_yaxis()
    axes.set_xlabel("error of the log evidence (nats)")
    open_frame(axes)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def plot_axes(lines: dict[str, xr.Dataset]) -> Figure:
    """Error and cost as one factor at a time leaves the centre."""
    figure = new_figure(11, 6)
    grid = figure.subplots(2, len(lines), sharex="col", sharey="row")
    for (errors, costs), (axis, line) in zip(grid.T, lines.items(), strict=True):
        x = line[axis].values
        floor = (line["se"].sel({"method": "exact"}) ** 2).mean("replicate") ** 0.5
        errors.fill_between(x, 0.004, floor, color=PALE, label="standard error of exact")
        for method, style in _STYLES.items():
            own = line.sel({"method": method})
            if method != "exact":
                errors.plot(x, (own["error"] ** 2).mean("replicate") ** 0.5, ms=5, lw=1, **style)
            costs.plot(x, own["cpu_seconds"].median("replicate"), ms=5, lw=1, label=method, **style)
        for axes in (errors, costs):
            axes.set(xscale="log", yscale="log")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.minorticks_off()
            open_frame(axes)
        costs.set_xticks(x, [f"{value:g}" for value in x])
        costs.set_xlabel(_AXES[axis])
    grid[0, 0].set_ylabel("root mean square error (nats)")
    grid[1, 0].set_ylabel("CPU seconds")
    keys = [key for axes in grid[::-1, 0] for key in axes.get_legend_handles_labels()[0]]
    figure.legend(handles=keys, loc="outside lower center", ncols=5, frameon=False, fontsize=9)
    return figure


def plot_effects(cube: xr.Dataset) -> Figure:
    """What is left of the error in a Bayes factor, and in an inclusion probability."""
    figure = new_figure(11, 3.7)
    *factors, inclusion = figure.subplots(1, 3)
    exact = cube["inclusion"].sel({"method": "exact", "term": "CODE"}).values.ravel()
    for method, colour in (("laplace:eb", SKY), ("laplace", RED), ("ep", BLUE)):
        own, style = cube.sel({"method": method}), {"color": colour, "s": 9, "label": method}
        for axes, term in zip(factors, ("CG", "CODE"), strict=True):
            axes.scatter(own["error"], own["log_bayes_factor_error"].sel(term=term), **style)
            axes.set(xlabel="error of the log evidence", ylabel=f"error of log BF for {term}")
        inclusion.scatter(exact, own["inclusion_error"].sel(term="CODE").values.ravel(), **style)
    inclusion.set(xlabel="exact inclusion probability of CODE", ylabel="its error")
    for axes in (*factors, inclusion):
        axes.axhline(0, color=DARK, lw=0.6, zorder=0)
        open_frame(axes)
    keys = inclusion.get_legend_handles_labels()
    figure.legend(*keys, loc="outside lower center", ncols=3, frameon=False, markerscale=2)
    return figure
