"""Walks through the model space: the moves of a chain, and the search for modes.

A walk is a generator. When it needs scores that are not known it yields those models, and it is
resumed once they are. Many walks so share one batch, and the path of each depends on its own random
numbers alone: never on the other walks, the batches or the threads.

An ordinary move returns a proposal and log q(model | proposal) - log q(proposal | model).
"""

import math
import random
from collections import Counter
from collections.abc import Generator, Sequence
from typing import TypeVar

import numpy as np

T = TypeVar("T")
Walk = Generator[Sequence[int], None, T]

_FLIPS_AT_ONCE = 4
_TEMPERATURES = (3.0, 1.0, 0.3)  # of the annealing within a jump

# The annealing of a restart.
_HOT, _COLD = 1.1, 0.7
# Some terms help only together. A reward for each term, gone by the last sweep, keeps them in
# for long enough to meet.
_REWARD = 1.0
_FORGET = 0.8
_MOST_SWEEPS = 15
_MOST_TERMS_AT_START = 40


class Walker:
    """A stream of random numbers, and a view of the log posteriors known so far.

    A model's neighbours are its XOR with each of `flips`: the single terms, and `block_flips`.
    """

    def __init__(
        self,
        known: dict[int, float],
        n_terms: int,
        seed: np.random.SeedSequence,
        block_flips: Sequence[int] = (),
    ) -> None:
        self.known = known
        self.n_terms = n_terms
        self.bits = [1 << term for term in range(n_terms)]
        self.flips = [*self.bits, *block_flips]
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


def flip(walker: Walker, model: int) -> tuple[int, float]:
    """Add or drop one term, or flip one block, chosen among all."""
    flips = walker.flips
    return model ^ flips[int(walker.uniform() * len(flips))], 0.0


def add_or_drop(walker: Walker, model: int) -> tuple[int, float]:
    """Add or drop with even odds, so that a small model among many terms also tries to shrink."""
    size = model.bit_count()
    spare = walker.n_terms - size
    if walker.uniform() < 0.5:
        if spare:
            return model | _absent(walker, model), math.log(spare / (size + 1))
    elif size:
        return model ^ _present(walker, model), math.log(size / (spare + 1))
    return model, 0.0


def swap(walker: Walker, model: int) -> tuple[int, float]:
    """Exchange a term that is in for one that is out."""
    if not 0 < model.bit_count() < walker.n_terms:
        return model, 0.0
    return model ^ _present(walker, model) ^ _absent(walker, model), 0.0


def _present(walker: Walker, model: int) -> int:
    for _ in range(int(walker.uniform() * model.bit_count())):
        model &= model - 1
    return model & -model


def _absent(walker: Walker, model: int) -> int:
    while (bit := 1 << int(walker.uniform() * walker.n_terms)) & model:
        pass
    return bit


# A step draws one entry, so repeats are weights.
MOVES = (flip, flip, flip, add_or_drop, swap)


def greedy(walker: Walker, model: int) -> Walk[int]:
    """Ascend to a local mode, taking the best of a few flips at a time."""
    known = walker.known
    log_p = yield from walker.score(model)
    untried = walker.shuffled(walker.flips)
    failed: list[int] = []
    while untried:
        block, untried = untried[:_FLIPS_AT_ONCE], untried[_FLIPS_AT_ONCE:]
        flips = [model ^ bit for bit in block]
        if unknown := [flip for flip in flips if flip not in known]:
            yield unknown
        best = max(flips, key=known.__getitem__)
        if known[best] > log_p:
            block.remove(best ^ model)
            promising = [bit for bit in block if known[model ^ bit] > log_p]
            untried = promising + untried + failed + [bit for bit in block if bit not in promising]
            failed = [best ^ model]
            model, log_p = best, known[best]
        else:
            failed += block
    return model


def anneal(walker: Walker, model: int) -> Walk[int]:
    """One Metropolis sweep at each of a few falling temperatures."""
    known = walker.known
    log_p = yield from walker.score(model)
    for temperature in _TEMPERATURES:
        for bit in walker.shuffled(walker.flips):
            if (flip := model ^ bit) not in known:
                yield (flip,)
            if known[flip] > log_p + temperature * walker.log_uniform():
                model, log_p = flip, known[flip]
    return model


# A jump draws one entry, so repeats are weights.
OPTIMISERS = (greedy, greedy, greedy, anneal)


def mode_jump(walker: Walker, model: int) -> Walk[int]:
    """The chain's next model (Hubin and Storvik 2018, Comput. Stat. Data Anal. 127).

    From the model g, a large jump and a local optimiser lead to x*, and a small randomisation of
    x* gives the proposal g*. The same jump and optimiser lead back from g* to x. The proposal is
    accepted with probability

        min(1, p(g*) q(g | x) / (p(g) q(g* | x*))),

    where q is the randomisation's density. The two paths cancel because one kernel draws both.
    That holds as long as the terms to jump over and the optimiser are chosen without looking at g.
    """
    share = 0.15 + 0.85 * walker.uniform() ** 4  # most often about a quarter of the terms
    jump = sum(walker.shuffled(walker.bits)[: math.ceil(share * walker.n_terms)])
    optimise = walker.pick(OPTIMISERS)
    rate = 1 / (walker.n_terms + 2)

    mode = yield from optimise(walker, model ^ jump)
    proposal = mode ^ walker.subset(rate)
    gain = (yield from walker.score(proposal)) - walker.known[model]
    shortfall = walker.log_uniform() - gain + log_randomisation(proposal, mode, rate)
    if shortfall > 0:
        return model  # No backward path could make up for it, so none is scored.
    mode_back = yield from optimise(walker, proposal ^ jump)
    return proposal if log_randomisation(model, mode_back, rate) >= shortfall else model


def log_randomisation(model: int, mode: int, rate: float) -> float:
    """log q(model | mode) - log q(mode | mode), when each term flips with probability `rate`."""
    return (model ^ mode).bit_count() * math.log(rate / (1 - rate))


class Chain:
    """Ordinary moves and mode jumps, whose stationary law is the posterior.

    `path` holds the model at each step. The chain pauses when it has `allowance` steps.
    """

    def __init__(self, walker: Walker, jump_rate: float) -> None:
        self.walker = walker
        self.jump_rate = jump_rate
        self.allowance = 0
        self.path: list[int] = []
        self.jumps = 0
        self.jumps_accepted = 0

    def walk(self, model: int) -> Walk[None]:
        """Go on for ever from `model`, whose log posterior must be known and finite."""
        walker, record, jump_rate = self.walker, self.path.append, self.jump_rate
        known, uniform, moves, n_moves = walker.known, walker.uniform, MOVES, len(MOVES)
        while True:
            if len(self.path) >= self.allowance:
                yield ()
            for _ in range(self.allowance - len(self.path)):
                record(model)
                if not walker.n_terms:
                    continue
                if uniform() < jump_rate:
                    landed = yield from mode_jump(walker, model)
                    self.jumps += 1
                    self.jumps_accepted += landed != model
                    model = landed
                    continue
                proposal, log_ratio = moves[int(uniform() * n_moves)](walker, model)
                if proposal not in known:
                    yield (proposal,)
                if known[proposal] - known[model] + log_ratio >= math.log(1.0 - uniform()):
                    model = proposal


def annealed_restarts(walker: Walker, modes: Counter[int], *, from_empty: bool) -> Walk[None]:
    """Count local modes into `modes` for ever, the first without annealing, which is quick.

    The visits enter no estimate.
    """
    model = yield from find_start(walker, from_empty=from_empty)
    while True:
        mode = yield from greedy(walker, model)
        modes[mode] += 1
        yield ()
        model = yield from _cool(walker, (yield from find_start(walker, from_empty=False)))


def find_start(walker: Walker, *, from_empty: bool) -> Walk[int]:
    """A random model of finite score. Each failure tries another size, as often small as large."""
    share = min(0.5, _MOST_TERMS_AT_START / max(walker.n_terms, 1))
    model = 0 if from_empty else walker.subset(share)
    while (yield from walker.score(model)) == -math.inf:
        yield ()
        model = walker.subset((walker.n_terms + 1) ** -walker.uniform())
    return model


def _cool(walker: Walker, model: int) -> Walk[int]:
    """Metropolis sweeps that skip a flip if its last known gain would be rejected."""
    known = walker.known
    gains = dict.fromkeys(walker.bits, 0.0)
    sweeps = min(max(walker.n_terms // 4, 2), _MOST_SWEEPS)
    width = max(walker.n_terms // 40, 2)
    for sweep in range(sweeps):
        heat = 1 - sweep / (sweeps - 1)
        temperature, reward = _COLD + heat * (_HOT - _COLD), heat * _REWARD
        thresholds = {}
        for bit in walker.bits:
            threshold = temperature * walker.log_uniform() + (reward if model & bit else -reward)
            if gains[bit] > threshold:
                thresholds[bit] = threshold
            else:
                gains[bit] *= _FORGET
        untried = walker.shuffled(list(thresholds))
        while untried:
            block, untried = untried[:width], untried[width:]
            if unknown := [model ^ bit for bit in block if model ^ bit not in known]:
                yield unknown
            for bit in block:
                gains[bit] = known[model ^ bit] - known[model]
            if passed := [bit for bit in block if gains[bit] > thresholds[bit]]:
                model ^= passed[0]
                gains[passed[0]] *= -1
                untried = passed[1:] + untried
    return model
