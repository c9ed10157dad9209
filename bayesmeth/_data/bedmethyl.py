"""What the dialects of bedMethyl need beyond the roles of their columns."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from bayesmeth._data.names import listing, relabel
from bayesmeth._data.roles import Columns, Roles, from_level, percentages, standard_columns
from bayesmeth._data.rows import Rows
from bayesmeth._errors import InputError, suggest

_NAME, _SCORE, _STRAND, _COLOUR, _DEPTH, _PERCENT = 3, 4, 5, 8, 9, 10
# Their codes in the SAM specification: a letter, and the ChEBI number.
_MODIFICATIONS = {
    "5mC": ("m", "27551"),
    "5hmC": ("h", "76792"),
    "5fC": ("f", "76794"),
    "5caC": ("c", "76793"),
    "4mC": ("21839",),
    "modC": ("C",),
    "6mA": ("a", "28871"),
}
_BY_CODE = {code: name for name, codes in _MODIFICATIONS.items() for code in codes}
_CODE = r"[A-Za-z]|\d+"
_H = "[ACTHMWY]"  # IUPAC's letters for bases that are never G
_MOTIFS = {"CG": "CG", "CHG": f"C{_H}G", "CHH": f"C{_H}{_H}"}


def modification_named(name: object) -> str:
    """The usual name, or else modkit's code."""
    text = str(name).strip()
    for known in _MODIFICATIONS:
        if text.replace("-", "").casefold() == known.casefold():
            return known
    if not re.fullmatch(_CODE, text):
        raise InputError(f"unknown --modification {text!r:.40}; {suggest(text, _MODIFICATIONS)}")
    return _BY_CODE.get(text, text)


def _modification(label: str) -> str:
    code = label.partition(",")[0]
    return _BY_CODE.get(code, code)


def _motif_context(label: str) -> str | None:
    """Of a name such as m,CCWGG,1: the code, the motif, and the cytosine's offset in it."""
    motif, _, offset = label.partition(",")[2].partition(",")
    bases = motif[int(offset or 0) :].upper()
    return next((context for context, form in _MOTIFS.items() if re.match(form, bases)), None)


def one_modification(
    blocks: Iterable[Rows], wanted: str | None, modkit: bool, remarks: dict[str, str]
) -> Iterator[Rows]:
    """The rows of `wanted`; by default of 5mC, or else of all modifications of cytosine together.

    A site that modkit lists under several motifs comes once.
    """
    seen: set[str] = set()
    chosen, held = wanted, None
    for rows in blocks:
        name = rows.labels(_NAME)
        if modkit:
            _require_pileup(rows, name)
        modification = relabel(name, _modification)
        seen.update(modification.categories)
        chosen = chosen or next((each for each in ("5mC", "modC") if each in seen), None)
        others = listing(sorted(seen - {chosen}))
        remarks["modification"] = f"rows of {chosen}" + f", not those of {others}" * bool(others)
        rows = rows.take(np.asarray(modification.isin([chosen])))
        rows, held = rows.after(held) if held else rows, None
        if len(rows) and any("," in label for label in name.categories):
            # The next block may go on with the last site.
            start = rows.whole(1, "the start")
            last = np.logical_and.accumulate(start[::-1] == start[-1])[::-1]
            rows, held = rows.take(~last), rows.take(last)
        if len(rows):
            yield _one_motif(rows) if held is not None else rows
    if held:
        yield _one_motif(held)
    if chosen not in seen:
        calling = "run modkit on reads with such calls" if modkit else "run modbam2bed with -m 5mC"
        raise InputError(
            f"{rows.path} has no rows for {wanted or '5mC'}, only for {listing(sorted(seen))}; "
            f"choose one with --modification{f', or {calling}' * (not wanted)}"
        )


def _require_pileup(rows: Rows, name: pd.Categorical) -> None:
    valid = [n for n in name.categories if re.fullmatch(rf"({_CODE})(,[A-Za-z]+,\d{{1,9}})?", n)]
    rows.require(
        np.asarray(name.isin(valid)),
        lambda row: (
            f"{rows.cell(_NAME, row)} is no modification code of `modkit pileup`; give that "
            "command's output, not that of pileup-hemi"
        ),
    )


def _one_motif(rows: Rows) -> Rows:
    """Of a site's motifs, one that gives a context. A row that is listed twice stays so."""
    name = rows.labels(_NAME)
    if len(name.categories) == 1:
        return rows
    site = pd.DataFrame({column: rows.labels(column).codes for column in (0, _STRAND)})
    site[1] = rows.whole(1, "the start")
    site[2] = site.assign(name=name.codes).groupby([*site, "name"]).cumcount()
    order = np.argsort(relabel(name, _motif_context).isna(), kind="stable")
    return rows.take(~site.iloc[order].duplicated().sort_index().to_numpy())


def is_modkit(head: Rows) -> bool:
    """Cut to ENCODE's 11 columns, whose name is free, it needs more proof than a letter there."""
    name = head.labels(_NAME)
    if len(head.columns) > 11 or any("," in label for label in name.categories):
        return True
    if not set(name.categories) & _BY_CODE.keys():
        return False
    if len(name.categories) > 1 and (np.diff(head.parse(1, whole=True)[0]) == 0).any():
        return True
    decimals = any("." in cell for cell in head.text(_PERCENT).to_pylist())
    return decimals and list(head.labels(_COLOUR).categories) == ["255,0,0"]


def _scores_as_encode(rows: Rows) -> bool:
    """ENCODE's score is the depth, capped. Other writers of its format leave the score out."""
    score, depth = (rows.parse(column, whole=True)[0] for column in (_SCORE, _DEPTH))
    unused = not (score > 0).any() and (rows.parse(_PERCENT)[0] > 0).any()
    return bool(unused or np.array_equal(score, np.minimum(depth, 1000)))


def is_modbam2bed(head: Rows) -> bool:
    only_5mc = list(head.labels(_NAME).categories) == ["5mC"]
    return not (len(head.columns) == 11 and only_5mc and _scores_as_encode(head))


def read_modkit(rows: Rows, roles: Roles) -> Columns:
    return standard_columns(rows, roles) | {"context": relabel(rows.labels(_NAME), _motif_context)}


def read_modbam2bed(rows: Rows, roles: Roles) -> Columns:
    """Column 10 counts filtered reads too, so the total has to come from elsewhere."""
    if "methylated" in roles:
        columns = standard_columns(rows, roles)
        if "other" in roles:
            columns["total"] = columns["total"] + rows.whole(roles["other"], "column 16")
        return columns
    # The score is floor(1000 * calls / depth), which gives back the calls up to a depth of 1,000.
    total = rows.whole(roles["depth"], "the depth")
    if not _scores_as_encode(rows):
        total = -(-np.minimum(rows.whole(_SCORE, "the score"), 1000) * total // 1000)
    return standard_columns(rows, roles, from_level(rows, roles, total))


def read_gembs(rows: Rows, roles: Roles) -> Columns:
    """gemBS cuts the percentage down to a whole number, so the count is rounded up."""
    columns = standard_columns(rows, roles)
    percent = percentages(rows, roles, columns["total"])
    exact = columns["total"] * percent / 100
    methylated = np.where(percent % 1 == 0, np.ceil(exact), columns["methylated"])
    return columns | {"methylated": methylated.astype(np.int64)}
