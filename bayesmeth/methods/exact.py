"""An evidence with Monte Carlo error only."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bayesmeth._arguments import whole_number
from bayesmeth._errors import InputError
from bayesmeth._estimate import Estimate
from bayesmeth.methods.base import Method

if TYPE_CHECKING:
    import numpy as np

    from bayesmeth.problems.base import Problem

_MIN_DRAWS, _MOST_DRAWS = 100, 1_000_000


class Exact(Method):
    name, rank = "exact", 0
    compiled = True

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        from concurrent.futures import ThreadPoolExecutor

        from bayesmeth._core.exact.estimate import estimate

        design, options = self.latent(problem).design, problem.options
        count = None if options.draws is None else whole_number(options.draws, "draws", _MIN_DRAWS)
        if count is not None and count > _MOST_DRAWS:
            raise InputError(f"draws must be at most {_MOST_DRAWS:,}, not {count:,}")
        pool = ThreadPoolExecutor(options.threads)
        try:
            found = estimate(design, count, rng, pool.map)
        finally:
            pool.shutdown(cancel_futures=True)
        notes = found.cautions()
        return Estimate(
            log_evidence=found.log_evidence,
            se=found.se,
            converged=not notes,
            notes=notes + found.search.notes(),
            diagnostics={
                "draws": found.draws,
                "effective_draws": found.effective_draws,
                "tail_index": found.tail_index,
                "pareto_k": found.tail_index,
                "grid_draws": found.correction.draws,
                "grid_error": found.correction.grid_error,
                "annealing_stages": found.correction.stages,
                **found.search._asdict(),
            },
        )
