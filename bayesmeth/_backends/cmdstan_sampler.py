"""Stan through cmdstanpy and an installed CmdStan."""

import errno
import hashlib
import logging
import os
import re
import shutil
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from tempfile import gettempdir

import cmdstanpy
import numpy as np
import platformdirs

from bayesmeth._backends import cmdstan_process
from bayesmeth._backends.chains import MAX_TREE_DEPTH, STATISTICS, TARGET_ACCEPTANCE, Chains
from bayesmeth._backends.stan import PROGRAM_NAME, stan_program
from bayesmeth._errors import FitError, InputError, cause_of, is_full
from bayesmeth._files import Scratch, replacing

_DIGITS = 17  # CmdStan's default of 6 or 8 would round a log density to 1e-3.
_NUMBERS_AT_ONCE = 2**20
_MOST_REJECTED = 20
_FIT_FOR_MAKE = re.compile(r"[\w./\\:-]+")  # Make takes no space, quote or bracket in a path.
_LONGEST_REASON = 300
_CAUSE = re.compile(r"error: |Exception: |\*\*\*|not found|undefined reference|cannot find")
_FOLDERS = re.compile(r"(?<!\S)/\S*/")
_TOOLCHAIN = ("PATH", "MAKE", "CXX", "CXXFLAGS", "LDFLAGS", "CONDA_PREFIX")
_SPARE_BYTES = 2**20


def find_cmdstan() -> Path | None:
    """The CmdStan that cmdstanpy finds, if it holds the sources to compile against."""
    chosen = os.environ.get("CMDSTAN")
    try:
        home = Path(cmdstanpy.cmdstan_path())
    except ValueError:
        return None
    finally:  # cmdstanpy notes what it has found in the environment.
        if chosen is None:
            os.environ.pop("CMDSTAN", None)
        else:
            os.environ["CMDSTAN"] = chosen
    is_whole = (home / "src").is_dir() and shutil.which("stanc", path=home / "bin")
    return home if is_whole and (home / "makefile").is_file() else None


def compiled_program(*, retry: bool = True) -> Path:
    """The executable, compiled once for each CmdStan and kept in the user's cache folder.

    Without `retry`, a toolchain that has failed is not given another minute to fail again.
    """
    source, home = stan_program().encode(), find_cmdstan()
    if home is None:
        raise InputError(
            "no CmdStan was found; run install_cmdstan, or set CMDSTAN to its folder, "
            "or use the engine 'stanli'"
        )
    with _reporting("compile the program"):
        # The makefile states the version.
        key = _digest(source, os.fsencode(home), (home / "makefile").read_bytes())
        executable = _cache_folder() / f"stan-{key}" / "bayesmeth.exe"
        if _starts(executable):
            return executable
        toolchain = _digest(*(os.fsencode(os.environ.get(name, "")) for name in _TOOLCHAIN))
        log = executable.with_name(f"failure-{toolchain}.log")
        if retry or not log.exists():
            try:
                _compile(source, executable)
            except RuntimeError as error:
                with replacing(log) as scratch:
                    scratch.write_text(str(error), encoding="utf-8")
            else:
                log.unlink(missing_ok=True)
                return executable
        reason = _reason(log.read_text(encoding="utf-8"))
    raise FitError(
        f"CmdStan could not compile the program ({reason}); the whole log is {log}; "
        f"{_remedy(home)} and try again with the engine 'cmdstan', or use the engine 'stanli'"
    )


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]


def _remedy(home: Path) -> str:
    """conda's CmdStan links only with the compiler of its own environment."""
    prefix = home.resolve().parent.parent
    active = os.environ.get("CONDA_PREFIX")
    if (prefix / "conda-meta").is_dir() and not (active and Path(active).resolve() == prefix):
        return f"activate the conda environment {prefix}"
    return "mend CmdStan's C++ toolchain"


def _cache_folder() -> Path:
    folder = platformdirs.user_cache_path("bayesmeth")
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else _folder_until_exit().path


@cache
def _folder_until_exit() -> Scratch:
    return Scratch()


def _starts(executable: Path) -> bool:
    """One that exists may not: it links to libraries of CmdStan's, which an update replaces."""
    try:
        return subprocess.run([executable, "info"], capture_output=True).returncode == 0
    except OSError:
        return False


def _compile(source: bytes, executable: Path) -> None:
    """Built apart and then moved, so that two processes never share a half-made file."""
    with suppress(OSError):
        print("bayesmeth: compiling the Stan program, a minute or two (once)", file=sys.stderr)
    executable.parent.mkdir(exist_ok=True)
    in_cache = not _FIT_FOR_MAKE.fullmatch(gettempdir()) and _FIT_FOR_MAKE.fullmatch(
        str(executable.parent)
    )
    with _room(executable.parent if in_cache else None) as folder:
        (copy := folder / PROGRAM_NAME).write_bytes(source)
        built = cmdstan_process.run_apart(folder, cmdstan_process.compile_program, str(copy))
        with replacing(executable) as scratch:
            shutil.copy(built, scratch)


class CmdStanSampler:
    """`shapes` lists the program's parameters in order: () for a scalar, (n,) for a vector."""

    engine = "cmdstan"

    def __init__(self, executable: Path, data: str, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self._executable, self._data, self._shapes = str(executable), data, shapes
        self._columns = [
            f"{name}.{index[0] + 1}" if index else name
            for name, shape in shapes.items()
            for index in np.ndindex(shape)
        ]

    def sample(
        self, starts: np.ndarray, *, warmup: int, draws: int, seed: int, threads: int
    ) -> Chains:
        with self._workspace("sample") as (folder, data):
            settings = {
                "data": data,
                "chains": len(starts),
                "inits": [self._by_name(start) for start in starts],
                "iter_warmup": warmup,
                "iter_sampling": draws,
                "seed": seed,
                "parallel_chains": min(threads, len(starts)),
                "adapt_delta": TARGET_ACCEPTANCE,
                "max_treedepth": MAX_TREE_DEPTH,
                "sig_figs": _DIGITS,
                "output_dir": str(folder),
                "show_progress": False,
            }
            table, names = cmdstan_process.run_apart(
                folder, cmdstan_process.sample, self._executable, settings
            )
        table = table.swapaxes(0, 1)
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
            program = cmdstanpy.CmdStanModel(exe_file=self._executable)
            file, header = folder / "points.csv", ",".join(self._columns)
            while waiting:
                batch = waiting.pop(0)
                np.savetxt(file, batch, "%.17g", ",", header=header, comments="")
                try:
                    table = program.log_prob(str(file), data, jacobian=True, sig_figs=_DIGITS)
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
        with _reporting(action), _room() as folder:
            data = folder / "data.json"
            data.write_text(self._data, encoding="utf-8")
            yield folder, str(data)


@contextmanager
def _room(parent: Path | None = None) -> Iterator[Path]:
    """A scratch folder. CmdStan does not say when a write fails, so a failure prompts a trial."""
    try:
        with Scratch(parent) as folder:
            try:
                yield folder
            except (RuntimeError, ValueError) as error:
                for number in (errno.ENOSPC, errno.EDQUOT):  # A compiler says so, and tidies up.
                    if os.strerror(number) in str(error):
                        raise OSError(number, os.strerror(number)) from None
                (folder / "trial").write_bytes(bytes(_SPARE_BYTES))
                raise
    except OSError as error:
        if not is_full(error):
            raise
        raise InputError(
            f"cannot write CmdStan's files in {parent or gettempdir()}: {cause_of(error)}; "
            "make room there, or set TMPDIR to another folder"
        ) from None


@contextmanager
def _reporting(action: str) -> Iterator[None]:
    """Keep cmdstanpy's log of this thread quiet, and turn its failures into one line."""
    logger, thread = logging.getLogger("cmdstanpy"), threading.get_ident()

    def is_anothers(record: logging.LogRecord) -> bool:
        return record.thread != thread

    logger.addFilter(is_anothers)
    try:
        yield
    except (InputError, FitError):
        raise
    except (OSError, RuntimeError, ValueError) as error:
        raise FitError(
            f"CmdStan could not {action} ({_reason(str(error))}); use the engine 'stanli'"
        ) from error
    finally:
        logger.removeFilter(is_anothers)


def _reason(log: str) -> str:
    """The cause is buried among compiler commands, or CmdStan's settings. A path is cut short."""
    lines = log.splitlines()
    causes = dict.fromkeys(_FOLDERS.sub("", line) for line in lines if _CAUSE.search(line))
    return " ".join(" ".join(causes or lines).split())[:_LONGEST_REASON]
