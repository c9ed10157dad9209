"""`fit` against closed forms, brute-force quadrature, reference values and simulated truth."""

import json

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesmeth as bm
from bayesmeth.methods import marginals
from bayesmeth.results import storage

pytestmark = pytest.mark.filterwarnings("ignore:on these data the Laplace|the data bound")
WAYS = [{}, *({"method": "laplace", "strategy": s} for s in ("gaussian", "simplified", "full"))]
LEVELS = ("mean", "lower", "upper", "p_methylated")
PAPER = bm.Model(
    response={"family": "binomial", "min_trials": 3},
    covariates={"formula": "CHG + CG + CODE"},
    latent=[{"kind": "rw1"}, {"kind": "iid"}],
)


def moments(result, name):
    attrs = result["posterior"][name].attrs
    return attrs["mean"], attrs["sd"]


def quantiles(grid, weight, probabilities):
    return np.interp(probabilities, (np.cumsum(weight) - weight / 2) / weight.sum(), grid)


@pytest.fixture(scope="module")
def sites():
    shuffled = bm.simulate(300, iid_precision=1, seed=2).sample(frac=1, random_state=0)
    return shuffled.reset_index(drop=True)


@pytest.fixture(scope="module")
def result(sites):
    return bm.fit(PAPER, sites, seed=1)


@pytest.mark.parametrize("way", WAYS)
def test_the_toy_is_conjugate(way):
    model = bm.Model(
        response={"family": "gaussian", "value": "y", "precision": 1.0},
        covariates={"formula": "1", "intercept": {"precision": 0.25}},
    )
    found = bm.fit(model, pd.DataFrame({"y": [2.0, np.nan]}), threshold=1, seed=0, **way)
    exact = stats.norm(1.6, np.sqrt(0.8))
    assert moments(found, "Intercept") == pytest.approx((exact.mean(), exact.std()))
    expected = [exact.mean(), *exact.interval(0.95), exact.sf(1)]
    np.testing.assert_allclose(
        np.transpose([found["sites"][name] for name in LEVELS]), [expected] * 2
    )
    drawn = found["posterior"]["Intercept"].to_numpy()
    np.testing.assert_allclose(found["log_likelihood"]["y"][..., 0], stats.norm.logpdf(2, drawn))


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("way", [WAYS[0], WAYS[3]])
@pytest.mark.parametrize("count", [0, 2])
def test_one_site_is_exact(family, way, count):
    names = {"value": "methylated", "exposure": "total"} if family == "poisson" else {}
    model = bm.Model(
        response={"family": family} | names,
        covariates={"formula": "1", "intercept": {"precision": 0.1}},
    )
    table = pd.DataFrame({"methylated": [count], "total": [12]})
    found = bm.fit(model, table, threshold=0.1, seed=0, **way)["sites"]
    eta = np.linspace(-25, 8, 100_000)
    level = special.expit(eta) if family == "binomial" else np.exp(eta)
    counts = stats.binom(12, level) if family == "binomial" else stats.poisson(12 * level)
    weight = counts.pmf(count) * stats.norm.pdf(eta, 0, np.sqrt(10))
    weight /= weight.sum()
    limits = quantiles(level, weight, [0.025, 0.975])
    assert found["mean"].item() == pytest.approx(weight @ level, rel=0.01)
    assert [found["lower"].item(), found["upper"].item()] == pytest.approx(limits, rel=0.03)
    assert found["p_methylated"].item() == pytest.approx(weight[level > 0.1].sum(), abs=0.004)


def test_two_modes_against_brute_force():
    """Given the intercept and the precision the sites are independent, so a grid is exact."""
    value = np.array([1, 14, 5, 9, 2, 12, 7, 3, 16, 6, 0])
    size = np.append(np.full(10, 30), 0)
    model = bm.Model(
        response={"family": "binomial"}, covariates={"formula": "1"}, latent=[{"kind": "iid"}]
    )
    table = pd.DataFrame({"methylated": value, "total": size})
    found = bm.fit(model, table, threshold=0.3, draws=8000, seed=0)

    intercept, theta = np.linspace(-4, 2, 150), np.linspace(-3, 13, 80)
    z = np.linspace(-6, 6, 201)
    level = special.expit(intercept[:, None, None] + np.exp(-theta / 2)[:, None] * z)
    each = [
        level**y * (1 - level) ** (n - y) * stats.norm.pdf(z)
        for y, n in zip(value, size, strict=True)
    ]
    joint = np.prod([part.sum(axis=-1) for part in each], axis=0) * np.exp(
        theta - 5e-5 * np.exp(theta)
    )
    joint /= joint.sum()
    off = joint[:, theta > 4].sum()
    assert 0.1 < off < 0.9

    for name, grid, weight in [
        ("Intercept", intercept, joint.sum(axis=1)),
        ("iid.precision", np.exp(theta), joint.sum(axis=0)),
    ]:
        sd = np.sqrt(weight @ grid**2 - (weight @ grid) ** 2)
        assert moments(found, name) == pytest.approx((weight @ grid, sd), abs=0.03 * sd)
    drawn = np.log(found["posterior"]["iid.precision"].to_numpy().ravel())
    assert len(np.unique(drawn)) == 8000
    below = np.cumsum(joint.sum(axis=0)) - joint.sum(axis=0) / 2
    assert stats.kstest(drawn, lambda x: np.interp(x, theta, below)).statistic < 0.02

    order = np.argsort(level, axis=None)
    for site in (0, 8, 10):
        weight = (joint[..., None] * each[site] / each[site].sum(-1, keepdims=True)).ravel()[order]
        grid = level.ravel()[order]
        expected = [
            weight @ grid,
            *quantiles(grid, weight, [0.025, 0.975]),
            weight[grid > 0.3].sum(),
        ]
        assert [found["sites"][name][site].item() for name in LEVELS] == pytest.approx(
            expected, abs=0.008
        )


def test_ep_skews_a_coefficient_that_the_data_bound_on_one_side():
    table = pd.DataFrame(
        {"methylated": [400, 1, 0, 0], "total": [1000, 9, 9, 9], "x": [0, 1, 1, 1]}
    )
    model = bm.Model(response={"family": "binomial"}, covariates={"formula": "x", "precision": 0.1})
    drawn = bm.fit(model, table, draws=4000, seed=0)["posterior"]["x"].to_numpy()
    grid = np.linspace(-15, 3, 5000)
    weight = stats.binom.pmf(1, 27, special.expit(special.logit(0.4) + grid)) * np.exp(
        -0.05 * grid**2
    )
    exact = quantiles(grid, weight, [0.025, 0.5, 0.975])
    normal = stats.norm.ppf([0.025, 0.5, 0.975], drawn.mean(), drawn.std())
    miss = np.abs(np.quantile(drawn, [0.025, 0.5, 0.975]) - exact)
    assert (miss < 0.6 * np.abs(normal - exact)).all()


@pytest.mark.parametrize("way", WAYS)
def test_a_group_without_a_methylated_read(way):
    table = pd.DataFrame({"methylated": [4000] + [0] * 50, "total": [10_000] + [10] * 50})
    model = bm.Model(response={"family": "binomial"}, covariates={"formula": "x"})
    with pytest.warns(bm.BayesmethWarning, match="bound 'x' on one side only") as caught:
        found = bm.fit(model, table.assign(x=table.methylated.eq(0) * 1), seed=0, **way)
    if way.get("strategy") in ("gaussian", "simplified"):
        assert "misplaces" in str(caught[-1].message)
        return
    grid = np.linspace(-200, 5, 20_000)
    weight = np.exp(500 * special.log_expit(-special.logit(0.4) - grid) - 0.0005 * grid**2)
    weight /= weight.sum()
    sd = np.sqrt(weight @ grid**2 - (weight @ grid) ** 2)
    assert moments(found, "x") == pytest.approx((weight @ grid, sd), abs=0.02 * sd)


@pytest.mark.parametrize("way", WAYS)
def test_draws_agree_with_the_marginals(sites, way):
    n, few = 4000, sites.sort_values("pos").iloc[:60]
    found = bm.fit(PAPER.with_terms("CG"), few, draws=n, seed=3, **way)
    level = special.expit(found["latent"]["linear_predictor"].to_numpy().reshape(n, -1))
    summary = {name: found["sites"][name].to_numpy() for name in ("mean", "lower", "upper")}
    assert (np.abs(level.mean(0) - summary["mean"]) < 4.5 * level.std(0) / np.sqrt(n)).all()
    for outside in (level < summary["lower"], level > summary["upper"]):
        np.testing.assert_allclose(outside.mean(0), 0.025, atol=4.5 * np.sqrt(0.025 / n))
    for name in ("Intercept", "CG"):
        drawn, (mean, sd) = found["posterior"][name], moments(found, name)
        assert (drawn.mean(), drawn.std()) == pytest.approx((mean, sd), abs=4 * sd / np.sqrt(n))


def test_the_parts_of_a_draw_add_up(sites, result):
    posterior, latent = result["posterior"], result["latent"]
    fixed = posterior["Intercept"].to_numpy()[..., None] + sum(
        posterior[name].to_numpy()[..., None] * sites[name].to_numpy()
        for name in ("CHG", "CG", "CODE")
    )
    structured, fitted = fixed + latent["delta"].to_numpy(), sites.total.to_numpy() >= 3
    np.testing.assert_allclose(latent["delta"][..., fitted].mean("site"), 0, atol=1e-9)
    # Without data, zeta is as its prior, at each draw's own precision.
    sd = posterior["iid.precision"].to_numpy()[..., None] ** -0.5
    zeta = ((latent["linear_predictor"].to_numpy() - structured) / sd)[..., ~fitted]
    assert (zeta.mean(), zeta.std()) == pytest.approx((0, 1), abs=0.05)

    nodes, weights = special.roots_hermitenorm(60)
    level = special.expit(structured[0, :20, :, None] + sd[0, :20, :, None] * nodes)
    counts = sites[["methylated", "total"]].to_numpy().T[..., None]
    expected = np.log(stats.binom.pmf(*counts, level) @ weights / weights.sum())[:, fitted]
    assert np.abs(result["log_likelihood"]["y"][0, :20] - expected).mean() < 0.02


def test_sites_are_in_input_order_and_marked(sites, result):
    found = result["sites"]
    np.testing.assert_array_equal(found["imputed"], sites.total < 3)
    np.testing.assert_allclose(found["naive"], sites.methylated / sites.total)
    ordered = sites.sort_values("pos")
    again = bm.fit(PAPER, ordered, seed=2)["sites"]
    for name in LEVELS:
        np.testing.assert_allclose(again[name], found[name][ordered.index], atol=1e-9)


@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_arviz_and_storage(sites, result, tmp_path):
    storage.save(result, tmp_path / "fit.nc")
    stored = bm.load(tmp_path / "fit.nc")
    assert moments(stored, "CG") == moments(result, "CG")
    names = ["Intercept", "CHG", "CG", "CODE", "rw1.precision", "iid.precision"]
    assert list(az.summary(stored).index) == names
    assert az.loo(stored, pointwise=True).pareto_k.size == (sites.total >= 3).sum()
    plt.switch_backend("agg")
    az.plot_forest(stored)
    plt.close("all")
    again = bm.fit(PAPER, sites, seed=stored.attrs["seed"])
    np.testing.assert_array_equal(again["latent"]["delta"], stored["latent"]["delta"])


def test_a_large_fit_keeps_fewer_draws_of_the_sites(sites, result, monkeypatch):
    monkeypatch.setattr(marginals, "_CELLS", 200 * len(sites))
    found = bm.fit(PAPER, sites, seed=1)
    assert found["latent"]["delta"].shape == (4, 10, len(sites))
    assert json.loads(found.attrs["settings"])["site_draws"] == 40
    assert "40 of the 1,000 draws" in found.attrs["note"]
    np.testing.assert_array_equal(found["sites"]["mean"], result["sites"]["mean"])
    drawn, (mean, sd) = found["posterior"]["Intercept"], moments(found, "Intercept")
    assert (drawn.mean(), drawn.std()) == pytest.approx((mean, sd), abs=4 * sd / np.sqrt(1000))


@pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
def test_nuts_gives_the_same_shape_and_answer():
    table, prior = bm.simulate(40, seed=1), {"gamma": [3, 3]}
    model = bm.Model(
        response={"family": "binomial", "min_trials": 3},
        covariates={"formula": "CG", "precision": 0.1},
        latent=[{"kind": "ou", "decay": 0.02, "precision": prior}],
    )
    ours = bm.fit(model, table, seed=0)
    nuts = bm.fit(model, table, method="stan", draws=2000, seed=0, threads=1)
    for group in ("posterior", "latent", "sites", "log_likelihood"):
        assert list(nuts[group].data_vars) == list(ours[group].data_vars)
    # An effective 600 draws give a mean to 0.04 standard deviations.
    for name in ours["posterior"].data_vars:
        assert moments(nuts, name) == pytest.approx(
            moments(ours, name), abs=0.2 * moments(ours, name)[1]
        )
    for name in ("delta", "linear_predictor"):
        first, second = (each["latent"][name].to_numpy() for each in (ours, nuts))
        for statistic in (np.mean, np.std):
            miss = statistic(first, axis=(0, 1)) - statistic(second, axis=(0, 1))
            assert (np.abs(miss) < 0.2 * first.std(axis=(0, 1))).all()


@pytest.mark.parametrize("integration", ["eb", "ccd", "grid"])
def test_every_rule_agrees_on_a_nearly_normal_posterior(integration):
    table = bm.simulate(400, latent="ou", iid_precision=1, depth=20, seed=5)
    prior = {"precision": {"gamma": [3, 3]}}
    latent = [{"kind": "ou", "decay": 0.01} | prior, {"kind": "iid"} | prior]
    model = bm.Model(**PAPER.model_dump() | {"latent": latent})
    usual, found = (bm.fit(model, table, integration=i, seed=0) for i in ("auto", integration))
    for name in usual["posterior"].data_vars:
        mean, sd = moments(usual, name)
        assert moments(found, name) == pytest.approx((mean, sd), abs=0.25 * sd)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "exact"}, "unknown method"),
        ({"strategy": "full"}, "belongs to the method 'laplace'"),
        ({"method": "laplace", "strategy": "simple"}, "did you mean 'simplified'"),
        ({"threshold": 50}, "probability above 0 and below 1"),
        ({"threshold": "0.5"}, "probability above 0 and below 1"),
        ({"draws": 0}, "draws must be"),
        ({"draws": 10**9}, "draws must be"),
    ],
)
def test_bad_options(sites, options, message):
    with pytest.raises(bm.InputError, match=message):
        bm.fit(PAPER, sites, **options)


def test_full_laplace_refuses_a_long_region():
    with pytest.raises(bm.InputError, match="use the method 'ep'"):
        bm.fit(PAPER, bm.simulate(5001, seed=0), method="laplace", strategy="full")


@pytest.mark.parametrize("process", ["rw1", "ou"])
def test_intervals_cover_the_truth(process):
    """Over 20 regions the coverage has a standard error of about 0.4%."""
    prior = {"pc": [2, 0.05]}
    model = bm.Model(
        response={"family": "binomial"},
        covariates={"formula": "CHG + CG + CODE"},
        latent=[{"kind": process, "precision": prior}, {"kind": "iid", "precision": prior}],
    )
    covered, imputed = [], []
    for seed in range(20):
        table = bm.simulate(800, latent=process, iid_precision=2, seed=seed)
        table.loc[::3, ["methylated", "total"]] = 0
        found = bm.fit(model, table, draws=4, seed=seed)["sites"]
        truth = table.true_probability.to_numpy()
        covered.append((found["lower"] < truth) & (truth < found["upper"]))
        imputed.append(found["imputed"])
    for among in (np.array(imputed), ~np.array(imputed)):
        assert 0.93 < np.array(covered)[among].mean() < 0.97


@pytest.mark.parametrize(
    ("way", "expected", "within"),
    [
        (WAYS[0], [-8.2, 2.48, 5.25, 6.90], 0.1),  # exact
        (WAYS[1], [-6.885, 2.242, 4.681, 5.402], 0.3),  # R-INLA 22.05.07
        (WAYS[2], [-8.060, 2.468, 5.204, 6.313], 0.3),
    ],
)
def test_the_papers_best_model(real_data, way, expected, within):
    found = bm.fit(PAPER, pd.read_csv(real_data / "data" / "arabidopsis.csv"), seed=0, **way)
    means, sds = np.array([moments(found, name) for name in found["posterior"].data_vars]).T
    exact_sd = np.array([0.53, 0.24, 0.26, 1.9])
    assert (np.abs(means[:4] - expected) < within * exact_sd).all()
    assert means[4:] == pytest.approx([7.66, 1.19] if way else [7.3, 1.04], rel=0.05)
    if way:
        assert "Laplace evidence is about 4" in json.loads(found.attrs["warnings"])[0]
    else:
        assert sds[:4] == pytest.approx(exact_sd, rel=0.1)


@pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
@pytest.mark.parametrize("way", WAYS)
def test_collinear_coefficients_keep_their_sum(sites, way):
    """Each has the prior's width, times a covariate near 10,000; the data fix the sum."""
    terms, few = ["EXPR", "EXPRa", "EXPRg", "EXPRd"], sites.iloc[:60]
    posterior = bm.fit(PAPER.with_terms(terms), few, seed=0, **way)["posterior"]
    drawn = np.array([posterior[name].to_numpy().ravel() for name in terms])
    assert drawn.std(axis=1) == pytest.approx(np.full(4, np.sqrt(1000) / 2), rel=0.1)
    assert (few[terms].to_numpy() @ drawn).std(axis=1).max() < 10


@pytest.mark.parametrize(("n_sites", "methylated"), [(3, 0), (30, 0), (300, 0), (300, 8), (30, 1)])
def test_the_interval_of_a_saturated_region_has_nearly_its_probability(n_sites, methylated):
    """All sites share the intercept, so quadrature gives its posterior. The last has no reads."""
    table = pd.DataFrame({"methylated": methylated, "total": [8] * n_sites})
    table.loc[n_sites] = 0
    model = bm.Model(
        response={"family": "binomial"},
        covariates={"formula": "1", "intercept": {"precision": 0.01}},
    )
    axis = np.linspace(-50, 50, 40_001)
    log_density = n_sites * (methylated * axis - 8 * np.logaddexp(0, axis)) - 0.005 * axis**2
    below = np.cumsum(np.exp(log_density - log_density.max()))
    found = bm.fit(model, table, draws=4, seed=1)["sites"]
    for name, share in (("lower", 0.025), ("upper", 0.975)):
        limit = found[name].values[[0, -1]]
        reached = np.interp(np.log(limit / (1 - limit)), axis, below / below[-1])
        # EP's Gaussian, or a skew-normal with its moments, leaves out over 10% on one side.
        np.testing.assert_allclose(reached, share, atol=0.025)
