"""A checkpoint holds the scores and nothing of the search's state.

The search is a function of its seed and the scores. To resume, it runs again from the start and
looks the stored scores up, which takes microseconds a model and retraces the unbroken run exactly.
"""

import hashlib
import json
import time
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bayesmeth._errors import InputError, cannot
from bayesmeth._files import replacing
from bayesmeth._search import bits

FORMAT_VERSION = 1
KEY_BITS = 127
_KIND = "bayesmeth checkpoint"
_SECONDS_BETWEEN_SAVES = 2.0


class Checkpoint:
    """Scores by model, kept in a NumPy archive. `identity` is what a resumed run must share."""

    def __init__(self, path: str | Path, n_terms: int, identity: Mapping[str, Any]) -> None:
        self.path = Path(path)
        self.n_terms = n_terms
        self.identity = json.loads(json.dumps({"number of terms": n_terms, **identity}))
        self.scores: dict[int, float] = {}
        if self.path.exists():
            self._load()
        self.save()  # A path that cannot be written should fail before the work, not after it.

    def save_if_due(self) -> None:
        if time.monotonic() >= self._next_save:
            self.save()

    def save(self) -> None:
        began = time.monotonic()
        header = {"kind": _KIND, "format_version": FORMAT_VERSION, "identity": self.identity}
        with replacing(self.path) as scratch, scratch.open("wb") as file:
            np.savez(
                file,
                header=json.dumps(header),
                models=bits.to_bytes(list(self.scores), self.n_terms),
                scores=np.fromiter(self.scores.values(), float),
            )
        now = time.monotonic()
        self._next_save = now + max(_SECONDS_BETWEEN_SAVES, 50 * (now - began))

    def _load(self) -> None:
        header, models, scores = _read(self.path)
        for name, value in self.identity.items():
            if header["identity"].get(name) != value:
                raise self.refusal(name)
        self.scores = dict(zip(bits.from_bytes(models), scores.tolist(), strict=True))

    def refusal(self, name: str) -> InputError:
        return InputError(
            f"the checkpoint {self.path} is from another search: its {name} differs; "
            "delete it or name another file"
        )


class Renamed:
    """A view of scores that several searches share, though each numbers its terms its own way.

    A model's score is filed under the XOR of `salt` and its terms' `keys`. If there is a
    `checkpoint`, `shared` is its scores.
    """

    def __init__(
        self,
        shared: dict[int, float],
        keys: Sequence[int],
        checkpoint: Checkpoint | None,
        salt: int = 0,
    ) -> None:
        self._shared, self._keys, self._checkpoint, self._salt = shared, keys, checkpoint, salt

    @property
    def scores(self) -> "Renamed":
        return self

    def __contains__(self, model: int) -> bool:
        return self._key(model) in self._shared

    def get(self, model: int) -> float | None:
        return self._shared.get(self._key(model))

    def update(self, scores: Iterable[tuple[int, float]]) -> None:
        self._shared.update((self._key(model), score) for model, score in scores)

    def save_if_due(self) -> None:
        if self._checkpoint:
            self._checkpoint.save_if_due()

    save = save_if_due  # The last save is for the checkpoint's owner.

    def _key(self, model: int) -> int:
        key = self._salt
        for bit in bits.members(model):
            key ^= self._keys[bit.bit_length() - 1]
        return key


Store = Checkpoint | Renamed


def key_of(content: bytes) -> int:
    """A key for `Renamed`."""
    return int.from_bytes(hashlib.sha256(content).digest()) % 2**KEY_BITS


def stored_seed(path: str | Path | None) -> int | None:
    """The seed of the search that wrote `path`, if there is such a file."""
    if path is None or not Path(path).exists():
        return None
    return _read(Path(path))[0]["identity"].get("seed")


def _read(path: Path) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
            if header["kind"] != _KIND or not isinstance(header["format_version"], int):
                raise ValueError
            if header["format_version"] <= FORMAT_VERSION:
                return header, archive["models"], archive["scores"]
    except OSError as error:
        raise cannot("read", path, error) from None
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"{path} is not a checkpoint, or is damaged; delete it or name another file"
        ) from None
    raise InputError(f"the checkpoint {path} is from a newer bayesmeth; upgrade bayesmeth")
