"""Covariates from annotation files: in a gene, coding, intron, promoter and other sets."""

import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd

from bayesmeth._data import names
from bayesmeth._data.features import read_features
from bayesmeth._data.positions import Positions
from bayesmeth._errors import InputError, warn

PROMOTER_LENGTH = 1000
_SETS = {"cds": "CODE", "te": "TE", "island": "CGI"}
_FAR = 100_000
_NOT_WHOLE_GENES = re.compile(
    r"(promoter|enhancer|exon|intron|utr|desert|te)s?|(transpos|flank|upstream|downstream).*"
    r"|cds|tss|non"
)


@dataclass
class Annotation:
    path: str
    features: pd.DataFrame  # on the sites' chromosomes, under the sites' names for them
    sets: dict[str, pd.DataFrame]
    parts: pd.DataFrame  # of transcripts: what an intron is not
    genes: pd.DataFrame  # what a gene table may refer to, on any chromosome


def read_annotation(path: str, name: str | None, positions: Positions) -> Annotation:
    """With a `name`, all the file's intervals are one set; without, its feature types decide."""
    everything = _with_our_names(read_features(path), positions, path)
    features = everything[everything["kind"] != "whole"]
    features = features if len(features) else everything
    kinds = set(features["kind"])
    stem = re.sub(r"(\.(gz|bgz|bz2|xz|txt|tsv|csv|bed\d*|gff\d?|gtf))+$", "", Path(path).name)
    plain = kinds <= {"other", "whole"}
    is_genes = name == "GENE" if name else _names_genes(stem)
    if plain and is_genes:
        features, name = features.assign(kind="gene"), None
    elif plain or name:
        name = name or names.identifier(stem)

    genes = _genes(features)
    parts = features[features["kind"].isin(["exon", "cds"])]
    if name:
        sets = {name: features}
    else:
        sets = {
            "GENE": genes,
            "INTRON": _intron_bearing(features, parts),
            "PROMOTER": _promoters(features, genes),
            **{column: features[features["kind"] == kind] for kind, column in _SETS.items()},
        }
        sets = {column: intervals for column, intervals in sets.items() if len(intervals)}
        sets = sets or {names.identifier(stem): features}
    ours = features[features["chrom"].isin(list(positions.rows))]
    if "gene" not in kinds and len(genes):  # A gene table may name the transcripts instead.
        named = features[(features["kind"] == "transcript") & (features["gene"] != "")]
        genes = pd.concat([genes, named[["chrom", "start", "end", "id"]]])
    return Annotation(path, ours, sets, parts, genes if len(genes) else features)


def indicators(annotations: list[Annotation], positions: Positions) -> dict[str, np.ndarray]:
    """Sets of one name from several files are joined."""
    columns: dict[str, np.ndarray] = {}
    for annotation in annotations:
        for name, intervals in annotation.sets.items():
            covered = positions.covered_by(intervals)
            if name == "INTRON":
                covered &= 1 - positions.covered_by(annotation.parts)
            columns[name] = columns.get(name, 0) | covered
    if not positions.whole and not any(column.any() for column in columns.values()):
        _refuse_if_apart(annotations, positions)
    for annotation in annotations:
        _warn_if_partial(annotation, positions)
    return columns


def _names_genes(stem: str) -> bool:
    """True of tair10_genes, but not of gene_promoters."""
    words = re.findall("[a-z]+", stem.lower())
    return bool({"gene", "genes"} & set(words)) and not any(map(_NOT_WHOLE_GENES.fullmatch, words))


def _with_our_names(features: pd.DataFrame, positions: Positions, path: str) -> pd.DataFrame:
    spelling = positions.one_spelling(features["chrom"].unique(), path)
    features = features.assign(chrom=features["chrom"].map(spelling))
    # GFF3 writes a space or a semicolon in a name as %20 or %3B.
    theirs = {read: name for name in spelling.values() for read in (unquote(name), name)}
    # NCBI's GFF names chromosomes by accession, and gives the usual name on a line of its own.
    whole = features[(features["kind"] == "whole") & features["chrom"].str.startswith("NC_")]
    for accession, alias in zip(whole["chrom"], whole["alias"], strict=True):
        if alias:
            theirs.setdefault(unquote(alias), accession)
    matched = positions.match(theirs, path)
    pairs = pd.DataFrame(
        {"chrom": [theirs[name] for name in matched.values()], "ours": list(matched)}
    )
    features = features.merge(pairs, on="chrom", how="left")
    return features.assign(chrom=features["ours"].fillna(features["chrom"]))


def _spans(features: pd.DataFrame, key: str, *within: str) -> pd.DataFrame:
    keys = ["chrom", key, *within]
    grouped = features[features[key] != ""].groupby(keys, sort=False, as_index=False)
    return grouped.agg(
        start=("start", "min"),
        end=("end", "max"),
        strand=("strand", "first"),
        name=("name", "first"),
    )


def _loci(genic: pd.DataFrame) -> pd.DataFrame:
    """Overlapping transcripts of one gene_id: UCSC gives that to copies megabases apart."""
    transcripts = _spans(genic, "gene", "parent").sort_values(["chrom", "gene", "start"])
    gene = transcripts.groupby(["chrom", "gene"], sort=False).ngroup()
    reached = transcripts["end"].groupby(gene).cummax().groupby(gene).shift()
    locus = (~(transcripts["start"] <= reached)).cumsum()
    return _spans(transcripts.assign(locus=locus), "gene", "locus").drop(columns="locus")


def _genes(features: pd.DataFrame) -> pd.DataFrame:
    """Gene lines; failing those, spans of one gene_id, then transcripts, then spans of exons."""
    if len(genes := features[features["kind"] == "gene"]):
        return genes
    genic = features[features["kind"].isin(["transcript", "exon", "cds"])]
    if len(genes := _loci(genic)):
        return genes
    if len(genes := genic[genic["kind"] == "transcript"]):
        return genes
    return _spans(genic, "parent")


def _intron_bearing(features: pd.DataFrame, parts: pd.DataFrame) -> pd.DataFrame:
    """Each transcript from its first exon to its last, and the introns that the file lists."""
    shared = parts["parent"].str.contains(",", regex=False)
    if shared.any():
        several = parts[shared].assign(parent=parts["parent"][shared].str.split(","))
        parts = pd.concat([parts[~shared], several.explode("parent")])
    owner = parts["parent"].where(parts["parent"] != "", parts["gene"])
    spans = _spans(parts.assign(parent=owner.to_numpy()), "parent")
    listed = features[features["kind"] == "intron"]
    return pd.concat([part[["chrom", "start", "end"]] for part in (spans, listed)])


def _promoters(features: pd.DataFrame, genes: pd.DataFrame) -> pd.DataFrame:
    """Those that the file lists, and the stretch upstream of each gene whose strand is known."""
    genes = genes[genes["strand"] != 0]
    start = np.where(genes["strand"] > 0, genes["start"] - PROMOTER_LENGTH, genes["end"] + 1)
    upstream = genes.assign(start=start, end=start + PROMOTER_LENGTH - 1)
    listed = features[features["kind"] == "promoter"]
    return pd.concat([part[["chrom", "start", "end"]] for part in (upstream, listed)])


def _extent(annotation: Annotation, margin: int = 0) -> pd.DataFrame:
    extent = annotation.features.groupby("chrom", as_index=False).agg(
        start=("start", "min"), end=("end", "max")
    )
    return extent.assign(start=extent["start"] - margin, end=extent["end"] + margin)


def _refuse_if_apart(annotations: list[Annotation], positions: Positions) -> None:
    """Sites between features are intergenic. Sites clear of all of them have the wrong file."""
    if any(positions.covered_by(_extent(annotation)).any() for annotation in annotations):
        return
    theirs = (
        f"{span.chrom}:{span.start}-{span.end}"
        for annotation in annotations
        for span in _extent(annotation).itertuples()
    )
    ours = (
        f"{chrom}:{positions.pos[rows[0]]}-{positions.pos[rows[-1]]}"
        for chrom, rows in positions.rows.items()
    )
    raise InputError(
        f"nothing in {names.listing(a.path for a in annotations)} overlaps the sites: it covers "
        f"{names.listing(theirs) or 'other chromosomes'}, and they lie in {names.listing(ours)}; "
        "give an annotation of the same region and assembly"
    )


def _warn_if_partial(annotation: Annotation, positions: Positions) -> None:
    if "GENE" not in annotation.sets:
        return
    extent = _extent(annotation, _FAR)
    on_its_chromosomes = sum(len(positions.rows[chrom]) for chrom in extent["chrom"])
    beyond = on_its_chromosomes - int(positions.covered_by(extent).sum())
    if beyond > on_its_chromosomes / 5:
        warn(
            f"{beyond:,} sites lie far beyond the first or last feature of {annotation.path}, and "
            "count as outside genes; if the annotation is partial, use --region"
        )
