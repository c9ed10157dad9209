"""The evaluator at fixed hyperparameters, against dense matrices and closed forms."""

import re

import llvmlite.binding as llvm
import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesmeth as bm
from bayesmeth._core import elementary, laplace
from bayesmeth._core.engine import Engine
from bayesmeth._core.lanes import lanes
from bayesmeth._design.build import prepare
from tests.backends import reference
from tests.backends.reference import GAMMA, PC
from tests.core import dense

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
PROCESSES = {
    "none": None,
    "rw1": {"kind": "rw1", "over": "pos", "precision": GAMMA},
    "ou": {"kind": "ou", "over": "pos", "precision": PC},
    **{f"ar{k}": {"kind": "ar", "order": k, "over": "pos", "precision": GAMMA} for k in (1, 2, 3)},
}


def assert_matches_dense(design, theta, tolerance=1e-6):
    expected = [dense.laplace(design, point) for point in theta]
    np.testing.assert_allclose(
        Engine(design).log_density(theta, 1e-10), expected, atol=tolerance, rtol=2e-8
    )


@pytest.mark.parametrize("iid", [None, PC], ids=["smooth", "iid"])
@pytest.mark.parametrize("process", PROCESSES)
@pytest.mark.parametrize("family", reference.RESPONSES)
def test_every_family_and_process_matches_dense_matrices(family, process, iid):
    intercept = {"precision": 0.1} if iid else "flat"
    design = reference.design_for(
        family, PROCESSES[process], iid, reference.table(75), precision=GAMMA, intercept=intercept
    )
    d = len(Engine(design).free)
    assert_matches_dense(design, np.random.default_rng(1).normal(size=(11, d)))


@given(st.integers(1, 70), st.integers(0, 9), st.integers(0, 1000))
def test_any_number_of_sites_and_columns_matches_dense_matrices(n, p, seed):
    rng = np.random.default_rng(seed)
    columns = {f"x{j}": rng.normal(size=n) for j in range(p)}
    sites = dense.counts(rng.normal(size=n), 6, seed, **columns)
    sites.loc[0, ["methylated", "total"]] = 2, 5  # a flat intercept needs both outcomes
    design = prepare(dense.model(" + ".join(columns) or "1"), sites)
    assert_matches_dense(design, rng.uniform(-2, 10, size=(2, 2)), 1e-5)


def awkward(case):
    rng = np.random.default_rng(3)
    u = rng.integers(0, 2, 60).astype(float)
    sites = dense.counts(rng.normal(size=60), 35_000 if case == "deep" else 8, 3, u=u, v=1 - u / 3)
    if case == "separated":
        sites["methylated"] = sites["total"] * u.astype(int)
    elif case in ("constant", "duplicated"):
        sites["v"] = 2.0 if case == "constant" else u
    elif case == "one site":
        sites = sites[:1].assign(methylated=1, total=3)
    return sites


@pytest.mark.parametrize("case", ["separated", "constant", "duplicated", "deep", "one site"])
def test_awkward_data_get_the_right_answer(case):
    model, sites = dense.model("u + v"), awkward(case)
    assert_matches_dense(prepare(model, sites), np.array([[2.0, 0.0], [9.0, 9.0]]), 1e-5)
    by_grid = bm.evidence(model, sites, integration="grid").log_evidence
    assert bm.evidence(model, sites).log_evidence == pytest.approx(by_grid, abs=0.05)


@pytest.mark.parametrize("method", ["laplace", "ep"])
def test_separation_is_warned_of(method):
    def said(case):
        found = bm.evidence(dense.model("u"), awkward(case), method=method)
        return any("one side" in note for note in found.diagnostics["warnings"])

    assert said("separated") and not said("plain")


def test_counts_that_are_all_zero_need_a_proper_intercept():
    sites = awkward("plain").assign(methylated=0)
    with pytest.raises((bm.InputError, bm.FitError), match="intercept"):
        bm.evidence(dense.model("u"), sites)
    proper = reference.design_for(
        "binomial", PROCESSES["rw1"], GAMMA, sites.assign(chrom=1), intercept={"precision": 0.01}
    )
    assert_matches_dense(proper, np.array([[1.0, 1.0]]))


@pytest.mark.parametrize("prior_sd", [1000, 10, 0.1])
def test_the_toy_matches_its_closed_form(prior_sd):
    model = bm.Model(
        response={"family": "gaussian", "value": "y", "precision": 1.0},
        covariates={"formula": "1", "intercept": {"precision": prior_sd**-2}},
    )
    found = bm.evidence(model, pd.DataFrame({"y": [2.0]})).log_evidence
    assert found == pytest.approx(stats.norm.logpdf(2, 0, np.hypot(1, prior_sd)), abs=1e-8)


@numba.njit
def exp_and_log(values, out):
    for t in range(len(values)):
        lanes(out)[t, 0] = elementary.exp(lanes(values)[t])
        lanes(out)[t, 1] = elementary.log(lanes(out)[t, 0])


def test_exp_and_log_match_the_c_library_in_vector_instructions():
    values, out = np.linspace(-690, 690, 8000).reshape(-1, 8), np.empty((1000, 2, 8))
    exp_and_log(values, out)
    np.testing.assert_allclose(out[:, 0], np.exp(values), rtol=2e-13)
    np.testing.assert_allclose(out[:, 1], np.log(out[:, 0]), rtol=1e-14, atol=1e-15)
    packed = r"\.2d" if re.match("aarch64|arm64", llvm.get_default_triple()) else "mulpd"
    assert len(re.findall(packed, exp_and_log.inspect_asm(exp_and_log.signatures[0]))) > 5


@pytest.mark.parametrize("tolerance", [0.02, 0.2])
@pytest.mark.parametrize("case", ["plain", "separated", "nearly collinear"])
def test_single_precision_keeps_its_tolerance_or_gives_way(case, tolerance):
    sites = awkward(case)
    if case == "nearly collinear":  # once the walk has taken up the step in u
        sites["u"] = 100.0 * (np.arange(60) > 30)
        sites["v"] = sites["u"] * (1 + np.arange(60) % 2)
        sites.loc[31:, "pos"] += 10**9
    design = prepare(dense.model("u + v"), sites)
    engine, theta = Engine(design), np.random.default_rng(1).normal(1, 0.5, (12, 2))
    found = engine._from_cold()(theta, tolerance)
    assert (engine.single.state[0] == laplace.DOUBLE_ONLY) == (case == "nearly collinear")
    np.testing.assert_allclose(found, Engine(design).log_density(theta, 1e-9), atol=1.5 * tolerance)
