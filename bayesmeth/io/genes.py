"""Covariates from a table of genes: their groups and their expression."""

import re
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesmeth._errors import InputError, warn
from bayesmeth.io import names
from bayesmeth.io.columns import column_names, infer
from bayesmeth.io.features import intervals_of
from bayesmeth.io.positions import Positions
from bayesmeth.io.rows import MISSING_TEXT, Rows
from bayesmeth.io.tabular import open_table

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
