"""Passes over a set of blocks."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesmeth._genome import tasks
from bayesmeth._genome.blocks import Block
from bayesmeth._genome.coding import Coded
from bayesmeth._genome.crew import Crew, Job
from bayesmeth._genome.field import Request
from bayesmeth._genome.journal import Journal
from bayesmeth._genome.pace import Pace
from bayesmeth._genome.quadratic import Axes, Quadratic, axes_of, stencil
from bayesmeth._genome.tasks import Summary

# Of all sites together: Newton's error in the evidence, and EP's mismatch before its last sweep.
_TOLERANCE = {"laplace": 3e-4, "ep": 0.1}
_LOOSEST_A_SITE = 2e-8


@dataclass(frozen=True)
class Passes:
    coded: Coded
    crew: Crew
    pace: Pace
    journal: Journal | None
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
        jobs = (Job(tasks.summarise, each.stretch, (each.pieces, request)) for each in self.blocks)
        for block, summary in zip(self.blocks, self.crew.run(jobs), strict=True):
            self.pace.advance(block.n_sites, self.method)
            yield summary

    def survey(self, axes: Axes, point: np.ndarray, theta: np.ndarray) -> Quadratic:
        """One pass, unless the checkpoint has it."""
        request = self.request(axes, point, stencil(theta))
        key = self._key(request)
        if self.journal and (stored := self.journal.get(key)):
            total = Summary(*stored)
            self.pace.advance(self.n_sites, self.method, quietly=True)
        else:
            self.pace.expect(self.n_sites / self.coded.store.n_sites)
            total = next(parts := self.summaries(request))
            for part in parts:
                total = total.plus(part)
            # Laid out as the checkpoint gives them back, since products round by their layout.
            total = Summary._make(map(np.ascontiguousarray, total))
            if self.journal:
                self.journal.add(key, total)
        total = total._replace(height=total.height + self.coded.constant)
        return Quadratic(self.coded.shell, total, theta, axes, point)

    def _key(self, request: Request) -> str:
        layout = [(block.stretch[1:], block.pieces) for block in self.blocks]
        numbers = [each.tolist() for each in (request.columns, request.coefficients, request.theta)]
        return hashlib.sha256(repr((layout, numbers, self.method)).encode()).hexdigest()[:32]
