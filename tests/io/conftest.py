import pytest

from bayesmeth.io import stream


@pytest.fixture
def write(tmp_path):
    """Writes text or bytes to a scratch file, and returns its path."""

    def write(content, name="input.txt"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture(params=[None, 23], ids=["one block", "tiny blocks"])
def any_block_size(request, monkeypatch):
    """Runs a test again with blocks so small that every line straddles two."""
    if request.param:
        monkeypatch.setattr(stream, "BLOCK_BYTES", request.param)
