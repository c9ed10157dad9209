import bz2
import gzip
import json
import lzma

import pandas as pd
import pytest

import bayesmeth as bm
from tests.io.examples import CALLERS, SITES, bed9, tabbed


@pytest.mark.parametrize("example", CALLERS)
def test_each_caller_gives_the_same_sites(example, write):
    name, text, extra = CALLERS[example]
    path = write(text)
    for sites in (bm.read_sites(path), bm.read_sites(path, format=name.upper())):
        assert sites.to_dict("list") == SITES | extra
        assert json.loads(json.dumps(sites.attrs))["format"] == name
        assert isinstance(sites.index, pd.RangeIndex)


@pytest.mark.parametrize("example", CALLERS)
def test_the_result_does_not_depend_on_where_blocks_end(example, write, monkeypatch):
    _, text, extra = CALLERS[example]
    monkeypatch.setattr("bayesmeth.io.stream.BLOCK_BYTES", 23)
    path = write(text.replace("\n", "\r\n").rstrip())
    assert bm.read_sites(path).to_dict("list") == SITES | extra


def two_members(data):
    return gzip.compress(data[:30]) + gzip.compress(data[30:])


@pytest.mark.parametrize("pack", [gzip.compress, two_members, bz2.compress, lzma.compress])
def test_compression_is_told_by_content(pack, write):
    assert bm.read_sites(write(pack(CALLERS["cov"][1].encode()))).to_dict("list") == SITES


@pytest.mark.parametrize(
    ("lines", "name", "first"),
    [
        (["chr1 10 11 66.666667 2 1", "chr1 20 21 0.000000 0 4"], "a.txt", 10),
        (["chr1 10 11 50 2 2", "chr1 20 21 0 0 4"], "a.merged_CpG_evidence.cov", 10),
        (["chr1 10 11 66.6666666666667 2 1", "chr1 20 21 0 0 4"], "a.txt", 11),
        (["chr1 10 11 66.666667 2 1", "chr1 11 12 0.000000 0 4"], "a.txt", 11),
        (["chr1 10 12 66.666667 2 1", "chr1 20 22 0.000000 0 4"], "a.txt", 11),
    ],
)
def test_six_columns_start_from_the_right_base(lines, name, first, write):
    assert bm.read_sites(write(tabbed(*lines), name))["pos"][0] == first


def test_six_columns_that_could_be_either_say_so(write):
    sites = bm.read_sites(write(tabbed("chr1 10 11 50 2 2", "chr1 20 21 0 0 4")))
    assert "--format bismark_cov" in sites.attrs["description"]


def test_gembs_counts_come_back_from_truncated_percentages(write):
    lines = bed9("s", (90, 90, 90), *(f"90 {100 * m // 90} CG CG 9" for m in (8, 44, 89)))
    assert bm.read_sites(write(tabbed(*lines)))["methylated"].tolist() == [8, 44, 89]


@pytest.mark.parametrize(
    ("name", "counts"), [("dss", [2, 9]), ("chr_pos_M_U", [9, 11]), ("chr-pos-m-n", None)]
)
def test_four_bare_columns_need_a_format(name, counts, write):
    path = write("chr1\t100\t9\t2\n")
    with pytest.raises(bm.InputError, match="ambiguous.*--format dss"):
        bm.read_sites(path)
    if counts:
        assert bm.read_sites(path, format=name).loc[0, ["methylated", "total"]].tolist() == counts
    else:
        with pytest.raises(bm.InputError, match="line 1: methylated .9. is above total .2."):
            bm.read_sites(path, format=name)


GOOD = ["chr1 10 10 50 2 2", "chr1 11 11 0 0 4"]
TAILS = ["3 0.00 0 3 0 0 0 0 0"] * 3


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["track~type=bedGraph", "chr1 9 10 50"], "no read counts.*.cov file"),
        (["chr1 9 10 0.5", "chr1 19 20 1"], "no read counts"),
        ([*GOOD, "chr1 12 12 50"], "line 3: 4 fields where 6"),
        (["chr1 12 12", *GOOD], "line 1: 3 fields where 6"),
        (["chr1 x y z 1 1", *GOOD], "line 1: the position is 'x'"),
        ([*GOOD, "chr1 12 12 50 -1 3"], "line 3: methylated is '-1'"),
        ([*GOOD, "chr1 12 12 50 1.5 1.5"], "line 3: methylated is '1.5'"),
        ([*GOOD, "chr1 12 12 50 NA 1"], "line 3: methylated is 'NA'"),
        ([*GOOD, "chr1 0 0 50 1 1"], "line 3: position 0"),
        (["c 1 1 0 0 4", "c 2 2 0 0 4", "c 3 3 50 2 4"], "line 3: the level '50' does not match"),
        ([*GOOD, "Total 21 21 25 2 6"], "line 3: a row of totals"),
        ([*GOOD, "#REF! 12 12 50 1 1"], "line 3: the chromosome is missing"),
        (["c 1 + 1 1 CG CGA", "c 2 up 1 1 CG CGA"], "line 2: the strand is 'up'"),
        (["c 1 + 1 1 CG CGA", "c 2 + 1 1 CG. CGA"], "line 2: the context is 'CG.'"),
        (bed9("leaf", (4, 4, 4), "4 0", "4 0.5", "4 1"), "line 2.*holds fractions"),
        (bed9("a", (3, 3, 3), *TAILS), "no rows for 5mC.*only for 6mA.*--modification"),
        (bed9("m,m,C", (3, 3, 3), *TAILS), "pileup-hemi"),
        (bed9("6mA", (3, 3, 3), "3 0", "3 0", "3 0"), "-m 5mC"),
        (["chr1 . gene 1 9 . + . ID=a"], "--annotation"),
        (["chr1 100 900 CpG:~28", "chr1 2000 2400 CpG:~31"], "BED of intervals.*--annotation"),
        ([">chr1", "ACGT"], "--fasta"),
        (["1 2 3"], "no header and no known format"),
    ],
)
def test_refusals_name_the_cause(lines, message, write):
    with pytest.raises(bm.InputError, match=message):
        bm.read_sites(write(tabbed(*lines)))


@pytest.mark.parametrize(
    "lines",
    [
        ["c 9 11 2 1", "c 19 21 0 4"],  # methylated and unmethylated
        ["c 9 10 2 3", "c 19 20 0 4"],  # one base of BED, or a CpG counted from 1
        ["c 9 11 1 3", "c 19 21 0 4"],  # one read, or all
        ["c 9 10 0.5 3", "c 19 20 0.21 4"],  # no share of those reads
        ["c 9 10 66.7 3", "c 19 20 0.0 4"],
    ],
)
def test_five_columns_are_not_guessed(lines, write):
    with pytest.raises(bm.InputError, match="no known format.*--columns"):
        bm.read_sites(write(tabbed(*lines)))


@pytest.mark.parametrize("name", ["5hmC", "5-HMC", "h", "76792"])
@pytest.mark.parametrize("example", ["modkit, h and m", "modkit, cut to 11"])
def test_another_modification_can_be_chosen(example, name, write, any_block_size):
    sites = bm.read_sites(write(CALLERS[example][1]), modification=name)
    assert sites[list(SITES)].to_dict("list") == SITES | {"methylated": [1, 0, 0]}
    assert "rows of 5hmC" in sites.attrs["description"]


@pytest.mark.parametrize(
    ("example", "name", "message"),
    [
        ("modkit, h and m", "6mA", "no rows for 6mA, only for 5hmC, 5mC"),
        ("modkit, h and m", "5hmX", "did you mean '5hmC'"),
        ("cov", "5hmC", "does not tell modifications apart"),
    ],
)
def test_a_modification_that_is_not_there(example, name, message, write):
    with pytest.raises(bm.InputError, match=message):
        bm.read_sites(write(CALLERS[example][1]), modification=name)


@pytest.mark.parametrize(
    ("motif", "context"),
    [("HCG,1", "CG"), ("CWG,0", "CHG"), ("CCWGG,0", "CHH"), ("GCH,1", None), ("CNG,0", None)],
)
def test_a_motif_gives_the_context_if_it_settles_it(motif, context, write):
    sites = bm.read_sites(write(tabbed(*bed9(f"m,{motif}", (3, 3, 3), *TAILS))))
    assert list(sites.get("context", [None] * 3)) == [context] * 3


def test_a_last_line_cut_short_is_noticed(write):
    with pytest.warns(bm.BayesmethWarning, match="line 3: the level '50' does not match"):
        bm.read_sites(write(tabbed(*GOOD, "chr1 12 12 50 10 10")[:-2]))


def test_a_wrong_or_unknown_format_is_refused(write):
    path = write(tabbed(*GOOD))
    with pytest.raises(bm.InputError, match="6 columns, which does not fit --format cgmap"):
        bm.read_sites(path, format="cgmap")
    with pytest.raises(bm.InputError, match="did you mean 'bismark_cov'"):
        bm.read_sites(path, format="bismark_co")


def test_every_sample_gives_its_published_counts_or_the_right_refusal(real_data):
    folder = real_data / "samples"
    refusals = {"bismark_bedgraph": ".cov file", "chr_pos_M_U": "--format chr_pos_M_U"}
    checked = 0
    for sample in pd.read_csv(folder / "SOURCES.tsv", sep="\t").itertuples():
        path, told = folder / sample.file, None
        if sample.format in refusals:
            with pytest.raises(bm.InputError, match=refusals[sample.format]):
                bm.read_sites(path)
            told = sample.format
        if pd.isna(sample.sum_total):
            continue
        sites = bm.read_sites(path, format=told)
        found = len(sites), sites["methylated"].sum(), sites["total"].sum()
        assert found == (sample.n_sites, sample.sum_meth, sample.sum_total), sample.file
        assert (sites["chrom"][0], sites["pos"][0]) == (sample.first_chrom, sample.first_pos_1based)
        assert (sites["total"] == 0).sum() == sample.n_zero_cov
        checked += 1
    assert checked >= 20


def test_a_c_before_the_cytosine_does_not_give_its_context(write):
    sites = bm.read_sites(write(tabbed("1 5 + CCGA 1 2 1", "1 9 + ACAG 1 2 1")))
    assert sites["context"].tolist() == ["CG", "CHG"]


@pytest.mark.parametrize("header", [[], ["chrBase chr base strand coverage freqC freqT"]])
def test_fractions_do_not_pass_for_percentages_at_depth(header, write):
    with pytest.raises(bm.InputError, match="add up to 1"):
        bm.read_sites(write(tabbed(*header, "chrM.50 chrM 50 F 800 0.75 0.25")))


@pytest.mark.parametrize("tail", ["", "\t", "\t\t"])
def test_quotation_marks_among_base_qualities_lose_no_row(tail, write):
    text = CALLERS["hisat-3n"][1].replace("\n", f"{tail}\n")
    assert bm.read_sites(write(text))[list(SITES)].to_dict("list") == SITES


def test_quotation_marks_cannot_swallow_a_callers_rows(write):
    lines = ["c 1 + CGA 1 2 1 a b", 'c 2 + CGA 1 2 1 a "b', 'c 3 + CGA 1 2 1 a b"']
    with pytest.raises(bm.InputError, match="line 2: a quotation mark is not closed on its line"):
        bm.read_sites(write(tabbed(*lines)))


def test_named_columns_that_cannot_be_right(write):
    path = write("chr1 0 1 2\n")
    with pytest.raises(bm.InputError, match="line 1: pos counts from 1 but is 0; name it start"):
        bm.read_sites(path, columns="chrom,pos,methylated,total")
    assert bm.read_sites(path, columns="chrom,start,methylated,total")["pos"][0] == 1
    with pytest.raises(bm.InputError, match="needs no --columns"):
        bm.read_sites(path, columns="chrom,start,methylated,total", modification="5hmC")
