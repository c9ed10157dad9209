import pytest
from scipy import stats

import bayesmeth as bm

STAN = ("--engine", "stanli", "--seed", 1, "--threads", 1, "--draws", 1000)


@pytest.fixture
def toy(tmp_path):
    (tmp_path / "toy.csv").write_text("y,x\n2,1\n")
    return "toy", tmp_path / "toy.csv"


def test_json_has_what_evidence_prints_for_each_method(command, toy):
    methods = ["laplace", "exact", "stan", "harmonic-mean"]
    printed = command("compare", *toy, "--methods", ",".join(methods), *STAN, "--json").json
    for method, estimate in zip(methods, printed["estimates"], strict=True):
        alone = command("evidence", *toy, "--method", method, *STAN, "--json").json
        del alone["warnings"]
        assert alone.items() <= estimate.items()
        assert estimate["seconds"] > 0
    laplace, _, _, harmonic = printed["estimates"]
    assert laplace["log_evidence"] == pytest.approx(stats.norm.logpdf(2, 0, (1e6 + 1) ** 0.5))
    assert laplace["parameters"]["Intercept"]["mean"] == pytest.approx(2, abs=1e-3)
    assert harmonic["distance"] > 3
    assert any("unreliable" in warning for warning in printed["warnings"])


def test_several_sets_are_shown_and_written(command, toy, tmp_path):
    sets = ("--terms", "1", "--terms", "x")
    done = command("compare", *toy, *sets, "--methods", "ep,stan", *STAN, "--out", "out")
    assert done.status == 0
    saved = bm.load(tmp_path / "out" / "comparison.nc")
    factor = stats.norm.logpdf(2, 0, [(1e6 + 1) ** 0.5, (1e6 + 1001) ** 0.5]) @ [-1, 1]
    assert saved["log_bayes_factor"].sel(terms="x").values == pytest.approx(factor, abs=1e-7)
    assert "Terms: x" in done.out and done.out.count("Marginals against stan") == 2
    assert (tmp_path / "out" / "comparison.png").read_bytes().startswith(b"\x89PNG")


def test_a_failure_has_its_row_and_the_status_is_1_only_if_all_fail(command, data):
    problem = ("compare", "paper", data, "--terms", "CG", "--methods")
    done = command(*problem, "harmonic-mean,laplace")
    assert done.status == 0
    assert (
        "not applicable" in done.out
        and "harmonic-mean does not apply: the harmonic mean estimates" in done.out
    )
    assert command(*problem, "harmonic-mean").status == 1
    assert "did you mean 'stan'" in command(*problem, "ep,stna").error()


def test_to_stan_writes_both_files(command, toy, tmp_path):
    assert command("to-stan", *toy, "--out", "for stan").status == 0
    written = sorted(path.name for path in (tmp_path / "for stan").iterdir())
    assert written == ["bayesmeth.stan", "data.json"]
