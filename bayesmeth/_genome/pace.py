"""How much of a run is done, in sites weighted by the cost of what is done to them."""

from collections.abc import Mapping

from bayesmeth._genome.blocks import BLOCK_SITES
from bayesmeth.search.mjmcmc import Progress

# Against one pass by Laplace's method.
COSTS = {"coding": 1.0, "laplace": 1.0, "ep": 2.5, "levels": 4.0}


class Pace:
    """`stages` gives the usual cost of each, in order. A stage that overruns moves the total."""

    def __init__(self, n_sites: int, stages: Mapping[str, float], progress: Progress | None):
        self._unit, self._progress = n_sites / BLOCK_SITES, progress
        self._stages = list(stages.items())
        self._done = self._stage_ends = 0.0
        self._later = self._unit * sum(stages.values())

    def begin(self, stage: str) -> None:
        index = [name for name, _ in self._stages].index(stage)
        self._stage_ends = self._done + self._unit * self._stages[index][1]
        self._later = self._unit * sum(cost for _, cost in self._stages[index + 1 :])

    def expect(self, passes: float) -> None:
        """The stage has at least this much left."""
        self._stage_ends = max(self._stage_ends, self._done + self._unit * passes)

    def advance(self, n_sites: int, work: str, *, quietly: bool = False) -> None:
        self._done += COSTS[work] * n_sites / BLOCK_SITES
        if self._progress and not quietly:
            total = max(self._stage_ends, self._done) + self._later
            self._progress(int(self._done), int(total) + 1)

    def finish(self) -> None:
        if self._progress:
            self._progress(int(self._done) + 1, int(self._done) + 1)
