"""What every backend works from: one model and its sites as plain arrays."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bayesmeth.model.priors import Hyperparameter
from bayesmeth.model.tables import internal_values
from bayesmeth.terms.base import Nodes, Places, Term

if TYPE_CHECKING:
    from bayesmeth._design.covariates import Coding
    from bayesmeth.model.spec import Model


# What a fit and a PyMC model call their own variables and dimensions.
_VARIABLES = (
    *("chain", "draw", "site", "node", "column", "y", "Intercept", "coefficients"),
    *("delta", "zeta", "z_process", "z_iid", "linear_predictor"),
)


class TermColumns(NamedTuple):
    """What a latent term reads of the sites, as in `Places`."""

    segment: np.ndarray
    position: np.ndarray
    times: np.ndarray | None
    levels: tuple[str, ...]  # of a group

    def at(self, rows: np.ndarray) -> TermColumns:
        times = None if self.times is None else self.times[rows]
        return TermColumns(self.segment[rows], self.position[rows], times, self.levels)


@dataclass(frozen=True, eq=False)
class Design:
    """All T input sites, with p columns in K terms.

    They are in stable order of the segments and positions of the model's first process.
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
    offset: np.ndarray | None = None  # float64[T]
    # For each column, as from `Covariates.prior_of`. None if all are (0, 1).
    priors: np.ndarray | None = None
    # By name, for the latent terms that read more than `segment` and `position`.
    term_columns: Mapping[str, TermColumns] = field(default_factory=dict)

    @property
    def places(self) -> Places:
        return Places(self.segment, self.position, self.fitted)

    def places_of(self, term: Term) -> Places:
        if (own := self.term_columns.get(term.name)) is None:
            return self.places
        return Places(own.segment, own.position, self.fitted, own.times)

    def effects_of(
        self, term: Term, nodes: Nodes
    ) -> tuple[str, np.ndarray, dict[str, Sequence[str]]]:
        """What results call a term's effects, their nodes, and the labels along each dimension.
        Without labels there is an effect for each site."""
        name, own = term.name, self.term_columns.get(term.name)
        taken = {each.name for each in self.model.latent}
        while name in _VARIABLES or (name != term.name and name in taken):
            name += "_"
        if own is None or not own.levels:
            return name, nodes.of_site[:, 0], {}
        index = nodes.of_site[np.unique(own.segment, return_index=True)[1]]
        if index.shape[1] == 1:
            return name, index[:, 0], {f"{name}_level": own.levels}
        return name, index, {f"{name}_level": own.levels, f"{name}_times": term.times}

    @property
    def prior_means(self) -> np.ndarray:
        """Of the intercept and of each coefficient."""
        means = np.zeros(len(self.columns)) if self.priors is None else self.priors[:, 0]
        return np.append(self.model.covariates.intercept_mean, means)

    @property
    def prior_scales(self) -> np.ndarray:
        """Of each coefficient."""
        return np.ones(len(self.columns)) if self.priors is None else self.priors[:, 1]

    def prior_predictor(self, columns: Any = slice(None)) -> np.ndarray:
        """The prior mean of each site's linear predictor, in the model of these columns."""
        total = np.full(len(self.row), self.model.covariates.intercept_mean)
        if self.priors is not None:
            total += self.x[:, columns] @ self.priors[columns, 0]
        return total if self.offset is None else total + self.offset

    def at(self, rows: np.ndarray) -> Design:
        """The design of some of the sites."""
        by_site = ("row", "x", "value", "size", "fitted", "segment", "position", "offset")
        arrays = {name: getattr(self, name) for name in by_site}
        changes: dict[str, Any] = {k: v[rows] for k, v in arrays.items() if v is not None}
        changes["term_columns"] = {k: v.at(rows) for k, v in self.term_columns.items()}
        return replace(self, coding=self.coding and self.coding.at(rows), **changes)

    @cached_property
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
        model = self.model.with_terms(names)
        return replace(
            self,
            model=model,
            priors=column_priors([model.covariates.prior_of(names[each]) for each in owners]),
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
        names = tuple(f"{index}: {key}" for index, key in enumerate(keys))
        return replace(
            self,
            x=self._stack(list(map(self.coding.column, keys))),
            columns=names,
            terms=names,
            term_of_column=np.arange(len(keys)),
            always=np.zeros(len(keys), dtype=bool),
            inclusion=np.full(len(keys), np.nan),
            coding=None,
            priors=column_priors(self.coding.key_priors),
        )

    def marks(self, models: np.ndarray) -> np.ndarray:
        """Rows of bool[n, terms], as rows over the terms of `by_column`."""
        return models if self.coding is None else self.coding.marks(models)

    def _stack(self, columns: list[np.ndarray]) -> np.ndarray:
        return np.column_stack([np.empty((len(self.row), 0)), *columns])

    def fingerprint(self) -> str:
        """A hash of the model and of every number here."""
        digest = hashlib.sha256(repr((self.model.to_toml(), self.columns, self.terms)).encode())
        values = [getattr(self, each.name) for each in fields(self)]
        for array in values + [each for own in self.term_columns.values() for each in own]:
            if isinstance(array, np.ndarray):
                digest.update(repr(array.shape).encode() + array.tobytes())
        return digest.hexdigest()


def column_priors(pairs: list[tuple[float, float]]) -> np.ndarray | None:
    return np.array(pairs) if set(pairs) - {(0.0, 1.0)} else None
