import textwrap

import numpy as np
import pandas as pd
import pytest

import bayesmeth as bm
from bayesmeth.io.read import locate
from bayesmeth.io.reference import chromosome_sizes
from bayesmeth.io.sites import load_sites, open_sites

SEQUENCE = "AT" + "".join(np.random.default_rng(3).choice(list("ACGT"), 1500)) + "AT"
FASTA = ">other\nACGT\n>1 a description\n" + textwrap.fill(SEQUENCE[:700].lower() + SEQUENCE[700:])
COUNTS = ["chrom", "pos", "methylated", "total"]


def every_cytosine():
    rows = []
    for index, base in enumerate(SEQUENCE):
        reverse = SEQUENCE[index - 2 : index + 1][::-1].translate(str.maketrans("ACGT", "TGCA"))
        bases = SEQUENCE[index : index + 3] if base == "C" else reverse
        if base in "CG":
            context = "CG" if bases[1] == "G" else "CHG" if bases[2] == "G" else "CHH"
            rows.append(("chr1", index + 1, 1, 2, "+-"[base == "G"], context, bases))
    sites = pd.DataFrame(rows, columns=[*COUNTS, "strand", "context", "trinucleotide"])
    return sites.assign(DIST=sites["pos"].diff())[1:].reset_index(drop=True)


TRUTH = every_cytosine()
MERGED = TRUTH.query("context == 'CG' and strand == '+'")


def test_the_reference_gives_labels_distances_and_the_uncovered(write, any_block_size):
    listed = TRUTH.loc[[len(TRUTH) - 1, *range(0, len(TRUTH) - 1, 3)], COUNTS]
    sites = bm.annotate(listed, fasta=write(FASTA))
    assert sites["pos"][: len(listed)].tolist() == listed["pos"].tolist()
    assert sites["total"].tolist() == [2] * len(listed) + [0] * (len(TRUTH) - len(listed))
    labels = ["pos", "strand", "context", "trinucleotide", "DIST"]
    assert sites.sort_values("pos")[labels].to_dict("list") == TRUTH[labels].to_dict("list")
    assert len(bm.annotate(listed, fasta=write(FASTA), uncovered=False)) == len(listed)


def test_only_the_kinds_of_cytosine_that_the_caller_lists_are_added(write):
    listed = MERGED[COUNTS].drop(MERGED.index[5:20])
    assert sorted(bm.annotate(listed, fasta=write(FASTA))["pos"]) == MERGED["pos"].tolist()


def test_rows_that_would_lack_a_covariate_are_not_added(write):
    with pytest.warns(bm.BayesmethWarning, match="no value for age"):
        sites = bm.annotate(TRUTH[COUNTS][::2].assign(age=1), fasta=write(FASTA))
    assert (sites["total"] > 0).all()


@pytest.mark.parametrize("sites", [TRUTH[COUNTS], TRUTH[[*COUNTS, "strand"]], MERGED[COUNTS]])
@pytest.mark.parametrize(("shift", "advice"), [(-1, "add 1"), (1, "subtract 1")])
def test_positions_off_by_one_are_caught(sites, shift, advice, write):
    with pytest.raises(bm.InputError, match=f"off by one.*{advice}"):
        bm.annotate(sites.assign(pos=sites["pos"] + shift), fasta=write(FASTA))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (">1\n" + SEQUENCE[::-1], "lie on a cytosine.*mapped to"),
        (">1\n" + SEQUENCE[:500], "past the end"),
        (">2\nACGT\n", "it has 2, and they have chr1"),
        (FASTA + "\n>1\nA\n", "a second sequence named '1'"),
        (">1\nACGT\nAC3T\n", "line 3: not a DNA sequence"),
        (SEQUENCE, "does not start with a >name"),
        ("", "holds no sequence"),
    ],
    ids=range(7),
)
def test_a_wrong_reference_is_refused(text, message, write):
    with pytest.raises(bm.InputError, match=message):
        bm.annotate(TRUTH[COUNTS], fasta=write(text))


def pileup(shift=0, strays=300):
    """modkit's rows for every cytosine, and a row of one read at other bases."""
    rows = [(site.pos + shift, site.strand, 20) for site in TRUTH.itertuples()]
    rows += [(i + 1, "+", 1) for i, base in enumerate(SEQUENCE) if base != "C"][:strays]
    return "".join(
        f"chr1\t{pos - 1}\t{pos}\tm\t{n}\t{strand}\t{pos - 1}\t{pos}\t255,0,0\t{n}\t100.00\t{n}"
        + "\t0" * 6
        + "\n"
        for pos, strand, n in sorted(rows)
    )


@pytest.mark.parametrize("strays", [3, 1000])
@pytest.mark.parametrize("spooled", [False, True])
def test_rows_from_mismatches_are_dropped_and_counted(strays, spooled, write):
    path, fasta = write(pileup(strays=strays), "pileup.bed"), write(FASTA)
    with pytest.warns(bm.BayesmethWarning, match=f"^{strays:,} of .* dropped, with {strays:,} of"):
        sites = (
            open_sites(path, 10, fasta=fasta).whole() if spooled else load_sites(path, fasta=fasta)
        )
    labels = ["pos", "strand", "context", "DIST"]
    assert sites[labels].to_dict("list") == TRUTH[labels].to_dict("list")
    assert (sites["total"] == 20).all()


def test_mismatches_excuse_no_wrong_reference(write):
    with pytest.raises(bm.InputError, match="mapped to"):
        load_sites(write(pileup(), "pileup.bed"), fasta=write(">1\n" + SEQUENCE[::-1]))
    with pytest.raises(bm.InputError, match="off by one"):
        load_sites(write(pileup(1, 20), "pileup.bed"), fasta=write(FASTA))
    deep = TRUTH[COUNTS].assign(total=np.where(TRUTH["pos"] < 100, 10**6, 2))
    with pytest.raises(bm.InputError, match="mapped to"):
        bm.annotate(deep, fasta=write(">1\n" + SEQUENCE[:100] + SEQUENCE[:99:-1]))


def test_a_chromosome_may_be_on_one_long_line(write):
    sites = bm.annotate(TRUTH[COUNTS], fasta=write(f">chr1\n{SEQUENCE}{'N' * 5_000_000}"))
    assert sites["context"].tolist() == TRUTH["context"].tolist()


def test_context_selects_last_and_regions_bound_the_uncovered(write):
    bare = write(TRUTH[COUNTS][::2].to_csv(index=False), "bare.csv")
    fasta, regions = write(FASTA), ["1:1-300", "1:900-1200"]
    sites = load_sites(bare, fasta=fasta, context="CG", region=regions)
    assert set(sites["context"]) == {"CG"} and not sites["pos"].between(301, 899).any()

    labelled = write(TRUTH.drop(columns="DIST").to_csv(index=False), "labelled.csv")
    sites, expected = load_sites(labelled, context="CG"), TRUTH.query("context == 'CG'")
    assert sites["DIST"][1:].tolist() == expected["DIST"][1:].tolist()
    assert locate(sites, 3) == f"{labelled}, line {expected.index[3] + 2}"
    with pytest.raises(bm.InputError, match="add --fasta"):
        load_sites(bare, context="CG")


@pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
def test_real_callers_agree_with_the_reference(real_data):
    folder = real_data / "samples"
    fasta = folder / "regions" / "arabidopsis_chr1.fa.gz"
    for name in ("methratio_methimpute.txt", "regions/arabidopsis_chr1.CGmap.gz"):
        called = bm.read_sites(folder / name, region="1:1-533000")
        found = bm.annotate(called[COUNTS], fasta=fasta, uncovered=False)
        assert found[list(called)].to_dict("list") == called.to_dict("list")
    with pytest.raises(bm.InputError, match="off by one: 4 of 9"):
        bm.annotate(bm.read_sites(folder / "allc_methimpute_header.txt"), fasta=fasta)


@pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
def test_two_real_annotations_of_one_region_agree(real_data):
    folder = real_data / "samples"
    sites = bm.read_sites(folder / "regions" / "arabidopsis_chr1.CGmap.gz", region="1:1-40000")
    from_gff = bm.annotate(sites, annotation=folder / "tair10_systempiper.gff")
    from_bed = bm.annotate(sites, annotation=folder / "regions" / "tair10_genes_chr1.bed")
    assert from_gff["GENE"].equals(from_bed["GENE"]) and 0.2 < from_gff["GENE"].mean() < 0.8
    assert (from_gff["CODE"] + from_gff["INTRON"] <= from_gff["GENE"]).all()


def test_columns_that_restate_the_standard_ones_let_the_uncovered_in(write):
    table = TRUTH[COUNTS][::2].rename(columns={"chrom": "chr", "pos": "end", "total": "coverage"})
    table = table.assign(start=table["end"] - 1, numTs=table["coverage"] - table["methylated"])
    sites = load_sites(write(table.to_csv(index=False), "t.csv"), fasta=write(FASTA))
    assert len(sites) > 1.9 * len(table) and (sites["chr"] == sites["chrom"]).all()
    assert (sites["start"] == sites["pos"] - 1).all() and sites["coverage"].equals(sites["total"])
    assert sites["numTs"].equals(sites["total"] - sites["methylated"])


def test_chromosome_sizes_may_be_quoted_but_not_in_groups_of_digits(tmp_path):
    (path := tmp_path / "sizes").write_text('"chr1"\t"2000"\nchr2 300 6 60 61\n')
    assert chromosome_sizes(str(path)) == {"1": 2000, "2": 300}
    path.write_text("chr1\t2 000\n")
    with pytest.raises(bm.InputError, match="line 1: .* plain digits"):
        chromosome_sizes(str(path))
