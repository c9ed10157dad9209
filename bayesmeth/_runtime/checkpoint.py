"""Checkpoints: what a run has computed, by integer key, in a NumPy archive.

A run is a function of its seed and of those values, so none of its state is kept. To resume, it
starts again and looks the values up, which retraces the unbroken run exactly.
"""

import hashlib
import json
import time
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from bayesmeth._arguments import as_seed
from bayesmeth._errors import InputError, cannot
from bayesmeth._files import replacing

# Version 2 adds `lengths`, for values that are vectors. Numbers are still written as version 1.
FORMAT_VERSION = 2
KEY_BITS = 127
_KIND = "bayesmeth checkpoint"
_KIND_OF_LINES = "bayesmeth genome checkpoint"
_LONGEST_HEADER = 1 << 22
_SECONDS_BETWEEN_SAVES = 2.0
_WAY_OUT = "delete it or name another file"


def to_bytes(keys: Sequence[int], n_bits: int) -> np.ndarray:
    """One row of little-endian bytes a key."""
    width = n_bits // 8 + 1
    joined = b"".join([key.to_bytes(width, "little") for key in keys])
    return np.frombuffer(joined, np.uint8).reshape(len(keys), width)


def from_bytes(rows: np.ndarray) -> list[int]:
    return [int.from_bytes(row.tobytes(), "little") for row in rows]


def key_of(content: bytes) -> int:
    return int.from_bytes(hashlib.sha256(content).digest()) % 2**KEY_BITS


class Checkpoint:
    """`entries` are all numbers or all vectors. `identity` is what a resumed run must share."""

    def __init__(self, path: str | Path, n_bits: int, identity: Mapping[str, Any]) -> None:
        self.path, self._n_bits = Path(path), n_bits
        self.identity = json.loads(json.dumps(identity))
        self.entries: dict[int, Any] = {}
        if self.path.exists():
            stored, self.entries = _read(self.path)
            for name, value in self.identity.items():
                if stored.get(name) != value:
                    raise self.refusal(name)
        self.save()  # A path that cannot be written should fail before the work, not after it.

    def save_if_due(self) -> None:
        if time.monotonic() >= self._next_save:
            self.save()

    def save(self) -> None:
        began, values = time.monotonic(), list(self.entries.values())
        arrays: dict[str, Any] = {"models": to_bytes(list(self.entries), self._n_bits)}
        header = {"kind": _KIND, "format_version": 1, "identity": self.identity}
        if values and np.ndim(values[0]):
            arrays |= {"scores": np.concatenate(values), "lengths": list(map(len, values))}
            header["format_version"] = FORMAT_VERSION
        else:
            arrays["scores"] = np.array(values, dtype=float)
        with replacing(self.path) as scratch, scratch.open("wb") as file:
            np.savez(file, header=json.dumps(header), **arrays)
        now = time.monotonic()
        self._next_save = now + max(_SECONDS_BETWEEN_SAVES, 50 * (now - began))

    def refusal(self, name: str) -> InputError:
        return InputError(
            f"the checkpoint {self.path} is from another search: its {name} differs; {_WAY_OUT}"
        )


def stored_identity(path: str | Path | None) -> dict[str, Any]:
    """That of the run that wrote `path`. It is empty if there is no such file."""
    return {} if path is None or not Path(path).exists() else _read(Path(path))[0]


def resumed_seed(seed: int | None, checkpoint: str | Path | None) -> int:
    """The seed given, else that of the run being resumed, else a new one."""
    return as_seed(stored_identity(checkpoint).get("seed") if seed is None else seed)


def _read(path: Path) -> tuple[dict[str, Any], dict[int, Any]]:
    try:
        with path.open("rb") as file:
            if file.peek(1).startswith(b"{"):
                return _read_lines(file)
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                if header["kind"] != _KIND or not isinstance(header["format_version"], int):
                    raise ValueError
                if header["format_version"] <= FORMAT_VERSION:
                    values: Any = archive["scores"]
                    if "lengths" in archive:
                        values = np.split(values, np.cumsum(archive["lengths"])[:-1])
                    values = values if isinstance(values, list) else values.tolist()
                    entries = dict(zip(from_bytes(archive["models"]), values, strict=True))
                    return dict(header["identity"]), entries
    except OSError as error:
        raise cannot("read", path, error) from None
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is not a checkpoint, or is damaged; {_WAY_OUT}") from None
    raise InputError(f"the checkpoint {path} is from a newer bayesmeth; upgrade bayesmeth")


def _read_lines(file: IO[bytes]) -> tuple[dict[str, Any], dict[int, Any]]:
    """Version 1 of a fit by blocks: a line of JSON a pass, of which a kill may cut the last."""
    header, entries = json.loads(file.readline(_LONGEST_HEADER)), {}
    if header["kind"] != _KIND_OF_LINES or header["format_version"] != 1:
        raise ValueError
    for line in file:
        try:
            key, *arrays = json.loads(line)
            entries[int(key, 16)] = np.concatenate([np.ravel(a) for a in arrays], dtype=float)
        except (ValueError, TypeError):
            break
    return dict(header["identity"]), entries
