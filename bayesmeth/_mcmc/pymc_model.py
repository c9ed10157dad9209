"""A spec as a PyMC model: plain, to read and extend, or guided, to sample fast."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmeth._mcmc.guide import Guide, site_weights
from bayesmeth._mcmc.layout import Layout
from bayesmeth._mcmc.process import durbin_levinson
from bayesmeth._mcmc.recurrence import Recurrence, lagged
from bayesmeth.model.priors import Hyperparameter
from bayesmeth.terms.rw1 import START_SD


def plain_model(layout: Layout) -> pm.Model:
    """Named variables with their own priors, and the latent terms non-centred."""
    design = layout.design
    coords = {"site": design.row[design.fitted], "column": design.columns}
    with pm.Model(coords=coords | {"node": range(layout.n_nodes)}) as model:
        theta = _hyperparameters(layout)
        if precision := layout.model.intercept_precision:
            predictor = pm.Normal("Intercept", sigma=np.float64(precision**-0.5))
        else:
            predictor = pm.Flat("Intercept")
        predictor = predictor + np.zeros(len(layout.value))
        if design.columns:
            sd = _sd(theta["covariates.precision"])
            predictor += pt.dot(layout.x, pm.Normal("coefficients", sigma=sd, dims="column"))
        if layout.kind:
            weights, variance = _transition(layout, theta)
            shocks = pt.sqrt(variance) * pm.Normal("z_process", dims="node")
            delta: Any = Recurrence(layout.order)(weights, shocks)
            predictor += pm.Deterministic("delta", delta[layout.node], dims="site")
        if layout.model.iid:
            zeta = _sd(theta["iid.precision"]) * pm.Normal("z_iid", dims="site")
            predictor += pm.Deterministic("zeta", zeta, dims="site")
        predictor = pm.Deterministic("linear_predictor", predictor, dims="site")
        _observe(layout, theta, predictor, dims="site")
    return model


def guided_model(layout: Layout, guide: Guide) -> pm.Model:
    """The same posterior over the guide's coordinates, with free variables in layout order."""
    with pm.Model() as model:
        theta = _hyperparameters(layout)
        coefficients = pt.zeros(0, dtype="float64")
        intercept_shift: Any = np.array([guide.intercept_shift])
        predictor: Any = np.zeros(len(layout.value))
        if layout.x.shape[1]:
            log_precision = theta["covariates.precision"]
            precision = pt.exp(log_precision) + guide.coefficient_precision
            rotated = _guided("coefficients", precision, guide.coefficient_shift, layout.x.shape[1])
            _prior("coefficients", rotated, _sd(log_precision))
            coefficients = pt.dot(guide.rotation, rotated)
            intercept_shift = intercept_shift - (guide.intercept_coupling * coefficients).sum()
            predictor = pt.dot(layout.x, coefficients)

        prior_precision = layout.model.intercept_precision
        precision = np.array([prior_precision + guide.intercept_precision])
        intercept = _guided("intercept", precision, intercept_shift, 1)
        if prior_precision:
            _prior("intercept", intercept, np.float64(prior_precision**-0.5))
        predictor = intercept[0] + predictor

        weight, kept = site_weights(layout, theta, guide.site_precision, pt)
        if layout.kind:
            own = (guide.site_precision, guide.site_shift - guide.site_precision * predictor)
            own_precision, own_shift = (
                pt.zeros(layout.n_nodes, dtype="float64")[layout.node].inc(kept * by_site)
                for by_site in own
            )
            later = pt.dot(guide.process_coupling, pt.concatenate([intercept, coefficients]))
            precision = guide.process_precision + own_precision
            shift = guide.process_shift - later + own_shift
            predictor += _guided_process(layout, guide, theta, precision, shift)[layout.node]
        if layout.model.iid:
            precision = pt.exp(theta["iid.precision"]) + weight * guide.site_precision
            shift = weight * (guide.site_shift - guide.site_precision * predictor)
            zeta = _guided("iid", precision, shift, len(layout.value))
            _prior("iid", zeta, _sd(theta["iid.precision"]))
            predictor += zeta
        _observe(layout, theta, predictor)
    return model


def _guided_process(
    layout: Layout, guide: Guide, theta: dict[str, Any], precision: Any, shift: Any
) -> Any:
    weights, variance = _transition(layout, theta)
    precision = 1 / variance + precision
    carried = (weights / variance[:, None] + guide.process_weights) / precision[:, None]
    delta = Recurrence(layout.order)(carried, _guided("process", precision, shift, layout.n_nodes))
    expected = (weights * lagged(delta, layout.order)).sum(axis=1)
    _prior("process", delta - expected, pt.sqrt(variance))
    return delta


def _guided(name: str, precision: Any, shift: Any, size: int) -> Any:
    pm.Potential(f"{name}_jacobian", -0.5 * pt.log(precision).sum())
    return shift / precision + pm.Flat(f"z_{name}", shape=size) / pt.sqrt(precision)


def _prior(name: str, value: Any, sd: Any) -> None:
    pm.Potential(f"{name}_prior", pm.logp(pm.Normal.dist(sigma=sd), value).sum())


def _sd(log_precision: Any) -> Any:
    return pt.exp(-log_precision / 2)


def _hyperparameters(layout: Layout) -> dict[str, Any]:
    """Each one on its internal scale, which is also the scale on which PyMC samples it."""
    return {each.name: _hyperparameter(each) for each in layout.model.hyperparameters()}


def _hyperparameter(spec: Hyperparameter) -> Any:
    if spec.fixed is not None:
        return pt.constant(spec.internal(spec.fixed), dtype="float64")
    # PyTensor would hold a plain float in single precision whenever that is exact.
    first, second = np.array(spec.parameters)
    if spec.prior == "gamma":
        return pt.log(pm.Gamma(spec.name, alpha=first, beta=second))
    if spec.prior == "pc":
        rate = -np.log(second) / first
        log = pm.distributions.transforms.log
        return pt.log(pm.CustomDist(spec.name, rate, dist=_pc_precision, default_transform=log))
    if spec.scale == "log":
        return pt.log(pm.LogNormal(spec.name, mu=first, sigma=np.sqrt(second)))
    logit = pm.Normal(f"{spec.name}_logit", mu=first, sigma=np.sqrt(second))
    pm.Deterministic(spec.name, pt.tanh(logit / 2))
    return logit


def _pc_precision(rate: Any, size: Any) -> Any:
    """The penalised-complexity prior is an exponential one on the standard deviation."""
    return pt.exp(-2 * pt.log(pm.Exponential.dist(lam=rate, size=size)))


def _transition(layout: Layout, theta: dict[str, Any]) -> tuple[Any, Any]:
    """(weights, variance) of delta[n] ~ N(sum_k weights[n, k] delta[n - 1 - k], variance[n])."""
    scale = pt.exp(-theta[f"{layout.kind}.precision"])
    continues = (layout.history > 0).astype(float)
    if layout.kind == "rw1":
        start = (1 - continues) * START_SD**2
        return pt.as_tensor(continues[:, None]), scale * (continues * layout.gap) + start
    if layout.kind == "ou":
        decayed = pt.exp(theta["ou.decay"]) * layout.gap
        left = 1 - continues - continues * pt.expm1(-2 * decayed)
        return (continues * pt.exp(-decayed))[:, None], scale * left
    logits = [theta[f"ar.pacf{lag + 1}"] for lag in range(layout.order)]
    weights, lefts = durbin_levinson(logits, pt)
    table = pt.stack([pt.stack(row).astype("float64") for row in weights])
    return table[layout.history], scale * pt.stack(lefts)[layout.history]


def _observe(layout: Layout, theta: dict[str, Any], predictor: Any, dims: Any = None) -> None:
    family, counts = layout.model.response.family, layout.value.astype(np.int64)
    if family == "binomial":
        trials = layout.size.astype(np.int64)
        pm.Binomial("y", n=trials, logit_p=predictor, observed=counts, dims=dims)
    elif family == "poisson":
        pm.Poisson("y", mu=pt.exp(predictor + np.log(layout.size)), observed=counts, dims=dims)
    else:
        sd = _sd(theta["response.precision"])
        pm.Normal("y", mu=predictor, sigma=sd, observed=layout.value, dims=dims)
