"""Checks of the plain arguments that the public functions share."""

import os
import secrets
from collections.abc import Collection
from numbers import Integral, Real
from typing import TYPE_CHECKING

from bayesmeth._errors import InputError, suggest

if TYPE_CHECKING:
    from bayesmeth.model.spec import Model


def thread_count(threads: int | None) -> int:
    """`threads`, or by default the number of cores that this process may use."""
    if threads is None:
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1
    return whole_number(threads, "threads", 1)


def as_seed(seed: int | None) -> int:
    """`seed`, or a fresh one for the result to record."""
    return secrets.randbits(32) if seed is None else whole_number(seed, "seed", 0)


def as_draws(draws: int | None) -> int | None:
    return None if draws is None else whole_number(draws, "draws", 1)


def whole_number(value: object, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(value)


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {value!r:.60}; {suggest(str(value), choices)}")


def as_threshold(threshold: object, model: "Model") -> float:
    _, low, high, expected, _ = model.response.level
    if isinstance(threshold, Real) and not isinstance(threshold, bool):  # noqa: SIM102
        if low < float(threshold) < high:
            return float(threshold)
    raise InputError(f"threshold must be {expected}, not {threshold!r:.60}")


def check_hooks(checkpoint: object, progress: object) -> None:
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise InputError(f"checkpoint must be the path of a file, not {checkpoint!r}")
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of (done, total), not {progress!r:.60}")
