"""Inside the search a model is a Python integer: bit j is set if term j is in."""

from collections.abc import Sequence

import numpy as np


def to_bytes(models: Sequence[int], n_terms: int) -> np.ndarray:
    """One row of little-endian bytes a model."""
    width = n_terms // 8 + 1
    joined = b"".join([model.to_bytes(width, "little") for model in models])
    return np.frombuffer(joined, np.uint8).reshape(len(models), width)


def from_bytes(rows: np.ndarray) -> list[int]:
    return [int.from_bytes(row.tobytes(), "little") for row in rows]


def to_rows(models: Sequence[int], n_terms: int) -> np.ndarray:
    """The models as a Boolean array, one row each."""
    packed = to_bytes(models, n_terms)
    return np.unpackbits(packed, axis=1, count=n_terms, bitorder="little").view(bool)


def from_rows(rows: np.ndarray) -> list[int]:
    return from_bytes(np.packbits(rows, axis=1, bitorder="little"))


def members(model: int) -> list[int]:
    """The set bits of `model`, each as an integer of its own."""
    found = []
    while model:
        found.append(lowest := model & -model)
        model ^= lowest
    return found
