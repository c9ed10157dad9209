"""From a command line to a model and its sites."""

from __future__ import annotations

import re
from collections import Counter
from typing import TYPE_CHECKING, Any

from bayesmeth._cli.options import Problem, Source
from bayesmeth._cli.progress import working
from bayesmeth._cli.terminal import say
from bayesmeth._errors import warn

if TYPE_CHECKING:
    import pandas as pd

    from bayesmeth._spec.model import Model

_FEW_UNLABELLED = 0.01  # Callers leave a few sites without a context, as beside an N.


def read(path: str, source: Source, *, covariates: bool = True, large: bool = False) -> Any:
    """The sites, as a DataFrame or, if they may be `large` and are, a Table. Says how."""
    path = "/dev/stdin" if path == "-" else path
    with working("Reading"):
        from bayesmeth._data.load import load_sites

        if large:
            from bayesmeth._api.methods.scale import load_large

            sites = load_large(path, **vars(source))
        else:
            sites = load_sites(path, **vars(source), covariates=covariates)
    say(f"{path}: {len(sites):,} site{'s' * (len(sites) != 1)}. {sites.attrs['description']}")
    return sites


def load(problem: Problem, *, candidates: bool = False, large: bool = False) -> tuple[Model, Any]:
    """With `candidates`, the annotation's covariates join the formula, unless --terms sets it."""
    from bayesmeth._api.inputs import as_model

    model = as_model(problem.model)
    if problem.terms is not None:
        model = model.with_terms(problem.terms)
    if problem.structure is not None:
        model = model.with_structure(problem.structure)
    sites = read(problem.data, problem.source, large=large)
    _say_what_is_derived(model, sites)
    _warn_of_unknown_labels(model, sites)

    sources = [term.source for term in model.covariates.terms]
    # Most files from mammals hold CG alone. The factor then has no column, so nothing changes.
    if problem.terms is None and "context" in sources and _has_one_context(sites):
        sources.remove("context")
        model = model.with_terms(" + ".join(sources) or "1")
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


def _counts(sites: Any, name: str) -> Counter[Any]:
    from bayesmeth._data.groups import count_labels

    return sites.counts(name) if is_large(sites) else count_labels(sites.get(name))


def _has_one_context(sites: Any) -> bool:
    return list(_counts(sites, "context").values()) == [len(sites)]


def _say_what_is_derived(model: Model, sites: pd.DataFrame) -> None:
    """A table that was meant to hold such a column must not lose it unnoticed."""
    named = re.findall(r"\w+", " ".join(term.source for term in model.covariates.terms).casefold())
    if used := [name for name in sites.attrs.get("derived", []) if name.casefold() in named]:
        say(f"Not in the file, so derived from position, strand and context: {', '.join(used)}.")


def check_scheduler(address: str | None) -> None:
    """Before reading, which can take long."""
    if address is not None:
        from bayesmeth._genome import cluster

        cluster.check_scheduler(address)


def is_large(sites: Any) -> bool:
    from bayesmeth._data.groups import Table

    return isinstance(sites, Table)


def _warn_of_unknown_labels(model: Model, sites: Any) -> None:
    if model.process is None or "strand_group" not in model.process.by:
        return
    for group, lacking in (("unknown", "context"), ("CH", "strand")):
        if (share := _counts(sites, "strand_group")[group] / len(sites)) > _FEW_UNLABELLED:
            warn(
                f"{share:.0%} of the sites have no {lacking}, which this model uses to tell which "
                "neighbours are alike; unless all sites are CG, add --fasta with the reference"
            )
            return
