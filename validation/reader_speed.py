"""Lines a second of `read_sites` on each format, beside `pandas.read_csv` on the same file.

    python validation/reader_speed.py [--lines 1000000]

Times are CPU seconds, the best of three. The peer is told the delimiter and only splits the
columns; `read_sites` also detects the format, checks every count and builds the standard columns.
Exits with status 1 if a format is misread or a plain file falls below a million lines a second.
"""

import argparse
import gzip
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

import bayesmeth as bm

TARGET = 1_000_000


def layouts(sites: pd.DataFrame) -> dict[str, tuple[str, list]]:
    """For each format its header and its columns; a string is a constant column."""
    chrom, pos, strand, context = (sites[name] for name in ("chrom", "pos", "strand", "context"))
    m, n = sites["methylated"], sites["total"]
    percent, u = (100 * m / n).round(2), n - m
    bases = context.map({"CG": "CGA", "CHG": "CAG", "CHH": "CTT"})
    base = strand.map({"+": "C", "-": "G"})

    def bed9(name: str, score: object) -> list:
        return [chrom, pos - 1, pos, name, score, strand, pos - 1, pos, "255,0,0"]

    modkit = [*bed9("m", n), n, percent, m, u, *"00000"]
    return {
        "bismark_cov": ("", [chrom, pos, pos, 100 * m / n, m, u]),
        "bismark_cx": ("", [chrom, pos, strand, m, u, context, bases]),
        "methyldackel": (
            'track type="bedGraph" description="a CpG methylation levels"',
            [chrom, pos - 1, pos, 100 * m // n, m, u],
        ),
        "allc": ("", [chrom, pos, strand, bases, m, n, "1"]),
        "cgmap": ("", [chrom, base, pos, context, "CA", (m / n).round(2), m, n]),
        "methylkit": (
            "chrBase\tchr\tbase\tstrand\tcoverage\tfreqC\tfreqT",
            ["chr.1", chrom, pos, strand, n, percent, (100 - percent).round(2)],
        ),
        "dss": ("chr\tpos\tN\tX", [chrom, pos, n, m]),
        "methratio": (
            "chr\tpos\tstrand\tcontext\tratio\teff_CT_count\tC_count\tCT_count\trev_G_count"
            "\trev_GA_count\tCI_lower\tCI_upper",
            [chrom, pos, strand, context, (m / n).round(3), n, m, n, "0", "0", "0.100", "0.900"],
        ),
        "modkit": ("", modkit),
        "modkit, mixed spaces": ("", [*modkit[:9], _with_spaces(modkit[9:], len(sites))]),
        "modbam2bed": ("", [*bed9("5mC", "1000"), n, percent, u, m, "0"]),
        "encode": ("", [*bed9(".", n), n, percent]),
        "table": (
            "chrom\tpos\tmethylated\ttotal\tstrand\tcontext\tCODE\tEXPR",
            [chrom, pos, m, n, strand, context, sites["CODE"], sites["EXPR"].round(2)],
        ),
    }


def _as_text(column: object, length: int) -> pa.Array:
    return pa.repeat(column, length) if isinstance(column, str) else pa.array(column).cast("string")


def _with_spaces(columns: list, length: int) -> pa.Array:
    return pa.compute.binary_join_element_wise(*(_as_text(c, length) for c in columns), " ")


def write(path: Path, header: str, columns: list, length: int) -> None:
    table = pa.table({str(i): _as_text(column, length) for i, column in enumerate(columns)})
    with path.open("wb") as file:
        file.write(f"{header}\n".encode() if header else b"")
        options = csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none")
        csv.write_csv(table, file, options)


def cpu_seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def measure(name: str, path: Path, header: str, sites: pd.DataFrame) -> bool:
    read = bm.read_sites(path)
    right = all(np.array_equal(read[c], sites[c]) for c in ("pos", "methylated", "total"))
    delimiter = r"\s+" if "spaces" in name else "\t"
    ours = len(sites) / cpu_seconds(lambda: bm.read_sites(path))
    peer = len(sites) / cpu_seconds(
        lambda: pd.read_csv(path, sep=delimiter, header=None, skiprows=int(bool(header)))
    )
    print(f"| {name} | {ours / 1e6:.1f} | {peer / 1e6:.1f} |{'' if right else ' MISREAD'}")
    return right and (ours >= TARGET or path.suffix == ".gz")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=1_000_000)
    sites = bm.simulate(parser.parse_args().lines, chromosomes=5, seed=1)
    sites["total"] += 1
    print("| Million lines a second | `read_sites` | `pandas.read_csv` |\n|---|---|---|")
    passed = True
    with tempfile.TemporaryDirectory() as folder:
        path, packed = Path(folder, "sites.txt"), Path(folder, "sites.gz")
        for name, (header, columns) in layouts(sites).items():
            write(path, header, columns, len(sites))
            passed &= measure(name, path, header, sites)
            if name == "bismark_cx":
                packed.write_bytes(gzip.compress(path.read_bytes(), compresslevel=4))
                passed &= measure(f"{name}, gzip", packed, header, sites)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
