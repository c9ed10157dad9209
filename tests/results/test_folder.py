from pathlib import Path

import pytest

import bayesmeth as bm
from bayesmeth.results.storage import replacing_outputs

OLD = {"sites.tsv": "old", "trace.png": "old", "report.html": "old", "notes.txt": "mine"}
NEW = {"sites.tsv": "new", "result.nc": "new", "report.html": "new"}


@pytest.fixture
def folder(tmp_path):
    fill(tmp_path, OLD)
    return tmp_path


def fill(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text)


def held(folder):
    return {path.name: path.is_file() and path.read_text() for path in folder.iterdir()}


def test_a_run_replaces_all_outputs_and_nothing_else(folder):
    with replacing_outputs(folder) as scratch:
        fill(scratch, NEW)
    assert held(folder) == NEW | {"notes.txt": "mine"}


def test_a_full_disk_leaves_the_old_run(folder):
    with pytest.raises(bm.InputError, match="No space"), replacing_outputs(folder) as scratch:
        fill(scratch, NEW)
        raise OSError(28, "No space left on device")
    assert held(folder) == OLD


@pytest.mark.parametrize("moves", range(6))
@pytest.mark.parametrize("after", [False, True])
def test_an_interrupt_at_any_move_restores_the_old_run(folder, monkeypatch, moves, after):
    replace, seen = Path.replace, []

    def watched(source, target):
        seen.append(set(held(folder).values()))
        due = len(seen) == moves + 1
        if after or not due:
            replace(source, target)
        if due:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", watched)
    with pytest.raises(KeyboardInterrupt), replacing_outputs(folder) as scratch:
        fill(scratch, NEW)
    assert held(folder) == OLD
    assert not any({"old", "new"} <= state for state in seen)  # what a kill would have left


def test_a_folder_in_an_outputs_place_is_kept(folder):
    (folder / "result.nc").mkdir()
    with pytest.raises(bm.InputError, match="it is a folder"), replacing_outputs(folder):
        pass
