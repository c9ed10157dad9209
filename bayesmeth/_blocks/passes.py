"""Passes over a set of blocks, and their progress."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from bayesmeth._blocks import solver
from bayesmeth._blocks.coefficients import Axes, Expansion, axes_of, root_of, stencil
from bayesmeth._blocks.solver import Request, Summary
from bayesmeth._blocks.store import StoredDesign
from bayesmeth._blocks.tiling import BLOCK_SITES, Block
from bayesmeth._core.engine import Engine, EPEngine
from bayesmeth._core.ep import shared_cubes
from bayesmeth._core.lanes import WIDTH
from bayesmeth._runtime.checkpoint import Checkpoint
from bayesmeth._runtime.executor import Executor, Task
from bayesmeth.search.mjmcmc import Progress

# Against one pass by Laplace's method.
EP_COST, LEVELS_COST = 2.5, 4.0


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

    def advance(self, n_sites: int, cost: float = 1.0, *, quietly: bool = False) -> None:
        self._done += cost * n_sites / BLOCK_SITES
        if self._progress and not quietly:
            total = max(self._stage_ends, self._done) + self._later
            self._progress(int(self._done), int(total) + 1)

    def finish(self) -> None:
        if self._progress:
            self._progress(int(self._done) + 1, int(self._done) + 1)


# Of all sites together: Newton's error in the evidence, and EP's mismatch before its last sweep.
_NEWTON_TOLERANCE, _EP_TOLERANCE = 3e-4, 0.1
_LOOSEST_A_SITE = 2e-8
PASS_KEY_BITS = 128


@dataclass(frozen=True)
class Passes:
    coded: StoredDesign
    executor: Executor
    progress: PassProgress
    checkpoint: Checkpoint | None
    blocks: Sequence[Block] = ()
    engine: type[Engine] = Engine
    # Both are of travelling coefficients, as in `Axes`. EP's cavities allow for the covariance.
    covariance: np.ndarray | None = None
    slopes: np.ndarray | None = None  # of EP's correction: in the coefficients, and then in theta

    @property
    def n_sites(self) -> int:
        return sum(block.n_sites for block in self.blocks)

    def by(self, engine: type[Engine]) -> "Passes":
        """On a plateau of the likelihood the field has many modes, between which Laplace's
        evidence jumps, so EP stands in for it."""
        family = self.coded.shell.model.response
        engine = EPEngine if family.has_plateau and not engine.matches_moments else engine
        return replace(self, engine=Engine if family.is_normal else engine)

    def given(self, covariance: np.ndarray | None) -> "Passes":
        return replace(self, covariance=covariance if self.engine.matches_moments else None)

    def with_slopes(self, coefficients: np.ndarray, theta: np.ndarray) -> "Passes":
        """Unlike the rest of EP's evidence, its correction moves with the factors. So its slopes
        take a pass of their own. They are small, and one measurement serves every model near by."""
        if not self.engine.corrects:
            return self
        axes = self.axes()
        request = self.request(axes, axes.embed.T @ coefficients, theta[None])
        cost = EP_COST * (2 + (len(axes.intercept) + len(theta)) // WIDTH)

        def measure() -> np.ndarray:
            return reduce(np.add, self.run(solver.correction_slopes, request, cost))

        found = self._remembered(request, cost, measure)
        along, of_theta = np.split(found, [len(axes.intercept)])
        return replace(self, slopes=np.append(axes.embed @ along, of_theta))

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
        total = _EP_TOLERANCE if self.engine.matches_moments else _NEWTON_TOLERANCE
        tolerance, root = min(total / self.n_sites, _LOOSEST_A_SITE), np.empty((len(point), 0))
        if self.covariance is not None:
            # A smaller model's covariance is singular, and only its own directions cost time.
            held = np.diag(self.covariance) > 0
            root = axes.embed[held].T @ root_of(self.covariance[held][:, held])
            root = root if root.shape[1] <= len(point) else root_of(root @ root.T)
        shell, candidates = self.coded.shell, self.coded.candidates
        return Request(shell, candidates, axes.columns, point, theta, self.engine, tolerance, root)

    def run(self, function: Callable[..., Any], request: Request, cost: float) -> Iterator[Any]:
        """`function(arrays, pieces, request)` for each block."""
        tasks = (Task(function, each.stretch, (each.pieces, request)) for each in self.blocks)
        for block, result in zip(self.blocks, self.executor.run(tasks), strict=True):
            self.progress.advance(block.n_sites, cost)
            yield result

    @property
    def _cost(self) -> float:
        return EP_COST if self.engine.matches_moments else 1.0

    def summaries(self, request: Request) -> Iterator[Summary]:
        return self.run(solver.summarise, request, self._cost)

    def expand(self, axes: Axes, point: np.ndarray, theta: np.ndarray) -> Expansion:
        """One pass, unless the checkpoint has it."""
        request = self.request(axes, point, stencil(theta, self.coded.shell.model))

        def summarise() -> np.ndarray:
            return np.concatenate(reduce(Summary.plus, self.summaries(request)), axis=None)

        vector = self._remembered(request, self._cost, summarise)
        total = Summary.from_vector(vector, len(request.theta), len(point))
        total = total._replace(height=total.height + self.coded.constant)
        if len(total.cubes) and self.slopes is not None:
            along, of_theta = np.split(self.slopes, [len(axes.embed)])
            correction = total.cubes[0] + shared_cubes(total.cubes[1:])
            volume = correction + (request.theta - theta) @ of_theta
            total = total._replace(volume=volume, drift=total.drift + along @ axes.embed)
        return Expansion(self.coded.shell, total, theta, axes, point)

    def _remembered(self, request: Request, cost: float, compute: Callable[[], np.ndarray]) -> Any:
        layout = [(block.stretch[1:], block.pieces) for block in self.blocks]
        numbers = [each.tolist() for each in (request.columns, request.coefficients, request.theta)]
        by_ep = self.engine.corrects, request.root.tolist(), compute.__name__
        name = by_ep if self.engine.matches_moments else "laplace"
        digest = hashlib.sha256(repr((layout, numbers, name)).encode()).digest()
        key = int.from_bytes(digest[: PASS_KEY_BITS // 8])
        if self.checkpoint and key in self.checkpoint.entries:
            self.progress.advance(self.n_sites, cost, quietly=True)
            return self.checkpoint.entries[key]
        self.progress.expect(cost * self.n_sites / self.coded.store.n_sites)
        found = compute()
        if self.checkpoint:
            self.checkpoint.entries[key] = found
            self.checkpoint.save_if_due()
        return found
