"""What the studies share: two sizes, a folder of results, resumable cells, tables and figures.

A study is a script beside this file that starts with ``study = Study.from_command(NAME, __doc__)``.
"""

import argparse
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import xarray as xr
from matplotlib.figure import Figure

import bayesmeth as bm
from bayesmeth.results import storage
from bayesmeth.results.storage import provenance

ROOT = Path(__file__).resolve().parent.parent
UNFINISHED = 75  # the exit status when --minutes runs out
_Setting = TypeVar("_Setting")


@dataclass(frozen=True)
class Study:
    """One run of a study. `arguments` holds the options that the study added itself."""

    name: str
    full: bool
    folder: Path
    figures: Path
    arguments: argparse.Namespace
    _began: float = field(default_factory=time.monotonic)

    @classmethod
    def from_command(
        cls, name: str, doc: str, parser: argparse.ArgumentParser | None = None
    ) -> "Study":
        """Read the options of every study, beside any that `parser` has already."""
        parser = parser or argparse.ArgumentParser()
        parser.description = doc.splitlines()[0]
        size = parser.add_mutually_exclusive_group()
        size.add_argument("--quick", action="store_true", help="a small run (the default)")
        size.add_argument("--full", action="store_true", help="the run that the manual reports")
        parser.add_argument(
            "--out",
            type=Path,
            help="for results and figures; by default validation/results, and docs/figures for "
            "the figures of a full run. A run resumes from the cells that it finds there",
        )
        parser.add_argument(
            "--minutes", type=float, default=math.inf, help="start no cell after this long"
        )
        given = parser.parse_args()
        folder = (given.out or ROOT / "validation" / "results") / name
        folder /= "full" if given.full else "quick"
        figures = ROOT / "docs" / "figures" if given.full and not given.out else folder
        # Results keep their warnings, and thousands of fits would repeat them.
        warnings.simplefilter("ignore", bm.BayesmethWarning)
        return cls(name, given.full, folder, figures, given)

    def size(self, quick: _Setting, full: _Setting) -> _Setting:
        return full if self.full else quick

    def cell(self, key: str, compute: Callable[[], xr.Dataset]) -> Any:
        """A piece of the work, computed once. Delete its file to have it computed again."""
        path = self.folder / "cells" / f"{key}.nc"
        if not path.exists():
            if time.monotonic() - self._began > 60 * self.arguments.minutes:
                print(f"stopped before {key}; the same command goes on from there", file=sys.stderr)
                sys.exit(UNFINISHED)
            started = time.process_time()
            result = compute()
            seconds = time.process_time() - started
            storage.save(self._stamped(result).assign_attrs(cpu_seconds=seconds), path)
            print(f"{key}: {seconds:.1f} s of CPU", file=sys.stderr, flush=True)
        return bm.load(path)

    def save(self, result: xr.Dataset, name: str) -> None:
        """Store a table of the study as netCDF, which `bayesmeth.load` opens."""
        storage.save(self._stamped(result), self.folder / f"{name}.nc")

    def draw(self, figure: Figure, name: str) -> None:
        """Write STUDY-NAME.png."""
        path = self.figures / f"{self.name}-{name}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=96, facecolor="white")

    def _stamped(self, result: xr.Dataset) -> xr.Dataset:
        settings = {"study": self.name, "size": self.size("quick", "full")}
        # A loaded cell remembers the width of its text, which would cut that of the others short.
        return result.drop_encoding().assign_attrs(
            provenance("study", settings=settings) | result.attrs
        )


def stack(compute: Callable[..., xr.Dataset], **axes: Iterable[Any]) -> xr.Dataset:
    """`compute` at every combination of its arguments, each of which becomes a dimension."""
    if not axes:
        return compute().drop_attrs()
    (name, values), *rest = axes.items()
    parts = [stack(partial(compute, **{name: value}), **dict(rest)) for value in values]
    joined = xr.concat(parts, name, data_vars="all", join="outer")
    return joined.assign_coords({name: list(values)})


def print_table(title: str, rows: Iterable[Mapping[str, object]]) -> None:
    """Markdown, with the first row's keys as the heading."""
    rows = list(rows)
    lines = [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)]
    print(f"\n{title}\n", *(f"| {' | '.join(map(str, line))} |" for line in lines), sep="\n")
