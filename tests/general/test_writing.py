"""Models written as formulas, and the mistakes that general models allow."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayesmeth as bm
from bayesmeth._design.build import prepare
from bayesmeth.extend import Family, Process, register
from docs.hooks import BLOCK
from tests.docs.test_examples import PAGES
from tests.general import dense
from tests.general.test_solvers import covariates, families, terms

COUNTS = {"family": "poisson", "value": "y"}


def iid(name, group, times=()):
    return {"kind": "iid", "name": name, "group": group, "times": list(times)}


@pytest.mark.parametrize(
    ("right", "covariates", "latent"),
    [
        ("1", {}, []),
        (
            "x + (1 | herd) + rw2(t)",
            {"formula": "x"},
            [iid("herd", "herd"), {"kind": "rw2", "over": "t"}],
        ),
        ("(x | g)", {}, [iid("g", "g", ["1", "x"])]),
        ("(1 + x + log(z) | g)", {}, [iid("g", "g", ["1", "x", "log(z)"])]),
        ("(x || g)", {}, [iid("g", "g"), iid("g_x", "g", ["x"])]),
        ("(0 + x | g) + (x - 1 | h)", {}, [iid("g_x", "g", ["x"]), iid("h_x", "h", ["x"])]),
        ("(x:z | g)", {}, [iid("g", "g", ["1", "x * z"])]),
        ("(1 | a/b)", {}, [iid("a", "a"), iid("a:b", ["a", "b"])]),
        ("(1|a:`b c`)", {}, [iid("a:b_c", ["a", "b c"])]),
        ("(a + b):(c + d) + I(a | b)", {"formula": "(a + b):(c + d) + I(a | b)"}, []),
        ("offset(log(t)) + x + offset(z)", {"formula": "x", "offset": "log(t) + z"}, []),
        ("offset(`log t`) + iid()", {"offset": "log t"}, [{"kind": "iid"}]),
        (
            "ar(t, order=2, by=[a, 'b c']) + rw1(day, cyclic=TRUE, precision={'pc': [1, 0.1]})",
            {},
            [
                {"kind": "ar", "over": "t", "order": 2, "by": ["a", "b c"]},
                {"kind": "rw1", "over": "day", "cyclic": True, "precision": {"pc": [1, 0.1]}},
            ],
        ),
        (
            "ou(t) + ou(s)",
            {},
            [
                {"kind": "ou", "name": "ou_t", "over": "t"},
                {"kind": "ou", "name": "ou_s", "over": "s"},
            ],
        ),
    ],
)
def test_a_formula_builds_the_same_spec(right, covariates, latent):
    model = bm.Model(f"y ~ {right}", family="poisson")
    assert model == bm.Model(response=COUNTS, covariates=covariates, latent=latent)
    assert bm.Model.from_toml(model.to_toml()) == model


@pytest.mark.parametrize(
    ("left", "keys"),
    [
        ("cbind(s, f)", {"failures": "f"}),
        ("cbind(s, n - s)", {"trials": "n"}),
        ("p(s, 12)", {"trials": 12}),
        ("s", {"trials": 1}),
    ],
)
def test_binomial_counts(left, keys):
    model = bm.Model(f"{left} ~ 1", family="binomial", link="probit")
    assert model == bm.Model(
        response={"family": "binomial", "successes": "s", "link": "probit"} | keys
    )


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("x + z", {}, "write the response, a ~"),
        ("log(y) ~ x", {}, "the response must be a column"),
        ("cbind(s, f) ~ x", {}, 'add family="binomial"'),
        ("y ~ x + 1 | g", {}, "brackets of its own"),
        ("y ~ (1 | g", {}, "brackets do not match"),
        ("y ~ (0 | g)", {}, "has no effect"),
        ("y ~ 0 + x", {}, "every model has an intercept"),
        ("y ~ (1 | g) + (1 | g)", {}, "'g_1' and 'g_2' have the same shape"),
        ("y ~ (1 | g)", {"priors": {"h": 1}}, "no latent term is called 'h'"),
        ("y ~ x", {"family": "poison"}, "did you mean 'poisson'"),
        ("y ~ x", {"link": "probit"}, "not a key of gaussian"),
        ("y ~ x", {"covariates": {"formula": "z"}}, "formula is given twice"),
        ("y ~ rw1(t, by=__import__('os').abort())", {}, "an argument must be a column"),
        ("y ~ (__import__('os').abort() | g)", {}, "cannot read the formula"),
        ("y ~ rw2(t, times=[a, b])", {}, "rw2 takes one column"),
        ("y ~ seasonal(t)", {}, "period: missing"),
        ("y ~ iid(times=[a, b])", {}, "need a group"),
        ("y ~ (x | g)", {"priors": {"g": {"wishart": [1, 1]}}}, "df above 1"),
        ("y ~ x", {"sd": "s", "precision": 2}, "keep one"),
        ("y ~ x", {"family": "binomial", "error_rates": [0.6, 0.5]}, "less than 1"),
        ("y ~ x", {"covariates": {"mean": {"z": 1}}}, "not a term of the formula"),
        ("y ~ x", {"covariates": {"intercept": {"mean": 1}}}, "which may have a mean"),
    ],
)
def test_a_mistake_in_a_model_is_named(formula, keywords, message):
    with pytest.raises(bm.InputError, match=message):
        bm.Model(formula, **keywords)


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ rw2(u)", {}, "the term 'rw2' needs whole numbers in 'u'.*use ou or matern32"),
        ("y ~ rw2(h, cyclic=True)", {}, "the term 'rw2' needs a cycle of at least 5"),
        ("y ~ seasonal(far, period=12)", {}, "the term 'seasonal' takes a step at each of"),
        ("y ~ (1 | one)", {}, "the term 'one' has one level.*remove the term"),
        ("y ~ (0 + I(one - 1) | g)", {}, "is 0 at every fitted site"),
        ("y ~ (side | g)", {}, "'side' is a factor.*write side == \"-\""),
        ("y ~ (1 | herd)", {}, "no column 'herd' .the model's latent.group"),
        ("y ~ offset(log(u))", {}, "log.u. is nan"),
        ("y ~ offset(exposure)", {}, "no column 'exposure' .the model's covariates.offset"),
        ("y ~ 1", {"sd": "u"}, "give a positive standard deviation"),
        ("methylated ~ 1", {"family": "binomial"}, "is above trials .1.; raise it"),
        ("any ~ 1", {"family": "beta-binomial"}, "single trials say nothing"),
        ("any ~ 1", {"family": "binomial", "error_rates": [0.1, 0]}, "flat intercept has no post"),
    ],
)
def test_what_these_data_cannot_identify_is_refused(formula, keywords, message):
    sites = dense.table().assign(one=1, far=lambda rows: 10**6 * rows["pos"])
    with pytest.raises(bm.InputError, match=message):
        prepare(bm.Model(formula, **keywords), sites)


@settings(max_examples=50, deadline=None)
@given(families, terms, covariates)
def test_any_model_survives_toml_and_its_repr(family, terms, covariates):
    model = bm.Model(**dense.tables(family, terms, covariates))
    assert bm.Model.from_toml(model.to_toml()) == model == eval(repr(model), {"Model": bm.Model})
    assert model.with_terms(model.covariates.formula) == model


PIECES = [*"y~+()|,=:/-10`[]'x ", "||", "rw2(", "cbind(", "offset(", "iid(", "by", "name"]


@settings(max_examples=300, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=12), st.sampled_from(["", "y ~ ", "y ~ ("]))
def test_any_text_is_a_model_or_an_input_error(pieces, start):
    try:
        model = bm.Model(start + "".join(pieces), family="binomial")
    except bm.InputError:
        return
    assert bm.Model.from_toml(model.to_toml()) == model


def test_register_refuses_what_could_not_run():
    with pytest.raises(bm.InputError, match="'ou' is built in"):
        register("ou")
    with pytest.raises(bm.InputError, match="lacks derivatives and log_kernel"):
        register("mine")(type("Mine", (Family,), {"__module__": __name__}))
    with pytest.raises(bm.InputError, match="lacks conditionals"):
        register("mine")(type("Mine", (Process,), {"__module__": __name__}))


def test_the_manuals_own_family_and_term_give_their_dense_evidence(own_registries):
    names = {"__name__": "example"}
    for _, code in BLOCK.findall(PAGES["docs/how-to/extending.md"]):
        exec(code.partition("\n\n\nrows =")[0].partition("\n\n\nsmooth =")[0], names)
    sites = pd.DataFrame({"t": [3, 1, 2, 9, 5], "y": [0.3, -1, 0.2, 2.5, 1.4]})
    prior = {"intercept": {"precision": 1}}

    model = bm.Model("y ~ 1", family="logistic", rate=2, covariates=prior)
    grid = np.linspace(-8, 8, 4001)
    density = stats.logistic.pdf(sites["y"], grid[:, None], 0.5).prod(axis=1) * stats.norm.pdf(grid)
    found = bm.evidence(model, sites, method="ep-corrected").log_evidence
    assert found == pytest.approx(np.log(np.trapezoid(density, grid)), abs=0.01)

    model = bm.Model("y ~ rw3(t, precision=4)", precision=2, covariates=prior)
    differences = [np.diff(np.eye(5), min(k, 3), axis=0)[max(k - 3, 0)] for k in range(5)]
    root = np.linalg.inv(differences) * np.sqrt([100, 1, 0.01, 0.25, 0.25])
    y, covariance = sites.sort_values("t")["y"], root @ root.T + 1 + np.eye(5) / 2
    expected = stats.multivariate_normal.logpdf(y, cov=covariance)
    assert bm.evidence(model, sites).log_evidence == pytest.approx(expected)
