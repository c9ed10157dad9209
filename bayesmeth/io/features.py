"""Covariates from GFF3, GTF, BED and UCSC's tables, whose features become 1-based and closed."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesmeth._errors import InputError, warn
from bayesmeth.io import names
from bayesmeth.io.positions import Positions
from bayesmeth.io.rows import LARGEST_WHOLE, Rows
from bayesmeth.io.tabular import DelimitedFile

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
    everything = _with_our_names(_read_features(path), positions, path)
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


_GAPPED_PEAK = 15  # columns; its blocks are no exons
_KINDS = {
    "te": r".*transpos.*|.*_te_gene|te|repeat_region|dispersed_repeat|mobile_genetic_element"
    r"|helitron|mite|(line|sine)(_element)?|terminal_inverted_repeat_element|long_terminal_repeat",
    "gene": r"(.*_)?(pseudo)?gene",
    "transcript": r".*rna|(.*_)?transcript",
    "cds": "cds",
    "exon": r"(.*_)?exon|.*utr|stop_codon",
    "intron": "intron",
    "promoter": "promoter",
    "island": "cpg_?island|cgi",
    "whole": "chromosome|region|contig|supercontig|scaffold",
}
# GFF3 may give a type as its number in the Sequence Ontology.
_ACCESSIONS = {
    "te": (101, 111, 180, 182, 186, 189, 194, 206, 208, 286, 338, 544, 657, 658, 1037, 1054, 1897)
    + tuple(range(2264, 2291)),
    "gene": (43, 88, 90, 336, 704, 996, 1217, 1263, 1265, 1267, 1268, 1272, 1637, 1641, 2127),
    "transcript": (13, 185, 234, 252, 253, 274, 275, 276, 516, 644, 655, 673, 1463, 1503, 1877),
    "cds": (316,),
    "exon": (147, 195, 198, 203, 204, 205, 319, 507),
    "intron": (188,),
    "promoter": (167,),
    "island": (307,),
    "whole": (1, 148, 149, 340),
    "other": (110, 163, 164, 318),  # any feature, splice sites, start codon
}
_NOT_TRANSPOSONS = r"(?i)^(simple_repeat|low_complexity|satellite|artefact|[a-z]*rna)\b"
_GENE_PRED = "chrom strand txstart txend cdsstart cdsend exoncount exonstarts exonends"
_RMSK = "genoname genostart genoend genoleft strand repname repclass"
_LIST = r"^[ \t\xa0]*[0-9]+(,[0-9]+)*,?[ \t\xa0]*$"
# The attribute of each column, in GFF3 and in GTF.
_ATTRIBUTES = {
    "id": "ID",
    "parent": "Parent|transcript_id",
    "gene": "gene_id|locus_tag",
    "name": "Name|gene_name",
    "biotype": "biotype|gene_biotype|gene_type|Note",
    "alias": "chromosome",
}


def _read_features(path: str) -> pd.DataFrame:
    """`chrom`, `start`, `end`, `strand`, `kind` (one of _KINDS, or "other") and _ATTRIBUTES."""
    file = DelimitedFile(path, ragged=True)
    source = iter(file)
    if (first := next(source, None)) is None:
        raise InputError(f"{path} has no features; --annotation needs GFF3, GTF or BED")
    read = _reader(first, file.names)
    parts = []
    for rows in chain([first], source):
        rows.require_single_lines()
        parts.append(read(rows))
    features = pd.concat(parts, ignore_index=True)
    if (unknown := features["kind"].str.startswith("SO:")).any():
        warn(
            f"{path} has types that are not known by their accessions: "
            f"{names.listing(features['kind'][unknown].unique())}; write their names if they are "
            "genes, parts of genes or repeats"
        )
        features.loc[unknown, "kind"] = "other"
    for column in _ATTRIBUTES:
        features[column] = features[column].fillna("") if column in features else ""
    return features


def _reader(rows: Rows, header: Sequence[str] | None) -> Callable[[Rows], pd.DataFrame]:
    head, width = rows.head(200), len(rows.columns)

    def numeric(*columns: int) -> bool:
        return width > max(columns) and all(
            2 * np.isfinite(head.parse(column, whole=True)[0]).sum() >= len(head)
            for column in columns
        )

    def signs(column: int) -> bool:
        return width > column and 2 * head.labels(column).isin([*"+-C\u2212"]).sum() >= len(head)

    # The Table Browser exports any choice of fields, named as in hg38.refGene.txStart.
    fields = [names.column_key(name.rpartition(".")[2]) for name in header or ()]
    named = {field: index for index, field in reversed(list(enumerate(fields)))}
    if {"chrom", "txstart", "txend"} <= named.keys():
        return partial(_gene_pred, at=named)
    if {"genoname", "genostart", "genoend"} <= named.keys():
        return partial(_repeats, at=named, zero_based=True)
    for chrom in (1, 2, 3):  # after the name, and perhaps a bin or refFlat's name of the gene
        if signs(chrom + 1) and numeric(*range(chrom + 2, chrom + 7)) and width > chrom + 8:
            at = {field: i for i, field in enumerate(_GENE_PRED.split(), chrom)}
            if width > chrom + 10 and numeric(chrom + 9):  # a score, not knownGene's protein
                at["name2"] = chrom + 10
            elif chrom > 1 and not numeric(chrom - 2):
                at["genename"] = chrom - 2
            return partial(_gene_pred, at=at | {"name": chrom - 1})
    for chrom in (3, 4, 5):  # after three divergences, and perhaps a score and a bin
        if width > chrom + 9 and signs(chrom + 4) and numeric(chrom + 1, chrom + 2):
            if numeric(chrom + 5) or numeric(chrom + 6) or not numeric(chrom + 8):
                continue
            # RepeatMasker's own .out has (123) for -123 and C for -, and counts from 1.
            marks = (*head.labels(chrom + 3).categories, *head.labels(chrom + 4).categories)
            own = chrom < 5 and any(mark.startswith(("(", "C")) for mark in marks)
            at = {field: i for i, field in enumerate(_RMSK.split(), chrom)}
            return partial(_repeats, at=at, zero_based=not own)
    if width >= 7 and numeric(3, 4) and not numeric(2):
        return _gff
    roles = names.find_roles(header or ())
    for bins in (0, 1):  # UCSC's tables are BED after a column of bins.
        place = enumerate(("chrom", "start", "end"), bins)
        in_place = all(roles.get(role, index) == index for index, role in place)
        if in_place and numeric(bins + 1, bins + 2) and (not bins or numeric(0) and not numeric(1)):
            strand = roles.get("strand", 5 + bins)
            if head.is_closed(roles):
                return partial(_ranges, start=bins + 1, strand=strand)
            return partial(_bed, bins=bins, strand=strand - bins)
    raise InputError(
        f"{rows.path} is not GFF3, GTF or BED (chromosome, start, end), nor a UCSC gene table or "
        "RepeatMasker's; give --annotation one of those, and a reference to --fasta"
    )


def _gff(rows: Rows) -> pd.DataFrame:
    features = intervals_of(rows, chrom=0, start=3, end=4, strand=6, zero_based=False)
    if len(rows.columns) > 9:  # Where spaces stand for the tabs, they part the attributes too.
        attributes = pc.binary_join_element_wise(*rows.columns[8:], " ")
        rows = replace(rows, columns=[*rows.columns[:8], attributes])
    return _with_attributes(features, rows, kind=2, attributes=8)


def _ranges(rows: Rows, start: int, strand: int) -> pd.DataFrame:
    """R's GRanges as a table."""
    return intervals_of(rows, 0, start, start + 1, strand, zero_based=False).assign(kind="other")


def _bed(rows: Rows, bins: int, strand: int) -> pd.DataFrame:
    rows = replace(rows, columns=rows.columns[bins:])
    width = len(rows.columns)
    features = intervals_of(rows, chrom=0, start=1, end=2, strand=strand, zero_based=True)
    if (empty := features["end"] < features["start"]).any():
        warn(
            f"{rows.path}, line {rows.lines[empty.argmax()]}: an interval of no length; BED counts "
            "starts from 0, so check that this file does"
        )
    # BEDOPS turns GFF into BED with the type in column 8 and the attributes in column 10.
    if width == 10 and rows.head(20).parse(7)[1].all():
        return _with_attributes(features, rows, kind=7, attributes=9)
    name = pc.utf8_trim_whitespace(rows.text(3)) if width > 3 else pa.repeat("", len(rows))
    is_island = np.asarray(pc.starts_with(name, "CpG:"))
    features = features.assign(kind=np.where(is_island, "island", "other"), name=name.to_pandas())
    has_blocks = width >= 12 and all(rows.matching(i, _LIST).all() for i in (10, 11))
    if not has_blocks or width == _GAPPED_PEAK:
        return features
    # BED12: blocks are exons, and their thick part is coding.
    owner, size, offset = _lists(rows, 10, 11, "block sizes and block starts")
    start = features["start"].to_numpy()[owner] + offset - 1
    return _with_exons(features.assign(kind="gene"), rows, owner, start, start + size, (6, 7))


def _gene_pred(rows: Rows, at: dict[str, int]) -> pd.DataFrame:
    """UCSC's genePred and its extensions: a transcript a line, with starts from 0."""
    place = at["chrom"], at["txstart"], at["txend"]
    features = intervals_of(rows, *place, at.get("strand"), zero_based=True)
    line = rows.lines.astype(str)  # One accession may be mapped to several places.
    name, symbol = (
        next((np.asarray(rows.labels(at[f]), object) for f in fields if f in at), line)
        for fields in (["name"], ["name2", "genename", "genesymbol", "name"])
    )
    gene = np.where(np.isin(symbol, ["", "n/a"]), name, symbol)
    features = features.assign(kind="transcript", id=name, parent=line, gene=gene, name=gene)
    if not {"exonstarts", "exonends"} <= at.keys():
        return features
    owner, start, end = _lists(rows, at["exonstarts"], at["exonends"], "exon starts and ends")
    cds = (at["cdsstart"], at["cdsend"]) if {"cdsstart", "cdsend"} <= at.keys() else None
    return _with_exons(features, rows, owner, start, end, cds)


def _repeats(rows: Rows, at: dict[str, int], zero_based: bool) -> pd.DataFrame:
    """RepeatMasker also lists tandem repeats and RNA genes, which are no transposons."""
    place = at["genoname"], at["genostart"], at["genoend"]
    features = intervals_of(rows, *place, zero_based=zero_based)
    if "repclass" not in at:
        return features.assign(kind="other")
    other = rows.matching(at["repclass"], _NOT_TRANSPOSONS)
    return features.assign(kind=np.where(other, "other", "te"))


def _lists(rows: Rows, one: int, other: int, what: str) -> tuple[np.ndarray, ...]:
    """Two columns of lists such as 10,25, flattened: each item's row, and the two values."""
    rows.require(
        rows.matching(one, _LIST) & rows.matching(other, _LIST),
        f"the {what} are not whole numbers with commas between; correct the line",
    )
    lists = [pc.split_pattern(pc.utf8_trim(rows.text(i), ", \t\u00a0"), ",") for i in (one, other)]
    counts, others = (pc.list_value_length(items).to_numpy() for items in lists)
    rows.require(counts == others, f"the {what} differ in number; correct the line")
    owner = np.repeat(np.arange(len(rows)), counts)
    values = np.array([items.flatten().cast(pa.float64()).to_numpy() for items in lists])
    beyond = np.bincount(owner, values.max(axis=0) > LARGEST_WHOLE)
    rows.require(beyond == 0, f"the {what} go beyond the limit of 1e15; correct the line")
    return owner, *values.astype(np.int64)


def _with_exons(
    transcripts: pd.DataFrame,
    rows: Rows,
    owner: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    cds: tuple[int, int] | None,
) -> pd.DataFrame:
    """Exons start from 0. What lies of them between the two columns `cds` is coding."""
    first, last = (transcripts[side].to_numpy()[owner] for side in ("start", "end"))
    astray = np.bincount(owner, (start + 1 < first) | (end < start) | (last < end))
    rows.require(astray == 0, "an exon is reversed or lies outside its transcript; correct it")
    parent = rows.lines[owner].astype(str)
    exons = transcripts.iloc[owner].assign(kind="exon", parent=parent, start=start + 1, end=end)
    if cds is None:
        return pd.concat([transcripts, exons])
    start = np.maximum(start, rows.whole(cds[0], "the start of the CDS")[owner]) + 1
    end = np.minimum(end, rows.whole(cds[1], "the end of the CDS")[owner])
    coding = exons.assign(kind="cds", start=start, end=end)[start <= end]
    return pd.concat([transcripts, exons, coding])


def intervals_of(
    rows: Rows, chrom: int, start: int, end: int, strand: int | None = None, *, zero_based: bool
) -> pd.DataFrame:
    """From the columns of these numbers. A strand that is not there is 0."""
    first, last = rows.whole(start, "the start"), rows.whole(end, "the end")
    rows.require(first <= last, "the start is past the end; swap or correct them")
    sign = np.zeros(len(rows), np.int8)
    if strand is not None and strand < len(rows.columns):
        labels = rows.labels(strand)
        sign += np.asarray(labels == "+")
        sign -= np.asarray(labels.isin(["-", "\u2212"]))
    labels = rows.chromosomes(chrom).astype(str)
    return pd.DataFrame({"chrom": labels, "start": first + zero_based, "end": last, "strand": sign})


def _with_attributes(
    features: pd.DataFrame, rows: Rows, kind: int, attributes: int
) -> pd.DataFrame:
    features["kind"] = names.relabel(rows.labels(kind), _kind).astype(str)
    if attributes >= len(rows.columns):
        return features
    for column, keys in _ATTRIBUTES.items():
        # Of the many exons only the owners matter.
        needed = column in ("parent", "gene") or ~features["kind"].isin(["exon", "cds"]).to_numpy()
        text = pc.if_else(needed, rows.text(attributes), "")
        found = pc.extract_regex(text, f'(?:^|;) *(?:{keys})[= ] *"?(?P<value>[^";]*)')
        features[column] = pc.utf8_trim_whitespace(pc.struct_field(found, "value")).to_pandas()
    mobile = features["biotype"].str.startswith("transposable_element", na=False)
    features.loc[mobile & features["kind"].isin(["gene", "transcript"]), "kind"] = "te"
    # The GTF of TEtranscripts lists each repeat as an exon.
    features.loc[rows.matching(attributes, "family_id .*; *class_id "), "kind"] = "te"
    return features


def _kind(feature_type: str) -> str:
    """An accession that is not known stays as it is."""
    if found := re.fullmatch(r"SO:([0-9]{1,9})", feature_type, re.I):
        known = (kind for kind, numbers in _ACCESSIONS.items() if int(found[1]) in numbers)
        return next(known, feature_type.upper())
    matching = (kind for kind, types in _KINDS.items() if re.fullmatch(types, feature_type, re.I))
    return next(matching, "other")
