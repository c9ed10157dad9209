import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesmeth as bm
from tests.io.examples import CALLERS, SITES

HEADER = "chrom,pos,methylated,total,x,tissue"
ROWS = ["1,100000,2,3,0.5,racine é", "1,7,0,4,-1234.25,leaf", "2,1234,5,5,3,leaf"]
CLEAN = "\n".join([HEADER, *ROWS, ""])
EXPECTED = {
    "chrom": ["1", "1", "2"],
    "pos": [100000, 7, 1234],
    "methylated": [2, 0, 5],
    "total": [3, 4, 5],
    "x": [0.5, -1234.25, 3],
    "tissue": ["racine é", "leaf", "leaf"],
}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
NUMBERED = [f'"{number}",{row}' for number, row in enumerate(ROWS, 1)]
SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16, unmarked": CLEAN.encode("utf-16-le"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "thousands, german": GERMAN.replace("1234", "1.234").replace("100000", "100.000"),
    "thousands, quoted": CLEAN.replace(",1234,", ',"1,234",').replace("-1234.25", '"-1,234.25"'),
    "header case": CLEAN.replace("chrom,pos,methylated", " Chrom ,POS, Methylated"),
    "header comment": "# made by hand\n#" + CLEAN,
    "title": "Run 3, leaves\n\n" + CLEAN,
    "padded title": "sep=;\nExported;2024;;;;\n;;;;;\n" + GERMAN,
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n,,,,,\n  \n"),
    "write.csv": "\n".join([f'"",{HEADER}', *NUMBERED]),
    "write.table": "\n".join([HEADER, *NUMBERED])
    .replace("racine é", '"racine é"')
    .replace(",", " "),
    "margins": "".join(f",{line},\n" for line in [HEADER, *ROWS]),
    "rows end in a comma": HEADER + "\n" + "".join(f"{row},\n" for row in ROWS),
    "spaces after commas": CLEAN.replace(",", ", "),
    "floats": CLEAN.replace("1,100000,2,3,", "1.0,1e+05,2.0,3.0,").replace("-", "\u2212"),
    "fenced": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(way, write, any_block_size):
    sites = bm.read_sites(write(SAVED[way]))
    assert sites.to_dict("list") == EXPECTED
    assert (sites[["pos", "methylated", "total"]].dtypes == np.int64).all()


def test_guesses_are_told(write):
    sites = bm.read_sites(write(("Leaves\n" + GERMAN).encode("cp1252")))
    for guess in ("Windows-1252", "semicolons", "decimal commas", "1 title line"):
        assert guess in sites.attrs["description"]


def test_parquet(tmp_path):
    path = tmp_path / "sites"
    pd.DataFrame(EXPECTED, index=[7, 3, 5]).astype({"chrom": int, "total": float}).to_parquet(path)
    assert bm.read_sites(path).to_dict("list") == EXPECTED
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(bm.InputError, match="truncated or damaged Parquet"):
        bm.read_sites(path)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("value\n2\n", {"value": [2]}),
        ("My toy\nvalue\n2.5\n", {"value": [2.5]}),
        ("r,n,ok\n1,2,TRUE\n3,4,FALSE\n", {"r": [1, 3], "n": [2, 4], "ok": [True, False]}),
        ("tint,y\n#ff0000,1\n# note\nred,2\n", {"tint": ["#ff0000", "red"], "y": [1, 2]}),
        ('y,note\n1,"a,\n""b"""\n2,c\n', {"y": [1, 2], "note": ['a,\n"b"', "c"]}),
        (",y\nleaf,1\nroot,2\n", {"row_name": ["leaf", "root"], "y": [1, 2]}),
        ("y,s\n1,-\n2,-\n", {"y": [1, 2], "s": ["-", "-"]}),
        ("y,x\n1,7\n2,8\n3,9\n4,9\n5,9\n6,z\n", {"y": [1, 2, 3, 4, 5, 6], "x": [*"78999z"]}),
        ("y\n0,5\n1,25\n", {"y": [0.5, 1.25]}),
        ("Table S1.\nSource: lab\nDate: today\n\nr\tn\n1\t2\n", {"r": [1], "n": [2]}),
        ("name,y\na 1 2,1\nb 3 4,2\n", {"name": ["a 1 2", "b 3 4"], "y": [1, 2]}),
        ("chr,pos,n,x,y\nc,1,2,3,4\n", None),
    ],
)
def test_a_table_needs_no_standard_columns(text, columns, write, any_block_size):
    expected = columns or {"chrom": ["c"], "chr": ["c"], "pos": [1], "n": [2], "x": [3], "y": [4]}
    assert bm.read_sites(write(text)).to_dict("list") == expected


@pytest.mark.parametrize(
    "text",
    [
        "seqnames,position,readsM,readsN\nchr1,10,2,3\nchr1,11,0,4\nchr2,7,5,5",
        "chr,start,end,numCs,numTs\nchr1,10,10,2,1\nchr1,11,11,0,4\nchr2,7,7,5,0",
        "chr,start,end,mc,cov\nchr1,9,10,2,3\nchr1,10,11,0,4\nchr2,6,7,5,5",
        "chr,start,end,mc,cov\nchr1,9,11,2,3\nchr1,10,11,0,4\nchr2,6,8,5,5",
        "chr,pos,meth,unmeth\nchr1,10,2,1\nchr1,11,0,4\nchr2,7,5,0",
        "Chr,position,M,Cov\nchr1,10,2,3\nchr1,11,0,4\nchr2,7,5,5",
        "chr,pos,X,N,age\nchr1,10,2,3,1\nchr1,11,0,4,1\nchr2,7,5,5,1",
    ],
)
def test_usual_names_give_the_standard_columns_and_stay(text, write):
    sites = bm.read_sites(write(text))
    assert sites[list(SITES)].to_dict("list") == SITES
    assert set(text.split("\n")[0].split(",")[2:]) <= set(sites)


ODD = "chr1,9,10,0.67,66.7,2,1,3\nchr1,10,11,0,0,0,4,4\nchr2,6,7,1,100,5,0,5\n"
ODD_HEADER = "Seq,pos,at,beta,pct,methylated,T,all\n"


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("", "chrom,start,end,fraction,_,_,_,total"),
        ("", ["chr", "_", "pos", "_", "_", "methylated", "unmethylated"]),
        ("", {"chrom": 1, "start": 2, "percent": 5, "total": "8"}),
        (ODD_HEADER, "chrom=seq, start=pos, total=all"),
        (ODD_HEADER, {"chrom": "Seq", "pos": "at", "fraction": "beta", "total": 8}),
    ],
)
def test_columns_can_be_named(header, columns, write, any_block_size):
    sites = bm.read_sites(write(header + ODD), columns=columns)
    assert sites[list(SITES)].to_dict("list") == SITES
    assert ("pct" in sites) == bool(header)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("chrom,strat", "did you mean 'start'"),
        ("chrom,start,pos", "both pos and start"),
        ("chrom,chr", "chrom twice"),
        ("_,_", "names no column"),
        ("total=al", "no column 'al'.*did you mean 'all'"),
        ("total=9", "from 1 to 8"),
        ("chrom=1,pos=1", "two meanings"),
        ("fraction=beta", "must name methylated with total"),
        ("fraction=pct,total=all", "line 2: the fraction is '66.7'"),
        ("percent=beta,total=all", "line 2.*call it fraction"),
    ],
)
def test_columns_that_cannot_be_right_are_refused(columns, message, write):
    with pytest.raises(bm.InputError, match=message):
        bm.read_sites(write(ODD_HEADER + ODD), columns=columns)


@pytest.mark.parametrize(
    "text",
    [
        "chr,pos,beta,cov\n1,5,0.5,2\n",
        "chr,pos,meth,cov\n1,5,50,2\n",
        "chr,pos,meth,cov\n1,5,1,7\n1,8,0,3\n",
    ],
)
def test_a_table_without_counts_says_so(text, write):
    with pytest.warns(bm.BayesmethWarning, match="no read counts were found.*--columns"):
        assert "methylated" not in bm.read_sites(write(text))


@pytest.mark.parametrize("names", ["coverage1,numCs1,coverage2,numCs2", "a.cov,a.mc,b.cov,b.mc"])
def test_the_advice_on_a_table_of_samples_works(names, write):
    path = write(f"chr,start,end,{names}\n1,5,5,9,4,3,2\n1,8,8,NA,NA,3,2\n")
    with pytest.warns(bm.BayesmethWarning, match="holds 2 samples") as caught:
        bm.read_sites(path)
    sites = bm.read_sites(path, columns=str(caught[0].message).split()[-1])
    assert sites.loc[0, ["pos", "methylated", "total"]].tolist() == [5, 4, 9]


def test_a_header_outranks_the_look_of_the_cells(write):
    text = "chrom,pos,strand,methylated,total,context,trinucleotide\nc,1,F,2,3,CpG,CGA\n"
    assert bm.read_sites(write(text)).loc[0].tolist() == ["c", 1, "+", 2, 3, "CG", "CGA"]


def test_a_callers_file_that_went_through_r(write):
    rows = [f"{i}\t{line}" for i, line in enumerate(CALLERS["cx"][1].splitlines(), 1)]
    path = write("\n".join(["\t".join(f"V{i}" for i in range(1, 8)), *rows]))
    assert bm.read_sites(path)[list(SITES)].to_dict("list") == SITES


def test_a_last_line_without_its_end_is_typed_with_the_rest(write):
    assert bm.read_sites(write("x,id\n1,a\n.,007"))["id"].tolist() == ["a", "007"]


def test_missing_values_pass_through(write):
    sites = bm.read_sites(write("pos,methylated,total,x\n1,NA,,1\n2,1,2,n/a\n"))
    assert sites.isna().to_numpy().tolist() == [[False, True, True, False], [False] * 3 + [True]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("# nothing\n\n", "is empty"),
        (HEADER, "a header but no rows"),
        ("y,x\n0,2,3\n0,5,6\n", "line 2: 3 fields where 2"),
        ("a,b,a\n1,2,3\n", "2 columns named 'a'"),
        (CLEAN + "2,9,6,5,0,leaf\n", "line 5: methylated .6. is above total .5."),
        (CLEAN + "2,9,two,5,0,leaf\n", "line 5: methylated is 'two', not a number"),
        (CLEAN + "2,9,1,5\n", "line 5: 4 fields where 6"),
        (CLEAN + "2,9,1,5,0,5,leaf\n", "line 5: 7 fields where 6"),
        (CLEAN + '2,9,1,5,0,"leaf\n2,9,1,5,0,leaf\n', "line 5: a quotation mark is never closed"),
        (CLEAN + '2,9,1,5,0,"leaf\n', "line 5: a quotation mark is never closed"),
        ("y;x\n1;1.234\n2;2.500\n", "line 2: 'x' is '1.234', whose decimal mark is unclear"),
        ("y\tx\n1\t1,234\n2\t2,500\n", "line 2: 'x' is '1,234', whose decimal mark is unclear"),
    ],
)
def test_refusals_name_the_line(text, message, write, any_block_size):
    with pytest.raises(bm.InputError, match=message):
        bm.read_sites(write(text))


@given(
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=8),
    style=st.sampled_from([(",", "."), ("\t", "."), (";", ","), (" ", "."), ("|", ".")]),
    index=st.booleans(),
)
def test_what_pandas_writes_comes_back_exactly(values, style, index, tmp_path_factory):
    table = pd.DataFrame({"y": range(len(values) + 1), "x": [*values, 0.5]})
    path = tmp_path_factory.getbasetemp() / "written.csv"
    table.to_csv(path, sep=style[0], decimal=style[1], index=index and style[0] != " ")
    pd.testing.assert_frame_equal(bm.read_sites(path), table, check_exact=True)


@pytest.mark.parametrize("name", ["seeds", "uscrime", "protein", "example1"])
def test_real_tables_equal_what_pandas_reads(name, real_data):
    path = real_data / "data" / f"{name}.csv"
    expected = pd.read_csv(path, engine="pyarrow")
    pd.testing.assert_frame_equal(bm.read_sites(path), expected, check_exact=True)


def test_a_cpg_in_granges_is_at_its_start(write):
    ranges = "seqnames,start,end,width,methylated,total\n1,101,102,2,0,3\n"
    assert bm.read_sites(write(ranges))["pos"].tolist() == [101]
    assert bm.read_sites(write(ranges.replace(",2,0", ",1,0")))["pos"].tolist() == [102]


def test_a_verdict_called_methylated_warns(write):
    with pytest.warns(bm.BayesmethWarning, match="only 0 or 1; if they are in 'numCs'"):
        bm.read_sites(write("chrom,pos,numCs,total,methylated\n1,5,7,9,1\n1,8,0,9,0\n"))


def test_the_column_names_of_bismarks_manual_give_the_context(write):
    text = "chromosome,position,count methylated,count unmethylated,C-context\n1,5,1,2,CHG\n"
    assert bm.read_sites(write(text))["context"].tolist() == ["CHG"]


def test_a_covariate_called_mc_is_no_count(write):
    sites = bm.read_sites(write("chrom,pos,strand,context,methylated,total,Mc\n1,5,+,CG,7,9,1\n"))
    assert sites[["methylated", "Mc"]].to_numpy().tolist() == [[7, 1]]
