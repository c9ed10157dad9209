"""Tables as delimited text, a block of rows at a time. No cell is a formula to a spreadsheet."""

import gzip
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesmeth._errors import InputError
from bayesmeth._files import replacing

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


def blocks(table: pd.DataFrame, separator: str, *, header: bool) -> Iterator[memoryview]:
    """The table as UTF-8 lines."""
    if header:
        names = _quoted(pa.array(map(str, table.columns), pa.string()), separator)
        yield memoryview((separator.join(names.to_pylist()) + "\n").encode())
    for start in range(0, len(table), _ROWS_A_BLOCK):
        part = table.iloc[start : start + _ROWS_A_BLOCK]
        yield lines([_cells(column, separator) for _, column in part.items()], separator)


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


def _cells(column: pd.Series, separator: str) -> Any:
    if column.dtype.kind in "iuf":
        return column
    try:
        labels = pd.Categorical(column)
    except TypeError:  # Parquet's cells may be lists.
        labels = pd.Categorical(column.map(str, na_action="ignore"))
    text = _quoted(pa.array(map(str, labels.categories), pa.string()), separator)
    return text.take(pa.array(labels.codes, mask=labels.codes < 0))


def _quoted(text: pa.Array, separator: str) -> pa.Array:
    text = inert(text)
    inside = pc.replace_substring(text, '"', '""')
    special = pc.match_substring_regex(text, f'[{separator}"\r\n]')
    return pc.if_else(special, pc.binary_join_element_wise('"', inside, '"', ""), text)
