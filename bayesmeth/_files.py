"""Files that ship with the package, and writing that leaves nothing half done or behind."""

import os
import shutil
import socket
import sys
import tempfile
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from bayesmeth._errors import cannot

WRITING = ".writing-"
_TEMPORARY = "bayesmeth-"
_LOCK = ".bayesmeth-lock"
_WEEK = 7 * 24 * 3600


def shipped(folder: str) -> Path:
    """Where `models` or `stan` is: inside an installed package, beside it in a checkout."""
    package = Path(__file__).parent
    installed = package / "_shipped" / folder
    return installed if installed.is_dir() else package.parent / folder


class Scratch:
    """A folder in `parent`, or else among the temporary files, that goes when this object does.

    It holds a lock, which the system releases however the process ends. So a new folder can tell
    those that a kill left beside it from those in use, and removes them.
    """

    def __init__(self, parent: Path | None = None) -> None:
        prefix = _TEMPORARY if parent is None else WRITING
        parent = parent or Path(tempfile.gettempdir())
        for other in parent.glob(f"{prefix}*"):
            with suppress(OSError):
                _remove_if_abandoned(other)
        self.path = Path(tempfile.mkdtemp(prefix=prefix, dir=parent)).absolute()
        held: list[IO[bytes]] = []
        self.remove = weakref.finalize(self, _remove, self.path, held)
        try:
            held.append((self.path / _LOCK).open("xb", buffering=0))
            if _take(held[0]):
                held[0].write(socket.gethostname().encode())
        except BaseException:
            self.remove()
            raise

    def __enter__(self) -> Path:
        return self.path

    def __exit__(self, *_: object) -> None:
        self.remove()


def _take(lock: IO[bytes]) -> bool:
    """False if another has the lock, or the file system has no locks."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def _remove(folder: Path, locks: list[IO[bytes]]) -> None:
    for lock in locks:  # NFS keeps a folder that holds an open file.
        with suppress(OSError):
            lock.close()
    shutil.rmtree(folder, ignore_errors=True)


def _remove_if_abandoned(folder: Path) -> None:
    if folder.is_symlink() or not (folder / _LOCK).is_file():
        return
    with (folder / _LOCK).open("rb+") as lock:
        # A cluster's file system may not show one machine the locks of another.
        is_local = lock.read(256) == socket.gethostname().encode()
        is_old = time.time() - os.fstat(lock.fileno()).st_mtime > _WEEK
        if (is_local or is_old) and _take(lock):
            _remove(folder, [lock])


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` if the block ends without an error."""
    target = Path(path)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with Scratch(target.parent) as folder:
            scratch = folder / (target.name or "unnamed")
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(target)
    except OSError as error:
        raise cannot("write", target, error) from None
