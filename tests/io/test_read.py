import gzip
import os
import struct
import subprocess
import sys
import threading
import zlib

import numpy as np
import pandas as pd
import pytest

import bayesmeth as bm
from bayesmeth._design.columns import column
from bayesmeth.io import stream
from bayesmeth.io.read import describe, iter_chunks, locate
from bayesmeth.io.sites import load_sites, open_sites
from tests.io.examples import CALLERS, SITES

COV, CX = CALLERS["cov"][1], CALLERS["cx"][1]
TITLED = (
    "Leaves\n\nchrom,pos,methylated,total,context,x\n"
    "1,5,0,1,CG,1\n\n1,6,0,1,CHH,2\n# moved\n2,5,0,1,CG,\n2,9,0,1,CG,4\n"
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(COV.encode())[:-9], "is truncated"),
        (gzip.compress(COV.encode())[:-8] + bytes(8), "is damaged"),
        (np.random.default_rng(0).bytes(5000), "is binary"),
        (COV.encode() + bytes(50), "line 4 is not text"),
        (b"PK\x03\x04rest", "Excel workbook"),
        (gzip.compress(b"BAM\x01"), "BAM file"),
        (COV.encode("utf-16")[:-1], "cut short"),
        (COV.encode() + b"x" * (stream.LONGEST_LINE + 1), "line 4: longer than.*1,000,000"),
        (b"a," * 10_001 + b"b\n" + b"1," * 10_001 + b"2\n", "limit of 10,000"),
        (b"\n" * 1_000_002, "no data in its first 1,000,001 lines"),
    ],
    ids=range(10),
)
def test_files_that_are_no_tables(content, message, write):
    with pytest.raises(bm.InputError, match=message):
        bm.read_sites(write(content))


def test_comments_before_the_data_are_limited_in_bytes_too(write):
    path = write(gzip.compress(b"#" * 999_999 + b"\n") * 80 + gzip.compress(COV.encode()))
    with pytest.raises(bm.InputError, match="no data in its first"):
        bm.read_sites(path)


def test_parquet_has_the_limit_of_columns_too(tmp_path, monkeypatch):
    monkeypatch.setattr("bayesmeth.io.tabular.MOST_COLUMNS", 3)
    pd.DataFrame(SITES).to_parquet(tmp_path / "wide")
    with pytest.raises(bm.InputError, match="4 columns, above the limit"):
        bm.read_sites(tmp_path / "wide")


@pytest.mark.parametrize(
    "text",
    [
        "chrom,pos,methylated,total\nc,{},1,2\n",
        "chrom,pos,y\nc,-{},0.5\n",
        "chrom,pos,methylated,total\nc,1,1,{}\n",
        "c\t{}\t+\t1\t2\tCG\tCGA\n",
        "c\t1\t+\t0\t{}\tCG\tCGA\n",
    ],
)
def test_positions_and_counts_are_limited(text, write):
    assert len(load_sites(write(text.format(10**15)))) == 1
    for beyond in (10**15 + 1, "1e16", "9" * 30):
        with pytest.raises(bm.InputError, match=r"line \d: .*1e15"):
            load_sites(write(text.format(beyond)))


@pytest.mark.parametrize("read", [bm.read_sites, lambda path: open_sites(path, 1)])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (COV * 2, "3 positions are listed twice.*chr1:10.*all 6 rows are kept.*exact copies"),
        (CALLERS["modkit, two motifs"][1] * 3, "3 positions are listed more than once"),
        (COV + "chr2\t7\t7\t50\t1\t1\n", "1 position is listed twice.*chr2:7"),
        (COV + "chr1\t11\t11\t50\t1\t1\n", "1 position is listed twice.*chr1:11"),
        ("leaf,chr,pos,mc,cov\na,1,5,1,2\na,1,6,1,2\nb,1,5,1,2\n", "if 'leaf' tells samples"),
        (COV + COV.replace("chr", "Chr"), r"several ways \((.hr\d and .hr\d(, )?){2}\).*different"),
    ],
)
def test_what_is_listed_twice_gets_a_warning(text, message, read, write):
    with pytest.warns(bm.BayesmethWarning, match=message):
        read(write(text))


@pytest.mark.filterwarnings("error")
def test_a_position_may_recur_on_another_strand_or_chromosome(write):
    rows = ["a\t5\t+", "a\t5\t-", "b\t5\t+", f"a\t{5 + 2**32}\t+"]
    assert len(bm.read_sites(write("".join(f"{row}\t1\t2\tCG\tCGA\n" for row in rows)))) == 4


@pytest.mark.parametrize(
    ("text", "name", "advice"),
    [
        (COV, "STRD", "gives no strand, so add --fasta"),
        (COV, "CHG", "gives no context, so add --fasta"),
        (COV, "CODE", "--annotation"),
        (COV, "zzz", "choose from 'chrom', 'pos', 'methylated', 'total'$"),
        (CX, "STRX", "did you mean 'STRD'"),
        ("chr,pos,a,b\n1,5,1,2\n", "methylated", "among chrom, pos, chr, a, b, name them with"),
        ("chr,pos,ll_methylated,ll_unmethylated\n1,5,-3,-4\n", "total", "if it has them among"),
        ("chr,at,methylated,total\n1,5,1,2\n", "pos", "--columns pos=NAME"),
    ],
)
def test_advice_on_a_missing_column_can_work(text, name, advice, write):
    with pytest.raises(bm.InputError, match=advice):
        column(load_sites(write(text)), name, "formula")


def test_a_label_that_the_file_lacks_is_no_covariate(write):
    with pytest.warns(bm.BayesmethWarning, match="unknown at every site.*add --fasta"):
        column(load_sites(write(COV)), "strand", "formula")


def test_an_endless_line_is_refused_before_its_end(write):
    # The damaged end would be the error if the reader got that far.
    path = write(gzip.compress(b"A" * (1 << 20)) * 200 + b"\x1f\x8b")
    with pytest.raises(bm.InputError, match="line 1: longer"):
        bm.read_sites(path)


def test_paths_that_are_no_files(tmp_path):
    for path in (tmp_path, tmp_path / "absent"):
        with pytest.raises(bm.InputError, match="cannot read"):
            bm.read_sites(path)
    with pytest.raises(bm.InputError, match="expected the path"):
        bm.read_sites(pd.DataFrame(SITES))


def bgzip_member(data):
    body = zlib.compress(data, wbits=-15)
    header = bytes.fromhex("1f8b08040000000000ff060042430200") + struct.pack("<H", len(body) + 25)
    return header + body + struct.pack("<II", zlib.crc32(data), len(data))


@pytest.mark.filterwarnings("error")
def test_bgzip_cut_between_members_is_noticed(write):
    member = bgzip_member(COV.encode())
    assert len(bm.read_sites(write(member + bgzip_member(b"")))) == 3
    with pytest.warns(bm.BayesmethWarning, match="may be truncated"):
        bm.read_sites(write(member))


def test_a_pipe_is_read_once(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=[COV], daemon=True).start()
    sites = bm.read_sites(pipe)
    assert sites.to_dict("list") == SITES
    assert locate(sites, 1) == f"{pipe}, row 1"


@pytest.mark.parametrize(
    ("options", "positions"),
    [
        ({"region": "1"}, [10, 11]),
        ({"region": "Chr1:11-1,000"}, [11]),
        ({"region": ["chr1:1-10", "chr2:7-"]}, [10, 7]),
        ({"context": "CpG"}, [10, 11]),
        ({"context": "chh, CHG"}, [7]),
    ],
)
def test_selection(options, positions, write, any_block_size):
    sites = bm.read_sites(write(CX), **options)
    assert sites["pos"].tolist() == positions
    assert set(sites["chrom"].cat.categories) == set(sites["chrom"])
    assert isinstance(sites.index, pd.RangeIndex)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CX, {"region": "chr3"}, "no sites in --region chr3; its chromosomes are chr1, chr2"),
        (CX, {"region": "chr1:9-2"}, "cannot understand --region"),
        (CX, {"context": "CHG"}, "choose from CG, CHH"),
        (CX, {"context": "GC"}, "unknown --context"),
        (COV, {"context": "CG"}, "add --fasta"),
        ("y\n1\n", {"region": "1"}, "needs the columns chrom and pos"),
    ],
)
def test_empty_selections_say_why(text, options, message, write):
    with pytest.raises(bm.InputError, match=message):
        bm.read_sites(write(text), **options)


def test_chunks_are_compact_and_know_their_lines(write, monkeypatch):
    monkeypatch.setattr(stream, "BLOCK_BYTES", 2000)
    path = write("".join(f"c{i // 40}\t{i + 1}\t+\t1\t2\tCG\tCGA\n" for i in range(500)))
    chunks = list(iter_chunks(path))
    assert len(chunks) > 3
    for chunk in chunks:
        assert set(chunk.dtypes.astype(str)) == {"category", "int32"}
        assert locate(chunk, 2) == f"{path}, line {chunk['pos'].iloc[2]}"
    assert bm.read_sites(path)["chrom"].cat.categories.tolist() == [f"c{i}" for i in range(13)]


def test_positions_beyond_int32_survive(write):
    assert bm.read_sites(write("1\t5000000000\t+\t1\t2\tCG\tCGA\n"))["pos"][0] == 5_000_000_000


@pytest.mark.parametrize(
    ("options", "lines"),
    [({}, [4, 6, 8, 9]), ({"region": "chr2"}, [8, 9]), ({"context": "CG"}, [4, 8, 9])],
)
def test_locate_gives_the_line_in_the_file(options, lines, write, any_block_size):
    path = write(TITLED)
    sites = bm.read_sites(path, **options)
    for frame in (sites, bm.annotate(sites)):
        assert [locate(frame, i) for i in range(len(frame))] == [f"{path}, line {n}" for n in lines]


def test_locate_never_names_a_wrong_line(write):
    path = write(TITLED)
    sites = bm.read_sites(path)
    assert locate(sites[::-1], 0) == f"{path}, line 9"
    assert locate(sites[::-1].reset_index(drop=True), 0) == f"{path}, row 0"
    assert locate(sites.assign(x=np.nan), 1) == f"{path}, row 1"
    path.unlink()
    assert locate(sites, 1) == f"{path}, row 1"
    own = pd.DataFrame({"y": [1]}, index=["a"])
    assert (describe(own), locate(own, 0)) == ("the table", "the table, row a")


def test_reading_loads_no_heavy_library():
    code = (
        "import sys, bayesmeth.io.sites\n"
        "sys.exit(sorted({'scipy', 'pooch', 'numba', 'xarray'} & set(sys.modules)) or 0)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
