"""Checks of the plain arguments that the public functions share."""

import os
import secrets
from collections.abc import Collection
from numbers import Integral

from bayesmeth._errors import InputError, suggest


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


def whole_number(value: object, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(value)


def one_of(name: str, value: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {value!r:.60}; {suggest(str(value), choices)}")
