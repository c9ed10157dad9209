"""Walks that take turns to fill a batch."""

import math
from collections.abc import Iterable, Sequence

from bayesmeth._search.ledger import Ledger
from bayesmeth._search.walker import Walk


class Rota:
    """With `take_turns` the walks advance evenly; without it the first gets all it can use."""

    def __init__(self, ledger: Ledger, walks: Iterable[Walk[None]], *, take_turns: bool) -> None:
        self._ledger = ledger
        self._waiting: list[tuple[Walk[None], Sequence[int]]] = [(walk, ()) for walk in walks]
        self._take_turns = take_turns
        self._first = 0
        self.spent = 0

    def fill(self, batch: dict[int, None], size: int, credit: float = math.inf) -> None:
        """Resume each walk whose scores have come, and add what it needs next to `batch`.

        The rota rests once it has asked for `credit` models in all.
        """
        waiting, known, claimed = self._waiting, self._ledger.known, self._ledger.claimed
        first = self._first
        for turn in range(len(waiting)):
            index = (first + turn) % len(waiting)
            walk, needs = waiting[index]
            if self.spent >= credit or len(batch) >= size > 0:
                self._first = index if self._take_turns else 0
                return
            if all(map(known.__contains__, needs)):
                needs = next(walk)
                waiting[index] = walk, needs
            for model in needs:
                if model not in claimed and model not in batch and len(batch) < size:
                    batch[model] = None
                    self.spent += 1
