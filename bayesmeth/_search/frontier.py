"""The unscored neighbours of the scored models, best predicted first.

Flipping a term changes similar models by similar amounts. So each model carries the gain of every
flip: measured where that neighbour is scored, else inherited from its best neighbour. A prediction
only orders the work, and never enters a result.
"""

import math
from array import array
from collections.abc import Sequence
from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from bayesmeth._search.ledger import Ledger

# An inherited gain fades toward zero and is bounded, so a flip that failed far away is
# tried again: a term it competed with may have left since.
_FADE = 0.9
_LARGEST_GAIN = 8.0
_WITNESSES = 3
_MOST_LOOKS = 8
_HASTE = 2.0

# What a heap entry stands for, if not the flip of that rank.
_UNOPENED, _CANDIDATE = -1, -2


class _Node(NamedTuple):
    height: float
    gains: array  # by term
    order: array  # terms, by falling gain
    witnesses: tuple[int, ...]  # the best scored neighbours


class Frontier:
    def __init__(self, ledger: Ledger, leaps: Sequence[int]) -> None:
        self._known = ledger.known
        self._claimed = ledger.claimed
        self._ruled_out = ledger.ruled_out  # They say nothing of what a flip does elsewhere.
        self._bits = [1 << term for term in range(ledger.n_terms)] + list(leaps)
        self._index = {bit: index for index, bit in enumerate(self._bits)}
        self._heap: list[tuple[float, int, int]] = []
        self._nodes: dict[int, _Node] = {}

    @property
    def promise(self) -> float:
        """The highest log posterior predicted for an unscored model."""
        return -self._heap[0][0] if self._heap else -math.inf

    def add(self, models: list[int]) -> None:
        for model in models:
            if (height := self._known[model]) > -math.inf:
                heappush(self._heap, (-height, model, _UNOPENED))

    def fill(self, batch: dict[int, None], size: int, *, hastily: bool = False) -> None:
        """Add the most promising models to `batch` until it has `size`.

        `hastily` takes all the promising flips of one model at a time, at a third of the cost.
        """
        while hastily and self._heap and len(batch) < size:
            self._take_many(batch, size)
        while self._heap and len(batch) < size:
            if (model := self._take()) is not None:
                batch[model] = None

    def _take_many(self, batch: dict[int, None], size: int) -> None:
        _, model, rank = heappop(self._heap)
        if rank == _CANDIDATE:
            if model not in self._claimed:
                batch[model] = None
            return
        node = self._open(model) if rank == _UNOPENED else self._nodes[model]
        rank, order = max(rank, 0), node.order
        lowest = min(node.gains[order[rank]], 0.0) - _HASTE
        while rank < len(order) and len(batch) < size and node.gains[order[rank]] >= lowest:
            if (candidate := model ^ self._bits[order[rank]]) not in self._claimed:
                batch[candidate] = None
            rank += 1
        self._offer(model, node, rank)

    def _take(self) -> int | None:
        """The first candidate still on top after a second look, or the best of a few that fell."""
        heap, claimed = self._heap, self._claimed
        fallen: list[tuple[float, int, int]] = []
        while heap and len(fallen) < _MOST_LOOKS:
            _, model, rank = heappop(heap)
            if rank == _UNOPENED:
                self._offer(model, self._open(model), 0)
            elif rank == _CANDIDATE:
                if model not in claimed:
                    return model
            else:
                node = self._nodes[model]
                self._offer(model, node, rank + 1)
                term = node.order[rank]
                if (candidate := model ^ self._bits[term]) in claimed:
                    continue
                depth = -node.height - self._revise(node, term)
                if not heap or depth <= heap[0][0]:
                    return candidate
                fallen.append((depth, candidate, _CANDIDATE))
                heappush(heap, fallen[-1])
        return min(fallen)[1] if fallen else None

    def _open(self, model: int) -> _Node:
        known, nodes, bits = self._known, self._nodes, self._bits
        height = known[model]
        scored = [(known[model ^ bit], bit) for bit in bits if model ^ bit in known]
        if self._ruled_out:
            scored = [each for each in scored if model ^ each[1] not in self._ruled_out]
        scored.sort(reverse=True)
        for _, bit in scored:
            if parent := nodes.get(model ^ bit):
                inherited = np.frombuffer(parent.gains, np.float32) * _FADE
                break
        else:
            inherited = np.zeros(len(bits), np.float32)
        order = array("i", (-inherited).argsort(kind="stable").astype(np.intc).tobytes())
        gains = array("f", inherited.tobytes())
        for value, bit in scored:
            gains[self._index[bit]] = _bounded(value - height)
        witnesses = tuple([model ^ bit for value, bit in scored[:_WITNESSES] if value > -math.inf])
        node = nodes[model] = _Node(height, gains, order, witnesses)
        return node

    def _offer(self, model: int, node: _Node, first: int) -> None:
        """Queue the model's next flip, from rank `first` on, that leads somewhere new."""
        claimed, bits, order = self._claimed, self._bits, node.order
        for rank in range(first, len(order)):
            if model ^ bits[order[rank]] not in claimed:
                gain = node.gains[order[rank]]
                heappush(self._heap, (-node.height - (gain if gain < 0 else 0), model, rank))
                return

    def _revise(self, node: _Node, term: int) -> float:
        """The gain of a flip, from what it has done to the model's neighbours by now."""
        known, bit = self._known, self._bits[term]
        total, count = 0.0, 0
        for witness in node.witnesses:
            value = known.get(witness ^ bit)
            if value is not None and witness ^ bit not in self._ruled_out:
                total += value - known[witness]
                count += 1
        if not count:
            return min(node.gains[term], 0.0)
        gain = node.gains[term] = _bounded(total / count)
        return gain


def _bounded(gain: float) -> float:
    return gain if -_LARGEST_GAIN < gain < _LARGEST_GAIN else math.copysign(_LARGEST_GAIN, gain)
