"""The reads of several samples: as one long table, or side by side at each position."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pandas as pd

from bayesmeth._errors import InputError, cannot, warn
from bayesmeth.io import names
from bayesmeth.io.annotate import Annotations, named_files
from bayesmeth.io.columns import STANDARD, ColumnNames
from bayesmeth.io.features import read_annotation
from bayesmeth.io.names import CONTEXTS, UNKNOWN, listing
from bayesmeth.io.positions import Positions
from bayesmeth.io.read import (
    FilePath,
    SiteFilter,
    as_path,
    concatenate,
    iter_chunks,
    joined_columns,
    lacking,
    locate,
    natural_order,
    read_sites,
)
from bayesmeth.io.reference import with_reference
from bayesmeth.io.sheet import Sheet, read_sheet, sheet_of
from bayesmeth.io.sites import narrowest

_COUNTS = ("chrom", "pos", "methylated", "total")
_POSITION_BITS = 40  # of a key, below the chromosome's number
_LABELS = [*CONTEXTS, UNKNOWN]
_PROBES = 100_000  # positions that are looked for among those of the other samples


def read_samples(
    sheet: FilePath | pd.DataFrame,
    *,
    format: str | None = None,
    region: str | Sequence[str] | None = None,
    context: str | Sequence[str] | None = None,
    columns: ColumnNames = None,
    modification: str | None = None,
) -> pd.DataFrame:
    """Read the files of a sample sheet into one long table, for `fit`, `select` or `diff`.

    Parameters
    ----------
    sheet
        A CSV, a TSV or a DataFrame with the columns `sample` and `file`, and any others. A relative
        path starts from the sheet's folder. The files may be in different formats.
    format, region, context, columns, modification
        As in `read_sites`, for every file.

    Returns
    -------
    pandas.DataFrame
        The rows that `read_sites` gives for each file, with `sample` and the sheet's other columns.

    Examples
    --------
    >>> for name in "ab":
    ...     bm.simulate(50, seed=1).to_csv(f"{name}.csv", index=False)
    >>> sheet = pd.DataFrame({"sample": ["a", "b"], "file": ["a.csv", "b.csv"], "age": [30, 41]})
    >>> bm.read_samples(sheet).groupby("age").size().to_dict()
    {30: 50, 41: 50}
    """
    options: dict[str, Any] = {"format": format, "region": region, "context": context}
    options |= {"columns": columns, "modification": modification}
    return long_table(read_sheet(sheet), lambda path: read_sites(path, **options))


def long_table(sheet: Sheet, read: Callable[[str], pd.DataFrame]) -> pd.DataFrame:
    tables, union = [], KnownPositions()
    for path in sheet.files():
        tables.append(sites := read(path))
        if set(_COUNTS) <= set(sites) and _are_placed(sites).all():
            union.add(sites, path)
    attrs, sizes = [table.attrs for table in tables], [len(table) for table in tables]
    everywhere = set.intersection(*(set(table.columns) for table in tables))
    for table in tables:  # What only some formats hold is not known of the others.
        for name in {"strand", "context"}.intersection(sum(map(list, tables), [])) - set(table):
            table[name] = pd.Categorical.from_codes(np.zeros(len(table), np.int8), [UNKNOWN])
    long = pd.DataFrame(joined_columns(tables), copy=False)
    for name in sheet.table.columns.drop("file"):
        if name.casefold() in (str(each).casefold() for each in (*long, *STANDARD)):
            if name != "sample":
                raise InputError(f"{sheet.path} has a column {name!r}, as sites do; rename it")
            long = long.drop(columns=name, errors="ignore")
        values = None if sheet.is_label(name) else sheet.numbers(name, required=False)
        if values is None:
            values = pd.Categorical(sheet.table[name].replace("", None))
        elif not (values % 1).any() and abs(values).max() < 2**53:
            values = values.astype(np.int64)
        long[name] = values[np.repeat(np.arange(len(sheet)), sizes)]
    long.attrs = {"path": sheet.path, "description": _described(len(sheet), attrs)}
    for key in ("derived", "candidates"):
        listed = dict.fromkeys(name for each in attrs for name in each.get(key, ()))
        long.attrs |= {key: [n for n in listed if n in everywhere]} if listed else {}
    long.attrs |= {key: attrs[0][key] for key in ["chrom_sizes"] if key in attrs[0]}
    return long


def _described(n_samples: int, attrs: Iterable[dict[Any, Any]]) -> str:
    ways = dict.fromkeys(each.get("description", "") for each in attrs)
    return " ".join([f"From {n_samples} samples.", *list(ways)[:4]])


def _are_placed(sites: pd.DataFrame) -> np.ndarray:
    pos = pd.to_numeric(sites["pos"], errors="coerce").to_numpy(float, na_value=np.nan)
    return sites["chrom"].notna().to_numpy() & (pos >= 0) & (pos < 2**39) & (pos == np.floor(pos))


class KnownPositions:
    """The positions of the samples so far, as sorted keys. Each new sample must fit them."""

    def __init__(self) -> None:
        self.keys = np.zeros(0, np.int64)
        self.chromosomes: dict[str, int] = {}
        self._first = ""

    def add(self, sites: pd.DataFrame, path: str) -> np.ndarray:
        """Returns the key of each row."""
        chrom = names.relabel(pd.Categorical(sites["chrom"]).remove_unused_categories(), str)
        self._check_names(list(chrom.categories), path)
        known = self.chromosomes
        numbers = np.array([known.setdefault(name, len(known)) for name in chrom.categories])
        keys = (numbers << _POSITION_BITS)[chrom.codes] + sites["pos"].to_numpy(np.int64)
        own = _distinct(keys)
        if self._first:
            self._check_positions(own, path)
        self.keys = _distinct(np.concatenate([self.keys, own]))
        self._first = self._first or path
        return keys

    def _check_names(self, own: list[str], path: str) -> None:
        if not self._first:
            return
        new = [name for name in own if name not in self.chromosomes]
        respelt = names.match_chromosomes(new, self.chromosomes.keys() - set(own))
        if respelt or len(new) == len(own):
            raise InputError(
                f"the samples have different chromosome names: {path} has {listing(respelt or own)}"
                f", and {self._first} has {listing(respelt.values() or self.chromosomes)}; rename "
                "them in one, or call all samples against the same reference"
            )

    def _check_positions(self, own: np.ndarray, path: str) -> None:
        probes = own[:: len(own) // _PROBES + 1]
        same, higher, lower = (_holds(self.keys, probes + shift).sum() for shift in (0, 1, -1))
        # With both strands of each CpG listed, half of the moved positions still match.
        if (moved := max(higher, lower)) > 1.3 * same + 3 * np.sqrt(same) + 2:
            raise InputError(
                f"the coordinates of {path} are off by one from those of {self._first}: of "
                f"{len(probes):,} positions {same:,} match, and {moved:,} would if 1 were "
                f"{'added' if higher > lower else 'subtracted'}; one file counts from 0 and is "
                "read as if from 1, or the reverse, so correct its positions"
            )
        if 20 * same < min(len(probes), len(self.keys) * len(probes) / len(own)):
            warn(
                f"only {same / len(probes):.1%} of the positions of {path} are in the samples "
                "before it; check that all are of the same assembly and context"
            )
        paired = [_holds(keys, keys[:_PROBES] + 1).mean() for keys in (own, self.keys)]
        if len(probes) > 100 and min(paired) == 0 and max(paired) > 0.2:
            warn(
                "some samples list both strands of each CpG and others only one position, so the "
                "reverse strand is not compared in all; merge the strands in every file or in none"
            )


def _distinct(keys: np.ndarray) -> np.ndarray:
    keys = np.sort(keys, kind="stable")  # It merges sorted runs in linear time.
    return keys[np.append(True, keys[1:] != keys[:-1])]


def _holds(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return keys[np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)] == wanted


@dataclass(frozen=True)
class SampleCounts:
    """Every position that any sample lists, in order, with the reads by position and sample."""

    chrom: pd.Categorical
    pos: np.ndarray
    context: pd.Categorical
    methylated: np.ndarray
    total: np.ndarray
    description: str

    def __len__(self) -> int:
        return len(self.pos)

    def take(self, rows: np.ndarray) -> "SampleCounts":
        arrays = {name: v[rows] for name, v in vars(self).items() if name != "description"}
        return replace(self, **arrays)


class _Reads(NamedTuple):
    keys: np.ndarray
    methylated: np.ndarray
    total: np.ndarray
    context: np.ndarray  # codes of _LABELS


def tables_in_files(sheet: Sheet, context: Any, **options: Any) -> Iterator[pd.DataFrame]:
    """Each sample's sites, less those that are known to be of another context."""
    wanted, paths = SiteFilter(context=context).context, sheet.files()

    def read(path: str) -> pd.DataFrame:
        chunks = []
        for chunk in iter_chunks(path, **options):
            if wanted and "context" in chunk:
                chunk = chunk[~chunk["context"].isin([c for c in CONTEXTS if c not in wanted])]
            for name in _COUNTS:
                if name not in chunk:
                    raise InputError(f"{path} has no column {name!r}; {lacking(chunk, name)}")
            _check_counts(chunk)
            chunks.append(chunk[[name for name in (*_COUNTS, "context") if name in chunk]])
        if not sum(map(len, chunks)):
            raise InputError(f"{path} has no sites in --context {listing(wanted)}; choose another")
        return concatenate(chunks)

    return map(read, paths)


def is_long(table: object) -> bool:
    return isinstance(table, pd.DataFrame) and {"sample", *_COUNTS} <= set(table.columns)


def split_long(table: pd.DataFrame, region: Any) -> tuple[Sheet, Iterator[pd.DataFrame]]:
    """The columns that are constant within each sample as a sheet, and each sample's sites."""
    if table.empty or table["sample"].isna().any() or table.columns.has_duplicates:
        raise InputError("the table is empty, repeats a column or has rows of no sample; mend it")
    _check_counts(table)
    table = table.assign(chrom=names.relabel(pd.Categorical(table["chrom"]), str))
    selection = SiteFilter(region)
    if (table := selection.apply(table, "the table")).empty:
        raise selection.nothing_left("the table")
    groups = table.groupby("sample", observed=True, sort=False)
    own = [name for name in table if name not in (*STANDARD, "sample")]
    own = [name for name in own if groups[name].nunique(dropna=False).max() == 1]
    sheet = sheet_of(table.drop_duplicates("sample")[["sample", *own]], files=False)

    def named(sample: object, sites: pd.DataFrame) -> pd.DataFrame:
        sites.attrs = {"path": f"the sample {str(sample)!r}"}
        return sites

    return sheet, (named(*group) for group in groups)


def _check_counts(sites: pd.DataFrame) -> None:
    """A row with neither count is a site without reads."""
    methylated, total = (
        pd.to_numeric(sites[name], errors="coerce").to_numpy(float, na_value=np.nan)
        for name in _COUNTS[2:]
    )
    whole = (methylated == np.floor(methylated)) & (total == np.floor(total)) & (total < 2**53)
    counted = whole & (methylated >= 0) & (methylated <= total)
    counted |= sites["methylated"].isna().to_numpy() & (
        sites["total"].isna().to_numpy() | (total == 0)
    )
    if not (valid := counted & _are_placed(sites)).all():
        row = int(valid.argmin())
        problem = "chrom is missing, or pos is not a whole number from 0 to 5e11"
        if not counted[row]:
            problem = "methylated and total must be whole numbers, with methylated from 0 to total"
        raise InputError(f"{locate(sites, row)}: {problem}; correct the row")


def side_by_side(
    tables: Iterable[pd.DataFrame], progress: Callable[[int, int | None], object] | None = None
) -> SampleCounts:
    """A position's context is known if any sample gives it."""
    union, samples, attrs = KnownPositions(), list[_Reads](), []
    for sites in tables:
        attrs.append(sites.attrs)
        keys = union.add(sites, sites.attrs["path"])
        m, n = (pd.to_numeric(sites[name]).fillna(0).to_numpy(np.int64) for name in _COUNTS[2:])
        samples.append(_summed(_Reads(keys, m, n, _context_codes(sites)), sites))
        if progress:
            progress(len(samples), None)

    ordered = sorted(union.chromosomes, key=natural_order)
    rank = np.argsort([union.chromosomes[name] for name in ordered])
    chrom = rank[union.keys >> _POSITION_BITS]
    order = np.argsort(chrom, kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    kind = np.result_type(*(each.total.dtype for each in samples))
    methylated, total = (np.zeros((len(order), len(samples)), kind) for _ in range(2))
    context = np.full(len(order), _LABELS.index(UNKNOWN), np.int8)
    for column in range(len(samples)):
        own = samples.pop(0)
        rows = place[np.searchsorted(union.keys, own.keys)]
        methylated[rows, column], total[rows, column] = own.methylated, own.total
        context[rows] = np.minimum(context[rows], own.context)
    return SampleCounts(
        pd.Categorical.from_codes(chrom[order], ordered),
        union.keys[order] & (2**_POSITION_BITS - 1),
        pd.Categorical.from_codes(context, _LABELS),
        methylated,
        total,
        _described(len(attrs), attrs),
    )


def _context_codes(sites: pd.DataFrame) -> np.ndarray:
    if "context" not in sites:
        return np.full(len(sites), _LABELS.index(UNKNOWN), np.int8)
    labels = pd.Categorical(sites["context"])
    known = [names.context_of(str(label)) or UNKNOWN for label in labels.categories]
    return np.array([*map(_LABELS.index, [*known, UNKNOWN])], np.int8)[labels.codes]


def _summed(reads: _Reads, sites: pd.DataFrame) -> _Reads:
    """One row for each position, in the smallest types."""
    if not reads.total.any():
        raise InputError(f"{sites.attrs['path']} has no reads at these sites; remove the sample")
    if (np.diff(reads.keys) <= 0).any():
        order = np.argsort(reads.keys, kind="stable")
        keys = reads.keys[order]
        is_new = np.append(True, np.diff(keys) > 0)
        if not is_new.all():
            chrom, pos = sites[["chrom", "pos"]].iloc[order[is_new.argmin()]]
            rows = f"{np.sum(~is_new):,} row{'s' * int(np.sum(~is_new) > 1)}"
            warn(
                f"{sites.attrs['path']} lists a position again in {rows} (first "
                f"{chrom}:{pos}); their reads are added, so remove the rows if they are copies"
            )
        first = np.flatnonzero(is_new)
        sums = (np.add.reduceat(each[order], first) for each in reads[1:3])
        reads = _Reads(keys[first], next(sums), next(sums), reads.context[order[first]])
    return reads._replace(methylated=narrowest(reads.methylated), total=narrowest(reads.total))


def in_context(
    counts: SampleCounts, context: Any, fasta: FilePath | None, path: str
) -> SampleCounts:
    """The sites of the wanted contexts, which a reference may supply."""
    if fasta is not None:
        sites = pd.DataFrame({"chrom": counts.chrom, "pos": counts.pos, "context": counts.context})
        sites["total"] = counts.total.sum(axis=1)
        sites.attrs = {"path": path}
        sites, _ = with_reference(sites, Positions(counts.chrom, counts.pos), as_path(fasta), False)
        labels = pd.Categorical.from_codes(_context_codes(sites), _LABELS)
        counts = replace(counts.take(sites.index.to_numpy()), context=labels)
    elif 0 < (unknown := np.asarray(counts.context == UNKNOWN)).sum() < len(counts):
        counts = _without_unknown(counts, unknown, quiet=bool(context))
    if not (selection := SiteFilter(context=context)).context:
        return counts
    rows = selection.apply(pd.DataFrame({"context": counts.context}), path).index.to_numpy()
    if not len(rows):
        raise selection.nothing_left(path)
    return counts.take(rows)


def _without_unknown(counts: SampleCounts, unknown: np.ndarray, quiet: bool) -> SampleCounts:
    """Where only some files give contexts, the sites that those lack would be tested apart."""
    only_cg = set(counts.context.unique()) == {"CG", UNKNOWN}
    covered = counts.total > 0
    # CG is a small part of a file that holds every context.
    if only_cg and (3 * covered[~unknown].sum(axis=0) >= covered.sum(axis=0)).all():
        description = f"{counts.description} {unknown.sum():,} sites of no context are taken as CG."
        context = pd.Categorical.from_codes(np.zeros(len(counts), np.int8), _LABELS)
        return replace(counts, context=context, description=description)
    if unknown.mean() > 0.01 and not quiet:
        warn(
            f"no file gives the context of {unknown.sum():,} of the {len(counts):,} sites, so they "
            "count as a context of their own; add --fasta with the reference"
        )
    return counts


def read_genes(annotation: Annotations, counts: SampleCounts) -> pd.DataFrame:
    """`chrom`, `start`, `end` (both included) and `name`. Without genes, any features serve."""
    positions, found = Positions(counts.chrom, counts.pos), []
    for name, path in named_files(annotation):
        genes = read_annotation(path, name, positions).genes.reset_index(drop=True)
        label = genes["chrom"].astype(str) + ":" + genes["start"].astype(str)
        for column in ("parent", "id", "gene", "name"):  # Each is better than the one before.
            if column in genes:
                text = genes[column].fillna("")
                label = text.where(~text.isin(["", "."]), label)
        found.append(genes[["chrom", "start", "end"]].assign(name=label.map(unquote)))
    return pd.concat(found, ignore_index=True)


def require_files(annotation: Annotations, fasta: FilePath | None) -> None:
    """These are read after the samples, which can take long."""
    for path in [path for _, path in named_files(annotation)] + ([as_path(fasta)] if fasta else []):
        try:
            Path(path).stat()
        except OSError as error:
            raise cannot("read", path, error) from None
