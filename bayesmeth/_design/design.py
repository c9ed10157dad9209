"""What every backend works from: one model and its sites as plain arrays."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesmeth.model.priors import Hyperparameter
from bayesmeth.model.tables import internal_values
from bayesmeth.terms.base import Places

if TYPE_CHECKING:
    from bayesmeth._design.covariates import Coding
    from bayesmeth.model.spec import Model


@dataclass(frozen=True, eq=False)
class Design:
    """All T input sites, in stable order of (segment, position), with p columns in K terms.

    Rows of one segment at one position are replicates, and share the process.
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
    segment: np.ndarray  # int64[T]: 0, 1, ... ascending; zeros without a process
    position: np.ndarray  # float64[T]: zeros without a process
    coding: Coding | None = None  # if a term's columns change as other terms leave

    @property
    def places(self) -> Places:
        return Places(self.segment, self.position, self.fitted)

    @property
    def free(self) -> tuple[Hyperparameter, ...]:
        """The hyperparameters that are not fixed. Their internal values are theta."""
        return tuple(each for each in self.model.hyperparameters() if each.fixed is None)

    def log_likelihood(self, eta: np.ndarray, parameters: Mapping[str, Any]) -> np.ndarray:
        """Of each fitted site, on the last axis, with all constants. `parameters` has the natural
        values of the free hyperparameters, over the other axes."""
        family, y, n = self.model.response, self.value[self.fitted], self.size[self.fitted]
        theta = [np.asarray(each)[..., None] for each in internal_values(family, parameters)]
        return family.log_constant(y, n) + family.log_kernel(y, n, theta, eta)

    def keep(self, terms: np.ndarray) -> Design:
        """The design of the terms marked in `terms`, as a formula of those alone would give it."""
        terms = np.asarray(terms, dtype=bool)
        names = tuple(name for name, kept in zip(self.terms, terms, strict=True) if kept)
        if coding := self.coding and self.coding.keep(terms):
            columns, owners = tuple(coding.columns), coding.term_of_column
            x = self._stack(list(map(coding.column, coding.columns.values())))
        else:
            held = terms[self.term_of_column]
            columns, x = tuple(compress(self.columns, held)), np.ascontiguousarray(self.x[:, held])
            owners = (np.cumsum(terms) - 1)[self.term_of_column[held]]
        return replace(
            self,
            model=self.model.with_terms(names),
            x=x,
            columns=columns,
            terms=names,
            term_of_column=owners,
            always=self.always[terms],
            inclusion=self.inclusion[terms],
            coding=coding,
        )

    def by_column(self) -> Design:
        """The design on which to score `marks`: it has every column that some model has."""
        if self.coding is None:
            return self
        keys = self.coding.keys
        names = tuple(map(repr, keys))
        return replace(
            self,
            x=self._stack(list(map(self.coding.column, keys))),
            columns=names,
            terms=names,
            term_of_column=np.arange(len(keys)),
            always=np.zeros(len(keys), dtype=bool),
            inclusion=np.full(len(keys), np.nan),
            coding=None,
        )

    def marks(self, models: np.ndarray) -> np.ndarray:
        """Rows of bool[n, terms], as rows over the terms of `by_column`."""
        return models if self.coding is None else self.coding.marks(models)

    def _stack(self, columns: list[np.ndarray]) -> np.ndarray:
        return np.column_stack([np.empty((len(self.row), 0)), *columns])

    def fingerprint(self) -> str:
        """A hash of the model and of every number here."""
        digest = hashlib.sha256(repr((self.model.to_toml(), self.columns, self.terms)).encode())
        for field in fields(self):
            if isinstance(array := getattr(self, field.name), np.ndarray):
                digest.update(repr(array.shape).encode() + array.tobytes())
        return digest.hexdigest()
