"""From a model and a table of sites to a design on disk, one group of chromosomes at a time."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bayesmeth._core.basis import Candidates
from bayesmeth._core.likelihood import observations
from bayesmeth._design.build import empty_design, read_response, segments
from bayesmeth._design.columns import Columns
from bayesmeth._design.covariates import warn_if_redundant
from bayesmeth._design.design import Design
from bayesmeth._genome.field import observed_fields
from bayesmeth._genome.pooling import Coder
from bayesmeth._genome.store import Arrays, Store
from bayesmeth.model.spec import Model

PAGE_SITES = 131_072


@dataclass(frozen=True)
class Coded:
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
        names: list[str | int] = ["chain", "position", "value", "size"]
        names += range(len(self.shell.columns))
        digests, store = {name: hashlib.sha256() for name in names}, self.store
        for start in range(0, store.n_sites, PAGE_SITES):
            arrays = store.read(start, min(start + PAGE_SITES, store.n_sites), names)
            for name, values in arrays.items():
                digests[name].update((values + np.float64(0)).data)  # which turns -0.0 into 0.0
        return hashlib.sha256(b"".join(each.digest() for each in digests.values())).hexdigest()


class _Tally:
    """What must be known of the columns over all fitted sites."""

    def __init__(self, p: int) -> None:
        self.n_sites = 0
        self._shift: np.ndarray | None = None
        self._triangle = np.zeros((1 + p, 1 + p))
        # For each page, numbers that are equal for equal columns, and for a constant one.
        self.sketches: list[np.ndarray] = []
        self.has_count, self.has_room = np.zeros((2, p), dtype=bool)

    def add(self, x: np.ndarray, has_count: np.ndarray, has_room: np.ndarray) -> None:
        """`x` is by [column, site]."""
        self.n_sites += x.shape[1]
        if self._shift is None:
            self._shift = x.mean(axis=1)
        rows = np.vstack([np.ones(x.shape[1]), x - self._shift[:, None]])
        for first in range(0, x.shape[1], 4096):  # stays in the cache
            stacked = np.hstack([self._triangle.T, rows[:, first : first + 4096]])
            self._triangle = np.asarray(np.linalg.qr(stacked.T, mode="r"))
        weights = np.random.default_rng(0).dirichlet(np.ones(x.shape[1]))
        low, high = x.min(axis=1), x.max(axis=1)
        self.sketches += [low, high, np.clip([(each * weights).sum() for each in x], low, high)]
        self.has_count |= (x != 0).any(axis=1, where=has_count)
        self.has_room |= (x != 0).any(axis=1, where=has_room)

    def candidates(self, intercept_precision: float) -> Candidates:
        """The QR of [1, x] holds the mean of x, and the QR of x centred."""
        triangle = self._triangle
        mean = self._shift + triangle[0, 1:] / triangle[0, 0]
        lower = np.ascontiguousarray(triangle[1:, 1:].T)
        return Candidates(np.empty((len(mean), 0)), mean, lower, float(intercept_precision))


def code(
    model: Model,
    groups: Callable[[], Iterable[pd.DataFrame]],
    path: Path,
    advance: Callable[[int], object] = lambda n_sites: None,
    subsets: bool = False,
) -> Coded:
    """`groups()` gives tables of whole chains, as often as it is called.

    With `subsets`, the shell's columns are followed by those that only smaller models have.
    """
    coder, store, family = Coder(model.covariates.terms, groups), Store(path), model.response
    shell, tally, constant, n_chains = None, _Tally(0), 0.0, 0
    bounds, witnesses = [], []
    for group in groups():
        chain, position = segments(model.process, group)
        order, start = np.lexsort((position, chain)), store.n_sites
        for first in range(0, len(order), PAGE_SITES):
            rows = order[first : first + PAGE_SITES]
            page = group.iloc[rows]
            value, size, fitted = model.response.read(Columns(page))
            marks = [fitted & each for each in family.bounds(value, size)]
            witnesses.append(page.iloc[[each.argmax() for each in (fitted, size, *marks)]])
            coding = coder.code(page)
            keys = coding.keys if subsets else [*coding.columns.values()]
            if shell is None:
                shell = empty_design(model, coding)
                tally = _Tally(len(keys))
            x = np.array(list(map(coding.column, keys)), dtype=float)
            x = x.reshape(-1, len(rows))
            if fitted.any():
                tally.add(x.compress(fitted, axis=1), *(each[fitted] for each in marks))
            observed = observations(family, value * fitted, size * fitted)
            constant += observed.constant
            naive = np.divide(value, size, out=np.full(len(size), np.nan), where=size > 0)
            along: Arrays = {
                "row": rows,
                "chain": n_chains + chain[rows],
                "position": position[rows],
            }
            store.append(
                {**along, "naive": naive, **observed_fields(observed), **dict(enumerate(x))}
            )
            advance(len(rows))
        bounds.append((start, store.n_sites))
        n_chains += int(chain.max()) + 1
        attrs = group.attrs
        del group

    assert shell is not None
    witnessed = pd.concat(witnesses)
    witnessed.attrs = attrs
    read_response(model, witnessed)  # These rows hold something to fit if any do.
    sketches = np.array(tally.sketches).T[: len(shell.columns)]
    warn_if_redundant(
        dict(zip(shell.columns, sketches, strict=True)), np.ones(len(tally.sketches), dtype=bool)
    )
    one_sided = tally.has_count != tally.has_room
    candidates = tally.candidates(model.intercept_precision)
    return Coded(shell, store, bounds, candidates, tally.n_sites, constant, one_sided)
