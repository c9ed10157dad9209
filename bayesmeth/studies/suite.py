"""Problems whose evidence is known without this package.

A generated problem has a closed form, which is worked out here from dense matrices. The others were
computed once, in closed form, by quadrature or by importance sampling, to the error given.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayesmeth._arguments import one_of
from bayesmeth._errors import InputError
from bayesmeth.io.paper import load_paper_data
from bayesmeth.io.published import benchmark_table
from bayesmeth.model.spec import Model, as_model


class Benchmark(NamedTuple):
    model: Model | Callable[[pd.DataFrame], Any]  # or what makes a PyMC model of the table
    table: Callable[[], pd.DataFrame]
    reference: float
    se: float = 0.0


def _model(formula: str, family: str, variance: float = 0, mean: float = 0, **more: Any) -> Model:
    """With this variance and mean for all coefficients and the intercept."""
    if variance:
        prior = {"mean": mean, "precision": 1 / variance}
        more["covariates"] = prior | {"intercept": prior}
    return Model(formula, family=family, **more)


def _gamma(shape: float, rate: float) -> dict[str, list[float]]:
    return {"gamma": [shape, rate]}


def _generated() -> dict[str, Benchmark]:
    rng, n = np.random.default_rng(2016), 40
    x, t, group = rng.standard_normal((n, 3)), np.cumsum(rng.integers(1, 9, n)), np.arange(n) % 8
    table = pd.DataFrame(x, columns=["a", "b", "c"]).assign(t=t, group=group)
    linear, ones = 4 * (1 + x @ x.T), np.eye(n)

    def normal(terms: str, covariance: Any, **more: Any) -> Benchmark:
        y = np.linalg.cholesky(whole := linear + covariance + ones) @ rng.standard_normal(n)
        model = _model(f"y ~ a + b + c{terms}", "gaussian", 4, precision=1, **more)
        return Benchmark(
            model, partial(table.assign, y=y), stats.multivariate_normal.logpdf(y, cov=whole)
        )

    found = {
        "linear": normal("", 0),
        "groups": normal(" + (1 | group)", (group[:, None] == group) / 2, priors={"group": 2}),
        "ou": normal(" + ou(t, decay=0.1)", np.exp(-0.1 * abs(t[:, None] - t)), priors={"ou": 1}),
    }
    # The intercept is held at 0, and a Gamma prior on the precision makes y Student.
    y, held = rng.standard_normal(n) / 2, {"intercept": {"precision": 1e8}}
    unknown = Model("y ~ 1", precision=_gamma(2, 1), covariates=held)
    reference = stats.multivariate_t.logpdf(y, shape=ones / 2, df=4)
    found["variance"] = Benchmark(unknown, partial(table.assign, y=y), reference)
    # Under a probit link and a standard normal intercept, the probability is uniform.
    uniform, counts = _model("p(y, n) ~ 1", "binomial", 1, link="probit"), {"y": [3], "n": [40]}
    return found | {"proportion": Benchmark(uniform, partial(pd.DataFrame, counts), -np.log(41))}


def _conjugate_line(column: str, table: pd.DataFrame) -> Any:
    import pymc as pm

    x = (table[column] - table[column].mean()).to_numpy(float)
    with pm.Model() as model:
        precision = pm.Gamma("precision", 3, 180_000)
        level = pm.Normal("level", 3000, tau=np.float64(0.06) * precision)
        slope = pm.Normal("slope", 185, tau=6 * precision)
        pm.Normal("y", level + slope * x, tau=precision, observed=table["y"].to_numpy(float))
    return model


def _clutches(table: pd.DataFrame) -> Any:
    """The variance s has the density 1 / (1 + s)^2, so s / (1 + s) is uniform."""
    import pymc as pm

    clutch, levels = pd.factorize(table["clutch"])
    with pm.Model() as model:
        share, line = pm.Uniform("share"), pm.Normal("line", 0, np.sqrt(10.0), shape=2)
        effects = pm.math.sqrt(share / (1 - share)) * pm.Normal("z", shape=len(levels))
        eta = line[0] + line[1] * table["x"].to_numpy(float) + effects[clutch]
        pm.Bernoulli("y", pm.math.invprobit(eta), observed=table["y"].to_numpy(int))
    return model


def _five_counts(source: str) -> pd.DataFrame:
    """The count before treatment is an observation too."""
    table = benchmark_table(source).query("subject != 49")
    before = table[table["visit"] == 1].assign(y=lambda rows: rows["base"], post=0, t=8)
    return pd.concat([before, table.assign(post=1, t=2)], ignore_index=True)


def _published() -> dict[str, Benchmark]:
    pc, pima = {"pc": [1, 0.01]}, "y ~ scale(npreg) + scale(glu) + scale(bmi) + scale(ped)"
    nodal, quine = "y ~ log(acid) + xray + size", "Days ~ Eth + Sex + Age + Lrn"
    seeds, aged = "p(r, n) ~ x1 * x2 + (1 | plate)", f"{pima} + scale(age)"
    cbpp = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
    seizures = "y ~ log(base / 4) * trt + log(age) + v4 + (1 | subject)"
    slopes = _model(
        "y ~ trt * post + offset(log(t)) + (post | subject)",
        "poisson",
        100,
        priors={"subject": {"wishart": [4, 1]}},
    )
    prior = {"mean": 185, "precision": 1e-4, "intercept": {"mean": 3000, "precision": 1e-6}}
    line = partial(Model, precision=_gamma(3, 180_000), covariates=prior)
    cyclic = Model(
        "p(y, n) ~ rw2(time, cyclic=True)", family="binomial", priors={"rw2": _gamma(1, 1e-4)}
    )
    seasons = Model(
        "root ~ belt + rw2(time, start_sd=1) + seasonal(time, period=12)",
        precision=_gamma(4, 4),
        priors={"rw2": _gamma(1, 5e-4), "seasonal": _gamma(1, 0.1)},
    )
    schools = _model(
        "y ~ (1 | school)", "gaussian", 25, sd="sd", priors={"school": {"half_cauchy": 5}}
    )
    rows: dict[str, tuple[Any, ...]] = {
        "1a": ("pima", _model(pima, "binomial", 100), -257.233, 0.002),
        "1b": ("pima", _model(aged, "binomial", 100), -259.859, 0.002),
        "1c": ("pima", _model(pima, "binomial", 1), -247.304, 0.002),
        "1d": ("pima", _model(aged, "binomial", 1), -247.562, 0.002),
        "2a": ("radiata", partial(_conjugate_line, "x"), -310.1283),
        "2b": ("radiata", partial(_conjugate_line, "z"), -301.7046),
        "2c-x": ("radiata", line("y ~ center(x)"), -309.561),
        "2c-z": ("radiata", line("y ~ center(z)"), -301.487),
        "3a": ("nodal", _model(nodal, "binomial", 25, 0.75, link="probit"), -34.550, 0.001),
        "3c": ("nodal", _model(nodal, "binomial", 25), -32.647, 0.001),
        "4a": ("turtles", _model("y ~ x", "binomial", 10, link="probit"), -156.477, 0.001),
        "4b": ("turtles", _clutches, -156.719, 0.001),
        "5a": ("seeds", _model(seeds, "binomial"), -71.961, 0.001),
        "5b": (
            "seeds",
            _model(seeds, "binomial", 1e6, priors={"plate": _gamma(1e-3, 1e-3)}),
            -93.862,
            0.001,
        ),
        "6": ("cbpp", _model(cbpp, "binomial", 100, priors={"herd": pc}), -108.234, 0.001),
        "7a": (
            "epilepsy",
            _model(seizures, "poisson", 100, priors={"subject": pc}),
            -694.236,
            0.003,
        ),
        "7c": ("epilepsy-geepack", slopes, -915.321, 0.005),
        "7c-inla": ("epilepsy", slopes, -914.817, 0.005),
        "8a": ("tokyo", _model("p(y, n) ~ rw1(time)", "binomial"), -323.252, 0.003),
        "8c": ("tokyo", cyclic, -322.387, 0.002),
        "9a": ("drivers", Model("root ~ belt + C(month) + rw1(time)"), -415.802),
        "9b": ("drivers", seasons, -399.762),
        "10a": ("nile", Model("flow ~ rw1(year)"), -668.045),
        "11": ("schools", schools, -31.311),
        "12a": (
            "quine",
            _model(quine, "negative-binomial", 100, size=_gamma(1, 0.1)),
            -578.839,
            0.001,
        ),
        "12b": (
            "quine",
            _model(f"{quine} + iid()", "poisson", 100, priors={"iid": pc}),
            -585.325,
            0.005,
        ),
    }
    return {
        name: Benchmark(
            model, partial(_five_counts if model is slopes else benchmark_table, source), *known
        )
        for name, (source, model, *known) in rows.items()
    }


def chosen(names: str | Iterable[str] | None) -> dict[str, Benchmark]:
    """From a list, or from text with commas. A name may be that of a group, or None for all."""
    toy = Benchmark(
        as_model("toy"),
        partial(pd.DataFrame, {"y": [2]}),
        stats.norm.logpdf(2, 0, np.hypot(1, 1000)),
    )
    best = Benchmark(
        as_model("paper").with_terms("CHG + CG + CODE"), load_paper_data, -695.17, 0.02
    )
    groups = {"generated": _generated(), "published": _published()}
    every = {"toy": toy, "paper": best} | groups["generated"] | groups["published"]
    if not isinstance(names, Iterable | None):
        raise InputError(f"names must list benchmarks, such as ['toy', '1a'], not {names!r:.60}")
    found: dict[str, Benchmark] = {}
    for name in names.split(",") if isinstance(names, str) else names or every:
        one_of("benchmark", name := str(name).strip(), [*every, *groups])
        found |= groups.get(name) or {name: every[name]}
    return found
