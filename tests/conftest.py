import os
from pathlib import Path

import pytest
from hypothesis import settings

from bayesmeth.families import FAMILIES
from bayesmeth.terms import TERMS

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder that holds `data/` and `samples/`."""
    folder = os.environ.get("BAYESMETH_DATA")
    if not folder:
        pytest.skip("needs real data: set BAYESMETH_DATA to a folder with data/ and samples/")
    return Path(folder)


@pytest.fixture
def own_registries():
    """What a test registers does not outlive it."""
    before = [(registry, dict(registry)) for registry in (FAMILIES, TERMS)]
    yield
    for registry, entries in before:
        registry.clear()
        registry.update(entries)
