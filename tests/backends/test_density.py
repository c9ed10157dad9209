import itertools

import numpy as np
import pytest
from scipy import stats

import bayesmeth as bm
from bayesmeth._backends.coordinates import precondition, rough_observations
from bayesmeth._backends.layout import Layout
from tests.backends import reference
from tests.backends.densities import latent_and_jacobian, log_densities
from tests.backends.reference import GAMMA, PC, RESPONSES, design_for

PROPER = {"precision": 0.3}
PROCESSES = [
    None,
    {"kind": "rw1", "precision": GAMMA},
    {"kind": "rw1", "precision": 3.0},
    {"kind": "ou", "precision": PC},
    {"kind": "ou", "precision": 0.7, "decay": 0.1},
    {"kind": "ar", "order": 1, "precision": GAMMA},
    {"kind": "ar", "order": 2, "precision": PC},
    {"kind": "ar", "order": 3, "precision": 2.0},
    {"kind": "ar", "pacf": [0.8, -0.3], "precision": GAMMA},
]
OTHERS = [
    (None, {"formula": "1"}),
    (GAMMA, {"precision": PC, "intercept": PROPER}),
    (PC, {"precision": GAMMA, "formula": "u"}),
    (2.0, {"intercept": PROPER}),
    (None, {"precision": GAMMA, "formula": "1", "intercept": PROPER}),
]
FAMILIES = [
    "binomial",
    "poisson",
    "gaussian",
    {"family": "poisson", "value": "methylated"},
    RESPONSES["gaussian"] | {"precision": PC},
    RESPONSES["gaussian"] | {"precision": 1.7},
]
EVERY_CASE = list(itertools.product(FAMILIES, PROCESSES, OTHERS))
# PyMC takes a second to build a graph, so it gets a selection that holds each choice at least once.
COVERING_CASES = [
    (FAMILIES[i % 6], process, OTHERS[i % 5]) for i, process in enumerate([*PROCESSES, None])
]


@pytest.mark.usefixtures("uncompiled")
def test_each_engine_has_the_dense_log_density(engine):
    rng = np.random.default_rng(0)
    cases = EVERY_CASE[::4] if engine != "pymc" else []
    for family, process, (iid, covariates) in COVERING_CASES + cases:
        layout = Layout(design_for(family, process, iid, **covariates))
        d = len(layout.free)
        theta = rng.normal(size=d)
        preconditioner = precondition(layout, theta, rough_observations(layout, theta))
        points = 0.7 * rng.normal(size=(3, layout.dimension))
        found = log_densities(engine, layout, preconditioner, points)
        for point, value in zip(points, found, strict=True):
            latent, log_jacobian = latent_and_jacobian(layout, preconditioner, point)
            expected = reference.log_joint(layout.design, point[:d], *latent) + log_jacobian
            assert value == pytest.approx(expected, abs=1e-8, rel=0), layout.model


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(("family", "process", "others"), COVERING_CASES)
def test_the_model_to_take_away_has_the_dense_log_density(family, process, others):
    design = design_for(family, process, others[0], **others[1])
    model, rng = bm.to_pymc(design.model, reference.table()), np.random.default_rng(1)
    shapes = {
        variable.name: model[variable.name.removesuffix("_log__")] for variable in model.value_vars
    }
    point = {name: 0.3 * rng.normal(size=rv.shape.eval()) for name, rv in shapes.items()}
    theta = [value for name, value in point.items() if "." in name]
    hyper = reference.natural(design, theta)

    delta, zeta, log_jacobian = np.empty(0), np.empty(0), 0.0
    if process:
        sites = reference.node_sites(design)[0]
        root = np.linalg.cholesky(reference.process_covariance(design, hyper)[np.ix_(sites, sites)])
        delta, log_jacobian = root @ point["z_process"], np.log(root.diagonal()).sum()
    if design.model.iid:
        zeta = point["z_iid"] / np.sqrt(hyper["iid.precision"])
        log_jacobian -= len(zeta) * np.log(hyper["iid.precision"]) / 2
    latent = point.get("coefficients", np.empty(0)), point["Intercept"], delta, zeta
    latent = *latent[:2], *filter(len, latent[2:])
    expected = reference.log_joint(design, theta, *latent) + log_jacobian
    assert model.compile_logp()(point) == pytest.approx(expected, abs=1e-8, rel=0)


@pytest.mark.usefixtures("uncompiled")
def test_the_model_to_take_away_can_be_extended_and_drawn_from():
    import pymc as pm

    design = design_for("binomial", {"kind": "ou", "precision": PC}, None, intercept=PROPER)
    with bm.to_pymc(design.model, reference.table()) as model:
        pm.Normal("assay", mu=model["delta"][0], sigma=0.1, observed=1.0)
    assert [variable.name for variable in model.observed_RVs] == ["y", "assay"]
    assert list(model.coords["site"]) == design.row[design.fitted].tolist()
    sd = pm.draw(model["ou.precision"], 2000, random_seed=1) ** -0.5
    assert stats.binomtest(int((sd > 1.5).sum()), 2000, 0.05).pvalue > 1e-4


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_the_recurrence_has_the_gradient_of_a_dense_solve(mode):
    import pytensor
    import pytensor.tensor as pt

    from bayesmeth._backends.pymc_sampler import Recurrence

    rng, (child, parent) = np.random.default_rng(2), np.tril_indices(6, -1)
    weights, shocks, cost = rng.normal(size=len(child)), rng.normal(size=6), rng.normal(size=6)
    matrix = np.eye(6)
    matrix[child, parent] = -weights
    inverse, w, s = np.linalg.inv(matrix), pt.dvector(), pt.dvector()
    x = Recurrence()(child, parent, w, s)
    function = pytensor.function([w, s], [x, *pt.grad((x * cost).sum(), [w, s])], mode=mode)
    value, by_weights, by_shocks = function(weights, shocks)
    np.testing.assert_allclose(value, inverse @ shocks)
    np.testing.assert_allclose(by_shocks, cost @ inverse)
    np.testing.assert_allclose(by_weights, (cost @ inverse)[child] * (inverse @ shocks)[parent])
