"""Covariates for sites: from their own sequence, a reference, annotations and a gene table."""

import keyword
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesmeth._errors import InputError, warn
from bayesmeth.io import features, names, reference
from bayesmeth.io.columns import DERIVED, LABELS, STANDARD, column_names, infer
from bayesmeth.io.features import intervals_of
from bayesmeth.io.names import UNKNOWN
from bayesmeth.io.positions import Positions, distance_class, distance_indicators
from bayesmeth.io.read import FilePath, as_path, describe, locate, remarked
from bayesmeth.io.rows import LARGEST_WHOLE, MISSING_TEXT, Rows
from bayesmeth.io.tabular import open_table

# Covariates from a table of genes: their groups and their expression.

MOST_GROUPS = 30
MOST_COLUMNS = 100
_SIGNS = {"+": "plus", "<": "below", ">": "above", "\u2264": "up_to", "\u2265": "from", "*": "star"}
_ID_COLUMNS = ("id", "gene", "parent", "name")


def gene_covariates(
    path: str, annotated: pd.DataFrame | None, positions: Positions
) -> dict[str, np.ndarray]:
    """A column of numbers gives one covariate, and a column of labels one indicator a label.

    All are 0 outside the listed genes. `annotated` places the genes, unless the table does itself.
    """
    rows, header = _read(path)
    roles = names.find_roles(header)
    placed = {"chrom", "start", "end"} <= roles.keys()
    # featureCounts lists the start of every exon in one cell.
    if placed and (annotated is None or not rows.matching(roles["start"], ";").any()):
        zero_based = names.column_key(header[roles["start"]]) == "chromstart"
        loci = _own_loci(rows, roles, positions, zero_based)
        key = roles.get("gene")
    elif annotated is None:
        raise InputError(
            f"{path} does not say where its genes lie; add --annotation, or the columns chrom, "
            "start and end"
        )
    else:
        key, loci = _annotated_loci(rows, header, annotated)
    placing = {key, *(roles.get(role) for role in ("chrom", "start", "end", "strand"))}

    columns: dict[str, np.ndarray] = {}
    for index, name in enumerate(header):
        role = names.role_of(name)
        if index in placing or role == "gene" or name == "row_name":
            continue
        values = pd.Series(infer(rows, index, name))
        if role != "group" and _holds_numbers(rows, index, name, values):
            label = "EXPR" if index == roles.get("expression") else names.identifier(name)
            numbers = values.to_numpy(float, na_value=np.nan)
            new = {label: _numbers(rows, name, numbers, loci, positions)}
        else:
            new = _groups(rows, index, name, loci, positions)
        if clash := new.keys() & columns.keys():
            raise InputError(f"{path} gives two covariates named {min(clash)}; rename a column")
        columns |= new
    return columns or {"listed_gene": positions.covered_by(loci)}


def _read(path: str) -> tuple[Rows, list[str]]:
    file = open_table(path, keep_row_numbers=True)
    source = iter(file)
    if not file.names or (first := next(source, None)) is None:
        raise InputError(
            f"{path} needs a header and rows below it; name its columns, such as gene, group, "
            "expression"
        )
    if len(file.names) > MOST_COLUMNS:
        raise InputError(f"{path} has over {MOST_COLUMNS} columns; keep those to use as covariates")
    if any(pa.types.is_nested(column.type) for column in first.columns):
        raise InputError(f"{path} has a column of lists or records; keep to numbers and text")
    return first.followed_by(*source), column_names(path, file.names)


def _own_loci(
    rows: Rows, roles: dict[str, int], positions: Positions, zero_based: bool
) -> pd.DataFrame:
    loci = intervals_of(rows, roles["chrom"], roles["start"], roles["end"], zero_based=zero_based)
    chrom = pd.Categorical(loci["chrom"])
    chrom = names.relabel(chrom, positions.one_spelling(chrom.categories, rows.path).get)
    ours = {theirs: name for name, theirs in positions.match(chrom.categories, rows.path).items()}
    loci = loci.assign(chrom=names.relabel(chrom, lambda n: ours.get(n, n)), row=range(len(rows)))
    return loci.assign(locus=loci.groupby(["chrom", "start", "end"], observed=True).ngroup())


def _gene_key(identifier: str) -> str:
    """Without Ensembl's or NCBI's prefix, and without their version."""
    bare = re.sub(r"^gene[:-]", "", identifier.casefold())
    return re.sub(r"^(ens[a-z]*[gt]\d+|[nx][mr]_\d+)\.\d+$", r"\1", bare)


def _annotated_loci(
    rows: Rows, header: list[str], annotated: pd.DataFrame
) -> tuple[int, pd.DataFrame]:
    """The column that names the most genes, and a locus for each row and gene that it names."""
    annotated = annotated.reset_index(drop=True)
    known = pd.concat([annotated[c].dropna() for c in _ID_COLUMNS if c in annotated])
    known = known[known != ""]
    known = pd.concat([known.map(unquote), known])  # GFF3 writes A;B as A%3BB.
    lookup = pd.DataFrame({"key": known.map(_gene_key).to_numpy(object), "locus": known.index})
    lookup = lookup.drop_duplicates()
    keys = [names.relabel(rows.labels(index), _gene_key) for index in range(len(header))]
    hits = [int(key.categories.isin(lookup["key"]).sum()) for key in keys]
    best = int(np.argmax(hits))
    if not hits[best]:
        column = names.find_roles(header).get("gene", 0)
        raise InputError(
            f"{rows.path} names no gene of the annotation: it has "
            f"{names.listing(rows.labels(column).categories, 4)}, and the annotation "
            f"{names.listing(known.unique(), 4) or 'no names'}; use the same identifiers"
        )
    if _gene_key(header[best]) in set(lookup["key"]):
        raise InputError(f"{rows.path} starts with a gene, not a header; name its columns")
    if (unknown := len(keys[best].categories) - hits[best]) > 0:
        warn(f"{unknown:,} of the {hits[best] + unknown:,} genes of {rows.path} are not annotated")
    table = pd.DataFrame({"key": np.asarray(keys[best], object), "row": range(len(rows))})
    places = annotated[["chrom", "start", "end"]]
    return best, table.merge(lookup, on="key").join(places, on="locus")


def _holds_numbers(rows: Rows, column: int, name: str, values: pd.Series) -> bool:
    """A column that is mostly numbers is meant to be all numbers."""
    if values.dtype.kind in "biuf":
        return True
    numbers, unread = rows.parse(column)
    if np.isfinite(numbers).sum() > unread.sum() or names.role_of(name) == "expression":
        rows.require_numbers(column, repr(name), unread)
    return False


def _numbers(
    rows: Rows, name: str, values: np.ndarray, loci: pd.DataFrame, positions: Positions
) -> np.ndarray:
    rows.require(~np.isinf(values), f"{name!r} is infinite; correct or remove it")
    loci = loci.assign(value=values[loci["row"]])
    if missing := int(loci["value"].isna().sum()):
        warn(f"{missing:,} genes of {rows.path} have no {name!r}; their sites get 0")
    loci = loci.dropna(subset="value").drop_duplicates(["locus", "value"])
    repeated = np.isin(np.arange(len(rows)), loci["row"][loci.duplicated("locus")])
    rows.require(~repeated, f"a gene's second row has another {name!r}; keep one value")
    return np.append(loci["value"], 0.0)[positions.innermost(loci)]


def _signs_in_words(label: str) -> str:
    """A name cannot hold signs, and CD4+ must not become the same as CD4-."""
    label = re.sub(r"(?<!\w)[-\u2212]|[-\u2212](?!\w)", " minus ", label)
    for sign, word in _SIGNS.items():
        label = label.replace(sign, f" {word} ")
    return label.strip()


def _groups(
    rows: Rows, column: int, name: str, loci: pd.DataFrame, positions: Positions
) -> dict[str, np.ndarray]:
    """A gene on several rows is in several groups. Labels that differ in letter case are one."""
    spellings: dict[str, str] = {}

    def covariate(label: str) -> str | None:
        spelled = names.identifier(f"{name}_{_signs_in_words(label)}")
        missing = label in MISSING_TEXT
        return None if missing else spellings.setdefault(spelled.casefold(), spelled)

    labels = names.relabel(rows.labels(column), covariate)
    if len(labels.categories) > MOST_GROUPS:
        warn(f"{name!r} of {rows.path} is left out: it has over {MOST_GROUPS} different labels")
        return {}
    codes = labels.codes[loci["row"]]
    return {
        label: positions.covered_by(loci[codes == code])
        for code, label in enumerate(labels.categories)
    }


# Covariates for sites: from their own sequence, a reference, annotations and a gene table.

Annotations = FilePath | Sequence[FilePath] | Mapping[str, FilePath] | None


def annotate(
    sites: pd.DataFrame,
    *,
    annotation: Annotations = None,
    fasta: FilePath | None = None,
    genes: FilePath | None = None,
    uncovered: bool = True,
) -> pd.DataFrame:
    """Return the sites with covariates added. They need the columns `chrom` and `pos`.

    With no file this adds `DIST` (bases to the previous cytosine), its classes `DT1` to `DT6_20`
    and `distance_class`, and, where they are known, `CG`, `CHG` and `STRD`. `strand`, `context`,
    `trinucleotide` and `strand_group` (CG, CH+ or CH-) are always there, as "unknown" if need be.
    A table's own columns stay.

    Parameters
    ----------
    sites
        A table, as from `read_sites`.
    annotation
        GFF3, GTF, BED, a UCSC gene table or RepeatMasker's, or a list of them. Gives `GENE`,
        `CODE`, `INTRON`, `PROMOTER`, `TE` and `CGI`, as far as the files have them.
        ``{"NAME": path}`` or ``"NAME=path"`` makes all of a file's intervals one covariate.
    fasta
        The reference. Checks the positions, and gives strand, context and true distances. Stray
        rows that come from mismatches in reads, as modkit's do, are dropped with a warning.
    genes
        A table with a column of gene identifiers. Its labels become groups and its numbers
        covariates, with expression as `EXPR`.
    uncovered
        With `fasta`, append the cytosines that lie between the sites but are not listed, with no
        reads, so that a fit imputes them.

    Returns
    -------
    pandas.DataFrame
        The rows in their order. ``attrs["candidates"]`` lists the covariates from `annotation` and
        `genes` that vary among the sites.

    Examples
    --------
    >>> sites = pd.DataFrame({"chrom": "1", "pos": [5, 50], "methylated": 1, "total": 4})
    >>> with open("peaks.bed", "w") as file:
    ...     print("chr1", 0, 10, sep="\\t", file=file)
    >>> bm.annotate(sites, annotation={"PEAK": "peaks.bed"})["PEAK"].tolist()
    [1, 0]
    """
    return annotate_part(sites, None, annotation, fasta, genes, uncovered).reset_index(drop=True)


def annotate_part(
    sites: pd.DataFrame,
    whole: dict[str, int] | None,
    annotation: Annotations = None,
    fasta: FilePath | None = None,
    genes: FilePath | None = None,
    uncovered: bool = True,
) -> pd.DataFrame:
    """`annotate` for some chromosomes of a file, whose `whole` has so many sites on each.

    The index is the row's number in `sites`, and goes on beyond them for uncovered cytosines.
    """
    positions = Positions(*_coordinates(sites))
    attrs = dict(sites.attrs)
    sites = sites.rename(columns={_own(sites, name) or name: name for name in STANDARD})
    sites = sites.reset_index(drop=True)
    done = []
    if fasta is None:
        distance = positions.distances()
    else:
        listed = len(sites)
        sites, distance = reference.with_reference(sites, positions, as_path(fasta), uncovered)
        if Path(as_path(fasta)).is_file():  # A pipe cannot be read again.
            attrs.setdefault("chrom_sizes", as_path(fasta))
        done.append(f"checked against {Path(fasta).name}")
        if (new := np.sum(sites.index >= listed)) and not whole:
            done.append(f"{new:,} uncovered cytosines added")
        if new or len(sites) < listed:
            positions = Positions(*_coordinates(sites))
    sites = sites.assign(**{name: _with_unknown(sites, name) for name in LABELS})
    derived = _derived(sites, distance)
    derived = {name: values for name, values in derived.items() if not _own(sites, name)}
    sites = sites.assign(**derived)
    attrs["derived"] = list(dict.fromkeys([*attrs.get("derived", []), *derived]))

    positions.whole = whole
    annotations = [
        features.read_annotation(p, name, positions) for name, p in named_files(annotation)
    ]
    added = features.indicators(annotations, positions) if annotations else {}
    if genes is not None:
        known = pd.concat([a.genes for a in annotations]) if annotations else None
        from_genes = gene_covariates(as_path(genes), known, positions)
        added |= {f"gene_{n}" if _is_taken(n, added) else n: v for n, v in from_genes.items()}
    sites = _with_columns(sites, added)

    varying = [name for name, column in added.items() if column.min() < column.max()]
    if whole:
        varying = list(added)  # Only the whole file can tell.
    if added and not varying:
        warn("no covariate from the annotation varies among these sites")
    earlier = [name for name in attrs.get("candidates", []) if name in sites and name not in added]
    attrs["candidates"] = [*earlier, *varying]
    if added:
        done.append(f"annotated with {names.listing(added)}")
    sites.attrs = remarked(attrs, *done) if done else attrs
    return sites


def _own(sites: pd.DataFrame, name: str) -> str | None:
    """The table's column of this name, in any letter case."""
    if name in sites:
        return name
    return next((c for c in sites if str(c).strip().casefold() == name.casefold()), None)


def _is_taken(name: str, added: Mapping[str, Any]) -> bool:
    return name.casefold() in map(str.casefold, (*STANDARD, *DERIVED, *added))


def can_annotate(sites: pd.DataFrame) -> bool:
    try:
        _coordinates(sites, quiet=True)
    except InputError:
        return False
    return True


def _coordinates(sites: pd.DataFrame, quiet: bool = False) -> tuple[pd.Categorical, np.ndarray]:
    if not isinstance(sites, pd.DataFrame):
        raise InputError("annotate needs a DataFrame; read a file with read_sites first")
    if sites.empty or not sites.columns.is_unique:
        problem = "no rows" if sites.empty else "two columns of one name"
        raise InputError(f"{describe(sites)} has {problem}, so it cannot be annotated")
    for name in ("chrom", "pos"):
        if not _own(sites, name):
            raise InputError(f"{describe(sites)} has no column {name!r}; add it to use annotations")
    chrom = names.relabel(pd.Categorical(sites[_own(sites, "chrom")]), str)
    pos = pd.to_numeric(sites[_own(sites, "pos")], errors="coerce").to_numpy(float, na_value=np.nan)
    valid = (chrom.codes >= 0) & (abs(pos) <= LARGEST_WHOLE) & (pos == np.floor(pos))
    if not valid.all():
        place = describe(sites) if quiet else locate(sites, int(valid.argmin()))
        raise InputError(
            f"{place}: chrom is missing or pos is no whole number up to 1e15; correct the row"
        )
    return chrom, pos.astype(np.int64)


def named_files(annotation: Annotations) -> list[tuple[str | None, str]]:
    pairs: list[tuple[str | None, str]] = []
    if isinstance(annotation, Mapping):
        pairs = [(str(name), as_path(path)) for name, path in annotation.items()]
    elif annotation is not None:
        for item in annotation if isinstance(annotation, list | tuple) else [annotation]:
            path = as_path(item)  # type: ignore[arg-type]
            name, equals, rest = path.partition("=")
            is_pair = equals and os.sep not in name and not os.path.lexists(path)
            pairs.append((name, as_path(rest)) if is_pair else (None, path))
    for name, _ in pairs:  # type: ignore[assignment]
        if name is not None and (not name.isidentifier() or keyword.iskeyword(name)):
            raise InputError(
                f"{name!r} cannot name a covariate; in --annotation NAME=FILE use letters, digits "
                "and underscores, and start with a letter"
            )
    return pairs


def _with_unknown(sites: pd.DataFrame, name: str) -> Any:
    if name not in sites:
        return pd.Categorical.from_codes(np.zeros(len(sites), np.int8), [UNKNOWN])
    labels = sites[name]
    if not labels.isna().any() or labels.dtype.kind in "biuf" and labels.notna().any():
        return labels
    labels = names.relabel(pd.Categorical(labels), str)
    return labels.set_categories(labels.categories.union([UNKNOWN])).fillna(UNKNOWN)


def _derived(sites: pd.DataFrame, distance: np.ndarray) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    context = names.relabel(pd.Categorical(sites["context"]), lambda c: names.context_of(str(c)))
    if len(context.categories):
        columns |= {name: np.asarray(context == name).astype(np.int8) for name in ("CG", "CHG")}
    if (signs := names.strand_signs(sites)).any():
        columns["STRD"] = (signs > 0).astype(np.int8)
    # CG methylation is copied from strand to strand; in the other contexts the strands differ.
    group = np.select(
        [context.isna(), context == "CG"], [4, 0], np.array([1, 2, 3], np.int8)[signs]
    )
    groups = pd.Categorical.from_codes(group, ["CG", "CH", "CH+", "CH-", UNKNOWN])
    columns["strand_group"] = groups.remove_unused_categories()
    # The classes must agree with a table's own distances.
    if (name := _own(sites, "DIST")) and sites[name].dtype.kind in "iuf":
        distance = sites[name].to_numpy(float, na_value=np.nan)
    classes = distance_class(distance).remove_unused_categories()
    return columns | {"DIST": distance, **distance_indicators(distance), "distance_class": classes}


def _with_columns(sites: pd.DataFrame, added: dict[str, np.ndarray]) -> pd.DataFrame:
    for index, name in enumerate(added):
        if _is_taken(name, dict.fromkeys(list(added)[:index])):
            raise InputError(f"the name {name} is taken; give another with --annotation NAME=FILE")
    if replaced := [own for name in added if (own := _own(sites, name))]:
        warn(f"the annotation replaces the table's own {names.listing(replaced)}")
    return pd.concat([sites.drop(columns=replaced), pd.DataFrame(added, sites.index)], axis=1)
