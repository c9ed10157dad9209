"""Figures of fits and selections, and the choice among all figures."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from bayesmeth._arguments import one_of
from bayesmeth._errors import InputError
from bayesmeth.io.names import UNKNOWN
from bayesmeth.io.read import SiteFilter, natural_order
from bayesmeth.results.difference_plots import plot_region, plot_samples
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
from bayesmeth.results.method_plots import plot_benchmark, plot_comparison
from bayesmeth.results.run import FinishedRun, kind_of


def plot(
    result: Any, kind: str, *, sites: pd.DataFrame | None = None, region: str | None = None
) -> Figure:
    """Draw a result. The figure is independent of pyplot; save it with its `savefig`.

    Parameters
    ----------
    result
        What one of the functions below returned, or what `load` read.
    kind
        For `fit` and `select`: "sites" (reads, naive and posterior levels along the genome) or
        "correlation" (of the covariates). For `select` and `mjmcmc`: "inclusion", "models" (the
        best ones) or "trace" (what the search found as it went on). For a `select` among latent
        structures: "structures". For `compare`: "comparison". For `benchmark`: "benchmark".
        For `diff`: "samples" (their clustering and depth) or "region" (every sample's levels).
    sites
        The table that the result came from, for "sites" and "correlation".
    region
        For "sites": "chr1" or "chr1:1000-2000". Over 3,000 sites are averaged in windows.
        For "region": such a place, by default that of the best region.

    Examples
    --------
    >>> result = bm.mjmcmc(lambda terms: terms.sum(), 3, seed=1)
    >>> bm.plot(result, "inclusion").savefig("inclusion.png")
    """
    # Plots of a result alone: the function, the kinds of result it takes, and what makes those.
    of_search = ("selection", "search"), "select or mjmcmc"
    of_result: dict[str, tuple[Any, tuple[str, ...], str]] = {
        "inclusion": (plot_inclusion, *of_search),
        "models": (plot_models, *of_search),
        "structures": (plot_structures, ("selection",), "select"),
        "trace": (plot_trace, *of_search),
        "comparison": (plot_comparison, ("comparison",), "compare"),
        "benchmark": (plot_benchmark, ("benchmark",), "benchmark"),
        "samples": (plot_samples, ("diff",), "diff"),
        "region": (lambda result: plot_region(result, region), ("diff",), "diff"),
    }
    one_of("kind", kind, ("sites", "correlation", *of_result))
    if region is not None and kind not in ("sites", "region"):
        raise InputError(f"a region belongs to the plot 'sites', not to {kind!r}")
    if kind in of_result:
        draw, kinds, makers = of_result[kind]
        if kind_of(result) not in kinds:
            raise InputError(f"the plot {kind!r} needs a result of {makers}")
        return draw(result)
    if sites is None:
        raise InputError(f"the plot {kind!r} needs the table that was fitted; give it as sites=")
    run = FinishedRun(result, sites)
    return plot_sites(run, region) if kind == "sites" else plot_correlation(run)


# Reads, naive proportions and the posterior along the genome: by site, or by window if many.

MOST_SINGLE_SITES = 3000
_WINDOWS = 400
_SITES_A_WINDOW = 25
_MOST_PANELS = 4
_STRAY_SHARE = 0.01  # So few sites of unknown context get no panel.
_MOST_LINES = 60  # Beyond this many stretches, one line runs through them all.


def plot_sites(run: FinishedRun, region: str | None = None) -> Figure:
    sites, label = _frame(run, region)
    axis = GenomeAxis(pd.Categorical(sites["chrom"]), sites["position"].to_numpy())
    stretch = axis.stretch if axis.stretch.max() < _MOST_LINES else 0
    sites = sites.assign(x=axis.x, stretch=stretch).sort_values("x", kind="stable")
    groups = list(sites.groupby("context", observed=True, dropna=False))
    stray = _STRAY_SHARE * len(sites)
    groups = [(name, group) for name, group in groups if name != UNKNOWN or len(group) > stray]
    if not 1 < len(groups) <= _MOST_PANELS:
        groups = [("", sites)]
    level = run.model.response.level
    with_reads = level.is_probability
    width = None
    if len(sites) > MOST_SINGLE_SITES:
        width = float(f"{axis.length / min(_WINDOWS, len(sites) // _SITES_A_WINDOW):.2g}")

    n_panels = len(groups) + with_reads
    figure = new_figure(11, 1.3 + max(1.5 * n_panels, 3))
    panels = list(figure.subplots(n_panels, sharex=True, squeeze=False)[:, 0])
    if with_reads:
        _draw_reads(panels[0], sites, width, getattr(run.model.response, "min_trials", 1))
    for axes, (context, group) in zip(panels[with_reads:], groups, strict=True):
        _draw_levels(axes, group, width)
        axes.set_ylabel(f"{plain(context, 12)} {level.name}".strip())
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


def busiest_region(run: FinishedRun, n_sites: int = 1000) -> str | None:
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


def _frame(run: FinishedRun, region: str | None) -> tuple[pd.DataFrame, str]:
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
        selection = SiteFilter(region)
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
        label = f"fewest reads fitted: {min_trials}"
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


_LONG_GAP = 0.1  # of the whole length
_SPACER = 0.015
_MOST_DIVIDERS = 60
_TICKS_IN_ALL = 9
_CHARACTERS_IN_ALL = 120


class GenomeAxis:
    """A horizontal axis that lays chromosomes end to end and cuts out long empty stretches.

    `x` is each site's place on the axis, and `stretch` numbers the unbroken parts.
    """

    def __init__(self, chrom: pd.Categorical, position: np.ndarray) -> None:
        order = np.lexsort((position, chrom.codes))
        codes, ordered = chrom.codes[order], position[order]
        same, gaps = np.diff(codes) == 0, np.diff(ordered)
        # Among a few sites every gap is a large share, so a long one must also be unusual.
        long_gap = max(_LONG_GAP * gaps[same].sum(), 20 * np.median(gaps)) if same.any() else 0
        begins = np.append(True, ~same | (gaps > long_gap))
        first = np.flatnonzero(begins)
        self._start, self._end = ordered[first], ordered[np.append(first[1:], len(order)) - 1]
        self._names = np.asarray(chrom.categories.astype(str))[codes[first]]

        lengths = self._end - self._start
        self._spacer = (lengths.sum() or 1.0) * min(_SPACER, 0.3 / len(first))
        self._offset = np.cumsum(lengths + self._spacer) - lengths - self._spacer / 2
        self.length = float((lengths + self._spacer).sum())
        self.stretch = np.empty(len(order), np.intp)
        self.stretch[order] = np.cumsum(begins) - 1
        self.x = position - self._start[self.stretch] + self._offset[self.stretch]

    def draw(self, panels: list[Axes], label: str) -> None:
        """Dividers on all panels, names above the first and positions below the last."""
        for axes in panels:
            axes.set_xlim(0, self.length)
            if len(self._offset) <= _MOST_DIVIDERS:
                for edge in self._offset[1:] - self._spacer / 2:
                    axes.axvline(edge, color=GREY, linewidth=0.6)
        ticks = dict(self._ticks())
        panels[-1].set_xticks(list(ticks), [f"{value:,.10g}" for value in ticks.values()])
        n_names = len(set(self._names))
        panels[-1].set_xlabel(plain(label) + f" ({n_names:,} chromosomes)" * (n_names > 1))
        if names := dict(self._titles()):
            top = panels[0].secondary_xaxis("top")
            top.set_xticks(list(names), list(names.values()))
            top.tick_params(length=0)
            top.spines["top"].set_visible(False)

    def _ticks(self) -> list[tuple[float, float]]:
        ticks: list[tuple[float, float]] = []
        room = self.length * (len(f"{self._end.max():,.10g}") + 2) / _CHARACTERS_IN_ALL
        for start, end, offset in zip(self._start, self._end, self._offset, strict=True):
            share = (end - start + self._spacer) / self.length
            if share * self.length < 1.2 * room:
                continue
            bins = max(round(share * _TICKS_IN_ALL), 2)
            locator = MaxNLocator(bins, steps=[1, 2, 5, 10], integer=end - start > 1)
            for value in locator.tick_values(start, end) if end > start else [start]:
                x = value - start + offset
                if start <= value <= end and (not ticks or x - ticks[-1][0] >= room):
                    ticks.append((x, value))
        return ticks

    def _titles(self) -> list[tuple[float, str]]:
        """The chromosomes whose names fit above them."""
        spans = pd.DataFrame({"low": self._offset, "high": self._offset + self._end - self._start})
        spans = spans.groupby(self._names, sort=False).agg({"low": "min", "high": "max"})
        return [
            ((low + high) / 2, plain(name, 20))
            for name, low, high in spans.itertuples()
            if name
            and (high - low + self._spacer) / self.length >= min(len(name), 20) / _CHARACTERS_IN_ALL
        ]


# Correlations between the covariates' columns, over the fitted sites.

_MOST_COLUMNS = 40
_MOST_WITH_NUMBERS = 20


def plot_correlation(run: FinishedRun) -> Figure:
    design = run.design
    if len(design.columns) < 2:
        raise InputError("a correlation needs two covariates; add terms to the formula")
    shown = np.arange(len(design.columns))
    if not run.is_fit:
        inclusion = run.result["inclusion"].values[design.term_of_column]
        shown = np.argsort(-inclusion, kind="stable")
    shown = np.sort(shown[:_MOST_COLUMNS])
    matrix = _correlations(design.x[np.ix_(design.fitted, shown)])
    names = [plain(design.columns[index], 24) for index in shown]

    side = min(0.36 * len(names), 8) + 1.5 + 0.07 * max(map(len, names))
    figure = new_figure(side + 1.5, side)
    figure.set_layout_engine("compressed")  # The default crops labels beside a square image.
    axes = figure.subplots()
    colours = colormaps["RdBu_r"].with_extremes(bad=PALE)
    image = axes.imshow(matrix, cmap=colours, vmin=-1, vmax=1)
    axes.set_xticks(range(len(names)), names, rotation=90)
    axes.set_yticks(range(len(names)), names)
    axes.tick_params(length=0, labelsize=9)
    axes.spines[:].set_visible(False)
    for (row, column), value in np.ndenumerate(matrix):
        if len(names) <= _MOST_WITH_NUMBERS and row != column and abs(value) >= 0.1:
            colour = "white" if abs(value) > 0.6 else DARK
            axes.text(column, row, f"{value:.2f}", ha="center", va="center", size=7, color=colour)
    if len(names) < len(design.columns):
        axes.set_title(f"{len(names)} of {len(design.columns):,} columns", size=10)
    label = "correlation" + " (grey: constant)" * bool(np.isnan(matrix).any())
    figure.colorbar(image, shrink=0.7, label=label, ticks=[-1, -0.5, 0, 0.5, 1])
    return figure


def _correlations(x: np.ndarray) -> np.ndarray:
    """NaN for a constant column."""
    centred = x - x.mean(axis=0)
    products = centred.T @ centred
    norms = np.where(np.ptp(x, axis=0) > 0, np.sqrt(np.diag(products)), np.nan)
    return products / np.outer(norms, norms)


# What a search found: inclusion probabilities, the best models, and its progress.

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
