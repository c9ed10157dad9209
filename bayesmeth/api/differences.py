"""The public function that compares samples."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesmeth._arguments import check_hooks, thread_count, whole_number
from bayesmeth._errors import BayesmethWarning, InputError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from bayesmeth.io.annotate import Annotations
    from bayesmeth.io.columns import ColumnNames


def diff(
    samples: str | Path | pd.DataFrame,
    test: str = "group",
    *,
    design: str | None = None,
    reference: str | None = None,
    contrasts: str | Sequence[str] | None = None,
    fdr: float = 0.05,
    min_difference: float = 0.0,
    annotation: Annotations = None,
    fasta: str | Path | None = None,
    chrom_sizes: str | Path | None = None,
    format: str | None = None,
    region: str | Sequence[str] | None = None,
    context: str | Sequence[str] | None = None,
    columns: ColumnNames = None,
    modification: str | None = None,
    seed: int | None = None,
    threads: int | None = None,
    scheduler: Any = None,
    checkpoint: str | Path | None = None,
    progress: Callable[[int, int | None], object] | None = None,
) -> xr.DataTree:
    """Find the regions whose methylation differs between groups, or changes with a covariate.

    Parameters
    ----------
    samples
        A sample sheet, as a file or a DataFrame; or a long table such as `read_samples` gives.
    test
        The column to test. It holds groups, or numbers with more than two values. For numbers,
        a difference is the change in methylation level for each unit.
    design
        The columns to adjust for, as in "group + pair + age". ``C(x)`` takes numbers as labels.
    reference
        The group that is subtracted from each other one. By default the first in sorted order.
    contrasts
        In place of `reference`, the comparisons to make, as in ``["B - A", "C - B"]``.
    fdr
        The false discovery rate of the regions, within each contrast and context.
    min_difference
        Leave out regions whose estimated difference is smaller. `fdr` holds among the others.
    annotation
        GFF3, GTF or BED, or several. Each region then lists the `genes` that it overlaps.
    fasta
        The reference, which checks the positions and gives their contexts.
    chrom_sizes
        A file of chromosome sizes, with which `write_outputs` adds bigWig tracks. `fasta` has them.
    format, region, context, columns, modification
        As in `read_sites`, for every file.
    seed
        Chooses the permutations, where a design has many. The default is 0.
    threads
        By default one a core. The result does not depend on it.
    scheduler
        The address of a Dask scheduler, or a Client. Its workers then do the work.
    checkpoint
        A file that keeps the finished blocks of sites. If it exists, the run resumes from it.
    progress
        Called as ``progress(done, None)`` with the samples read, then as ``progress(done, total)``
        with blocks.

    Returns
    -------
    xarray.DataTree
        `regions` has the columns of regions.tsv, best first. `sites` has `chrom`, `pos`, `context`,
        each sample's `methylated` and `total`, and by contrast the `difference`, its 95% interval
        from `lower` to `upper`, and `p_different`. `samples` has each one's `group`, `covered`
        sites, `depth`, `level` and `distance` from the others.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> sample, site = np.divmod(np.arange(4000), 1000)
    >>> level = np.where((sample >= 2) & (site >= 500) & (site < 520), 0.2, 0.8)
    >>> table = pd.DataFrame({"sample": sample, "group": np.where(sample < 2, "A", "B")})
    >>> table = table.assign(chrom="1", pos=1 + 50 * site, total=20)
    >>> table["methylated"] = rng.binomial(20, level)
    >>> best = bm.diff(table, "group")["regions"].to_dataset().isel(region=0)
    >>> int(best.start), int(best.n_sites), round(float(best.difference), 1)
    (25000, 20, -0.6)
    """
    from bayesmeth._diff.analysis import Analysis
    from bayesmeth._diff.design import plan
    from bayesmeth._runtime.executor import check_scheduler, open_executor
    from bayesmeth.io import samples as reading
    from bayesmeth.io.read import as_path
    from bayesmeth.io.reference import chromosome_sizes
    from bayesmeth.io.sheet import read_sheet
    from bayesmeth.results.differences import KIND, labelled
    from bayesmeth.results.storage import provenance

    if not _is_number(fdr) or not 0 < fdr <= 1:
        raise InputError(f"fdr must be above 0 and at most 1, such as 0.05, not {fdr!r:.60}")
    if not _is_number(min_difference) or not 0 <= min_difference < 1:
        raise InputError(
            f"min_difference must be from 0 to below 1, such as 0.1 for ten percentage points, not "
            f"{min_difference!r:.60}"
        )
    seed, threads = 0 if seed is None else whole_number(seed, "seed", 0), thread_count(threads)
    check_hooks(checkpoint, progress)
    check_scheduler(scheduler)
    reading.require_files(annotation, fasta)
    if chrom_sizes is not None:
        chromosome_sizes(as_path(chrom_sizes))
    sizes = chrom_sizes or (fasta if fasta and Path(as_path(fasta)).is_file() else None)
    contrasts = [contrasts] if isinstance(contrasts, str) else contrasts

    with _recorded() as said:
        if reading.is_long(samples):
            sheet, tables = reading.split_long(samples, region)
        else:
            sheet = read_sheet(samples)
            options = {"format": format, "columns": columns, "modification": modification}
            tables = reading.tables_in_files(sheet, context, region=region, **options)
        experiment = plan(sheet, test, design, reference, contrasts)
        counts = reading.side_by_side(tables, progress)
        counts = reading.in_context(counts, context, fasta, sheet.path)
        genes = reading.read_genes(annotation, counts) if annotation else None
        analysis = Analysis(counts, experiment, seed, checkpoint)
    with open_executor(scheduler, threads) as executor:
        findings = analysis.run(executor, fdr, min_difference, progress)
    settings: dict[str, Any] = {"test": experiment.test, "design": design, "fdr": float(fdr)}
    settings |= {"min_difference": float(min_difference)}
    settings |= {"chrom_sizes": sizes and os.path.abspath(as_path(sizes))}  # noqa: PTH100
    attrs = provenance(KIND, seed=seed, settings=settings) | {
        "warnings": json.dumps(said + list(dict.fromkeys(analysis.warnings)))
    }
    return labelled(findings, counts, sheet, experiment, genes, attrs)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


@contextmanager
def _recorded() -> Iterator[list[str]]:
    """Our warnings, for the result to keep. They are given as usual too."""
    said: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", BayesmethWarning)
            yield said
    finally:
        said += dict.fromkeys(str(w.message) for w in caught if w.category is BayesmethWarning)
        for each in caught:
            warnings.warn(each.message, stacklevel=4)
