"""The table [structures]: alternative sums of a model's [[latent]] tables, with prior weights."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator

from bayesmeth._errors import suggest
from bayesmeth._spec.messages import BadKey
from bayesmeth._spec.priors import positive
from bayesmeth._spec.tables import Latent

_PARTS = ("rw1", "ou", "ar1", "ar2", "ar3", "iid")
_NONE = "none"


def spell(name: object) -> str:
    """The one spelling of a structure: "none", "iid", "ar2" or "ar2 + iid"."""
    parts = [part.strip() for part in str(name).casefold().split("+")]
    if parts == [_NONE]:
        return _NONE
    for part in parts:
        if part not in _PARTS:
            hint = 'write "iid" alone' if part == _NONE else suggest(part, [*_PARTS, _NONE])
            raise ValueError(f"{part!r:.60} is not a part of a structure; {hint}")
    if len(parts) > 2 or (len(parts) == 2 and parts.count("iid") != 1):
        raise ValueError(f"{name!r:.60} has too many parts; write one process, iid, or both")
    return " + ".join(sorted(parts, key=_PARTS.index))


def parts_of(name: str) -> list[str]:
    return [] if name == _NONE else name.split(" + ")


def _read(value: Any) -> tuple[tuple[str, float], ...]:
    if not isinstance(value, Mapping):
        raise ValueError('expected names with prior weights, as in "rw1 + iid" = 1')
    weights: dict[str, float] = {}
    for key, weight in value.items():
        try:
            if (name := spell(key)) in weights:
                raise ValueError(f"{name!r} is listed twice; remove one")
            weights[name] = positive(weight)
        except ValueError as error:
            raise BadKey(str(key), str(error)) from None
    return tuple(weights.items())


Structures = Annotated[
    tuple[tuple[str, float], ...], PlainValidator(_read), PlainSerializer(lambda pairs: dict(pairs))
]


def check_tables(latent: Sequence[Latent], *, alternatives: bool) -> None:
    names = [table.name if alternatives else table.kind == "iid" for table in latent]
    for index, name in enumerate(names):
        if name not in names[:index]:
            continue
        if alternatives:
            raise BadKey(index, f"there are two tables for {name}; remove one")
        raise BadKey(
            index,
            "at most one of rw1, ou and ar, and one iid; remove a table, or list alternatives "
            "under [structures]",
        )


def check_use(structures: Sequence[tuple[str, float]], latent: Sequence[Latent]) -> None:
    """Each part of a structure has a table, and each table is a part of one."""
    used = [part for name, _ in structures for part in parts_of(name)]
    defined = [table.name for table in latent]
    for part in used:
        if part not in defined:
            keys = f'"ar" and order = {part[-1]}' if part.startswith("ar") else f'"{part}"'
            raise BadKey("structures", f"{part} is not defined; add [[latent]] with kind = {keys}")
    for name in defined if structures else ():
        if name not in used:
            raise BadKey("structures", f"none of them uses {name}; list it, or remove its table")
