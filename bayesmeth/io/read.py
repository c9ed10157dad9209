"""Sites from a file, in chunks or all at once, and what a message can say of their source."""

import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesmeth._errors import InputError, suggest, warn
from bayesmeth.io import names
from bayesmeth.io.columns import (
    COUNT_ROLES,
    STANDARD,
    ColumnNames,
    Columns,
    TableColumns,
    check_level,
    column_names,
    has_counts,
    infer,
    parse_columns,
)
from bayesmeth.io.detect import Reading, detect, format_named
from bayesmeth.io.formats import TABLE, modification_named, one_modification
from bayesmeth.io.names import CONTEXTS, chromosome_key, listing
from bayesmeth.io.rows import Rows
from bayesmeth.io.tabular import open_table

Choice = str | Sequence[str] | None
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
    path
        The file, which may be compressed.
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
    pandas.DataFrame
        The rows in the file's order. A caller's file gives `chrom`, `pos` (1-based), `methylated`
        and `total`, with `strand`, `context` and `trinucleotide` where it knows them. A table keeps
        all its columns. ``attrs["description"]`` says how the file was read.

    Examples
    --------
    >>> with open("sample.cov", "w") as file:
    ...     print("chr1", 36, 36, 70.0, 7, 3, sep="\\t", file=file)
    >>> bm.read_sites("sample.cov")
      chrom  pos  methylated  total
    0  chr1   36           7     10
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
    repeats.warn(sites.attrs["path"], sites["chrom"].cat.categories if "chrom" in sites else ())
    return sites


def concatenate(chunks: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Chunks of `iter_chunks` as one table, without the labels that a caller never gave."""
    attrs, columns = chunks[-1].attrs, joined_columns(chunks)
    if attrs["format"] != TABLE:
        columns = {n: c for n, c in columns.items() if n not in STANDARD or c.notna().any()}
    sites = pd.DataFrame(columns, copy=False)
    sites.attrs = attrs
    return sites


def joined_columns(frames: Sequence[pd.DataFrame]) -> dict[str, pd.Series]:
    """Each column over all the frames, which are emptied to spare memory."""
    return {
        name: joined([f.pop(name) if name in f else pd.Series(np.nan, f.index) for f in frames])
        for name in dict.fromkeys([name for frame in frames for name in frame.columns])
    }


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
    selection = SiteFilter(region, context)
    wanted = None if format is None else format_named(format)
    told = parse_columns(columns)
    if told and wanted not in (None, TABLE):
        raise InputError("--columns and --format each say how to read the file; keep one")
    modification = None if modification is None else modification_named(modification)
    file = open_table(path)
    source = iter(file)
    if (first := next(source, None)) is None:
        raise InputError(f"{path} has a header but no rows; give a table with at least one")
    reading = Reading() if told else detect(first, file.names, wanted)
    entry = reading.format
    table = None if entry else TableColumns(first, file.names, told, aliases=wanted is None)
    source, notes = chain([first], source), dict[str, str]()
    if entry and entry.name in ("modkit", "modbam2bed"):
        source = one_modification(source, modification, entry.name == "modkit", notes)
    elif modification not in (None, "5mC"):
        if told:
            raise InputError("--modification is for bedMethyl, which needs no --columns; keep one")
        raise InputError(
            f"{path} does not tell modifications apart, as the bedMethyl of modkit does; "
            "leave out --modification"
        )
    options: dict[str, Any] = {"format": wanted, "columns": told, "modification": modification}
    options |= {"region": selection.region, "context": selection.context}

    def attrs() -> dict[str, Any]:
        remarks = [*(table.remarks if table else [reading.remark]), *notes.values(), *file.remarks]
        detail = "; ".join(filter(None, remarks + selection.remarks))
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
    if not reading.own:
        rows.require_single_lines()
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


class SiteFilter:
    """Keeps the chosen sites, and remembers what else it saw in case none is left."""

    def __init__(self, region: Choice = None, context: Choice = None) -> None:
        self.region = [text.strip() for text in _as_list(region)]
        self._regions = [_parse_region(text) for text in self.region]
        words = [word for text in _as_list(context) for word in re.split(r"[,\s]+", text.strip())]
        self.context = sorted({_parse_context(word) for word in words})
        self._chromosomes: dict[str, None] = {}
        self._contexts: set[str] = set()
        self._in_region = 0

    @property
    def remarks(self) -> list[str]:
        return [f"only {listing(chosen)}" for chosen in (self.region, self.context) if chosen]

    def apply(self, sites: pd.DataFrame, path: str) -> pd.DataFrame:
        keep = np.ones(len(sites), bool)
        if self._regions:
            keep &= self._within_regions(sites, path)
        self._in_region += int(keep.sum())
        if self.context:
            if "context" not in sites:
                raise self._no_context(path)
            self._contexts.update(sites["context"][keep].dropna().unique())
            keep &= sites["context"].isin(self.context).to_numpy()
        return sites if keep.all() else sites[keep]

    def _within_regions(self, sites: pd.DataFrame, path: str) -> np.ndarray:
        if "chrom" not in sites or "pos" not in sites or sites["pos"].dtype.kind not in "iuf":
            raise InputError(f"--region needs the columns chrom and pos; add them to {path}")
        chrom = sites["chrom"]
        self._chromosomes |= dict.fromkeys(chrom.cat.categories)
        keys = np.array([*map(chromosome_key, chrom.cat.categories), ""], dtype=object)
        codes, pos = chrom.cat.codes.to_numpy(), sites["pos"].to_numpy()
        within = np.zeros(len(sites), bool)
        for key, start, end in self._regions:
            within |= (keys == key)[codes] & (pos >= start) & (pos <= end)
        return within

    def nothing_left(self, path: str) -> InputError:
        if self._regions and not self._in_region:
            return InputError(
                f"{path} has no sites in --region {listing(self.region)}; its chromosomes are "
                f"{listing(self._chromosomes)}"
            )
        if not self._contexts - {"unknown"}:
            return self._no_context(path)
        return InputError(
            f"{path} has no sites in --context {listing(self.context)}; choose from "
            f"{listing(sorted(map(str, self._contexts)))}"
        )

    def _no_context(self, path: str) -> InputError:
        return InputError(
            f"{path} gives no context for --context to select by; add --fasta with the reference"
        )


def _as_list(choice: Choice) -> list[str]:
    if isinstance(choice, list | tuple | set):
        return [str(item) for item in choice]
    return [] if choice is None else [str(choice)]


def _parse_region(text: str) -> tuple[str, float, float]:
    """The chromosome's key, and the first and last position."""
    chrom, colon, span = text.rpartition(":")
    if text and not colon:
        return chromosome_key(text), -np.inf, np.inf
    found = re.fullmatch(r"([0-9]{1,15})(?:-|\.\.|\u2013)([0-9]{0,15})", re.sub("[,_ ]", "", span))
    if not (chrom and found) or int(found[1]) > float(found[2] or "inf"):
        raise InputError(
            f"cannot understand --region {text!r}; write it as chr1, chr1:1000-2000 or chr1:1000-, "
            "with the start first"
        )
    return chromosome_key(chrom), int(found[1]), float(found[2] or "inf")


def _parse_context(word: str) -> str:
    context = word.upper().replace("P", "")
    if context not in CONTEXTS:
        raise InputError(f"unknown --context {word!r}; choose from {', '.join(CONTEXTS)}")
    return context


class Repeats:
    """What a file lists more than once: positions on one strand, and chromosomes respelled."""

    def __init__(self) -> None:
        self._positions = self._rows = 0
        self._copies = True
        self._example = self._label = ""

    def add(self, sites: pd.DataFrame) -> None:
        """Take whole chromosomes."""
        if not ({"chrom", "pos"} <= set(sites) or {"pos", "methylated", "total"} <= set(sites)):
            return
        if sites["pos"].dtype.kind not in "iuf":
            return
        # Most files are sorted within each chromosome, and most others have no position twice.
        pos = sites["pos"].to_numpy()
        chrom = sites["chrom"].cat.codes.to_numpy() if "chrom" in sites else np.zeros(len(pos))
        turns = chrom[1:] != chrom[:-1]
        rising = (turns | (pos[1:] > pos[:-1])).all()
        if rising and pd.Index(np.append(chrom[:1], chrom[1:][turns])).is_unique:
            return
        if np.diff(np.sort(pos + chrom.astype(float) * 2**32)).all():
            return
        site = [name for name in ("chrom", "pos", "strand") if name in sites]
        plain = [name for name in sites if sites[name].dtype != object or name in site[:2]]
        site = [name for name in site if name in plain]
        rows = sites.loc[sites.duplicated(site, keep=False) & sites["pos"].notna(), plain]
        if rows.empty:
            return
        positions = len(rows.drop_duplicates(site))
        self._positions, self._rows = self._positions + positions, self._rows + len(rows)
        self._copies &= len(rows.drop_duplicates()) == positions
        first = (str(rows[name].iloc[0]) for name in site if name != "strand")
        self._example = self._example or names.listing([":".join(first)])
        own = [name for name in plain if name not in STANDARD and not names.role_of(name)]
        apart = [
            n for n in own if rows[n].dtype.kind != "f" and not rows.duplicated([*site, n]).any()
        ]
        sample = [name for name in own if "sample" in name.casefold()]
        self._label = self._label or min(
            sample or apart, key=lambda n: rows[n].nunique(), default=""
        )

    def warn(self, path: str, chromosomes: Iterable[str]) -> None:
        outcome = "kept as different chromosomes, so rename them if they are one"
        names.warn_of_spellings(chromosomes, path, outcome)
        if not self._positions:
            return
        advice = "if they are different samples or copies, keep one row a position"
        if self._copies:
            advice = "the rows are exact copies, so remove them unless they are separate reads"
        elif self._label:
            advice = f"if {self._label!r:.40} tells samples apart, put it in the model or keep one"
        times = "twice" if self._rows == 2 * self._positions else "more than once"
        warn(
            f"{self._positions:,} position{'s are' if self._positions > 1 else ' is'} listed "
            f"{times} in {path} (first {self._example}); all {self._rows:,} rows are kept, so a "
            f"fit counts each as new data and its tracks average them; {advice}"
        )


def warn_if_no_counts(sites: pd.DataFrame) -> None:
    if not {"methylated", "total"} <= set(sites):
        warn(f"no read counts were found in {sites.attrs['path']}; {_count_advice(sites)}")


def own_columns(sites: pd.DataFrame) -> list[str]:
    """Those that the table came with, and that annotation did not make up."""
    derived = sites.attrs.get("derived", ())
    return [str(name) for name, c in sites.items() if name not in derived and not is_unknown(c)]


def is_unknown(column: pd.Series) -> bool:
    return column.dtype == "category" and list(column.cat.categories) == [names.UNKNOWN]


def _count_advice(sites: pd.DataFrame) -> str:
    """How to point out the counts in a table where none were found."""
    header = own_columns(sites)
    samples: dict[str, dict[str, str]] = {}
    for name in (n for n in header if sites[n].dtype.kind in "iuf" and not (sites[n] < 0).any()):
        for pattern in (
            r"(?P<role>.+?)[._]?(?P<id>\d+)",
            r"(?P<role>.+)[._](?P<id>.+)",
            r"(?P<id>.+)[._](?P<role>.+)",
        ):
            if (found := re.fullmatch(pattern, name)) and (role := names.role_of(found["role"])):
                samples.setdefault(found["id"], {})[role] = name
    whole = [roles for roles in samples.values() if has_counts(roles)]
    if whole:
        one = ",".join(f"{role}={whole[0][role]:.50}" for role in COUNT_ROLES if role in whole[0])
        held = f"{len(whole)} sample{'s' * (len(whole) > 1)}"
        return f"it holds {held} in numbered or named columns, so take one with --columns {one}"
    return (
        f"if it has them among {names.listing(header, 12)}, name them with --columns "
        "methylated=NAME,total=NAME, where unmethylated may stand for total, and fraction or "
        "percent for methylated"
    )


# What each column needs that a file may lack.
_LABEL_OF = {"strand": "strand", "strd": "strand", "trinucleotide": "trinucleotide"}
_LABEL_OF |= dict.fromkeys(("context", "cg", "chg"), "context")
_FROM_ANNOTATION = ("GENE", "CODE", "INTRON", "PROMOTER", "TE", "CGI")


def describe(sites: pd.DataFrame) -> str:
    """The file that `sites` was read from, or "the table"."""
    return str(sites.attrs.get("path", "the table"))


def remarked(attrs: Mapping[Any, Any], *remarks: str) -> dict[Any, Any]:
    """With what was done to the sites added to their description."""
    opening = attrs.get("description", "Given as a table.").removesuffix(".")
    return {**attrs, "description": f"{'; '.join([opening, *remarks])}."}


def lacking(sites: pd.DataFrame, name: str) -> str:
    """How to get a column that the sites do not have. Only what can work on them is advised."""
    own, key = own_columns(sites), name.strip().casefold()
    from_file, annotated = "options" in sites.attrs, "derived" in sites.attrs
    if from_file and key in ("methylated", "total"):
        return f"no read counts were found: {_count_advice(sites)}"
    if from_file and "pos" not in own and key in ("pos", "strand_group"):
        return "name the position with --columns pos=NAME, or start=NAME if it counts from 0"
    if from_file and key == "chrom":
        return "name the chromosome with --columns chrom=NAME"
    if key == "strand_group":
        return "bayesmeth.annotate derives it, given chrom and a whole pos of up to 1e15"
    if {"chrom", "pos"} <= set(own):
        if (label := _LABEL_OF.get(key)) and label not in own:
            return f"it gives no {label}, so add --fasta with the reference, which supplies it"
        if label and key != label and not annotated:
            return f"bayesmeth.annotate derives it from {label!r}"
        if name in _FROM_ANNOTATION:
            return "it comes from an --annotation that has such features"
    nearest = suggest(name, [*own, *sites.attrs.get("derived", ())])
    return nearest if nearest.endswith("?") else suggest(name, own)


def locate(sites: pd.DataFrame, row: int) -> str:
    """The file and line of the `row`-th row, or its index label where no line is known.

    A frame carries no line numbers, so this reads the file again: it is meant for errors.
    """
    label = sites.index[row]
    if "options" in sites.attrs:
        if sites.index.name in ("line", "row"):
            return f"{describe(sites)}, {sites.index.name} {label}"
        if isinstance(label, Integral) and (place := _place_in_file(sites, row, int(label))):
            return f"{describe(sites)}, {place}"
    return f"{describe(sites)}, row {label}"


def _place_in_file(sites: pd.DataFrame, row: int, number: int) -> str | None:
    """The line of the file's `number`-th site, if that still is what the row holds."""
    try:
        if number < 0 or not Path(sites.attrs["path"]).is_file():
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for chunk in iter_chunks(sites.attrs["path"], **sites.attrs["options"]):
                if number < len(chunk):
                    same = _same_site(chunk.iloc[[number]], sites.iloc[[row]])
                    return f"{chunk.index.name} {chunk.index[number]}" if same else None
                number -= len(chunk)
    except (InputError, OSError):
        pass
    return None


def _same_site(in_file: pd.DataFrame, in_frame: pd.DataFrame) -> bool:
    shared = [name for name in in_file.columns if list(in_frame.columns).count(name) == 1]
    for name in shared:
        read, held = in_file[name].iloc[0], in_frame[name].iloc[0]
        if not (pd.api.types.is_scalar(read) and pd.api.types.is_scalar(held)):
            continue
        if pd.isna(read):
            # Annotation fills in labels that the file leaves open.
            if not (pd.isna(held) or isinstance(held, str)):
                return False
        elif pd.isna(held) or not (read == held or str(read) == str(held)):
            return False
    return bool(shared)
