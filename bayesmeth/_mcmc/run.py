"""Chains started at one peak of the hyperparameters."""

from dataclasses import dataclass

import numpy as np

from bayesmeth._errors import InputError
from bayesmeth._mcmc.approximation import Approximation, Peak
from bayesmeth._mcmc.engines import make_sampler
from bayesmeth._mcmc.guide import Preconditioner
from bayesmeth._mcmc.layout import Layout
from bayesmeth._mcmc.sampler import Chains, Sampler

CHAINS = 4
DEFAULT_DRAWS = 4000
MIN_DRAWS = 400
_MOST_NUMBERS = 2**27  # 1 GB an array, of which a fit holds about six


@dataclass(frozen=True, eq=False)
class Run:
    preconditioner: Preconditioner
    sampler: Sampler
    chains: Chains


@dataclass(frozen=True, eq=False)
class Plan:
    """What all runs of one call share."""

    layout: Layout
    approximation: Approximation
    engine: str
    threads: int
    rng: np.random.Generator

    def run(self, peak: Peak, n_chains: int, draws_a_chain: int) -> Run:
        preconditioner = self.approximation.preconditioner(self.layout, peak)
        starts = self.rng.uniform(-1.5, 1.5, (n_chains, self.layout.dimension))
        theta = self.layout.split(starts)[0]
        theta[:] = peak.centre + theta @ peak.scale.T
        sampler = make_sampler(self.engine, self.layout, preconditioner)
        chains = sampler.sample(
            starts,
            warmup=warmup_for(draws_a_chain),
            draws=draws_a_chain,
            seed=int(self.rng.integers(1, 2**31)),
            threads=self.threads,
        )
        return Run(preconditioner, sampler, chains)


def warmup_for(draws_a_chain: int) -> int:
    return min(max(draws_a_chain // 2, 200), 1000)


def check_size(layout: Layout, draws: int) -> None:
    n_sites = len(layout.design.row)
    if draws * max(layout.dimension, n_sites) > _MOST_NUMBERS:
        raise InputError(
            f"{draws:,} MCMC draws of {n_sites:,} sites would not fit in memory; "
            "take a smaller region or fewer draws, or use the method 'ep'"
        )


def chains_by_peak(shares: list[float]) -> list[int]:
    """Deal out the chains so that their split comes closest to the split of the mass."""
    counts = np.zeros(len(shares), dtype=int)
    for _ in range(CHAINS):
        counts[np.argmax(CHAINS * np.array(shares) - counts)] += 1
    return counts.tolist()
