"""Where compiled code is kept."""

import errno
import os
import subprocess
import sys

import numba
import pytest

from bayesmeth._core import jit


@pytest.fixture
def nowhere(tmp_path, monkeypatch):
    """No folder can be made below a file, whoever the user is."""
    (tmp_path / "file").touch()
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(jit, "_PACKAGE", tmp_path / "file")
    monkeypatch.setattr(jit.platformdirs, "user_cache_path", lambda name: tmp_path / "file" / name)
    jit._cache_root.cache_clear()
    yield
    jit._cache_root.cache_clear()


def double(x):
    return 2 * x


def test_code_is_compiled_even_if_it_cannot_be_kept(nowhere):
    assert jit._cache_root() is None
    assert jit.compiled(double)(4) == 8


def test_a_read_only_install_keeps_code_in_the_chosen_folder(nowhere, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    assert jit.compiled(double)(4) == 8
    assert list((tmp_path / "chosen").rglob("*.nbc"))


def test_the_key_of_a_function_covers_the_files_that_it_calls():
    names = {path.name for path in jit._sources(jit._PACKAGE / "_core" / "laplace.py")}
    assert {"laplace.py", "kalman.py", "smoother.py", "lanes.py"} <= names
    assert "ep.py" not in names


def test_only_our_own_compiling_is_announced(nowhere, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    jit._say_once.cache_clear()
    assert numba.njit(double)(4) == 8
    assert capsys.readouterr().err == ""
    ours = jit.compiled(double)
    assert (ours(4), ours(0.5)) == (8, 1.0)
    assert capsys.readouterr().err.count("compiling for this machine") == 1

    jit._say_once.cache_clear()
    assert jit.compiled(double)(4) == 8  # from the cache
    assert capsys.readouterr().err == ""


def test_code_runs_if_the_cache_is_full(nowhere, tmp_path, monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    monkeypatch.setattr(jit.caching.IndexDataCacheFile, "save", full)
    assert jit.compiled(double)(4) == 8
    assert "chosen/bayesmeth: No space left on device" in capsys.readouterr().err


SCRIPT = """
from typing import NamedTuple
import numpy as np
from bayesmeth._core.jit import inline, kernel
from bayesmeth._core.structs import struct

@struct
class Inner(NamedTuple):
    bounds: tuple
    values: np.ndarray

@struct
class Outer(NamedTuple):
    negated: bool
    inner: Inner
    scale: float

@kernel
def total(inner):
    found = 0.0
    for row in range(inner.bounds[0], inner.bounds[1]):
        found += inner.values[row, 1]
    return found

@inline
def between(outer):
    return total(outer.inner)

@kernel
def scaled(outer):
    return (-outer.scale if outer.negated else outer.scale) * between(outer)

inner = Inner((1, 3), np.arange(16.0).reshape(4, 4)[:, ::2])
print(scaled(Outer(True, inner, 0.5)), scaled(Outer(False, inner, 2.0)), total(inner))
"""


def test_a_cached_function_brings_the_code_of_those_that_it_calls(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for is_first in (True, False):
        done = subprocess.run([sys.executable, script], env=environment, capture_output=True)
        assert done.stdout.split() == [b"-8.0", b"32.0", b"16.0"], done.stderr
        assert (b"compiling" in done.stderr) == is_first
