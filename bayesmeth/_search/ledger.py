"""The record of scored models, and the queue that gets them scored."""

import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from bayesmeth._search.bits import to_rows
from bayesmeth._search.checkpoint import Store

# bool[models, terms] -> float[models]
BatchFunction = Callable[[np.ndarray], np.ndarray]

# Work goes out in parts of about this length, so that progress, checkpoints and Ctrl-C stay prompt.
_SECONDS_A_PART = 0.05


class _Batch(NamedTuple):
    models: list[int]
    log_priors: list[float]
    parts: list[tuple[list[int], Future | None]]


class Ledger:
    """Scores each model at most once, and enters batches in the order they were submitted.

    A score of NaN or +inf is a failure: it stays NaN in `scores`, and in `known` it is -inf so that
    no walk goes there. A model that the prior rules out is known without being scored.
    """

    def __init__(
        self,
        score: BatchFunction,
        n_terms: int,
        *,
        log_prior: BatchFunction | None = None,
        threads: int = 1,
        checkpoint: Store | None = None,
        deadline: float = math.inf,
        progress: Callable[[int], object] | None = None,
    ) -> None:
        self.n_terms = n_terms
        self.known: dict[int, float] = {}
        self.claimed: set[int] = set()
        self.ruled_out: set[int] = set()
        self.n_submitted = 0
        self.models: list[int] = []
        self.scores: list[float] = []
        self.log_priors: list[float] = []
        self.queue: deque[_Batch] = deque()
        self._score = score
        self._log_prior = log_prior
        self._threads = threads
        self._checkpoint = checkpoint
        self._deadline = deadline
        self._progress = progress
        self._seconds_a_model = math.inf
        self._pool = ThreadPoolExecutor(threads, "bayesmeth-score") if threads > 1 else None

    def submit(self, models: list[int]) -> None:
        """Queue new models. With more than one thread, scoring starts now."""
        self.claimed.update(models)
        log_priors = [0.0] * len(models)
        if self._log_prior is not None:
            log_priors = self._log_prior(to_rows(models, self.n_terms)).tolist()
        if -math.inf in log_priors:
            barred = {m: p for m, p in zip(models, log_priors, strict=True) if p == -math.inf}
            self.known |= barred
            self.ruled_out.update(barred)
            models = [model for model in models if model not in self.known]
            log_priors = [value for value in log_priors if value > -math.inf]
        self.n_submitted += len(models)

        stored = self._checkpoint.scores if self._checkpoint else {}
        new = [model for model in models if model not in stored]
        affordable = int(_SECONDS_A_PART / self._seconds_a_model)
        length = max(min(affordable, math.ceil(len(new) / self._threads)), 1)
        shares = [new[first : first + length] for first in range(0, len(new), length)]
        parts = [(share, self._start(share)) for share in shares]
        self.queue.append(_Batch(models, log_priors, parts))

    def collect(self) -> list[int]:
        """Wait for the oldest batch, enter it and return its models.

        Past the deadline, a part that has not begun is dropped.
        """
        batch = self.queue.popleft()
        scored = self._checkpoint.scores if self._checkpoint else {}
        done = len(self.models)
        for share, future in batch.parts:
            values = future.result() if future else self._timed(to_rows(share, self.n_terms))
            if values is None:
                continue
            scored.update(zip(share, values.tolist(), strict=True))
            done += len(share)
            if self._checkpoint:
                self._checkpoint.save_if_due()
            if self._progress:
                self._progress(done)

        first = len(self.models)
        for model, log_prior in zip(batch.models, batch.log_priors, strict=True):
            if (value := scored.get(model)) is not None:
                self.models.append(model)
                self.log_priors.append(log_prior)
                self.scores.append(value if value < math.inf else math.nan)
                self.known[model] = value + log_prior if value < math.inf else -math.inf
        if self._progress and done != len(self.models):
            self._progress(len(self.models))
        return self.models[first:]

    def out_of_time(self) -> bool:
        return time.perf_counter() > self._deadline

    def close(self) -> None:
        """Save what is scored, and end the threads."""
        try:
            if self._checkpoint:
                self._checkpoint.save()
        finally:
            if self._pool:
                self._pool.shutdown(cancel_futures=True)

    def _start(self, models: list[int]) -> Future | None:
        return self._pool.submit(self._timed, to_rows(models, self.n_terms)) if self._pool else None

    def _timed(self, rows: np.ndarray) -> np.ndarray | None:
        if self.out_of_time() and (self.models or self._seconds_a_model < math.inf):
            return None
        began = time.perf_counter()
        values = self._score(rows)
        self._seconds_a_model = max(time.perf_counter() - began, 1e-9) / len(rows)
        return values
