"""The package as a whole: its types, what it loads, and its names."""

import ast
import os
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import bayesmeth as bm

PACKAGE = Path(bm.__file__).parent

# Other libraries are skipped for speed.
MYPY_SETTINGS = """
[mypy]
strict = True
follow_imports = skip
[mypy-bayesmeth.*]
follow_imports = silent
"""
USER_PROGRAM = """
import bayesmeth as bm
sites = bm.simulate(100, seed=1)
answer: float = bm.evidence(bm.Model.from_toml(""), sites).log_evidence
text: str = bm.evidence("paper", sites).log_evidence  # assignment
bm.evidence("paper", sites, metod="ep")  # call-arg
bm.evidense("paper", sites)  # attr-defined
"""


def test_mypy_sees_the_types_of_the_public_names(tmp_path):
    reveals = "".join(f"reveal_type(bm.{name})\n" for name in bm.__all__)
    (tmp_path / "user.py").write_text(USER_PROGRAM + reveals)
    (tmp_path / "mypy.ini").write_text(MYPY_SETTINGS)
    # On PYTHONPATH the package counts as installed, so mypy reads it only if it has py.typed.
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "user.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(PACKAGE.parent)},
        capture_output=True,
        text=True,
    )
    errors = re.findall(r"error: .*\[([\w-]+)\]$", done.stdout, re.MULTILINE)
    assert errors == re.findall(r"# (.+)", USER_PROGRAM), done.stdout + done.stderr
    revealed = re.findall(r'Revealed type is "(.*)"', done.stdout)
    assert len(revealed) == len(bm.__all__)
    assert [each for each in revealed if not each.startswith(("def ", "Overload("))] == []


def test_type_checkers_are_shown_the_names_that_load():
    tree = ast.parse((PACKAGE / "__init__.py").read_text("utf-8"))
    (block,) = (node for node in tree.body if isinstance(node, ast.If))
    shown = {name.asname: line.module for line in block.body for name in line.names}
    assert shown == {name: f"bayesmeth.{home}" for name, home in bm._HOMES.items()}


def test_an_evidence_loads_no_plotting_or_sampling(tmp_path):
    script = """
import sys
import bayesmeth
assert "numpy" not in sys.modules
from bayesmeth._cli import run
assert run(["evidence", "toy", sys.argv[1]]) == 0
print(*sys.modules)
"""
    (tmp_path / "toy.csv").write_text("y\n2\n")
    line = [sys.executable, "-c", script, tmp_path / "toy.csv"]
    loaded = set(subprocess.run(line, capture_output=True, text=True, check=True).stdout.split())
    assert "numba" in loaded
    assert not loaded & {"matplotlib", "jinja2", "xarray", "pymc", "scipy.stats"}


def test_no_class_name_is_defined_twice():
    counts = Counter(
        node.name
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert not [name for name, count in counts.items() if count > 1]
