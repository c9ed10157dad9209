"""`bayesmeth.load`: open a stored result."""

from pathlib import Path
from typing import Any

from bayesmeth.io.read import as_path
from bayesmeth.results import evidence, posterior, storage


def load(path: str | Path) -> Any:
    """Read a result from a netCDF file into memory, and close the file.

    The file may come from a command's ``--out`` or from a result's ``to_netcdf``. Its attributes
    say what it is (`kind`) and how it was made (`spec`, `seed`, `settings`, `versions`).
    """
    stored: Any = storage.read(as_path(path))
    if stored.attrs.get("kind") == evidence.KIND:
        return evidence.from_stored(stored)
    is_fit = "posterior" in stored and stored["posterior"].attrs.get("kind") == posterior.KIND
    return posterior.from_stored(stored) if is_fit else stored
