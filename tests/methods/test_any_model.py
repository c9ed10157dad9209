"""`evidence_of`, on PyMC models and Stan programs whose evidence has a closed form."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytest
import stanli
from scipy import special, stats

import bayesmeth as bm
from bayesmeth.problems.stan_program import read_program, with_constants
from bayesmeth.studies.suite import chosen
from tests.methods.test_estimators import PriorSampling

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
COUNTS, ALPHA, Y = np.array([3, 9, 1]), np.array([1.0, 2.0, 0.5]), np.array([-0.4, 0.9])
# Given Y, the two means are independent normals of variance 1 / 2 about Y / 2.
ORDERED = stats.norm.logpdf(Y, 0, 2**0.5).sum() + stats.norm.logcdf(np.diff(Y)[0] / 2) + np.log(2)
BOUNDED = stats.betabinom.logpmf(7, 20, 2, 3) + stats.nbinom.logpmf(4, 2, 0.5 / 1.5)
SIMPLEX = stats.dirichlet_multinomial.logpmf(COUNTS, ALPHA, COUNTS.sum())
PROGRAM = """
data { array[3] int counts; vector[3] alpha; vector[2] y; }
parameters {
  real<lower=0, upper=1> p;
  real<lower=0> rate;  // a ~ in a comment
  simplex[3] shares;
  ordered[2] means;
}
model {
  p ~ beta(2, 3); 7 ~ binomial(20, p);
  target += gamma_lupdf(rate | 2, 0.5);
  if (rate > 0) 4 ~ poisson(rate);
  shares ~ dirichlet(alpha);
  counts ~ multinomial(shares);
  means ~ std_normal();
  for (k in 1:2) y[k] ~ normal(means[k], 1);
  target += lgamma(3);
}
"""
DATA = {"counts": COUNTS, "alpha": ALPHA, "y": Y}


@pytest.fixture
def uncompiled():
    """Compiling takes longer than these few evaluations do."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def close(found, reference):
    return found.converged and abs(found.log_evidence - reference) < 4 * found.se + 1e-3 < 0.6


def constrained(ordered=True):
    with pm.Model() as model:
        pm.Binomial("k", 20, pm.Beta("p", 2, 3), observed=7)
        pm.Poisson("m", pm.Gamma("rate", 2, 0.5), observed=4)
        pm.Multinomial("counts", COUNTS.sum(), pm.Dirichlet("shares", ALPHA), observed=COUNTS)
        if ordered:
            means = pm.Normal(
                "means", shape=2, transform=pm.distributions.transforms.ordered, initval=Y
            )
            pm.Normal("y", means, observed=Y)
            pm.Potential("orders", pm.math.constant(np.log(2)))
    return model


@pytest.fixture(scope="module")
def draws():
    """Of the posterior, made without any sampler of Markov chains."""
    rng, shape = np.random.default_rng(1), (2, 2000)
    means = rng.normal(Y / 2, 0.5**0.5, (9000, 2))
    return {
        "p": rng.beta(9, 16, shape),
        "rate": rng.gamma(6, 1 / 1.5, shape),
        "shares": rng.dirichlet(ALPHA + COUNTS, shape),
        "means": means[means[:, 0] < means[:, 1]][:4000].reshape(*shape, 2),
    }


@pytest.mark.parametrize("method", ["bridge", "importance", "chib-jeliazkov"])
def test_bounded_simplex_and_ordered_parameters_from_given_draws(method, draws, uncompiled):
    for model, data in ((constrained(), None), (PROGRAM, DATA)):
        found = bm.evidence_of(model, draws, data=data, method=method, seed=1)
        assert close(found, BOUNDED + SIMPLEX + ORDERED) and not found.diagnostics["warnings"]


def test_a_stan_file_with_an_include_from_its_own_draws(tmp_path):
    head, rest = PROGRAM.split("parameters", 1)
    (tmp_path / "data.stan").write_text(head)
    (tmp_path / "model.stan").write_text(f'#include "data.stan"\nparameters{rest}')
    found = bm.evidence_of(tmp_path / "model.stan", data=DATA, seed=1)
    assert close(found, BOUNDED + SIMPLEX + ORDERED)
    found.to_netcdf(tmp_path / "found.nc")
    assert bm.load(tmp_path / "found.nc").log_evidence == found.log_evidence


def test_a_pymc_model_from_its_prior(uncompiled):
    model = constrained(ordered=False)
    found = bm.evidence_of(model, method=PriorSampling(10_000), seed=1)
    assert close(found, BOUNDED + SIMPLEX)
    with pytest.raises(bm.InputError, match="'means', which cuts its prior short"):
        bm.evidence_of(constrained(), method="nested")


@pytest.mark.parametrize(
    ("statement", "expected"),
    [
        ("s ~ normal(1, 2) T[0, ];", stats.truncnorm.logpdf(1, -0.5, np.inf, 1, 2)),
        (
            "for (i in 1:2) if (i > 1) s ~ cauchy(0, 2); else { 2 ~ poisson(s); }",
            stats.cauchy.logpdf(1, 0, 2) + stats.poisson.logpmf(2, 1),
        ),
        ("{1.5, 2.5} ~ normal(s, 3); /* s ~ x(); */", stats.norm.logpdf([1.5, 2.5], 1, 3).sum()),
        ("3 ~ mine(s); 1 ~ bernoulli_logit(s);", stats.poisson.logpmf(3, 1) + special.log_expit(1)),
    ],
)
def test_every_form_of_statement_keeps_its_constants(statement, expected, tmp_path):
    program = (
        "functions { real mine_lpmf(int y, real m) { return poisson_lupmf(y | m); } } "
        f"parameters {{ real<lower=0> s; }} model {{ {statement} }}"
    )
    model = stanli.Model(stan_code=with_constants(read_program(program, tmp_path)), data={})
    assert model.log_prob_grad(np.zeros(1))[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("declared", "prior", "note"),
    [
        ("real<lower=0> m;", "m ~ normal(0, 1);", "constraint on 'm'"),
        ("real m;", "", "give 'm' a prior"),
    ],
)
def test_a_prior_that_stan_does_not_normalise_brings_a_warning(declared, prior, note):
    with pytest.warns(bm.BayesmethWarning) as caught:
        bm.evidence_of(f"parameters {{ {declared} }} model {{ {prior} 1 ~ normal(m, 1); }}", seed=1)
    assert any(note in str(each.message) for each in caught)


def test_what_cannot_be_integrated_is_refused(draws, uncompiled):
    with pm.Model() as discrete:
        pm.Poisson("k", 2)
    for model, options, message in [
        (discrete, {}, "discrete parameters 'k'"),
        (constrained(), {"idata": {"p": draws["p"]}}, "lack 'rate'"),
        (constrained(), {"idata": draws | {"p": draws["rate"]}}, "outside the model's support"),
        (constrained(), {"method": "ep"}, "needs a bayesmeth Model"),
        (PROGRAM, {"data": {}}, "counts"),
        (PROGRAM, {"data": DATA, "method": "smc"}, "prior from the likelihood"),
        ("model { x ~ ; }", {}, "cannot be used"),
        ("missing.stan", {}, "cannot read"),
        (3, {}, "give a pymc.Model"),
    ]:
        with pytest.raises(bm.InputError, match=message):
            bm.evidence_of(model, **options)


def conjugate_draws(table, column, rng):
    """Of the normal-gamma posterior of the radiata pines' line."""
    x = np.column_stack([np.ones(len(table)), table[column] - table[column].mean()])
    y, prior, centre = table["y"].to_numpy(float), np.diag([0.06, 6]), np.array([3000, 185])
    mean = np.linalg.solve(whole := prior + x.T @ x, prior @ centre + x.T @ y)
    rate = 180_000 + (y @ y + centre @ prior @ centre - mean @ whole @ mean) / 2
    precision = rng.gamma(3 + len(y) / 2, 1 / rate, (2, 1000))
    line = mean + rng.normal(size=(2, 1000, 2)) / np.sqrt(precision[..., None] * whole.diagonal())
    return {"precision": precision, "level": line[..., 0], "slope": line[..., 1]}


def test_the_published_bayes_factor_of_two_lines(real_data, uncompiled):
    rng, found = np.random.default_rng(1), []
    for row, column in zip(chosen("2b,2a").values(), "zx", strict=True):
        draws = conjugate_draws(table := row.table(), column, rng)
        found.append(bm.evidence_of(row.model(table), draws, seed=len(found)))
        assert close(found[-1], row.reference)
    factor = bm.bayes_factor(*found)
    assert abs(factor.log_bayes_factor - 8.4237) < 4 * factor.se


def test_the_turtles_from_their_own_draws(real_data):
    row = chosen("4b")["4b"]
    assert close(bm.evidence_of(row.model(row.table()), draws=2000, seed=1), row.reference)


def test_the_errors_of_probabilities_are_those_of_a_simulation(draws):
    one = bm.evidence_of(PROGRAM, draws, data=DATA, seed=1)
    values, se, prior = np.array([-1.0, 0.0, -0.5]), np.array([0.02, 0.05, 0.01]), [1, 2, 3]
    table = bm.model_probabilities(
        [replace(one, log_evidence=v, se=s) for v, s in zip(values, se, strict=True)], prior
    )
    noisy = np.random.default_rng(1).normal(values, se, (40_000, 3))
    shares = special.softmax(noisy + np.log(prior), axis=1)
    np.testing.assert_allclose(table.probability, shares.mean(axis=0), atol=1e-3)
    np.testing.assert_allclose(table.probability_se, shares.std(axis=0), rtol=0.02)
    np.testing.assert_allclose(
        table.log_bayes_factor_se, (noisy - noisy[:, :1]).std(axis=0), rtol=0.02
    )
