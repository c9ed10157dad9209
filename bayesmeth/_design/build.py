"""From a model and a table of sites to a Design."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bayesmeth._design.columns import Columns, find_column, levels, numbers, refuse
from bayesmeth._design.covariates import Coding, code_terms, evaluate_numbers, warn_if_redundant
from bayesmeth._design.design import Design, TermColumns, column_priors
from bayesmeth._errors import InputError
from bayesmeth.io.read import describe
from bayesmeth.io.rows import LARGEST_WHOLE
from bayesmeth.model.spec import Model, as_model, structured
from bayesmeth.terms.base import ONES, Places, Process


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
    by_term = {name: _read_terms(each, sites, fitted) for name, each in models.items()}
    covariates, offset = model.covariates, None
    if covariates.offset:
        offset = evaluate_numbers(covariates.offset, sites, "covariates.offset")

    coding = code_terms(covariates.terms, sites)
    coding = replace(coding, priors={name: covariates.prior_of(name) for name, _ in coding.terms})
    columns = {name: coding.column(key) for name, key in coding.columns.items()}
    shell = empty_design(model, coding)
    if warn:
        warn_if_redundant(columns, fitted)

    def lay_out(model: Model, terms: dict[str, TermColumns]) -> Design:
        segment, position = np.zeros(len(sites), dtype=np.int64), np.zeros(len(sites))
        if first := model.process:
            segment, position = terms[first.name][:2]
            beside = [each for each in model.latent if first.runs_beside(each) and not each.times]
            terms = {k: v for k, v in terms.items() if k not in {each.name for each in beside}}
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
            offset=None if offset is None else offset[row],
            term_columns={name: each.at(row) for name, each in terms.items()},
        )

    return {name: lay_out(each, by_term[name]) for name, each in models.items()}


def _read_terms(model: Model, sites: pd.DataFrame, fitted: np.ndarray) -> dict[str, TermColumns]:
    """In input order, for each term but the noise."""
    found = {}
    for term in structured(model):
        names: tuple[str, ...] = ()
        if isinstance(term, Process):
            segment, position = segments(term, sites)
        else:
            segment, factors = _levels_together(sites, term.segment_columns, "latent.group")
            position, first = np.zeros(len(sites)), np.unique(segment, return_index=True)[1]
            labels = (
                factor.categories.astype(str).to_numpy()[factor.codes[first]] for factor in factors
            )
            names = tuple(map(":".join, zip(*labels, strict=True)))
        columns = [
            np.ones(len(sites)) if each == ONES else evaluate_numbers(each, sites, "latent.times")
            for each in term.times
        ]
        times = np.column_stack(columns) if columns else None
        problem = term.why_unfit(Places(segment, position, fitted, times))
        for name, values in zip(term.times, columns, strict=True):
            if not values[fitted].any():
                problem = f"is multiplied by {name!r}, which is 0 at every fitted site; remove it"
        if problem:
            raise InputError(f"{describe(sites)}: the term {term.name!r} {problem}")
        found[term.name] = TermColumns(segment, position, times, names)
    return found


def _levels_together(
    sites: pd.DataFrame, names: tuple[str, ...], role: str
) -> tuple[np.ndarray, list[pd.Categorical]]:
    """The number of each site's combination of levels, and the factors."""
    code, factors = np.zeros(len(sites), dtype=np.int64), [levels(sites, n, role) for n in names]
    for index, factor in enumerate(factors):
        code = code * len(factor.categories) + factor.codes
        code = pd.factorize(code, sort=True)[0].astype(np.int64) if index else code
    return code, factors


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
        priors=column_priors([covariates.prior_of(terms[each]) for each in coding.term_of_column]),
    )


def segments(process: Process | None, sites: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    if process is None:
        return np.zeros(len(sites), dtype=np.int64), np.zeros(len(sites))
    position = numbers(sites, process.over, "latent.over")
    refuse(
        sites,
        abs(position) > LARGEST_WHOLE,
        lambda _: f"{process.over!r} is beyond 1e15, where gaps get rounded; subtract an offset",
    )
    segment = _levels_together(sites, process.by, "latent.by")[0]
    if find_column(sites, "chrom") is not None:
        _refuse_overlap(process, sites, segment, position)
    return segment, position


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
            f"set by = {f'[{by}]' if process.by else by} in the {process.name} table of the model"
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
            f"every fitted site in {describe(sites)} {family.why_unbounded(bool(below))}, so a "
            "flat intercept has no posterior; set intercept = { precision = 0.01 } under "
            "[covariates]"
        )
    if problem := family.why_unidentified(size[fitted]):
        raise InputError(f"{describe(sites)}: {problem}")
    return value, size, fitted
