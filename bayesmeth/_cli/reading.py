"""From a command line to a model and its sites."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from bayesmeth._cli.options import Problem, Source
from bayesmeth._cli.progress import working
from bayesmeth._cli.terminal import say
from bayesmeth._errors import warn

if TYPE_CHECKING:
    import pandas as pd

    from bayesmeth._spec.model import Model


def read(path: str, source: Source, *, covariates: bool = True) -> pd.DataFrame:
    """The sites. Says how the file was read."""
    with working("Reading"):
        from bayesmeth._data.load import load_sites

        sites = load_sites(path, **vars(source), covariates=covariates)
    say(f"{path}: {len(sites):,} site{'s' * (len(sites) != 1)}. {sites.attrs['description']}")
    return sites


def load(problem: Problem, *, candidates: bool = False) -> tuple[Model, pd.DataFrame]:
    """With `candidates`, the annotation's covariates join the formula, unless --terms sets it."""
    from bayesmeth._api.inputs import as_model

    model = as_model(problem.model)
    if problem.terms is not None:
        model = model.with_terms(problem.terms)
    sites = read(problem.data, problem.source)
    _say_what_is_derived(model, sites)
    _warn_of_unknown_labels(model, sites)

    sources = [term.source for term in model.covariates.terms]
    offered = sites.attrs.get("candidates", [])
    unused = [name for name in offered if name.casefold() not in map(str.casefold, sources)]
    if unused and problem.terms is None:
        if candidates:
            model = model.with_terms(" + ".join([*sources, *unused]))
            say(f"Candidates added from the annotation: {', '.join(unused)}.")
        elif unused == offered:
            formula = " + ".join([*sources, *unused])
            warn(f'the formula uses nothing from the annotation; add --terms "{formula}"')
    return model, sites


def _say_what_is_derived(model: Model, sites: pd.DataFrame) -> None:
    """A table that was meant to hold such a column must not lose it unnoticed."""
    named = re.findall(r"\w+", " ".join(term.source for term in model.covariates.terms).casefold())
    if used := [name for name in sites.attrs.get("derived", []) if name.casefold() in named]:
        say(f"Not in the file, so derived from position, strand and context: {', '.join(used)}.")


def _warn_of_unknown_labels(model: Model, sites: pd.DataFrame) -> None:
    if model.process is None or "strand_group" not in model.process.by:
        return
    groups = set(sites["strand_group"].unique()) if "strand_group" in sites else set()
    if lacking := {"unknown": "context", "CH": "strand"}.get(
        max(groups & {"CH", "unknown"} or [""])
    ):
        warn(
            f"some sites have no {lacking}, which this model uses to tell which neighbours are "
            "alike; unless all sites are CG, add --fasta with the reference"
        )
