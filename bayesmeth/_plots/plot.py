"""`bayesmeth.plot`."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from bayesmeth._api.inputs import one_of
from bayesmeth._errors import InputError
from bayesmeth._plots.comparison import plot_comparison
from bayesmeth._plots.correlation import plot_correlation
from bayesmeth._plots.genome import plot_sites
from bayesmeth._plots.run import Run, kind_of
from bayesmeth._plots.search import plot_inclusion, plot_models, plot_structures, plot_trace

# Plots of a result alone: the function, the kinds of result it takes, and what makes those.
_OF_RESULT = {
    "inclusion": (plot_inclusion, ("selection", "search"), "select or mjmcmc"),
    "models": (plot_models, ("selection", "search"), "select or mjmcmc"),
    "structures": (plot_structures, ("selection",), "select"),
    "trace": (plot_trace, ("selection", "search"), "select or mjmcmc"),
    "comparison": (plot_comparison, ("comparison",), "compare"),
}


def plot(
    result: Any, kind: str, *, sites: pd.DataFrame | None = None, region: str | None = None
) -> Figure:
    """Draw a result. The figure is independent of pyplot; save it with its `savefig`.

    Parameters
    ----------
    kind
        For `fit` and `select`: "sites" (reads, naive and posterior levels along the genome) or
        "correlation" (of the covariates). For `select` and `mjmcmc`: "inclusion", "models" (the
        best ones) or "trace" (the mass found as the search went on). For a `select` among latent
        structures: "structures". For `compare`: "comparison".
    sites
        The table that the result came from, for "sites" and "correlation".
    region
        For "sites": "chr1" or "chr1:1000-2000". Over 3,000 sites are averaged in windows.
    """
    one_of("kind", kind, ("sites", "correlation", *_OF_RESULT))
    if region is not None and kind != "sites":
        raise InputError(f"a region belongs to the plot 'sites', not to {kind!r}")
    if kind in _OF_RESULT:
        draw, kinds, makers = _OF_RESULT[kind]
        if kind_of(result) not in kinds:
            raise InputError(f"the plot {kind!r} needs a result of {makers}")
        return draw(result)
    if sites is None:
        raise InputError(f"the plot {kind!r} needs the table that was fitted; give it as sites=")
    run = Run(result, sites)
    return plot_sites(run, region) if kind == "sites" else plot_correlation(run)
