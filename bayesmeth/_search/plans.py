"""Plans decide which models to score next. All of them run the same valid chains."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bayesmeth._search.chain import Chain
from bayesmeth._search.frontier import Frontier
from bayesmeth._search.ledger import Ledger
from bayesmeth._search.rota import Rota
from bayesmeth._search.scout import find_start, scout
from bayesmeth._search.walker import Walk, Walker

N_CHAINS = 8
_N_SCOUTS = 8
# Shares of the budget. The frontier has the rest. More terms hide more modes, so the scouts' share
# grows with their number.
_SCOUT_SHARE_A_TERM, _MOST_SCOUT_SHARE = 0.014, 0.35
_CHAIN_SHARE = 0.12
_LATE_CHAIN_SHARE = 0.75
# The chains get their late share once as many models again promise less than this share of mass.
_NEGLIGIBLE = 3e-3
# Once one model in this many is scored, most neighbours are, and ranking the rest costs much.
_CROWDED, _FEWEST_IN_A_CROWD = 16, 2048


class Plain:
    """The published algorithm: chains from random models, and nothing else."""

    # A sweep is one step a term. A jump scores about as many models as a few sweeps.
    sweeps_a_jump = 3
    # Whether nearly all the mass in reach is found, so that planning may be coarser and cheaper.
    gathered = False

    def __init__(self, ledger: Ledger, seed: np.random.SeedSequence, leaps: Sequence[int]) -> None:
        self.ledger, self._leaps = ledger, leaps
        jump_rate = 1 / (self.sweeps_a_jump * max(ledger.n_terms, 4))
        self.chains = [Chain(walker, jump_rate) for walker in self._walkers(seed, N_CHAINS)]
        self._chain_rota = Rota(ledger, map(self._walk, self.chains), take_turns=True)

    def next_batch(self, size: int) -> list[int]:
        """At most `size` new models. With a size of 0 the chains go as far as they can for free."""
        batch: dict[int, None] = {}
        self._chain_rota.fill(batch, size)
        return list(batch)

    def learn(self, models: list[int]) -> None:
        """Take note of models that have just been scored."""

    def _walkers(self, seed: np.random.SeedSequence, count: int) -> list[Walker]:
        known, n_terms = self.ledger.known, self.ledger.n_terms
        return [Walker(known, n_terms, child, self._leaps) for child in seed.spawn(count)]

    def _walk(self, chain: Chain) -> Walk[None]:
        start = yield from find_start(chain.walker, from_empty=chain is self.chains[0])
        yield from chain.walk(start)


class Guided(Plain):
    """Scouts find the modes, the frontier gathers the mass around them, and the chains check it."""

    sweeps_a_jump = 12

    def __init__(self, ledger: Ledger, seed: np.random.SeedSequence, leaps: Sequence[int]) -> None:
        super().__init__(ledger, seed, leaps)
        self._frontier = Frontier(ledger, leaps)
        self._modes: Counter[int] = Counter()
        scouts = (
            scout(walker, self._modes, from_empty=index == 0)
            for index, walker in enumerate(self._walkers(seed, _N_SCOUTS))
        )
        self._scout_rota = Rota(ledger, scouts, take_turns=False)
        self._log_mass = -math.inf

    def next_batch(self, size: int) -> list[int]:
        batch: dict[int, None] = {}
        ledger, frontier = self.ledger, self._frontier
        total = ledger.n_submitted + size
        if size == 0 or frontier.promise == -math.inf:
            # Only the walks can still reach anything new.
            chain_credit = scout_credit = math.inf
        else:
            self.gathered = frontier.promise + math.log(total / _NEGLIGIBLE) < self._log_mass
            chain_credit = total * (_LATE_CHAIN_SHARE if self.gathered else _CHAIN_SHARE)
            # Scouts that keep coming back with the same modes get less.
            novelty = (len(self._modes) + 1) / (self._modes.total() + 1)
            share = min(_SCOUT_SHARE_A_TERM * ledger.n_terms, _MOST_SCOUT_SHARE)
            scout_credit = total * share * novelty
        settled = size == 0 or total > 10 * ledger.n_terms or not ledger.queue
        if settled and self._log_mass > -math.inf:
            self._chain_rota.fill(batch, size, chain_credit)
        if size and len(ledger.claimed) < 2**ledger.n_terms:
            self._scout_rota.fill(batch, size, scout_credit)
            crowded = total * _CROWDED > 2**ledger.n_terms and total > _FEWEST_IN_A_CROWD
            frontier.fill(batch, size, hastily=self.gathered or crowded)
        return list(batch)

    def learn(self, models: list[int]) -> None:
        self._frontier.add(models)
        heights = [self._log_mass, *map(self.ledger.known.__getitem__, models)]
        if (top := max(heights)) > -math.inf:
            self._log_mass = top + math.log(sum([math.exp(height - top) for height in heights]))

    def _walk(self, chain: Chain) -> Walk[None]:
        yield from chain.walk(_draw_scored(self.ledger, chain.walker))


class Enumeration(Plain):
    """Every model in turn. The chains then run on the finished table."""

    def __init__(
        self,
        ledger: Ledger,
        seed: np.random.SeedSequence,
        leaps: Sequence[int],
        allowed: Sequence[int],
    ) -> None:
        super().__init__(ledger, seed, leaps)
        self._allowed = allowed

    def next_batch(self, size: int) -> list[int]:
        ledger = self.ledger
        if len(ledger.known) < len(self._allowed):
            first = len(ledger.claimed)
            return list(self._allowed[first : first + 4 * size])
        possible = any(height > -math.inf for height in ledger.known.values())
        return super().next_batch(0) if possible else []

    @cached_property
    def _table(self) -> dict[int, float]:
        known = self.ledger.known
        return known if len(known) == 2**self.ledger.n_terms else _Complete(known)

    def _walk(self, chain: Chain) -> Walk[None]:
        chain.walker.known = self._table
        yield from chain.walk(_draw_scored(self.ledger, chain.walker))


class _Complete(dict[int, float]):
    """Log posteriors, where a model that is not listed is known to be impossible."""

    def __contains__(self, model: object) -> bool:
        return True

    def __missing__(self, model: int) -> float:
        return -math.inf


def _draw_scored(ledger: Ledger, walker: Walker) -> int:
    """A scored model drawn by the root of its posterior: overdispersed, yet near the mass."""
    heights = np.fromiter(map(ledger.known.__getitem__, ledger.models), float)
    cumulative = np.exp((heights - heights.max()) / 2).cumsum()
    return ledger.models[cumulative.searchsorted(walker.uniform() * cumulative[-1], side="right")]
