"""A design on disk, in order of (chain, position), from which any stretch can be read."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesmeth.io.sites import narrowest, spilling

Arrays = dict[str | int, np.ndarray]  # by field; a number is a column of x


class _Page(NamedTuple):
    start: int
    stop: int
    fields: dict[str | int, tuple[int, np.dtype]]  # the first byte, and the type


class Store:
    """Pages of sites in one file. Each field of a page has the smallest type that holds it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.n_sites = 0
        self._pages: list[_Page] = []

    def append(self, arrays: Mapping[str | int, np.ndarray]) -> None:
        fields = {}
        with spilling(), self.path.open("ab") as file:
            for name, values in arrays.items():
                values = narrowest(values)
                fields[name] = file.tell(), values.dtype
                file.write(np.ascontiguousarray(values).data)
        self._pages.append(_Page(self.n_sites, self.n_sites + len(values), fields))
        self.n_sites += len(values)

    def read(self, start: int, stop: int, names: Iterable[str | int] | None = None) -> Arrays:
        """Files are read, not mapped, so that they never count as this process's memory."""
        first = bisect_right(self._pages, start, key=lambda page: page.stop)
        last = bisect_right(self._pages, stop - 1, key=lambda page: page.stop)
        pages, arrays = self._pages[first : last + 1], {}
        with self.path.open("rb", buffering=0) as file:
            for name in pages[0].fields if names is None else names:
                parts = []
                for page in pages:
                    (byte, kind), begin = page.fields[name], max(start, page.start)
                    file.seek(byte + (begin - page.start) * kind.itemsize)
                    raw = file.read((min(stop, page.stop) - begin) * kind.itemsize)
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
