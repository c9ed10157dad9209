"""The truth behind simulated sites: `simulate --truth` writes it, and `select --truth` reads it."""

import json
from pathlib import Path
from typing import Any

from bayesmeth._errors import InputError, cannot
from bayesmeth._files import replacing

FORMAT_VERSION = 1
_MOST_BYTES = 2**20


def write_truth(truth: dict[str, Any], path: Path) -> None:
    with replacing(path) as scratch:
        document = {"kind": "truth", "format_version": FORMAT_VERSION, **truth}
        scratch.write_text(json.dumps(document, indent=2) + "\n", encoding="utf-8")


def true_terms(path: Path) -> list[str]:
    try:
        with path.open("rb") as file:
            document = json.loads(file.read(_MOST_BYTES))
        if document["format_version"] <= FORMAT_VERSION:
            return [str(term) for term in document["terms"]]
    except OSError as error:
        raise cannot("read", path, error) from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} holds no truth; give a file from simulate --truth") from None
    raise InputError(f"{path} is from a newer bayesmeth; upgrade bayesmeth")


def verdict(found: list[str], true: list[str]) -> list[str]:
    missed = [term for term in true if term not in found]
    false = [term for term in found if term not in true]
    return [
        f"True covariates:  {' + '.join(true) or 'none'}",
        f"Found covariates: {' + '.join(found) or 'none'}",
        f"Missed: {', '.join(missed) or 'none'}. Wrongly included: {', '.join(false) or 'none'}.",
    ]
