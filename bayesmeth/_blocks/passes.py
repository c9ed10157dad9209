"""Passes over a set of blocks, and their progress."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from bayesmeth._blocks import solver
from bayesmeth._blocks.coefficients import Axes, Expansion, axes_of, stencil
from bayesmeth._blocks.solver import Request, Summary
from bayesmeth._blocks.store import StoredDesign
from bayesmeth._blocks.tiling import BLOCK_SITES, Block
from bayesmeth._runtime.checkpoint import Checkpoint
from bayesmeth._runtime.executor import Executor, Task
from bayesmeth.search.mjmcmc import Progress

# Against one pass by Laplace's method.
COSTS = {"coding": 1.0, "laplace": 1.0, "ep": 2.5, "levels": 4.0}


class PassProgress:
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


# Of all sites together: Newton's error in the evidence, and EP's mismatch before its last sweep.
_TOLERANCE = {"laplace": 3e-4, "ep": 0.1}
_LOOSEST_A_SITE = 2e-8
PASS_KEY_BITS = 128


@dataclass(frozen=True)
class Passes:
    coded: StoredDesign
    executor: Executor
    progress: PassProgress
    checkpoint: Checkpoint | None
    blocks: Sequence[Block] = ()
    method: str = "laplace"

    @property
    def n_sites(self) -> int:
        return sum(block.n_sites for block in self.blocks)

    def by(self, method: str) -> "Passes":
        return replace(self, method=method)

    def over(self, blocks: Sequence[Block]) -> "Passes":
        return replace(self, blocks=blocks)

    def axes(self, terms: np.ndarray | None = None) -> Axes:
        """Of the model of these terms, by default of all columns."""
        shell, candidates = self.coded.shell, self.coded.candidates
        if terms is None:
            return axes_of(candidates, np.arange(len(candidates.mean)))
        if shell.coding is not None:
            return axes_of(candidates, np.array(shell.coding.places(terms), dtype=np.intp))
        return axes_of(candidates, np.flatnonzero(terms[shell.term_of_column]))

    def request(self, axes: Axes, point: np.ndarray, theta: np.ndarray) -> Request:
        tolerance = min(_TOLERANCE[self.method] / self.n_sites, _LOOSEST_A_SITE)
        coded = self.coded
        return Request(
            coded.shell, coded.candidates, axes.columns, point, theta, self.method, tolerance
        )

    def summaries(self, request: Request) -> Iterator[Summary]:
        tasks = (
            Task(solver.summarise, each.stretch, (each.pieces, request)) for each in self.blocks
        )
        for block, summary in zip(self.blocks, self.executor.run(tasks), strict=True):
            self.progress.advance(block.n_sites, self.method)
            yield summary

    def expand(self, axes: Axes, point: np.ndarray, theta: np.ndarray) -> Expansion:
        """One pass, unless the checkpoint has it."""
        request = self.request(axes, point, stencil(theta))
        key = self._key(request)
        stored = self.checkpoint.entries.get(key) if self.checkpoint else None
        if stored is not None:
            self.progress.advance(self.n_sites, self.method, quietly=True)
        else:
            self.progress.expect(self.n_sites / self.coded.store.n_sites)
            stored = np.concatenate(reduce(Summary.plus, self.summaries(request)), axis=None)
            if self.checkpoint:
                self.checkpoint.entries[key] = stored
                self.checkpoint.save_if_due()
        total = Summary.from_vector(stored, len(request.theta), len(point))
        total = total._replace(height=total.height + self.coded.constant)
        return Expansion(self.coded.shell, total, theta, axes, point)

    def _key(self, request: Request) -> int:
        layout = [(block.stretch[1:], block.pieces) for block in self.blocks]
        numbers = [each.tolist() for each in (request.columns, request.coefficients, request.theta)]
        digest = hashlib.sha256(repr((layout, numbers, self.method)).encode()).digest()
        return int.from_bytes(digest[: PASS_KEY_BITS // 8])
