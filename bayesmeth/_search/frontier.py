"""The unscored neighbours of the scored models, best predicted first.

Flipping a term changes similar models by similar amounts. So each model carries the gain of every
flip: measured where that neighbour is scored, else inherited from its best neighbour. A prediction
only orders the work, and never enters a result.
"""

import math
from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from bayesmeth._search.ledger import Ledger

# An inherited gain fades toward zero and is bounded below, so a flip that failed far away is
# tried again: a term it competed with may have left since.
_FADE = 0.9
_WORST_GAIN = -8.0
_WITNESSES = 3

# What a heap entry stands for, if not the flip of that rank.
_UNOPENED, _CANDIDATE = -1, -2


class _Node(NamedTuple):
    gains: np.ndarray
    untried: np.ndarray  # terms, by falling gain
    witnesses: list[tuple[float, int]]  # the best scored neighbours


class Frontier:
    def __init__(self, ledger: Ledger) -> None:
        self._known = ledger.known
        self._claimed = ledger.claimed
        self._bits = [1 << term for term in range(ledger.n_terms)]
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

    def fill(self, batch: dict[int, None], size: int) -> None:
        """Add the most promising models to `batch` until it has `size`."""
        heap, claimed, bits = self._heap, self._claimed, self._bits
        while heap and len(batch) < size:
            _, model, rank = heappop(heap)
            if rank == _UNOPENED:
                self._offer(model, self._open(model), 0)
            elif rank == _CANDIDATE:
                if model not in claimed:
                    batch[model] = None
            else:
                node = self._nodes[model]
                self._offer(model, node, rank + 1)
                term = node.untried.item(rank)
                if (candidate := model ^ bits[term]) in claimed:
                    continue
                depth = -self._known[model] - self._revise(node, term)
                if heap and depth > heap[0][0]:
                    heappush(heap, (depth, candidate, _CANDIDATE))
                else:
                    batch[candidate] = None

    def _open(self, model: int) -> _Node:
        known, nodes = self._known, self._nodes
        height = known[model]
        scored = [
            (known[flip], flip, term)
            for term, bit in enumerate(self._bits)
            if (flip := model ^ bit) in known
        ]
        scored.sort(reverse=True)
        parent = next((nodes[flip] for _, flip, _ in scored if flip in nodes), None)
        gains = parent.gains * _FADE if parent else np.zeros(len(self._bits), np.float32)
        losses = -gains
        for value, _, term in scored:
            gains[term] = max(min(value - height, -_WORST_GAIN), _WORST_GAIN)
            losses[term] = math.inf
        untried = losses.argsort(kind="stable")[: len(gains) - len(scored)].astype(np.int32)
        witnesses = [(value, flip) for value, flip, _ in scored[:_WITNESSES] if value > -math.inf]
        node = nodes[model] = _Node(gains, untried, witnesses)
        return node

    def _offer(self, model: int, node: _Node, rank: int) -> None:
        if rank < len(node.untried):
            gain = node.gains.item(node.untried.item(rank))
            heappush(self._heap, (-self._known[model] - min(gain, 0.0), model, rank))

    def _revise(self, node: _Node, term: int) -> float:
        """The gain of a flip, from what it has done to the model's neighbours by now."""
        known, bit = self._known, self._bits[term]
        seen = [
            known[flip] - value for value, near in node.witnesses if (flip := near ^ bit) in known
        ]
        if not seen:
            return min(node.gains.item(term), 0.0)
        gain = node.gains[term] = max(min(sum(seen) / len(seen), -_WORST_GAIN), _WORST_GAIN)
        return gain
