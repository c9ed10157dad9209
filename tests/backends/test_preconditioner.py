import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesmeth._backends.chains import Approximation
from bayesmeth._backends.coordinates import Coordinates, precondition, unpack
from bayesmeth._backends.layout import Layout
from bayesmeth._backends.runs import ConditionalGaussian, make_sampler
from tests.backends import reference
from tests.backends.reference import GAMMA, design_for

PROCESSES = [
    None,
    {"kind": "rw1"},
    {"kind": "ou"},
    *({"kind": "ar", "order": k} for k in (1, 2, 3)),
]


def gaussian_layout(process, iid, sites=None, **covariates):
    covariates = {"intercept": {"precision": 0.2}, "precision": 0.5} | covariates
    return Layout(design_for("gaussian", process, iid, sites, **covariates))


def exact_observations(layout, theta):
    precision = np.full(len(layout.value), np.exp(theta[0]))
    return precision, precision * layout.value


def exact_preconditioner(layout, theta):
    return precondition(layout, theta, exact_observations(layout, theta))


@given(st.sampled_from(PROCESSES), st.sampled_from([None, GAMMA]), st.integers(0, 99))
def test_on_a_gaussian_model_the_proposal_is_the_posterior(process, iid, seed):
    """So joint / proposal is p(y, theta) at every point, under any preconditioner."""
    layout, rng = (
        gaussian_layout(process, iid, reference.table(seed=seed)),
        np.random.default_rng(seed),
    )
    theta, elsewhere = rng.normal(size=(2, len(layout.free)))
    preconditioner = exact_preconditioner(layout, elsewhere)
    exact = Approximation([], lambda rows: [exact_observations(layout, row) for row in rows])
    proposal = ConditionalGaussian(layout, preconditioner, exact, rng)
    (point,), (log_proposal,) = proposal.draw(theta[None])
    assert proposal.log_density(point[None])[0] == pytest.approx(log_proposal, abs=1e-8)

    coordinates = Coordinates(layout, preconditioner, theta)
    joint = reference.log_joint(layout.design, theta, *coordinates.latent(layout.split(point)[1:]))
    expected = reference.gaussian_fit(layout.design, theta)[0]
    assert joint + coordinates.log_jacobian - log_proposal == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("process", PROCESSES)
def test_draws_at_every_site_have_the_dense_posterior(process):
    layout, rng, n = gaussian_layout(process, GAMMA), np.random.default_rng(3), 3000
    theta = rng.normal(0.5, 0.5, len(layout.free))
    preconditioner = exact_preconditioner(layout, theta)
    points = rng.standard_normal((1, n, layout.dimension))
    points[..., : len(theta)] = theta
    _, mean, covariance = reference.gaussian_fit(layout.design, theta)

    drawn = unpack(layout, preconditioner, points, rng).linear_predictor[0]
    white = np.linalg.solve(np.linalg.cholesky(covariance), (drawn - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(n)
    assert np.abs(np.cov(white) - np.eye(len(mean))).max() < 4.5 * np.sqrt(2 / n)


def test_huge_collinear_covariates_are_whitened_too():
    sites = reference.table().assign(u=lambda s: 3e5 * s.u, v=lambda s: 3e5 * s.v)
    layout = gaussian_layout(
        {"kind": "rw1"}, GAMMA, sites.assign(w=sites.u + sites.v), formula="u+v+w"
    )
    theta = np.zeros(len(layout.free))
    sampler = make_sampler("stanli", layout, exact_preconditioner(layout, theta))
    points = np.random.default_rng(4).standard_normal((20, layout.dimension))
    points[:, : len(theta)] = theta
    assert np.ptp(sampler.log_density(points) + 0.5 * (points**2).sum(axis=1)) < 1e-6


def test_a_walk_too_stiff_to_factor_still_has_a_preconditioner():
    layout = gaussian_layout({"kind": "rw1", "precision": 1e30}, None)
    preconditioner = exact_preconditioner(layout, np.zeros(1))
    assert all(np.isfinite(part).all() for part in vars(preconditioner).values())
