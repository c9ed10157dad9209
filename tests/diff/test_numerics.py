"""Each compiled loop and closed form against a dense or enumerated answer."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space
from scipy.stats import multivariate_normal

from bayesmeth._diff import kernels, noise, regions, windows
from bayesmeth._diff.kernels import Nuisance
from bayesmeth._diff.windows import Labels
from bayesmeth.results.difference_plots import group_level
from bayesmeth.results.differences import distances


def two_groups(size):
    x = np.repeat([0.0, 1.0], size)
    return Labels(x, Nuisance(np.zeros(len(x), np.int64), np.zeros((0, len(x)))))


def dense(nuisance):
    return np.column_stack(
        [np.eye(nuisance.stratum.max() + 1)[nuisance.stratum], *nuisance.columns]
    )


@given(st.integers(0, 2**32), st.integers(2, 9), st.integers(1, 3), st.integers(0, 2))
def test_a_site_is_fitted_by_least_squares_whichever_samples_it_lacks(seed, size, strata, more):
    rng = np.random.default_rng(seed)
    nuisance = Nuisance(rng.integers(min(strata, size), size=size), rng.normal(size=(more, size)))
    x, y = rng.normal(size=(2, size))
    w = rng.uniform(0.5, 30, size) * (rng.random(size) < 0.8)
    fits = windows.fit_rows(y[None], w[None], Labels(x, nuisance))

    columns, both = np.sqrt(w)[:, None] * dense(nuisance), np.sqrt(w)[:, None] * np.c_[x, y]
    residuals = both - columns @ np.linalg.lstsq(columns, both, rcond=1e-9)[0]
    expected = (residuals.T @ residuals).ravel()[[0, 1, 3]]
    np.testing.assert_allclose(np.ravel([fits.xx, fits.xy, fits.yy]), expected, atol=1e-6)
    assert fits.df == np.count_nonzero(w) - np.linalg.matrix_rank(columns, 1e-9)


def test_slopes_are_generalised_least_squares_with_the_restricted_likelihood():
    rng = np.random.default_rng(1)
    nuisance = Nuisance(np.arange(8) % 3, rng.normal(size=(1, 8)))
    labels = Labels(np.repeat([0.0, 1.0], 4), nuisance)
    y, precision = rng.normal(0, 0.2, 8), rng.uniform(20, 900, 8)
    means = windows.Means(y[None], precision[None], None, None, None)
    variability = rng.uniform(0.5, 2, 8)
    found = windows.slopes(means, labels, variability, 0.7)

    design = np.column_stack([labels.x, dense(nuisance)])
    contrasts, restricted = null_space(design.T), []
    for k, tau in enumerate(0.7 * windows.DEPARTURES):
        covariance = np.diag(1 / precision + variability * tau**2)
        posterior = np.linalg.inv(design.T @ np.linalg.solve(covariance, design))
        estimate = posterior @ design.T @ np.linalg.solve(covariance, y)
        assert found.estimate[0, k] == pytest.approx(estimate[0])
        assert found.variance[0, k] == pytest.approx(posterior[0, 0])
        residuals = multivariate_normal(cov=contrasts.T @ covariance @ contrasts)
        restricted.append(residuals.logpdf(contrasts.T @ y))
    np.testing.assert_allclose(np.diff(found.log_likelihood[0]), np.diff(restricted), atol=1e-9)


def test_a_window_without_departures_is_one_regression_with_a_level_for_each_site():
    rng, labels = np.random.default_rng(2), two_groups(3)
    y, w = rng.normal(size=(7, 6)), rng.uniform(1, 9, (7, 6)) * (rng.random((7, 6)) < 0.7)
    total = windows.spans(np.array([0]), np.array([7]))
    means = windows.window_means(windows.fit_rows(y, w, labels), labels, total, np.full(7, 0.2))
    found = windows.slopes(means, labels, np.ones(6))

    design = np.column_stack([np.tile(labels.x, 7), np.repeat(np.eye(7), 6, axis=0)])
    covariance = np.linalg.pinv(design.T * w.ravel() @ design)
    assert found.estimate[0, 0] == pytest.approx((covariance @ design.T @ (w * y).ravel())[0])
    assert found.variance[0, 0] == pytest.approx(covariance[0, 0])


def test_the_chain_agrees_with_the_sum_over_all_paths():
    rng = np.random.default_rng(3)
    step, start = regions.Scale((0.3,), 4, 3, 100).transitions()
    np.testing.assert_allclose(start @ step, start)
    likelihood, kept = rng.random((5, 3)), rng.random(5)
    posterior, same = kernels.forward_backward(likelihood, kept, step, start)

    paths = np.array(list(product(range(3), repeat=5)))
    moves = kept[1:] * step[paths[:, :-1], paths[:, 1:]] + (1 - kept[1:]) * start[paths[:, 1:]]
    weight = start[paths[:, 0]] * moves.prod(axis=1) * likelihood[range(5), paths].prod(axis=1)
    weight /= weight.sum()
    np.testing.assert_allclose(posterior, np.einsum("p,ptk->tk", weight, np.eye(3)[paths]))
    np.testing.assert_allclose(same[1:], weight @ (np.diff(paths) == 0))


def test_sums_along_the_genome_agree_with_dense_kernels():
    rng = np.random.default_rng(4)
    values, link = rng.random((9, 2)), rng.random(9)
    along = np.cumsum(np.log(link))
    kernel = np.exp(-abs(along - along[:, None]))
    np.testing.assert_allclose(windows.around_sites(link)(values, 2), kernel**2 @ values)

    pos, sd = np.cumsum([5, 1, 9, 1, 300, 20, 1, 7, 90]), rng.random(9)
    apart = abs(pos - pos[:, None])
    kernel = np.outer(sd, sd) * np.exp(-apart / 60) * (apart > 1) * (apart <= 240)
    expected = np.einsum("tu,tus->ts", kernel, np.minimum(values, values[:, None]))
    found = kernels.shared_reads(values, sd, np.diff(pos, prepend=-np.inf), 60.0)
    np.testing.assert_allclose(found, expected)


def test_q_values_are_those_of_benjamini_and_hochberg_under_a_known_null():
    """Null scores are exponential, so a score s has the p-value exp(-s)."""
    rng, size = np.random.default_rng(5), 2000

    def candidates(scores, first):
        return regions.CandidateRegions(first, first + 1, scores, scores)

    scores = rng.exponential(size=size) + 4 * (np.arange(size) < 200)
    null = candidates(rng.exponential(size=20 * size), np.full(20 * size, size))
    q, _ = regions.false_discovery_rates(candidates(scores, np.arange(size)), null, 20, size + 1)
    order = np.argsort(-scores)
    exact = size * np.exp(-scores[order]) / np.arange(1, size + 1)
    exact = np.minimum.accumulate(exact[::-1])[::-1]
    # From the 150th on, 20 x 2,000 exp(-s) null scores are higher: over 300, so 6% in error.
    np.testing.assert_allclose(q[order][150:], np.minimum(exact[150:], 1), rtol=4 * 0.06)


def test_a_null_region_that_scores_as_well_as_a_called_one_still_counts():
    """Two samples of one group that are unlike the rest show under several labellings."""
    first = 10 * np.arange(300)
    background = np.random.default_rng(6).exponential(size=200)

    def q_of_the_weakest(null_score):
        scores = np.append(np.full(95, 30.0), np.full(5, 9.0))
        null_scores = np.append(np.full(5, null_score), background)
        found = regions.CandidateRegions(first[:100], first[:100] + 5, scores, scores)
        null = regions.CandidateRegions(first[95:], first[95:] + 5, null_scores, null_scores)
        return regions.false_discovery_rates(found, null, 2, 3000)[0][-1]

    assert q_of_the_weakest(9.0) > 10 * q_of_the_weakest(5.0)


@pytest.mark.parametrize("rho", [0, 0.1])
def test_overdispersion_is_that_of_the_beta_binomial(rho):
    rng, shape = np.random.default_rng(7), (6000, 6)
    level = np.broadcast_to(rng.uniform(0.3, 0.7, (shape[0], 1)), shape)
    level = rng.beta(level * (1 / rho - 1), (1 - level) * (1 / rho - 1)) if rho else level
    total = rng.poisson(12, shape)
    stretch = noise.SiteReads(np.full(shape[0], 50.0), rng.binomial(total, level), total)
    # The variance is 1 + 11 rho times the binomial's, and is known from 24,000 degrees of freedom.
    error = (1 + 11 * rho) * np.sqrt(2 / 24_000) / 11
    found = noise.fit_noise(stretch, two_groups(3), np.zeros(6, int), True)
    assert found.of_sites.overdispersion[-1] == pytest.approx(rho, abs=4 * error)


def test_the_distance_between_samples_does_not_depend_on_their_depth():
    rng = np.random.default_rng(8)
    level = rng.uniform(0.2, 0.6, (40_000, 1)) + [0, 0, 0.2]
    total = rng.poisson([4, 40, 4], level.shape)
    squared = distances(rng.binomial(total, level), total) ** 2
    # Each site's term has a standard deviation below 0.25.
    np.testing.assert_allclose(squared[[0, 0, 1], [1, 2, 2]], [0, 0.04, 0.04], atol=4 * 0.25 / 200)


def test_the_band_of_one_site_and_sample_is_wilsons_interval():
    _, level, lower, upper = group_level(np.array([5.0]), np.array([[3.0]]), np.array([[10.0]]))
    np.testing.assert_allclose(np.ravel([level, lower, upper]), [0.3, 0.1078, 0.6032], atol=1e-4)
