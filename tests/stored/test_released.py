"""A later release may add to the interface of an earlier one, but not remove or reorder it."""

import json
from pathlib import Path

import pytest

from tests.stored.interface import PARTS


def losses(old, new, place=""):
    """What `new` lacks of `old`. A list may grow at its end, None may become anything, and a
    required argument may become optional."""
    if place.endswith("/required") and set(new.split()) <= set(old.split()):
        return
    if isinstance(old, list) and isinstance(new, list):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            if key in new:
                yield from losses(value, new[key], f"{place}/{key}")
            else:
                yield f"{place}/{key} is gone"
    elif old is not None and old != new:
        yield f"{place} was {old!r}, and is {new!r}"


@pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
@pytest.mark.parametrize("part", PARTS)
def test_nothing_released_is_lost(part):
    now = json.loads(json.dumps(PARTS[part]()))
    records = sorted(Path(__file__).parent.glob("v*/interface.json"))
    assert records
    for record in records:
        assert list(losses(json.loads(record.read_text())[part], now, record.parent.name)) == []


@pytest.mark.parametrize(
    ("new", "n_losses"),
    [
        ({"order": ["a", "b", "c"], "default": 1, "open": "auto", "more": 0}, 0),
        ({"order": ["b", "a"], "default": 1, "open": None}, 2),
        ({"order": ["a"], "default": 1, "open": None}, 1),
        ({"order": ["a", "b"], "default": 2, "open": None}, 1),
        ({"order": ["a", "b"], "default": 1}, 1),
    ],
)
def test_only_additions_pass(new, n_losses):
    assert len(list(losses({"order": ["a", "b"], "default": 1, "open": None}, new))) == n_losses


def test_no_argument_may_become_required():
    assert not list(losses({"required": "a b"}, {"required": "a"}))
    assert list(losses({"required": "a"}, {"required": "a b"}))
