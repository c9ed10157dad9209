"""sites.tsv and the tracks, from rows that arrive a chunk at a time."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from bayesmeth._errors import warn
from bayesmeth._report.delimited import blocks
from bayesmeth._report.folder import SITES
from bayesmeth._report.tracks import Tracks, has_coordinates


def write_site_files(chunks: Iterable[pd.DataFrame], folder: Path) -> int | None:
    """Write chunks of `site_rows`, which come in input order, in one pass.

    `folder` is the scratch folder of `replacing_outputs`. Returns the number of methylated
    regions, or None if the sites have no coordinates and so no tracks.
    """
    columns: list[str] = []
    placed = True
    with (folder / SITES).open("wb") as table, tempfile.TemporaryFile(dir=folder) as spool:
        tracks = Tracks(spool)
        for chunk in chunks:
            header, columns = not columns, columns or list(chunk.columns)
            table.writelines(blocks(chunk[columns], "\t", header=header))
            if placed := placed and has_coordinates(chunk):
                tracks.add(chunk)
        if placed:
            return tracks.write(folder)
    if "pos" in columns:
        warn("no bedGraph or BED is written, as they need chrom, and a whole pos from 1 up")
    return None
