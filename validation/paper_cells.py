"""The computations behind `paper.py`. Each returns one cell of the study."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr
from paper_walk import Walk

import bayesmeth as bm
from bayesmeth.model.spec import as_model

PRIORS = {"fixed": "paper", "gamma": "paper-hyperprior"}
BEST = ["CHG", "CG", "CODE"]
PARAMETERS = ["Intercept", *BEST, "rw1.precision", "iid.precision"]
PROCESSES = {"rw1": {"kind": "rw1"}, "ou": {"kind": "ou"}} | {
    f"ar{order}": {"kind": "ar", "order": order} for order in (1, 2, 3)
}
RIDGES = [0.0, 1e-5, 1e-4]
_RUN = {"seed": 1, "threads": 1}


def fitted(sites: pd.DataFrame) -> pd.DataFrame:
    return sites[sites["total"] >= 3]


def model_of(prior: str, terms: list[str] | None, process: str = "rw1") -> bm.Model:
    """With all 17 terms if `terms` is None."""
    model = as_model(PRIORS[prior])
    tables = (model if terms is None else model.with_terms(terms)).model_dump()
    return bm.Model(**tables | {"latent": [PROCESSES[process], {"kind": "iid"}]})


def evidence(model: bm.Model, sites: pd.DataFrame, method: str, draws: int | None) -> xr.Dataset:
    """NaN if the method fails, with the reason."""
    try:
        found = bm.evidence(model, sites, method=method, draws=draws, **_RUN)
    except bm.FitError as error:
        numbers, notes = (np.nan, np.nan, False), [str(error)]
    else:
        numbers = found.log_evidence, found.se or np.nan, found.converged
        notes = found.diagnostics["warnings"]
    named = dict(zip(("log_evidence", "se", "converged"), numbers, strict=True))
    return xr.Dataset(named | {"warnings": "; ".join(notes)})


def posterior(prior: str, sites: pd.DataFrame, method: str, draws: int) -> xr.Dataset:
    """The best model's posterior means, with Monte Carlo errors from NUTS, and its site levels."""
    import arviz as az

    fit = bm.fit(model_of(prior, BEST), sites, method=method, draws=draws, **_RUN)
    walk = fit["latent"]["delta"]
    means = [fit["posterior"][name].attrs["mean"] for name in PARAMETERS]
    errors = az.mcse(fit, var_names=PARAMETERS) if method == "stan" else None
    return xr.Dataset(
        {
            "mean": ("parameter", [*means, means[0] + float(walk.mean())]),
            "se": (
                "parameter",
                [float(errors[name]) if errors else np.nan for name in [*PARAMETERS, "Intercept"]],
            ),
            "level": fit["sites"]["mean"],
            "walk": walk.mean(("chain", "draw")) - walk.mean(),
        },
        {"parameter": [*PARAMETERS, "Intercept over all sites"]},
        {"warnings": fit["posterior"].attrs["warnings"]},
    )


def search(prior: str, sites: pd.DataFrame, models: int) -> xr.Dataset:
    model = model_of(prior, None)
    return bm.select(model, sites, models=models, rescore="laplace", threshold=None, **_RUN)


def terms_of(selection: xr.Dataset, rank: int) -> list[str]:
    return selection["term"].values[selection["models"].values[rank]].tolist()


def as_in_r_inla(sites: pd.DataFrame, sets: list[list[str]]) -> xr.Dataset:
    """The independent Laplace evidence of each set of terms, under each ridge."""
    values = [
        Walk(fitted(sites), terms, ridge).log_evidence((2, 0) if terms else (1.5, -2))
        for terms, ridge in itertools.product(sets, RIDGES)
    ]
    table = np.reshape(values, (len(sets), len(RIDGES)))
    return xr.Dataset({"log_evidence": (("model", "ridge"), table)}, {"ridge": RIDGES})
