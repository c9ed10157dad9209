"""The result of `diff` as a labelled tree, and its tables and tracks."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from bayesmeth.io.names import UNKNOWN
from bayesmeth.results import storage, writers

if TYPE_CHECKING:
    from bayesmeth._diff.analysis import Findings
    from bayesmeth._diff.design import Experiment
    from bayesmeth.io.samples import SampleCounts
    from bayesmeth.io.sheet import Sheet

KIND = "diff"
ESTIMATES = ("difference", "lower", "upper", "p_different")
_SITES_COMPARED = 100_000
_SITES_AT_ONCE = 500_000


def labelled(
    findings: "Findings",
    counts: "SampleCounts",
    sheet: "Sheet",
    experiment: "Experiment",
    genes: pd.DataFrame | None,
    attrs: dict[str, Any],
) -> xr.DataTree:
    samples, contrasts = sheet.labels("sample"), experiment.contrasts
    by_contrast = {"contrast": np.array([each.name for each in contrasts], object)}
    if contrasts[0].levels:
        sides = np.array([each.levels for each in contrasts], object).T
        by_contrast |= {"reference": sides[0], "level": sides[1]}
    sites = xr.Dataset(
        {
            "chrom": ("site", np.asarray(counts.chrom, object)),
            "pos": ("site", counts.pos),
            "context": ("site", np.asarray(counts.context, object)),
            **{
                n: (("site", "contrast"), v) for n, v in zip(ESTIMATES, findings.sites, strict=True)
            },
            "methylated": (("site", "sample"), counts.methylated),
            "total": (("site", "sample"), counts.total),
        },
        {"sample": samples, **{name: ("contrast", v) for name, v in by_contrast.items()}},
    )
    for name in ("chrom", "context"):  # A string of its own would take 40 bytes a site on disk.
        sites[name].encoding["dtype"] = "S1"
    regions = _regions(findings.regions, counts, genes)
    attrs = attrs | {
        "test": experiment.test,
        "design": experiment.description,
        "description": counts.description,
        "source": sheet.path,
        "replicated": int(experiment.replicated),
        "n_nulls": findings.n_nulls,
        "n_samples": len(samples),
        "n_sites": len(counts),
        "n_regions": len(regions),
    }
    columns = {name: ("region", _plain(column)) for name, column in regions.items()}
    groups = {"regions": xr.Dataset(columns), "sites": sites}
    groups["samples"] = _samples(counts, experiment.values).assign_coords(sample=samples)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def _plain(column: pd.Series) -> np.ndarray:
    """netCDF cannot tell the type of an empty array of objects."""
    return column.to_numpy() if column.dtype.kind in "if" else np.array(list(column), str)


def _regions(
    found: pd.DataFrame, counts: "SampleCounts", genes: pd.DataFrame | None
) -> pd.DataFrame:
    found = found.sort_values(["q", "score"], ascending=[True, False], ignore_index=True)
    first, last = found.pop("first").to_numpy(), found.pop("last").to_numpy()
    place = {"chrom": counts.chrom[first], "start": np.maximum(counts.pos[first] - 1, 0)}
    table = pd.concat([pd.DataFrame(place | {"end": counts.pos[last]}), found], axis=1)
    return table if genes is None else table.assign(genes=_overlapping(table, genes))


def _overlapping(regions: pd.DataFrame, genes: pd.DataFrame) -> list[str]:
    found = [""] * len(regions)
    by_chrom = dict(list(genes.sort_values("start").groupby("chrom")))
    for chrom, own in regions.groupby("chrom", observed=True):
        if chrom in by_chrom:
            start, end, name = (by_chrom[chrom][c].to_numpy() for c in ("start", "end", "name"))
            lows = np.searchsorted(np.maximum.accumulate(end), own["start"], side="right")
            highs = np.searchsorted(start, own["end"], side="right")
            for row, after, low, high in zip(own.index, own["start"], lows, highs, strict=True):
                found[row] = ",".join(dict.fromkeys(name[low:high][end[low:high] > after]))
    return found


def _samples(counts: "SampleCounts", values: np.ndarray) -> xr.Dataset:
    reads, covered = counts.total.sum(axis=0), np.count_nonzero(counts.total, axis=0)
    with np.errstate(invalid="ignore"):
        summary = {"group": values, "covered": covered, "depth": reads / covered}
        summary["level"] = counts.methylated.sum(axis=0) / reads
    every = slice(None, None, len(counts) // _SITES_COMPARED + 1)
    distance = distances(counts.methylated[every], counts.total[every])
    named = {name: ("sample", column) for name, column in summary.items()}
    return xr.Dataset({**named, "distance": (("sample", "other"), distance)})


def distances(methylated: np.ndarray, total: np.ndarray) -> np.ndarray:
    """The root mean square difference in level between samples, less what few reads add to it.

    Without that correction, shallow samples would stand apart whatever they hold.
    """
    m, n = methylated.astype(float), total.astype(float)
    weight = np.where(n > 1, n / (n + 10), 0)
    level = weight * m / np.maximum(n, 1)
    square = weight * m * (m - 1) / np.maximum(n * (n - 1), 1)  # unbiased for the squared level
    sums, shared = square.T @ weight + weight.T @ square - 2 * level.T @ level, weight.T @ weight
    found = np.sqrt(np.maximum(sums, 0) / np.where(shared > 0, shared, np.nan))
    np.fill_diagonal(found, 0)
    return found


def table_of(result: Any, group: str) -> pd.DataFrame:
    """Of the regions or the samples."""
    variables = result[group].to_dataset().drop_vars("distance", errors="ignore")
    return variables.to_dataframe().reset_index(drop=group == "regions")


def summary(result: Any) -> str:
    n_regions, settings = result.attrs["n_regions"], json.loads(result.attrs["settings"])
    count = {0: "No region differs", 1: "1 region differs"}.get(n_regions)
    least = f" by {settings['min_difference']:g} or more" * (settings["min_difference"] > 0)
    return (
        f"{count or f'{n_regions:,} regions differ'}{least} at a false discovery rate of "
        f"{settings['fdr']:g}, among {result.attrs['n_sites']:,} sites."
    )


def place(region: Any) -> str:
    """As a genome browser and --region take it."""
    return f"{region.chrom}:{region.start + 1:,}-{region.end:,}"


def q_value(q: float) -> str:
    """Far into the tail it is an extrapolation, and its digits say little."""
    return "<0.0001" if q < 1e-4 else f"{q:.2g}"


def has_contexts(result: Any) -> bool:
    return bool((result["sites"]["context"].values != UNKNOWN).any())


def _site_rows(result: Any, contrast: int) -> Iterator[pd.DataFrame]:
    sites = result["sites"].to_dataset()
    with_context = has_contexts(result)
    for first in range(0, sites.sizes["site"], _SITES_AT_ONCE):
        part = sites.isel(site=slice(first, first + _SITES_AT_ONCE), contrast=contrast)
        rows = {"chrom": pd.Categorical(part["chrom"].values), "pos": part["pos"].values}
        rows |= {name: part[name].values for name in ESTIMATES}
        rows["p_different"] = rows["p_different"].round(6)
        rows |= {"context": pd.Categorical(part["context"].values)} if with_context else {}
        rows |= {"contrast": str(part["contrast"].values)} if sites.sizes["contrast"] > 1 else {}
        yield pd.DataFrame(rows)


def write_tables(result: Any, folder: Path) -> None:
    """Into the scratch folder of `replacing_outputs`."""
    regions, contrasts = table_of(result, "regions"), result["sites"]["contrast"].values
    regions = regions.astype(dict.fromkeys(regions.select_dtypes(float).columns.drop("q"), "f4"))
    tables = {storage.DIFF_REGIONS: regions, storage.SAMPLES: table_of(result, "samples")}
    for name, table in tables.items():
        (folder / name).write_bytes(b"".join(writers.blocks(table, "\t", header=True)))
    (folder / storage.DIFF_BED).write_bytes(_bed(regions, len(contrasts) > 1))

    chrom_sizes = json.loads(result.attrs["settings"]).get("chrom_sizes")
    with (folder / storage.SITES).open("wb") as table:
        for number, contrast in enumerate(contrasts):
            stem = storage.DIFFERENCE + f"_{number + 1}" * (len(contrasts) > 1)
            with tempfile.TemporaryFile(dir=folder) as spool:
                tracks = writers.Tracks(spool)
                for rows in _site_rows(result, number):
                    table.writelines(writers.blocks(rows, "\t", header=not table.tell()))
                    rows = rows.loc[rows["pos"] > 0, ["chrom", "pos", "difference"]]
                    tracks.add(rows.rename(columns={"difference": "mean"}).assign(p_methylated=0))
                tracks.write_bedgraph(folder / f"{stem}.bedGraph", stem, str(contrast))
                if chrom_sizes:
                    tracks.write_bigwig(folder / f"{stem}.bw", chrom_sizes)


def _bed(regions: pd.DataFrame, name_contrasts: bool) -> bytes:
    """The score is -10 log10 q."""
    if regions.empty:
        return b""
    regions = regions.sort_values(["chrom", "start", "end"])
    name = pd.Series(np.where(regions["difference"] > 0, "hyper", "hypo"), regions.index)
    name += ("_" + regions["context"]).where(regions["context"] != UNKNOWN, "")
    name += "_" + regions["contrast"].str.replace(" - ", "-") if name_contrasts else ""
    score = (-10 * np.log10(regions["q"].clip(1e-100))).round().astype(int)
    chrom, label = (
        writers.one_word(pa.array(list(c), pa.string())) for c in (regions["chrom"], name)
    )
    return bytes(writers.lines([chrom, regions["start"], regions["end"], label, score]))
