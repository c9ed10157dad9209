"""What every result records of how it was made."""

import json
import platform
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from typing import Any

from bayesmeth._version import __version__

FORMAT_VERSION = 1
_LIBRARIES = ("numpy", "scipy", "numba", "formulaic", "xarray")
_version = cache(metadata.version)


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
    versions |= {name: _version(name) for name in (*_LIBRARIES, *libraries)}
    attrs = {
        "kind": kind,
        "format_version": FORMAT_VERSION,
        "spec": spec,
        "seed": seed if seed is None or seed < 2**63 else str(seed),
        "settings": json.dumps(dict(settings or {}), default=lambda value: value.tolist()),
        "versions": json.dumps(versions),
    }
    return {name: value for name, value in attrs.items() if value is not None}
