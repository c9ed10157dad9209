"""Where compiled code is kept."""

import pytest

from bayesmeth._native import jit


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
    names = {path.name for path in jit._sources(jit._PACKAGE / "_native" / "laplace.py")}
    assert {"laplace.py", "kalman.py", "columns.py", "lanes.py"} <= names
    assert "ep.py" not in names
