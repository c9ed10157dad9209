"""Ordinary moves. Each returns a proposal and log q(model | proposal) - log q(proposal | model)."""

import math

from bayesmeth._search.walker import Walker


def flip(walker: Walker, model: int) -> tuple[int, float]:
    """Add or drop one term, or take one leap, chosen among all."""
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
