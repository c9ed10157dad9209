"""A Markov chain of ordinary moves and mode jumps, whose stationary law is the posterior."""

from math import log

from bayesmeth._search.jump import mode_jump
from bayesmeth._search.moves import MOVES
from bayesmeth._search.walker import Walk, Walker


class Chain:
    """`path` holds the model at each step. The chain pauses when it has `allowance` steps."""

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
                if known[proposal] - known[model] + log_ratio >= log(1.0 - uniform()):
                    model = proposal
