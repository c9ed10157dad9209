"""A file of sites too large for memory, kept in a scratch folder and annotated there.

Rows wait in cells, each of one group of chromosomes and one band of the input. So they can be read
by chromosome for the model, and in their own order for the outputs, however the file is sorted.
"""

import pickle
import shutil
import tempfile
import weakref
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmeth._data.annotate import annotate_part, can_annotate
from bayesmeth._data.checks import Repeats, warn_of_spellings
from bayesmeth._data.groups import (
    BAND_SITES,
    GROUP_SITES,
    Table,
    assign_groups,
    narrowest,
    spilling,
)
from bayesmeth._data.kinds import Kind
from bayesmeth._data.load import complete, with_selection
from bayesmeth._data.read import FilePath, concatenate, gathered, iter_chunks, joined
from bayesmeth._data.selection import Choice, Selection
from bayesmeth._errors import warn


class _Cells:
    """Frames whose index is the row in the input."""

    def __init__(self, folder: Path) -> None:
        with spilling():
            folder.mkdir()
        self._folder = folder
        self.keys: list[tuple[int, int]] = []  # (group, band)

    def put(self, group: int, frame: pd.DataFrame) -> None:
        rows = frame.index.to_numpy()
        bands = np.arange(rows[0] // BAND_SITES, rows[-1] // BAND_SITES + 2)
        bounds = np.searchsorted(rows, bands * BAND_SITES)
        for band, start, stop in zip(bands.tolist(), bounds, bounds[1:], strict=False):
            if stop > start:
                cell = frame.iloc[start:stop]
                cell.attrs = {}
                self.keys.append((group, band))
                with spilling(), self._path(len(self.keys) - 1).open("wb") as file:
                    pickle.dump(cell, file, pickle.HIGHEST_PROTOCOL)

    def numbers(self, axis: int) -> list[int]:
        return sorted({key[axis] for key in self.keys})

    def get(self, axis: int, number: int, *, last_time: bool = False) -> list[pd.DataFrame]:
        """The cells of one group (axis 0) or one band (axis 1)."""
        cells = []
        for path in (self._path(i) for i, key in enumerate(self.keys) if key[axis] == number):
            cells.append(pickle.loads(path.read_bytes()))  # only what `put` has just written
            if last_time:
                path.unlink()
        return cells

    def _path(self, index: int) -> Path:
        return self._folder / str(index)


class Spool(Table):
    """`chunks` are those of `iter_chunks`. The other arguments are those of `load_sites`."""

    spooled = True

    def __init__(
        self, chunks: Iterable[pd.DataFrame], context: Choice, files: Mapping[str, Any]
    ) -> None:
        with spilling():
            folder = Path(tempfile.mkdtemp(prefix="bayesmeth-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.best_fit, self.estimates, self.n_sites = None, {}, 0
        self._cells, self._kept = _Cells(folder / "sites"), _Cells(folder / "estimates")
        self._kinds: dict[str, Any] = {}
        raw, sizes, n_rows = self._read(chunks, folder)
        attrs, selection, annotating = self.attrs, Selection(context=context), None
        repeats = Repeats()
        warn_of_spellings(sizes, attrs["path"])
        for group in raw.numbers(0):
            sites = _stacked(raw.get(0, group, last_time=True))
            sites.attrs, rows = attrs, sites.index.to_numpy()
            repeats.add(sites)
            if annotating is None:
                annotating = any(files.values()) or can_annotate(sites)
            if annotating:
                sites = annotate_part(sites, sizes, **files)
                added = np.sum(sites.index >= len(rows))  # uncovered cytosines, which go last
                sites.index = pd.Index(np.append(rows, n_rows + np.arange(added))[sites.index])
                n_rows += int(added)
                self.attrs, sites.attrs = sites.attrs, {}
            if len(sites := selection.apply(sites, attrs["path"])):
                self.n_sites += len(sites)
                self._cells.put(group, self._noted(sites))
            del sites
        repeats.warn(attrs["path"])
        if not self.n_sites:
            raise selection.nothing_left(attrs["path"])
        self._finish(attrs, selection, n_rows - sum(sizes.values()) if sizes else 0)

    def _read(self, chunks: Iterable[pd.DataFrame], folder: Path) -> tuple[_Cells, Any, int]:
        """The rows by group, the number on each chromosome, and their total."""
        bands, n_rows = _Cells(folder / "read"), 0
        sizes: Counter[str] = Counter()
        for band in _bands(chunks):
            self.attrs, band.index = band.attrs, pd.RangeIndex(n_rows, n_rows + len(band))
            if "chrom" in band:
                counts = band["chrom"].value_counts()
                sizes.update({name: int(counts[name]) for name in band["chrom"].dropna().unique()})
            bands.put(0, _narrowed(band))
            n_rows += len(band)
        grouped, numbers = _Cells(folder / "grouped"), assign_groups(sizes)
        for number in bands.numbers(1):
            band = _stacked(bands.get(1, number, last_time=True))
            group = band.index.to_numpy() // GROUP_SITES
            if sizes:
                chrom = band["chrom"].cat
                group = np.array([*(numbers.get(c, 0) for c in chrom.categories), 0])[chrom.codes]
            for each in np.unique(group).tolist():
                grouped.put(each, band[group == each])
        return grouped, dict(sizes), n_rows

    def _noted(self, sites: pd.DataFrame) -> pd.DataFrame:
        """Widen each column's type over the file to hold this group's."""
        sites = _narrowed(sites)
        for name, column in sites.items():
            known, kind = self._kinds.get(str(name)), Kind(column)
            self._kinds[str(name)] = kind.merged(known) if known else kind
        return sites

    def _finish(self, read: Mapping[str, Any], selection: Selection, n_added: int) -> None:
        offered = self.attrs.get("candidates", [])
        self.attrs["candidates"] = [name for name in offered if self._kinds[name].varies]
        if offered and not self.attrs["candidates"]:
            warn("no covariate from the annotation varies among these sites; check its assembly")
        if n_added:
            opening = self.attrs["description"].removesuffix(".")
            self.attrs["description"] = f"{opening}; {n_added:,} uncovered cytosines added."
        if selection.context:
            self.attrs = with_selection(self.attrs, selection)

    def counts(self, name: str) -> Counter[Any]:
        return self._kinds[name].counts if name in self._kinds else Counter()

    def _frame(self, cells: list[pd.DataFrame]) -> pd.DataFrame:
        cells = [
            pd.DataFrame(
                {name: kind.of(cell.get(name), cell.index) for name, kind in self._kinds.items()},
                copy=False,
            )
            for cell in cells
        ]
        frame = pd.concat(cells).sort_index()
        frame.attrs = self.attrs
        return frame

    def groups(self, *, together: bool) -> Iterator[pd.DataFrame]:
        numbers = self._cells.numbers(0)
        for some in [numbers] if together else [[number] for number in numbers]:
            yield self._frame([cell for number in some for cell in self._cells.get(0, number)])

    def keep(self, estimates: Iterable[Mapping[str, np.ndarray]], *, together: bool) -> None:
        indices = (group.index for group in self.groups(together=together))
        for number, (index, columns) in enumerate(zip(indices, estimates, strict=True)):
            self._kept.put(number, pd.DataFrame(columns, index, copy=False))

    def bands(self) -> Iterator[tuple[pd.DataFrame, Mapping[str, np.ndarray]]]:
        for number in self._cells.numbers(1):
            kept = pd.concat(self._kept.get(1, number)).sort_index()
            estimates = {str(name): column.to_numpy() for name, column in kept.items()}
            yield self._frame(self._cells.get(1, number)), estimates

    def whole(self) -> pd.DataFrame:
        """All the sites, as `load_sites` gives them."""
        sites = next(self.groups(together=True))
        wide = {name: np.int64 for name, column in sites.items() if column.dtype.kind == "i"}
        return sites.astype(wide).reset_index(drop=True)


def _narrowed(sites: pd.DataFrame) -> pd.DataFrame:
    columns = {
        name: narrowest(column.to_numpy()) if isinstance(column.dtype, np.dtype) else column.array
        for name, column in sites.items()
    }
    return pd.DataFrame(columns, sites.index, copy=False)


def _stacked(cells: list[pd.DataFrame]) -> pd.DataFrame:
    """Cells in input order as one frame. They are emptied, to spare memory."""
    index = pd.Index(np.concatenate([cell.index for cell in cells]))
    columns = {}
    for name in dict.fromkeys(name for cell in cells for name in cell.columns):
        parts = [c.pop(name) if name in c else pd.Series(np.nan, c.index) for c in cells]
        columns[name] = joined(parts).array
    return _narrowed(pd.DataFrame(columns, index, copy=False))


def _bands(chunks: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    held: list[pd.DataFrame] = []
    for chunk in chunks:
        held.append(chunk)
        if sum(map(len, held)) >= BAND_SITES:
            yield concatenate(held)
            held = []
    if held:
        yield concatenate(held)


def open_sites(path: FilePath, most: int, **source: Any) -> pd.DataFrame | Spool:
    """As `load_sites` with the keywords `source`, but a file of over `most` rows is spooled."""
    context = source.pop("context", None)
    files = {name: source.pop(name, None) or None for name in ("annotation", "fasta", "genes")}
    Selection(context=context)  # A mistake in it should not wait for the reading.
    chunks, held = iter_chunks(path, **source), []
    for chunk in chunks:
        held.append(chunk)
        if sum(map(len, held)) > most:
            first = (held.pop(0) for _ in range(len(held)))
            return Spool(chain(first, chunks), context, files)
    return complete(gathered(held), context=context, **files)
