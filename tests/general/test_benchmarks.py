"""The published test problems."""

import pytest

import bayesmeth as bm
from bayesmeth.studies.suite import chosen

TOLERANCE = 0.05
ROWS = {
    name: each for name, each in chosen("published").items() if isinstance(each.model, bm.Model)
}
pytestmark = pytest.mark.usefixtures("real_data")


def problem(name):
    return ROWS[name].model, ROWS[name].table(), ROWS[name].reference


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
