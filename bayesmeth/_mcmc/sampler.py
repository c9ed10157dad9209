"""What the rest of the package asks of PyMC and of Stan."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

TARGET_ACCEPTANCE = 0.9
MAX_TREE_DEPTH = 10
# ArviZ's names for the statistics of a transition, with Stan's.
STATISTICS = {
    "lp": "lp__",
    "acceptance_rate": "accept_stat__",
    "step_size": "stepsize__",
    "tree_depth": "treedepth__",
    "n_steps": "n_leapfrog__",
    "diverging": "divergent__",
    "energy": "energy__",
}


@dataclass(frozen=True, eq=False)
class Chains:
    """Points by (chain, draw, coordinate), and `STATISTICS` by (chain, draw)."""

    points: np.ndarray
    statistics: dict[str, np.ndarray]

    def only(self, kept: np.ndarray) -> "Chains":
        """The draws marked in `kept`, in their order, cut again into as many equal chains."""
        if kept.all():
            return self
        flat = np.flatnonzero(kept)
        by_chain = flat[: len(flat) - len(flat) % len(kept)].reshape(len(kept), -1)
        index = np.unravel_index(by_chain, kept.shape)
        return Chains(self.points[index], {k: v[index] for k, v in self.statistics.items()})


class Sampler(Protocol):
    """One model with one preconditioner, over the points of its layout."""

    engine: str

    def sample(
        self, starts: np.ndarray, *, warmup: int, draws: int, seed: int, threads: int
    ) -> Chains:
        """Run NUTS from each row of `starts`."""

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The log of prior times likelihood times Jacobian at each row, with all constants."""
