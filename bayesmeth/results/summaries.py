"""A result as small tables and sentences, the same in the terminal, the files and the report."""

import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmeth._design.design import Design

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
    names = ("inclusion", "inclusion_mcmc", "inclusion_prior", "median_model", "null_frequency")
    terms = pd.Index(selection["term"].values.tolist(), name="term")
    return pd.DataFrame(
        {name: selection[name].values for name in names if name in selection}, terms
    )


def structures(selection: Any) -> pd.DataFrame:
    names = ("probability", "probability_mcmc", "prior", "laplace_error")
    columns = {name: selection.get(f"structure_{name}") for name in names}
    index = pd.Index(selection["structure"].values.tolist(), name="structure")
    return pd.DataFrame({n: each.values for n, each in columns.items() if each is not None}, index)


def bracketed(term: str) -> str:
    """A term as it reads in a sum."""
    return f"({term})" if re.search(r"^not | (and|or) ", term) and ":" not in term else term


def models(selection: Any, most: int) -> pd.DataFrame:
    """The best models. The one without covariates is "1", as in a formula."""
    terms = np.array(list(map(bracketed, selection["term"].values.tolist())), dtype=str)
    formulas = [" + ".join(terms[row]) or "1" for row in selection["models"].values[:most]]
    numbers = {name: selection[name].values[:most] for name in ("log_evidence", "probability")}
    if "scored_in_full" in selection:
        numbers["scored_in_full"] = selection["scored_in_full"].values[:most]
    if "model_structure" in selection:
        numbers = {"structure": selection["model_structure"].values[:most], **numbers}
    return pd.DataFrame({"terms": formulas, **numbers})


def of_search(selection: Any) -> str:
    n_models, stopped = selection["n_models"].item(), selection["stopped"].item()
    scope = _STOPPED[stopped]
    if is_logic := "discovered" in selection:
        scope = f"with {selection['n_expressions'].item():,} logic expressions"
    text = (
        f"Scored {n_models:,} model{'s' * (n_models != 1)}, {scope} "
        f"({selection.attrs['search_seconds']:.1f} s, seed {selection.attrs['seed']})."
    )
    if "n_screened" in selection:
        mass = selection["probability"][selection["scored_in_full"]].sum().item()
        text = (
            f"Screened {selection['n_screened'].item():,} models and scored {n_models:,} in full, "
            f"with {mass:.1%} of the posterior probability "
            f"({selection.attrs['search_seconds']:.1f} s, seed {selection.attrs['seed']})."
        )
    if stopped != "enumerated" and not is_logic:
        missing = selection["missing_mass"].item()
        text += f" An estimated {missing:.1%} of the posterior probability is in others."
    settings = json.loads(selection.attrs["settings"])
    first = settings.get("method", "laplace")  # which version 1 of the format does not record
    text += f" The probabilities come from {settings.get('rescore') or first}"
    if "rescore_shift" in selection:
        count, shift = selection["rescored"].sum().item(), selection["rescore_shift"].item()
        text += (
            f": rescoring {count:,} model{'s' * (count != 1)} moved {shift:.1%} of the posterior "
            f"probability from where {first} put it"
        )
    return text + "."


def of_sites(result: Any) -> str:
    sites = result["sites"] if "posterior" in result else result
    if "imputed" in sites:
        flags = sites["imputed"].values
        total, imputed, above = len(flags), flags.sum(), (sites["p_methylated"].values > 0.5).sum()
    else:  # The levels went from disk to disk.
        total, imputed, above = (sites[f"n_{n}"].item() for n in ("sites", "imputed", "methylated"))
    return (
        f"Of {total:,} sites, {imputed:,} are imputed, and {above:,} are "
        f"more likely than not to have a level above {threshold(result):g}."
    )


def threshold(result: Any) -> float:
    return json.loads(result.attrs["settings"])["threshold"]


# Coefficients as changes of the level, averaged over the sites.
#
# For an indicator, the mean level of the sites that have it is set against what it would be with
# its effect taken out. For a number, all sites are moved from its lower to its upper decile.
# Everything else stays as fitted, the latent terms included, so the effect is that on these sites.

_FEWEST_JOINT_DRAWS = 400
_MOST_DRAWS = 1000
_MOST_CELLS = 3_000_000
_QUANTILES = 2000


@dataclass(frozen=True)
class Effect:
    """The mean level with the column at `low` and at `high`, and the 95% limits of the change."""

    column: str
    indicator: bool
    low: float
    high: float
    n_sites: int
    before: float
    after: float
    lower: float
    upper: float

    @property
    def change(self) -> float:
        return self.after - self.before


def effects(fit: Any, design: Design) -> list[Effect]:
    """One for each column that varies over the fitted sites."""
    level = design.model.response.inverse_link
    rows, x = design.row[design.fitted], design.x[design.fitted]
    stored = fit["latent"]["linear_predictor"].values
    n_chains, n_stored = stored.shape[:2]
    is_joint = n_chains * n_stored >= _FEWEST_JOINT_DRAWS
    wanted = np.clip(_MOST_CELLS // len(rows), _FEWEST_JOINT_DRAWS if is_joint else 1, _MOST_DRAWS)
    kept = slice(0, n_stored, max(n_chains * n_stored // wanted, 1))
    predictor = stored[:, kept][..., rows].reshape(-1, len(rows))
    # The posterior lists the intercept, and then the columns in order.
    coefficients = [draws.values for draws in fit["posterior"].data_vars.values()][1:]

    found = []
    for name, values, draws in zip(design.columns, x.T, coefficients, strict=False):
        if np.ptp(values) == 0:
            continue
        indicator = bool(np.isin(values, (0, 1)).all())
        low, high = np.quantile(values, [0.1, 0.9])
        if indicator or low == high:
            low, high = values.min(), values.max()
        among = values == 1 if indicator else np.ones(len(values), bool)
        slope, centre = draws[:, kept].reshape(-1, 1), values[among].mean()
        base = predictor[:, among] - slope * (values[among] - centre)
        if not is_joint:
            # A large fit keeps few draws of its sites. Their pooled values meet every slope.
            pooled = np.sort(base, axis=None)
            base = pooled[((np.arange(_QUANTILES) + 0.5) / _QUANTILES * len(pooled)).astype(int)]
            slope = draws[:, : _MOST_DRAWS // n_chains].reshape(-1, 1)
        before, after = (level(base + slope * (at - centre)).mean(axis=1) for at in (low, high))
        levels = before.mean(), after.mean(), *np.quantile(after - before, [0.025, 0.975])
        found.append(Effect(name, indicator, low, high, int(among.sum()), *levels))
    return found
