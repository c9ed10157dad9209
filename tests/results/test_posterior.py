import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesmeth as bm
from bayesmeth._core.marginals.levels import log_likelihood_without_iid
from bayesmeth._design.build import prepare
from bayesmeth.results import posterior, storage
from tests.backends import reference
from tests.backends.reference import GAMMA, design_for


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
@pytest.mark.parametrize("sd", [0.01, 1.0, 3.0, 8.0])
def test_the_iid_term_is_integrated_out_as_on_a_fine_grid(family, sd):
    sites = pd.DataFrame({"methylated": [0, 0, 3, 5, 2, 900], "total": [3, 200, 7, 5, 900, 1000]})
    design = design_for(family, None, GAMMA, sites.assign(y=np.arange(6.0)), formula="1")
    structured = np.array([-9.0, -2.0, 0.5, 4.0])[None, :, None] + np.zeros(6)
    hyper = {"iid.precision": np.full((1, 4), sd**-2), "response.precision": np.full((1, 4), 2.0)}
    found = log_likelihood_without_iid(design, structured, hyper)

    reach = min(70, 150 * sd**0.5)
    zeta, step = np.linspace(-reach, reach, 30_001, retstep=True)
    for mean, row in zip(structured[0, :, 0], found[0], strict=True):
        terms = reference.log_likelihood(design, {"response.precision": 2.0}, mean + zeta[:, None])
        terms += stats.norm.logpdf(zeta, 0, sd)[:, None]
        np.testing.assert_allclose(row, special.logsumexp(terms, axis=0) + np.log(step), atol=5e-3)


def test_sites_come_back_in_input_order_and_odd_names_survive_saving(tmp_path):
    sites = reference.table().rename(columns={"u": "a/b", "v": "draw"})
    model = bm.Model(
        response={"family": "binomial", "min_trials": 4},
        covariates={"formula": "`a/b` + draw"},
        latent=[{"kind": "ou", "by": "chrom"}],
    )
    design, rng = prepare(model, sites), np.random.default_rng(0)
    intercept, coefficients, theta = rng.normal(size=(2, 200)), *rng.normal(size=(2, 2, 200, 2))
    parameters = posterior.name_parameters(design, intercept, coefficients, theta)
    predictor = design.x[:, 0] + 0.1 * intercept[..., None]
    pointwise = design.log_likelihood(predictor[..., design.fitted], parameters)
    fit = posterior.build_posterior(
        design,
        parameters,
        posterior.SiteDraws(predictor[..., :0], 0 * predictor, predictor, predictor, pointwise),
        posterior.summarise_sites(design, predictor, 0.6),
        method="pymc",
        engine="pymc",
        seed=3,
        settings={},
    )
    storage.save(fit, tmp_path / "fit.nc")
    fit = bm.load(tmp_path / "fit.nc")

    names = ["Intercept", "a\N{DIVISION SLASH}b", "draw_", "ou.precision", "ou.decay"]
    assert list(az.summary(fit).index) == names
    level = special.expit(sites["a/b"].to_numpy() + 0.1 * intercept.reshape(-1, 1))
    np.testing.assert_allclose(fit["sites"]["mean"], level.mean(axis=0))
    np.testing.assert_allclose(fit["sites"]["upper"], np.quantile(level, 0.975, axis=0))
    np.testing.assert_allclose(fit["sites"]["p_methylated"], (level > 0.6).mean(axis=0))
    np.testing.assert_allclose(fit["sites"]["naive"], sites.methylated / sites.total)
    fitted = (sites.total >= 4).to_numpy()
    np.testing.assert_array_equal(fit["observed_data"]["y"], sites.methylated[fitted])
    expected = stats.binom.logpmf(sites.methylated, sites.total, level)[:, fitted]
    np.testing.assert_allclose(fit["log_likelihood"]["y"].values.reshape(400, -1), expected)
    assert az.loo(fit, pointwise=True).pareto_k.shape == (fitted.sum(),)
