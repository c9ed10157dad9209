"""The arguments that the public functions share, checked in one place."""

from __future__ import annotations

import os
import secrets
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING

from bayesmeth._errors import InputError, suggest
from bayesmeth._files import shipped
from bayesmeth.model.spec import Model

if TYPE_CHECKING:
    import pandas as pd

    from bayesmeth._design.design import Design


def as_model(model: Model | str | Path) -> Model:
    """A Model as it is, or read from a file, or a shipped one by name. A file comes first."""
    if isinstance(model, Model):
        return model
    if not isinstance(model, str | os.PathLike):
        raise InputError(
            f"the model is a {type(model).__name__}; give a Model, a TOML file or a shipped name"
        )
    path = Path(model)
    if os.path.exists(path) and not path.is_dir():  # noqa: PTH110 (Path.exists may raise)
        return Model.from_toml(path)
    by_name = {file.stem: file for file in sorted(shipped("models").glob("*.toml"))}
    if str(model) in by_name:
        return Model.from_toml(by_name[str(model)])
    hint = suggest(path.stem, by_name)
    raise InputError(f"{str(model)!r:.200} is neither a model file nor a shipped model; {hint}")


def thread_count(threads: int | None) -> int:
    """`threads`, or by default the number of cores that this process may use."""
    if threads is None:
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1
    return whole_number(threads, "threads", 1)


def as_seed(seed: int | None) -> int:
    """`seed`, or a fresh one for the result to record."""
    return secrets.randbits(32) if seed is None else whole_number(seed, "seed", 0)


def whole_number(value: object, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(value)


def prepare(model: Model | str | Path, sites: pd.DataFrame) -> Design:
    """The design of `model` on `sites`."""
    from bayesmeth._design.build import build_design

    return build_design(as_model(model), as_sites(sites))


def as_sites(sites: pd.DataFrame) -> pd.DataFrame:
    import pandas as pd

    if not isinstance(sites, pd.DataFrame):
        raise InputError(
            f"sites is a {type(sites).__name__}; give a pandas DataFrame, as read_sites(path) does"
        )
    return sites


def one_of(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"unknown {name} {value!r:.60}; {suggest(str(value), choices)}")
