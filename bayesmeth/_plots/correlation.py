"""Correlations between the covariates' columns, over the fitted sites."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from bayesmeth._errors import InputError
from bayesmeth._plots.canvas import DARK, PALE, new_figure, plain
from bayesmeth._plots.run import Run

_MOST_COLUMNS = 40
_MOST_WITH_NUMBERS = 20


def plot_correlation(run: Run) -> Figure:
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
