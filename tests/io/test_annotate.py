import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesmeth as bm
from bayesmeth.io.names import match_chromosomes
from bayesmeth.io.positions import Positions
from tests.io.examples import BED12, CALLERS, GENES, GFF, GTF, tabbed

EVERY_BASE = pd.DataFrame({"chrom": "chr1", "pos": np.arange(7000, 0, -1)})
GENE_MODEL = {
    "GENE": [(2001, 2600), (4001, 4200)],
    "CODE": [(2051, 2100), (2501, 2550)],
    "INTRON": [(2101, 2300), (2351, 2500)],
    "PROMOTER": [(1001, 2000), (4201, 5200)],
}


def stretches(sites, name):
    edges = np.flatnonzero(np.diff(sites.sort_values("pos")[name] != 0, prepend=0, append=0))
    return [(start + 1, end) for start, end in edges.reshape(-1, 2).tolist()]


def test_distances_need_no_file_and_no_order():
    sites = pd.DataFrame({"Chrom": [1, 2, 1, 1, 1, 1], "pos": [40, 5, 10, 13, 13, 19]})
    annotated = bm.annotate(sites)
    assert annotated["DIST"].tolist() == [21, 21, 3, 3, 3, 6]
    assert annotated["distance_class"].tolist() == ["over_20"] * 2 + ["3"] * 3 + ["6_20"]
    assert annotated["DT3"].tolist() == [0, 0, 1, 1, 1, 0]
    assert set(annotated["context"]) == set(annotated["strand_group"]) == {"unknown"}
    assert "CG" not in annotated and annotated.attrs["candidates"] == []
    assert list(sites) == ["Chrom", "pos"]


def test_context_and_strand_give_indicators_and_groups():
    labels = {"context": ["CG", "CG", "CHG", "CHH", "CHH", None], "strand": [*"+-+-.+"]}
    sites = bm.annotate(pd.DataFrame({"chrom": "1", "pos": range(6), **labels}))
    assert sites["strand_group"].tolist() == ["CG", "CG", "CH+", "CH-", "CH", "unknown"]
    assert sites["CG"].tolist() == [1, 1, 0, 0, 0, 0]
    assert sites["CHG"].tolist() == [0, 0, 1, 0, 0, 0]
    assert sites["STRD"].tolist() == [1, 0, 1, 0, 0, 1]


def test_a_tables_own_covariates_stay():
    sites = bm.annotate(pd.DataFrame({"chrom": "1", "pos": [1, 2], "dist": [4, 30]}))
    assert "DIST" not in sites and sites["DT4"].tolist() == [1, 0]


@pytest.mark.parametrize("text", [GFF, GTF, BED12], ids=["gff3", "gtf", "bed12"])
def test_gene_models_are_exact_to_the_base(text, write):
    sites = bm.annotate(EVERY_BASE, annotation=write(gzip.compress(text.encode())))
    expected = GENE_MODEL | ({"TE": [(6001, 6100)]} if text == GFF else {})
    assert {name: stretches(sites, name) for name in sites.attrs["candidates"]} == expected
    assert sites["pos"].equals(EVERY_BASE["pos"])


def test_ncbi_accessions_are_matched_by_their_chromosome(write):
    text = GFF.replace("Chr1\t", "NC_003070.9\t").replace("ID=Chr1", "ID=x;chromosome=1")
    assert stretches(bm.annotate(EVERY_BASE, annotation=write(text)), "CODE") == GENE_MODEL["CODE"]


def test_bed_files_are_named_sets(write):
    plain = write("track name=x\n1 10 20\n1 15 30\n", "open chromatin.bed")
    islands = write(tabbed("chr1 99 200 CpG:_28"), "a.bed")
    genes = write(tabbed("1 2000 2600 g1 . +", "1 4000 4200 g2 . -"), "tair_genes.bed")
    sites = bm.annotate(EVERY_BASE, annotation=[plain, islands, genes, f"mine={islands}"])
    assert {name: stretches(sites, name) for name in sites.attrs["candidates"]} == {
        "open_chromatin": [(11, 30)],
        "CGI": [(100, 200)],
        "GENE": GENE_MODEL["GENE"],
        "PROMOTER": GENE_MODEL["PROMOTER"],
        "mine": [(100, 200)],
    }
    assert bm.annotate(EVERY_BASE, annotation={"TE": plain}).attrs["candidates"] == ["TE"]


def test_only_covariates_that_vary_are_candidates(write):
    sites = bm.annotate(EVERY_BASE[EVERY_BASE["pos"].between(2001, 2200)], annotation=write(GFF))
    assert sites.attrs["candidates"] == ["INTRON", "CODE"]


def test_annotations_that_leave_sites_out_warn(write):
    sites = pd.DataFrame({"chrom": ["1", "1", "2"], "pos": [2001, 900_000, 5]})
    with pytest.warns(bm.BayesmethWarning) as caught:
        bm.annotate(sites, annotation=write(GFF))
    assert "nothing on 2" in str(caught[0].message) and "far beyond" in str(caught[1].message)


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        ("scaffold_9\t1\t5\n", "x", "it has scaffold_9, and they have chr1"),
        ("1\t8000\t9000\n", "x", "covers chr1:8001-9000, and they lie in chr1:1-7000"),
        ("1\t1\t5\n1\t9\t5\n", "x", "line 2: the start is past the end"),
        (GENES, "x", "not GFF3, GTF or BED"),
        ("1\t1\t5\n", "total", "the name total is taken"),
        ("1\t1\t5\n", "a + b", "cannot name a covariate"),
    ],
)
def test_annotation_refusals(text, name, message, write):
    with pytest.raises(bm.InputError, match=message):
        bm.annotate(EVERY_BASE, annotation={name: write(text)})


def test_sites_without_coordinates_are_refused(write):
    with pytest.raises(bm.InputError, match="no column 'chrom'"):
        bm.annotate(pd.DataFrame({"pos": [1]}))
    with pytest.raises(bm.InputError, match="line 3: chrom is missing or pos"):
        bm.annotate(bm.read_sites(write("chrom,pos\n1,5\n1,\n")))


@pytest.mark.parametrize(
    "table",
    [
        GENES,
        "Expression;Gene ID;Group\n12,5;abc1;a\n3;gene:G2;b\n",
        'group expression\n"g1" a 12.5\n"g2" b 3\n',
        "chr,start,end,group,TPM\n1,2001,2600,a,12.5\n1,4001,4200,b,3\n",
    ],
)
def test_a_gene_table_gives_groups_and_expression(table, write):
    sites = bm.annotate(EVERY_BASE, annotation=write(GFF), genes=write(table, "genes.csv"))
    sites = sites.rename(columns={"Group_a": "group_a", "Group_b": "group_b"})
    assert [stretches(sites, f"group_{g}")[0] for g in "ab"] == GENE_MODEL["GENE"]
    assert sites["EXPR"].equals(12.5 * sites["group_a"] + 3.0 * sites["group_b"])
    assert "EXPR" in sites.attrs["candidates"]


def test_labels_that_differ_in_case_are_one_group(write):
    genes = write("gene,group\ng1,Alpha\ng2,alpha\n", "genes.csv")
    sites = bm.annotate(EVERY_BASE, annotation=write(GFF), genes=genes)
    assert stretches(sites, "group_Alpha") == GENE_MODEL["GENE"]


def test_a_gene_may_be_in_two_groups(write):
    genes = write("gene,group\ng1,1\ng1,2\ng2,2\n", "genes.csv")
    sites = bm.annotate(EVERY_BASE, annotation=write(GTF), genes=genes)
    assert stretches(sites, "group_1") == GENE_MODEL["GENE"][:1]
    assert stretches(sites, "group_2") == GENE_MODEL["GENE"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("gene,tpm\nAT1,1\n", "it has AT1, and the annotation g1, g2"),
        (GENES + "g1,a,7\n", "line 4: a gene's second row"),
        (GENES + "g3,a,high\n", "line 4: 'expression' is 'high'"),
        ("g1,a\ng2,b\n", "not a header"),
        ("g1,1\ng2,2\n", "needs a header"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*not annotated")
def test_gene_table_refusals(table, message, write):
    with pytest.raises(bm.InputError, match=message):
        bm.annotate(EVERY_BASE, annotation=write(GFF), genes=write(table, "genes.csv"))


def test_a_gene_table_needs_coordinates_from_somewhere(write):
    with pytest.raises(bm.InputError, match="add --annotation"):
        bm.annotate(bm.read_sites(write(CALLERS["cov"][1])), genes=write(GENES, "genes.csv"))


def test_chromosome_names_are_reconciled_only_where_unambiguous():
    ours, theirs = ["chr1", "Chr02", "ChrM", "ChrC", "3", "X"], ["1", "2", "MT", "Pt", "x"]
    matched = match_chromosomes(ours, [*theirs, "chr3", "Chr3"])
    assert matched == {"chr1": "1", "Chr02": "2", "ChrM": "MT", "ChrC": "Pt", "X": "x"}


PLACES = st.tuples(st.sampled_from("ab"), st.integers(1, 30))


@given(
    st.lists(PLACES, min_size=1, max_size=20),
    st.lists(st.tuples(PLACES, st.integers(0, 9)), min_size=1, max_size=6),
)
def test_overlaps_agree_with_a_double_loop(sites, spans):
    chrom, pos = zip(*sites, strict=True)
    positions = Positions(pd.Categorical(chrom), np.array(pos))
    intervals = [(c, start, start + length) for (c, start), length in spans]
    frame = pd.DataFrame(intervals, columns=["chrom", "start", "end"])
    found = zip(positions.covered_by(frame), positions.innermost(frame), strict=True)
    for (c, p), (covered, holder) in zip(sites, found, strict=True):
        lengths = [end - start for on, start, end in intervals if on == c and start <= p <= end]
        assert covered == bool(lengths)
        assert spans[holder][1] == min(lengths) if lengths else holder == -1


def _exon(start, end, more):
    return f'1 . exon {start} {end} . + . gene_id~"g";~{more}'


REPEAT = 'transcript_id~"t";~family_id~"L1";~class_id~"LINE";'
ONE = [(101, 200)]


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("gene_promoters.bed", "1 100 200 a . +", {"gene_promoters": ONE}),
        ("TE_genes.bed", "1 100 200 a . +", {"TE_genes": ONE}),
        ("ranges.tsv", "seqnames start end width strand\n1 101 200 100 +", {"ranges": ONE}),
        ("cpgIslandExt.txt", "585 chr1 100 200 CpG:~11 100 11 70 22 70 0.9", {"CGI": ONE}),
        ("peaks", "1 100 200 p 5 . 100 200 0 2 10,10 0,90 1 2 3", {"peaks": ONE}),
        ("rmsk.gtf", _exon(101, 200, REPEAT), {"TE": ONE}),
    ],
)
def test_other_intervals_are_not_taken_for_genes(name, text, expected, write):
    sites = bm.annotate(EVERY_BASE, annotation=write(tabbed(text), name))
    assert {name: stretches(sites, name) for name in sites.attrs["candidates"]} == expected


def test_distant_copies_of_a_gene_do_not_span_what_lies_between(write):
    spans = {"a": (101, 900), "b": (201, 300), "c": (801, 1000), "a_dup1": (5001, 5100)}
    text = tabbed(*(_exon(*span, f'transcript_id~"{name}";') for name, span in spans.items()))
    sites = bm.annotate(EVERY_BASE, annotation=write(text))
    assert stretches(sites, "GENE") == [(101, 1000), (5001, 5100)]
    assert stretches(sites, "PROMOTER") == [(1, 100), (4001, 5000)]


def test_a_gtf_with_spaces_for_tabs_keeps_its_attributes(write):
    sites = bm.annotate(EVERY_BASE, annotation=write(GTF.replace("\t", " ")))
    assert {name: stretches(sites, name) for name in sites.attrs["candidates"]} == GENE_MODEL


def test_stray_quotation_marks_swallow_no_features(write):
    with pytest.raises(bm.InputError, match="line 1: a quotation mark"):
        bm.annotate(EVERY_BASE, annotation=write(tabbed('1 1 5 "a', "1 7 9 b", '1 20 30 c"')))


def test_labels_that_differ_in_a_sign_are_two_groups(write):
    genes = write("gene,group\ng1,CD4+\ng2,CD4-\n", "genes.csv")
    sites = bm.annotate(EVERY_BASE, annotation=write(GFF), genes=genes)
    assert [stretches(sites, f"group_CD4_{s}")[0] for s in ("plus", "minus")] == GENE_MODEL["GENE"]


@pytest.mark.parametrize(
    "table",
    [
        tabbed("chrom chromStart chromEnd TPM", "1 2000 2600 3"),
        tabbed("Geneid Chr Start End TPM", "g1 1;1 2001;2501 2100;2600 3"),
    ],
    ids=["bed", "featureCounts"],
)
def test_gene_tables_with_other_coordinates(table, write):
    sites = bm.annotate(EVERY_BASE, annotation=write(GFF), genes=write(table, "genes.tsv"))
    assert stretches(sites, "EXPR") == GENE_MODEL["GENE"][:1]


# GENE_MODEL, with a shorter transcript that must bring no promoter of its own.
TRANSCRIPTS = [
    ("ABC1", "NM_1.2", "chr1 + 2000 2600 2050 2550 2 2000,2500, 2100,2600,"),
    ("ABC1", "NR_2", "chr1 + 2020 2350 2350 2350 2 2020,2300, 2100,2350,"),
    ("DEF", "NR_3", "chr1 - 4000 4200 4200 4200 1 4000, 4200,"),
]
GENE_PRED = "name chrom strand txStart txEnd cdsStart cdsEnd exonCount exonStarts exonEnds"
EXTENDED = "score name2 cdsStartStat cdsEndStat exonFrames"
UCSC = {
    "refGene": (f"bin {GENE_PRED} {EXTENDED}", "585 {1} {2} 0 {0} cmpl cmpl 0,1,"),
    "genePredExt": (f"{GENE_PRED} {EXTENDED}", "{1} {2} 0 {0} unk unk -1,"),
    "refFlat": (f"geneName {GENE_PRED}", "{0} {1} {2}"),
    "genePred": (GENE_PRED, "{0} {2}"),
    "binned genePred": (f"bin {GENE_PRED}", "585 {0} {2}"),
    "knownGene": (f"{GENE_PRED} proteinID alignID", "{0} {2}  uc{1}"),
}


def ucsc(table, header=None):
    fields, line = UCSC[table]
    return tabbed(
        *[f"{header}{fields}"] * (header is not None), *(line.format(*t) for t in TRANSCRIPTS)
    )


def covariates(annotation, **more):
    sites = bm.annotate(EVERY_BASE, annotation=annotation, **more)
    return {name: stretches(sites, name) for name in sites.attrs["candidates"]}


@pytest.mark.parametrize("header", [None, "#", ""])
@pytest.mark.parametrize("table", UCSC)
def test_ucsc_gene_tables_are_exact_to_the_base(table, header, write):
    assert covariates(write(ucsc(table, header))) == GENE_MODEL


def test_chosen_fields_of_a_ucsc_table_give_what_they_can(write):
    fields = " ".join(f"hg38.refGene.{name}" for name in ("txEnd", "txStart", "chrom", "strand"))
    found = covariates(write(tabbed(f"#{fields}", "2600 2000 chr1 +", "4200 4000 chr1 -")))
    assert found == {name: GENE_MODEL[name] for name in ("GENE", "PROMOTER")}


@pytest.mark.parametrize(
    ("key", "span"), [("abc1", (2001, 2600)), ("NM_1", (2001, 2600)), ("NR_2", (2021, 2350))]
)
def test_a_gene_table_names_ucsc_genes_or_transcripts(key, span, write):
    genes = write(f"gene,tpm\n{key},4\n", "genes.csv")
    assert covariates(write(ucsc("refGene")), genes=genes)["EXPR"] == [span]


@pytest.mark.parametrize(
    ("ends", "message"),
    [("2350,", "differ in number"), ("2100,x", "not whole numbers"), ("2100,2351", "outside its")],
)
def test_damaged_exons_are_refused(ends, message, write):
    with pytest.raises(bm.InputError, match=f"line 2: .*{message}"):
        covariates(write(ucsc("refGene").replace("2100,2350,", ends)))


RMSK_FIELDS = (
    "swScore milliDiv milliDel milliIns genoName genoStart genoEnd genoLeft strand repName "
    "repClass repFamily repStart repEnd repLeft id"
)
RMSK = [
    "900 120 5 10 chr1 100 200 -6800 + AluSx SINE Alu 1 100 -212 1",
    "30 0 0 0 chr1 300 340 -6660 + (CA)n Simple_repeat Simple_repeat 1 40 0 2",
    "700 80 0 0 chr1 500 650 -6350 - L2a LINE? L2 -20 3400 3250 3",
    "600 10 0 0 chr1 800 870 -6130 + tRNA-Gly tRNA tRNA 1 70 -3 4",
]
OUT = """\
   SW   perc perc perc  query     position in query    matching  repeat       position in repeat
score   div. del. ins.  sequence  begin end   (left)   repeat    class/family begin  end    (left)  ID

  900   12.0  0.5  1.0  chr1      101   200   (6800) + AluSx     SINE/Alu         1    100   (212)   1
   30    0.0  0.0  0.0  chr1      301   340   (6660) + (CA)n     Simple_repeat    1     40     (0)   2 *
  700    8.0  0.0  0.0  chr1      501   650   (6350) C L2a       LINE/L2       (20)   3400    3250   3
  600    1.0  0.0  0.0  chr1      801   870   (6130) + ALR       Satellite/centr  1     70     (3)   4
"""  # noqa: E501


@pytest.mark.parametrize(
    "text",
    [
        tabbed(*RMSK),
        tabbed(*(f"585 {line}" for line in RMSK)),
        tabbed(*(f"585 {line}" for line in RMSK)).replace("-6800", "(6800)"),
        tabbed(f"#bin {RMSK_FIELDS}", *(f"585 {line}" for line in RMSK)),
        tabbed(RMSK_FIELDS, *RMSK).replace("\t", ","),
        OUT,
        OUT.replace("chr1", "1").replace("  700", "  900"),
        OUT.replace("   1\n", "   1 *\n").replace("   3\n", "   3 *\n"),
        OUT.split("\n", 3)[3],
    ],
)
def test_repeatmasker_gives_transposons_alone(text, write):
    assert covariates(write(text)) == {"TE": [(101, 200), (501, 650)]}
    assert len(covariates({"repeat": write(text)})["repeat"]) == 4


def test_gff3_names_are_percent_decoded(write):
    text = GFF.replace("ABC1", "A%3bB%2C50%25AB").replace("g1.1", "g%2C1").replace("Chr1", "c%201")
    genes = write("gene\ttpm\nA;B,50%AB\t4\n", "genes.tsv")
    sites = bm.annotate(EVERY_BASE.assign(chrom="c 1"), annotation=write(text), genes=genes)
    assert stretches(sites, "EXPR") == GENE_MODEL["GENE"][:1]
    assert stretches(sites, "INTRON") == GENE_MODEL["INTRON"]


def test_gff3_types_may_be_accessions(write):
    text = GFF
    numbers = {"chromosome": 340, "gene": 704, "mRNA": 234, "exon": 147, "CDS": 316}
    for name, number in (numbers | {"transposable_element": 101}).items():
        text = text.replace(f"\t{name}\t", f"\tSO:{number:07}\t")
    assert covariates(write(text)) == GENE_MODEL | {"TE": [(6001, 6100)]}
    with pytest.warns(bm.BayesmethWarning, match="accessions: SO:0000235"):
        assert covariates(write(text.replace("0000101", "0000235"))) == GENE_MODEL


@pytest.mark.parametrize(
    ("ours", "expected"),
    [("chr1", [1, 1]), ("1", [1, 1]), (["chr1", "Chr1"], [1, 1]), (["Chr1", "chr1"], [0, 0])],
)
@pytest.mark.parametrize("option", ["annotation", "genes"])
def test_two_spellings_of_a_chromosome_warn(option, ours, expected, write):
    sites = pd.DataFrame({"chrom": ours, "pos": [15, 35]})
    sites = pd.concat([sites, sites.assign(pos=[12, 32]), sites.assign(pos=25)], ignore_index=True)
    path = write(tabbed("chrom start end", "chr1 10 20", "Chr1 30 40", "chr1 50 60", "Chr1 1 2"))
    with pytest.warns(bm.BayesmethWarning) as caught:
        sites = bm.annotate(sites, **{option: path})
    assert "several ways (" in str(caught[0].message) and "Chr1" in str(caught[0].message)
    assert sites.iloc[:, -1].tolist() == [*expected, *expected, 0, 0]


@pytest.mark.parametrize(("start", "end"), [("2,000", "2,600"), ("2.0E+03", "2.6E+03")])
def test_lists_of_blocks_are_no_decimal_commas(start, end, write):
    path = write(BED12.replace("\t2000\t2600", f"\t{start}\t{end}"))
    sites = bm.annotate(EVERY_BASE, annotation=path)
    assert {name: stretches(sites, name) for name in GENE_MODEL} == GENE_MODEL


def test_blocks_that_count_from_the_chromosomes_start_are_refused(write):
    with pytest.raises(bm.InputError, match="line 1: an exon .* outside its transcript"):
        bm.annotate(EVERY_BASE, annotation=write(BED12.replace("0,500,", "2000,2500,")))
