"""Small problems, and their densities by dense matrices, sharing no code with a backend."""

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

from bayesmeth import Model
from bayesmeth._design.build import prepare

GAMMA, PC = {"gamma": [2.5, 0.75]}, {"pc": [1.5, 0.05]}
RESPONSES = {
    "binomial": {"family": "binomial", "min_trials": 2},
    "poisson": {"family": "poisson", "value": "methylated", "exposure": "total"},
    "gaussian": {"family": "gaussian", "value": "y", "precision": GAMMA},
}


def table(n=18, seed=0):
    """Unsorted, with replicates, unfitted sites, a one-site segment and a segment with no data."""
    rng = np.random.default_rng(seed)
    total = rng.integers(2, 9, n)
    total[[0, 3, 4, n - 1]] = 0
    sites = pd.DataFrame(
        {
            "chrom": ["a"] * (n // 2) + ["b"] * (n - n // 2 - 2) + ["c", "d"],
            "pos": np.cumsum(rng.integers(1, 5, n) * (np.arange(n) % 6 != 2)),
            "total": total,
            "methylated": rng.binomial(total, 0.4),
            "y": np.where(total > 0, rng.normal(1, 1, n), np.nan),
            "u": rng.normal(size=n),
            "v": rng.normal(size=n),
        }
    )
    return sites.sample(frac=1, random_state=seed).reset_index(drop=True)


def design_for(family, process, iid, sites=None, **covariates):
    latent = [process | {"by": "chrom"}] if process else []
    latent += [{"kind": "iid", "precision": iid}] if iid else []
    response = RESPONSES[family] if isinstance(family, str) else family
    model = Model(response=response, covariates={"formula": "u + v"} | covariates, latent=latent)
    return prepare(model, table() if sites is None else sites)


def natural(design, theta):
    """Every hyperparameter on its natural scale."""
    values, free = {}, iter(theta)
    for each in design.model.hyperparameters():
        if each.fixed is not None:
            values[each.name] = each.fixed
        else:
            odds = np.exp(next(free))
            values[each.name] = (odds - 1) / (odds + 1) if "pacf" in each.name else odds
    return values


def log_hyperprior(design, theta):
    total, free = 0.0, [each for each in design.model.hyperparameters() if each.fixed is None]
    for each, value in zip(free, theta, strict=True):
        a, b = each.parameters
        if each.prior == "gamma":
            total += stats.loggamma.logpdf(value + np.log(b), a)
        elif each.prior == "pc":
            total += stats.gumbel_r.logpdf(value, loc=2 * np.log(-np.log(b) / a), scale=2)
        else:
            total += stats.norm.logpdf(value, 0, np.sqrt(1 / 0.15 if "pacf" in each.name else 5))
    return total


def autocorrelations(pacf, n):
    """Each lag's correlation is the one that gives the stated partial autocorrelation."""
    rho = [1.0]
    for lag in range(1, n):
        known = np.array(rho[1:])
        weights = np.linalg.solve(linalg.toeplitz(rho[:-1]), known) if lag > 1 else known
        partial = pacf[lag - 1] if lag <= len(pacf) else 0.0
        rho.append(weights @ known[::-1] + partial * (1 - weights @ known))
    return np.array(rho)


def process_covariance(design, hyper):
    """Of delta between all sites."""
    process, blocks = design.model.process, []
    if process is None:
        return np.zeros((len(design.row),) * 2)
    scale = 1 / hyper[f"{process.kind}.precision"]
    for segment in np.unique(design.segment):
        position = design.position[design.segment == segment]
        distance = np.abs(position[:, None] - position)
        if process.kind == "rw1":
            out = np.abs(position - position[design.fitted[design.segment == segment].argmax()])
            blocks.append(100 + scale * (out[:, None] + out - distance) / 2)
        elif process.kind == "ou":
            blocks.append(scale * np.exp(-hyper["ou.decay"] * distance))
        else:
            step = np.unique(position, return_inverse=True)[1]
            rho = autocorrelations([v for k, v in hyper.items() if "pacf" in k], step.max() + 1)
            blocks.append(scale * rho[np.abs(step[:, None] - step)])
    return linalg.block_diag(*blocks)


def node_sites(design):
    """A site for each node that the samplers hold, and the node of each fitted site."""
    held = design.fitted | (design.model.process.kind == "ar")
    keys = design.segment * 1e6 + design.position
    unique, first = np.unique(keys[held], return_index=True)
    return np.flatnonzero(held)[first], np.searchsorted(unique, keys[design.fitted])


def log_likelihood(design, hyper, eta):
    value, size = design.value[design.fitted], design.size[design.fitted]
    if design.model.response.family == "binomial":
        coefficient = -np.log1p(size) - special.betaln(value + 1, size - value + 1)
        return (
            coefficient + value * special.log_expit(eta) + (size - value) * special.log_expit(-eta)
        )
    if design.model.response.family == "poisson":
        return stats.poisson.logpmf(value, size * np.exp(eta))
    return stats.norm.logpdf(value, eta, hyper["response.precision"] ** -0.5)


def log_joint(design, theta, coefficients, intercept, *terms):
    """log p(y, theta, latent values)."""
    hyper, model = natural(design, theta), design.model
    total = log_hyperprior(design, theta)
    total += stats.norm.logpdf(coefficients, 0, hyper["covariates.precision"] ** -0.5).sum()
    if model.intercept_precision:
        total += stats.norm.logpdf(intercept, 0, model.intercept_precision**-0.5).sum()
    eta = intercept + design.x[design.fitted] @ coefficients
    if model.process:
        delta = terms[0]
        sites, node = node_sites(design)
        covariance = process_covariance(design, hyper)[np.ix_(sites, sites)]
        total += stats.multivariate_normal.logpdf(delta, cov=covariance)
        eta = eta + delta[node]
    if model.iid:
        zeta = terms[-1]
        total += stats.norm.logpdf(zeta, 0, hyper["iid.precision"] ** -0.5).sum()
        eta = eta + zeta
    return total + log_likelihood(design, hyper, eta).sum()


def gaussian_fit(design, theta=()):
    """For a Gaussian model with a proper intercept: log p(y, theta), and the posterior mean and
    covariance of the linear predictor at all sites."""
    hyper, fitted = natural(design, theta), design.fitted
    prior = process_covariance(design, hyper) + 1 / design.model.intercept_precision
    prior += design.x @ design.x.T / hyper["covariates.precision"]
    prior += np.eye(len(prior)) / hyper.get("iid.precision", np.inf)
    marginal = prior[np.ix_(fitted, fitted)] + np.eye(fitted.sum()) / hyper["response.precision"]
    gain = np.linalg.solve(marginal, prior[fitted]).T
    log_density = stats.multivariate_normal.logpdf(design.value[fitted], cov=marginal)
    return (
        log_density + log_hyperprior(design, theta),
        gain @ design.value[fitted],
        prior - gain @ prior[fitted],
    )


def two_mode_design(spread):
    """A few noisy values, under a prior that also likes to switch the noise off."""
    y = stats.norm.ppf((np.arange(40) + 0.5) / 40) * spread
    response = RESPONSES["gaussian"] | {"precision": 1.0}
    vague, sites = {"gamma": [1, 5e-5]}, pd.DataFrame({"y": y})
    return design_for(response, None, vague, sites, formula="1", intercept={"precision": 1})


def on_a_grid(design):
    """The log evidence, and the posterior of the one free hyperparameter with the fits along it."""
    grid = np.arange(-6, 14, 0.1)
    log_density, means, _ = zip(*(gaussian_fit(design, [t]) for t in grid), strict=True)
    return special.logsumexp(log_density) + np.log(0.1), grid, special.softmax(log_density), means
