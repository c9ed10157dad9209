"""Mode jumping MCMC: plan a batch of models, have it scored, and stop at the first limit.

A plan decides which models to score next. All plans run the same valid chains.
"""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from numbers import Real
from typing import Literal, NamedTuple

import numpy as np
from numpy.random import SeedSequence

from bayesmeth._arguments import whole_number
from bayesmeth._errors import InputError
from bayesmeth.search.frontier import Frontier
from bayesmeth.search.moves import Chain, Walk, Walker, annealed_restarts, find_start
from bayesmeth.search.scores import BatchFunction, ScoreCache, Store
from bayesmeth.search.space import to_rows

N_CHAINS = 8
_N_RESTARTS = 8
# Shares of the budget. The frontier has the rest. More terms hide more modes, so the share of the
# annealed restarts grows with their number.
_RESTART_SHARE_A_TERM, _FULL_RESTART_SHARE_A_TERM, _MOST_RESTART_SHARE = 0.005, 0.014, 0.35
_FIRST_ASCENT = 64  # models, until which the restarts have their full share
# Chains of a few steps tell little, so they have the first share for the first models.
_FIRST_CHAIN_SHARE, _CHAIN_SHARE, _LATE_CHAIN_SHARE = 0.05, 0.14, 0.75
_FIRST_MODELS_A_TERM = 64
# Both get their largest share once as many models again promise less than this share of the mass.
_NEGLIGIBLE = 3e-3
# Once one model in this many is scored, most neighbours are, and ranking the rest costs much.
_CROWDED, _FEWEST_IN_A_CROWD = 16, 2048

# (models scored, models to score if that is known)
Progress = Callable[[int, int | None], object]

Budget = int | Literal["all"] | None
MOST_TO_ENUMERATE = 2**24

# The steps that each chain may take. They bound the time spent on models that are scored already.
_FIRST_STEPS = 2000
_STEPS_A_ROUND = 12
# A search has stalled when this many rounds (48,000 steps) bring fewer new models than this.
_STALL_ROUNDS = 500
_STALL_MODELS = 25


class RoundRobin:
    """Walks that fill a batch. Unless they `take_turns`, the first gets all that it can use."""

    def __init__(self, cache: ScoreCache, walks: Iterable[Walk[None]], *, take_turns: bool) -> None:
        self._cache = cache
        self._waiting: list[tuple[Walk[None], Sequence[int]]] = [(walk, ()) for walk in walks]
        self._take_turns = take_turns
        self._first = 0
        self.spent = 0

    def fill(self, batch: dict[int, None], size: int, budget: float = math.inf) -> None:
        """Resume each walk whose scores have come, and add what it needs next to `batch`.

        The walks rest once they have asked for `budget` models in all.
        """
        waiting, known, claimed = self._waiting, self._cache.known, self._cache.claimed
        first = self._first
        for turn in range(len(waiting)):
            index = (first + turn) % len(waiting)
            walk, needs = waiting[index]
            if self.spent >= budget or len(batch) >= size > 0:
                self._first = index if self._take_turns else 0
                return
            if all(map(known.__contains__, needs)):
                needs = next(walk)
                waiting[index] = walk, needs
            for model in needs:
                if model not in claimed and model not in batch and len(batch) < size:
                    batch[model] = None
                    self.spent += 1


class Plain:
    """The published algorithm: chains from random models, and nothing else."""

    # A sweep is one step a term. A jump scores about as many models as a few sweeps.
    sweeps_a_jump = 3
    # Whether nearly all the mass in reach is found, so that planning may be coarser and cheaper.
    saturated = False

    def __init__(self, cache: ScoreCache, seed: SeedSequence, block_flips: Sequence[int]) -> None:
        self.cache, self._block_flips = cache, block_flips
        jump_rate = 1 / (self.sweeps_a_jump * max(cache.n_terms, 4))
        self.chains = [Chain(walker, jump_rate) for walker in self._walkers(seed, N_CHAINS)]
        self._chain_walks = RoundRobin(cache, map(self._walk, self.chains), take_turns=True)

    def next_batch(self, size: int) -> list[int]:
        """At most `size` new models. With a size of 0 the chains go as far as they can for free."""
        batch: dict[int, None] = {}
        self._chain_walks.fill(batch, size)
        return list(batch)

    def learn(self, models: list[int]) -> None:
        """Take note of models that have just been scored."""

    def _walkers(self, seed: SeedSequence, n_walkers: int) -> list[Walker]:
        known, n_terms = self.cache.known, self.cache.n_terms
        return [Walker(known, n_terms, child, self._block_flips) for child in seed.spawn(n_walkers)]

    def _walk(self, chain: Chain) -> Walk[None]:
        start = yield from find_start(chain.walker, from_empty=chain is self.chains[0])
        yield from chain.walk(start)


class Guided(Plain):
    """Annealed restarts find the modes, the frontier the mass around them, and chains check it."""

    sweeps_a_jump = 12

    def __init__(self, cache: ScoreCache, seed: SeedSequence, block_flips: Sequence[int]) -> None:
        super().__init__(cache, seed, block_flips)
        self._frontier = Frontier(cache, block_flips)
        self._modes: Counter[int] = Counter()
        restarts = (
            annealed_restarts(walker, self._modes, from_empty=index == 0)
            for index, walker in enumerate(self._walkers(seed, _N_RESTARTS))
        )
        self._restarts = RoundRobin(cache, restarts, take_turns=False)
        self._log_mass = -math.inf

    def next_batch(self, size: int) -> list[int]:
        batch: dict[int, None] = {}
        cache, frontier = self.cache, self._frontier
        total = cache.n_submitted + size
        if size == 0 or frontier.best_prediction == -math.inf:
            # Only the walks can still reach anything new.
            chain_budget = restart_budget = math.inf
        else:
            in_reach = frontier.best_prediction + math.log(total / _NEGLIGIBLE)
            self.saturated = in_reach < self._log_mass
            first = min(total, _FIRST_MODELS_A_TERM * cache.n_terms)
            chain_budget = first * _FIRST_CHAIN_SHARE + (total - first) * _CHAIN_SHARE
            chain_budget = total * _LATE_CHAIN_SHARE if self.saturated else chain_budget
            # Restarts that keep coming back with the same modes get less.
            novelty = (len(self._modes) + 1) / (self._modes.total() + 1)
            is_free = self.saturated or total <= _FIRST_ASCENT  # The frontier has little to lose.
            a_term = _FULL_RESTART_SHARE_A_TERM if is_free else _RESTART_SHARE_A_TERM
            share = min(a_term * cache.n_terms, _MOST_RESTART_SHARE)
            restart_budget = total * share * novelty
        settled = size == 0 or total > 10 * cache.n_terms or not cache.queue
        if settled and self._log_mass > -math.inf:
            self._chain_walks.fill(batch, size, chain_budget)
        if size and len(cache.claimed) < 2**cache.n_terms:
            self._restarts.fill(batch, size, restart_budget)
            crowded = total * _CROWDED > 2**cache.n_terms and total > _FEWEST_IN_A_CROWD
            frontier.fill(batch, size, coarsely=self.saturated or crowded)
        return list(batch)

    def learn(self, models: list[int]) -> None:
        self._frontier.add(models)
        log_ps = [self._log_mass, *map(self.cache.known.__getitem__, models)]
        if (top := max(log_ps)) > -math.inf:
            self._log_mass = top + math.log(sum([math.exp(log_p - top) for log_p in log_ps]))

    def _walk(self, chain: Chain) -> Walk[None]:
        yield from chain.walk(_draw_scored(self.cache, chain.walker))


class Enumeration(Plain):
    """Every model in turn. The chains then run on the finished table."""

    def __init__(
        self,
        cache: ScoreCache,
        seed: SeedSequence,
        block_flips: Sequence[int],
        allowed: Sequence[int],
    ) -> None:
        super().__init__(cache, seed, block_flips)
        self._allowed = allowed

    def next_batch(self, size: int) -> list[int]:
        cache = self.cache
        if len(cache.known) < len(self._allowed):
            first = len(cache.claimed)
            return list(self._allowed[first : first + 4 * size])
        possible = any(log_p > -math.inf for log_p in cache.known.values())
        return super().next_batch(0) if possible else []

    @cached_property
    def _table(self) -> dict[int, float]:
        known = self.cache.known
        return known if len(known) == 2**self.cache.n_terms else _Complete(known)

    def _walk(self, chain: Chain) -> Walk[None]:
        chain.walker.known = self._table
        yield from chain.walk(_draw_scored(self.cache, chain.walker))


class _Complete(dict[int, float]):
    """Log posteriors, where a model that is not listed is known to be impossible."""

    def __contains__(self, model: object) -> bool:
        return True

    def __missing__(self, model: int) -> float:
        return -math.inf


def _draw_scored(cache: ScoreCache, walker: Walker) -> int:
    """A scored model drawn by the root of its posterior: overdispersed, yet near the mass."""
    log_ps = np.fromiter(map(cache.known.__getitem__, cache.models), float)
    cumulative = np.exp((log_ps - log_ps.max()) / 2).cumsum()
    return cache.models[cumulative.searchsorted(walker.uniform() * cumulative[-1], side="right")]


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


def as_limits(models: Budget, steps: int | None, seconds: float | None, size: int) -> Limits:
    """`size` is the number of models that there are."""
    if models is None and steps is None and seconds is None:
        raise InputError("the search has no limit; give models, steps or seconds")
    if seconds is not None and not (isinstance(seconds, Real) and 0 < seconds < math.inf):
        raise InputError(f"seconds must be a positive number, not {seconds!r}")
    if models is not None:
        models = size if models == "all" else whole_number(models, "models", 1)
    limits = Limits(
        models,
        None if steps is None else whole_number(steps, "steps", 1),
        None if seconds is None else float(seconds),
    )
    if limits.enumerates(size) and size > MOST_TO_ENUMERATE:
        raise InputError(
            f"there are up to 2^{(size - 1).bit_length()} models, too many to enumerate (the most "
            f"is {MOST_TO_ENUMERATE:,}); search them with a budget of models instead"
        )
    return limits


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
    block_flips: Sequence[int] = (),
    guided: bool = True,
    threads: int = 1,
    checkpoint: Store | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """Explore the posterior whose log is `score` + `log_prior`.

    Both map bool[models, terms] to float[models]. `score` is called from `threads` threads at once,
    and a model's score must not depend on the rest of its batch.

    `allowed` lists the models that the prior allows, if that is known, so that a budget that covers
    them enumerates them. `starts` are scored first. Each of `block_flips` marks terms that one
    move may flip together.
    """
    began = time.perf_counter()
    size = 2**n_terms if allowed is None else len(allowed)
    budget = limits.models and min(limits.models, size)
    deadline = began + (limits.seconds or math.inf)
    report = (lambda done: progress(done, budget)) if progress else None
    cache = ScoreCache(score, n_terms, log_prior, threads, checkpoint, deadline, report)
    plan: Plain
    seeds = SeedSequence(seed)
    if limits.enumerates(size):
        plan = Enumeration(cache, seeds, block_flips, allowed or range(size))
        limits, starts = Limits(steps=limits.steps or min(max(5 * size, 16_000), 100_000)), ()
    else:
        plan = (Guided if guided else Plain)(cache, seeds, block_flips)
        limits = limits._replace(models=budget)
    try:
        if starts:
            cache.submit(list(dict.fromkeys(starts))[:budget])
            plan.learn(cache.collect())
        stopped = _run(plan, limits)
    finally:
        cache.close()

    position = {model: index for index, model in enumerate(cache.models)}
    paths = [chain.path for chain in plan.chains if chain.path]
    complete = len(cache.known) == 2**n_terms or len(cache.models) == size
    return Outcome(
        included=to_rows(cache.models, n_terms),
        scores=np.array(cache.scores),
        log_priors=np.array(cache.log_priors),
        paths=[np.fromiter(map(position.__getitem__, path), np.intp) for path in paths],
        jumps=sum(chain.jumps for chain in plan.chains),
        jumps_accepted=sum(chain.jumps_accepted for chain in plan.chains),
        stopped="enumerated" if complete else stopped,
        seconds=time.perf_counter() - began,
        constraint=log_prior if cache.ruled_out else None,
    )


def _run(plan: Plain, limits: Limits) -> str:
    """Keeps two batches in the queue, so that planning one overlaps scoring the other.

    Nothing here may depend on the number of threads: that is what makes a seed reproducible.
    """
    cache, chains = plan.cache, plan.chains
    rounds = count(1)
    recent: deque[int] = deque(maxlen=_STALL_ROUNDS)

    def plan_round(number: int, size: int) -> list[int]:
        allowance, steps = _FIRST_STEPS + _STEPS_A_ROUND * number, limits.steps
        for index, chain in enumerate(chains):
            chain.allowance = min(allowance, (steps + index) // len(chains)) if steps else allowance
        return plan.next_batch(size)

    for number in rounds:
        # Batches are small at first, when each score teaches most.
        done = cache.n_submitted
        size = min(max(done // 32, 4), max(done // 2048, 32 if plan.saturated else 16))
        if batch := plan_round(number, min(size, limits.models - done) if limits.models else size):
            cache.submit(batch)
        if len(cache.queue) > bool(batch):
            plan.learn(cache.collect())
        recent.append(cache.n_submitted)
        if stopped := _reason_to_stop(plan, limits, number, recent):
            break
    while cache.queue:
        plan.learn(cache.collect())
    plan_round(next(rounds), 0)
    return "seconds" if len(cache.models) < cache.n_submitted else stopped


def _reason_to_stop(plan: Plain, limits: Limits, rounds: int, recent: deque[int]) -> str:
    """`recent` has the number of models after each of the last rounds. Empty means go on."""
    steps = sum([len(chain.path) for chain in plan.chains])
    if recent[-1] == limits.models:
        return "models"
    if steps == limits.steps:
        return "steps"
    if plan.cache.out_of_time():
        return "seconds"
    if steps and limits.steps and not limits.models:
        return ""  # Steps were asked for, whether or not they find anything.
    if len(recent) == _STALL_ROUNDS and recent[-1] - recent[0] < _STALL_MODELS:
        return "stalled"
    hopeless = rounds > _STALL_ROUNDS and not steps and not limits.models
    return "stalled" if hopeless and not isinstance(plan, Enumeration) else ""
