"""What runs tasks: this machine's threads, or the workers of a Dask scheduler."""

import asyncio
import json
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from importlib import metadata
from typing import Any, NamedTuple, Protocol
from weakref import WeakKeyDictionary

from bayesmeth import __version__
from bayesmeth._errors import FitError, InputError, warn


class Chunk(Protocol):
    """Data that can be read again at any time. Equal chunks hold equal data.

    One that is in a file may have a method `portable`, which gives a small chunk that reads the
    same in another process, and raises OSError where that file is not to be had.
    """

    def read(self) -> Any: ...

    def __hash__(self) -> int: ...


class Shared:
    """Small data that every worker gets."""

    def __init__(self, content: Any) -> None:
        self._content = content

    def read(self) -> Any:
        return self._content


class Task(NamedTuple):
    """function(chunk.read(), *arguments)"""

    function: Callable[..., Any]
    chunk: Chunk
    arguments: tuple[Any, ...]


class Executor:
    """Results come in the order of the tasks, so that sums do not depend on who did what."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads, "bayesmeth-block")

    def run(self, tasks: Iterable[Task]) -> Iterator[Any]:
        """Only a few tasks are ahead of the reader, which bounds the memory of their results."""
        queue: deque[tuple[Task, Any]] = deque()
        try:
            for task in tasks:
                queue.append((task, self._start(task)))
                if len(queue) > 4 * self.threads:
                    yield self._finish(*queue.popleft())
            while queue:
                yield self._finish(*queue.popleft())
        finally:
            for _, future in queue:
                if future is not None:
                    future.cancel()

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        return self.run(Task(function, Shared(item), ()) for item in items)

    def one(self, task: Task) -> Any:
        return self._finish(task, self._start(task))

    def release(self, chunks: Iterable[Chunk]) -> None:
        """No more tasks will need these."""

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def _start(self, task: Task) -> Any:
        return self._pool.submit(lambda: task.function(task.chunk.read(), *task.arguments))

    def _finish(self, task: Task, future: Any) -> Any:
        return future.result()


# The workers of a Dask scheduler as an executor.

_SECONDS_TO_CONNECT = 4
_MOST_LOCAL_THREADS = 8
_SECONDS_BEFORE_WARNING = 5.0
_ATTEMPTS, _TASKS_BETWEEN_COUNTS = 5, 32
_NO_WORKERS = "the Dask scheduler has no workers; waiting for one to join"
_PAUSED = (
    "waiting for a Dask worker that has paused, as one does when its memory is nearly full; "
    "if it stays so, give each worker more memory"
)


class _Sealed:
    """Dask looks into tuples, lists and dicts for tasks and keys. It leaves this alone."""

    def __init__(self, content: Any, n_bytes: int = 0) -> None:
        self.content, self._n_bytes = content, n_bytes

    def __sizeof__(self) -> int:
        return self._n_bytes


def _work(data: _Sealed, task: _Sealed) -> _Sealed:
    function, arguments = task.content
    return _Sealed(function(data.content, *arguments))


def _read_and_work(chunk: _Sealed, task: _Sealed) -> _Sealed | None:
    """None if this worker cannot read the chunk."""
    try:
        data = chunk.content.read()
    except OSError:
        return None
    return _work(_Sealed(data), task)


class Cluster(Executor):
    """Workers read their own chunks if they share the disk. If one does not, a chunk is sent once,
    to one worker, and again only if that worker is lost."""

    def __init__(self, client: Any) -> None:
        self._client, self._lock = client, threading.Lock()
        self._held: dict[Chunk, Any] = {}
        self._shared: WeakKeyDictionary[Chunk, Any] = WeakKeyDictionary()
        self._checked: set[str] = set()
        self._warned: set[str] = set()
        self._sent, self._shares_disk = 0, True
        self.threads = len(self._slots())

    def release(self, chunks: Iterable[Chunk]) -> None:
        for chunk in chunks:
            self._held.pop(chunk, None)

    def close(self) -> None:
        self._held.clear()
        self._shared.clear()

    def _slots(self) -> list[str]:
        """Each running worker's address, once for each of its threads. Waits until there is one."""
        began = time.monotonic()
        with self._connected():
            while not (workers := self._running()):
                if time.monotonic() - began > _SECONDS_BEFORE_WARNING:
                    self._warn_once(_PAUSED if self._paused() else _NO_WORKERS)
                time.sleep(0.2)
        if new := sorted(workers.keys() - self._checked):
            self._check_versions(new)
        most = max(workers.values())
        return [name for turn in range(most) for name in sorted(workers) if workers[name] > turn]

    def _running(self) -> dict[str, int]:
        """Threads by worker. `Client.nthreads` lists paused workers too, which take no data."""
        return self._client.sync(self._client.scheduler.ncores_running)

    def _paused(self) -> set[str]:
        with self._connected():
            return self._client.nthreads().keys() - self._running().keys()

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)

    def _check_versions(self, workers: list[str]) -> None:
        with suppress(OSError):  # a worker that has just left
            found = self._client.run(
                metadata.version, "bayesmeth", workers=workers, on_error="return"
            )
            for worker, version in found.items():
                if isinstance(version, OSError):
                    continue
                if version != __version__:
                    has = f"version {version} of" if isinstance(version, str) else "no"
                    raise InputError(
                        f"the Dask worker {worker} has {has} bayesmeth; install version "
                        f"{__version__} where the workers run"
                    )
                self._checked.add(worker)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, OSError):
                raise
            raise FitError(
                "lost the connection to the Dask scheduler; start it again, and with a "
                "checkpoint the run resumes"
            ) from None

    def _data(self, chunk: Chunk) -> Any:
        shared = isinstance(chunk, Shared)
        held = self._shared if shared else self._held
        with self._lock:
            if chunk in held and held[chunk].status == "finished":
                return held[chunk]
            content = chunk.read()
            arrays = content.values() if isinstance(content, dict) else ()
            sealed = _Sealed(content, sum(each.nbytes for each in arrays))
            failures = 0
            while failures < _ATTEMPTS:
                slots = self._slots()
                self.threads, self._sent = len(slots), self._sent + 1
                workers = sorted({*slots}) if shared else [slots[self._sent % len(slots)]]
                with suppress(OSError, KeyError, TimeoutError):  # It has just left.
                    (held[chunk],) = self._client.scatter(
                        [sealed], workers, broadcast=shared, hash=False, timeout=1
                    )
                    return held[chunk]
                failures += self._paused().isdisjoint(workers)
                time.sleep(0.5)
            raise FitError("cannot send data to the Dask workers; check their logs and the network")

    def _start(self, task: Task) -> Any:
        work: Callable[..., Any] = _read_and_work
        if self._shares_disk and (portable := getattr(task.chunk, "portable", None)):
            data, self._sent = _Sealed(portable()), self._sent + 1
            if self._sent % _TASKS_BETWEEN_COUNTS == 0:  # More workers may have joined.
                self.threads = len(self._slots())
        else:
            work, data = _work, self._data(task.chunk)
        sealed = _Sealed((task.function, task.arguments))
        with self._connected(), suppress(CancelledError):
            return self._client.submit(work, data, sealed, pure=False)
        return None

    def _wait(self, future: Any) -> None:
        while not future.done():
            try:
                future.exception(timeout=_SECONDS_BEFORE_WARNING)
            except TimeoutError:
                if self._paused():
                    self._warn_once(_PAUSED)
                self.threads = len(self._slots())

    def _finish(self, task: Task, future: Any) -> Any:
        from distributed import KilledWorker

        for attempt in range(_ATTEMPTS):
            # A task is cancelled if its data were lost with a worker.
            with self._connected(), suppress(CancelledError, asyncio.CancelledError, KilledWorker):
                if future is not None:
                    self._wait(future)
                    if result := future.result():
                        return result.content
                    self._shares_disk = False
            time.sleep(0.2 * attempt)
            future = self._start(task)
        raise FitError(
            f"a task lost its Dask worker {_ATTEMPTS} times; give each worker more memory, "
            "and check their logs"
        )


@contextmanager
def open_executor(scheduler: Any, threads: int) -> Iterator[Executor]:
    """Threads if `scheduler` is None. A client that is passed in stays open."""
    client = None if scheduler is None else _connect(scheduler)
    executor = None
    try:
        executor = Executor(threads) if client is None else Cluster(client)
        yield executor
    finally:
        if executor:
            executor.close()
        if client is not None and client is not scheduler:
            with suppress(OSError):
                client.close(timeout=_SECONDS_TO_CONNECT)


@contextmanager
def local_map(threads: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """`map` on this machine's threads, for the reading and writing around a search. A few are
    enough for it, and more would only hold more memory."""
    with open_executor(None, min(threads, _MOST_LOCAL_THREADS)) as executor:
        yield executor.map


def check_scheduler(scheduler: Any) -> None:
    """Fail now, rather than after reading a genome."""
    if scheduler is not None and (client := _connect(scheduler)) is not scheduler:
        client.close()


def _connect(scheduler: Any) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "a scheduler needs Dask; install bayesmeth with its extra [dask]"
        ) from None
    if isinstance(scheduler, Client):
        if scheduler.status != "running" or scheduler.asynchronous:
            raise InputError("the Dask client is closed or asynchronous; give an open, plain one")
        return scheduler
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(
            f"scheduler must be an address such as tcp://HOST:8786, or a Dask Client, not "
            f"{scheduler!r:.60}"
        )
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)  # It would log the failure with a traceback.
    try:
        return Client(scheduler.strip(), timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, AssertionError, OverflowError):
        raise InputError(
            f"cannot reach a Dask scheduler at {scheduler!r:.100}; check that it runs, and give "
            "the address that it printed, such as tcp://HOST:8786"
        ) from None
    finally:
        logger.setLevel(level)


def run_remotely(scheduler: Any, work: Callable[[Any], Any], data: Any) -> Any:
    """Work that does not divide is one task. The warnings in its result are given here."""
    with open_executor(scheduler, 1) as executor:
        result = executor.one(Task(work, Shared(data), ()))
    for note in json.loads(result.attrs["warnings"]):
        warn(note)
    return result
