"""The Laplace approximation by dense matrices, and problems to try it on."""

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesmeth as bm
from bayesmeth._design.build import prepare
from tests.backends import reference


def prior_precision(design, hyper):
    """eta = basis z at the fitted sites: the basis, the precision of z, and its log constant."""
    fitted = design.fitted
    x = design.x[fitted]
    covariance = reference.process_covariance(design, hyper)[np.ix_(fitted, fitted)]
    covariance += x @ x.T / hyper.get("covariates.precision", 1.0)
    covariance += np.eye(fitted.sum()) / hyper.get("iid.precision", np.inf)
    values, vectors = np.linalg.eigh(covariance)
    basis = np.column_stack([np.ones(len(x)), vectors * np.sqrt(values.clip(0))])
    intercept = design.model.intercept_precision
    constant = 0.5 * np.log(intercept or 2 * np.pi)
    return basis, np.diag([intercept, *np.ones(len(x))]), constant


def laplace(design, theta):
    """log p(y, theta), by Newton's method with short steps."""
    hyper = reference.natural(design, theta)
    basis, precision, constant = prior_precision(design, hyper)
    y, n = design.value[design.fitted], design.size[design.fitted]
    family, z = design.model.response.family, np.zeros(basis.shape[1])
    for _ in range(500):
        eta = basis @ z
        if family == "binomial":
            slope, weight = y - n * expit(eta), n * expit(eta) * expit(-eta)
        elif family == "poisson":
            slope, weight = y - n * np.exp(eta), n * np.exp(eta)
        else:
            weight = np.full(len(y), hyper["response.precision"])
            slope = weight * (y - eta)
        hessian = precision + (basis.T * weight) @ basis
        step = np.linalg.solve(hessian, basis.T @ slope - precision @ z)
        longest = np.abs(basis @ step).max()
        if longest < 1e-9:
            break
        z += step / max(longest, 1.0)
    assert longest < 1e-9
    value = reference.log_likelihood(design, hyper, eta).sum() - 0.5 * z @ precision @ z
    value += constant - 0.5 * np.linalg.slogdet(hessian)[1]
    return value + reference.log_hyperprior(design, theta)


def counts(eta, depth, seed, **columns):
    rng = np.random.default_rng(seed)
    total = 1 + rng.poisson(depth, len(eta))
    table = {"pos": 1 + 3 * np.arange(len(eta)), "total": total}
    return pd.DataFrame(table | {"methylated": rng.binomial(total, expit(eta))} | columns)


def model(formula="1", process=None, prior=None, iid=True):
    prior = prior or {"gamma": [1, 5e-5]}
    latent = [(process or {"kind": "rw1"}) | {"over": "pos", "precision": prior}]
    latent += [{"kind": "iid", "precision": prior}] * iid
    return bm.Model(response={"family": "binomial"}, covariates={"formula": formula}, latent=latent)


def walk_problem(n, step_sd, iid_sd, depth, seed):
    rng = np.random.default_rng(seed)
    walk, u = np.cumsum(rng.normal(0, step_sd, n)), rng.normal(size=n)
    eta = walk - walk.mean() - 1 + u + rng.normal(0, iid_sd, n)
    return prepare(model("u"), counts(eta, depth, seed, u=u, v=rng.normal(size=n)))
