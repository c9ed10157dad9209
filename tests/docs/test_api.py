"""The manual's list of signatures is the promise to users, so a change of one must show there."""

import inspect
from pathlib import Path

import pytest

import bayesmeth as bm

PAGE = " ".join((Path(__file__).parents[2] / "docs" / "api.md").read_text("utf-8").split())


@pytest.mark.parametrize("name", bm.__all__)
def test_each_public_name_is_listed_as_it_is(name):
    public = getattr(bm, name)
    if isinstance(public, type):
        assert f"`{name}" in PAGE
        return
    found = inspect.signature(public).parameters.values()
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in found])
    assert f"{name}{bare}".replace("'", '"') in PAGE
