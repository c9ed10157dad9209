"""The one Stan program, and a model with its sites and preconditioner as that program's data."""

import json
from collections.abc import Mapping, Sequence
from itertools import accumulate, chain
from string import Template
from textwrap import dedent, indent
from typing import Any

import numpy as np

from bayesmeth._errors import InputError
from bayesmeth._files import shipped
from bayesmeth._mcmc.guide import Preconditioner
from bayesmeth._mcmc.layout import Layout, check_forms
from bayesmeth.families import FAMILIES
from bayesmeth.model.priors import PRIORS
from bayesmeth.model.spec import components
from bayesmeth.terms import TERMS

PROGRAM_NAME = "bayesmeth.stan"
_LARGEST_INTEGER = 2**31 - 1


def stan_program() -> str:
    """The template, with a branch for each registered family, term and prior that has a form."""
    template = Template((shipped("stan") / "template.stan").read_text(encoding="utf-8"))
    registries: dict[str, Mapping] = {"families": FAMILIES, "terms": TERMS, "priors": PRIORS}
    return template.substitute({name: _branches(each) for name, each in registries.items()})


def _branches(registry: Mapping[str, Any]) -> str:
    branches = (
        f"if (kind == {number}) {{  // {name}\n{indent(dedent(each.stan).strip(), '  ')}\n}}"
        for number, (name, each) in enumerate(registry.items(), 1)
        if "stan" in vars(each)
    )
    return indent("\n".join(branches), "    ").lstrip()


def _number(registry: Mapping[str, Any], name: str) -> int:
    return list(registry).index(name) + 1


def parameter_shapes(layout: Layout) -> dict[str, tuple[int, ...]]:
    """The program's parameters in order: () for a scalar, (n,) for a vector."""
    return {
        "theta": (len(layout.free),),
        "z_coefficients": (layout.x.shape[1],),
        "z_intercept": (),
        "z_process": (layout.n_nodes,),
        "z_iid": (sum(each.size for each in layout.terms if each.is_noise),),
    }


def stan_data(layout: Layout, preconditioner: Preconditioner) -> str:
    """The program's data as JSON. It holds numbers only: no name of the user's enters Stan."""
    model = layout.model
    check_forms(model, "stan")
    with np.errstate(invalid="ignore"):  # A count beyond 64 bits turns negative.
        columns = model.response.stan_columns(layout.value, layout.size)
    counts = [column for column in columns if column.dtype.kind == "i"]
    if any(not 0 <= column.min() <= column.max() <= _LARGEST_INTEGER for column in counts):
        raise InputError(f"Stan holds counts up to {_LARGEST_INTEGER:,}; use another method")
    # Each component has its hyperparameters, NaN where free, and then its constants.
    by_component = layout.by_component([np.nan] * len(layout.free))
    for own, component in zip(by_component, components(model), strict=True):
        own.extend(getattr(component, "stan_constants", ()))
    all_theta = np.concatenate(by_component)
    structured = [each.nodes for each in layout.terms if not each.is_noise]
    width = max((len(each.parameters) for each in layout.free), default=0)
    data = {
        "family": _number(FAMILIES, model.response.family),
        "T": len(layout.value),
        "C": len(counts),
        "counts": counts,
        "R": len(columns) - len(counts),
        "reals": [column for column in columns if column.dtype.kind != "i"],
        "P": layout.x.shape[1],
        "x": layout.x,
        "intercept_prior_precision": model.intercept_precision,
        "L": len(layout.terms),
        "S": len(structured),
        "term": [_number(TERMS, term.kind) for term in model.latent],
        "N": layout.n_nodes,
        "first_node": _firsts([nodes.gap for nodes in structured]),
        "node": [1 + np.asarray(nodes.of_site) for nodes in structured],
        "K": layout.order,
        "lags": [nodes.order for nodes in structured],
        "history": list(chain.from_iterable(nodes.history for nodes in structured)),
        "gap": list(chain.from_iterable(nodes.gap for nodes in structured)),
        "first_theta": _firsts(by_component),
        "fixed_theta": np.nan_to_num(all_theta),
        "H": len(layout.free),
        "slot": 1 + np.flatnonzero(np.isnan(all_theta)),
        "prior": [_number(PRIORS, each.prior) for each in layout.free],
        "W": width,
        "prior_parameters": [(*h.parameters, *[0.0] * width)[:width] for h in layout.free],
        "has_precision": int(layout.has_precision),
    }
    return json.dumps(data | vars(preconditioner), default=lambda array: array.tolist())


def _firsts(parts: Sequence[Any]) -> list[int]:
    """Where each part starts in their concatenation, counting from 1, and where a next would."""
    return list(accumulate(map(len, parts), initial=1))
