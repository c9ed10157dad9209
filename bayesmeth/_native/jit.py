"""How the core is compiled, and where the machine code is kept."""

import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core import event
from numba.extending import register_jitable

_PACKAGE = Path(__file__).parents[1]
_CORE_IMPORT = re.compile(r"^from bayesmeth\.(_native[\w.]*) import (\w+(?:, \w+)*)?", re.MULTILINE)
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}

# An index that cannot be negative spares the test for one that counts from the end.
unsigned: Any = numba.uintp


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, cache on disk, and release the GIL."""
    return _cached(function)


def kernel(function: Callable[..., Any]) -> Any:
    """As `compiled`, for a loop that allocates nothing and so needs no reference counts."""
    return _cached(function, _nrt=False)


def inline(function: Callable[..., Any]) -> Any:
    """A piece of a kernel. It may take and return lanes, and Python cannot call it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)


def either(function: Callable[..., Any]) -> Any:
    """Plain Python when Python calls it, and compiled when compiled code does."""
    return register_jitable(**_OPTIONS)(function)


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    folder = _cache_root()
    if folder is None:
        return numba.njit(nogil=True, **_OPTIONS, **options)(function)
    # numba notices an edit to a function's own file, but not to the files of those that it calls.
    digest = hashlib.sha256()
    for path in sorted(_sources(Path(function.__code__.co_filename))):
        digest.update(path.read_bytes())
    config: Any = numba.config
    users_folder, config.CACHE_DIR = config.CACHE_DIR, str(folder / digest.hexdigest()[:16])
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS, **options)(function)
    finally:
        config.CACHE_DIR = users_folder


@cache
def _sources(path: Path) -> frozenset[Path]:
    """A file of the core and those that it imports, directly or not."""
    found = {path}
    for module, names in _CORE_IMPORT.findall(path.read_text(encoding="utf-8")):
        base = _PACKAGE.joinpath(*module.split("."))
        for candidate in (base, *(base / name for name in names.split(", ") if name)):
            if (imported := candidate.with_suffix(".py")).is_file():
                found |= _sources(imported)
    return frozenset(found)


@cache
def _cache_root() -> Path | None:
    """The first folder that can be written. With none, every process compiles afresh."""
    folders = [platformdirs.user_cache_path("bayesmeth"), _PACKAGE / "__pycache__"]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        folders.insert(0, Path(chosen) / "bayesmeth")
    for folder in folders:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


class _Announcer(event.Listener):
    """Says once why the first run is slow. Loading from the cache is no compile event."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("bayesmeth"):
            self.said = True
            kept = (
                "once" if _cache_root() else "set NUMBA_CACHE_DIR to a writable folder to keep it"
            )
            print(
                f"bayesmeth: compiling for this machine, under a minute ({kept})", file=sys.stderr
            )

    def on_end(self, ended: Any) -> None:
        """Nothing to add."""


event.register("numba:compile", _Announcer())
