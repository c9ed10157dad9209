"""A proposal's density must be that of its draws, or every weight is wrong."""

import numpy as np
from scipy import stats

from bayesmeth._core.exact.sampler import (
    Student,
    StudentMixture,
    covering,
    standard,
    straighten,
    warp,
)


def assert_mean_one(log_weight):
    weight = np.exp(log_weight)
    assert abs(weight.mean() - 1) < 4 * weight.std() / np.sqrt(len(weight))


def test_a_mixture_integrates_a_normal_density_to_one():
    tilted = Student(np.array([2.0, -1.0]), np.array([[2.0, 0.9], [0.9, 0.5]]))
    mixture = StudentMixture([standard(2), tilted], np.array([0.3, 0.7]))
    points = mixture.draw(np.random.default_rng(1), 50_000)
    target = stats.norm.logpdf(points, [1, -0.5], 0.8).sum(axis=1)
    assert_mean_one(target - np.logaddexp(*mixture.log_densities(points)))


def test_covering_reaches_along_a_plateau():
    line = np.linspace(0, 25, 51)[:, None]
    level = stats.expon.logpdf(line[:, 0], scale=4)
    mixture = covering(StudentMixture([standard(1)], np.ones(1)), line, level)
    assert (level - np.logaddexp.reduce(mixture.log_densities(line))).max() < np.log(4)


def test_warps_keep_the_integral_and_even_out_the_weights_of_skewed_axes():
    def skewed(z):
        return stats.skewnorm.logpdf(z, 15, -1.5, 2.5).sum(axis=1)

    proposal = standard(4)
    z = proposal.draw(np.random.default_rng(1), 50_000)
    bent, log_jacobian = warp(straighten(skewed, np.eye(4)), z)
    log_weight = skewed(bent) + log_jacobian - proposal.log_density(z)
    assert_mean_one(log_weight)
    assert np.exp(log_weight).var() < 0.3 * np.exp(skewed(z) - proposal.log_density(z)).var()
