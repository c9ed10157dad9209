import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import bayesmeth as bm
from bayesmeth._core.exact import estimate, sampler
from bayesmeth._core.exact import sampler as conditional
from tests.core.exact import brute_force

pytestmark = pytest.mark.filterwarnings("error::bayesmeth.BayesmethWarning")

THREE = pd.DataFrame(
    {"pos": [1, 3, 8], "methylated": [0, 2, 5], "total": [6, 7, 6], "x": [0.0, 1.0, 0.5]}
).assign(chrom=["a", "a", "b"], twice=[4, 4, 9])
TWO = THREE.iloc[:2]
RESPONSES = {
    "binomial": {"family": "binomial"},
    "poisson": {"family": "poisson", "value": "methylated", "exposure": "total"},
}
GAP, LAG = (np.abs(np.subtract.outer(x, x)) for x in (THREE["pos"].to_numpy(), np.arange(3)))
WALKED = np.minimum.outer(GAP[0], GAP[0])
SAME_CHAIN = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
PROCESSES = {
    "none": ([], np.zeros((3, 3))),
    "rw1": ([{"kind": "rw1", "precision": 4}], 100 + WALKED / 4),
    "stiff": ([{"kind": "rw1", "precision": 1e7}], 100 + WALKED / 1e7),
    "ou": ([{"kind": "ou", "precision": 0.5, "decay": 0.2}], 2 * np.exp(-0.2 * GAP)),
    "ar": ([{"kind": "ar", "order": 1, "precision": 1, "pacf": [-0.8]}], (-0.8) ** LAG),
    "ar2": (
        [{"kind": "ar", "order": 2, "precision": 1, "pacf": [0.5, -0.6]}],
        np.array([1, 0.5, 0.25 - 0.6 * 0.75])[LAG],
    ),
    "chains": (
        [{"kind": "ou", "by": "chrom", "precision": 1, "decay": 0.01}],
        np.exp(-0.01 * GAP) * SAME_CHAIN,
    ),
    "replicates": (
        [{"kind": "ou", "over": "twice", "precision": 1, "decay": 0.1}],
        np.where(SAME_CHAIN, 1, np.exp(-0.5)),
    ),
}


def model_of(latent, family="binomial", formula="x", **covariates):
    covariates = {"formula": formula, "precision": 0.5} | covariates
    return bm.Model(response=RESPONSES[family], covariates=covariates, latent=latent)


def exact(model, sites, **options):
    return bm.evidence(model, sites, method="exact", **{"seed": 1, "threads": 1} | options)


def assert_near(found, expected, slack=1e-3):
    assert found.converged
    assert found.se < (0.05 if found.diagnostics["annealing_stages"] else 0.04)
    assert abs(found.log_evidence - expected) < 4 * found.se + slack


@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.parametrize("iid", [0, 0.5])
@pytest.mark.parametrize("process", PROCESSES)
def test_exact_and_ep_equal_brute_force_at_fixed_hyperparameters(process, iid, family):
    latent, covariance = PROCESSES[process]
    model = model_of(latent + [{"kind": "iid", "precision": 2}] * bool(iid), family)
    x = THREE["x"].to_numpy()
    covariance = covariance + iid * np.eye(3) + 2 * np.outer(x, x) + brute_force.FLAT_VARIANCE
    likelihood = getattr(brute_force, family)(
        THREE["methylated"].to_numpy(), THREE["total"].to_numpy()
    )
    expected = brute_force.normal_expectation(likelihood, covariance, nodes=51, reach=9)
    expected += brute_force.FLAT_CONSTANT
    assert_near(exact(model, THREE), expected)
    assert bm.evidence(model, THREE, method="ep").log_evidence == pytest.approx(expected, abs=0.03)


def gamma_prior(theta):
    return brute_force.log_gamma(theta, 1, 5e-5)


def pc_prior(theta):
    sd = np.exp(-theta / 2)
    return stats.expon.logpdf(sd, scale=1 / np.log(10)) + np.log(sd / 2)


@pytest.mark.parametrize(
    ("model", "covariance", "log_prior", "lines"),
    [
        (
            model_of([{"kind": "iid"}], formula="1", intercept={"precision": 0.25}),
            lambda theta: 4 + np.eye(2) * np.exp(-theta),
            gamma_prior,
            [np.arange(-6, 13, 0.5)],
        ),
        (
            model_of([], intercept={"precision": 1}, precision={"gamma": [2, 3]}),
            lambda theta: 1 + np.diag([0, np.exp(-theta)]),
            lambda theta: brute_force.log_gamma(theta, 2, 3),
            [np.arange(-7, 3, 0.5)],
        ),
        (
            model_of(
                [{"kind": "ou", "precision": {"pc": [1, 0.1]}}],
                formula="1",
                intercept={"precision": 1},
            ),
            lambda theta, decay: 1 + np.exp(-theta - np.exp(decay) * GAP[:2, :2]),
            lambda theta, decay: pc_prior(theta) + stats.norm.logpdf(decay, 0, 5**0.5),
            [np.arange(-4, 20, 1.0), np.arange(-9, 9.1, 1.5)],
        ),
    ],
    ids=["plateau", "shared precision", "pc and decay"],
)
def test_exact_and_ep_equal_brute_force_over_hyperparameters(model, covariance, log_prior, lines):
    likelihood = brute_force.binomial(TWO["methylated"].to_numpy(), TWO["total"].to_numpy())

    def log_density(*theta):
        given = brute_force.normal_expectation(likelihood, covariance(*theta), nodes=41)
        return given + log_prior(*theta)

    expected = brute_force.over_theta(log_density, *lines)
    assert_near(exact(model, TWO), expected)
    assert bm.evidence(model, TWO, method="ep").log_evidence == pytest.approx(expected, abs=0.1)


def test_two_modes_of_a_gaussian_model_are_both_summed():
    y = np.array([-3.2, 2.7, 0.2, 3.4, -2.2, 1.0, -2.8, 0.6])
    model = bm.Model(
        response={"family": "gaussian", "value": "y", "precision": 1},
        covariates={"formula": "1", "intercept": {"precision": 1}},
        latent=[{"kind": "iid"}],
    )
    theta = np.arange(-8, 13, 0.1)
    level = gamma_prior(theta) + [
        stats.multivariate_normal.logpdf(y, cov=1 + np.eye(8) * (1 + np.exp(-t))) for t in theta
    ]
    assert 0.1 < np.exp(logsumexp(level[theta > 4]) - logsumexp(level)) < 0.95
    assert_near(exact(model, pd.DataFrame({"y": y})), logsumexp(level) + np.log(0.1))


def test_the_toy_needs_no_draws():
    found = exact("toy", pd.DataFrame({"y": [2.0]}))
    assert found.log_evidence == pytest.approx(stats.norm.logpdf(2, 0, np.sqrt(1e6 + 1)), abs=1e-9)
    assert found.se == 0


def separated(levels, sites_a_level=4):
    """Only the first level of a factor has any methylated reads."""
    level = np.repeat(np.arange(levels), sites_a_level)
    names = [f"level{k:02}" for k in level]
    return pd.DataFrame({"g": names, "methylated": 3 * (level == 0), "total": 10})


@pytest.mark.parametrize(("levels", "precision"), [(2, 1e-5), (6, 1e-3)])
def test_coefficients_that_separate_the_data(levels, precision):
    """Given the intercept, each coefficient is an integral of its own."""
    intercept = np.arange(-5, 3, 0.05)
    coefficient = np.arange(-7 / np.sqrt(precision), 10, 0.25)
    zeros = 40 * np.log(expit(-intercept[:, None] - coefficient))
    each = logsumexp(zeros + stats.norm.logpdf(coefficient, 0, precision**-0.5), axis=1, b=0.25)
    first = 4 * stats.binom.logpmf(3, 10, expit(intercept))
    expected = logsumexp(first + (levels - 1) * each, b=0.05)
    assert_near(exact(model_of([], formula="g", precision=precision), separated(levels)), expected)


@pytest.fixture(scope="module")
def region():
    sites = bm.simulate(60, effects={"CG": 3}, intercept=-4, iid_precision=1, seed=3)
    prior = {"pc": [2, 0.1]}
    latent = [{"kind": kind, "precision": prior} for kind in ("rw1", "iid")]
    return model_of(latent, formula="CG", precision=0.01), sites


def test_the_standard_error_is_the_spread_over_seeds(region):
    runs = [exact(*region, draws=256, seed=seed) for seed in range(24)]
    spread = np.std([run.log_evidence for run in runs], ddof=1)
    reported = np.sqrt(np.mean([run.se**2 for run in runs]))
    low, high = np.sqrt(stats.chi2.ppf([0.001, 0.999], 23) / 23)
    assert low < spread / reported < high


def test_the_recorded_seed_repeats_a_run_on_any_threads(region):
    first = exact(*region, seed=None)
    again = exact(*region, seed=first.diagnostics["seed"], threads=3)
    assert (again.log_evidence, again.se) == (first.log_evidence, first.se)


def test_the_answer_does_not_rest_on_the_stand_in(region, monkeypatch):
    honest, screen = exact(*region), conditional.Conditional.screen
    monkeypatch.setattr(
        conditional.Conditional, "screen", lambda self, c: screen(self, c) + 5 + 0.3 * c[:, 1]
    )
    misled = exact(*region)
    assert abs(misled.log_evidence - honest.log_evidence) < 4 * np.hypot(misled.se, honest.se)


def test_grids_that_disagree_are_refined_and_then_reported(region, monkeypatch):
    honest, filtered = exact(*region), conditional.filtered

    def coarse(error):
        return lambda *given: filtered(*given[:-1], 0) + error(given[-1])

    monkeypatch.setattr(conditional, "filtered", coarse(lambda level: 0.01**level))
    assert exact(*region).log_evidence == pytest.approx(honest.log_evidence, abs=4 * honest.se)
    monkeypatch.setattr(conditional, "filtered", coarse(lambda level: 1 / (1 + level)))
    with pytest.warns(bm.BayesmethWarning, match="finest grids still differ"):
        assert not exact(*region).converged
    monkeypatch.setattr(conditional, "filtered", coarse(lambda level: np.nan))
    with pytest.raises(bm.FitError, match="too far for a grid"):
        exact(*region)


def test_degenerate_weights_are_flagged_or_refused(monkeypatch):
    monkeypatch.setattr(estimate, "_PILOTS", ())
    with pytest.warns(bm.BayesmethWarning, match="a few draws carry"):
        found = exact(model_of([], formula="g", precision=1e-3), separated(4), draws=100)
    assert not found.converged
    assert found.diagnostics["warnings"]
    with pytest.raises(bm.FitError, match="degenerate"):
        exact(model_of([], formula="g", precision=1e-3), separated(60), draws=100)


def test_a_failed_fit_at_a_likely_draw_is_not_scored_as_zero(region, monkeypatch):
    monkeypatch.setattr(sampler.Conditional, "screen", lambda self, c: np.array([np.nan] + [0] * 7))
    with pytest.raises(bm.FitError, match="could not be fitted"):
        exact(*region)


def test_too_few_draws_are_refused():
    with pytest.raises(bm.InputError, match="draws must be a whole number, 100 or more"):
        exact(model_of([]), THREE, draws=5)


@pytest.mark.parametrize(
    ("terms", "log_precisions", "expected"),
    [
        ("1", (1.5, -2), -842.77),
        ("1", (2, 0), -977.26),
        ("CHG + CG + CODE", (2, 0), -676.67),
        ("CHG + CG + CODE", (2, 8), -710.54),
        ("1", (), -863.99),
        ("CHG + CG + CODE", (), -695.17),
    ],
)
def test_the_papers_models(real_data, terms, log_precisions, expected):
    latent = [{"kind": "rw1"}, {"kind": "iid"}]
    for table, theta in zip(latent, log_precisions, strict=False):
        table["precision"] = float(np.exp(theta))
    model = bm.Model(
        response={"family": "binomial", "min_trials": 3},
        covariates={"formula": terms},
        latent=latent,
    )
    found = exact(model, pd.read_csv(real_data / "data" / "arabidopsis.csv"))
    assert found.converged
    assert found.se < 0.03
    assert found.log_evidence == pytest.approx(expected, abs=0.1)


def test_seeds(real_data):
    model = bm.Model(
        response={"family": "binomial", "successes": "r", "trials": "n"},
        covariates={"formula": "x1 * x2"},
        latent=[{"kind": "iid"}],
    )
    found = exact(model, pd.read_csv(real_data / "data" / "seeds.csv"))
    assert found.log_evidence == pytest.approx(-71.965, abs=0.1)


def test_annealing_equals_the_grid_filter_where_both_apply():
    """An AR(3) whose later partial autocorrelations are zero is an AR(1)."""
    sites, iid = bm.simulate(300, seed=2), {"kind": "iid", "precision": 0.5}
    grid, annealed = (
        exact(
            model_of(
                [{"kind": "ar", "order": len(pacf), "precision": 0.3, "pacf": pacf}, iid],
                formula="CG",
            ),
            sites,
        )
        for pacf in ([0.9], [0.9, 0.0, 0.0])
    )
    assert grid.diagnostics["annealing_stages"] == 0 < annealed.diagnostics["annealing_stages"]
    assert_near(annealed, grid.log_evidence, slack=4 * grid.se)


def test_annealing_refuses_what_it_cannot_reach(monkeypatch):
    monkeypatch.setattr(estimate, "_USELESS_SPREAD", 0.1)
    monkeypatch.setattr(estimate, "_ANNEALED_SPREAD", 0.01)
    monkeypatch.setattr(estimate, "_MOST_WORK", 1)
    latent = [{"kind": "ar", "order": 2, "precision": 0.1, "pacf": [0.3, 0.3]}]
    with pytest.raises(bm.FitError, match="too far from EP's Gaussian"):
        exact(model_of(latent, formula="CG"), bm.simulate(300, seed=2))
