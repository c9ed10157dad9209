"""Latent structures and logic terms, as the command shows them."""

import pandas as pd
import pytest

import bayesmeth as bm


@pytest.fixture
def alternatives(tmp_path):
    model = bm.Model(
        response={"family": "binomial"},
        covariates={"formula": "CG + CODE"},
        latent=[{"kind": "ou", "precision": 1, "decay": 0.01}, {"kind": "iid", "precision": 2}],
        structures={"iid": 3, "ou + iid": 1},
    )
    model.to_toml(path := tmp_path / "alternatives.toml")
    return path


def test_structures_are_shown_and_written(command, alternatives, data, tmp_path):
    found = command("select", alternatives, data, "--json", "--out", "out").json
    for name, prior in (("iid", 0.75), ("ou + iid", 0.25)):
        share = sum(each["probability"] for each in found["models"] if each["structure"] == name)
        assert found["structures"][name]["probability"] == pytest.approx(share)
        assert found["structures"][name]["prior"] == pytest.approx(prior)
    best = found["models"][0]
    options = ("--structure", best["structure"], "--terms", " + ".join(best["terms"]))
    options += ("--method", "ep-corrected", "--json")
    alone = command("evidence", alternatives, data, *options).json
    assert alone["log_evidence"] == pytest.approx(best["log_evidence"], abs=1e-3)
    assert pd.read_csv(tmp_path / "out/models.tsv", sep="\t").structure[0] == best["structure"]

    lines = [line.split() for line in command("select", alternatives, data).out.splitlines()]
    assert "structure probability by visits prior Laplace's error".split() in lines  # noqa: SIM905
    assert "choose one with --structure" in command("fit", alternatives, data).error()


def test_logic_terms_are_shown_and_written(command, alternatives, tmp_path):
    sites = bm.simulate(300, effects={}, intercept=-2, latent="iid", seed=1)
    is_on = (sites.context == "CG") & (sites.CODE == 0)
    sites.assign(methylated=sites.methylated.mask(is_on, sites.total * 3 // 4)).to_csv("in.csv")
    line = [alternatives, "in.csv", "--structure", "iid", "--terms", "context + CODE + STRD"]
    line += ["--logic", "--models", 300, "--seed", 1]
    found = command("select", *line, "--json", "--out", "out").json
    name = "context == 'CG' and not CODE"
    assert found["median_model"] == [name] and name in found["discovered"]
    assert found["inclusion_mcmc"] is None and found["inclusion_prior"][name] < 0.03
    assert name in pd.read_csv(tmp_path / "out/parameters.tsv", sep="\t").parameter.tolist()
    shown = command("select", *line).out
    assert f"Median probability model: ({name})" in shown and "by visits" not in shown
