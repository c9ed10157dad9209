"""Where a row of sites came from, for error messages."""

import warnings
from numbers import Integral
from pathlib import Path

import pandas as pd

from bayesmeth._data.checks import own_columns
from bayesmeth._data.read import iter_chunks
from bayesmeth._data.table import count_advice
from bayesmeth._errors import InputError, suggest

# What each column needs that a file may lack.
_LABEL_OF = {"strand": "strand", "strd": "strand", "trinucleotide": "trinucleotide"}
_LABEL_OF |= dict.fromkeys(("context", "cg", "chg"), "context")
_FROM_ANNOTATION = ("GENE", "CODE", "INTRON", "PROMOTER", "TE", "CGI")


def describe(sites: pd.DataFrame) -> str:
    """The file that `sites` was read from, or "the table"."""
    return str(sites.attrs.get("path", "the table"))


def lacking(sites: pd.DataFrame, name: str) -> str:
    """How to get a column that the sites do not have. Only what can work on them is advised."""
    own, key = own_columns(sites), name.strip().casefold()
    from_file, annotated = "options" in sites.attrs, "derived" in sites.attrs
    if from_file and key in ("methylated", "total"):
        return f"no read counts were found: {count_advice(own)}"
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
