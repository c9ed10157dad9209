"""Who does the work: this machine's threads, or in `cluster` the workers of a Dask scheduler."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol


class Parcel(Protocol):
    """Data that can be read again at any time. Equal parcels hold equal data."""

    def read(self) -> Any: ...

    def __hash__(self) -> int: ...


class Shared:
    """Small data that every worker gets."""

    def __init__(self, content: Any) -> None:
        self._content = content

    def read(self) -> Any:
        return self._content


class Job(NamedTuple):
    """function(parcel.read(), *arguments)"""

    function: Callable[..., Any]
    parcel: Parcel
    arguments: tuple[Any, ...]


class Crew:
    """Results come in the order of the jobs, so that sums do not depend on who did what."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads, "bayesmeth-block")

    def run(self, jobs: Iterable[Job]) -> Iterator[Any]:
        """Only a few jobs are ahead of the reader, which bounds the memory of their results."""
        queue: deque[tuple[Job, Any]] = deque()
        try:
            for job in jobs:
                queue.append((job, self._start(job)))
                if len(queue) > 4 * self.threads:
                    yield self._finish(*queue.popleft())
            while queue:
                yield self._finish(*queue.popleft())
        finally:
            for _, future in queue:
                if future is not None:
                    future.cancel()

    def one(self, job: Job) -> Any:
        return self._finish(job, self._start(job))

    def release(self, parcels: Iterable[Parcel]) -> None:
        """No more jobs will need these."""

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def _start(self, job: Job) -> Any:
        return self._pool.submit(lambda: job.function(job.parcel.read(), *job.arguments))

    def _finish(self, job: Job, future: Any) -> Any:
        return future.result()
