"""An evidence with Monte Carlo error only."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING

from bayesmeth._arguments import as_seed, whole_number
from bayesmeth._errors import InputError
from bayesmeth.methods.base import Estimation, Method, Options

if TYPE_CHECKING:
    from bayesmeth._design.design import Design

_MIN_DRAWS, _MOST_DRAWS = 100, 1_000_000


class Exact(Method):
    name, rank = "exact", 0
    compiled = True

    def run(self, design: Design, options: Options) -> Estimation:
        from concurrent.futures import ThreadPoolExecutor

        import numpy as np

        from bayesmeth._core.exact.estimate import estimate

        started, seed = time.perf_counter(), as_seed(options.seed)
        count = None if options.draws is None else whole_number(options.draws, "draws", _MIN_DRAWS)
        if count is not None and count > _MOST_DRAWS:
            raise InputError(f"draws must be at most {_MOST_DRAWS:,}, not {count:,}")
        pool = ThreadPoolExecutor(options.threads)
        try:
            found = estimate(design, count, np.random.default_rng(seed), pool.map)
        finally:
            pool.shutdown(cancel_futures=True)
        notes = found.cautions()
        return Estimation(
            log_evidence=found.log_evidence,
            se=found.se,
            converged=not notes,
            seconds=time.perf_counter() - started,
            notes=notes,
            diagnostics={
                "draws": found.draws,
                "effective_draws": found.effective_draws,
                "tail_index": found.tail_index,
                "pareto_k": found.tail_index,
                "grid_draws": found.correction.draws,
                "grid_error": found.correction.grid_error,
                "annealing_stages": found.correction.stages,
                "seed": seed,
            },
        )
