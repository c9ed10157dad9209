"""What every backend works from: one model and its sites as plain arrays."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from bayesmeth._spec.model import Model


@dataclass(frozen=True, eq=False)
class Design:
    """All T input sites, in stable order of (chain, position), with p columns in K terms.

    Rows of one chain at one position are replicates, and share the process. An rw1 chain starts
    at its first fitted site, and earlier sites extend it backwards, so sites that are not fitted
    never change its evidence. An ar chain runs over all its distinct positions, fitted or not.
    """

    model: Model
    row: np.ndarray  # int64[T]: each site's row in the input
    x: np.ndarray  # float64[T, p], without the intercept
    columns: tuple[str, ...]
    terms: tuple[str, ...]
    term_of_column: np.ndarray  # int64[p], ascending
    always: np.ndarray  # bool[K]
    inclusion: np.ndarray  # float64[K]: prior probabilities
    value: np.ndarray  # float64[T]: 0 where missing
    size: np.ndarray  # float64[T]: trials, exposure or 1; 0 where the value is missing
    fitted: np.ndarray  # bool[T]
    chain: np.ndarray  # int64[T]: 0, 1, ... ascending; zeros without a process
    position: np.ndarray  # float64[T]: zeros without a process

    def keep(self, terms: np.ndarray) -> Design:
        """The design of the terms marked in `terms`, with their columns coded as they are here."""
        terms = np.asarray(terms, dtype=bool)
        columns = terms[self.term_of_column]
        names = tuple(name for name, kept in zip(self.terms, terms, strict=True) if kept)
        return replace(
            self,
            model=self.model.with_terms(names),
            x=np.ascontiguousarray(self.x[:, columns]),
            columns=tuple(name for name, kept in zip(self.columns, columns, strict=True) if kept),
            terms=names,
            term_of_column=(np.cumsum(terms) - 1)[self.term_of_column[columns]],
            always=self.always[terms],
            inclusion=self.inclusion[terms],
        )

    def fingerprint(self) -> str:
        """A hash of the model and of every number here."""
        digest = hashlib.sha256(repr((self.model.to_toml(), self.columns, self.terms)).encode())
        for field in fields(self):
            if isinstance(array := getattr(self, field.name), np.ndarray):
                digest.update(repr(array.shape).encode() + array.tobytes())
        return digest.hexdigest()
