"""The many names of one thing: columns, chromosomes, strands and contexts."""

import keyword
import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from bayesmeth._errors import warn

CONTEXTS = ("CG", "CHG", "CHH")
UNKNOWN = "unknown"

_ALIASES = {
    "chrom": "chr chromosome seqnames seqname seqid contig",
    "pos": "position",
    "methylated": "methylatedbases methylatedreads countmethylated numcs readsm mc",
    "unmethylated": "unmethylatedbases unmethylatedreads countunmethylated numts",
    "total": "totalbases totalreads coverage cov depth readsn",
    "strand": "",
    "context": "mcclass ccontext",
    "trinucleotide": "trinucleotidecontext",
    "start": "chromstart begin",
    "end": "chromend stop",
    "width": "",
    "gene": "geneid genename locus",
    "group": "groups genegroup cluster class family category",
    "expression": "expr tpm fpkm rpkm",
}
_ROLES = {name: role for role, names in _ALIASES.items() for name in (role, *names.split())}
_ORGANELLES = {
    **dict.fromkeys(("mt", "mito", "mitochondria", "mitochondrion"), "m"),
    **dict.fromkeys(("pt", "pltd", "cp", "chloroplast", "plastid"), "c"),
}
_STRANDS = {
    **dict.fromkeys(("+", "f", "forward", "plus", "1", "+1"), "+"),
    **dict.fromkeys(("-", "\u2212", "\u2013", "r", "reverse", "minus", "-1"), "-"),
}
NO_STRAND = ("", ".", "*", "?", "NA")


def column_key(name: object) -> str:
    return re.sub(r"[\W_]", "", str(name)).casefold()


def role_of(name: str) -> str | None:
    """What a column of this name holds, if the name is a usual one."""
    return _ROLES.get(column_key(name))


def find_roles(names: Iterable[str]) -> dict[str, int]:
    """For each role the column that has its very name, else the only one with an alias of it."""
    names = list(names)
    found = {}
    for role in _ALIASES:
        aliased = [i for i, name in enumerate(names) if role_of(name) == role]
        named = [i for i in aliased if column_key(names[i]) == role]
        exact = [i for i in named if names[i] == role]
        if len(best := exact or named or aliased) == 1:
            found[role] = best[0]
    return found


def identifier(text: str) -> str:
    """A name that a formula can hold without quoting."""
    name = re.sub(r"\W+", "_", text).strip("_")
    name = "".join(letter for letter in name if f"_{letter}".isidentifier())
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"set_{name}"


def chromosome_key(name: str) -> str:
    """The same for chr1, Chr01 and 1, for chrM and MT, and for ChrC and Pt."""
    bare = re.sub(r"^(chromosome|chrom|chr)[_ .-]?(?=.)", "", name.casefold())
    bare = re.sub(r"^0+(?=\d)", "", bare)
    return _ORGANELLES.get(bare, bare)


def spellings(chromosomes: Iterable[str]) -> dict[str, list[str]]:
    """The names that have each `chromosome_key`."""
    by_key: dict[str, list[str]] = {}
    for name in chromosomes:
        by_key.setdefault(chromosome_key(name), []).append(name)
    return by_key


def warn_of_spellings(chromosomes: Iterable[str], path: str, outcome: str) -> None:
    if several := [" and ".join(alike) for alike in spellings(chromosomes).values() if alike[1:]]:
        warn(f"{path} spells a chromosome in several ways ({listing(several)}); they are {outcome}")


def match_chromosomes(ours: Iterable[str], theirs: Iterable[str]) -> dict[str, str]:
    """Their name for each of ours: the same name, or else the only other one with its key."""
    ours, theirs = list(ours), set(theirs)
    by_key = spellings(theirs)
    alike = {name: by_key.get(chromosome_key(name), []) for name in ours}
    return {
        name: name if name in theirs else alike[name][0]
        for name in ours
        if name in theirs or len(alike[name]) == 1
    }


def listing(names: Iterable[object], most: int = 8) -> str:
    """The first few names, safe for a one-line message."""
    shown = [" ".join(str(name).split())[:50] for name in names]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def strand_of(label: str) -> str | None:
    return _STRANDS.get(label.casefold())


def context_of(label: str) -> str | None:
    """CG, CHG or CHH, from that name or from the bases that start at the cytosine."""
    # dnmtools writes CXG for CAG and CTG, and adds an x where the sample may have a variant.
    bases = label.removesuffix("x").upper().replace("P", "").replace("CXG", "CHG")
    if not re.fullmatch("C[ACGTHN]+", bases):
        return None
    if bases[1] == "G":
        return "CG"
    if len(bases) < 3 or "N" in bases[:3]:
        return None
    return "CHG" if bases[2] == "G" else "CHH"


def trinucleotide_of(label: str) -> str | None:
    return label[:3].upper() if re.match("C[ACGT]{2}", label.upper()) else None


def relabel(labels: pd.Categorical, rename: Callable[[str], str | None]) -> pd.Categorical:
    """Rename each category. Those that get the same name merge, and None is missing."""
    return categorical(labels.codes, [*map(rename, labels.categories.tolist())])


def categorical(codes: np.ndarray, labels: list[str | None]) -> pd.Categorical:
    """`labels[codes]`, with sorted categories. None and the code -1 are missing."""
    new, categories = pd.factorize(np.array([*labels, None], dtype=object), sort=True)
    new = new.astype(np.min_scalar_type(-len(new))).take(codes)
    return pd.Categorical.from_codes(new, pd.Index(categories, dtype=str), validate=False)


def strand_signs(sites: pd.DataFrame) -> np.ndarray:
    """1, -1, or 0 where the strand is not known."""
    if "strand" not in sites or sites["strand"].dtype.kind in "biuf":
        return np.zeros(len(sites), np.int8)
    strand = relabel(pd.Categorical(sites["strand"]), lambda s: strand_of(str(s)))
    return np.asarray(strand == "+").astype(np.int8) - np.asarray(strand == "-")
