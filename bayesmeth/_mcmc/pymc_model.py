"""A spec as a PyMC model: plain, to read and extend, or preconditioned, to sample fast."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmeth._mcmc.guide import Coordinates, Preconditioner
from bayesmeth._mcmc.layout import Layout, check_forms
from bayesmeth._mcmc.recurrence import Recurrence, lagged


def plain_model(layout: Layout) -> pm.Model:
    """Named variables with their own priors, and the latent terms non-centred."""
    design = layout.design
    with pm.Model(coords={"site": design.row[design.fitted], "column": design.columns}) as model:
        of_family, (log_precision,), *of_terms = layout.by_component(_hyperparameters(layout))
        if precision := layout.model.intercept_precision:
            predictor = pm.Normal("Intercept", sigma=np.float64(precision**-0.5))
        else:
            predictor = pm.Flat("Intercept")
        predictor = predictor + np.zeros(len(layout.value))
        if design.columns:
            sd = pt.exp(-log_precision / 2)
            predictor += pt.dot(layout.x, pm.Normal("coefficients", sigma=sd, dims="column"))
        for k, (each, theta) in enumerate(zip(layout.terms, of_terms, strict=True)):
            name, z, dim = (
                ("zeta", "z_iid", "site") if each.is_noise else ("delta", "z_process", "node")
            )
            suffix = f"_{k}" if name in model.named_vars else ""
            if not each.is_noise:
                model.add_coord(dim := dim + suffix, range(each.size))
            weights, variance = each.conditionals(pt, theta)
            values = pt.sqrt(variance) * pm.Normal(z + suffix, dims=dim)
            if weights is not None:
                values = _Symbolic.recur(weights, values)
            predictor += pm.Deterministic(name + suffix, each.at_sites(values), dims="site")
        predictor = pm.Deterministic("linear_predictor", predictor, dims="site")
        design.model.response.to_pymc(
            pm, pt, layout.value, layout.size, of_family, predictor, "site"
        )
    return model


def preconditioned_model(layout: Layout, preconditioner: Preconditioner) -> pm.Model:
    """The same posterior over z, with free variables in the order of the layout."""
    with pm.Model() as model:
        theta = _hyperparameters(layout)
        of_family, (log_precision,), *_ = layout.by_component(theta)
        sizes = enumerate(layout.block_sizes[1:])
        z = [pm.Flat(f"z{k}", shape=size) if size else np.empty(0) for k, size in sizes]
        coordinates = _Symbolic(layout, preconditioner, theta)
        coefficients, intercept, *terms = latent = coordinates.latent(z)

        total = coordinates.log_jacobian + _log_normal(coefficients, pt.exp(-log_precision))
        if precision := layout.model.intercept_precision:
            total += _log_normal(intercept, np.float64(1 / precision))
        for each, values, prior in zip(layout.terms, terms, coordinates.priors, strict=True):
            if prior[0] is not None:
                values = values - (prior[0] * lagged(values, each.nodes.order)).sum(axis=1)
            total += _log_normal(values, prior[1])
        pm.Potential("latent", total)
        predictor = coordinates.predictor(latent)
        layout.model.response.to_pymc(pm, pt, layout.value, layout.size, of_family, predictor, None)
    return model


class _Symbolic(Coordinates):
    xp = pt

    @staticmethod
    def recur(weights: Any, shocks: Any) -> Any:
        return Recurrence(weights.type.shape[1])(weights, shocks)

    @staticmethod
    def sum_by_node(node: np.ndarray, by_site: Any, size: int) -> Any:
        return pt.zeros(size, dtype="float64")[node].inc(by_site)


def _log_normal(value: Any, variance: Any) -> Any:
    return pm.logp(pm.Normal.dist(sigma=pt.sqrt(variance)), value).sum()


def _hyperparameters(layout: Layout) -> list[Any]:
    """The free ones, on the internal scale, which is also the scale on which PyMC samples them."""
    check_forms(layout.model, "pymc")
    return [h.distribution.to_pymc(pm, pt, h.name, h.scale) for h in layout.free if h.distribution]
