"""The evidence method "exact"."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from bayesmeth._api.inputs import as_seed, whole_number
from bayesmeth._core.exact.estimate import estimate
from bayesmeth._design.design import Design
from bayesmeth._errors import InputError, warn
from bayesmeth.results.evidence import Evidence

MIN_DRAWS, _MOST_DRAWS = 100, 1_000_000


def exact_evidence(
    design: Design, *, draws: int | None, seed: int | None, threads: int
) -> Evidence:
    process = design.model.process
    if process and process.state_size > 1 and design.model.response.family != "gaussian":
        raise InputError(
            f'the method "exact" covers rw1, ou, ar of order 1 and iid, but not ar of order '
            f'{process.state_size}; use the method "ep", "pymc" or "stan"'
        )
    started, seed = time.perf_counter(), as_seed(seed)
    count = None if draws is None else whole_number(draws, "draws", MIN_DRAWS)
    if count is not None and count > _MOST_DRAWS:
        raise InputError(f"draws must be at most {_MOST_DRAWS:,}, not {count:,}")
    pool = ThreadPoolExecutor(threads)
    try:
        found = estimate(design, count, np.random.default_rng(seed), pool.map)
    finally:
        pool.shutdown(cancel_futures=True)
    notes = found.cautions()
    for note in notes:
        warn(note)
    return Evidence(
        log_evidence=found.log_evidence,
        se=found.se,
        method="exact",
        converged=not notes,
        seconds=time.perf_counter() - started,
        diagnostics={
            "draws": found.draws,
            "effective_draws": found.effective_draws,
            "tail_index": found.tail_index,
            "grid_draws": found.correction.draws,
            "grid_error": found.correction.grid_error,
            "seed": seed,
            "warnings": notes,
        },
    )
