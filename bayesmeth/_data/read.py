"""Sites from a file: chunk by chunk, or all at once."""

import os
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesmeth._data.bedmethyl import modification_named, one_modification
from bayesmeth._data.checks import Repeats, warn_if_no_counts, warn_of_spellings
from bayesmeth._data.detect import Reading, detect, format_named
from bayesmeth._data.formats import TABLE
from bayesmeth._data.parquet import open_table
from bayesmeth._data.roles import Columns, check_level
from bayesmeth._data.rows import Rows
from bayesmeth._data.selection import Choice, Selection
from bayesmeth._data.table import STANDARD, ColumnNames, Table, column_names, infer, parse_columns
from bayesmeth._errors import InputError, warn

FilePath = str | os.PathLike[str]


def read_sites(
    path: FilePath,
    *,
    format: str | None = None,
    region: str | Sequence[str] | None = None,
    context: str | Sequence[str] | None = None,
    columns: ColumnNames = None,
    modification: str | None = None,
) -> pd.DataFrame:
    """Read a methylation caller's output, or any CSV, TSV or Parquet table.

    Parameters
    ----------
    format
        The format's name, where the content does not show it.
    region
        Keep "chr1" or "chr1:1000-2000" (1-based, both ends included), or a list of such.
    context
        Keep "CG", "CHG" or "CHH", or a list of them.
    columns
        What the columns of any other table hold: in order, as in "chrom,start,_,fraction,total",
        or by name or number, as in ``{"methylated": "M", "total": 6}``. `pos` counts from 1 and
        `start` from 0.
    modification
        Whose rows to take from a bedMethyl file: "5mC" by default, or "5hmC", or modkit's code.

    Returns
    -------
    The rows in the file's order. A caller's file gives `chrom`, `pos` (1-based), `methylated` and
    `total`, with `strand`, `context` and `trinucleotide` where it knows them. A table keeps all its
    columns. ``attrs["description"]`` says how the file was read.
    """
    options: dict[str, Any] = {"format": format, "columns": columns, "modification": modification}
    sites = gathered(list(iter_chunks(path, region=region, context=context, **options)))
    if "chrom" in sites and not format:
        warn_if_no_counts(sites)
    return sites


def gathered(chunks: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """All the chunks of a file as one table, checked as a whole."""
    sites, repeats = concatenate(chunks), Repeats()
    repeats.add(sites)
    repeats.warn(sites.attrs["path"])
    if "chrom" in sites:
        warn_of_spellings(sites["chrom"].cat.categories, sites.attrs["path"])
    return sites


def concatenate(chunks: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Chunks of `iter_chunks` as one table."""
    attrs = chunks[-1].attrs
    columns = {}
    for name in dict.fromkeys(name for chunk in chunks for name in chunk.columns):
        column = joined([chunk.get(name, _nothing(len(chunk))) for chunk in chunks])
        if attrs["format"] == TABLE or name not in STANDARD or not column.isna().all():
            columns[name] = column
    sites = pd.DataFrame(columns, copy=False)
    sites.attrs = attrs
    return sites


def iter_chunks(
    path: FilePath,
    *,
    format: str | None = None,
    region: Choice = None,
    context: Choice = None,
    columns: ColumnNames = None,
    modification: str | None = None,
) -> Iterator[pd.DataFrame]:
    """The sites of `read_sites`, a few megabytes of the file at a time; at least one chunk.

    Labels are categoricals whose categories differ between chunks, and whole numbers are int32
    where they fit. The index is the line in the file (the row in Parquet). Labels that the format
    may hold are there even if all are missing, and a table's own columns are typed chunk by chunk.
    """
    path = as_path(path)
    selection = Selection(region, context)
    wanted = None if format is None else format_named(format)
    told = parse_columns(columns)
    if told and wanted not in (None, TABLE):
        raise InputError("--columns and --format each say how to read the file; keep one")
    modification = None if modification is None else modification_named(modification)
    file = open_table(path)
    source = iter(file)
    first = next(source, None)
    if first is None:
        raise InputError(f"{path} has a header but no rows; give a table with at least one")
    reading = Reading(None, {}) if told else detect(first, file.names, wanted)
    entry = reading.format
    table = None if entry else Table(first, file.names, told, aliases=wanted is None)
    source, notes = chain([first], source), dict[str, str]()
    if entry and entry.name in ("modkit", "modbam2bed"):
        source = one_modification(source, modification, entry.name == "modkit", notes)
    elif modification not in (None, "5mC"):
        raise InputError(
            f"{path} does not tell modifications apart, as the bedMethyl of modkit does; "
            "leave out --modification"
        )
    options = {"format": wanted, "region": selection.region, "context": selection.context}
    options |= {"columns": told, "modification": modification}  # type: ignore[dict-item]

    def attrs() -> dict[str, Any]:
        remarks = [
            *(table.remarks if table else [reading.remark]),
            *notes.values(),
            *file.remarks,
            *selection.remarks,
        ]
        detail = "; ".join(filter(None, remarks))
        title = entry.title if entry else "a table" + " with a header" * bool(file.names)
        return {
            "path": path,
            "format": entry.name if entry else TABLE,
            "description": f"Read as {title}{f' ({detail})' if detail else ''}.",
            "options": {name: value for name, value in options.items() if value},
        }

    has_both = not wanted and "methylated" in reading.roles
    level = reading.roles.get("percent", reading.roles.get("fraction")) if has_both else None
    found = False
    for rows in source:
        try:
            read = table.read(rows) if table else _caller_columns(rows, reading, file.names)
        except pa.ArrowException:
            raise InputError(
                f"{path} has a column whose type cannot be read; keep to numbers and text"
            ) from None
        if entry and level is not None and (doubt := check_level(rows, level, read, entry.name)):
            warn(doubt)
            level = None  # Once is enough.
        compact = {name: _compact(column) for name, column in read.items()}
        chunk = pd.DataFrame(compact, pd.Index(rows.lines, name=rows.unit), copy=False)
        chunk = selection.apply(chunk, path)
        if len(chunk):
            found = True
            chunk.attrs = attrs()
            yield chunk
    if not found:
        raise selection.nothing_left(path)


def as_path(path: FilePath) -> str:
    text = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(text, str) or not text or "\0" in text:
        raise InputError(f"expected the path of a file, not {repr(path)[:40].splitlines()[0]}")
    return os.path.expanduser(text)  # noqa: PTH111 (the rest stays as the user wrote it)


def _caller_columns(rows: Rows, reading: Reading, header: Sequence[str] | None) -> Columns:
    assert reading.format
    columns = reading.format.read(rows, reading.roles)
    if reading.own and header:
        own = column_names(rows.path, header)
        for index in reading.own:
            name = own[index].lower() if own[index].lower() in STANDARD else own[index]
            columns[name] = infer(rows, index, name)
    return columns


def _compact(column: Any) -> Any:
    if isinstance(column, np.ndarray) and column.dtype == np.int64:
        limits = np.iinfo(np.int32)
        if limits.min <= column.min() and column.max() <= limits.max:
            return column.astype(np.int32)
    return column


def _nothing(length: int) -> pd.Series:
    return pd.Series(np.full(length, np.nan))


def joined(parts: list[pd.Series]) -> pd.Series:
    if parts[0].name in STANDARD and all(part.dtype == "category" for part in parts):
        labels = pd.api.types.union_categoricals(parts, ignore_order=True)
        present = np.zeros(len(labels.categories) + 1, bool)
        present[labels.codes] = True
        order = sorted(labels.categories[present[:-1]], key=natural_order)
        return pd.Series(labels.set_categories(order))
    # A column is text if any chunk of it is.
    filled = [part for part in parts if not part.isna().all()]
    if len({part.dtype.kind in "biuf" for part in filled}) > 1:
        parts = [part.astype(str).where(part.notna()) for part in parts]
    elif len({part.dtype.kind == "b" for part in parts}) > 1 and filled[0].dtype.kind in "bf":
        parts = [part.astype(float) for part in parts]
    column = pd.concat(parts, ignore_index=True).infer_objects()
    return column.astype(np.int64) if column.dtype == np.int32 else column


def natural_order(name: object) -> list[str]:
    """Puts chr2 before chr10."""
    return [p.zfill(20) if p.isdigit() else p for p in re.split(r"(\d+)", str(name))] + [str(name)]
