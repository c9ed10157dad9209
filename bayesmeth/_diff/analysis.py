"""One pass over the genome for each contrast and context, a block of sites at a time."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesmeth import __version__
from bayesmeth._diff.design import Contrast, Experiment, wrong_labels
from bayesmeth._diff.estimates import Differences
from bayesmeth._diff.noise import Noise, SiteReads, fit_noise, for_test, levels_of
from bayesmeth._diff.regions import CandidateRegions, false_discovery_rates, search
from bayesmeth._diff.windows import Labels, fit_rows
from bayesmeth._errors import InputError, warn
from bayesmeth._runtime.checkpoint import Checkpoint
from bayesmeth._runtime.executor import Executor, Task
from bayesmeth.io.samples import SampleCounts

BLOCK_SITES = 20_000
_PILOT_PIECES, _PILOT_SITES = 30, 2000  # from which the noise is learnt
_NULL_SITES = 400_000  # searched under wrong labels, where a genome has fewer
_FEWEST_NULLS, _MOST_NULLS = 4, 20
_Z = float(ndtri(0.975))
SITE_COLUMNS = ("difference", "lower", "upper", "p_different")


@dataclass(frozen=True, eq=False)
class SiteBlock:
    """A chunk for an executor: some rows of the counts, all of one context."""

    counts: SampleCounts
    rows: np.ndarray

    def read(self) -> dict[str, np.ndarray]:
        chrom, pos = self.counts.chrom.codes[self.rows], self.counts.pos[self.rows]
        gap = np.append(np.inf, np.where(np.diff(chrom) == 0, np.diff(pos), np.inf))
        methylated, total = self.counts.methylated[self.rows], self.counts.total[self.rows]
        return {"gap": gap, "methylated": methylated, "total": total}


def _blocks(counts: SampleCounts, rows: np.ndarray) -> Iterator[SiteBlock]:
    """Each ends at the widest gap near its full size, where a region is least likely to go on."""
    while len(rows) > 2 * BLOCK_SITES:
        gap = SiteBlock(counts, rows[BLOCK_SITES // 2 : 3 * BLOCK_SITES // 2]).read()["gap"]
        size = BLOCK_SITES // 2 + 1 + int(gap[1:].argmax())
        yield SiteBlock(counts, rows[:size])
        rows = rows[size:]
    yield SiteBlock(counts, rows)


def _pilot(counts: SampleCounts, rows: np.ndarray) -> SiteReads:
    rows = rows[np.count_nonzero(counts.total, axis=1)[rows] > 1]
    if len(rows) > _PILOT_PIECES * _PILOT_SITES:
        starts = np.linspace(0, len(rows) - _PILOT_SITES, _PILOT_PIECES).astype(int)
        rows = rows[(starts[:, None] + np.arange(_PILOT_SITES)).ravel()]
    return SiteReads(**SiteBlock(counts, rows).read())


def analyse_block(
    data: dict[str, np.ndarray], labels: Labels, noise: Noise, nulls: list[Labels | int]
) -> np.ndarray:
    """What `_unpacked` reads. A null that is a number seeds a draw of the noise alone."""
    stretch = SiteReads(**data)
    levels = levels_of(stretch, noise.of_sites)
    y, w = for_test(stretch, levels, noise)

    def searched(y: np.ndarray, labels: Labels) -> Any:
        return search(fit_rows(y, w, labels), labels, stretch.gap, levels.spread, noise)

    def by_chance(null: Labels | int) -> CandidateRegions:
        if isinstance(null, Labels):
            return searched(y, null)[0]
        drawn = np.random.default_rng(null).normal(size=y.shape) / np.sqrt(np.where(w > 0, w, 1))
        return searched(drawn, labels)[0]

    found, chain, probability = searched(y, labels)
    differences = Differences(levels, labels, stretch.gap, chain, noise)
    regions = [*found[:3], *differences.of_regions(found.first, found.stop)]
    null = np.concatenate([by_chance(each) for each in nulls], axis=1)
    sites = [*differences.of_sites(), probability]
    parts = [[len(found.first), null.shape[1]], *regions, *null, *sites]
    return np.concatenate(parts, dtype=np.float32)


def _unpacked(vector: np.ndarray, offset: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The regions, the null regions and the sites, each with a row for each of its columns."""
    regions, null, sites = np.split(vector[2:], np.cumsum(vector[:2].astype(int) * [5, 4]))
    regions, null = regions.reshape(5, -1).astype(float), null.reshape(4, -1).astype(float)
    regions[:2] += offset
    null[:2] += offset
    return regions, null, sites.reshape(3, -1)


class Findings(NamedTuple):
    sites: np.ndarray  # by SITE_COLUMNS, site and contrast
    regions: pd.DataFrame  # `first` and `last` are rows of the counts
    n_nulls: int  # the fewest searches under wrong labels that any block had


class Analysis:
    def __init__(
        self, counts: SampleCounts, experiment: Experiment, seed: int, checkpoint: str | Path | None
    ) -> None:
        self._counts, self._experiment, self._seed = counts, experiment, seed
        self._contexts = {
            context: (rows, list(_blocks(counts, rows)))
            for code, context in enumerate(counts.context.categories)
            if len(rows := np.flatnonzero(counts.context.codes == code))
        }
        for contrast in experiment.contrasts:
            self._require_overlap(contrast)
        self._store = None if checkpoint is None else Checkpoint(checkpoint, 63, self._identity())
        self._done = 0
        self.warnings: list[str] = []  # those that `run` gave

    def _require_overlap(self, contrast: Contrast) -> None:
        for first in range(0, len(self._counts), BLOCK_SITES):
            seen = (self._counts.total[first : first + BLOCK_SITES] > 0).astype(float)
            if fit_rows(seen, seen, contrast.labels).xx.any():
                return
        raise InputError(
            f"no site has reads on both sides of {contrast.name}; check that the files are of the "
            "same assembly, context and regions"
        )

    def _identity(self) -> dict[str, Any]:
        counts, data, design = self._counts, hashlib.sha256(), hashlib.sha256()
        for each in (counts.chrom.codes, counts.context.codes, counts.pos, counts.methylated):
            data.update(np.ascontiguousarray(each).data)
        data.update(np.ascontiguousarray(counts.total).data)
        for contrast in self._experiment.contrasts:
            design.update(np.vstack([contrast.labels.x, *contrast.labels.nuisance]).tobytes())
        named = {"command": "diff", "data": data.hexdigest(), "design": design.hexdigest()}
        return named | {"seed": self._seed, "version": __version__}

    def run(
        self,
        executor: Executor,
        fdr: float,
        min_difference: float,
        progress: Callable[[int, int | None], object] | None,
    ) -> Findings:
        contrasts = self._experiment.contrasts
        n_blocks = len(contrasts) * sum(len(blocks) for _, blocks in self._contexts.values())
        sites = np.empty((len(SITE_COLUMNS), len(self._counts), len(contrasts)), np.float32)
        tables, n_nulls = [], []
        for number, contrast in enumerate(contrasts):
            for context, (rows, blocks) in self._contexts.items():
                nulls, parts, offset = self._nulls(contrast, len(rows), len(blocks)), [], 0
                for vector in self._pass(executor, contrast, context, nulls):
                    parts.append(_unpacked(vector, offset))
                    offset += parts[-1][2].shape[1]
                    if progress:
                        progress(self._done, n_blocks)
                n_nulls.append(len(nulls[0]))
                joined = [np.concatenate(each, axis=1) for each in zip(*parts, strict=True)]
                table, sites[:, rows, number] = _calibrated(
                    joined, contrast, n_nulls[-1], min_difference
                )
                table = table[table["q"] <= fdr].assign(contrast=contrast.name, context=context)
                tables.append(table.assign(first=rows[table["first"]], last=rows[table["last"]]))
        if self._store:
            self._store.save()
        return Findings(sites, pd.concat(tables, ignore_index=True), min(n_nulls))

    def _nulls(self, contrast: Contrast, n_sites: int, n_blocks: int) -> list[list[Labels | int]]:
        """Each block's. A genome needs few at a site, and its blocks take turns through all."""
        rng = np.random.default_rng(self._seed)
        wanted = int(np.clip(_NULL_SITES // n_sites, _FEWEST_NULLS, _MOST_NULLS))
        if not self._experiment.replicated:
            return rng.integers(2**62, size=(n_blocks, wanted)).tolist()
        labels = wrong_labels(contrast, rng)
        turns = np.arange(n_blocks * min(wanted, len(labels))).reshape(n_blocks, -1) % len(labels)
        return [[labels[turn] for turn in own] for own in turns]

    def _warn_if_uneven(self, contrast: Contrast, noise: Noise) -> None:
        """Permutations then put steadier samples in the small group, and understate chance."""
        if contrast.levels is None:
            return
        by_group = {
            k: noise.of_sites.variability[self._experiment.values == k] for k in contrast.levels
        }
        small, large = sorted(by_group, key=lambda level: len(by_group[level]))
        if (
            len(by_group[small]) < len(by_group[large])
            and by_group[small][0] > 2 * by_group[large][0]
        ):
            self.warnings.append(
                f"the samples of {small!r} are fewer than those of {large!r} and vary much more, "
                "so several times as many regions may be false as the rate says; use a stricter "
                f"--fdr, or more samples of {small!r}"
            )
            warn(self.warnings[-1])

    def _pass(
        self, executor: Executor, contrast: Contrast, context: str, nulls: list[list[Labels | int]]
    ) -> Iterator[np.ndarray]:
        rows, blocks = self._contexts[context]
        stored = self._store.entries if self._store else {}
        keys = range(self._done, self._done + len(blocks))
        pilot = _pilot(self._counts, rows)
        replicated = self._experiment.replicated and len(pilot.total) > 0
        noise = fit_noise(pilot, contrast.labels, self._experiment.groups, replicated)
        self._warn_if_uneven(contrast, noise)
        tasks = [
            Task(analyse_block, block, (contrast.labels, noise, own))
            for key, block, own in zip(keys, blocks, nulls, strict=True)
            if key not in stored
        ]
        results = executor.run(tasks)
        try:
            for key, block in zip(keys, blocks, strict=True):
                vector = stored[key] if key in stored else next(results)
                executor.release([block])
                self._done += 1
                if self._store:
                    stored[key] = vector
                    self._store.save_if_due()
                yield vector
        except BaseException:
            if self._store:
                self._store.save()
            raise


def _interval(mean: np.ndarray, variance: np.ndarray, contrast: Contrast) -> np.ndarray:
    limits = mean + np.outer([0, -_Z, _Z], np.sqrt(variance)).astype(mean.dtype)
    return limits * contrast.unit if contrast.levels is None else np.clip(limits, -1, 1)


def _calibrated(
    unpacked: list[np.ndarray],
    contrast: Contrast,
    n_nulls: int,
    min_difference: float,
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table of candidates, and the sites' columns."""
    regions, null, sites = unpacked
    n_sites = sites.shape[1]

    def rates(found: np.ndarray, null: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        both = (CandidateRegions(*x[:2].astype(int), *x[2:4]) for x in (found, null))
        return false_discovery_rates(next(both), next(both), n_nulls, n_sites)

    # A site differs if the chain says so, and the nearest candidate is not one that chance gives.
    real = np.zeros(n_sites, np.float32)
    if regions.size:
        between = (regions[0, 1:] + regions[1, :-1]) / 2
        real[:] = 1 - rates(regions, null)[1][np.searchsorted(between, np.arange(n_sites) + 0.5)]
    # Chance must pass the same filter, or the rate would not hold among the regions that are left.
    regions, null = (x[:, abs(x[3] * contrast.unit) >= min_difference] for x in (regions, null))
    first, stop = regions[:2].astype(int)
    table = pd.DataFrame({"first": first, "last": stop - 1, "n_sites": stop - first})
    table[["difference", "lower", "upper"]] = _interval(regions[3], regions[4], contrast).T
    table = table.assign(q=rates(regions, null)[0], score=regions[2])
    p_different = np.clip(sites[2] * real, 0, 1)
    return table, np.vstack([_interval(sites[0], sites[1], contrast), p_different])
