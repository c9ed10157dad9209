"""Whatever the bytes, a reader gives a result or a one-line InputError."""

import gzip
import io
import os
import random
import re

import pandas as pd
import pytest

import bayesmeth as bm
from bayesmeth.io.formats import FORMAT_NAMES
from bayesmeth.io.sites import load_sites
from tests.io.examples import BED12, CALLERS, GENES, GFF, GTF, SITES

pytestmark = pytest.mark.filterwarnings("error", "ignore::bayesmeth.BayesmethWarning")

SEEDS = range(int(os.environ.get("BAYESMETH_FUZZ_ROUNDS", "100")))
TABLES = [
    'Title\n"",Chrom,pos,methylated,total,strand,context,x\n1,c,1,2,3,+,CGA,0.5\n2,c,9,0,3,-,CG,a\n',
    "y;x;ok\n1;0,5;TRUE\n2;1.234,5;FALSE\n",
    "chr start end numCs coverage\n1 5 5 1 2\n1 9 9 0 2\n",
    "value\n2\n",
]
TOKENS = [
    *b'\t \n \r , ; " # - . > = 0 1 -1 NA nan inf 1e999 1e-3 1,234 1.234 0x1F CG m chr1'.split(
        b" "
    ),
    *(b"", b" ", b"9" * 20, b"9" * 400, b"\x00", b"\xff", b"\x81", b"\xef\xbb\xbf", b"\x01"),
    *(b"pos", b"total", b"strand", b"track name=", "\u00e9\u2028\u00b2".encode(), b"\x0b"),
]
PLACES = pd.DataFrame({"chrom": "chr1", "pos": [2, 3, 6, 2060, 4100], "methylated": 1, "total": 2})


def mutated(data, rng):
    for _ in range(rng.choice([1, 1, 2, 3, 6])):
        parts = re.split(rb"([\t\n,; ])", data)
        at, other = rng.randrange(len(parts)), rng.randrange(len(parts))
        match rng.randrange(8):
            case 0 | 1 | 2:
                parts[at] = rng.choice(TOKENS)
            case 3:
                parts.insert(at, rng.choice(TOKENS))
            case 4:
                del parts[at : rng.choice([at + 2, other, None])]
            case 5:
                parts[at] = parts[other]
            case 6:
                token = rng.choice(TOKENS)
                parts = [token if part == parts[at] else part for part in parts]
            case 7:
                parts[at] = rng.randbytes(1) + parts[at][1:]
        data = b"".join(parts)
    if rng.random() < 0.05:
        packed = gzip.compress(data, mtime=0)
        return mutated(packed, rng) if rng.random() < 0.5 else packed
    return data


def fuzz(originals, read, write):
    outcomes = set()
    for seed in SEEDS:
        rng = random.Random(seed)
        original = rng.choice(originals)
        data = mutated(original if isinstance(original, bytes) else original.encode(), rng)
        try:
            sites = read(write(data), rng)
        except bm.InputError as error:
            assert len(str(error).splitlines()) == 1 and len(str(error)) < 1200, (seed, data)
            outcomes.add("refused")
        except Exception as error:
            error.add_note(f"seed {seed}: {data[:1500]!r}")
            raise
        else:
            assert len(sites) and sites.columns.is_unique, (seed, data)
            if sites.attrs.get("format", "table") != "table":
                assert sites["methylated"].between(0, sites["total"]).all(), (seed, data)
                assert (sites["pos"] > 0).all(), (seed, data)
            outcomes.add("read")
    assert outcomes == {"read", "refused"}


def read_with_options(path, rng):
    options = rng.choice(
        [{}, {}, {}, {"format": rng.choice(FORMAT_NAMES)}, {"region": "1"}, {"context": "CG"}]
        + [{"modification": "h"}, {"columns": "chrom,start,_,fraction,total"}]
    )
    return load_sites(path, covariates=rng.random() < 0.2, **options)


def test_callers(write, any_block_size):
    fuzz([text for _, text, _ in CALLERS.values()], read_with_options, write)


def test_tables(write, any_block_size):
    fuzz(TABLES, read_with_options, write)


def test_parquet(write):
    tables = [pd.DataFrame(SITES).assign(x=x) for x in (0.5, None, b"\xff", [[1], [2], []])]
    tables += [table.rename(columns={"x": name}) for table in tables for name in ("strand", "chr")]
    tables += [table.drop(columns="pos").rename(columns={"x": "pos"}) for table in tables[:4]]
    files = []
    for table in tables:
        table.to_parquet(buffer := io.BytesIO(), compression=None)
        files.append(buffer.getvalue())
    fuzz(files, read_with_options, write)


def test_annotations(write):
    originals = [GFF, GTF, BED12, "1\t1\t5\tCpG:_1\n1\t9\t12\tCpG:_2\n"]
    fuzz(originals, lambda path, _: bm.annotate(PLACES, annotation=path), write)


def test_gene_tables(write):
    bed = write("1\t2000\t2600\tg1\n1\t4000\t4200\tg2\n", "named.bed")
    originals = [GENES, "chr\tstart\tend\ttpm\tclass\n1\t1\t5\t2.5\ta\n1\t6\t9\t1\tb\n"]
    fuzz(originals, lambda path, _: bm.annotate(PLACES, annotation=bed, genes=path), write)


def test_references(write, any_block_size):
    originals = [">1 one\nACGT\nGCAT\n>2\nNNNN\n"]
    fuzz(originals, lambda path, _: bm.annotate(PLACES[:3], fasta=path), write)
