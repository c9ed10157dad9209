"""The scores of models: a cache that gets them computed in batches."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesmeth._runtime.checkpoint import Checkpoint
from bayesmeth.search.space import members, to_rows

# bool[models, terms] -> float[models]
BatchFunction = Callable[[np.ndarray], np.ndarray]

# Work goes out in parts of about this length, so that progress, checkpoints and Ctrl-C stay prompt.
_SECONDS_A_PART = 0.05
_THREADS = "bayesmeth-score"


@dataclass(eq=False, repr=False)
class Renamed:
    """A view of scores that several searches share, though each numbers its terms its own way.

    A model's score is filed under the XOR of `salt` and its terms' `keys`. If there is a
    `checkpoint`, `shared` is its entries.
    """

    shared: dict[int, float]
    keys: Sequence[int]
    checkpoint: Checkpoint | None
    salt: int = 0

    @property
    def entries(self) -> "Renamed":
        return self

    def __contains__(self, model: int) -> bool:
        return self._key(model) in self.shared

    def get(self, model: int) -> float | None:
        return self.shared.get(self._key(model))

    def update(self, scores: Iterable[tuple[int, float]]) -> None:
        self.shared.update((self._key(model), score) for model, score in scores)

    def save_if_due(self) -> None:
        if self.checkpoint:
            self.checkpoint.save_if_due()

    save = save_if_due  # The last save is for the checkpoint's owner.

    def _key(self, model: int) -> int:
        key = self.salt
        for bit in members(model):
            key ^= self.keys[bit.bit_length() - 1]
        return key


Store = Checkpoint | Renamed


class _Submitted(NamedTuple):
    models: list[int]
    log_priors: list[float]
    parts: list[tuple[list[int], Future | None]]


@dataclass(eq=False, repr=False)
class ScoreCache:
    """Scores each model at most once, and enters batches in the order they were submitted.

    A score of NaN or +inf is a failure: it stays NaN in `scores`, and in `known` it is -inf so that
    no walk goes there. A model that the prior rules out is known without being scored.
    """

    score: BatchFunction
    n_terms: int
    log_prior: BatchFunction | None
    threads: int
    checkpoint: Store | None
    deadline: float
    progress: Callable[[int], object] | None

    def __post_init__(self) -> None:
        self.known: dict[int, float] = {}
        self.claimed: set[int] = set()
        self.ruled_out: set[int] = set()
        self.n_submitted = 0
        self.models: list[int] = []
        self.scores: list[float] = []
        self.log_priors: list[float] = []
        self.queue: deque[_Submitted] = deque()
        self._seconds_a_model = math.inf
        self._pool = ThreadPoolExecutor(self.threads, _THREADS) if self.threads > 1 else None

    def submit(self, models: list[int]) -> None:
        """Queue new models. With more than one thread, scoring starts now."""
        self.claimed.update(models)
        log_priors = [0.0] * len(models)
        if self.log_prior is not None:
            log_priors = self.log_prior(to_rows(models, self.n_terms)).tolist()
        if -math.inf in log_priors:
            barred = {m: p for m, p in zip(models, log_priors, strict=True) if p == -math.inf}
            self.known |= barred
            self.ruled_out.update(barred)
            models = [model for model in models if model not in self.known]
            log_priors = [value for value in log_priors if value > -math.inf]
        self.n_submitted += len(models)

        stored = self.checkpoint.entries if self.checkpoint else {}
        new = [model for model in models if model not in stored]
        affordable = int(_SECONDS_A_PART / self._seconds_a_model)
        length = max(min(affordable, math.ceil(len(new) / self.threads)), 1)
        shares = [new[first : first + length] for first in range(0, len(new), length)]
        parts = [(share, self._start(share)) for share in shares]
        self.queue.append(_Submitted(models, log_priors, parts))

    def collect(self) -> list[int]:
        """Wait for the oldest batch, enter it and return its models.

        Past the deadline, a part that has not begun is dropped.
        """
        batch = self.queue.popleft()
        scored = self.checkpoint.entries if self.checkpoint else {}
        done = len(self.models)
        for share, future in batch.parts:
            values = future.result() if future else self._timed(to_rows(share, self.n_terms))
            if values is None:
                continue
            scored.update(zip(share, values.tolist(), strict=True))
            done += len(share)
            if self.checkpoint:
                self.checkpoint.save_if_due()
            if self.progress:
                self.progress(done)

        first = len(self.models)
        for model, log_prior in zip(batch.models, batch.log_priors, strict=True):
            if (value := scored.get(model)) is not None:
                self.models.append(model)
                self.log_priors.append(log_prior)
                self.scores.append(value if value < math.inf else math.nan)
                self.known[model] = value + log_prior if value < math.inf else -math.inf
        if self.progress and done != len(self.models):
            self.progress(len(self.models))
        return self.models[first:]

    def out_of_time(self) -> bool:
        return time.perf_counter() > self.deadline

    def close(self) -> None:
        """Save what is scored, and end the threads."""
        try:
            if self.checkpoint:
                self.checkpoint.save()
        finally:
            if self._pool:
                self._pool.shutdown(cancel_futures=True)

    def _start(self, models: list[int]) -> Future | None:
        return self._pool.submit(self._timed, to_rows(models, self.n_terms)) if self._pool else None

    def _timed(self, rows: np.ndarray) -> np.ndarray | None:
        if self.out_of_time() and (self.models or self._seconds_a_model < math.inf):
            return None
        began = time.perf_counter()
        values = self.score(rows)
        self._seconds_a_model = max(time.perf_counter() - began, 1e-9) / len(rows)
        return values
