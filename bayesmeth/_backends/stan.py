"""The one Stan program, and a model with its sites and preconditioner as that program's data."""

import json
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import accumulate, chain
from string import Template
from textwrap import dedent, indent
from typing import Any

import numpy as np

from bayesmeth._backends.chains import MAX_TREE_DEPTH, STATISTICS, TARGET_ACCEPTANCE, Chains
from bayesmeth._backends.coordinates import Preconditioner
from bayesmeth._backends.layout import Layout
from bayesmeth._errors import FitError, InputError
from bayesmeth._files import shipped
from bayesmeth.families import FAMILIES
from bayesmeth.model.priors import PRIORS
from bayesmeth.terms import TERMS
from bayesmeth.terms.base import Fixed

PROGRAM_NAME = "bayesmeth.stan"
_LARGEST_INTEGER = 2**31 - 1


def stan_program() -> str:
    """The template, with a branch for each registered family, term and prior that has a form."""
    template = Template((shipped("stan") / "template.stan").read_text(encoding="utf-8"))
    registries: dict[str, Mapping] = {"families": FAMILIES, "terms": TERMS, "priors": PRIORS}
    return template.substitute({name: _branches(each) for name, each in registries.items()})


def _forms(registry: Mapping[str, Any]) -> dict[tuple[str, str], str]:
    """The bodies, by name and variant."""
    own = {name: vars(each)["stan"] for name, each in registry.items() if "stan" in vars(each)}
    return {
        (name, variant): body
        for name, forms in own.items()
        for variant, body in (forms if isinstance(forms, dict) else {"": forms}).items()
    }


def _branches(registry: Mapping[str, Any]) -> str:
    branches = (
        f"if (kind == {number}) {{  // {', '.join(filter(None, key))}\n"
        f"{indent(dedent(body).strip(), '  ')}\n}}"
        for number, (key, body) in enumerate(_forms(registry).items(), 1)
    )
    return indent("\n".join(branches), "    ").lstrip()


def _number(registry: Mapping[str, Any], name: str, variant: str = "") -> int:
    return list(_forms(registry)).index((name, variant)) + 1


def parameter_shapes(layout: Layout) -> dict[str, tuple[int, ...]]:
    """The program's parameters in order: () for a scalar, (n,) for a vector."""
    return {
        "theta": (len(layout.free),),
        "z_coefficients": (layout.x.shape[1],),
        "z_intercept": (),
        "z_process": (layout.n_nodes,),
        "z_iid": layout.block_sizes[-1:],
    }


def stan_data(layout: Layout, preconditioner: Preconditioner) -> str:
    """The program's data as JSON. It holds numbers only: no name of the user's enters Stan."""
    model = layout.model
    layout.check_forms("stan")
    with np.errstate(invalid="ignore"):  # A count beyond 64 bits turns negative.
        columns = model.response.stan_columns(layout.value, layout.size)
    counts = [column for column in columns if column.dtype.kind == "i"]
    if any(not 0 <= column.min() <= column.max() <= _LARGEST_INTEGER for column in counts):
        raise InputError(f"Stan holds counts up to {_LARGEST_INTEGER:,}; use another method")
    by_component = layout.by_component([np.nan] * len(layout.free))  # NaN where free
    all_theta, nodes = np.concatenate(by_component), [each.nodes for each in layout.terms]
    # Where a term has conditionals of its own, Stan writes over these zeros.
    fixed = [
        own.fixed or Fixed(np.zeros((len(own.gap), own.order)), 0 * own.gap, 0 * own.gap)
        for own in nodes
    ]
    width = max((len(each.parameters) for each in layout.free), default=0)
    data = {
        "family": _number(FAMILIES, model.response.family, model.response.variant),
        "T": len(layout.value),
        "C": len(counts),
        "counts": counts,
        "R": len(columns) - len(counts),
        "reals": [column for column in columns if column.dtype.kind != "i"],
        "P": layout.x.shape[1],
        "x": layout.x,
        "intercept_prior_precision": model.intercept_precision,
        "prior_mean": layout.design.prior_means,
        "prior_scale": layout.design.prior_scales,
        "prior_predictor": layout.offset,
        "S": len(nodes),
        "has_noise": int(bool(model.iid)),
        "term": [
            0 if each.nodes.fixed else _number(TERMS, each.term.kind, each.term.variant)
            for each in layout.terms
        ],
        "N": layout.n_nodes,
        "first_node": _firsts([own.gap for own in nodes]),
        "lags": [own.order for own in nodes],
        "history": _joined(own.history for own in nodes),
        "gap": _joined(own.gap for own in nodes),
        "first_weight": [1 + each for each in _firsts([own.weights.ravel() for own in fixed])],
        "fixed_weights": [0.0, *_joined(own.weights.T.ravel() for own in fixed)],
        "step_variance": _joined(own.step for own in fixed),
        "start_variance": _joined(own.start for own in fixed),
        "E": len(layout.source),
        "child": 1 + layout.links.child,
        "parent": 1 + layout.links.parent,
        "source": 1 + layout.source,
        "K": layout.site_node.shape[1],
        "node": 1 + layout.site_node.T,
        "load": layout.site_load.T,
        "site_link": 1 + layout.site_link.T,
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


def _joined(parts: Iterable[np.ndarray]) -> list[Any]:
    return list(chain.from_iterable(part.tolist() for part in parts))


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
