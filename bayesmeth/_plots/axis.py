"""A horizontal axis that lays chromosomes end to end and cuts out long empty stretches."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bayesmeth._plots.canvas import GREY, plain

_LONG_GAP = 0.1  # of the whole length
_SPACER = 0.015
_MOST_DIVIDERS = 60
_TICKS_IN_ALL = 9
_CHARACTERS_IN_ALL = 120


class GenomeAxis:
    """`x` is each site's place on the axis, and `stretch` numbers the unbroken parts."""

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
