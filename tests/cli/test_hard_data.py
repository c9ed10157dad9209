"""Faulty tables get one line. Degenerate ones get the right answer, or the reason for none."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

import bayesmeth as bm

SITES = bm.simulate(200, seed=1)
TERMS = ("--terms", "CG + CHG + CODE")


def with_cell(column, value):
    table = SITES.astype({column: object})
    table.loc[5, column] = value
    return table


@pytest.fixture
def run(command):
    def call(name, table, *options):
        table.to_csv("sites.csv", index=False)
        return command(name, "paper", "sites.csv", "--json", *options)

    return call


@pytest.mark.parametrize("name", ["evidence", "fit", "select"])
@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (SITES.drop(columns="total"), "no column 'total'"),
        (SITES.drop(columns="CODE"), "no column 'CODE'"),
        (with_cell("methylated", 999), "line 7: methylated (999) is above total"),
        (with_cell("methylated", -1), "line 7: methylated is '-1'"),
        (with_cell("total", 30.5), "line 7: total is '30.5'"),
        (with_cell("CODE", None), "line 7: 'CODE' is missing"),
        (SITES[:0], "no rows"),
        (SITES.assign(methylated=0), "flat intercept has no posterior"),
        (SITES.assign(methylated=0, total=0), "nothing to fit"),
    ],
)
def test_a_faulty_table_gets_one_line(run, name, table, cause):
    assert cause in run(name, table).error()


def test_a_typo_in_the_model_file_gets_its_line(command, data, tmp_path):
    (tmp_path / "model.toml").write_text('[response]\nfamily = "binomial"\nmin_trails = 3\n')
    line = command("fit", "model.toml", data).error()
    assert "line 3" in line and "min_trials" in line


def test_a_column_that_is_derived_is_named(run):
    done = run("evidence", SITES.drop(columns=["CG", "DT1"]), *TERMS)
    assert "derived from position, strand and context: CG." in done.err
    whole = run("evidence", SITES, *TERMS)
    assert done.json == whole.json and "derived" not in whole.err


def test_a_chain_of_one_site(run):
    """Under a flat intercept the evidence is n / (y (n - y)), and the level is Beta(y, n - y)."""
    one = SITES[:1].assign(methylated=30, total=80)
    found = run("evidence", one, "--terms", "1", "--method", "ep").json
    assert found["log_evidence"] == pytest.approx(np.log(80 / (30 * 50)), abs=0.03)
    assert run("fit", one, "--terms", "1", "--out", "out").status == 0
    assert pd.read_csv("out/sites.tsv", sep="\t")["mean"][0] == pytest.approx(30 / 80, abs=1e-3)


def test_separation_is_named(run):
    found = run("fit", SITES.assign(methylated=SITES.total * SITES.CG), "--terms", "CG").json
    assert "'CG' on one side only" in " ".join(found["warnings"])
    assert found["parameters"]["CG"]["mean"] > 2 * found["parameters"]["CG"]["sd"] > 10


def test_a_constant_covariate_keeps_its_prior(run):
    found = run("select", SITES.assign(CODE=1), *TERMS).json
    assert found["inclusion"]["CODE"] == pytest.approx(0.5, abs=1e-3)
    assert "constant" in found["warnings"][0]


def test_copies_of_a_covariate_share_its_effect(run):
    single = run("fit", SITES, "--terms", "CG").json["parameters"]["CG"]
    found = run("fit", SITES.assign(CODE=SITES.CG), "--terms", "CG + CODE").json
    for name in ("CG", "CODE"):
        assert found["parameters"][name]["mean"] == pytest.approx(single["mean"] / 2, abs=0.01)
    assert "duplicated" in found["warnings"][0]


def test_at_a_depth_of_35000_the_reads_decide(run):
    deep = SITES.assign(total=35_000, methylated=(35_000 * SITES.true_probability).round())
    assert run("fit", deep, *TERMS, "--out", "out").status == 0
    found = pd.read_csv("out/sites.tsv", sep="\t")
    error = 1 / np.sqrt(35_000 * found.naive * (1 - found.naive))
    assert (abs(logit(found["mean"]) - logit(found.naive)) < 0.5 * error).all()
    np.testing.assert_allclose(logit(found.upper) - logit(found.lower), 3.92 * error, rtol=0.03)
