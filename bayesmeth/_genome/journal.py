"""The checkpoint of a genome: the summary of every finished pass, one line of JSON each.

A run is a function of its passes. To resume, it starts again and looks them up, which retraces
the unbroken run exactly. Lines are only appended, so a kill can spoil none but the last.
"""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bayesmeth._errors import InputError, cannot
from bayesmeth._files import replacing

FORMAT_VERSION = 1
_KIND = "bayesmeth genome checkpoint"
_LONGEST_HEADER = 1 << 22
_WAY_OUT = "delete it or name another file"


class Journal:
    """`identity` is what a resumed run must share."""

    def __init__(self, path: str | Path, identity: Mapping[str, Any]) -> None:
        self.path = Path(path)
        self._places: dict[str, int] = {}
        stored = stored_identity(self.path)
        if stored is None:
            header = {"kind": _KIND, "format_version": FORMAT_VERSION, "identity": identity}
            with replacing(self.path) as scratch:
                scratch.write_text(json.dumps(header) + "\n", encoding="ascii")
            return
        for name, value in identity.items():
            if stored.get(name) != value:
                raise InputError(
                    f"the checkpoint {self.path} is from another run: its {name} differs; "
                    + _WAY_OUT
                )
        try:
            self._index()
        except OSError as error:
            raise cannot("write", self.path, error) from None

    def _index(self) -> None:
        with self.path.open("rb+") as file:
            place = len(file.readline())
            for line in file:
                if (entry := _entry(line)) is None:
                    break
                self._places[entry[0]] = place
                place += len(line)
            file.truncate(place)

    def get(self, key: str) -> list[np.ndarray] | None:
        if key not in self._places:
            return None
        with self.path.open("rb") as file:
            file.seek(self._places[key])
            entry = _entry(file.readline())
        return entry[1] if entry and entry[0] == key else None

    def add(self, key: str, arrays: Sequence[np.ndarray]) -> None:
        line = json.dumps([key, *(each.tolist() for each in arrays)]) + "\n"
        try:
            with self.path.open("ab") as file:
                self._places[key] = file.tell()
                file.write(line.encode())
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise cannot("write", self.path, error) from None


def _entry(line: bytes) -> tuple[str, list[np.ndarray]] | None:
    try:
        key, *arrays = json.loads(line)
        entry = str(key), [np.array(each, dtype=float) for each in arrays]
    except (ValueError, TypeError):
        return None
    return entry if line.endswith(b"\n") else None


def stored_identity(path: str | Path | None) -> dict[str, Any] | None:
    """That of the run which wrote `path`, if there is such a file."""
    if path is None or not Path(path).exists():
        return None
    try:
        with Path(path).open("rb") as file:
            header = json.loads(file.readline(_LONGEST_HEADER))
        if header["kind"] != _KIND:
            raise ValueError
        if header["format_version"] <= FORMAT_VERSION:
            return dict(header["identity"])
    except OSError as error:
        raise cannot("read", path, error) from None
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is not a checkpoint of these data, or is damaged; {_WAY_OUT}"
        ) from None
    raise InputError(f"the checkpoint {path} is from a newer bayesmeth; upgrade bayesmeth")
