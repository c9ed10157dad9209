"""--region and --context."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmeth._data.names import CONTEXTS, chromosome_key, listing
from bayesmeth._errors import InputError

Choice = str | Sequence[str] | None


class Region(NamedTuple):
    key: str
    start: float
    end: float


class Selection:
    """Keeps the chosen sites, and remembers what else it saw in case none is left."""

    def __init__(self, region: Choice = None, context: Choice = None) -> None:
        self.region = [text.strip() for text in _as_list(region)]
        self._regions = [_parse_region(text) for text in self.region]
        words = [word for text in _as_list(context) for word in re.split(r"[,\s]+", text.strip())]
        self.context = sorted({_parse_context(word) for word in words})
        self._chromosomes: dict[str, None] = {}
        self._contexts: set[str] = set()
        self._in_region = 0

    @property
    def remarks(self) -> list[str]:
        return [f"only {listing(chosen)}" for chosen in (self.region, self.context) if chosen]

    def apply(self, sites: pd.DataFrame, path: str) -> pd.DataFrame:
        keep = np.ones(len(sites), bool)
        if self._regions:
            keep &= self._within_regions(sites, path)
        self._in_region += int(keep.sum())
        if self.context:
            if "context" not in sites:
                raise self._no_context(path)
            self._contexts.update(sites["context"][keep].dropna().unique())
            keep &= sites["context"].isin(self.context).to_numpy()
        return sites if keep.all() else sites[keep]

    def _within_regions(self, sites: pd.DataFrame, path: str) -> np.ndarray:
        if "chrom" not in sites or "pos" not in sites or sites["pos"].dtype.kind not in "iuf":
            raise InputError(f"--region needs the columns chrom and pos; add them to {path}")
        chrom = sites["chrom"]
        self._chromosomes |= dict.fromkeys(chrom.cat.categories)
        keys = np.array([*map(chromosome_key, chrom.cat.categories), ""], dtype=object)
        codes, pos = chrom.cat.codes.to_numpy(), sites["pos"].to_numpy()
        within = np.zeros(len(sites), bool)
        for key, start, end in self._regions:
            within |= (keys == key)[codes] & (pos >= start) & (pos <= end)
        return within

    def nothing_left(self, path: str) -> InputError:
        if self._regions and not self._in_region:
            return InputError(
                f"{path} has no sites in --region {listing(self.region)}; its chromosomes are "
                f"{listing(self._chromosomes)}"
            )
        if not self._contexts - {"unknown"}:
            return self._no_context(path)
        return InputError(
            f"{path} has no sites in --context {listing(self.context)}; choose from "
            f"{listing(sorted(map(str, self._contexts)))}"
        )

    def _no_context(self, path: str) -> InputError:
        return InputError(
            f"{path} gives no context for --context to select by; add --fasta with the reference"
        )


def _as_list(choice: Choice) -> list[str]:
    if choice is None:
        return []
    return (
        [str(item) for item in choice] if isinstance(choice, list | tuple | set) else [str(choice)]
    )


def _parse_region(text: str) -> Region:
    chrom, colon, span = text.rpartition(":")
    if text and not colon:
        return Region(chromosome_key(text), -np.inf, np.inf)
    found = re.fullmatch(r"([0-9]{1,15})(?:-|\.\.|\u2013)([0-9]{0,15})", re.sub("[,_ ]", "", span))
    if not (chrom and found) or int(found[1]) > float(found[2] or "inf"):
        raise InputError(
            f"cannot understand --region {text!r}; write it as chr1, chr1:1000-2000 or chr1:1000-, "
            "with the start first"
        )
    return Region(chromosome_key(chrom), int(found[1]), float(found[2] or "inf"))


def _parse_context(word: str) -> str:
    context = word.upper().replace("P", "")
    if context not in CONTEXTS:
        raise InputError(f"unknown --context {word!r}; choose from {', '.join(CONTEXTS)}")
    return context
