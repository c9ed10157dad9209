"""The sites' coordinates within each chromosome: their distances, and what overlaps them."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from bayesmeth._errors import InputError, warn
from bayesmeth.io import names

# More than 20 bases is the reference class, and has no column.
CLASSES = {f"DT{bases}": (bases, bases) for bases in range(1, 6)} | {"DT6_20": (6, 20)}


def distance_indicators(distance: np.ndarray) -> dict[str, np.ndarray]:
    return {
        name: ((distance >= low) & (distance <= high)).astype(np.int8)
        for name, (low, high) in CLASSES.items()
    }


def distance_class(distance: np.ndarray) -> pd.Categorical:
    """The same classes as one factor, with the reference class first."""
    codes = np.zeros(len(distance), np.int8)
    for code, indicator in enumerate(distance_indicators(distance).values(), start=1):
        codes[indicator == 1] = code
    return pd.Categorical.from_codes(codes, ["over_20", *(name[2:] for name in CLASSES)])


def distance_to_previous(pos: np.ndarray, cytosines: np.ndarray) -> np.ndarray:
    """From each position to the nearest of the sorted, distinct `cytosines` below it.

    Where none is below, the distance to the next one stands in: it has the same distribution.
    A site with no neighbour at all falls in the reference class.
    """
    alone = CLASSES["DT6_20"][1] + 1
    if not len(cytosines):
        return np.full(len(pos), alone)
    below = np.searchsorted(cytosines, pos) - 1
    distance = pos - cytosines[below]
    first = np.flatnonzero(below < 0)
    above = np.searchsorted(cytosines, pos[first], side="right")
    following = cytosines[np.minimum(above, len(cytosines) - 1)] - pos[first]
    distance[first] = np.where(above < len(cytosines), following, alone)
    return distance


class Positions:
    def __init__(self, chrom: pd.Categorical, pos: np.ndarray) -> None:
        self.chrom, self.pos = chrom, pos
        # If these are some chromosomes of a file: the number of sites on each of all of them.
        self.whole: dict[str, int] | None = None
        order = np.lexsort((pos, chrom.codes))
        bounds = np.cumsum(np.bincount(chrom.codes, minlength=len(chrom.categories)))
        self.rows: dict[str, np.ndarray] = {
            name: rows
            for name, rows in zip(chrom.categories, np.split(order, bounds[:-1]), strict=True)
            if len(rows)
        }

    def distances(self) -> np.ndarray:
        """To the previous site; replicates of one position share theirs."""
        distance = np.empty(len(self.pos), np.int64)
        for rows in self.rows.values():
            pos = self.pos[rows]
            distinct = pos[np.append(True, np.diff(pos) > 0)]
            distance[rows] = distance_to_previous(pos, distinct)
        return distance

    def one_spelling(self, theirs: Iterable[str], path: str) -> dict[str, str]:
        """One name for each chromosome of a file that has both chr1 and Chr1, say."""
        ours, theirs = set(self.whole or self.rows), list(theirs)
        chosen: dict[str, str] = {}
        for alike in names.spellings(theirs).values():
            first = next((name for name in alike if name in ours), alike[0])
            chosen |= {name: name if name in ours else first for name in alike}
        outcome = "taken as one unless the sites tell them apart too, so rename them if they differ"
        names.warn_of_spellings(theirs, path, outcome)
        return chosen

    def match(self, theirs: Iterable[str], path: str) -> dict[str, str]:
        """The name that the file at `path` has for each of our chromosomes that it knows."""
        theirs = list(theirs)
        sizes = self.whole or {name: len(rows) for name, rows in self.rows.items()}
        matched = names.match_chromosomes(sizes, theirs)
        if not matched:
            raise InputError(
                f"{path} shares no chromosome with the sites: it has {names.listing(theirs)}, and "
                f"they have {names.listing(sizes)}; give one for the same assembly, or rename"
            )
        if absent := [name for name in sizes if name not in matched]:
            count = sum(sizes[name] for name in absent)
            warn(f"{path} has nothing on {names.listing(absent)}, where {count:,} sites lie")
        return matched

    def covered_by(self, intervals: pd.DataFrame) -> np.ndarray:
        """1 for a site within any interval: `chrom`, `start` and `end`, both ends included."""
        covered = np.zeros(len(self.pos), np.int8)
        for rows, _, first, last in self._slices(intervals):
            opened = np.bincount(first, minlength=len(rows) + 1)
            closed = np.bincount(last, minlength=len(rows) + 1)
            covered[rows] = np.cumsum(opened - closed)[:-1] > 0
        return covered

    def innermost(self, intervals: pd.DataFrame) -> np.ndarray:
        """For each site the row number of the shortest interval that holds it, or -1."""
        holder = np.full(len(self.pos), -1)
        lengths = (intervals["end"] - intervals["start"]).to_numpy()
        for rows, numbers, first, last in self._slices(intervals):
            for index in np.argsort(-lengths[numbers], kind="stable"):
                holder[rows[first[index] : last[index]]] = numbers[index]
        return holder

    def _slices(self, intervals: pd.DataFrame) -> Iterator[tuple[np.ndarray, ...]]:
        """By chromosome: our rows, the intervals' row numbers, and each one's slice of our rows."""
        start, end = intervals["start"].to_numpy(), intervals["end"].to_numpy()
        for chrom, numbers in intervals.groupby("chrom", observed=True).indices.items():
            if (rows := self.rows.get(str(chrom))) is not None:
                pos = self.pos[rows]
                first = np.searchsorted(pos, start[numbers])
                last = np.maximum(first, np.searchsorted(pos, end[numbers], side="right"))
                yield rows, numbers, first, last
