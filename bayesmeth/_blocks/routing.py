"""Which data are fitted in memory, and which a block at a time."""

from typing import Any

import pandas as pd

from bayesmeth._design.columns import find_column
from bayesmeth._errors import InputError
from bayesmeth.io.sites import SiteTable, open_sites
from bayesmeth.model.spec import Model

MANY_SITES = 100_000  # from here on, by blocks
MOST_ROWS_IN_MEMORY = 1_000_000  # of a file


def as_table(sites: pd.DataFrame | SiteTable) -> SiteTable:
    return sites if isinstance(sites, SiteTable) else SiteTable(sites, find_column(sites, "chrom"))


def is_large(sites: Any) -> bool:
    return isinstance(sites, SiteTable) or (
        isinstance(sites, pd.DataFrame) and len(sites) >= MANY_SITES
    )


def load_large(path: str, **source: Any) -> pd.DataFrame | SiteTable:
    """As `load_sites`, but many sites come as a SiteTable, and very many stay on disk."""
    sites = open_sites(path, MOST_ROWS_IN_MEMORY, **source)
    if len(sites) < MANY_SITES:
        return sites.whole() if isinstance(sites, SiteTable) else sites
    table = as_table(sites)
    table.reported = True
    return table


def route(model: Model, sites: Any, obstacle: str | None = None) -> Any:
    """A SiteTable to fit by blocks, or else the sites in memory.

    `obstacle` names anything that was asked for and that blocks cannot do.
    """
    if len(model.structures) > 1:
        obstacle = "a choice among latent structures"
    if not obstacle:
        return as_table(sites) if is_large(sites) else sites
    if isinstance(sites, SiteTable) and sites.n_sites > MOST_ROWS_IN_MEMORY:
        raise InputError(
            f"{obstacle} needs all sites in memory, and {sites.attrs['path']} has "
            f"{sites.n_sites:,}, above the limit of {MOST_ROWS_IN_MEMORY:,}; leave that out, "
            "or take fewer sites with --region"
        )
    return sites.whole() if isinstance(sites, SiteTable) else sites
