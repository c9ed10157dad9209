"""Results on disk: their provenance, their netCDF files, and the folder of a run's outputs.

xarray is slow to import and an evidence needs none, so it is imported only to read a file.
"""

from __future__ import annotations

import json
import os
import platform
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesmeth import __version__
from bayesmeth._errors import InputError, cannot
from bayesmeth._files import WRITING, Scratch, replacing

if TYPE_CHECKING:
    import xarray as xr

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


_ENGINE: Any = "h5netcdf"


def save(result: Any, path: str | Path) -> None:
    """Write a Dataset, DataTree or InferenceData. The file appears whole or not at all."""
    with replacing(path) as scratch:
        scratch.write_bytes(netcdf_bytes(result))


def netcdf_bytes(result: Any) -> memoryview:
    """The file is built in memory, because HDF5 crashes the process after a failed write."""
    if hasattr(result, "to_datatree"):
        attrs, result = result.attrs, result.to_datatree()
        result.attrs = dict(attrs)
    return result.to_netcdf(engine=_ENGINE)


def read(path: str | Path) -> xr.Dataset | xr.DataTree:
    """Read a result into memory: a DataTree if the file has groups, else a Dataset."""
    import xarray as xr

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


# A folder of outputs that always belongs to one run.

RESULT = "result.nc"
SITES = "sites.tsv"
PARQUET = "sites.parquet"
LEVELS = "methylation.bedGraph"
REGIONS = "methylated_regions.bed"
BIGWIG = "methylation.bw"
UNMETHYLATED = "unmethylated_regions.bed"
REPORT = "report.html"
PLOTS = ("sites", "close_up", "correlation", "inclusion", "structures", "models", "trace")
TABLES = ("parameters", "inclusion", "structures", "models")
# The report comes last, so a folder that has one is complete.
NAMES = (
    *(RESULT, SITES, PARQUET, LEVELS, BIGWIG, REGIONS, UNMETHYLATED),
    *(f"{name}.tsv" for name in TABLES),
    *(f"{name}.png" for name in PLOTS),
    REPORT,
)
DIFF_REGIONS, DIFF_BED, SAMPLES = "regions.tsv", "regions.bed", "sample_summary.tsv"
DIFFERENCE = "difference"  # the stem of the tracks, which are numbered for several contrasts
MOST_CONTRASTS, REGIONS_DRAWN = 50, 10
_TRACKS = (DIFFERENCE, *(f"{DIFFERENCE}_{i + 1}" for i in range(MOST_CONTRASTS)))
# `fit` and `select` leave these alone: a folder of theirs may hold a user's own regions.bed.
DIFF_NAMES = (
    *(DIFF_REGIONS, DIFF_BED, SAMPLES),
    *(f"{stem}.{kind}" for stem in _TRACKS for kind in ("bedGraph", "bw")),
    *("samples.png", *(f"region_{i + 1}.png" for i in range(REGIONS_DRAWN))),
    *NAMES,
)


@contextmanager
def replacing_outputs(folder: str | Path, names: tuple[str, ...] = NAMES) -> Iterator[Path]:
    """Yield a scratch folder. If the block succeeds, its files replace all of `names` in `folder`.

    An older run's files go even if this run has none of that name. Other files stay.
    """
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if clash := next((name for name in names if (folder / name).is_dir()), None):
            raise InputError(f"cannot write {folder / clash}: it is a folder; move it")
        _remove_unlocked_leftovers(folder)
        with Scratch(folder) as scratch:
            yield scratch
            _swap(scratch, folder, names)
    except OSError as error:
        raise cannot("write in", folder, error) from None


def _remove_unlocked_leftovers(folder: Path) -> None:
    """The first release's scratch folders have no lock. They hold outputs and nothing else."""
    for other in folder.glob(f"{WRITING}????????"):
        with suppress(OSError):
            if all(each.name.endswith(NAMES) for each in other.iterdir()):
                shutil.rmtree(other)


def _swap(scratch: Path, folder: Path, names: tuple[str, ...]) -> None:
    """All old files leave before a new one enters, so not even a kill can mix two runs."""
    new = [name for name in names if (scratch / name).exists()]
    old = [name for name in reversed(names) if os.path.lexists(folder / name)]
    for name in new:
        with (scratch / name).open("rb+") as written:
            os.fsync(written.fileno())
    moves = [(folder / name, scratch / f"old-{name}") for name in old]
    moves += [(scratch / name, folder / name) for name in new]
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            source.replace(target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                target.replace(source)
        raise
