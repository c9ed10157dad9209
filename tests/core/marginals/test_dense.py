"""The linear-time algebra against dense matrices, at fixed hyperparameters."""

import numpy as np
import pytest
from scipy import interpolate, linalg, special

from bayesmeth._core.engine import Engine
from bayesmeth._core.ep import shared_cubes
from bayesmeth._core.marginals import tables
from bayesmeth._core.marginals.gaussian import (
    LatentField,
    covariance_with_eta,
    cubed_covariances,
    gaussians,
    loadings,
    parameters,
    read_off,
)
from bayesmeth._core.marginals.strategies import marginals
from bayesmeth._core.smoother import sum_cubes
from bayesmeth._core.solver import factorise
from tests.backends import reference

PROCESSES = {
    "none": None,
    "rw1": {"kind": "rw1", "precision": 4.0},
    "ou": {"kind": "ou", "precision": 0.7, "decay": 0.15},
    "ar1": {"kind": "ar", "order": 1, "precision": 0.7, "pacf": [0.8]},
    "ar3": {"kind": "ar", "order": 3, "precision": 0.7, "pacf": [0.8, -0.4, 0.3]},
}
CASES = [("binomial", name, 2.0) for name in PROCESSES]
CASES += [("binomial", "none", None), ("poisson", "rw1", None), ("poisson", "ou", 2.0)]
EVERY_CASE = pytest.mark.parametrize(("family", "process", "iid"), CASES)


class Dense:
    """The field as a linear map of independent standard normals z."""

    def __init__(self, family, process, iid):
        priors = {"precision": 0.2, "intercept": {"precision": 0.1}}
        self.design = design = reference.design_for(family, PROCESSES[process], iid, **priors)
        n, self.hyper = len(design.row), reference.natural(design, [])
        values, vectors = linalg.eigh(reference.process_covariance(design, self.hyper))
        roots = vectors * np.sqrt(values.clip(0)), np.eye(n) / np.sqrt(iid or np.inf)
        whole = linalg.block_diag(np.diag(np.array([0.1, 0.2, 0.2]) ** -0.5), *roots)
        self.parameters, delta, zeta = whole[:3], whole[3 : 3 + n], whole[3 + n :]
        self.structured = np.column_stack([np.ones(n), design.x]) @ self.parameters + delta
        self.eta = self.structured + zeta
        if process == "rw1":
            self.parameters[0] += delta[design.fitted].mean(axis=0)
        self.mode, precision = self.maximise(np.zeros(len(whole)), np.eye(len(whole)))
        self.covariance = linalg.inv(precision)

        engine = Engine(design, every_site=True)
        self.field = LatentField(engine, gaussians(engine, np.empty((1, 0)))[0])

    def derivatives(self, z):
        design, eta = self.design, self.eta @ z
        if design.model.response.family == "poisson":
            mean = design.size * np.exp(eta)
            return design.fitted * np.array([design.value - mean, -mean, -mean])
        p, size = special.expit(eta), design.size
        second = -size * p * (1 - p)
        return design.fitted * np.array([design.value - size * p, second, second * (1 - 2 * p)])

    def log_joint(self, z):
        eta = (self.eta @ z)[self.design.fitted]
        return reference.log_likelihood(self.design, self.hyper, eta).sum() - z @ z / 2

    def maximise(self, z, directions):
        """The mode along `directions` from z, and the precision along them."""
        for _ in range(100):
            first, second, _ = self.derivatives(z)
            precision = np.eye(len(z)) - (self.eta.T * second) @ self.eta
            precision = directions.T @ precision @ directions
            step = directions @ np.linalg.solve(precision, directions.T @ (self.eta.T @ first - z))
            if (reach := np.abs(self.eta @ step).max()) < 1e-9:
                return z, precision
            z = z + step / max(reach, 1)
        raise AssertionError("no mode")

    def between(self, first, second):
        return first @ self.covariance @ second.T

    def laplace_quantiles(self, row, probabilities):
        variance, others = self.between(row, row), linalg.null_space(row[None])
        offsets, logs = np.linspace(-7, 6, 53) * np.sqrt(variance), []
        for offset in offsets:
            start = self.mode + self.covariance @ row * offset / variance
            z, precision = self.maximise(start, others)
            logs.append(self.log_joint(z) - np.linalg.slogdet(precision)[1] / 2)
        grid = np.linspace(offsets[0], offsets[-1], 5000)
        density = np.exp(interpolate.CubicSpline(offsets, logs)(grid))
        below = (np.cumsum(density) - density / 2) / density.sum()
        return row @ self.mode + np.interp(probabilities, below, grid)


@EVERY_CASE
def test_the_gaussian_and_its_parameters(family, process, iid):
    dense = Dense(family, process, iid)
    gaussian, own = dense.field.gaussian, parameters(dense.field)
    for found, expected in [
        (gaussian.mean, dense.eta @ dense.mode),
        (gaussian.variance, np.diag(dense.between(dense.eta, dense.eta))),
        (own.mean, dense.parameters @ dense.mode),
        (own.root @ own.root.T, dense.between(dense.parameters, dense.parameters)),
        (covariance_with_eta(dense.field), dense.between(dense.eta, dense.parameters)),
    ]:
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


@EVERY_CASE
def test_cubed_covariances(family, process, iid):
    dense = Dense(family, process, iid)
    third = np.random.default_rng(0).normal(size=len(dense.eta))
    expected = dense.between(dense.eta, dense.eta) ** 3 @ third
    field = dense.field
    found = cubed_covariances(field.solver, field.gaussian, third, loadings(field))
    np.testing.assert_allclose(found, expected, 1e-5, 1e-6)
    # The smoother's own sum leaves out i = j, and counts each pair once.
    factorise(field.solver)
    pairs, tensor = sum_cubes(field.solver, np.repeat(third[:, None], 8, axis=1))
    whole = third @ expected - third**2 @ field.gaussian.variance**3
    np.testing.assert_allclose(pairs + shared_cubes(tensor), whole / 12, 1e-5, 1e-6)


@EVERY_CASE
def test_simplified_laplace_has_the_published_mean_and_skewness(family, process, iid):
    dense = Dense(family, process, iid)
    found = marginals(dense.field, parameters(dense.field), "simplified")
    rows, third = np.vstack([dense.parameters, dense.eta]), dense.derivatives(dense.mode)[2]
    sd = np.sqrt(np.diag(dense.between(rows, rows)))
    along = dense.between(rows, dense.eta) / sd[:, None]
    remaining = np.diag(dense.between(dense.eta, dense.eta)) - along**2
    moments = tables.moments(np.vstack([found.parameters, found.sites(slice(None))]))
    shift = (moments[0] - rows @ dense.mode) / sd
    np.testing.assert_allclose(shift, (remaining * along) @ third / 2, atol=2e-3)
    np.testing.assert_allclose(moments[1], sd, rtol=3e-3)
    np.testing.assert_allclose(moments[2], (along**3 @ third).clip(-0.96, 0.96), atol=0.02)


@pytest.mark.parametrize(("family", "process", "iid"), [CASES[1], CASES[4], CASES[6]])
def test_full_laplace(family, process, iid):
    dense = Dense(family, process, iid)
    found = marginals(dense.field, parameters(dense.field), "full")
    pairs = [*zip(found.parameters, dense.parameters, strict=True)]
    pairs += [*zip(found.sites(slice(0, 6)), dense.eta[:6], strict=True)]
    columns = np.isin(tables.SCORES, [-2, 0, 2])
    for table, row in pairs:
        expected = dense.laplace_quantiles(row, tables.PROBABILITIES[columns])
        np.testing.assert_allclose(table[columns], expected, atol=0.005 * np.ptp(expected))


@EVERY_CASE
def test_draws_have_the_joint_covariance(family, process, iid):
    dense, rng, n = Dense(family, process, iid), np.random.default_rng(1), 6003
    field = dense.field
    drawn = field.draw(field.coefficients_from(rng.normal(size=(3, n))), rng)
    named = read_off(field.engine, drawn)
    values = np.vstack([named, drawn.structured, drawn.eta])
    rows = np.vstack([dense.parameters, dense.structured, dense.eta])
    expected = dense.between(rows, rows)
    error = np.sqrt((np.outer(np.diag(expected), np.diag(expected)) + expected**2) / n)
    assert np.abs((values @ values.T / n - expected) / error).max() < 5
