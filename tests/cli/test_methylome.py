"""What a user can tell the commands of a sample, and the tracks that follow from it."""

import numpy as np
import pandas as pd
import pybigtools
import pytest
from scipy.special import logit

import bayesmeth as bm

QUICK = "methylome-one-scale"


def write(path, levels, n=300):
    """Bismark coverage with 20 reads a site, at each chromosome's levels."""
    rng, parts = np.random.default_rng(0), []
    for chrom, level in levels.items():
        pos, y = 10 * np.arange(1, n + 1), rng.binomial(20, np.broadcast_to(level, n))
        parts.append(pd.DataFrame({0: chrom, 1: pos, 2: pos, 3: 5.0 * y, 4: y, 5: 20 - y}))
    pd.concat(parts).to_csv(path, sep="\t", header=False, index=False)
    return path


@pytest.mark.parametrize("rate", [("--control", "chrC"), ("--error-rate", "0.1")])
def test_failed_conversion_is_taken_out_of_the_level(command, tmp_path, rate):
    levels = {"chr1": 0.1 + 0.9 * 0.2} | ({"chrC": 0.1} if "chrC" in rate else {})
    data = write(tmp_path / "a.cov", levels)
    command("fit", QUICK, data, "--all-cg", "--out", tmp_path / "out", *rate)
    fit = bm.load(tmp_path / "out" / "result.nc")
    (failed, _) = bm.Model.from_toml(fit.attrs["spec"]).response.error_rates
    assert failed == pytest.approx(0.1, abs=4 * np.sqrt(0.09 / 6000))
    assert fit["sites"].sizes["site"] == 300
    assert logit(fit["sites"]["mean"].mean()) == pytest.approx(logit(0.2), abs=0.2)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (("--control", "chrM"), "0 reads on the control chrM"),
        (("--control", "chr1"), "is no control"),
        (("--control", "chrC", "--error-rate", "0.1"), "keep one"),
        (("--error-rate", "2"), "two probabilities"),
        (("--chrom-sizes", "a.cov.txt"), "line 1"),
    ],
)
def test_what_cannot_be_so_is_refused(command, tmp_path, monkeypatch, options, said):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.cov.txt").write_text("chr1 long\n")
    data = write(tmp_path / "a.cov", {"chr1": 0.8, "chrC": 0.01})
    assert said in command("evidence", QUICK, data, *options).error()


def test_other_contexts_cannot_be_declared_cg(command, tmp_path):
    (data := tmp_path / "a.txt").write_text("1\t5\t+\t1\t2\tCG\tCGA\n1\t9\t+\t1\t2\tCHH\tCAA\n")
    assert "line 2: this site is CHH" in command("sites", data, "--all-cg").error()


@pytest.mark.parametrize(("size", "written"), [(3000, True), (2999, False)])
def test_a_mammalian_run_is_quiet_and_lists_the_exceptions(command, tmp_path, size, written):
    level = np.where(np.arange(300) // 20 == 7, 0.02, 0.9)
    data, out = write(tmp_path / "a.cov", {"chr1": level}), tmp_path / "out"
    (sizes := tmp_path / "sizes").write_text(f"1\t{size}\n")
    done = command("fit", "methylome", data, "--all-cg", "--chrom-sizes", sizes, "--out", out)
    assert ("warning" in done.err) != written == (out / "methylation.bw").exists()
    (region,) = (out / "unmethylated_regions.bed").read_text().splitlines()
    assert region.split("\t")[:4] == ["chr1", "1409", "1600", "CG"]
    if written:
        text = pd.read_csv(out / "methylation.bedGraph", sep="\t", skiprows=1, header=None)
        track = list(pybigtools.open(str(out / "methylation.bw")).records("chr1"))
        np.testing.assert_allclose(track, text[[1, 2, 3]], rtol=1e-6)


def test_the_table_says_which_evidences_are_only_predicted(command):
    bm.simulate(1000, latent="ou", seed=1).to_csv("many.csv", index=False)
    done = command("select", "methylome", "many.csv", "--terms", "context + CODE", "--seed", 1)
    marks = [line.split()[-1] for line in done.out.splitlines() if line.endswith("ed")]
    assert marks[0] == "computed" and marks[-1] == "predicted"
