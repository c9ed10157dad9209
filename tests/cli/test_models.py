"""`evidence`, `fit`, `select` and `to-stan`."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmeth as bm
from bayesmeth._cli import terminal
from bayesmeth.model.spec import as_model
from bayesmeth.search.selection import DEFAULT_RESCORING

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
FIVE = "CHG + CG + CODE + STRD + DT1"


def test_evidence_of_the_toy_is_its_closed_form(command, tmp_path):
    (tmp_path / "y.csv").write_text("y\n2\n")
    done = command("evidence", "toy", "y.csv", "--json")
    exact = stats.norm(0, np.sqrt(1e6 + 1)).logpdf(2)
    assert done.json["log_evidence"] == pytest.approx(exact, abs=1e-8)
    assert (done.json["se"], done.json["method"]) == (None, "laplace")
    assert "y.csv: 1 site. Read as a table" in done.err
    assert command("evidence", "toy", "y.csv").out == "Log evidence by laplace: -7.8267\n"


def test_evidence_passes_its_options_on(command, data):
    line = "--terms CG --method ep --integration eb --region chr1:1-600 --json"
    sites = bm.read_sites(data, region="chr1:1-600")
    expected = bm.evidence(as_model("paper").with_terms("CG"), sites, method="ep", integration="eb")
    assert command("evidence", "paper", data, *line.split()).json["log_evidence"] == pytest.approx(
        expected.log_evidence, abs=1e-9
    )


def test_the_papers_best_model(command, real_data):
    arguments = ("paper", real_data / "data/arabidopsis.csv", "--terms", "CHG + CG + CODE")
    found = command("evidence", *arguments, "--json").json
    assert found["log_evidence"] == pytest.approx(-699.87, abs=0.05)
    assert "Laplace" in found["warnings"][0]
    assert "R-INLA gives it: -591.2" in command("evidence", *arguments).out
    parameters = command("fit", *arguments, "--json").json["parameters"]
    assert list(parameters) == ["Intercept", "CHG", "CG", "CODE", "rw1.precision", "iid.precision"]
    assert parameters["CG"]["mean"] == pytest.approx(5.25, abs=0.026)
    assert parameters["CG"]["sd"] == pytest.approx(0.26, abs=0.026)


def test_fit_writes_sites_in_input_order(command, data, tmp_path):
    sites = pd.read_csv(data).sample(frac=1, random_state=0, ignore_index=True)
    sites.to_csv(tmp_path / "shuffled.csv", index=False)
    line = "--terms CG --method laplace --strategy gaussian --threshold 0.2 --out out"
    done = command("fit", "paper", "shuffled.csv", *line.split())
    assert done.out.splitlines()[-1] == "Report: out/report.html"

    model = as_model("paper").with_terms("CG")
    expected = bm.fit(model, sites, method="laplace", strategy="gaussian", threshold=0.2)["sites"]
    table = pd.read_csv(tmp_path / "out/sites.tsv", sep="\t")
    identifying = ["chrom", "pos", "strand", "context", "methylated", "total"]
    assert table.iloc[:, :6].equals(sites[identifying])
    assert table["imputed"].equals(sites["total"] < 3)
    np.testing.assert_allclose(table["naive"], sites["methylated"] / sites["total"], rtol=1e-6)
    for name in ("mean", "lower", "upper", "p_methylated"):
        np.testing.assert_allclose(table[name], expected[name], rtol=1e-6, atol=1e-30)
    np.testing.assert_allclose(
        bm.load(tmp_path / "out/result.nc")["sites"]["mean"], expected["mean"]
    )


def test_select_prints_a_consistent_posterior(command, data):
    found = command("select", "paper", data, "--terms", FIVE, "--all", "--json").json
    assert found["method"] == DEFAULT_RESCORING and found["models"][0]["rescored"]
    assert found["laplace_error"] < 0 and found["rescore_error"] <= 0.005
    assert found["n_models"] == len(found["models"]) == 32
    assert found["search_seconds"] > 0
    weights = np.exp(
        [m["log_evidence"] - found["models"][0]["log_evidence"] for m in found["models"]]
    )
    assert (np.diff(weights) <= 0).all()
    np.testing.assert_allclose([m["probability"] for m in found["models"]], weights / weights.sum())
    for term, inclusion in found["inclusion"].items():
        share = sum(m["probability"] for m in found["models"] if term in m["terms"])
        assert inclusion == pytest.approx(share)
        assert found["inclusion_mcmc"][term] == pytest.approx(share, abs=0.05)
        assert (term in found["median_model"]) == (share > 0.5)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("", {"models": 10_000, "guided": True, "rescore": None, "threshold": None}),
        ("--steps 40 --plain", {"models": None, "steps": 40, "guided": False}),
        ("--method ep --rescore auto", {"method": "ep", "rescore": "auto"}),
        ("--seconds 2 --models 9", {"models": 9, "seconds": 2}),
        ("--all --rescore ep --threads 1", {"models": "all", "rescore": "ep", "threads": 1}),
        ("--out o --threshold 0.3 --seed 4", {"threshold": 0.3, "seed": 4}),
    ],
)
def test_select_passes_its_options_on(command, data, monkeypatch, line, expected):
    given = {}

    def record(model, sites, **keywords):
        given.update(keywords)
        raise bm.FitError("recorded")

    monkeypatch.setattr("bayesmeth.api.select", record)
    command("select", "paper", data, *line.split()).error(status=1)
    assert {name: given[name] for name in expected} == expected


def test_the_demo_finds_the_truth_and_names_its_report(command, tmp_path):
    command("simulate", "--out", "demo/sites.csv", "--seed", 1, "--truth", "demo/truth.json")
    line = "paper demo/sites.csv --seed 1 --out demo --truth demo/truth.json --models 100"
    assert command("select", *line.split()).out.splitlines()[-4:] == [
        "True covariates:  CHG + CG + CODE",
        "Found covariates: CHG + CG + CODE",
        "Missed: none. Wrongly included: none.",
        "Report: demo/report.html",
    ]
    assert {path.name for path in (tmp_path / "demo").iterdir()} == {
        *("sites.csv", "truth.json", "result.nc", "report.html"),
        *("methylation.bedGraph", "methylated_regions.bed"),
        *(f"{name}.tsv" for name in ("sites", "inclusion", "models", "parameters")),
        *(f"{name}.png" for name in ("sites", "correlation", "inclusion", "models", "trace")),
    }


def test_a_wrong_selection_is_called_wrong(command, data, tmp_path):
    (tmp_path / "truth.json").write_text('{"format_version": 1, "terms": ["Ma"]}')
    line = ("select", "paper", data, "--terms", "CG", "--truth", "truth.json")
    assert command(*line).out.endswith("Missed: Ma. Wrongly included: CG.\n")
    (tmp_path / "truth.json").write_text('{"format_version": 2}')
    assert "upgrade" in command(*line).error()


def test_an_interrupted_search_says_how_to_resume_and_does(command, data, tmp_path, monkeypatch):
    def interrupt(self, done, total):
        if done >= 10:
            raise KeyboardInterrupt

    line = ("select", "paper", data, "--terms", FIVE, "--models", 24, "--json")
    with monkeypatch.context() as patch:
        patch.setattr(terminal.ProgressMeter, "__call__", interrupt)
        assert "nothing was saved" in command(*line).err
        stopped = command(*line, "--out", "out")
    assert (stopped.status, stopped.out) == (130, "")
    assert "out/checkpoint; run the same command again" in stopped.err.splitlines()[-1]
    assert "another search" in command(*line, "--out", "out", "--context", "CHH").error()

    resumed = command(*line, "--out", "out")
    unbroken = command(*line, "--seed", resumed.json["seed"], "--checkpoint", "kept.npz").json
    assert "Resuming" in resumed.err and resumed.err.endswith("Report: out/report.html\n")
    assert resumed.json["inclusion"] == pytest.approx(unbroken["inclusion"], abs=1e-9)
    assert [path.name for path in tmp_path.rglob("*.npz")] == ["kept.npz"]


def test_annotations_join_the_search_but_not_a_given_formula(command, data, tmp_path):
    (tmp_path / "set.bed").write_text("chr1\t0\t400\n")
    line = ("methylome", data, "--annotation", "PEAK=set.bed", "--json")
    assert list(command("select", *line).json["inclusion"]) == ["context", "PEAK"]
    assert list(command("select", *line, "--terms", "CG").json["inclusion"]) == ["CG"]
    assert '--terms "context + PEAK"' in command("evidence", *line).json["warnings"][0]


def test_a_file_without_context_is_pointed_to_the_reference(command, data, tmp_path):
    pd.read_csv(data).iloc[:, :4].to_csv(tmp_path / "bare.csv", index=False)
    assert "--fasta" in command("evidence", "methylome", "bare.csv").err
    assert "--fasta" not in command("evidence", "methylome", data).err


def test_a_file_of_one_context_does_not_search_over_it(command, data, tmp_path):
    pd.read_csv(data).query("context == 'CG'").to_csv(tmp_path / "cg.csv", index=False)
    found = command("select", "methylome", "cg.csv", "--rescore", "laplace", "--json").json
    assert found["inclusion"] == {} and not any("constant" in w for w in found["warnings"])
    kept = command("evidence", "methylome", "cg.csv", "--terms", "context", "--json").json
    assert found["models"][0]["log_evidence"] == pytest.approx(kept["log_evidence"], abs=1e-6)


def test_to_stan_writes_the_program_and_data(command, data, tmp_path):
    done = command("to-stan", "paper", data, "--terms", "CG", "--out", "stan")
    program, written = (tmp_path / line.split(": ")[1] for line in done.out.splitlines())
    _, expected = bm.to_stan(as_model("paper").with_terms("CG"), pd.read_csv(data), tmp_path)
    assert "parameters {" in program.read_text()
    assert json.loads(written.read_text()) == json.loads(expected.read_text())


def test_evidence_states_its_error_unless_told_not_to(command):
    bm.simulate(200, seed=1).to_csv("made.csv", index=False)
    line = "evidence", "paper", "made.csv", "--terms", "CG"
    assert "\nEstimated error of the approximation: " in command(*line).out
    assert json.loads(command(*line, "--json").out)["estimated_error"] > 0.1
    assert json.loads(command(*line, "--json", "--no-check").out)["estimated_error"] is None
