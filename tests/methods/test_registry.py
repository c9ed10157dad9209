"""A new method needs its class and its line in the registry, and nothing else."""

import subprocess
import sys
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmeth as bm
from bayesmeth._design.build import prepare
from bayesmeth.methods import METHODS, as_method, method_names
from bayesmeth.methods.base import Method
from bayesmeth.methods.ep import EP

LINE = bm.Model(
    response={"family": "gaussian", "value": "y", "precision": 1},
    covariates={"formula": "a + b", "precision": 1, "intercept": {"precision": 1}},
)
POINTS = pd.DataFrame({"a": [0, 1, 2, 3], "b": [1, -1, 0.5, 2], "y": [0.3, -1, 2, 4]})
SUBSETS = np.array(list(product([False, True], repeat=2)))


def closed_form(x, y):
    return stats.multivariate_normal.logpdf(y, cov=1 + x @ x.T + np.eye(len(y)))


EXPECTED = [closed_form(POINTS[["a", "b"]].to_numpy()[:, held], POINTS["y"]) for held in SUBSETS]


class ClosedForm(Method):
    name, rank = "closed-form", -1

    def estimate(self, problem, rng):
        design = problem.design
        return bm.Estimate(log_evidence=closed_form(design.x, design.value), seconds=0.0)


class OtherEP(EP):
    name, rank = "other-ep", EP.rank - 1


@pytest.fixture
def registered(monkeypatch):
    for method in (ClosedForm(), OtherEP()):
        monkeypatch.setitem(METHODS, method.name, method)


def test_a_new_method_goes_wherever_a_name_does(registered):
    found = bm.evidence(LINE, POINTS, method="closed-form")
    assert (found.method, found.log_evidence) == ("closed-form", pytest.approx(EXPECTED[-1]))
    assert bm.fit(LINE, POINTS, method="other-ep").attrs["method"] == "other-ep"
    with pytest.raises(bm.InputError, match="unknown method 'closed-form'"):
        bm.fit(LINE, POINTS, method="closed-form")

    compared = bm.compare(LINE, POINTS, methods=["ep", "other-ep:grid"])
    assert compared["reference"] == "other-ep:grid"
    np.testing.assert_allclose(compared["log_evidence"], EXPECTED[-1], atol=1e-6)
    errors = bm.accuracy(LINE, POINTS, methods="other-ep, closed-form", replicates=2, seed=1)
    assert errors["reference"] == "closed-form"
    np.testing.assert_allclose(errors["error"], 0, atol=1e-6)
    ranks = bm.calibration(LINE, POINTS, methods="ep:eb, other-ep:eb", replicates=20, seed=1)
    np.testing.assert_array_equal(ranks["rank"][:, 0], ranks["rank"][:, 1])


@pytest.mark.parametrize("name", [*method_names("deterministic"), "exact"])
def test_a_scorer_gives_the_closed_form_of_each_subset(name):
    score = METHODS[name].scorer(prepare(LINE, POINTS))
    np.testing.assert_allclose(score(SUBSETS), EXPECTED, atol=1e-6)


def test_a_failed_or_unconverged_run_is_not_scored():
    class Fragile(Method):
        name = "fragile"

        def estimate(self, problem, rng):
            design = problem.design
            if design.terms == ("a",):
                raise bm.FitError("no mode")
            return bm.Estimate(log_evidence=-1.0, seconds=0.0, converged=design.terms != ("b",))

    scores = Fragile().scorer(prepare(LINE, POINTS))(SUBSETS)
    np.testing.assert_array_equal(scores, [-1, np.nan, np.nan, -1])


@pytest.mark.parametrize("name", ["inla", None, ["ep"]])
def test_an_unknown_method_is_refused(name):
    with pytest.raises(bm.InputError, match="unknown method"):
        as_method(name)


def test_the_help_lists_a_new_method_and_loads_no_numerics():
    script = """
import sys
from bayesmeth.methods import METHODS
METHODS["novel"] = METHODS["ep"]
from bayesmeth._cli import run
for command in ("evidence", "fit", "compare"):
    run([command, "--help"])
assert not {"numpy", "pandas", "numba", "pymc", "pydantic"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("novel") == 3
