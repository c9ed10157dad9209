"""The numerical work of a selection, done on this machine's threads."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesmeth._api.selection import averaging
from bayesmeth._core.engine import ENGINES, Engine, Scorer, laplace_error
from bayesmeth._design.design import Design
from bayesmeth.search.scores import BatchFunction


class Evaluator:
    """`threads` is how many calls of a scorer may run at once."""

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def scorer(self, design: Design, method: str) -> BatchFunction:
        """Log evidence for rows of bool[n, terms], or NaN. It is compiled before it returns."""
        scorer = Scorer(design.by_column(), ENGINES[method])
        scorer.warm_up()

        def score(rows: np.ndarray) -> np.ndarray:
            log_evidence, converged = scorer.score(design.marks(rows))
            return np.where(converged, log_evidence, np.nan)

        return score

    def share(self, data: Any) -> Callable[..., Any]:
        """`ask`, such that `ask(function, *arguments)` is `function(data, *arguments)`."""
        return lambda function, *arguments: function(data, *arguments)

    def laplace_error(self, design: Design) -> float:
        return laplace_error(design, Engine(design).integrate("auto").modes[0].centre)

    def average_sites(
        self, design: Design, members: Sequence[averaging.Member], threshold: float
    ) -> xr.Dataset:
        return averaging.average_sites(design, members, threshold=threshold, threads=self.threads)
