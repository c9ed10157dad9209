"""Signs of life on standard error: a bar on a terminal, and now and then a line in a log."""

import sys
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from datetime import timedelta
from typing import Any

from bayesmeth._cli.terminal import say

_SECONDS_BETWEEN_UPDATES = 0.1
_SECONDS_BETWEEN_LINES = 10.0
_UPDATES_FOR_THE_PACE = 300


class Meter:
    """A `progress(done, total)` callback that works out the time left."""

    def __init__(self, unit: str, seconds: float | None, bar: Any = None) -> None:
        self._unit, self._seconds, self._bar = unit, seconds, bar
        self._history: deque[tuple[float, int]] = deque(maxlen=_UPDATES_FOR_THE_PACE)
        self._began = self._last_line = 0.0

    def __call__(self, done: int, total: int | None) -> None:
        now = time.monotonic()
        if not self._history:
            self._began = self._last_line = now
        elif now - self._history[-1][0] < _SECONDS_BETWEEN_UPDATES and done != total:
            return
        self._history.append((now, done))
        text = f"{done:,}{f' of {total:,}' if total else ''} {self._unit}"
        if done == total:
            text += "; finishing"
        elif (left := self._seconds_left(total)) is not None:
            text += f", {timedelta(seconds=round(left))} left"
        if self._bar is not None:
            by_clock = (now - self._began) / self._seconds if self._seconds else 0.0
            share = max(done / total if total else 0.0, by_clock)
            self._bar.update(self._bar.task_ids[0], completed=share, total=1 if share else None)
            self._bar.update(self._bar.task_ids[0], status=text)
        elif now - self._last_line >= max(_SECONDS_BETWEEN_LINES, (now - self._began) / 10):
            self._last_line = now
            say(text)

    def _seconds_left(self, total: int | None) -> float | None:
        # The pace starts at the second update, as a resumed run leaps ahead before it.
        then, before = self._history[min(1, len(self._history) - 1)]
        now, done = self._history[-1]
        bounds = [max(self._seconds - (now - self._began), 0.0)] if self._seconds else []
        if total and done > before:
            bounds.append((total - done) * (now - then) / (done - before))
        return min(bounds, default=None)


@contextmanager
def working(task: str, *, unit: str = "", seconds: float | None = None) -> Iterator[Meter]:
    """Wrap any call into the library. Whatever it prints goes to standard error."""
    with ExitStack() as stack:
        bar = stack.enter_context(_bar(task)) if sys.stderr.isatty() else None
        stack.enter_context(redirect_stdout(sys.stderr))
        yield Meter(unit, seconds, bar)


def _bar(task: str) -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=20),
        TimeElapsedColumn(),
        TextColumn("{task.fields[status]}", markup=False),
        console=Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    )
    bar.add_task(task, total=None, status="")
    return bar
