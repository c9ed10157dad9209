"""Results on disk: netCDF files that say what they are and how they were made."""

import json
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import xarray as xr

from bayesmeth._errors import InputError, cannot
from bayesmeth._files import replacing
from bayesmeth._version import __version__

FORMAT_VERSION = 1
_ENGINE: Any = "h5netcdf"
_LIBRARIES = ("numpy", "scipy", "numba", "formulaic", "xarray")


def provenance(
    kind: str,
    *,
    spec: str | None = None,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
    libraries: tuple[str, ...] = (),
) -> dict[str, Any]:
    """The attributes that every result carries, in types that netCDF can hold.

    `spec` is the model as TOML. `libraries` names any package that shaped the result beyond the
    usual ones, such as "pymc".
    """
    versions = {"bayesmeth": __version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in (*_LIBRARIES, *libraries)}
    attrs = {
        "kind": kind,
        "format_version": FORMAT_VERSION,
        "spec": spec,
        "seed": seed if seed is None or seed < 2**63 else str(seed),
        "settings": json.dumps(dict(settings or {}), default=lambda value: value.tolist()),
        "versions": json.dumps(versions),
    }
    return {name: value for name, value in attrs.items() if value is not None}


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
