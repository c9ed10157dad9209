"""A Markov chain of ordinary moves and mode jumps, whose stationary law is the posterior."""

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
        walker, path = self.walker, self.path
        known, uniform = walker.known, walker.uniform
        while True:
            if len(path) >= self.allowance:
                yield ()
                continue
            path.append(model)
            if not walker.n_terms:
                continue
            if uniform() < self.jump_rate:
                landed = yield from mode_jump(walker, model)
                self.jumps += 1
                self.jumps_accepted += landed != model
                model = landed
            else:
                proposal, log_ratio = walker.pick(MOVES)(walker, model)
                if proposal not in known:
                    yield (proposal,)
                if known[proposal] - known[model] + log_ratio >= walker.log_uniform():
                    model = proposal
