"""Each documented limit holds in every reader, and what lies just within it is read."""

import numpy as np
import pandas as pd
import pytest

import bayesmeth as bm
from bayesmeth.io import reference
from tests.io.examples import CALLERS, GENES, GFF, tabbed

SITES = pd.DataFrame({"chrom": "chr1", "pos": np.arange(1, 7000, 50)})
COV = CALLERS["cov"][1]


@pytest.fixture
def readers(write):
    gff = write(GFF, "a.gff")
    return {
        "sites": bm.read_sites,
        "annotation": lambda path: bm.annotate(SITES, annotation=path),
        "genes": lambda path: bm.annotate(SITES, annotation=gff, genes=path),
    }


TEXTS = pytest.mark.parametrize(
    ("reader", "text"), [("sites", COV), ("annotation", GFF), ("genes", GENES)], ids=range(3)
)


@TEXTS
def test_the_length_of_a_line(reader, text, readers, write):
    readers[reader](write("#" * 1_000_000 + "\n" + text))
    with pytest.raises(bm.InputError, match="line 1: longer than the limit of 1,000,000"):
        readers[reader](write("#" * 1_000_001 + "\n" + text))


@TEXTS
def test_the_lines_before_the_data(reader, text, readers, write, monkeypatch):
    monkeypatch.setattr("bayesmeth.io.tabular.MOST_PREAMBLE_LINES", 50)
    text = text.removeprefix("##gff-version 3\n")
    assert readers[reader](write("\n" * 50 + text)).equals(readers[reader](write(text)))
    with pytest.raises(bm.InputError, match="no data in its first 51 lines"):
        readers[reader](write("\n" * 51 + text))


def test_a_cell_among_rows_of_several_lengths(write):
    text = "x,y\n1,a\n2,b\n3,{},\n"
    assert len(bm.read_sites(write(text.format("c" * 131_072)))) == 3
    with pytest.raises(bm.InputError, match="line 4: a cell is longer than 131,072"):
        bm.read_sites(write(text.format("c" * 131_073)))


def test_the_columns_of_an_annotation(readers, write):
    with pytest.raises(bm.InputError, match="10,001 columns, above the limit"):
        readers["annotation"](write("chr1\t5\t90" + "\tx" * 9998 + "\n"))


def test_a_name_in_fasta_but_not_its_sequence(write):
    sites = pd.DataFrame({"chrom": "1", "pos": [1_200_001], "methylated": 0, "total": 1})
    found = bm.annotate(sites, fasta=write(">1\n" + "A" * 1_200_000 + "CGT\n"))
    assert found["trinucleotide"].tolist() == ["CGT"]
    for end in ("", "\nCGT\n"):
        with pytest.raises(bm.InputError, match="line 1: a name line longer than the limit"):
            bm.annotate(sites, fasta=write(">1 " + "A" * 1_000_000 + end))


@pytest.mark.parametrize(
    "line",
    [
        "chr1 5 {}",
        "chr1 . gene 5 {} . + . ID=a",
        "chr1 0 1000000000000000 g 0 + 5 5 0 1 {}, 0,",
        "NM_1 chr1 + 5 {0} 5 5 1 5, {0},",
    ],
)
def test_the_coordinates_of_an_annotation(line, readers, write):
    found = readers["annotation"](write(tabbed(line.format(10**15)), "genes.txt"))
    assert found["GENE"].iloc[-1] == 1
    with pytest.raises(bm.InputError, match="line 1: .*1e15"):
        readers["annotation"](write(tabbed(line.format(10**15 + 1))))


def test_the_positions_of_a_frame_and_of_parquet(tmp_path):
    sites = pd.DataFrame({"chrom": "1", "pos": [10**15], "methylated": 0, "total": 1})
    assert len(bm.annotate(sites)) == 1
    with pytest.raises(bm.InputError, match="row 0: .*1e15"):
        bm.annotate(sites.assign(pos=10**15 + 1))
    for name in ("pos", "total"):
        sites.assign(**{name: np.uint64(2**63 + 5)}).to_parquet(tmp_path / "sites")
        with pytest.raises(bm.InputError, match="row 1: .*1e15"):
            bm.read_sites(tmp_path / "sites")


def test_the_columns_of_a_gene_table(readers, write):
    def table(width):
        return write(f"gene,{','.join(f'x{i}' for i in range(1, width))}\ng1{',1' * (width - 1)}\n")

    assert "x99" in readers["genes"](table(100))
    with pytest.raises(bm.InputError, match="over 100 columns"):
        readers["genes"](table(101))


def test_the_labels_of_a_gene_table(readers, write):
    def table(labels):
        return write("gene,group\n" + "".join(f"g1,k{i}\n" for i in range(labels)))

    assert "group_k29" in readers["genes"](table(30))
    with pytest.warns(bm.BayesmethWarning, match="left out: it has over 30 different labels"):
        assert "group_k0" not in readers["genes"](table(31))


def test_the_uncovered_cytosines(write, monkeypatch):
    sites = pd.DataFrame({"chrom": "1", "pos": [1, 13], "methylated": 0, "total": 1})
    fasta = write(">1\n" + "CGA" * 5 + "\n")
    monkeypatch.setattr(reference, "MOST_UNCOVERED", 3)
    assert bm.annotate(sites, fasta=fasta)["pos"].tolist() == [1, 13, 4, 7, 10]
    monkeypatch.setattr(reference, "MOST_UNCOVERED", 2)
    with pytest.raises(bm.InputError, match="over 2 uncovered cytosines"):
        bm.annotate(sites, fasta=fasta)
