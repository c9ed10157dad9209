"""Tables as delimited text or Parquet, and genome tracks, written a chunk of rows at a time.

No cell is a formula to a spreadsheet.
"""

import gzip
import re
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesmeth._errors import InputError, warn
from bayesmeth._files import replacing
from bayesmeth._runtime.executor import local_map
from bayesmeth.io.names import chromosome_key
from bayesmeth.io.reference import chromosome_sizes
from bayesmeth.results import storage

MISSING = "NA"
_ROWS_A_BLOCK = 100_000
# A lone sign (a strand) and a signed number are no formulas.
_FORMULA = r"^\s*[=@+-]"
_HARMLESS = r"^[+-](\d*|\d*\.\d+)$"
_UNWRITTEN = (".xlsx", ".xls", ".bed", ".bedgraph", ".bz2", ".xz", ".zst", ".zip", ".nc", ".json")


def check_name(path: Path) -> None:
    """Refuse a name that promises a format which `write_table` does not write."""
    if path.name.lower().removesuffix(".gz").endswith(_UNWRITTEN):
        raise InputError(f"cannot write {path} in that format; use .tsv, .csv or .parquet")


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Parquet, CSV or else TSV, as the name ends. Text may end in .gz too."""
    name = path.name.lower()
    with replacing(path) as scratch:
        if name.endswith(".parquet"):
            bare = table.copy(deep=False)
            bare.attrs = {}
            bare.to_parquet(scratch, index=False)
            return
        separator = "," if name.removesuffix(".gz").endswith(".csv") else "\t"
        with gzip.open(scratch, "wb", 3) if name.endswith(".gz") else scratch.open("wb") as file:
            file.writelines(blocks(table, separator, header=True))


def blocks(
    table: pd.DataFrame, separator: str, *, header: bool, threads: int = 1
) -> Iterator[memoryview]:
    """The table as UTF-8 lines."""
    if header:
        names = _quoted(pa.array(map(str, table.columns), pa.string()), separator)
        yield memoryview((separator.join(names.to_pylist()) + "\n").encode())

    def block(start: int) -> memoryview:
        part = table.iloc[start : start + _ROWS_A_BLOCK]
        return lines([_cells(column, separator) for _, column in part.items()], separator)

    with local_map(threads) as each:
        yield from each(block, range(0, len(table), _ROWS_A_BLOCK))


def lines(columns: list[Any], separator: str = "\t") -> memoryview:
    """Join columns of numbers or of finished text."""
    cells = [pa.array(column, from_pandas=True).cast(pa.string()) for column in columns]
    rows = pc.binary_join_element_wise(
        *cells, separator, null_handling="replace", null_replacement=MISSING
    )
    ended = pc.binary_join_element_wise(rows, "", "\n")
    _, offsets, data = ended.buffers()
    return memoryview(data)[: np.frombuffer(offsets, np.int32)[len(ended)]]


def inert(text: pa.Array) -> pa.Array:
    """An apostrophe before whatever a spreadsheet would compute."""
    risky = pc.and_not(
        pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, _HARMLESS)
    )
    return pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)


def for_parquet(column: pd.Series) -> pa.Array:
    """Types that do not depend on the chunk."""
    if column.dtype.kind not in "biuf":
        return _as_text(column, lambda text: text)
    array = pa.array(column, from_pandas=True)
    return array.cast(pa.int64()) if column.dtype.kind in "iu" else array


def _cells(column: pd.Series, separator: str) -> Any:
    if column.dtype.kind in "iuf":
        return column
    return _as_text(column, lambda text: _quoted(text, separator))


def _as_text(column: pd.Series, escape: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """Each distinct value is converted and escaped once."""
    try:
        labels = pd.Categorical(column)
    except TypeError:  # Parquet's cells may be lists.
        labels = pd.Categorical(column.map(str, na_action="ignore"))
    text = escape(pa.array(map(str, labels.categories), pa.string()))
    return text.take(pa.array(labels.codes, mask=labels.codes < 0))


def _quoted(text: pa.Array, separator: str) -> pa.Array:
    text = inert(text)
    inside = pc.replace_substring(text, '"', '""')
    special = pc.match_substring_regex(text, f'[{separator}"\r\n]')
    return pc.if_else(special, pc.binary_join_element_wise('"', inside, '"', ""), text)


def write_site_files(
    chunks: Iterable[pd.DataFrame], folder: Path, chrom_sizes: str | None = None, threads: int = 1
) -> dict[str, int] | None:
    """Write chunks of `site_rows`, which come in input order, in one pass.

    `folder` is the scratch folder of `replacing_outputs`. `chrom_sizes` is a file that gives
    them. Returns the number of regions of each kind, or None if the sites have no coordinates and
    so no tracks.
    """
    columns: list[str] = []
    placed = True
    with (folder / storage.SITES).open("wb") as table, tempfile.TemporaryFile(dir=folder) as spool:
        tracks = Tracks(spool)
        for chunk in chunks:
            header, columns = not columns, columns or list(chunk.columns)
            table.writelines(blocks(chunk[columns], "\t", header=header, threads=threads))
            if placed := placed and has_coordinates(chunk):
                tracks.add(chunk)
        if placed:
            if chrom_sizes:
                tracks.write_bigwig(folder / storage.BIGWIG, chrom_sizes)
            return tracks.write(folder)
    if "pos" in columns:
        warn("no bedGraph or BED is written, as they need chrom, and a whole pos from 1 up")
    return None


# bedGraph, bigWig and BED from sites that arrive in any order, a chunk at a time.
#
# Sites wait on disk as small records. At the end they are sorted a chromosome at a time, so memory
# follows the largest chromosome, not the genome.

FEWEST_IN_A_REGION = 3
LONGEST_GAP = 200
_RECORDS_AT_ONCE = 500_000
_CONTEXTS = ("CG", "CHG", "CHH")  # One more code stands for any other sites.
_LONGEST = 2**32 - 1  # a chromosome in bigWig
_RECORD = np.dtype([("pos", "i8"), ("mean", "f4"), ("context", "i1"), ("methylated", "?")])
_TRACK_LINE = b'track type=bedGraph name="bayesmeth" description="Posterior mean level"\n'


def has_coordinates(rows: pd.DataFrame) -> bool:
    """Whether every site has a chromosome, and a whole position from 1 up."""
    if not {"chrom", "pos"} <= set(rows) or rows["pos"].dtype.kind not in "iuf":
        return False
    pos = rows["pos"].to_numpy(float, na_value=np.nan)
    return bool(rows["chrom"].notna().all() and np.all((pos >= 1) & (pos == np.floor(pos))))


def one_word(text: pa.Array) -> pa.Array:
    """These formats have no quoting, and any blank ends a field."""
    return pc.replace_substring_regex(inert(text), r"[\s\pC]|^$", "_")


class Tracks:
    def __init__(self, spool: BinaryIO) -> None:
        self._spool = spool
        self._parts: dict[str, list[tuple[int, int]]] = defaultdict(list)  # (byte, records)
        self._balance = 0  # methylated sites less the others

    def add(self, rows: pd.DataFrame) -> None:
        records = np.empty(len(rows), _RECORD)
        records["pos"], records["mean"] = rows["pos"], rows["mean"]
        records["methylated"] = rows["p_methylated"] > 0.5
        self._balance += 2 * int(records["methylated"].sum()) - len(records)
        records["context"] = len(_CONTEXTS)
        for code, context in enumerate(_CONTEXTS if "context" in rows else ()):
            records["context"][(rows["context"] == context).to_numpy(bool, na_value=False)] = code
        codes, chromosomes = pd.factorize(rows["chrom"])
        labels = one_word(pa.array(map(str, chromosomes), pa.string()))
        byte = self._spool.tell()
        for label, count in zip(labels.to_pylist(), np.bincount(codes).tolist(), strict=True):
            self._parts[label].append((byte, count))
            byte += count * _RECORD.itemsize
        self._spool.write(records[np.argsort(codes, kind="stable")].tobytes())

    def write(self, folder: Path) -> dict[str, int]:
        """The bedGraph and the regions. Where most sites are methylated, the exceptions are what
        matters, and are listed too."""
        kinds = {"Methylated": storage.REGIONS}
        kinds |= {"Unmethylated": storage.UNMETHYLATED} if self._balance > 0 else {}
        counts = dict.fromkeys(kinds, 0)
        with ExitStack() as stack:
            levels = stack.enter_context((folder / storage.LEVELS).open("wb"))
            beds = {k: stack.enter_context((folder / name).open("wb")) for k, name in kinds.items()}
            levels.write(_TRACK_LINE)
            for labels, chrom, records in self._sorted_batches():
                levels.writelines(_bedgraph(labels, chrom, records))
                for kind, bed in beds.items():
                    if len(regions := _regions(chrom, records, kind == "Methylated")):
                        bed.write(_bed(labels, regions, kind.lower()))
                    counts[kind] += len(regions)
        return counts

    def write_bedgraph(self, path: Path, name: str, description: str) -> None:
        description = re.sub(r"[^\w .+-]", "_", description, flags=re.ASCII)[:60]
        with path.open("wb") as file:
            file.write(f'track type=bedGraph name="{name}" description="{description}"\n'.encode())
            for batch in self._sorted_batches():
                file.writelines(_bedgraph(*batch))

    def write_bigwig(self, path: Path, chrom_sizes: str) -> None:
        """Nothing but a warning, if the sizes do not hold the sites."""
        import pybigtools

        try:
            known = chromosome_sizes(chrom_sizes)
        except InputError as error:
            warn(f"no bigWig is written: {error}")
            return
        sizes = {label: min(known.get(chromosome_key(label), 0), _LONGEST) for label in self._parts}
        for labels, chrom, records in self._sorted_batches():
            names = labels.to_pylist()
            if (beyond := records["pos"] > np.array([sizes[name] for name in names])[chrom]).any():
                warn(
                    f"no bigWig is written, as {chrom_sizes} lacks {names[chrom[beyond.argmax()]]} "
                    "or ends it before its sites do; give the sizes of the same assembly"
                )
                return

        def intervals() -> Iterator[tuple[str, int, int, float]]:
            for labels, chrom, records in self._sorted_batches():
                names = np.array(labels.to_pylist(), dtype=object)
                for codes, pos, mean in _by_position(chrom, records):
                    columns = names[codes], pos - 1, pos, mean
                    yield from zip(*(each.tolist() for each in columns), strict=True)

        pybigtools.open(str(path), "w").write(sizes, intervals())

    def _sorted_batches(self) -> Iterator[tuple[pa.Array, np.ndarray, np.ndarray]]:
        """Whole chromosomes in the order of `LC_ALL=C sort`; small ones share a batch."""
        ordered = sorted(self._parts)
        batch, sizes, raw = [], [], bytearray()
        for label in ordered:
            for byte, count in self._parts[label]:
                self._spool.seek(byte)
                raw += self._spool.read(count * _RECORD.itemsize)
            batch.append(label)
            sizes.append(sum(count for _, count in self._parts[label]))
            if len(raw) >= _RECORDS_AT_ONCE * _RECORD.itemsize or label == ordered[-1]:
                chrom = np.repeat(np.arange(len(batch), dtype=np.int32), sizes)
                records = np.frombuffer(raw, _RECORD)
                yield pa.array(batch), chrom, records[np.lexsort((records["pos"], chrom))]
                batch, sizes, raw = [], [], bytearray()


def _bedgraph(labels: pa.Array, chrom: np.ndarray, records: np.ndarray) -> Iterator[memoryview]:
    for codes, pos, mean in _by_position(chrom, records):
        yield lines([labels.take(codes), pos - 1, pos, mean])


def _by_position(chrom: np.ndarray, records: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Intervals may not overlap, so replicates are averaged."""
    first = np.flatnonzero(np.append(True, (np.diff(chrom) != 0) | (np.diff(records["pos"]) != 0)))
    mean = np.add.reduceat(records["mean"], first) / np.diff(first, append=len(records))
    for start in range(0, len(first), _RECORDS_AT_ONCE):
        part = slice(start, start + _RECORDS_AT_ONCE)
        yield chrom[first[part]], records["pos"][first[part]], mean[part].astype(np.float32)


def _regions(chrom: np.ndarray, records: np.ndarray, methylated: bool) -> pd.DataFrame:
    """Runs of sites of one state within one context. The other state or a long gap ends one."""
    order = np.argsort(records["context"], kind="stable")
    chrom, records = chrom[order], records[order]
    pos, wanted = records["pos"], records["methylated"] == methylated
    joined = (np.diff(chrom) == 0) & (np.diff(records["context"]) == 0)
    joined &= (np.diff(pos) <= LONGEST_GAP) & wanted[1:] & wanted[:-1]
    first = np.flatnonzero(np.append(True, ~joined))
    size = np.diff(first, append=len(records))
    positions = np.add.reduceat(
        np.append(True, ~joined | (np.diff(pos) > 0)), first, dtype=np.int32
    )
    kept = positions >= FEWEST_IN_A_REGION
    mean = np.add.reduceat(records["mean"], first, dtype=float)[kept] / size[kept]
    first, last = first[kept], (first + size - 1)[kept]
    regions = {"chrom": chrom[first], "start": pos[first] - 1, "end": pos[last]}
    table = pd.DataFrame(regions | {"context": records["context"][first], "mean": mean})
    return table.sort_values(list(regions))


def _bed(labels: pa.Array, regions: pd.DataFrame, otherwise: str) -> memoryview:
    name = pa.array([*_CONTEXTS, otherwise]).take(regions["context"].to_numpy())
    score = (1000 * regions["mean"]).clip(0, 1000).round().astype(int)
    chrom = labels.take(regions["chrom"].to_numpy())
    return lines([chrom, regions["start"], regions["end"], name, score])
