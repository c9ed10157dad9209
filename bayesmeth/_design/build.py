"""From a model and a table of sites to a Design."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bayesmeth._design.columns import Columns, find_column, levels, numbers, refuse
from bayesmeth._design.covariates import Coding, code_terms, warn_if_redundant
from bayesmeth._design.design import Design
from bayesmeth._errors import InputError
from bayesmeth.io.read import describe
from bayesmeth.io.rows import LARGEST_WHOLE
from bayesmeth.model.spec import Model, as_model
from bayesmeth.terms.base import Process


def prepare(model: Model | str | Path, sites: pd.DataFrame) -> Design:
    """The design of `model` on `sites`."""
    return build_design(as_model(model), as_sites(sites))


def as_sites(sites: pd.DataFrame) -> pd.DataFrame:
    if not isinstance(sites, pd.DataFrame):
        raise InputError(
            f"sites is a {type(sites).__name__}; give a pandas DataFrame, as read_sites(path) does"
        )
    return sites


def build_design(model: Model, sites: pd.DataFrame) -> Design:
    """Check `sites` against `model`, and lay them out along the segments."""
    if len(model.structures) > 1:
        raise InputError(
            f"the model lists {len(model.structures)} latent structures, which only select weighs; "
            f"choose one with --structure or with_structure(), as in {model.structures[-1][0]!r}"
        )
    return next(iter(build_designs(model, sites).values()))


def build_designs(model: Model, sites: pd.DataFrame, *, warn: bool = True) -> dict[str, Design]:
    """A design for each latent structure that the model lists, or for the one that it has."""
    if len(sites) == 0:
        raise InputError(f"{describe(sites)} has no rows; give at least one site")
    value, size, fitted = read_response(model, sites)
    models = {name: model.with_structure(name) for name, _ in model.structures} or {"": model}
    layouts = {name: segments(each.process, sites) for name, each in models.items()}

    coding = code_terms(model.covariates.terms, sites)
    columns = {name: coding.column(key) for name, key in coding.columns.items()}
    shell = empty_design(model, coding)
    if warn:
        warn_if_redundant(columns, fitted)

    def lay_out(model: Model, segment: np.ndarray, position: np.ndarray) -> Design:
        row = np.lexsort((position, segment)).astype(np.int64)
        x = np.empty((len(sites), len(columns)))
        for index, values in enumerate(columns.values()):
            x[:, index] = values[row]
        return replace(
            shell,
            model=model,
            row=row,
            x=x,
            value=value[row],
            size=size[row],
            fitted=fitted[row],
            segment=segment[row],
            position=position[row],
            coding=shell.coding and coding.at(row),
        )

    return {name: lay_out(each, *layouts[name]) for name, each in models.items()}


def empty_design(model: Model, coding: Coding) -> Design:
    """The terms and columns of what `code_terms` gives, without sites."""
    covariates, columns = model.covariates, [name for term in coding.own for name in term]
    _refuse_clashes(model, columns)
    terms, none = tuple(term.name for term in covariates.terms), np.empty(0)
    return Design(
        model=model,
        row=none.astype(np.int64),
        x=np.empty((0, len(columns))),
        columns=tuple(columns),
        terms=terms,
        term_of_column=coding.term_of_column,
        always=np.array([term in covariates.always for term in terms], dtype=bool),
        inclusion=np.array([covariates.inclusion_of(term) for term in terms], dtype=float),
        value=none,
        size=none,
        fitted=none.astype(bool),
        segment=none.astype(np.int64),
        position=none,
        coding=coding.at(np.arange(0)) if any(coding.depends_on) else None,
    )


def segments(process: Process | None, sites: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    segment = np.zeros(len(sites), dtype=np.int64)
    if process is None:
        return segment, np.zeros(len(sites))
    position = numbers(sites, process.over, "latent.over")
    refuse(
        sites,
        abs(position) > LARGEST_WHOLE,
        lambda _: f"{process.over!r} is beyond 1e15, where gaps get rounded; subtract an offset",
    )
    for name in process.by:
        factor = levels(sites, name, "latent.by")
        segment = pd.factorize(segment * len(factor.categories) + factor.codes, sort=True)[0]
    if find_column(sites, "chrom") is not None:
        _refuse_overlap(process, sites, segment, position)
    return segment.astype(np.int64), position


def _refuse_overlap(
    process: Process, sites: pd.DataFrame, segment: np.ndarray, position: np.ndarray
) -> None:
    """Chromosomes that overlap in one segment would be shuffled together as if they were one."""
    chrom = levels(sites, "chrom", "chromosome")
    if len(chrom.categories) == 1:
        return
    table = pd.DataFrame({"segment": segment, "chrom": chrom.codes, "position": position})
    spans = table.groupby(["segment", "chrom"])["position"].agg(["min", "max"]).reset_index()
    spans = spans.sort_values(["segment", "min"])
    owner, code, start, end = (spans[key].to_numpy() for key in ("segment", "chrom", "min", "max"))
    overlaps = np.flatnonzero((owner[1:] == owner[:-1]) & (start[1:] <= end[:-1]))
    if overlaps.size:
        first, second = (str(chrom.categories[c]) for c in code[overlaps[0] : overlaps[0] + 2])
        by = ", ".join(f'"{name}"' for name in ("chrom", *process.by))
        raise InputError(
            f"chromosomes {first!r} and {second!r} overlap in {process.over!r} in "
            f"{describe(sites)}, so they cannot be one segment; "
            f"set by = {f'[{by}]' if process.by else by} in the {process.kind} table of the model"
        )


def _refuse_clashes(model: Model, columns: list[str]) -> None:
    taken = {"Intercept", *(each.name for each in model.hyperparameters())}
    for name in columns:
        if name in taken:
            raise InputError(f"two parameters would be called {name!r}; rename that column")
        taken.add(name)


def read_response(model: Model, sites: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `Family.read`, of a table that must hold something to fit."""
    family = model.response
    value, size, fitted = family.read(Columns(sites))
    if not fitted.any():
        reason = family.why_nothing_fits(size)
        raise InputError(f"nothing to fit: no site in {describe(sites)} {reason}")
    below, above = (each.any() for each in family.bounds(value[fitted], size[fitted]))
    if model.intercept_precision == 0 and not (below and above):
        raise InputError(
            f"every fitted site in {describe(sites)} "
            f"{'is fully methylated' if below else 'has a count of zero'}, so a flat intercept "
            "has no posterior; set intercept = { precision = 0.01 } under [covariates]"
        )
    return value, size, fitted
