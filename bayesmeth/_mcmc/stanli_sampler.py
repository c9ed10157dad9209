"""Stan through stanli, which interprets the program and needs no C++ toolchain."""

from functools import cache

import numpy as np
import stanli

from bayesmeth._errors import FitError
from bayesmeth._mcmc.sampler import MAX_TREE_DEPTH, STATISTICS, TARGET_ACCEPTANCE, Chains
from bayesmeth._mcmc.stan_data import stan_program

_translated = cache(stanli.stan_to_mir)


class StanliSampler:
    engine = "stanli"

    def __init__(self, data: str) -> None:
        self._model = stanli.Model(mir=_translated(stan_program()), data=data)

    def sample(
        self, starts: np.ndarray, *, warmup: int, draws: int, seed: int, threads: int
    ) -> Chains:
        try:
            fit = self._model.sample(
                chains=len(starts),
                inits=starts,
                warmup=warmup,
                samples=draws,
                seed=seed,
                parallel_chains=min(threads, len(starts)),
                delta=TARGET_ACCEPTANCE,
                max_depth=MAX_TREE_DEPTH,
                refresh=0,
            )
        except RuntimeError as error:
            raise FitError(f"Stan could not sample ({error}); try method 'pymc'") from error
        # The parameters come first, and none is constrained.
        points = fit.draws()[..., : starts.shape[1]].copy()
        statistics = {name: fit[column].reshape(-1, draws) for name, column in STATISTICS.items()}
        return Chains(points, statistics)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.array([self._at(point) for point in points])

    def _at(self, point: np.ndarray) -> float:
        try:
            return self._model.log_prob_grad(point)[0]
        except RuntimeError:  # Stan rejects a point at which a value overflows.
            return -np.inf
