"""The model spec, and its form as TOML."""

import os
import re
import tomllib
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from itertools import accumulate, chain, pairwise
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, TypeVar

import tomli_w
from pydantic import (
    PlainSerializer,
    PlainValidator,
    SerializeAsAny,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from bayesmeth._errors import InputError, cannot, suggest
from bayesmeth._files import replacing, shipped
from bayesmeth.families import FAMILIES
from bayesmeth.families.base import Family
from bayesmeth.io.stream import detect_encoding
from bayesmeth.model.formula import find_term, parse_formula
from bayesmeth.model.mixed import tables_of
from bayesmeth.model.priors import Hyperparameter, positive
from bayesmeth.model.tables import (
    BadKey,
    Component,
    Covariates,
    KeyPath,
    Table,
    explain,
    line_of,
    registered,
)
from bayesmeth.terms import TERMS
from bayesmeth.terms.base import Process, Term

# The table [structures]: alternative sums of a model's [[latent]] tables, with prior weights.

_NONE = "none"


def spell(name: object) -> str:
    """The one spelling of a structure: "none", or labels in order with iid last, as in "ar2 +
    iid"."""
    parts = [part.strip() for part in str(name).casefold().split("+")]
    if _NONE in parts and len(parts) > 1:
        raise ValueError(f"{_NONE!r} is not a part of a structure; write it alone")
    if len(set(parts)) < len(parts):
        raise ValueError(f"{name!r:.60} has a part twice; give each table its own name")
    return " + ".join(sorted(parts, key=lambda part: (part == "iid", part)))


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


def _label(term: Term) -> str:
    return term.label.casefold()


def check_tables(latent: Sequence[Term], *, alternatives: bool) -> None:
    """Terms have different names, and no two free variances act as one."""
    names = [_label(term) if alternatives else term.name.casefold() for term in latent]
    for index, (name, term) in enumerate(zip(names, latent, strict=True)):
        if name in names[:index]:
            raise BadKey(
                index,
                f'there are two tables for {name}; give one a name, as in name = "{name}_2"'
                + (", or list alternatives under [structures]" * (not alternatives)),
            )
        for other in () if alternatives else latent[:index]:
            if _only_their_sum_shows(term, other):
                raise BadKey(
                    index,
                    f"the terms {other.name!r} and {term.name!r} have the same shape, so the data "
                    "tell only the sum of their variances; remove one, or fix its precision",
                )


def _only_their_sum_shows(*pair: Term) -> bool:
    shapes = [
        {
            k: set(v) if isinstance(v, tuple) else v
            for k, v in term
            if k not in ("name", "precision")
        }
        for term in pair
    ]
    free = [[h.fixed is None for h in term.hyperparameters()] for term in pair]
    return shapes[0] == shapes[1] and all(own[0] and not any(own[1:]) for own in free)


def check_use(structures: Sequence[tuple[str, float]], latent: Sequence[Term]) -> None:
    """Each part of a structure has a table, and each table is a part of one."""
    used, defined = [p for name, _ in structures for p in parts_of(name)], list(map(_label, latent))
    for name, _ in structures:
        for part in set(parts_of(name)) - set(defined):
            keys = f'kind = "{part}"' if part in TERMS else None
            if order := re.fullmatch(r"ar([1-3])", part):
                keys = f'kind = "ar" and order = {order[1]}'
            problem = (
                f"{part!r:.60} is not a part of a structure; {suggest(part, [*defined, _NONE])}"
            )
            problem = f"{part} is not defined; add [[latent]] with {keys}" if keys else problem
            raise BadKey(("structures", name), problem)
    for name in defined if structures else ():
        if name not in used:
            raise BadKey("structures", f"none of them uses {name}; list it, or remove its table")


FORMAT_VERSION = 1
MAX_FILE_BYTES = 256 * 1024
# A no-break space, as text copied from a page has it; within quotes it may be part of a name.
_HARD_SPACES = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|\xa0""")


class _InvalidModel(InputError):
    key_path: KeyPath = ()


class Model(Table):
    """A latent Gaussian regression: y ~ family(intercept + covariates + a sum of latent terms).

    It is immutable, and serves every method. The manual's page "The model" lists all keys.

    Parameters
    ----------
    formula
        The whole model, written as for lme4.
    **tables
        `response`, `covariates`, `latent` and `structures`, as in a model file. With a formula, the
        keys of `response`, such as `family`, are given directly, and `priors` maps a latent term's
        name to the prior of its precision.

    Examples
    --------
    >>> by_formula = bm.Model("y ~ x + (1 | herd)", family="poisson")
    >>> by_tables = bm.Model(
    ...     response={"family": "poisson", "value": "y"},
    ...     covariates={"formula": "x"},
    ...     latent=[{"kind": "iid", "name": "herd", "group": "herd"}],
    ... )
    >>> by_formula == by_tables
    True
    """

    version: int = FORMAT_VERSION
    response: Annotated[SerializeAsAny[Family], registered("family", FAMILIES)]
    covariates: Covariates = Covariates.model_construct()
    structures: Structures = ()
    latent: tuple[Annotated[SerializeAsAny[Term], registered("kind", TERMS)], ...] = ()

    def __init__(self, formula: str | None = None, /, **tables: Any) -> None:
        if formula is not None:
            tables = tables_of(formula, tables)
        try:
            super().__init__(**tables)
        except ValidationError as error:
            key_path, message = explain(error)
            invalid = _InvalidModel(message)
            invalid.key_path = key_path
            raise invalid from None

    @field_validator("latent")
    @classmethod
    def _distinct_and_in_order(
        cls, latent: tuple[Term, ...], info: ValidationInfo
    ) -> tuple[Term, ...]:
        if "structures" in info.data:  # It is absent if it has a mistake of its own.
            check_tables(latent, alternatives=bool(info.data["structures"]))
        return tuple(
            sorted(latent, key=lambda term: (term.is_noise, not isinstance(term, Process)))
        )

    @model_validator(mode="after")
    def _tables_match_structures(self) -> "Model":
        check_use(self.structures, self.latent)
        return self

    @field_validator("version", mode="before")
    @classmethod
    def _readable_version(cls, version: Any) -> int:
        if version != FORMAT_VERSION:
            raise ValueError(
                f"this release reads version {FORMAT_VERSION}, not {version!r:.20}; "
                "upgrade bayesmeth"
            )
        return FORMAT_VERSION

    @classmethod
    def from_toml(cls, source: str | Path) -> "Model":
        """Read a model file.

        Parameters
        ----------
        source
            Its path. A string of several lines is taken as the TOML itself.

        Examples
        --------
        >>> model = bm.Model("y ~ x")
        >>> bm.Model.from_toml(model.to_toml()) == model
        True
        """
        if not isinstance(source, str | PathLike):
            raise InputError(f"from_toml takes a path or TOML text, not {type(source).__name__}")
        if isinstance(source, str) and "\n" in source:
            name, text = "the model", source
        else:
            name, text = str(source), _read_text(Path(source))
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        text = _HARD_SPACES.sub(lambda match: match[0] if match[1] else " ", text)
        try:
            return cls(**tomllib.loads(text))
        except _InvalidModel as error:
            line = line_of(error.key_path, text)
            raise InputError(f"{name}{f', line {line}' if line else ''}: {error}") from None
        except (ValueError, RecursionError) as error:
            curly = any(quote in text for quote in "“”‘’")
            hint = 'use straight quotes (")' if curly else 'a model file has lines of key = "value"'
            raise InputError(f"{name} is not valid TOML: {error}; {hint}") from None

    def to_toml(self, path: str | Path | None = None) -> str:
        """The model as TOML, with its defaults spelled out.

        Parameters
        ----------
        path
            If given, the text is also written to this file.

        Examples
        --------
        >>> bm.Model("y ~ x").to_toml().splitlines()[2:4]
        ['[response]', 'family = "gaussian"']
        """
        tables = self.model_dump()
        sections = [f"version = {self.version}\n"]
        sections += [_section(f"[{name}]", tables[name]) for name in ("response", "covariates")]
        sections += [_section("[[latent]]", table) for table in tables.get("latent", ())]
        if self.structures:
            sections.append("[structures]\n" + tomli_w.dumps(tables["structures"]))
        text = "\n".join(sections)
        if path is not None:
            with replacing(path) as scratch:
                scratch.write_text(text, encoding="utf-8")
        return text

    @property
    def process(self) -> Process | None:
        """The first term that runs along an axis, if there is one."""
        return next((term for term in self.latent if isinstance(term, Process)), None)

    @property
    def iid(self) -> Term | None:
        """The term that is independent from site to site, if there is one. It comes last."""
        return self.latent[-1] if self.latent and self.latent[-1].is_noise else None

    @property
    def intercept_precision(self) -> float:
        """The prior precision of the intercept: 0 if it is flat."""
        return self.covariates.intercept

    def hyperparameters(self) -> tuple[Hyperparameter, ...]:
        """Every hyperparameter, fixed or free: of the response, the covariates and each term.

        Examples
        --------
        >>> [each.name for each in bm.Model("y ~ rw1(t)").hyperparameters()]
        ['response.precision', 'covariates.precision', 'rw1.precision']
        """
        return _listed(self)[0]

    def with_terms(self, formula: str | Iterable[str]) -> "Model":
        """The same model with other covariates.

        `always` and the tables by term keep their entries for the terms that remain.

        Parameters
        ----------
        formula
            A formula such as "a + b", or a list of terms.

        Examples
        --------
        >>> bm.Model("y ~ a + b").with_terms(["b"]) == bm.Model("y ~ b")
        True
        """
        old = self.covariates
        if not isinstance(formula, str):
            names = list(formula) if isinstance(formula, Iterable) else [formula]
            if not all(isinstance(name, str) for name in names):
                raise InputError(f"terms: give a formula or a list of names, not {formula!r:.60}")
            sources = {term.name: term.source for term in old.terms}
            formula = " + ".join(sources.get(name, name) for name in names) or "1"
        try:
            terms = parse_formula(formula)
        except ValueError as error:
            raise InputError(f"terms: {error}") from None
        covariates = old.model_dump() | {"formula": formula}
        covariates["always"] = [name for name in old.always if find_term(name, terms)]
        for key in ("inclusion", "mean", "precision"):
            if isinstance(table := getattr(old, key), tuple):
                covariates[key] = {name: each for name, each in table if find_term(name, terms)}
        return Model(**self.model_dump() | {"covariates": covariates})

    def with_structure(self, name: str) -> "Model":
        """The model with one of its alternative latent structures.

        Parameters
        ----------
        name
            One of those in `structures`, such as "ou + iid".

        Examples
        --------
        >>> model = bm.Model("y ~ ou(t) + rw1(t)", structures={"ou": 1, "rw1": 1})
        >>> model.with_structure("ou") == bm.Model("y ~ ou(t)")
        True
        """
        listed = dict(self.structures) or {spell("+".join(map(_label, self.latent)) or _NONE): 1.0}
        try:
            chosen = spell(name)
        except ValueError as error:
            raise InputError(f"structure: {error}") from None
        if chosen not in listed:
            raise InputError(f"the model has no structure {chosen!r}; {suggest(chosen, listed)}")
        latent = [table.model_dump() for table in self.latent if _label(table) in parts_of(chosen)]
        return Model(**self.model_dump() | {"structures": {}, "latent": latent})

    def __repr__(self) -> str:
        tables = ", ".join(f"{name}={table!r}" for name, table in self.model_dump().items())
        return f"Model({tables})"

    __str__ = __repr__


def components(model: Model) -> tuple[Component, ...]:
    """In the order of their hyperparameters."""
    return model.response, model.covariates, *model.latent


def structured(model: Model) -> tuple[Term, ...]:
    """All terms but `Model.iid`. They come first."""
    return model.latent[: len(model.latent) - bool(model.iid)]


def is_sum(model: Model) -> bool:
    """Whether it has several terms beside `Model.iid`."""
    return len(structured(model)) > 1


def rows_of(model: Model, part: Component | None) -> range:
    """Where its hyperparameters stand among the model's."""
    for each, rows in zip(components(model), _listed(model)[1], strict=True):
        if each is part:
            return rows
    return range(0)


_Result = TypeVar("_Result")


def once_a_model(function: Callable[[Model], _Result]) -> Callable[[Model], _Result]:
    """Remember its result while that very model lives. Hashing one takes too long for a cache."""
    results: dict[int, _Result] = {}

    @wraps(function)
    def remembered(model: Model) -> _Result:
        if id(model) not in results:
            results[id(model)] = function(model)
            weakref.finalize(model, results.pop, id(model), None)
        return results[id(model)]

    return remembered


@once_a_model
def _listed(model: Model) -> tuple[tuple[Hyperparameter, ...], list[range]]:
    """All hyperparameters, and the rows of each component's."""
    own = [part.hyperparameters() for part in components(model)]
    ends = pairwise(accumulate(map(len, own), initial=0))
    return tuple(chain.from_iterable(own)), [range(*each) for each in ends]


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise cannot("read", path, error) from None
    way_out = "give the model (TOML) first and the data second"
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"{path} is over {MAX_FILE_BYTES // 1024} kB, so not a model; {way_out}")
    try:
        return raw.decode(detect_encoding(raw + b"\n" * 2))
    except UnicodeError:
        raise InputError(f"{path} is not text, so not a model; {way_out}") from None


def _section(header: str, table: dict[str, Any]) -> str:
    return "\n".join([header, *(f"{key} = {_inline(value)}" for key, value in table.items()), ""])


def _inline(value: Any) -> str:
    """A value on one line. Left to itself, tomli-w gives each prior a table of its own."""
    if isinstance(value, dict):
        keys = (tomli_w.dumps({key: 0}).removesuffix(" = 0\n") for key in value)
        pairs = (f"{key} = {_inline(item)}" for key, item in zip(keys, value.values(), strict=True))
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")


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
