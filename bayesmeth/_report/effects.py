"""Coefficients as changes of the level, averaged over the sites.

For an indicator, the mean level of the sites that have it is set against what it would be with its
effect taken out. For a number, all sites are moved from its lower to its upper decile. Everything
else stays as fitted, the latent terms included, so the effect is that on these sites.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmeth._design.design import Design
from bayesmeth._results.posterior import INVERSE_LINK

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
    level = INVERSE_LINK[design.model.response.family]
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
