"""From a failed validation to one line that names the key and where it stands."""

import re

from pydantic import ValidationError

KeyPath = tuple[str | int, ...]

_HEADER = re.compile(r"\s*(\[\[?)([^\]=]+)\]\]?\s*(#.*)?$")
_KEY = re.compile(r"""\s*([\w.\-"' ]+?)\s*=""")
_EXPECTED = {
    "missing": "missing; add it",
    "model_type": "expected a table of keys and values",
    "tuple_type": "expected a list of tables; write [[latent]], with double brackets",
}


class BadKey(ValueError):
    """Raised while checking a table as a whole, to blame one of its keys."""

    def __init__(self, key: str | int, problem: str) -> None:
        super().__init__(problem)
        self.key = key


def explain(error: ValidationError) -> tuple[KeyPath, str]:
    """The path to the first bad key, and a message that starts with its name."""
    first = error.errors()[0]
    path = tuple(first["loc"])
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, BadKey):
        path = (*path, cause.key)
    problem = str(cause) if cause else _EXPECTED.get(first["type"], first["msg"])
    name = ".".join(part for part in path if isinstance(part, str))
    return path, " ".join(f"{name or 'model'}: {problem}".split())


def line_of(path: KeyPath, text: str) -> int | None:
    """The line of TOML that sets `path`, or else the nearest table around it."""
    path = tuple(part.lower() if isinstance(part, str) else part for part in path)
    table: KeyPath = ()
    repeats: dict[KeyPath, int] = {}
    best, best_depth = None, 0
    for number, line in enumerate(text.split("\n"), start=1):
        if header := _HEADER.match(line):
            table = _dotted(header[2])
            if header[1] == "[[":
                repeats[table] = repeats.get(table, -1) + 1
                table = (*table, repeats[table])
            here = table
        elif key := _KEY.match(line):
            here = (*table, *_dotted(key[1]))
        else:
            continue
        depth = min(len(here), len(path))
        if here[:depth] == path[:depth] and depth > best_depth:
            best, best_depth = number, depth
    return best


def _dotted(name: str) -> KeyPath:
    return tuple(part.strip(" \"'") for part in name.lower().split("."))
