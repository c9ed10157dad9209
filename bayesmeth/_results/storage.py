"""Results on disk: netCDF files that say what they are and how they were made."""

from pathlib import Path
from typing import Any

import xarray as xr

from bayesmeth._errors import InputError, cannot
from bayesmeth._files import replacing
from bayesmeth._results.provenance import FORMAT_VERSION

_ENGINE: Any = "h5netcdf"


def save(result: Any, path: str | Path) -> None:
    """Write a Dataset, DataTree or InferenceData. The file appears whole or not at all."""
    if hasattr(result, "to_datatree"):
        attrs, result = result.attrs, result.to_datatree()
        result.attrs = dict(attrs)
    with replacing(path) as scratch:
        result.to_netcdf(scratch, engine=_ENGINE)


def read(path: str | Path) -> xr.Dataset | xr.DataTree:
    """Read a result into memory: a DataTree if the file has groups, else a Dataset."""
    try:
        Path(path).open("rb").close()
    except OSError as error:
        raise cannot("read", path, error) from None
    try:
        # A Path is never taken for a URL.
        with xr.open_datatree(Path(path), engine=_ENGINE) as stored:
            tree = stored.load()
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(
            f"{path} is not a netCDF file, or is damaged; give a result that bayesmeth saved"
        ) from None
    _check_format(tree, path)
    return tree if tree.children else tree.to_dataset()


def _check_format(tree: xr.DataTree, path: str | Path) -> None:
    stamped = (node.attrs for node in tree.subtree if {"kind", "format_version"} <= set(node.attrs))
    version = str(next(stamped, {}).get("format_version"))
    if not version.isdecimal():
        raise InputError(f"{path} is not a bayesmeth result; open it with xarray instead")
    if int(version) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version} and this bayesmeth reads up to "
            f"{FORMAT_VERSION}; upgrade bayesmeth"
        )
