"""The sites of a command: read, annotated and selected, and held in memory or on disk."""

import math
import pickle
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from bayesmeth._errors import InputError, warn
from bayesmeth._files import Scratch
from bayesmeth.io.annotate import annotate, annotate_part, can_annotate
from bayesmeth.io.columns import STANDARD
from bayesmeth.io.names import UNKNOWN
from bayesmeth.io.read import (
    FilePath,
    Repeats,
    SiteFilter,
    as_path,
    concatenate,
    gathered,
    iter_chunks,
    joined_columns,
    natural_order,
    remarked,
)
from bayesmeth.io.reference import chromosome_sizes

GROUP_SITES = 1_000_000
BAND_SITES = 500_000
_FILES = ("annotation", "fasta", "genes")
_FACTS = ("all_cg", "control", "chrom_sizes")  # what the user knows, and the file does not say
_FEWEST_CONTROL_READS, _MOST_UNCONVERTED = 200, 0.2


def load_sites(path: FilePath, *, covariates: bool = True, **source: Any) -> pd.DataFrame:
    """`source` holds keywords of `read_sites` and `annotate`, and those of `open_sites`.

    Sites are annotated if a file asks for it, or if `covariates` does and they have positions.
    """
    if covariates or any(map(source.get, (*_FILES, *_FACTS))):
        return cast(pd.DataFrame, open_sites(path, math.inf, **source))
    options = {name: value for name, value in source.items() if name not in (*_FILES, *_FACTS)}
    return gathered(list(iter_chunks(path, **options)))


def open_sites(
    path: FilePath,
    most: float,
    *,
    all_cg: bool = False,
    control: str | None = None,
    chrom_sizes: str | None = None,
    **source: Any,
) -> "pd.DataFrame | Spool":
    """As `load_sites`, but a file of over `most` rows is spooled.

    The sites of the unmethylated `control` are left out, and give ``attrs["error_rate"]``.
    """
    if chrom_sizes:
        chromosome_sizes(chrom_sizes := as_path(chrom_sizes))  # so that a fault shows early
    counted = np.zeros(2)
    if control and source.get("region"):
        source["region"] = [*source["region"], control]
    sites = _opened(path, most, partial(_told, all_cg, control, counted), source)
    if control:
        rate = _error_rate(sites.attrs["path"], control, *counted)
        remark = f"{rate:.2%} of the {counted[1]:,.0f} reads of {control} are unconverted"
        sites.attrs = remarked(sites.attrs, remark) | {"error_rate": rate}
    sites.attrs |= {"chrom_sizes": chrom_sizes} if chrom_sizes else {}
    return sites


def _told(
    all_cg: bool, control: str | None, counted: np.ndarray, chunks: Iterable[pd.DataFrame]
) -> Iterator[pd.DataFrame]:
    """The chunks without the control, whose methylated and total reads are added to `counted`."""
    any_left = False
    for chunk in chunks:
        path = chunk.attrs["path"]
        if control:
            if not {"chrom", "pos", "methylated", "total"} <= set(chunk):
                raise InputError(f"--control needs chromosomes, positions and counts in {path}")
            own = SiteFilter(control).apply(chunk, path)
            counted += own[["methylated", "total"]].sum().to_numpy(float)
            chunk = chunk.drop(index=own.index)
            chunk["chrom"] = chunk["chrom"].cat.remove_unused_categories()
        if all_cg:
            labels = chunk.get("context", pd.Series())
            if (other := labels.notna() & ~labels.isin(["CG", UNKNOWN])).any():
                raise InputError(
                    f"{path}, {chunk.index.name} {other.idxmax()}: this site is "
                    f"{labels[other.idxmax()]}; write --context CG in place of --all-cg"
                )
            chunk["context"] = pd.Categorical.from_codes(np.zeros(len(chunk), np.int8), ["CG"])
        if len(chunk):
            any_left = True
            yield chunk
    if not any_left:
        raise InputError(f"no sites are left beside those of --control {control}; choose others")


def _error_rate(path: str, control: str, methylated: float, total: float) -> float:
    """The posterior mean under Jeffreys' prior."""
    if total < _FEWEST_CONTROL_READS:
        raise InputError(
            f"{path} has {total:,.0f} reads on the control {control}, and the rate of failed "
            f"conversion needs {_FEWEST_CONTROL_READS}; check the name, or give --error-rate"
        )
    if (rate := (methylated + 0.5) / (total + 1)) > _MOST_UNCONVERTED:
        raise InputError(
            f"{rate:.0%} of the reads of {control} in {path} are methylated, so it is no control; "
            "name an unmethylated sequence, such as the chloroplast or lambda"
        )
    return float(rate)


def _opened(
    path: FilePath,
    most: float,
    told: Callable[[Iterable[pd.DataFrame]], Iterator[pd.DataFrame]],
    source: dict[str, Any],
) -> "pd.DataFrame | Spool":
    # The context selects last: a reference may supply it, and distances must not depend on it.
    selection = SiteFilter(context=source.pop("context", None))
    files: dict[str, Any] = {name: source.pop(name, None) or None for name in _FILES}
    chunks, held, n_rows = told(iter_chunks(path, **source)), [], 0
    for chunk in chunks:
        held.append(chunk)
        if (n_rows := n_rows + len(chunk)) > most:
            first = (held.pop(0) for _ in range(len(held)))
            return Spool(chain(first, chunks), selection, files)
    sites = gathered(held)
    if any(files.values()) or can_annotate(sites):
        sites = annotate(sites, **files)
    if not selection.context:
        return sites

    attrs = sites.attrs
    sites = selection.apply(sites, attrs["path"]).reset_index(drop=True)
    if sites.empty:
        raise selection.nothing_left(attrs["path"])
    for name in sites.select_dtypes("category"):
        sites[name] = sites[name].cat.remove_unused_categories()
    sites.attrs = _with_selection(attrs, selection) | {
        "candidates": [name for name in attrs.get("candidates", []) if sites[name].nunique() > 1]
    }
    return sites


def _with_selection(attrs: dict[Any, Any], selection: SiteFilter) -> dict[Any, Any]:
    options = attrs["options"] | {"context": selection.context}
    return remarked(attrs, *selection.remarks) | {"options": options}


@contextmanager
def spilling() -> Iterator[None]:
    """Around whatever writes sites to a scratch folder."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot keep the sites in {tempfile.tempdir or 'a scratch folder'}: {error.strerror}; "
            "set TMPDIR to a folder with room for about 200 bytes a site"
        ) from None


def narrowest(values: np.ndarray) -> np.ndarray:
    """Whole numbers in the smallest type that holds them. Others stay as they are."""
    if values.dtype.kind not in "iuf" or not len(values):
        return values
    low, high = values.min(), values.max()
    for kind in (np.int8, np.int16, np.int32):
        if np.iinfo(kind).min <= low and high <= np.iinfo(kind).max:
            narrow = values.astype(kind)
            return narrow if np.array_equal(narrow, values) else values
    return values


def assign_groups(sizes: Mapping[Any, int]) -> dict[Any, int]:
    """Chromosomes in order, in groups of at least GROUP_SITES sites."""
    groups, number, filled, left = {}, 0, 0, sum(sizes.values())
    for label, size in sizes.items():
        if filled >= GROUP_SITES and left >= GROUP_SITES // 4:
            number, filled = number + 1, 0
        groups[label], filled, left = number, filled + size, left - size
    return groups


def count_labels(column: pd.Series | None) -> Counter[Any]:
    """The levels that occur, in their order, if the column is a factor."""
    if column is None or not isinstance(column.dtype, pd.CategoricalDtype):
        return Counter()
    return +Counter(column.value_counts(sort=False).to_dict())


class SiteTable:
    """Sites in memory. The same methods serve those on disk, in `Spool`."""

    spooled = False
    reported = False  # whether a report will follow, for which a selection leaves its `best_fit`
    threads = 1  # that the fit had, and that writing may use

    def __init__(self, sites: pd.DataFrame, chrom: pd.Series | None) -> None:
        self.attrs, self.n_sites = sites.attrs, len(sites)
        self.best_fit: Any = None
        self.estimates: dict[str, np.ndarray] = {}
        self._sites = sites
        self._group = np.arange(len(sites), dtype=np.int32) // GROUP_SITES
        if chrom is not None:
            codes = pd.factorize(chrom, use_na_sentinel=False)[0]
            numbers = assign_groups(dict(enumerate(np.bincount(codes).tolist())))
            self._group = np.array(list(numbers.values()), dtype=np.int32)[codes]

    def __len__(self) -> int:
        return self.n_sites

    def close(self) -> None:
        """Remove whatever it keeps on disk."""

    def counts(self, name: str) -> Counter[Any]:
        return count_labels(self._sites.get(name))

    def _rows(self, together: bool) -> Iterator[slice | np.ndarray]:
        if together:
            yield slice(None)
            return
        for number in range(self._group.max() + 1):
            rows = np.flatnonzero(self._group == number)
            yield slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows

    def groups(self, *, together: bool) -> Iterator[pd.DataFrame]:
        """Whole chromosomes, with their rows in input order; or `together`, all as one group."""
        return (self._sites.iloc[rows] for rows in self._rows(together))

    def keep(self, estimates: Iterable[Mapping[str, np.ndarray]], *, together: bool) -> None:
        """Take new columns for each of `groups`."""
        for rows, columns in zip(self._rows(together), estimates, strict=True):
            for name, values in columns.items():
                if name not in self.estimates:
                    self.estimates[name] = np.empty(self.n_sites, values.dtype)
                self.estimates[name][rows] = values

    def whole(self) -> pd.DataFrame:
        return self._sites

    def bands(self) -> Iterator[tuple[pd.DataFrame, Mapping[str, np.ndarray]]]:
        """The sites and what was kept of them, in input order."""
        for first in range(0, self.n_sites, BAND_SITES):
            rows = slice(first, first + BAND_SITES)
            yield self._sites.iloc[rows], {k: v[rows] for k, v in self.estimates.items()}


class ColumnType:
    """The type that a column has over all parts of a file: numbers, a factor, or other text."""

    def __init__(self, column: pd.Series) -> None:
        self._name, self._dtype, self.counts = column.name, column.dtype, count_labels(column)
        self._levels = list(column.cat.categories) if self.counts else []
        self._ends = {column.min(), column.max()} if self._dtype.kind in "biuf" else set()
        self._is_text = not self._ends and column.notna().any()

    @property
    def varies(self) -> bool:
        return len(self._ends) > 1

    def merged(self, other: "ColumnType") -> "ColumnType":
        """Widened to hold `other` too. A column is text if any part of it is."""
        self._ends |= other._ends
        self.counts += other.counts
        if self._levels and other._levels:
            self._levels = _interleaved(self._levels, other._levels)
            if self._name in STANDARD:
                self._levels.sort(key=natural_order)
        elif other._is_text and (self._levels or not self._is_text):
            self._dtype, self._levels, self._is_text = other._dtype, other._levels, True
        elif not self._is_text and all(isinstance(k._dtype, np.dtype) for k in (self, other)):
            self._dtype = np.result_type(self._dtype, other._dtype)
        return self

    def of(self, column: pd.Series | None, index: pd.Index) -> pd.Series:
        """A part lacks only an indicator that none of its sites has, or labels it cannot know."""
        if column is None:
            column = pd.Series(np.nan if self._is_text else 0, index)
        if self._levels:
            used = [level for level in self._levels if self.counts[level]]
            return column.astype("category").cat.set_categories(used)
        if self._is_text and column.dtype.kind in "biuf":
            return column.astype(str).where(column.notna())
        return column.astype(self._dtype)


def _interleaved(levels: list[Any], others: list[Any]) -> list[Any]:
    """Both orders are kept, as the first level is a factor's baseline."""
    known, merged = set(levels), []
    waiting: list[Any] = []
    before: dict[Any, list[Any]] = {}
    for level in others:
        if level in known:
            before[level], waiting = waiting, []
        else:
            waiting.append(level)
    for level in levels:
        merged += [*before.get(level, ()), level]
    return merged + waiting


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


class Spool(SiteTable):
    """A file too large for memory, kept in a scratch folder and annotated there.

    Rows wait in cells, each of one group of chromosomes and one band of the input. So they can be
    read by chromosome for the model, and in their own order for the outputs, however it is sorted.
    """

    spooled = True

    def __init__(
        self, chunks: Iterable[pd.DataFrame], selection: SiteFilter, files: Mapping[str, Any]
    ) -> None:
        with spilling():
            self._scratch = Scratch()
        folder = self._scratch.path
        self.best_fit, self.estimates, self.n_sites = None, {}, 0
        self._cells, self._kept = _Cells(folder / "sites"), _Cells(folder / "estimates")
        self._types: dict[str, Any] = {}
        raw, sizes, n_rows = self._read(chunks, folder)
        attrs, repeats, annotating = self.attrs, Repeats(), None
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
        repeats.warn(attrs["path"], sizes)
        if not self.n_sites:
            raise selection.nothing_left(attrs["path"])
        self._finish(selection, n_rows - sum(sizes.values()) if sizes else 0)

    def close(self) -> None:
        self._scratch.remove()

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
            known, kind = self._types.get(str(name)), ColumnType(column)
            self._types[str(name)] = kind.merged(known) if known else kind
        return sites

    def _finish(self, selection: SiteFilter, n_added: int) -> None:
        offered = self.attrs.get("candidates", [])
        self.attrs["candidates"] = [name for name in offered if self._types[name].varies]
        if offered and not self.attrs["candidates"]:
            warn("no covariate from the annotation varies among these sites; check its assembly")
        if n_added:
            self.attrs = remarked(self.attrs, f"{n_added:,} uncovered cytosines added")
        if selection.context:
            self.attrs = _with_selection(self.attrs, selection)

    def counts(self, name: str) -> Counter[Any]:
        return self._types[name].counts if name in self._types else Counter()

    def _frame(self, cells: list[pd.DataFrame]) -> pd.DataFrame:
        cells = [
            pd.DataFrame(
                {name: kind.of(cell.get(name), cell.index) for name, kind in self._types.items()},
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
    """Cells in input order as one frame."""
    index = pd.Index(np.concatenate([cell.index for cell in cells]))
    columns = {name: column.array for name, column in joined_columns(cells).items()}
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
