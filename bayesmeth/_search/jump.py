"""The mode jump of Hubin and Storvik (2018), Computational Statistics & Data Analysis 127.

From the model g, a large jump and a local optimiser lead to x*, and a small randomisation of x*
gives the proposal g*. The same jump and optimiser lead back from g* to x. The proposal is accepted
with probability

    min(1, p(g*) q(g | x) / (p(g) q(g* | x*))),

where q is the randomisation's density. The two paths cancel because one kernel draws both. That
holds as long as the terms to jump over and the optimiser are chosen without looking at g.
"""

import math

from bayesmeth._search.optimisers import OPTIMISERS
from bayesmeth._search.walker import Walk, Walker


def mode_jump(walker: Walker, model: int) -> Walk[int]:
    """The chain's next model."""
    leap = _large_jump(walker)
    optimise = walker.pick(OPTIMISERS)
    rate = 1 / (walker.n_terms + 2)

    mode = yield from optimise(walker, model ^ leap)
    proposal = mode ^ walker.subset(rate)
    gain = (yield from walker.score(proposal)) - walker.known[model]
    shortfall = walker.log_uniform() - gain + log_randomisation(proposal, mode, rate)
    if shortfall > 0:
        return model  # No backward path could make up for it, so none is scored.
    mode_back = yield from optimise(walker, proposal ^ leap)
    return proposal if log_randomisation(model, mode_back, rate) >= shortfall else model


def log_randomisation(model: int, mode: int, rate: float) -> float:
    """log q(model | mode) - log q(mode | mode), when each term flips with probability `rate`."""
    return (model ^ mode).bit_count() * math.log(rate / (1 - rate))


def _large_jump(walker: Walker) -> int:
    """The terms to flip: most often about a quarter, but any number can come up."""
    share = 0.15 + 0.85 * walker.uniform() ** 4
    return sum(walker.shuffled(walker.bits)[: math.ceil(share * walker.n_terms)])
