"""What is compared: a sheet's columns as contrasts, and the wrong labels that calibrate them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmeth._diff.kernels import Nuisance
from bayesmeth._diff.windows import Labels, fit_rows
from bayesmeth._errors import InputError, suggest, warn
from bayesmeth.io.names import column_key, listing
from bayesmeth.io.sheet import Sheet
from bayesmeth.results.storage import MOST_CONTRASTS

# Numbers in a column of such a name are labels.
_LABELS = re.compile(
    r"(pair|batch|block|subject|patient|donor|individual|animal|mouse|plant|family|litter|twin"
    r"|rep|replicate|lane|plate|run|flowcell|group|condition|genotype)s?(id|no|number)?|id"
)
_MOST_GROUPS = 20
_MOST_NULLS = 40
_MOST_ALIKE = 0.55  # the correlation of wrong labels with the true ones
NO_REPLICATES = (
    "there are no replicates, so the answer is about these {} samples only: it cannot tell a "
    "difference between {} from one between individuals"
)


class Contrast(NamedTuple):
    name: str
    levels: tuple[str, str] | None  # the reference and the other; None for a continuous covariate
    labels: Labels
    compared: np.ndarray  # the samples whose labels may be exchanged
    unit: float  # turns a coefficient of labels.x into a difference


@dataclass(frozen=True)
class Experiment:
    test: str
    values: np.ndarray  # of the tested column, by sample: text, or numbers if it is continuous
    contrasts: list[Contrast]
    adjusted: list[str]  # in words
    replicated: bool

    @property
    def groups(self) -> np.ndarray:
        """Each sample's number. Under a continuous covariate all are one group."""
        return pd.factorize(self.values)[0] * (self.contrasts[0].levels is not None)

    @property
    def description(self) -> str:
        if self.contrasts[0].levels is None:
            what = f"Testing the change for each unit of {self.test}, in {len(self.values)} samples"
        else:
            sizes = pd.Series(self.values).value_counts()
            pairs = (reversed(each.levels or ()) for each in self.contrasts)
            named = (" less ".join(f"{level} ({sizes[level]})" for level in pair) for pair in pairs)
            what = f"Testing {self.test}: {', and '.join(named)}"
        return what + (f", adjusted for {' and '.join(self.adjusted)}." if self.adjusted else ".")


def plan(
    sheet: Sheet,
    test: str,
    design: str | None,
    reference: str | None,
    contrasts: Sequence[str] | None,
) -> Experiment:
    if len(sheet) < 2:
        raise InputError(f"{sheet.path} lists one sample; a comparison needs at least two")
    test, told = _term(sheet, test, "--test")
    terms = dict(_term(sheet, each, "--design") for each in _split(design))
    told = terms.pop(test, False) or told or reference is not None or bool(contrasts)
    is_label = told or sheet.is_label(test) or _LABELS.fullmatch(column_key(test))
    text, numbers = sheet.labels(test), sheet.numbers(test, required=not is_label)
    if len(set(text)) < 2:
        raise InputError(
            f"every sample of {sheet.path} has the {test} {text[0]!r:.60}, so there is nothing to "
            "compare; choose another --test"
        )
    continuous = numbers is not None and not is_label and len(set(numbers)) > 2
    if continuous:
        assert numbers is not None
        unit = 1 / (2 * numbers.std())  # Two equal groups are also two standard deviations apart.
        tested = {"": (numbers - numbers.mean()) * unit}
    else:
        order = np.argsort(text if numbers is None else numbers, kind="stable")
        tested = {level: (text == level).astype(float) for level in dict.fromkeys(text[order])}
        _check_levels(sheet, test, list(tested))

    others = _adjustments(sheet, terms, np.array(list(tested.values())), test)
    factors = [columns for columns in others.values() if len(columns) > 1]
    largest = max(factors, key=len, default=np.ones((1, len(sheet))))
    rest = [row for columns in others.values() if columns is not largest for row in columns]

    def labels(x: np.ndarray, more: list[np.ndarray]) -> Labels:
        columns = np.array([*rest, *more]).reshape(-1, len(x))
        return Labels(x, Nuisance(largest.argmax(axis=0), columns))

    if continuous:
        everyone = np.ones(len(sheet), bool)
        chosen = [Contrast(f"per unit of {test}", None, labels(tested[""], []), everyone, unit)]
    else:
        chosen = []
        for low, high in _pairs(list(tested), test, reference, contrasts):
            own = labels(tested[high], [x for k, x in tested.items() if k not in (low, high)])
            compared = tested[low] + tested[high] > 0
            chosen.append(Contrast(f"{high} - {low}", (low, high), own, compared, 1.0))
    replicated = _rank(*others.values(), *tested.values()) < len(sheet)
    if not replicated:
        if others:
            raise InputError(
                f"--design has as many coefficients as {sheet.path} has samples, which leaves "
                "nothing to measure the variation between samples by; leave a term out"
            )
        warn(NO_REPLICATES.format("two" if len(sheet) == 2 else len(sheet), "the groups"))
    values = numbers if continuous and numbers is not None else text
    return Experiment(test, values, chosen, list(others), replicated)


def _split(design: str | None) -> list[str]:
    if design is not None and not isinstance(design, str):
        raise InputError(f'design must be text such as "group + pair", not {design!r:.60}')
    terms = re.findall(r"(?:`[^`]*`|[^+])+", (design or "").strip().removeprefix("~"))
    return [term for term in terms if term.strip() not in ("", "1")]


def _term(sheet: Sheet, text: str, option: str) -> tuple[str, bool]:
    """The column, and whether it was marked as a factor."""
    text = str(text).strip()
    marked = None if sheet.find(text) else re.fullmatch(r"(?:C|factor)\((.*)\)", text)
    name = marked[1].strip() if marked else text
    if found := sheet.find(name) or sheet.find(name.strip("`")):
        return found, bool(marked)
    if re.search(r"[*:|()/^~]", name):
        raise InputError(
            f'{option} takes plain columns, as in "group + C(pair) + age", not {text!r:.60}; for '
            "an interaction or a transform, add a column to the sheet"
        )
    choices = [each for each in sheet.table if each not in ("sample", "file")] or ["sample"]
    raise InputError(
        f"{sheet.path} has no column {name!r:.60} for {option}; {suggest(name, choices)}"
    )


def _check_levels(sheet: Sheet, test: str, levels: list[str]) -> None:
    if len(levels) > _MOST_GROUPS:
        raise InputError(
            f"{test} has {len(levels)} levels in {sheet.path}, above the limit of {_MOST_GROUPS}; "
            "test a column of groups, or one that holds numbers alone"
        )
    seen: dict[str, str] = {}
    for level in levels:
        if len(level) > 1 and (other := seen.setdefault(level.casefold(), level)) != level:
            raise InputError(
                f"{sheet.place(list(sheet.labels(test)).index(level))}: the {test} {level!r:.40} "
                f"is elsewhere spelt {other!r:.40}; use one spelling, or names that differ more"
            )


def _rank(*columns: np.ndarray) -> int:
    """With an intercept."""
    stacked = np.vstack(columns)
    return int(np.linalg.matrix_rank(np.vstack([stacked, np.ones(stacked.shape[1])])))


def _adjustments(
    sheet: Sheet, terms: dict[str, bool], tested: np.ndarray, test: str
) -> dict[str, np.ndarray]:
    """Each term's columns as rows, under its description."""

    def confounds(*columns: np.ndarray) -> bool:
        return _rank(*columns, tested) < _rank(*columns) + _rank(tested) - 1

    found: dict[str, np.ndarray] = {}
    for name, told in terms.items():
        codes, levels = pd.factorize(sheet.labels(name), sort=True)
        if len(levels) == 1:
            warn(f"every sample has the same {name}, so it is left out of the design")
            continue
        columns, kind = np.eye(len(levels))[:, codes], f"{len(levels)} levels"
        is_label = told or sheet.is_label(name) or _LABELS.fullmatch(column_key(name))
        if not is_label and (numbers := sheet.numbers(name)) is not None:
            # Whole numbers that all recur may be labels, and levels also allow for a straight line.
            recur = columns.sum(axis=1).min() > 1 and not (numbers % 1).any()
            if not recur or confounds(columns) or _rank(columns, tested) == len(sheet):
                columns, kind = (numbers[None] - numbers.mean()) / numbers.std(), "a number"
        found[f"{name} ({kind})"] = columns
        if confounds(*found.values()):
            culprits = name if confounds(columns) else " + ".join(list(terms)[: len(found)])
            raise InputError(
                f"in {sheet.path}, {test} is confounded with {culprits}: the samples that differ "
                "in one differ in the other, so their effects cannot be told apart; leave "
                f"{name} out of --design, or add samples that differ in {test} alone"
            )
    return found


def _pairs(
    levels: list[str], test: str, reference: str | None, contrasts: Sequence[str] | None
) -> list[tuple[str, str]]:
    if not contrasts:
        base = levels[0] if reference is None else str(reference).strip()
        if base not in levels:
            raise InputError(f"--reference {base!r:.60} is no {test}; {suggest(base, levels)}")
        return [(base, level) for level in levels if level != base]
    if reference is not None:
        raise InputError("--contrast and --reference each say what to subtract; keep one")
    pairs = []
    for text in map(str, contrasts):
        cuts = (found.start() for found in re.finditer("-", text))
        ways = {(text[cut + 1 :].strip(), text[:cut].strip()) for cut in cuts}
        ways = {way for way in ways if len(set(way) & set(levels)) == 2}
        if len(ways) != 1:
            raise InputError(
                f"cannot understand --contrast {text!r:.60}; write one {test} less another, as in "
                f'"{levels[1]} - {levels[0]}", from {listing(levels)}'
            )
        pairs.append(ways.pop())
    if len(pairs) > MOST_CONTRASTS:
        raise InputError(f"there are over {MOST_CONTRASTS} contrasts; give fewer at a time")
    return list(dict.fromkeys(pairs))


def wrong_labels(contrast: Contrast, rng: np.random.Generator) -> list[Labels]:
    """Distinct labellings under which nothing is to be found.

    They exchange the compared samples within pairs or batches. Where that leaves none, they
    compare the replicates that the design has, and adjust for the true labels.
    """
    x, nuisance = contrast.labels
    within = np.where(contrast.compared, nuisance.stratum, -1 - np.arange(len(x)))
    beside = Nuisance(nuisance.stratum, np.vstack([nuisance.columns, x]))
    return _shuffled(x, nuisance, within, rng) or _shuffled(x, beside, 0 * within, rng)


def _shuffled(
    x: np.ndarray, nuisance: Nuisance, within: np.ndarray, rng: np.random.Generator
) -> list[Labels]:
    tries = np.tile(x, (1 + 10 * _MOST_NULLS, 1))
    for stratum in np.unique(within):
        tries[1:, within == stratum] = rng.permuted(tries[1:, within == stratum], axis=1)
    fits = fit_rows(tries, np.ones(tries.shape), Labels(x, nuisance))
    directions = fits.y / np.sqrt(np.where(fits.yy > 0, fits.yy, np.inf))[:, None]
    alike = np.abs(directions @ directions.T)
    usable = (fits.yy > 0) & (alike[0] < _MOST_ALIKE)
    usable &= ~np.tril(np.isclose(alike, 1), -1).any(
        axis=1
    )  # not seen before, nor its mirror image
    return [Labels(each, nuisance) for each in tries[usable][:_MOST_NULLS]]
