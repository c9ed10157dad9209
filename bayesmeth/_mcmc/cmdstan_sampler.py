"""Stan through cmdstanpy and an installed CmdStan."""

import hashlib
import logging
import os
import re
import shutil
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir

import cmdstanpy
import numpy as np
import platformdirs

from bayesmeth._errors import FitError
from bayesmeth._files import replacing
from bayesmeth._mcmc.sampler import MAX_TREE_DEPTH, STATISTICS, TARGET_ACCEPTANCE, Chains
from bayesmeth._mcmc.stan_data import program_path

_DIGITS = 17  # CmdStan's default of 6 or 8 would round a log density to 1e-3.
_NUMBERS_AT_ONCE = 2**20
_MOST_REJECTED = 20
_FIT_FOR_MAKE = re.compile(r"[\w./\\:-]+")  # Make takes no space, quote or bracket in a path.
_LONGEST_REASON = 300


def compiled_program() -> cmdstanpy.CmdStanModel:
    """The program, compiled once for each CmdStan and kept in the user's cache folder."""
    source = program_path()
    with _reporting("compile the program"):
        home = f"{cmdstanpy.cmdstan_path()} {cmdstanpy.cmdstan_version()}"
        key = hashlib.sha256(source.read_bytes() + home.encode()).hexdigest()[:16]
        cached = _cache_folder() / f"stan-{key}" / "bayesmeth.exe"
        if not _starts(cached):
            _compile(source, cached)
        return cmdstanpy.CmdStanModel(exe_file=str(cached))


def _cache_folder() -> Path:
    folder = platformdirs.user_cache_path("bayesmeth")
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else Path(_folder_until_exit().name)


@cache
def _folder_until_exit() -> TemporaryDirectory:
    return TemporaryDirectory(prefix="bayesmeth-")


def _starts(executable: Path) -> bool:
    """One that exists may not: it links to libraries of CmdStan's, which an update replaces."""
    try:
        return subprocess.run([executable, "info"], capture_output=True).returncode == 0
    except OSError:
        return False


def _compile(source: Path, executable: Path) -> None:
    """Built apart and then moved, so that two processes never share a half-made file."""
    executable.parent.mkdir(exist_ok=True)
    places = (gettempdir(), str(executable.parent))
    with TemporaryDirectory(dir=next(filter(_FIT_FOR_MAKE.fullmatch, places), None)) as folder:
        built = cmdstanpy.CmdStanModel(stan_file=shutil.copy(source, folder))
        with replacing(executable) as scratch:
            shutil.copy(str(built.exe_file), scratch)


class CmdStanSampler:
    """`shapes` lists the program's parameters in order: () for a scalar, (n,) for a vector."""

    engine = "cmdstan"

    def __init__(
        self, program: cmdstanpy.CmdStanModel, data: str, shapes: Mapping[str, tuple[int, ...]]
    ) -> None:
        self._program, self._data, self._shapes = program, data, shapes
        self._columns = [
            f"{name}.{index[0] + 1}" if index else name
            for name, shape in shapes.items()
            for index in np.ndindex(shape)
        ]

    def sample(
        self, starts: np.ndarray, *, warmup: int, draws: int, seed: int, threads: int
    ) -> Chains:
        with self._workspace("sample") as (folder, data):
            fit = self._program.sample(
                data=data,
                chains=len(starts),
                inits=[self._by_name(start) for start in starts],
                iter_warmup=warmup,
                iter_sampling=draws,
                seed=seed,
                parallel_chains=min(threads, len(starts)),
                adapt_delta=TARGET_ACCEPTANCE,
                max_treedepth=MAX_TREE_DEPTH,
                sig_figs=_DIGITS,
                output_dir=str(folder),
                show_progress=False,
            )
            table, names = fit.draws().swapaxes(0, 1), list(fit.column_names)
        first = sum(name.endswith("__") for name in names)
        statistics = {
            name: table[..., names.index(stan)].copy() for name, stan in STATISTICS.items()
        }
        return Chains(table[..., first : first + len(self._columns)].copy(), statistics)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """CmdStan takes many points in one call if they come as a CSV file of draws."""
        rows = max(1, _NUMBERS_AT_ONCE // points.shape[1])
        waiting = [points[start : start + rows] for start in range(0, len(points), rows)]
        values, rejected = [], 0
        with self._workspace("evaluate the density") as (folder, data):
            file, header = folder / "points.csv", ",".join(self._columns)
            while waiting:
                batch = waiting.pop(0)
                np.savetxt(file, batch, "%.17g", ",", header=header, comments="")
                try:
                    table = self._program.log_prob(str(file), data, jacobian=True, sig_figs=_DIGITS)
                    values.extend(table["lp__"])
                except RuntimeError:
                    # One point at which a value overflows fails its whole file, so halve that.
                    if len(batch) > 1:
                        waiting[:0] = np.array_split(batch, 2)
                    elif (rejected := rejected + 1) <= _MOST_REJECTED:
                        values.append(-np.inf)
                    else:
                        raise
        if len(values) != len(points):
            raise FitError(
                f"CmdStan gave {len(values)} densities for {len(points)} points; "
                "use the engine 'stanli'"
            )
        return np.array(values, dtype=float)

    def _by_name(self, point: np.ndarray) -> dict[str, object]:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes.values()])
        blocks = zip(self._shapes.items(), np.split(point, ends[:-1]), strict=True)
        return {name: block.reshape(shape).tolist() for (name, shape), block in blocks}

    @contextmanager
    def _workspace(self, action: str) -> Iterator[tuple[Path, str]]:
        with _reporting(action), TemporaryDirectory() as folder:
            data = Path(folder) / "data.json"
            data.write_text(self._data, encoding="utf-8")
            yield Path(folder), str(data)


@contextmanager
def _reporting(action: str) -> Iterator[None]:
    """Keep cmdstanpy's log quiet, and turn its failures into one line."""
    logger = logging.getLogger("cmdstanpy")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    except (OSError, RuntimeError, ValueError) as error:
        raise FitError(
            f"CmdStan could not {action} ({_reason(error)}); use the engine 'stanli'"
        ) from error
    finally:
        logger.disabled = was_disabled


def _reason(error: Exception) -> str:
    """The cause is buried in a log of compiler commands, or of CmdStan's settings."""
    lines = str(error).splitlines()
    causes = [line for line in lines if re.search(r"error: |Exception: |\*\*\*|not found", line)]
    return " ".join(" ".join(causes or lines).split())[:_LONGEST_REASON]
