"""A model, its sites and its guide as the data of the Stan program."""

import json
from pathlib import Path

import numpy as np

from bayesmeth._errors import InputError
from bayesmeth._files import shipped
from bayesmeth._mcmc.guide import Guide
from bayesmeth._mcmc.layout import Layout
from bayesmeth.terms.rw1 import START_SD

_FAMILIES = {"binomial": 1, "poisson": 2, "gaussian": 3}
_PROCESSES = {None: 0, "rw1": 1, "ou": 2, "ar": 3}
_PRIORS = {"gamma": 1, "pc": 2, "normal": 3}
_SLOTS = {
    "response.precision": 1,
    "covariates.precision": 2,
    "rw1.precision": 3,
    "ou.precision": 3,
    "ar.precision": 3,
    "iid.precision": 4,
    "ou.decay": 5,
    "ar.pacf1": 6,
    "ar.pacf2": 7,
    "ar.pacf3": 8,
}
_LARGEST_INTEGER = 2**31 - 1


def program_path() -> Path:
    return shipped("stan") / "bayesmeth.stan"


def stan_data(layout: Layout, guide: Guide) -> str:
    """The program's data as JSON. It holds numbers only: no name of the user's enters Stan."""
    family = layout.model.response.family
    counts = layout.value if family != "gaussian" else np.empty(0)
    trials = layout.size if family == "binomial" else np.empty(0)
    if np.concatenate([counts, trials]).max(initial=0) > _LARGEST_INTEGER:
        raise InputError(f"Stan holds counts up to {_LARGEST_INTEGER:,}; use another method")
    fixed_theta = np.zeros(max(_SLOTS.values()))
    for name, theta in layout.by_name(np.zeros(len(layout.free))).items():
        fixed_theta[_SLOTS[name] - 1] = theta
    data = {
        "family": _FAMILIES[family],
        "T": len(layout.value),
        "count": counts.astype(int),
        "trials": trials.astype(int),
        "log_exposure": np.log(layout.size) if family == "poisson" else [],
        "value": layout.value if family == "gaussian" else [],
        "P": layout.x.shape[1],
        "x": layout.x,
        "intercept_precision": layout.model.intercept_precision,
        "process": _PROCESSES[layout.kind],
        "K": layout.order,
        "N": layout.n_nodes,
        "node": layout.node + 1 if layout.kind else [],
        "history": layout.history,
        "gap": layout.gap,
        "walk_start_sd": START_SD,
        "iid": int(layout.model.iid is not None),
        "fixed_theta": fixed_theta,
        "H": len(layout.free),
        "slot": [_SLOTS[each.name] for each in layout.free],
        "prior": [_PRIORS[each.prior] for each in layout.free],
        "prior_a": [each.parameters[0] for each in layout.free],
        "prior_b": [each.parameters[1] for each in layout.free],
    }
    data |= {name.replace("_", "_guide_", 1): value for name, value in vars(guide).items()}
    return json.dumps(data, default=lambda array: array.tolist())
