"""A design on disk, in order of (segment, position), from which any stretch can be read."""

import ast
import errno
import hashlib
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmeth._core.basis import Candidates
from bayesmeth._core.likelihood import Observations, observations
from bayesmeth._design.build import empty_design, read_response, segments
from bayesmeth._design.columns import Columns, column, levels, numbers
from bayesmeth._design.covariates import (
    MAX_COLUMNS_OF_A_TERM,
    Coding,
    code_terms,
    warn_if_redundant,
)
from bayesmeth._design.design import Design
from bayesmeth._errors import InputError
from bayesmeth.io.sites import narrowest, spilling
from bayesmeth.model.expression import TRANSFORMS, Expression
from bayesmeth.model.formula import FormulaTerm
from bayesmeth.model.spec import Model

Arrays = dict[str | int, np.ndarray]  # by field; a number is a column of x


class _Page(NamedTuple):
    start: int
    stop: int
    fields: dict[str | int, tuple[int, np.dtype]]  # the first byte, and the type


class Store:
    """Pages of sites in one file. A field's type may differ from page to page."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.n_sites = 0
        self._pages: list[_Page] = []

    def append(self, arrays: Mapping[str | int, np.ndarray]) -> None:
        fields = {}
        with spilling(), self.path.open("ab") as file:
            for name, values in arrays.items():
                fields[name] = file.tell(), values.dtype
                file.write(np.ascontiguousarray(values).data)
        self._pages.append(_Page(self.n_sites, self.n_sites + len(values), fields))
        self.n_sites += len(values)

    def around(self, start: int, stop: int) -> "Store":
        """One that knows only the pages of these sites."""
        first = bisect_right(self._pages, start, key=lambda page: page.stop)
        last = bisect_right(self._pages, stop - 1, key=lambda page: page.stop)
        part = Store(self.path)
        part._pages = self._pages[first : last + 1]
        return part

    def read(self, start: int, stop: int, names: Iterable[str | int] | None = None) -> Arrays:
        """Files are read, not mapped, so that they never count as this process's memory."""
        pages, arrays = self.around(start, stop)._pages, {}
        with self.path.open("rb", buffering=0) as file:
            for name in pages[0].fields if names is None else names:
                parts = []
                for page in pages:
                    (byte, kind), begin = page.fields[name], max(start, page.start)
                    file.seek(byte + (begin - page.start) * kind.itemsize)
                    raw = file.read(size := (min(stop, page.stop) - begin) * kind.itemsize)
                    if len(raw) < size:
                        raise OSError(errno.EIO, "the file ends too soon", str(self.path))
                    parts.append(np.frombuffer(raw, kind))
                arrays[name] = np.concatenate(parts)
        return arrays


class Stretch(NamedTuple):
    """Sites of a store that are not yet read."""

    store: Store
    start: int
    stop: int

    def read(self) -> Arrays:
        return self.store.read(self.start, self.stop)

    def portable(self) -> "Stretch":
        return self._replace(store=self.store.around(self.start, self.stop))


# Coding covariates a page at a time, with the result that the whole table would give.
#
# Two things reach across pages: the levels of a factor, and the mean and standard deviation that
# center() and scale() take out.

_ROLE = "formula"


class _Standardiser:
    """center() or scale(). It learns from what passes through it, until it is settled."""

    def __init__(self, *, scales: bool) -> None:
        self._scales = scales
        self.seen: list[tuple[int, float, float, float]] = []
        self._settled: tuple[float, float] | None = None

    def __call__(self, x: Any) -> Any:
        if self._settled:
            return (x - self._settled[0]) / self._settled[1]
        self.seen.append((np.size(x), np.mean(x), np.var(x), np.ptp(x)))
        return x

    def settle(self) -> None:
        counts, means, variances, ranges = np.array(self.seen).T
        mean, sd = counts @ means / counts.sum(), 1.0
        if self._scales and (ranges.any() or np.ptp(means) > 1e-14 * abs(mean)):
            sd = np.sqrt(counts @ (variances + (means - mean) ** 2) / (counts.sum() - 1))
        self._settled = mean, sd


class _Pooled(Expression):
    def __init__(self, original: Expression) -> None:
        self.standardisers: list[_Standardiser] = []  # outer ones first
        super().__init__(original.text, is_name=original.is_name)

    def _transform(self, call: ast.Call) -> Callable[[Any], Any]:
        transform = super()._transform(call)
        if transform not in (TRANSFORMS["center"], TRANSFORMS["scale"]):
            return transform
        self.standardisers.append(_Standardiser(scales=transform is TRANSFORMS["scale"]))
        return self.standardisers[-1]


class Coder:
    """`frames()` gives the whole table in parts, as often as it is called."""

    def __init__(
        self, terms: tuple[FormulaTerm, ...], frames: Callable[[], Iterable[pd.DataFrame]]
    ):
        factors = {factor.text: _Pooled(factor) for term in terms for factor in term.factors}
        self._terms = tuple(
            replace(term, factors=tuple(factors[each.text] for each in term.factors))
            for term in terms
        )
        for factor in factors.values():
            for standardiser in reversed(factor.standardisers):
                standardiser.seen.clear()
                for frame in frames():
                    _evaluate(factor, frame, [])
                standardiser.settle()
        # Rows that hold every level. They are coded along with each page.
        self._examples = pd.concat([_examples(factors.values(), frame) for frame in frames()])

    def code(self, page: pd.DataFrame) -> Coding:
        """As `code_terms`."""
        joined = pd.concat([page, self._examples]) if len(self._examples) else page
        joined.attrs = page.attrs
        return code_terms(self._terms, joined).at(slice(len(page)))


def _lookup(frame: pd.DataFrame, labels: list[Any], name: str, text: str | None) -> np.ndarray:
    if text is None:
        return numbers(frame, name, _ROLE)
    labels.append(found := levels(frame, name, _ROLE))
    return np.asarray(found.categories.astype(str) == text)[found.codes]


def _evaluate(factor: Expression, frame: pd.DataFrame, labels: list[Any]) -> np.ndarray:
    """`labels` gets each column of text that is read."""
    try:
        return np.broadcast_to(factor(partial(_lookup, frame, labels)), len(frame))
    except InputError:
        raise
    except ValueError:
        return np.zeros(len(frame))  # Coding the page will say what is wrong.


def _examples(factors: Iterable[Expression], frame: pd.DataFrame) -> pd.DataFrame:
    labels: list[Any] = []
    for factor in factors:
        if not factor.column:
            values = _evaluate(factor, frame, labels)
            labels += [values] * factor.categorical
        elif (
            own := column(frame, factor.column, _ROLE)
        ).infer_objects().dtype.kind not in "biuf" or factor.categorical:
            labels.append(own.array)
    firsts = [np.flatnonzero(~pd.Series(each).duplicated()) for each in labels]
    # More levels than a term may have need no more examples.
    rows = [each[: 20 * MAX_COLUMNS_OF_A_TERM] for each in firsts]
    return frame.iloc[np.unique(np.concatenate([np.empty(0, int), *rows]))]


# From a model and a table of sites to a design on disk, one group of chromosomes at a time.

PAGE_SITES = 131_072
OBSERVED = Observations._fields[:-1]  # its arrays


@dataclass(frozen=True)
class StoredDesign:
    """The store's `row` is each site's place in its group, and its `size` is 0 unless fitted."""

    shell: Design  # without sites
    store: Store
    groups: list[tuple[int, int]]  # where each starts and stops in the store
    candidates: Candidates  # without sites
    n_fitted: int
    constant: float  # of the log likelihood
    one_sided: np.ndarray  # bool by column: wherever it is not zero, no count is, or all are full

    def fingerprint(self) -> str:
        """A hash of the data, whatever the pages and the types that they are stored in."""
        names: list[str | int] = ["segment", "position", "value", "size"]
        names += range(len(self.shell.columns))
        digests, store = {name: hashlib.sha256() for name in names}, self.store
        for start in range(0, store.n_sites, PAGE_SITES):
            arrays = store.read(start, min(start + PAGE_SITES, store.n_sites), names)
            for name, values in arrays.items():
                digests[name].update((values + np.float64(0)).data)  # which turns -0.0 into 0.0
        return hashlib.sha256(b"".join(each.digest() for each in digests.values())).hexdigest()


class _ColumnSums(NamedTuple):
    """What must be known of the columns over some fitted sites."""

    n_sites: int
    shift: np.ndarray
    triangle: np.ndarray  # R in the QR of [1, x - shift]
    # For each page, numbers that are equal for equal columns, and for a constant one.
    sketches: list[np.ndarray]
    has_count: np.ndarray
    has_room: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, has_count: np.ndarray, has_room: np.ndarray) -> "_ColumnSums":
        """`x` is by [column, site]."""
        shift, triangle = x.mean(axis=1), np.zeros((1 + len(x), 1 + len(x)))
        rows = np.vstack([np.ones(x.shape[1]), x - shift[:, None]])
        for first in range(0, x.shape[1], 4096):  # stays in the cache
            triangle = _triangle(np.hstack([triangle.T, rows[:, first : first + 4096]]).T)
        weights = np.random.default_rng(0).dirichlet(np.ones(x.shape[1]))
        low, high = x.min(axis=1), x.max(axis=1)
        sketches = [low, high, np.clip([(each * weights).sum() for each in x], low, high)]
        marks = ((x != 0).any(axis=1, where=each) for each in (has_count, has_room))
        return cls(x.shape[1], shift, triangle, sketches, *marks)

    def plus(self, other: "_ColumnSums") -> "_ColumnSums":
        shifted = other.triangle.copy()
        shifted[0, 1:] += shifted[0, 0] * (other.shift - self.shift)
        return _ColumnSums(
            self.n_sites + other.n_sites,
            self.shift,
            _triangle(np.vstack([self.triangle, shifted])),
            self.sketches + other.sketches,
            self.has_count | other.has_count,
            self.has_room | other.has_room,
        )

    def candidates(self, intercept_precision: float) -> Candidates:
        """The QR of [1, x] holds the mean of x, and the QR of x centred."""
        triangle = self.triangle
        mean = self.shift + triangle[0, 1:] / triangle[0, 0]
        lower = np.ascontiguousarray(triangle[1:, 1:].T)
        return Candidates(np.empty((len(mean), 0)), mean, lower, float(intercept_precision))


def _triangle(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(rows, mode="r"))


class _CodedPage(NamedTuple):
    arrays: Arrays
    shell: Design
    sums: _ColumnSums | None  # unless no site is fitted
    constant: float
    witnesses: pd.DataFrame  # rows that hold something to fit if any do


def _code_page(
    model: Model, coder: Coder, subsets: bool, group: pd.DataFrame, along: Arrays
) -> _CodedPage:
    page, family = group.iloc[along["row"]], model.response
    value, size, fitted = family.read(Columns(page))
    marks = [fitted & each for each in family.bounds(value, size)]
    witnesses = page.iloc[[each.argmax() for each in (fitted, size, *marks)]]
    coding = coder.code(page)
    keys = coding.keys if subsets else [*coding.columns.values()]
    x = np.array(list(map(coding.column, keys)), dtype=float).reshape(-1, len(page))
    if family.has_plateau:  # No row bounds the level there, though many together do.
        marks = [fitted & (value > 0), fitted & (value < size)]
    sums = None
    if fitted.any():
        sums = _ColumnSums.of(x.compress(fitted, axis=1), *(each[fitted] for each in marks))
    observed = observations(family, value * fitted, size * fitted)
    arrays = along | {"naive": family.naive(value, size)}
    arrays |= {name: getattr(observed, name) for name in OBSERVED} | dict(enumerate(x))
    narrow = {name: narrowest(values) for name, values in arrays.items()}
    return _CodedPage(narrow, empty_design(model, coding), sums, observed.constant, witnesses)


def code(
    model: Model,
    groups: Callable[[], Iterable[pd.DataFrame]],
    path: Path,
    advance: Callable[[int], object] = lambda n_sites: None,
    subsets: bool = False,
    map_pages: Callable[..., Iterator[_CodedPage]] = map,
) -> StoredDesign:
    """`groups()` gives tables of whole segments, as often as it is called.

    With `subsets`, the shell's columns are followed by those that only smaller models have.
    """
    coder, store = Coder(model.covariates.terms, groups), Store(path)
    sums, constant, n_segments, bounds, witnesses = None, 0.0, 0, [], []
    for group in groups():
        segment, position = segments(model.process, group)
        order, start = np.lexsort((position, segment)), store.n_sites
        pages = (
            {"row": rows, "segment": n_segments + segment[rows], "position": position[rows]}
            for rows in np.split(order, range(PAGE_SITES, len(order), PAGE_SITES))
        )
        for page in map_pages(partial(_code_page, model, coder, subsets, group), pages):
            store.append(page.arrays)
            advance(len(page.arrays["row"]))
            sums = sums.plus(page.sums) if sums and page.sums else sums or page.sums
            shell, constant = page.shell, constant + page.constant
            witnesses.append(page.witnesses)
        bounds.append((start, store.n_sites))
        n_segments += int(segment.max()) + 1
        attrs = group.attrs
        del group

    witnessed = pd.concat(witnesses)
    witnessed.attrs = attrs
    read_response(model, witnessed)
    assert sums is not None
    sketches = np.array(sums.sketches).T[: len(shell.columns)]
    warn_if_redundant(
        dict(zip(shell.columns, sketches, strict=True)), np.ones(len(sums.sketches), dtype=bool)
    )
    one_sided = sums.has_count != sums.has_room
    candidates = sums.candidates(model.intercept_precision)
    return StoredDesign(shell, store, bounds, candidates, sums.n_sites, constant, one_sided)
