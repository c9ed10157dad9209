"""The one Stan program, and a model with its sites and preconditioner as that program's data."""

import json
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import accumulate, chain
from string import Template
from textwrap import dedent, indent
from typing import Any

import numpy as np

from bayesmeth._backends.chains import MAX_TREE_DEPTH, STATISTICS, TARGET_ACCEPTANCE, Chains
from bayesmeth._backends.coordinates import Layout, Preconditioner, check_forms
from bayesmeth._errors import FitError, InputError
from bayesmeth._files import shipped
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


# Stan through stanli, which interprets the program and needs no C++ toolchain.


@cache
def _translated(program: str) -> str:
    import stanli

    return stanli.stan_to_mir(program)


class StanliSampler:
    engine = "stanli"

    def __init__(self, data: str) -> None:
        import stanli

        self._model = stanli.Model(mir=_translated(stan_program()), data=data)

    def sample(
        self, starts: np.ndarray, *, warmup: int, draws: int, seed: int, threads: int
    ) -> Chains:
        try:
            fit = self._model.sample(
                chains=len(starts),
                inits=starts,
                warmup=warmup,
                samples=draws,
                seed=seed,
                parallel_chains=min(threads, len(starts)),
                delta=TARGET_ACCEPTANCE,
                max_depth=MAX_TREE_DEPTH,
                refresh=0,
            )
        except RuntimeError as error:
            raise FitError(f"Stan could not sample ({error}); try method 'pymc'") from error
        # The parameters come first, and none is constrained.
        points = fit.draws()[..., : starts.shape[1]].copy()
        statistics = {name: fit[column].reshape(-1, draws) for name, column in STATISTICS.items()}
        return Chains(points, statistics)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.array([self._at(point) for point in points])

    def _at(self, point: np.ndarray) -> float:
        try:
            return self._model.log_prob_grad(point)[0]
        except RuntimeError:  # Stan rejects a point at which a value overflows.
            return -np.inf
