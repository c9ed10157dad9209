"""A result as small tables and sentences, the same in the terminal, the files and the report."""

import json
from typing import Any

import numpy as np
import pandas as pd

_STOPPED = {
    "enumerated": "which are all there are",
    "models": "the number asked for",
    "steps": "in the steps allowed",
    "seconds": "in the time allowed",
    "stalled": "after which it found no new ones",
}


def figure(value: float) -> str:
    """Three significant digits or more, with an exponent only at the extremes."""
    if value and not 1e-3 <= abs(value) < 1e6:
        return f"{value:.2e}"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:#.{3 + (abs(value) >= 1)}g}"


def parameters(fit: Any) -> pd.DataFrame:
    """Each scalar's mean and sd, and from its draws the median and the 95% limits."""
    rows = {}
    for name, variable in fit["posterior"].data_vars.items():
        limits = np.quantile(variable.values, [0.025, 0.5, 0.975])
        rows[name] = [variable.attrs["mean"], variable.attrs["sd"], *limits]
    table = pd.DataFrame.from_dict(
        rows, "index", columns=["mean", "sd", "lower", "median", "upper"]
    )
    return table.rename_axis("parameter")


def inclusion(selection: Any) -> pd.DataFrame:
    names = ("inclusion", "inclusion_mcmc", "inclusion_prior", "median_model")
    terms = pd.Index(selection["term"].values.tolist(), name="term")
    return pd.DataFrame({name: selection[name].values for name in names}, terms)


def models(selection: Any, most: int) -> pd.DataFrame:
    """The best models. The one without covariates is "1", as in a formula."""
    terms = selection["term"].values
    formulas = [" + ".join(terms[row]) or "1" for row in selection["models"].values[:most]]
    numbers = {name: selection[name].values[:most] for name in ("log_evidence", "probability")}
    return pd.DataFrame({"terms": formulas, **numbers})


def of_search(selection: Any) -> str:
    n_models, stopped = selection["n_models"].item(), selection["stopped"].item()
    text = (
        f"Scored {n_models:,} model{'s' * (n_models != 1)}, {_STOPPED[stopped]} "
        f"({selection.attrs['search_seconds']:.1f} s, seed {selection.attrs['seed']})."
    )
    if stopped != "enumerated":
        text += f" An estimated {selection['missing_mass'].item():.1%} of the mass is in others."
    if "rescore_shift" in selection:
        text += f" Rescoring by EP moved {selection['rescore_shift'].item():.1%} of the mass."
    return text


def of_sites(result: Any) -> str:
    sites = result["sites"] if "posterior" in result else result
    imputed, above = sites["imputed"].values, sites["p_methylated"].values > 0.5
    return (
        f"Of {len(imputed):,} sites, {imputed.sum():,} are imputed, and {above.sum():,} are "
        f"more likely than not to have a level above {threshold(result):g}."
    )


def threshold(result: Any) -> float:
    return json.loads(result.attrs["settings"])["threshold"]
