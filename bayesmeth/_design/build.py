"""From a model and a table of sites to a Design."""

import numpy as np
import pandas as pd

from bayesmeth._data.source import describe
from bayesmeth._design.columns import find_column, levels, numbers
from bayesmeth._design.covariates import code_terms, warn_if_redundant
from bayesmeth._design.design import Design
from bayesmeth._design.response import read_response
from bayesmeth._errors import InputError
from bayesmeth._spec.model import Model
from bayesmeth._spec.tables import Latent


def build_design(model: Model, sites: pd.DataFrame) -> Design:
    """Check `sites` against `model`, and lay them out along the chains."""
    if len(model.structures) > 1:
        raise InputError(
            f"the model lists {len(model.structures)} latent structures, which only select weighs; "
            f"choose one with --structure or with_structure(), as in {model.structures[-1][0]!r}"
        )
    if len(sites) == 0:
        raise InputError(f"{describe(sites)} has no rows; give at least one site")
    value, size, fitted = read_response(model, sites)
    chain, position = np.zeros(len(sites), dtype=np.int64), np.zeros(len(sites))
    if model.process:
        chain, position = _chains(model.process, sites)
    row = np.lexsort((position, chain)).astype(np.int64)

    covariates = model.covariates
    terms = tuple(term.name for term in covariates.terms)
    coded = code_terms(covariates.terms, sites)
    columns = {name: values for term in coded for name, values in term.items()}
    _refuse_clashes(model, [name for term in coded for name in term])
    warn_if_redundant(columns, fitted)
    x = np.empty((len(sites), len(columns)))
    for index, values in enumerate(columns.values()):
        x[:, index] = values[row]

    return Design(
        model=model,
        row=row,
        x=x,
        columns=tuple(columns),
        terms=terms,
        term_of_column=np.repeat(np.arange(len(terms), dtype=np.int64), list(map(len, coded))),
        always=np.array([term in covariates.always for term in terms], dtype=bool),
        inclusion=np.array([covariates.inclusion_of(term) for term in terms], dtype=float),
        value=value[row],
        size=size[row],
        fitted=fitted[row],
        chain=chain[row],
        position=position[row],
    )


def _chains(process: Latent, sites: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    position = numbers(sites, process.over, "latent.over")
    chain = np.zeros(len(sites), dtype=np.int64)
    for name in process.by:
        factor = levels(sites, name, "latent.by")
        chain = pd.factorize(chain * len(factor.categories) + factor.codes, sort=True)[0]
    if find_column(sites, "chrom") is not None:
        _refuse_overlap(process, sites, chain, position)
    return chain.astype(np.int64), position


def _refuse_overlap(
    process: Latent, sites: pd.DataFrame, chain: np.ndarray, position: np.ndarray
) -> None:
    """Chromosomes that overlap in one chain would be shuffled together as if they were one."""
    chrom = levels(sites, "chrom", "chromosome")
    if len(chrom.categories) == 1:
        return
    table = pd.DataFrame({"chain": chain, "chrom": chrom.codes, "position": position})
    spans = table.groupby(["chain", "chrom"])["position"].agg(["min", "max"]).reset_index()
    spans = spans.sort_values(["chain", "min"])
    owner, code, start, end = (spans[key].to_numpy() for key in ("chain", "chrom", "min", "max"))
    overlaps = np.flatnonzero((owner[1:] == owner[:-1]) & (start[1:] <= end[:-1]))
    if overlaps.size:
        first, second = (str(chrom.categories[c]) for c in code[overlaps[0] : overlaps[0] + 2])
        by = ", ".join(f'"{name}"' for name in ("chrom", *process.by))
        raise InputError(
            f"chromosomes {first!r} and {second!r} overlap in {process.over!r} in "
            f"{describe(sites)}, so they cannot be one chain; "
            f"set by = {f'[{by}]' if process.by else by} in the {process.kind} table of the model"
        )


def _refuse_clashes(model: Model, columns: list[str]) -> None:
    taken = {"Intercept", *(each.name for each in model.hyperparameters())}
    for name in columns:
        if name in taken:
            raise InputError(f"two parameters would be called {name!r}; rename that column")
        taken.add(name)
