"""Every `python` and `bash` block of the manual runs, a page's blocks in order in an empty folder.

Blocks marked `py`, `sh` or `console` are slow or need the reader's own files, and are not run.
"""

import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

from bayesmeth.families import FAMILIES
from bayesmeth.terms import TERMS

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = {
    page.relative_to(ROOT).as_posix(): blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if (blocks := BLOCK.findall(page.read_text(encoding="utf-8")))
}


def restore(registry, before):
    registry.clear()
    registry.update(before)


def test_both_tutorials_have_examples():
    assert {"docs/statisticians.md", "docs/genomicists.md"} <= set(PAGES)


@pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
@pytest.mark.parametrize("page", PAGES)
def test_the_examples_run(page, tmp_path, monkeypatch, request):
    if any("load_paper_data" in code for _, code in PAGES[page]):
        monkeypatch.setenv("BAYESMETH_DATA", str(request.getfixturevalue("real_data").resolve()))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"__name__": "example"}
    for registry in (FAMILIES, TERMS):  # What a page registers must not outlive it.
        request.addfinalizer(partial(restore, registry, dict(registry)))
    for language, code in PAGES[page]:
        if language == "python":
            exec(compile(code, page, "exec"), names)
        else:
            done = subprocess.run(["bash", "-ec", code], capture_output=True, text=True)
            assert done.returncode == 0, f"{code}\n{done.stderr}"
