"""Small data on a Dask cluster: the models of a search are spread over its workers."""

import json
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from bayesmeth._api.selection import averaging
from bayesmeth._api.selection.evaluator import Evaluator
from bayesmeth._design.design import Design
from bayesmeth._errors import warn
from bayesmeth._genome.cluster import open_crew
from bayesmeth._genome.crew import Crew, Job, Shared
from bayesmeth.search.scores import BatchFunction

_making = threading.Lock()


class _Bench:
    """A design on a worker. Its scorer is made there once, and never travels."""

    def __init__(self, design: Design, method: str) -> None:
        self._design, self._method = design, method
        self._scorer: BatchFunction | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Bench, (self._design, self._method)

    def score(self, rows: np.ndarray) -> np.ndarray:
        with _making:
            self._scorer = self._scorer or Evaluator(1).scorer(self._design, self._method)
        return self._scorer(rows)


def _evaluate(design: Design, method: Callable[..., Any], *arguments: Any) -> Any:
    return method(Evaluator(1), design, *arguments)


class RemoteEvaluator(Evaluator):
    def __init__(self, crew: Crew) -> None:
        super().__init__(max(crew.threads, 2))
        self._crew = crew

    def scorer(self, design: Design, method: str) -> BatchFunction:
        bench = Shared(_Bench(design, method))

        def score(rows: np.ndarray) -> np.ndarray:
            return self._crew.one(Job(_Bench.score, bench, (rows,)))

        nothing = np.empty((0, len(design.terms)), dtype=bool)
        list(self._crew.run([Job(_Bench.score, bench, (nothing,))] * self.threads))  # to compile
        return score

    def share(self, data: Any) -> Callable[..., Any]:
        shared = Shared(data)
        return lambda function, *arguments: self._crew.one(Job(function, shared, arguments))

    def laplace_error(self, design: Design) -> float:
        return self.share(design)(_evaluate, Evaluator.laplace_error)

    def average_sites(
        self, design: Design, members: Sequence[averaging.Member], threshold: float
    ) -> xr.Dataset:
        return self.share(design)(_evaluate, Evaluator.average_sites, members, threshold)


@contextmanager
def open_evaluator(scheduler: Any, threads: int) -> Iterator[Evaluator]:
    if scheduler is None:
        yield Evaluator(threads)
        return
    with open_crew(scheduler, threads) as crew:
        yield RemoteEvaluator(crew)


def run_remotely(scheduler: Any, work: Callable[[Any], Any], data: Any) -> Any:
    """Work that does not divide is one task. The warnings in its result are given here."""
    with open_crew(scheduler, 1) as crew:
        result = crew.one(Job(work, Shared(data), ()))
    for note in json.loads(result.attrs["warnings"]):
        warn(note)
    return result
