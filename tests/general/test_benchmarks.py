"""The published test problems of validation/benchmarks.py."""

import pytest

import bayesmeth as bm
from validation.benchmarks import ROWS, TOLERANCE, problem

pytestmark = pytest.mark.usefixtures("real_data")


@pytest.mark.parametrize("name", ROWS)
def test_corrected_ep_and_exact_give_the_reference(name):
    model, table, reference = problem(name)
    assert bm.Model.from_toml(model.to_toml()) == model
    found = bm.evidence(model, table, method="ep-corrected")
    assert found.converged and abs(found.log_evidence - reference) < TOLERANCE
    exact = bm.evidence(model, table, method="exact", seed=1, threads=1)
    assert exact.converged and abs(exact.log_evidence - reference) < 4 * exact.se + 0.005


@pytest.mark.parametrize("name", ["3a", "11"])
def test_stan_gives_the_reference(name):
    model, table, reference = problem(name)
    found = bm.evidence(model, table, method="stan", engine="stanli", seed=1, threads=1)
    assert abs(found.log_evidence - reference) < TOLERANCE
