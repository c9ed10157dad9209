"""The result of `calibration`: its summaries, and the tests behind its verdict."""

import numpy as np
import xarray as xr
from scipy.special import chdtrc, eval_legendre, ndtri

KIND = "calibration"
LEVEL = 0.01  # the chance that a calibrated method is rejected, over all its tests together
FEWEST_REPLICATES = 20
_DEGREES = np.arange(1, 5)
_BIN_EDGES = np.array([0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1])
_NULL_BLOCKS, _NULL_BLOCK = 20, 1000


def summarise_ranks(result: xr.Dataset) -> xr.Dataset:
    """From `rank` by (replicate, method, quantity), which is uniform if the posterior is right."""
    rank = result["rank"]
    p_value = xr.apply_ufunc(uniformity, rank, input_core_dims=[["replicate"]], vectorize=True)
    inside = (abs(rank - 0.5) < 0.475).where(rank.notnull())
    return result.assign(
        bias=-xr.apply_ufunc(ndtri, rank).mean("replicate"),
        coverage=inside.mean("replicate"),
        p_value=p_value,
        calibrated=_verdict(p_value, "quantity"),
    )


def summarise_inclusion(result: xr.Dataset) -> xr.Dataset:
    """From `inclusion` by (replicate, method, term), and whether each term was `included`."""
    stated, included, pooled = result["inclusion"], result["included"], ["replicate", "term"]
    p_value = xr.apply_ufunc(
        reliability, stated, included, input_core_dims=[["replicate"]] * 2, vectorize=True
    )
    lower = xr.DataArray(_BIN_EDGES[:-1], {"bin": _BIN_EDGES[:-1]})
    in_bin = (stated >= lower) & (stated < lower.shift(bin=-1, fill_value=np.inf))
    return result.assign(
        predicted=stated.where(in_bin).mean(pooled),
        observed=included.where(in_bin).mean(pooled),
        cases=in_bin.sum(pooled),
        brier=((stated - included) ** 2).mean(pooled),
        p_value=p_value,
        calibrated=_verdict(p_value, "term"),
    )


def uniformity(ranks: np.ndarray) -> float:
    """The p-value of Neyman's smooth test, which looks at shift, spread, skew and tails.

    Under uniformity the orthonormal Legendre polynomials have mean 0 and variance 1.
    """
    ranks = ranks[~np.isnan(ranks)]
    if len(ranks) < FEWEST_REPLICATES:
        return np.nan
    means = eval_legendre(_DEGREES[:, None], 2 * ranks - 1).mean(axis=1)
    return float(chdtrc(len(_DEGREES), len(ranks) * (2 * _DEGREES + 1) @ means**2))


def reliability(stated: np.ndarray, happened: np.ndarray) -> float:
    """The p-value of a score test that events happen with their stated probabilities.

    The two scores are for too many events and for too much confidence. Probabilities near 0 and 1
    leave them far from normal, so their null distribution is simulated.
    """
    known = ~np.isnan(stated)
    p, happened = stated[known], happened[known]
    if len(p) < FEWEST_REPLICATES:
        return np.nan
    directions = np.column_stack([np.ones(len(p)), 1 - 2 * p])
    information = (directions.T * p * (1 - p)) @ directions
    weights = np.linalg.inv(information + 1e-9 * np.eye(2))

    def statistic(events: np.ndarray) -> np.ndarray:
        scores = (events - p) @ directions
        return ((scores @ weights) * scores).sum(axis=-1)

    rng, seen = np.random.default_rng(0), statistic(happened) * (1 - 1e-9)
    null = (statistic(rng.random((_NULL_BLOCK, len(p))) < p) for _ in range(_NULL_BLOCKS))
    return (1 + sum(int((each >= seen).sum()) for each in null)) / (1 + _NULL_BLOCKS * _NULL_BLOCK)


def _verdict(p_value: xr.DataArray, dim: str) -> xr.DataArray:
    """Bonferroni's rule. A method with too few replicates to test does not pass."""
    return p_value.fillna(1).min(dim) * p_value.count(dim) > LEVEL
