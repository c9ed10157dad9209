"""Where compiled code is kept."""

import errno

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
