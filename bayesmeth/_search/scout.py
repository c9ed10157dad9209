"""Scouts look for modes by annealing from random models. Their visits enter no estimate."""

import math
from collections import Counter

from bayesmeth._search.optimisers import greedy
from bayesmeth._search.walker import Walk, Walker

_HOT, _COLD = 1.1, 0.7
# Some terms help only together. A reward for each term, gone by the last sweep, keeps them in
# for long enough to meet.
_REWARD = 1.0
_FORGET = 0.8
_MOST_SWEEPS = 15
_MOST_TERMS_AT_START = 40


def scout(walker: Walker, modes: Counter[int], *, from_empty: bool) -> Walk[None]:
    """Count local modes into `modes` for ever: the first by a plain climb, which is quick."""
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
        bars = {}
        for bit in walker.bits:
            bar = temperature * walker.log_uniform() + (reward if model & bit else -reward)
            if gains[bit] > bar:
                bars[bit] = bar
            else:
                gains[bit] *= _FORGET
        untried = walker.shuffled(list(bars))
        while untried:
            block, untried = untried[:width], untried[width:]
            if unknown := [model ^ bit for bit in block if model ^ bit not in known]:
                yield unknown
            for bit in block:
                gains[bit] = known[model ^ bit] - known[model]
            if passed := [bit for bit in block if gains[bit] > bars[bit]]:
                model ^= passed[0]
                gains[passed[0]] *= -1
                untried = passed[1:] + untried
    return model
