"""The search loop: plan a batch, have it scored, and stop at the first limit."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesmeth._search.bits import to_rows
from bayesmeth._search.checkpoint import Store
from bayesmeth._search.ledger import BatchFunction, Ledger
from bayesmeth._search.plans import N_CHAINS, Enumeration, Guided, Plain

# (models scored, models to score if that is known)
Progress = Callable[[int, int | None], object]

# The pace of each chain. It bounds the time spent on models that are scored already.
_FIRST_STEPS = 2000
_STEPS_A_ROUND = 12
# A search has stalled when this many rounds (48,000 steps) bring fewer new models than this.
_STALL_ROUNDS = 500
_STALL_MODELS = 25


class Limits(NamedTuple):
    """The search stops at the first of these. `steps` counts over all chains."""

    models: int | None = None
    steps: int | None = None
    seconds: float | None = None

    def enumerates(self, n_models: int) -> bool:
        # An enumeration that the clock cut short would never have tried the last terms.
        return self.seconds is None and self.models is not None and self.models >= n_models

    def for_scores_alone(self, n_terms: int) -> "Limits":
        """Where the visits are not wanted, an enumeration need not run the chains."""
        return self._replace(steps=N_CHAINS) if self.enumerates(2**n_terms) else self


@dataclass(frozen=True)
class Outcome:
    """Models are in the order they were scored, and a path refers to them by position."""

    included: np.ndarray
    scores: np.ndarray  # NaN for a failure
    log_priors: np.ndarray
    paths: list[np.ndarray]
    jumps: int
    jumps_accepted: int
    stopped: str  # "enumerated", "models", "steps", "seconds" or "stalled"
    seconds: float
    constraint: BatchFunction | None = None  # the log prior, if it has ruled a model out

    @property
    def log_posterior(self) -> np.ndarray:
        """Unnormalised. A failed model has no mass."""
        return np.where(np.isnan(self.scores), -np.inf, self.scores + self.log_priors)


def search(
    score: BatchFunction,
    n_terms: int,
    limits: Limits,
    *,
    seed: int,
    log_prior: BatchFunction | None = None,
    allowed: Sequence[int] | None = None,
    starts: Sequence[int] = (),
    leaps: Sequence[int] = (),
    guided: bool = True,
    threads: int = 1,
    checkpoint: Store | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """Explore the posterior whose log is `score` + `log_prior`.

    Both map bool[models, terms] to float[models]. `score` is called from `threads` threads at once,
    and a model's score must not depend on the rest of its batch.

    `allowed` lists the models that the prior allows, if that is known, so that a budget that covers
    them enumerates them. `starts` are scored first. Each of `leaps` marks terms that one move may
    flip together.
    """
    began = time.perf_counter()
    size = 2**n_terms if allowed is None else len(allowed)
    budget = limits.models and min(limits.models, size)
    ledger = Ledger(
        score,
        n_terms,
        log_prior=log_prior,
        threads=threads,
        checkpoint=checkpoint,
        deadline=began + (limits.seconds or math.inf),
        progress=progress and (lambda done: progress(done, budget)),
    )
    plan: Plain
    seeds = np.random.SeedSequence(seed)
    if limits.enumerates(size):
        plan = Enumeration(ledger, seeds, leaps, allowed or range(size))
        limits, starts = Limits(steps=limits.steps or min(max(5 * size, 16_000), 100_000)), ()
    else:
        plan = (Guided if guided else Plain)(ledger, seeds, leaps)
        limits = limits._replace(models=budget)
    try:
        if starts:
            ledger.submit(list(dict.fromkeys(starts))[:budget])
            plan.learn(ledger.collect())
        stopped = _Loop(plan, limits).run()
    finally:
        ledger.close()

    position = {model: index for index, model in enumerate(ledger.models)}
    paths = [chain.path for chain in plan.chains if chain.path]
    complete = len(ledger.known) == 2**n_terms or len(ledger.models) == size
    return Outcome(
        included=to_rows(ledger.models, n_terms),
        scores=np.array(ledger.scores),
        log_priors=np.array(ledger.log_priors),
        paths=[np.fromiter(map(position.__getitem__, path), np.intp) for path in paths],
        jumps=sum(chain.jumps for chain in plan.chains),
        jumps_accepted=sum(chain.jumps_accepted for chain in plan.chains),
        stopped="enumerated" if complete else stopped,
        seconds=time.perf_counter() - began,
        constraint=log_prior if ledger.ruled_out else None,
    )


class _Loop:
    """Keeps two batches in the queue, so that planning one overlaps scoring the other.

    Nothing here may depend on the number of threads: that is what makes a seed reproducible.
    """

    def __init__(self, plan: Plain, limits: Limits) -> None:
        self._plan = plan
        self._ledger = plan.ledger
        self._limits = limits
        self._rounds = 0
        self._recent: deque[int] = deque(maxlen=_STALL_ROUNDS)

    def run(self) -> str:
        ledger = self._ledger
        stopped = None
        while not stopped:
            if batch := self._plan_round(self._batch_size()):
                ledger.submit(batch)
            if len(ledger.queue) > bool(batch):
                self._plan.learn(ledger.collect())
            self._recent.append(ledger.n_submitted)
            stopped = self._reason_to_stop()
        while ledger.queue:
            self._plan.learn(ledger.collect())
        self._plan_round(0)
        return "seconds" if len(ledger.models) < ledger.n_submitted else stopped

    def _batch_size(self) -> int:
        """Small at first, when each score teaches most. The walks take one stride a batch."""
        done, budget = self._ledger.n_submitted, self._limits.models
        size = min(max(done // 32, 4), max(done // 2048, 32 if self._plan.gathered else 16))
        return min(size, budget - done) if budget else size

    def _plan_round(self, size: int) -> list[int]:
        chains, steps = self._plan.chains, self._limits.steps
        self._rounds += 1
        allowance = _FIRST_STEPS + _STEPS_A_ROUND * self._rounds
        for index, chain in enumerate(chains):
            chain.allowance = min(allowance, (steps + index) // len(chains)) if steps else allowance
        return self._plan.next_batch(size)

    def _reason_to_stop(self) -> str | None:
        ledger, limits, recent = self._ledger, self._limits, self._recent
        steps = sum([len(chain.path) for chain in self._plan.chains])
        if ledger.n_submitted == limits.models:
            return "models"
        if steps == limits.steps:
            return "steps"
        if ledger.out_of_time():
            return "seconds"
        if steps and limits.steps and not limits.models:
            return None  # Steps were asked for, whether or not they find anything.
        if len(recent) == _STALL_ROUNDS and recent[-1] - recent[0] < _STALL_MODELS:
            return "stalled"
        hopeless = self._rounds > _STALL_ROUNDS and not steps and not limits.models
        return "stalled" if hopeless and not isinstance(self._plan, Enumeration) else None
