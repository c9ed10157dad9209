"""Features from GFF3, GTF and BED, as one table with 1-based, closed coordinates."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesmeth._data import names
from bayesmeth._data.delimited import DelimitedFile
from bayesmeth._data.rows import Rows
from bayesmeth._errors import InputError, warn

_SEQUENCES = re.compile(rb'\n"?(?:##FASTA|>)')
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
# The attribute of each column, in GFF3 and in GTF.
_ATTRIBUTES = {
    "id": "ID",
    "parent": "Parent|transcript_id",
    "gene": "gene_id|locus_tag",
    "name": "Name|gene_name",
    "biotype": "biotype|gene_biotype|gene_type|Note",
    "alias": "chromosome",
}


def read_features(path: str) -> pd.DataFrame:
    """`chrom`, `start`, `end`, `strand`, `kind` (one of _KINDS, or "other") and _ATTRIBUTES."""
    file = DelimitedFile(path, ragged=True, stop_at=_SEQUENCES)
    source = iter(file)
    first = next(source, None)
    if first is None:
        raise InputError(f"{path} has no features; --annotation needs GFF3, GTF or BED")
    read = _reader(first, file.names)
    parts = map(_one_to_a_line, chain([first], source))
    features = pd.concat(map(read, parts), ignore_index=True)
    for column in _ATTRIBUTES:
        features[column] = features[column].fillna("") if column in features else ""
    return features


def _one_to_a_line(rows: Rows) -> Rows:
    """Two stray quotation marks would make one cell of all the features between them."""
    for column in rows.columns:
        rows.require(
            ~pc.match_substring(column, "\n").to_numpy(zero_copy_only=False),
            lambda _: "a quotation mark is not closed on its line; close or remove it",
        )
    return rows


def _reader(rows: Rows, header: Sequence[str] | None) -> Callable[[Rows], pd.DataFrame]:
    head, width = rows.head(200), len(rows.columns)

    def numeric(*columns: int) -> bool:
        return width > max(columns) and all(
            2 * np.isfinite(head.parse(column, whole=True)[0]).sum() >= len(head)
            for column in columns
        )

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
        f"{rows.path} is not GFF3, GTF or BED (chromosome, start, end); give --annotation one of "
        "those, and a reference to --fasta"
    )


def _gff(rows: Rows) -> pd.DataFrame:
    features = _intervals(rows, start=3, zero_based=False, strand=6)
    if len(rows.columns) > 9:  # Where spaces stand for the tabs, they part the attributes too.
        attributes = pc.binary_join_element_wise(*rows.columns[8:], " ")
        rows = replace(rows, columns=[*rows.columns[:8], attributes])
    return _with_attributes(features, rows, kind=2, attributes=8)


def _ranges(rows: Rows, start: int, strand: int) -> pd.DataFrame:
    """R's GRanges as a table."""
    return _intervals(rows, start, zero_based=False, strand=strand).assign(kind="other")


def _bed(rows: Rows, bins: int, strand: int) -> pd.DataFrame:
    rows = replace(rows, columns=rows.columns[bins:])
    width = len(rows.columns)
    features = _intervals(rows, start=1, zero_based=True, strand=strand)
    if (empty := features["end"] < features["start"]).any():
        warn(
            f"{rows.path}, line {rows.lines[empty.argmax()]}: an interval of no length; BED counts "
            "starts from 0, so check that this file does"
        )
    # BEDOPS turns GFF into BED with the type in column 8 and the attributes in column 10.
    if width == 10 and rows.head(20).parse(7)[1].all():
        return _with_attributes(features, rows, kind=7, attributes=9)
    name = pc.utf8_trim_whitespace(rows.text(3)) if width > 3 else pa.repeat("", len(rows))
    is_island = pc.starts_with(name, "CpG:").to_numpy(zero_copy_only=False)
    features = features.assign(kind=np.where(is_island, "island", "other"), name=name.to_pandas())
    is_list = r"^[0-9]+(,[0-9]+)*,?$"
    if (
        width >= 12
        and width != _GAPPED_PEAK
        and all(
            pc.all(pc.match_substring_regex(rows.text(column), is_list)).as_py()
            for column in (10, 11)
        )
    ):
        return _transcripts(features, rows)
    return features


def _transcripts(features: pd.DataFrame, rows: Rows) -> pd.DataFrame:
    """BED12: blocks are exons, and their thick part is coding."""
    sizes, offsets = (pc.split_pattern(pc.utf8_rtrim(rows.text(i), ","), ",") for i in (10, 11))
    counts = pc.list_value_length(sizes).to_numpy()
    rows.require(
        counts == pc.list_value_length(offsets).to_numpy(),
        lambda _: "the block sizes and block starts differ in number; correct the line",
    )
    size, offset = (
        np.minimum(lists.flatten().cast(pa.float64()).to_numpy(), 1e15).astype(np.int64)
        for lists in (sizes, offsets)
    )
    owner = np.repeat(np.arange(len(rows)), counts)
    exons = features.iloc[owner].assign(kind="exon", parent=rows.lines[owner].astype(str))
    start = exons["start"].to_numpy() + offset
    exons = exons.assign(start=start, end=start + size - 1)
    coding = exons.assign(
        kind="cds",
        start=np.maximum(start, rows.whole(6, "thickStart")[owner] + 1),
        end=np.minimum(start + size - 1, rows.whole(7, "thickEnd")[owner]),
    )
    coding = coding[coding["start"] <= coding["end"]]
    return pd.concat([features.assign(kind="gene"), exons, coding])


def _intervals(rows: Rows, start: int, zero_based: bool, strand: int) -> pd.DataFrame:
    first, last = rows.whole(start, "the start"), rows.whole(start + 1, "the end")
    rows.require(first <= last, lambda _: "the start is past the end; swap or correct them")
    chrom = rows.chromosomes(0)
    rows.require(~chrom.isna(), lambda _: "the chromosome is missing; fill it in")
    sign = np.zeros(len(rows), np.int8)
    if strand < len(rows.columns):
        labels = rows.labels(strand)
        sign += np.asarray(labels == "+")
        sign -= np.asarray(labels.isin(["-", "\u2212"]))
    return pd.DataFrame(
        {
            "chrom": chrom.astype(str),
            "start": first + zero_based,
            "end": last,
            "strand": sign,
        }
    )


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
    repeats = pc.match_substring_regex(rows.text(attributes), "family_id .*; *class_id ")
    features.loc[repeats.to_numpy(zero_copy_only=False), "kind"] = "te"
    return features


def _kind(feature_type: str) -> str:
    matching = (kind for kind, types in _KINDS.items() if re.fullmatch(types, feature_type, re.I))
    return next(matching, "other")
