"""Covariates for sites: from their own sequence, a reference, annotations and a gene table."""

import keyword
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmeth._errors import InputError, warn
from bayesmeth.io import features, names, reference
from bayesmeth.io.columns import DERIVED, LABELS, STANDARD
from bayesmeth.io.genes import gene_covariates
from bayesmeth.io.names import UNKNOWN
from bayesmeth.io.positions import Positions, distance_class, distance_indicators
from bayesmeth.io.read import FilePath, as_path, describe, locate, remarked
from bayesmeth.io.rows import LARGEST_WHOLE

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
    The rows in their order. ``attrs["candidates"]`` lists the covariates from `annotation` and
    `genes` that vary among the sites.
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
    annotations = [features.read_annotation(p, name, positions) for name, p in _named(annotation)]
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


def _named(annotation: Annotations) -> list[tuple[str | None, str]]:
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
