"""What every walk through the model space works with.

A walk is a generator. When it needs scores that are not known it yields those models, and it is
resumed once they are. Many walks so share one batch, and the path of each depends on its own random
numbers alone: never on the other walks, the batches or the threads.
"""

import math
import random
from collections.abc import Generator, Sequence
from typing import TypeVar

import numpy as np

T = TypeVar("T")
Walk = Generator[Sequence[int], None, T]


class Walker:
    """A stream of random numbers, and a view of the log posteriors known so far.

    A model's neighbours are its XOR with each of `flips`: the single terms, and any `leaps`.
    """

    def __init__(
        self,
        known: dict[int, float],
        n_terms: int,
        seed: np.random.SeedSequence,
        leaps: Sequence[int] = (),
    ) -> None:
        self.known = known
        self.n_terms = n_terms
        self.bits = [1 << term for term in range(n_terms)]
        self.flips = [*self.bits, *leaps]
        # Python promises the same stream on every version for `random()` and nothing else.
        self.uniform = random.Random(int(seed.generate_state(1, np.uint64)[0])).random

    def log_uniform(self) -> float:
        return math.log(1.0 - self.uniform())

    def pick(self, options: Sequence[T]) -> T:
        return options[int(self.uniform() * len(options))]

    def shuffled(self, options: Sequence[T]) -> list[T]:
        uniform = self.uniform
        return sorted(options, key=lambda _: uniform())

    def subset(self, probability: float) -> int:
        """Each term independently with this probability."""
        uniform = self.uniform
        return sum([bit for bit in self.bits if uniform() < probability])

    def score(self, model: int) -> Walk[float]:
        if model not in self.known:
            yield (model,)
        return self.known[model]
