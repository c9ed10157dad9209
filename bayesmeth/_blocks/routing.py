"""Which data are fitted in memory, and which a block at a time."""

import math
from typing import Any

import pandas as pd

from bayesmeth._core.solver import suits_filter
from bayesmeth._design.columns import find_column
from bayesmeth._errors import InputError
from bayesmeth.io.sites import SiteTable, open_sites
from bayesmeth.model.spec import Model

MANY_SITES = 100_000  # from here on, by blocks
MOST_ROWS_IN_MEMORY = 1_000_000  # of a file


def as_table(sites: pd.DataFrame | SiteTable) -> SiteTable:
    return sites if isinstance(sites, SiteTable) else SiteTable(sites, find_column(sites, "chrom"))


def load_large(path: str, **source: Any) -> pd.DataFrame | SiteTable:
    """As `load_sites`, but many sites come as a SiteTable, and very many stay on disk."""
    sites = open_sites(path, MOST_ROWS_IN_MEMORY, **source)
    if len(sites) < MANY_SITES:
        return sites.whole() if isinstance(sites, SiteTable) else sites
    table = as_table(sites)
    table.reported = True
    return table


def _obstacle_in(model: Model) -> str | None:
    family, covariates = model.response, model.covariates
    if len(model.structures) > 1:
        return "a choice among latent structures"
    if not suits_filter(model):
        return f"a model with the terms {', '.join(repr(term.name) for term in model.latent)}"
    if not family.is_normal and any(each.fixed is None for each in family.hyperparameters()):
        return f"the family {family.family!r}"
    if covariates.offset or covariates.mean or covariates.intercept_mean:
        return "an offset or a prior mean"
    return "a precision for each term" if isinstance(covariates.precision, tuple) else None


def route(model: Model, sites: Any, obstacle: str | None = None, many: float = math.inf) -> Any:
    """A SiteTable to fit by blocks, or else the sites in memory.

    `obstacle` names anything that was asked for and that blocks cannot do. Blocks begin at `many`
    sites, if that is sooner than usual.
    """
    obstacle = _obstacle_in(model) or obstacle
    if not obstacle:
        is_many = isinstance(sites, pd.DataFrame) and len(sites) >= min(many, MANY_SITES)
        return as_table(sites) if is_many else sites
    if isinstance(sites, SiteTable) and sites.n_sites > MOST_ROWS_IN_MEMORY:
        raise InputError(
            f"{obstacle} needs all sites in memory, and {sites.attrs['path']} has "
            f"{sites.n_sites:,}, above the limit of {MOST_ROWS_IN_MEMORY:,}; leave that out, "
            "or take fewer sites with --region"
        )
    return sites.whole() if isinstance(sites, SiteTable) else sites
