"""The evidence of two or three sites, by a product rule over their linear predictors."""

import itertools

import numpy as np
from scipy import stats
from scipy.special import expit, logsumexp

# A flat intercept is the limit of a normal one, times the normal's constant.
FLAT_VARIANCE = 1e7
FLAT_CONSTANT = 0.5 * np.log(2 * np.pi * FLAT_VARIANCE)


def binomial(successes, trials):
    return lambda eta: stats.binom.logpmf(successes, trials, expit(eta)).sum(axis=-1)


def poisson(counts, exposure):
    return lambda eta: stats.poisson.logpmf(counts, np.multiply(exposure, np.exp(eta))).sum(axis=-1)


def normal_expectation(log_likelihood, covariance, mean=0.0, nodes=61, reach=14.0):
    """log E exp(log_likelihood(eta)) for eta ~ N(mean, covariance), which may be singular."""
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > 1e-15 * variances.max()
    lines = [np.linspace(-1, 1, nodes) * min(8 * sd, reach) for sd in np.sqrt(variances[kept])]
    u = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))
    log_weight = -0.5 * (u**2 / variances[kept] + np.log(2 * np.pi * variances[kept])).sum(axis=1)
    cell = sum(np.log(line[1] - line[0]) for line in lines)
    return logsumexp(log_weight + log_likelihood(mean + u @ axes[:, kept].T)) + cell


def over_theta(log_density, *lines):
    """The trapezoid rule for a function of the hyperparameters."""
    values = [log_density(*theta) for theta in itertools.product(*lines)]
    return logsumexp(values) + sum(np.log(line[1] - line[0]) for line in lines)


def log_gamma(theta, shape, rate):
    """The density of the log of a Gamma variable."""
    return stats.gamma.logpdf(np.exp(theta), shape, scale=1 / rate) + theta
