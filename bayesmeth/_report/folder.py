"""A folder of outputs that always belongs to one run."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayesmeth._errors import InputError, cannot

RESULT = "result.nc"
SITES = "sites.tsv"
PARQUET = "sites.parquet"
LEVELS = "methylation.bedGraph"
REGIONS = "methylated_regions.bed"
REPORT = "report.html"
PLOTS = ("sites", "close_up", "correlation", "inclusion", "structures", "models", "trace")
TABLES = ("parameters", "inclusion", "structures", "models")
# The report comes last, so a folder that has one is complete.
NAMES = (
    *(RESULT, SITES, PARQUET, LEVELS, REGIONS),
    *(f"{name}.tsv" for name in TABLES),
    *(f"{name}.png" for name in PLOTS),
    REPORT,
)


@contextmanager
def replacing_outputs(folder: str | Path) -> Iterator[Path]:
    """Yield a scratch folder. If the block succeeds, its files replace all of `NAMES` in `folder`.

    An older run's files go even if this run has none of that name. Other files stay.
    """
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if clash := next((name for name in NAMES if (folder / name).is_dir()), None):
            raise InputError(f"cannot write {folder / clash}: it is a folder; move it")
        scratch = Path(tempfile.mkdtemp(prefix=".writing-", dir=folder))
        try:
            yield scratch
            _swap(scratch, folder)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise cannot("write in", folder, error) from None


def _swap(scratch: Path, folder: Path) -> None:
    """All old files leave before a new one enters, so not even a kill can mix two runs."""
    new = [name for name in NAMES if (scratch / name).exists()]
    old = [name for name in reversed(NAMES) if os.path.lexists(folder / name)]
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
