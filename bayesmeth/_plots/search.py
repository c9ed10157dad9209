"""What a search found: inclusion probabilities, the best models, and its progress."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from bayesmeth._errors import InputError
from bayesmeth._plots.canvas import (
    BLUE,
    DARK,
    GREEN,
    GREY,
    ORANGE,
    PALE,
    new_figure,
    open_frame,
    plain,
)

_MOST_TERMS = 40
_MOST_MODELS = 12
_MOST_POINTS = 2000
_LONGEST_NAME = 48


def plot_inclusion(selection: xr.Dataset) -> Figure:
    terms = _likeliest(selection)
    names = ("inclusion", "inclusion_mcmc", "inclusion_prior")
    columns = [selection[name].values[terms] if name in selection else None for name in names]
    found = selection["discovered"].values[terms] if "discovered" in selection else None
    labels = [plain(term, _LONGEST_NAME) for term in selection["term"].values[terms]]
    figure = _bars(labels, columns, "inclusion probability", found)
    if len(terms) < selection.sizes["term"]:
        title = f"The likeliest {len(terms)} of {selection.sizes['term']:,} terms"
        figure.axes[0].set_title(title, size=10)
    return figure


def plot_structures(selection: xr.Dataset) -> Figure:
    if "structure" not in selection.dims:
        raise InputError("this selection weighed no latent structures; add a [structures] table")
    order = np.argsort(-selection["structure_probability"].values, kind="stable")
    names = (f"structure_{name}" for name in ("probability", "probability_mcmc", "prior"))
    columns = [selection[name].values[order] if name in selection else None for name in names]
    labels = selection["structure"].values[order].tolist()
    return _bars(labels, columns, "probability of the latent structure")


def _bars(
    labels: list[str],
    columns: list[Any],
    quantity: str,
    discovered: np.ndarray | None = None,
) -> Figure:
    """Posterior, visit and prior probabilities; the last two may be None. NaN is a failure."""
    posterior, by_visits, prior = columns
    rows = np.arange(len(labels))
    figure = new_figure(7.5 + 0.06 * max(map(len, labels)), 1.3 + 0.27 * len(rows))
    axes = figure.subplots()
    new = np.zeros(len(rows), bool) if discovered is None else discovered
    for among, colour, label in ((~new, BLUE, "posterior"), (new, GREEN, "posterior, discovered")):
        if among.any():
            axes.barh(rows[among], posterior[among], height=0.7, color=colour, label=label)
    marks = (
        (by_visits, "by the chains' visits", {"marker": "o", "color": ORANGE, "ms": 4}),
        (prior, "prior", {"marker": "|", "color": DARK, "ms": 11}),
    )
    for places, label, style in marks:
        if places is not None:
            axes.plot(places, rows, linestyle="", label=label, clip_on=False, **style)  # type: ignore[arg-type]
    axes.set_yticks(rows, labels)
    values = axes.secondary_yaxis(1.02)
    values.set_yticks(rows, ["failed" if np.isnan(p) else f"{p:.3f}" for p in posterior])
    values.tick_params(length=0)
    values.spines["right"].set_visible(False)
    axes.set(xlim=(0, 1), ylim=(len(rows) - 0.4, -0.6), xlabel=quantity)
    open_frame(axes)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def plot_models(selection: xr.Dataset) -> Figure:
    included = selection["models"].values[:_MOST_MODELS]
    probability = selection["probability"].values[:_MOST_MODELS]
    terms = _likeliest(selection, np.asarray(included.any(axis=0)) if included.any() else None)
    names = [plain(term, 32) for term in selection["term"].values[terms]]
    rows, grid_width = np.arange(len(included)), min(0.35 * len(terms), 8) + 0.5

    figure = new_figure(grid_width + 5, 1.1 + 0.27 * len(rows) + 0.07 * max(map(len, names)))
    grid, bars = figure.subplots(1, 2, sharey=True, width_ratios=[grid_width, 3.5])
    grid.pcolormesh(
        np.arange(len(terms) + 1) - 0.5,
        np.arange(len(rows) + 1) - 0.5,
        included[:, terms],
        cmap=ListedColormap([PALE, BLUE]),
        vmin=0,
        vmax=1,
        edgecolor="white",
    )
    grid.set_xticks(range(len(terms)), names, rotation=90)
    structures = selection.get("model_structure")
    ranks = [
        f"{r + 1}" if structures is None else f"{structures.values[r]}   {r + 1}" for r in rows
    ]
    grid.set_yticks(rows, ranks)
    grid.set(ylabel="model, best first", ylim=(len(rows) - 0.5, -0.5))
    grid.set_title("blue: in the model", size=9)
    grid.spines[:].set_visible(False)
    grid.tick_params(length=0)
    drawn = bars.barh(rows, probability, height=0.7, color=BLUE)
    bars.bar_label(drawn, fmt="%.3f", padding=3, size=9)
    bars.set(xlabel="posterior probability", xlim=(0, 1.2 * probability[0]))
    bars.set_xticks([tick for tick in bars.get_xticks() if tick <= min(1.2 * probability[0], 1)])
    bars.tick_params(left=False)
    open_frame(bars)
    return figure


def plot_trace(selection: xr.Dataset) -> Figure:
    trace = selection["trace"].values
    count = np.unique(np.geomspace(1, len(trace), _MOST_POINTS).round().astype(int))
    figure = new_figure(8, 3)
    axes = figure.subplots()
    share = np.exp(trace[count - 1] - trace[-1])
    axes.plot(count, share, drawstyle="steps-post", color=BLUE, marker="." * (len(trace) < 40))
    axes.axhline(1, color=GREY, linewidth=0.6, linestyle=":")
    if len(trace) > 100:
        axes.set_xscale("log")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="models scored", ylabel="share of all mass found", ylim=(-0.03, 1.05))
    open_frame(axes)
    return figure


def _likeliest(selection: xr.Dataset, among: np.ndarray | None = None) -> np.ndarray:
    if not selection.sizes["term"]:
        raise InputError("this selection has no terms to plot; add some to the formula")
    order = np.argsort(-selection["inclusion"].values.round(6), kind="stable")
    return (order if among is None else order[among[order]])[:_MOST_TERMS]
