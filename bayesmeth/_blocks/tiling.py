"""Cutting segments into blocks whose evidences add up.

Two blocks of one segment overlap around their cut. If the overlap S is long enough to screen what
lies to its left from what lies to its right, then

    log p(L, S, R) = log p(L, S) + log p(S, R) - log p(S),

with an error that falls exponentially in its length. The same sum gives every derivative.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayesmeth._blocks.store import Store, Stretch

BLOCK_SITES = 32_768
_LARGEST_BLOCK = 262_144
_HALOS_A_BLOCK = 32
_STRETCHES_A_SAMPLE = 16


class Piece(NamedTuple):
    """Sites of a block that are fitted on their own, and the sign that they count with."""

    sign: int
    sites: slice


class Block(NamedTuple):
    """Its pieces and its `core` count from the stretch's start. The cores tile the genome."""

    stretch: Stretch
    pieces: tuple[Piece, ...]
    core: slice

    @property
    def n_sites(self) -> int:
        return self.core.stop - self.core.start


def plain(store: Store, start: int, stop: int) -> Block:
    """A stretch whose segments begin and end with it."""
    whole = slice(0, stop - start)
    return Block(Stretch(store, start, stop), (Piece(1, whole),), whole)


class Tiler:
    """Cuts a run of whole segments. Halos count fitted sites, as only those screen."""

    def __init__(self, store: Store, start: int, stop: int, *, linked: bool) -> None:
        arrays = store.read(start, stop, ("segment", "size"))
        self.store, self.start, self.n_sites = store, start, stop - start
        self._fitted = np.flatnonzero(arrays["size"])
        self._ends = np.flatnonzero(np.diff(arrays["segment"])) + 1
        self._linked = linked

    def around(self, cut: int, halo: int) -> slice:
        """`halo` fitted sites on each side, as far as the segment goes. Empty between two."""
        index = int(np.searchsorted(self._ends, cut, side="right"))
        first = int(self._ends[index - 1]) if index else 0
        end = int(self._ends[index]) if index < len(self._ends) else self.n_sites
        if cut in (first, end) or not self._linked:
            return slice(cut, cut)
        rank = int(np.searchsorted(self._fitted, cut))
        if rank >= halo:
            first = max(first, int(self._fitted[rank - halo]))
        if rank + halo <= len(self._fitted):
            end = min(end, int(self._fitted[rank + halo - 1]) + 1)
        return slice(first, end)

    def cuts(self, size: int) -> list[int]:
        """About `size` apart, and between two segments wherever such a place is near."""
        found = [0]
        while self.n_sites - found[-1] > 1.25 * size:
            cut = found[-1] + size
            near = self._ends[slice(*np.searchsorted(self._ends, [cut - size // 4, cut + 1]))]
            found.append(int(near[-1]) if len(near) else cut)
        return [*found, self.n_sites]

    def block(self, first: int, end: int, halo: int) -> Block:
        overlap, stop = self.around(first, halo), self.around(end, halo).stop
        origin = overlap.start
        pieces = [Piece(1, slice(0, stop - origin))]
        if overlap.stop > origin:
            pieces.append(Piece(-1, slice(0, overlap.stop - origin)))
        stretch = Stretch(self.store, self.start + origin, self.start + stop)
        return Block(stretch, tuple(pieces), slice(first - origin, end - origin))

    def within_segments(self, cuts: list[int]) -> list[int]:
        return [cut for cut in cuts if self.around(cut, 1) != slice(cut, cut)]

    def trial(self, cut: int, halo: int) -> Block:
        """Pieces that add up to the error of this cut, as far as three halos each way show it."""
        window, overlap = self.around(cut, 3 * halo), self.around(cut, halo)
        length = window.stop - window.start
        first, end = overlap.start - window.start, overlap.stop - window.start
        signed = (1, 0, end), (1, first, length), (-1, first, end), (-1, 0, length)
        return Block(
            Stretch(self.store, self.start + window.start, self.start + window.stop),
            tuple(Piece(sign, slice(start, stop)) for sign, start, stop in signed),
            slice(0, length),
        )


class Tiling(NamedTuple):
    blocks: list[Block]
    trials: list[Block]  # of every cut within a segment, with half the halo
    halo: int


def tile(tilers: Iterable[Tiler], halo: int) -> Tiling:
    tiling = Tiling([], [], halo)
    for tiler in tilers:
        cuts = tiler.cuts(min(max(BLOCK_SITES, _HALOS_A_BLOCK * halo), _LARGEST_BLOCK))
        tiling.blocks.extend(tiler.block(first, end, halo) for first, end in pairwise(cuts))
        tiling.trials.extend(tiler.trial(cut, halo // 2) for cut in tiler.within_segments(cuts))
    return tiling


def sample(store: Store, n_sites: int) -> list[Block]:
    """Evenly spread stretches that hold about `n_sites` sites, each with some fitted ones."""
    count = max(_STRETCHES_A_SAMPLE, n_sites // BLOCK_SITES)
    length, blocks = max(n_sites // count, 1), []
    bounds = np.unique(np.linspace(0, store.n_sites, count + 1).astype(int)).tolist()
    for start, stop in pairwise(bounds):
        for first in range(start, stop, BLOCK_SITES):
            size = store.read(first, min(first + BLOCK_SITES, stop), ("size",))["size"]
            if size.any():
                first += int(np.argmax(size > 0))
                blocks.append(plain(store, first, min(first + length, stop)))
                break
    return blocks
