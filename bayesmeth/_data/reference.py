"""What the reference genome says of the sites: whether they fit it, their context, their gaps."""

from collections import Counter
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from bayesmeth._data import names
from bayesmeth._data.fasta import read_fasta
from bayesmeth._data.positions import Positions
from bayesmeth._data.spacing import distance_to_previous
from bayesmeth._errors import InputError, warn

MOST_UNCOVERED = 100_000_000
_MUST_FIT = 0.9  # the share of sites that must lie on a cytosine: variants explain a few
_RARE_CONTEXT = 0.02  # a context below this share of the sites was not called
_C, _G, _N = b"CGN"
_TRIPLETS = ["C" + "".join(pair) for pair in product("ACGTN", repeat=2)]
_CONTEXT_OF_TRIPLET = np.array(
    [[*names.CONTEXTS, None].index(names.context_of(triplet)) for triplet in _TRIPLETS], np.int8
)
_FORWARD, _REVERSE = np.full((2, 256), 4, np.int8)
_FORWARD[list(b"ACGT")] = _REVERSE[list(b"TGCA")] = range(4)


@dataclass
class Comparison:
    """`strand`, `context`, `trinucleotide` and `DIST` of each site, and of those not listed."""

    listed: pd.DataFrame
    uncovered: pd.DataFrame | None


def compare(
    positions: Positions, strand: np.ndarray, path: str, source: str, uncovered: bool
) -> Comparison:
    """`strand` is 1, -1 or 0 where unknown. `source` names the sites' file in messages."""
    keys = {names.chromosome_key(chrom) for chrom in positions.rows}
    read = dict(read_fasta(path, lambda name: names.chromosome_key(name) in keys))
    sequences = {chrom: read[name] for chrom, name in positions.match(read, path).items()}

    tally: Counter[str] = Counter()
    for chrom, bases in sequences.items():
        rows = positions.rows[chrom]
        tally.update(_fit(bases, positions.pos[rows], strand[rows]))
    _judge(tally, path, source)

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
    listed = _frame(found, triplet, distance)
    if not uncovered:
        return Comparison(listed, None)
    return Comparison(listed, _uncovered(positions, sequences, found, triplet, path))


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
    return _frame(sign, code, distance).assign(chrom=labels, pos=new)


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


def _frame(sign: np.ndarray, triplet: np.ndarray, distance: np.ndarray) -> pd.DataFrame:
    triplets = pd.Categorical.from_codes(triplet, _TRIPLETS)
    return pd.DataFrame(
        {
            "strand": pd.Categorical.from_codes(np.array([-1, 0, 1])[sign], ["+", "-"]),
            "context": names.relabel(triplets, names.context_of),
            "trinucleotide": names.relabel(triplets, names.trinucleotide_of),
            "DIST": distance,
        }
    )


def _fit(bases: np.ndarray, pos: np.ndarray, strand: np.ndarray) -> dict[str, int]:
    """How many sites lie on a cytosine of their strand, as they are and moved by one."""
    tally = {"sites": len(pos), "beyond": int(np.sum(pos > len(bases)))}
    known = _at(bases, pos) != _N
    pos, strand = pos[known], strand[known]
    signs = {shift: _strand_at(bases, pos + shift) for shift in (-1, 0, 1)}
    for shift, sign in signs.items():
        tally[f"{shift:+d}"] = int(np.sum(np.where(strand == 0, sign != 0, sign == strand)))
    on_the_g = (strand == 0) & (signs[0] < 0) & (signs[-1] > 0)
    return tally | {"known": len(pos), "G of a CpG": int(on_the_g.sum())}


def _judge(tally: Counter[str], path: str, source: str) -> None:
    known, beyond, fitting = tally["known"], tally["beyond"], tally["+0"]
    if beyond > (1 - _MUST_FIT) * tally["sites"] or not known:
        raise InputError(
            f"{tally['sites'] - known:,} of {tally['sites']:,} sites of {source} lie past the end "
            f"of {path} or on N; give the reference that the reads were mapped to, or use --region"
        )
    shift = max(("+1", "-1"), key=tally.__getitem__)
    # Merged CpGs that are one too high all land on the G, a cytosine of the other strand.
    if known >= 20 and tally["G of a CpG"] > _MUST_FIT * known:
        shift, fitting = "-1", fitting - tally["G of a CpG"]
    if fitting < _MUST_FIT * known <= tally[shift]:
        advice = "add 1 to" if shift == "+1" else "subtract 1 from"
        raise InputError(
            f"the positions of {source} are off by one: {fitting:,} of {known:,} lie on a cytosine "
            f"of {path}, and {tally[shift]:,} would if moved; {advice} every position, or name "
            "the right --format"
        )
    if fitting < _MUST_FIT * known:
        raise InputError(
            f"only {fitting:,} of {known:,} sites of {source} lie on a cytosine of {path}; give "
            "the reference that the reads were mapped to"
        )
    if misfits := known - fitting + beyond:
        warn(
            f"{misfits:,} of {tally['sites']:,} sites are not on a cytosine of {path} "
            f"({beyond:,} lie past its end); they are kept as the file gives them"
        )
