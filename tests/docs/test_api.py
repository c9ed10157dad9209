"""Every public name is in the reference, describes its arguments, and has an example that holds."""

import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesmeth as bm
from bayesmeth.extend import register

PAGE = (Path(__file__).parents[2] / "docs" / "reference" / "api.md").read_text("utf-8")
PUBLIC = {name: getattr(bm, name) for name in bm.__all__} | {"extend.register": register}
METHODS = ("from_toml", "to_toml", "with_terms", "with_structure", "hyperparameters")
DOCUMENTED = PUBLIC | {f"Model.{name}": getattr(bm.Model, name) for name in METHODS}


def test_the_reference_lists_every_public_name():
    assert set(PUBLIC) <= set(re.findall(r"^::: bayesmeth\.(\S+)$", PAGE, re.MULTILINE))


@pytest.mark.parametrize("name", DOCUMENTED)
def test_every_argument_is_described(name):
    public = DOCUMENTED[name]
    is_error = isinstance(public, type) and issubclass(public, Exception)
    function = public.__init__ if public is bm.Model else public
    arguments = set() if is_error else set(inspect.signature(function).parameters) - {"self"}
    section = inspect.getdoc(public).partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    described = re.findall(
        r"\w+", " ".join(re.findall(r"^\S.*(?=\n    \S)", section, re.MULTILINE))
    )
    assert sorted(described) == sorted(arguments)


@pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
@pytest.mark.usefixtures("own_registries")
@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_example_holds(name, tmp_path, monkeypatch, request):
    if name == "load_paper_data":
        monkeypatch.setenv("BAYESMETH_DATA", str(request.getfixturevalue("real_data").resolve()))
    monkeypatch.chdir(tmp_path)
    names = {"bm": bm, "np": np, "pd": pd, "__name__": "example"}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(DOCUMENTED[name]), names, name, "", 0)
    failed, tried = doctest.DocTestRunner().run(test)
    assert tried and not failed
