"""`bayesmeth diff` from sheets and files to its outputs, and the errors on the way."""

import html
from pathlib import Path

import numpy as np
import pandas as pd
import pybigtools
import pytest
import xarray as xr

import bayesmeth as bm
from bayesmeth.io.sheet import read_sheet
from bayesmeth.results import storage

POS = (101 + 40 * np.arange(300)[:, None] + [0, 1]).ravel()  # both strands of each CpG
SHEET = "sample,file,group,pair\ns0,s0.cov,A,1\ns1,s1.cov,A,2\ns2,s2.cov,B,1\ns3,s3.cov,B,2\n"
START, END = POS[200] - 1, POS[239]


def counts(sample):
    level = np.where((sample >= 2) & (POS > START) & (POS <= END), 0.1, 0.85)
    methylated = np.random.default_rng(sample).binomial(25, level)
    return pd.DataFrame({"chrom": "chr1", "pos": POS, "methylated": methylated, "total": 25})


def write(table, name, *columns):
    table = table.assign(u=25 - table.methylated, percent=4 * table.methylated, start=table.pos - 1)
    table = table.assign(strand=np.where(table.pos % 2, "+", "-"), context="CG", bases="CGA")
    columns = columns or ("chrom", "pos", "pos", "percent", "methylated", "u")
    table[list(columns)].to_csv(name, sep="\t", header=False, index=False)


@pytest.fixture(autouse=True)
def experiment(command, monkeypatch):
    monkeypatch.setattr(storage, "REGIONS_DRAWN", 1)
    for sample in range(4):
        write(counts(sample), f"s{sample}.cov")
    Path("sheet.csv").write_text(SHEET)


def test_the_outputs_of_mixed_formats(command):
    write(counts(1)[20:], "s1.cov", "chrom", "pos", "strand", "methylated", "u", "context", "bases")
    write(counts(2), "s2.cov", "chrom", "start", "pos", "percent", "methylated", "u")
    genes = [
        (0, START, "before"),
        (0, START + 1, "=in"),
        (END - 1, 9000, "<b>"),
        (END, 9000, "after"),
    ]
    Path("genes.bed").write_text("".join(f"1\t{a}\t{b}\t{name}\n" for a, b, name in genes))
    Path("sizes").write_text("chr1\t20000\n")
    Path("sheet.csv").write_text(SHEET.replace("s0,", "<i>$x^$,").replace(",B,", ",_B&,"))
    more = ["--annotation", "genes.bed", "--chrom-sizes", "sizes", "--out", "out", "--json"]
    said = command("diff", "sheet.csv", "--test", "group", "--fdr", "0.001", *more).json
    assert (said["n_samples"], said["n_sites"], said["n_regions"]) == (4, 600, 1)

    (region,) = pd.read_table("out/regions.tsv").itertuples()
    assert (region.chrom, region.start, region.end, region.n_sites) == ("chr1", START, END, 40)
    assert region.lower < -0.75 < region.upper and region.genes == "'=in,<b>"
    assert Path("out/regions.bed").read_text().split()[:4] == [
        "chr1",
        f"{START}",
        f"{END}",
        "hypo_CG",
    ]
    sites = pd.read_table("out/sites.tsv")
    track = pd.read_table("out/difference.bedGraph", skiprows=1, header=None)
    np.testing.assert_array_equal(track[[1, 2, 3]], np.c_[POS - 1, sites[["pos", "difference"]]])
    signal = pybigtools.open("out/difference.bw").records("chr1")
    np.testing.assert_allclose(list(signal), track[[1, 2, 3]], atol=1e-6)

    stored = bm.load("out/result.nc")
    np.testing.assert_allclose(stored["sites"]["upper"][:, 0], sites["upper"], atol=1e-6)
    np.testing.assert_array_equal(stored["sites"]["methylated"][:, 2], counts(2)["methylated"])
    assert bm.plot(stored, "region", region=f"1:{START}-{END}").axes[0].collections
    page = Path("out/report.html").read_text("utf-8")
    assert html.escape("<i>$x^$") in page and "<i>" not in page and "<b>" not in page
    assert page.count("<img") == 2 and not Path("out/checkpoint").exists()


def test_several_contrasts_with_nothing_found_are_written_and_loaded():
    table = pd.concat(counts(i % 2)[:150].assign(sample=i, group="abc"[i // 2]) for i in range(6))
    result = bm.diff(table)
    assert "No region differs" in bm.write_outputs(result, folder="out").read_text("utf-8")
    assert pd.read_table("out/regions.tsv").empty and Path("out/difference_2.bedGraph").exists()
    by_contrast = pd.read_table("out/sites.tsv").groupby("contrast").size()
    assert by_contrast.to_dict() == {"b - a": 150, "c - a": 150}
    xr.testing.assert_equal(bm.load("out/result.nc"), result)


def test_no_replicates_are_warned_of(command):
    Path("sheet.csv").write_text("sample,file,group\na,s0.cov,A\nb,s2.cov,B\n")
    done = command("diff", "sheet.csv")
    assert "about these two samples only" in done.err and f"chr1:{START + 1:,}-{END:,}" in done.out


SAVED = {
    "excel": ("\ufeff" + SHEET.replace("\n", "\r\n") + ",,,\r\n").encode(),
    "unicode text": SHEET.replace(",", "\t").encode("utf-16"),
    "semicolons": ("Échantillons\n\n" + SHEET.replace(",", ";")).encode("cp1252"),
    "aligned": SHEET.replace(",", "    ").encode(),
    "spaces": SHEET.replace(",", " , ").replace("sample", "Sample ID").encode(),
    "quoted by R": "\n".join(
        ",".join(f'"{cell}"' for cell in [i or "", *line.split(",")])
        for i, line in enumerate(SHEET.split())
    ).encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_sheet_as_people_save_it(way):
    Path("saved.txt").write_bytes(SAVED[way])
    expected = [line.split(",") for line in SHEET.split()]
    table = read_sheet("saved.txt").table
    assert [list(table), *table.to_numpy().tolist()] == expected


def test_paths_are_from_the_sheet_or_absolute(tmp_path):
    Path("my data").mkdir()
    Path("s0.cov").rename("my data/s 0.cov")
    rows = f"sample;file;age\n01;s 0.cov;30,5\n1;{tmp_path / 's1.cov'};41\nx;..\\s2.cov;NA\n"
    Path("my data/sheet.csv").write_text(rows)
    table = bm.read_samples("my data/sheet.csv")
    by_sample = table.groupby("sample", observed=True)
    np.testing.assert_array_equal(by_sample["age"].first(), [30.5, 41, np.nan])
    assert by_sample["methylated"].sum().tolist() == [counts(i).methylated.sum() for i in range(3)]


@pytest.mark.parametrize(
    "old, new, options, cause",
    [
        ("s2.cov", "gone.cov", [], "line 4: the file gone.cov of the sample 's2' does not exist"),
        ("s3,", "s1,", [], "line 5: the sample 's1' is repeated from line 3"),
        ("s3.cov", "./s0.cov", [], "line 5: the sample 's3' has the same file as the sample 's0'"),
        ("2\ns2,s2.cov,B,1", "1\ns2,s2.cov,B,2", ["--design", "pair"], "confounded with pair"),
        ("B,2", ",2", [], "line 5: the group is missing"),
        ("B,2", "B,2,3", [], "line 5: 5 cells under a header of 4"),
        ("s1,", '"s1,', [], "line 3: a quotation mark is not closed"),
        ("file", "reads", [], "is not a sample sheet"),
        (",B,", ",A,", [], "nothing to compare"),
        ("", "", ["--test", "grop"], "did you mean 'group'"),
        ("", "", ["--design", "group * pair"], "for an interaction"),
        ("", "", ["--reference", "C"], "--reference 'C' is no group"),
        ("", "", ["--contrast", "B - C"], "cannot understand --contrast"),
        ("", "", ["--fdr", "5"], "fdr must be"),
        ("", "", ["--annotation", "gone.gff"], "cannot read gone.gff"),
    ],
)
def test_a_fault_of_the_sheet_is_named_before_any_reads(command, old, new, options, cause):
    Path("s0.cov").write_text("not counts")
    Path("sheet.csv").write_text(SHEET.replace(old, new))
    assert cause in command("diff", "sheet.csv", *options, "--out", "out").error()
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"chrom": "1"}, "different chromosome names: s2.cov has 1, and s0.cov has chr1"),
        ({"chrom": "NC_003070.9"}, "different chromosome names"),
        ({"pos": POS - 1}, "s2.cov are off by one from those of s0.cov"),
        ({"pos": POS + 1}, "600 would if 1 were subtracted"),
    ],
)
@pytest.mark.parametrize("line", [["diff"], ["fit", "methylome"]])
def test_samples_that_do_not_fit_together(command, line, change, cause):
    write(counts(2).assign(**change), "s2.cov")
    assert cause in command(*line, "sheet.csv", "--out", "out").error()
    assert not Path("out").exists()


def test_merged_strands_and_repeated_rows_are_warned_of(command):
    write(counts(2)[::2], "s2.cov")
    write(counts(3).iloc[[*range(600), 7]], "s3.cov")
    merged, repeated = command("diff", "sheet.csv", "--json").json["warnings"]
    assert "merge the strands" in merged and f"again in 1 row (first chr1:{POS[7]})" in repeated


def test_an_input_is_not_overwritten(command):
    Path("regions.bed").write_text("chr1\t1\t900\n")
    error = command("diff", "sheet.csv", "--annotation", "regions.bed", "--out", ".").error()
    assert "would be overwritten" in error


def test_fit_and_select_take_a_sheet(command):
    Path("m.toml").write_text(bm.Model("p(methylated, total) ~ group", family="binomial").to_toml())
    level = [pd.concat(map(counts, pair)).methylated.mean() / 25 for pair in ([0, 1], [2, 3])]
    effect = command("fit", "m.toml", "sheet.csv", "--json").json["parameters"]["group[T.B]"]
    log_odds = np.log(level) - np.log1p(np.negative(level))
    assert effect["mean"] == pytest.approx(np.diff(log_odds)[0], abs=0.1 * effect["sd"])
    assert command("select", "m.toml", "sheet.csv", "--json").json["inclusion"]["group"] > 0.99
