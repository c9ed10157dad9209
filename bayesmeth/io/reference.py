"""What the reference genome says of the sites: whether they fit it, their context, their gaps."""

import re
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
import pandas as pd

from bayesmeth._errors import InputError, warn
from bayesmeth.io import names, stream
from bayesmeth.io.columns import DERIVED, LABELS, STANDARD
from bayesmeth.io.positions import Positions, distance_to_previous
from bayesmeth.io.read import SiteFilter, describe, joined

MOST_UNCOVERED = 100_000_000
_MUST_FIT = 0.9  # the share of sites that must lie on a cytosine: variants explain a few
# Callers that report a cytosine wherever a read has one, also through a mismatch.
_FROM_READS = ("modkit", "modkit_bedgraph")
_RARE_CONTEXT = 0.02  # a context below this share of the sites was not called
_C, _G, _N = b"CGN"
_TRIPLETS = ["C" + "".join(pair) for pair in product("ACGTN", repeat=2)]
_CONTEXT_OF_TRIPLET = np.array(
    [[*names.CONTEXTS, None].index(names.context_of(triplet)) for triplet in _TRIPLETS], np.int8
)
_FORWARD, _REVERSE = np.full((2, 256), 4, np.int8)
_FORWARD[list(b"ACGT")] = _REVERSE[list(b"TGCA")] = range(4)


def with_reference(
    sites: pd.DataFrame, positions: Positions, path: str, uncovered: bool
) -> tuple[pd.DataFrame, np.ndarray]:
    """The sites with their labels filled in and the uncovered ones appended, and the distances."""
    own = [name for name in sites if name not in (*STANDARD, *DERIVED)]
    copies = {name: copy for name in own if (copy := _copied(sites, name))}
    own = [name for name in own if name not in copies]
    if uncovered and (own or not {"methylated", "total"} <= set(sites)):
        uncovered = False
        warn(
            "uncovered cytosines are not added, because they would have no value for "
            f"{names.listing(own) or 'the counts'}"
        )
    keys = {names.chromosome_key(chrom) for chrom in positions.rows}
    read = dict(_read_fasta(path, lambda name: names.chromosome_key(name) in keys))
    sequences = {chrom: read[name] for chrom, name in positions.match(read, path).items()}

    n_rows, strand = len(sites), names.strand_signs(sites)
    kept = ~_check(sites, positions, strand, sequences, path)
    if not kept.all():
        sites, strand = sites[kept], strand[kept]
        positions = Positions(positions.chrom[kept], positions.pos[kept])
        sequences = {name: bases for name, bases in sequences.items() if name in positions.rows}

    found = np.zeros(len(strand), np.int8)
    triplet = np.full(len(strand), -1, np.int8)
    distance = positions.distances()
    for chrom, bases in sequences.items():
        rows = positions.rows[chrom]
        pos = positions.pos[rows]
        found[rows], triplet[rows] = _describe(bases, pos)
        inside = pos <= len(bases)
        distance[rows[inside]] = distance_to_previous(pos[inside], _cytosines_near(bases, pos))
    contradicted = (strand != 0) & (found != strand)
    found[contradicted], triplet[contradicted] = 0, -1
    labels = _labels(found, triplet)
    sites = sites.assign(**{name: _filled(sites, name, labels[name]) for name in LABELS})
    if not uncovered or (new := _uncovered(positions, sequences, found, triplet, path)).empty:
        return sites, distance

    if region := sites.attrs.get("options", {}).get("region"):
        new = SiteFilter(region).apply(new, path)
    sites = sites.assign(chrom=positions.chrom, pos=positions.pos)
    columns = {name: joined([sites[name], new[name]]) for name in sites if name in STANDARD}
    whole = pd.DataFrame(columns, copy=False)
    whole.index = pd.Index(np.append(sites.index, n_rows + np.arange(len(new))))
    whole = whole.assign(**{name: copy(whole) for name, copy in copies.items()})
    return whole, np.append(distance, new["DIST"])


def _copied(sites: pd.DataFrame, name: str) -> Callable[[pd.DataFrame], pd.Series] | None:
    """How to compute a column such as `chr` or `numTs` that only restates the standard ones."""
    role = names.role_of(name)
    ways: list[Callable[[pd.DataFrame], pd.Series]] = []
    numeric = set(sites.select_dtypes("number"))
    if role in ("start", "end") and "pos" in numeric:
        ways = [lambda t: t["pos"], lambda t: t["pos"] - 1, lambda t: t["pos"] + 1]
    elif role == "unmethylated" and {"methylated", "total"} <= numeric:
        ways = [lambda t: t["total"] - t["methylated"]]
    elif role in STANDARD and role in sites:
        ways = [lambda t: t[role]]
    column = sites[name]
    for way in ways:
        kinds = {column.dtype.kind, way(sites).dtype.kind}
        common = float if kinds <= set("iuf") else str
        if column.astype(common).equals(way(sites).astype(common)):
            return way
    return None


def _filled(sites: pd.DataFrame, name: str, fallback: pd.Series) -> pd.Categorical:
    """The table's labels, and the reference's where it has none."""
    if name not in sites:
        return pd.Categorical(fallback)
    own = names.relabel(
        pd.Categorical(sites[name]),
        lambda label: None if label in (names.UNKNOWN, *names.NO_STRAND) else str(label),
    )
    categories = own.categories.union(fallback.cat.categories)
    own, other = own.set_categories(categories), fallback.cat.set_categories(categories)
    return pd.Categorical.from_codes(
        np.where(own.codes < 0, other.cat.codes, own.codes), categories
    )


def _uncovered(
    positions: Positions,
    sequences: dict[str, np.ndarray],
    found: np.ndarray,
    triplet: np.ndarray,
    path: str,
) -> pd.DataFrame:
    """The listed sites show which cytosines the caller reports: perhaps only CG, or one strand."""
    shares = np.bincount(_CONTEXT_OF_TRIPLET[triplet[triplet >= 0]], minlength=4)
    called = shares > _RARE_CONTEXT * shares.sum()
    called[-1] = False
    strands = [sign for sign in (1, -1) if np.sum(found == sign) > _RARE_CONTEXT * len(found)]
    parts, count = [], 0
    for chrom, bases in sequences.items():
        pos = positions.pos[positions.rows[chrom]]
        cytosines = _cytosines_near(bases, pos)
        new = cytosines[(cytosines > pos[0]) & (cytosines < pos[-1]) & ~np.isin(cytosines, pos)]
        sign, code = _describe(bases, new)
        keep = called[_CONTEXT_OF_TRIPLET[code]] & np.isin(sign, strands)
        if (count := count + keep.sum()) > MOST_UNCOVERED:
            raise InputError(
                f"{path} would add over {MOST_UNCOVERED:,} uncovered cytosines; "
                "take a part with --region"
            )
        new = new[keep]
        chroms = np.full(len(new), positions.chrom.categories.get_loc(chrom), np.int32)
        parts.append((chroms, new, sign[keep], code[keep], distance_to_previous(new, cytosines)))
    chroms, new, sign, code, distance = map(np.concatenate, zip(*parts, strict=True))
    labels = pd.Categorical.from_codes(chroms, dtype=positions.chrom.dtype)
    return _labels(sign, code).assign(chrom=labels, pos=new, DIST=distance, methylated=0, total=0)


def _at(bases: np.ndarray, pos: np.ndarray) -> np.ndarray:
    """N beyond either end."""
    inside = (pos >= 1) & (pos <= len(bases))
    letters = np.full(len(pos), _N, np.uint8)
    letters[inside] = bases[pos[inside] - 1]
    return letters


def _strand_at(bases: np.ndarray, pos: np.ndarray) -> np.ndarray:
    letters = _at(bases, pos)
    return (letters == _C).astype(np.int8) - (letters == _G)


def _describe(bases: np.ndarray, pos: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The strand, and the index into _TRIPLETS; 0 and -1 where there is no cytosine."""
    sign = _strand_at(bases, pos)
    second, third = (
        np.where(sign > 0, _FORWARD[letters], _REVERSE[letters])
        for letters in (_at(bases, pos + sign), _at(bases, pos + 2 * sign))
    )
    return sign, np.where(sign == 0, -1, 5 * second + third).astype(np.int8)


def _cytosines_near(bases: np.ndarray, pos: np.ndarray) -> np.ndarray:
    """Those of either strand in the span of the sorted `pos`, and a margin around it."""
    start = max(0, pos[0] - 10_000)
    stretch = bases[start : max(0, pos[-1] + 10_000)]
    return np.flatnonzero((stretch == _C) | (stretch == _G)) + start + 1


def _labels(sign: np.ndarray, triplet: np.ndarray) -> pd.DataFrame:
    triplets = pd.Categorical.from_codes(triplet, _TRIPLETS)
    return pd.DataFrame(
        {
            "strand": pd.Categorical.from_codes(np.array([-1, 0, 1])[sign], ["+", "-"]),
            "context": names.relabel(triplets, names.context_of),
            "trinucleotide": names.relabel(triplets, names.trinucleotide_of),
        }
    )


def _check(
    sites: pd.DataFrame,
    positions: Positions,
    strand: np.ndarray,
    sequences: dict[str, np.ndarray],
    path: str,
) -> np.ndarray:
    """Refuse a reference that the sites do not fit. Returns the stray rows, which are to go."""
    source = describe(sites)
    if (other := sites.attrs.get("options", {}).get("modification")) in ("6mA", "A"):
        raise InputError(f"--fasta describes cytosines, so it cannot serve {other}; leave it out")
    inside, known, on_the_g = np.zeros((3, len(strand)), bool)
    fits = np.zeros((3, len(strand)), bool)  # as they are, one higher, and one lower
    for chrom, bases in sequences.items():
        rows = positions.rows[chrom]
        pos, sign = positions.pos[rows], strand[rows]
        inside[rows], known[rows] = pos <= len(bases), _at(bases, pos) != _N
        found = np.array([_strand_at(bases, pos + shift) for shift in (0, 1, -1)])
        fits[:, rows] = np.where(sign == 0, found != 0, found == sign) & known[rows]
        on_the_g[rows] = (sign == 0) & (found[0] < 0) & (found[2] > 0)
    n_sites, n_known = sum(len(positions.rows[chrom]) for chrom in sequences), known.sum()
    beyond = n_sites - inside.sum()
    if beyond > (1 - _MUST_FIT) * n_sites or not n_known:
        raise InputError(
            f"{n_sites - n_known:,} of {n_sites:,} sites of {source} lie past the end "
            f"of {path} or on N; give the reference that the reads were mapped to, or use --region"
        )
    # Merged CpGs that are one too high all land on the G, a cytosine of the other strand.
    if n_known >= 20 and on_the_g.sum() > _MUST_FIT * n_known:
        fits[0] &= ~on_the_g
        fits[1] = False
    fitting, higher, lower = fits.sum(axis=1)
    stray, sites_fit = known & ~fits[0], fitting >= _MUST_FIT * n_known
    reads = np.ones(len(strand))
    if "total" in sites and sites["total"].dtype.kind in "iuf":
        reads = sites["total"].to_numpy(float, na_value=0)
    # Mismatches make many rows of few reads. The cap keeps a few deep sites from outvoting all.
    weight = np.minimum(reads, np.quantile(reads[known], _MUST_FIT))
    if not sites_fit and weight[fits[0]].sum() <= _MUST_FIT * weight[known].sum():
        if (moved := max(higher, lower)) >= _MUST_FIT * n_known:
            advice = "add 1 to" if higher >= lower else "subtract 1 from"
            raise InputError(
                f"the positions of {source} are off by one: {fitting:,} of {n_known:,} lie on a "
                f"cytosine of {path}, and {moved:,} would if moved; {advice} every position, or "
                "name it in --columns as pos if it counts from 1 and as start if from 0"
            )
        raise InputError(
            f"only {fitting:,} of {n_known:,} sites of {source} lie on a cytosine of {path}; give "
            "the reference that the reads were mapped to"
        )
    dropped = stray & (not sites_fit or sites.attrs.get("format") in _FROM_READS)
    if dropped.any():
        warn(
            f"{dropped.sum():,} of {n_sites:,} rows on {names.listing(sequences)} are dropped, "
            f"with {reads[dropped].sum():,.0f} of {reads.sum():,.0f} reads: they are not on a "
            f"cytosine of {path}, as happens where a read has a mismatch"
        )
    if misfits := (stray & ~dropped).sum() + beyond:
        warn(
            f"{misfits:,} of {n_sites:,} sites are not on a cytosine of {path} "
            f"({beyond:,} lie past its end); they are kept as the file gives them"
        )
    return dropped


_LETTERS = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ"
_UPPER = bytes.maketrans(_LETTERS.lower(), _LETTERS)
_BASES = b"ACGTUNRYKMSWBDHVX-*."
_NO_BASE = re.compile(rb"[^\s" + re.escape(_BASES) + rb"]", re.IGNORECASE)


def chromosome_sizes(path: str) -> dict[str, int]:
    """By `chromosome_key`, from a FASTA, or from lines of a name and a size, as in its index."""
    sizes: dict[str, int] = {}
    for first, text in stream.blocks(path, []):
        for line, row in enumerate(text.decode().splitlines(), first):
            if row.startswith(">") and not sizes:
                read = _read_fasta(path, lambda name: True)
                return {names.chromosome_key(name): len(bases) for name, bases in read}
            if not (cells := row.replace('"', "").split()) or row.startswith(("#", ";")):
                continue
            is_grouped = re.match(r"\S+\s+\d{1,3}([ \xa0\u202f]\d{3})+\s*$", row)  # as in 16 569
            if len(cells) < 2 or is_grouped or not re.fullmatch(r"[0-9]{1,10}", cells[1]):
                raise InputError(
                    f"{path}, line {line}: expected a chromosome and its size in plain digits; "
                    "give --chrom-sizes a file such as hg38.chrom.sizes, or the reference's .fai"
                )
            sizes[names.chromosome_key(cells[0])] = int(cells[1])
    if not sizes:
        raise InputError(f"{path} lists no chromosome; give a name and a size on each line")
    return sizes


def _read_fasta(path: str, wanted: Callable[[str], bool]) -> Iterator[tuple[str, np.ndarray]]:
    """Each name, with its bases as upper-case ASCII codes; none unless it is wanted."""
    name, bases, keep = None, bytearray(), False
    seen = set()
    for line, is_header, text in _sections(path):
        if is_header:
            if name is not None:
                yield name, np.frombuffer(bases, np.uint8)
            name = next(iter(text[1:].decode().split()), "")
            if not name or name in seen:
                problem = f"a second sequence named {name[:40]!r}" if name else "no name after >"
                raise InputError(f"{path}, line {line}: {problem}; give each sequence its own name")
            seen.add(name)
            bases, keep = bytearray(), wanted(name)
        elif name is None:
            if re.sub(rb"(?m)^[#;].*", b"", text).strip():
                raise InputError(f"{path} does not start with a >name line; --fasta needs FASTA")
        elif keep:
            letters = text.translate(_UPPER, b" \t\n\x1a")
            if letters.translate(None, _BASES) and (found := _NO_BASE.search(text)):
                line += text.count(b"\n", 0, found.start())
                raise InputError(f"{path}, line {line}: not a DNA sequence; correct the line")
            bases += letters
    if name is None:
        raise InputError(f"{path} holds no sequence; --fasta needs FASTA")
    yield name, np.frombuffer(bases, np.uint8)


def _sections(path: str) -> Iterator[tuple[int, bool, bytes]]:
    """Whole header lines and the stretches between them, each with its first line's number."""
    line, held = 1, b""
    for piece in stream.pieces(path, []):
        text, held, start = held + piece, b"", 0
        while start < len(text):
            is_header = text[start] == ord(">")
            end = text.find(b"\n" if is_header else b">", start)
            is_cut, end = end < 0, len(text) if end < 0 else end
            if is_header and end - start > stream.LONGEST_LINE:
                raise InputError(
                    f"{path}, line {line}: a name line longer than the limit of "
                    f"{stream.LONGEST_LINE:,} bytes; put the sequence on the next line"
                )
            if is_header and is_cut:
                held = text[start:]
                break
            yield line, is_header, text[start:end]
            line += text.count(b"\n", start, end)
            start = end
    if held:
        yield line, True, held
