"""The tables of a model file, and the messages that name a bad key."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from numbers import Integral
from typing import Annotated, Any, ClassVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_serializer,
    model_validator,
)

from bayesmeth._errors import suggest
from bayesmeth.model import priors
from bayesmeth.model.formula import FormulaTerm, find_term, parse_formula
from bayesmeth.model.priors import BetaPrior, Hyperparameter, Prior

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

    def __init__(self, key: str | int | KeyPath, problem: str) -> None:
        super().__init__(problem)
        self.path = key if isinstance(key, tuple) else (key,)


def explain(error: ValidationError) -> tuple[KeyPath, str]:
    """The path to the first bad key, and a message that starts with its name."""
    first = error.errors()[0]
    path = tuple(first["loc"])
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, BadKey):
        path = (*path, *cause.path)
    problem = str(cause) if cause else _EXPECTED.get(first["type"], first["msg"])
    name = ".".join(part for part in path if isinstance(part, str))
    if first["type"] == "missing" and name == "response.value":
        problem = 'missing; name the column of observations, as in value = "y"'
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


# The tables of a model file: [response], [covariates] and [[latent]].

DEFAULT_INCLUSION, DEFAULT_PRECISION = 0.5, 0.001
DEFAULT_LEAVES, MOST_LEAVES = 4, 6


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"expected a name in quotes, got {value!r:.60}")
    return value


def distinct_names(value: Any) -> tuple[str, ...]:
    listed = value if isinstance(value, list | tuple) else [value]
    return tuple(dict.fromkeys(_text(name) for name in listed))


def whole_count(value: Any) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"expected a whole number, 1 or more, got {value!r:.60}")
    return int(value)


def _leaf_count(value: Any) -> int:
    if not 2 <= (count := whole_count(value)) <= MOST_LEAVES:
        raise ValueError(f"expected 2 to {MOST_LEAVES}, got {count}")
    return count


def _heredity(value: Any) -> str:
    if (value := priors.keyword(value)) not in ("strong", "weak"):
        raise ValueError(f'expected "strong" or "weak", got {value!r:.60}; leave it out for none')
    return str(value)


def _intercept(value: Any) -> tuple[float, float]:
    """Its prior's mean and precision."""
    keys = {priors.keyword(k): v for k, v in value.items()} if isinstance(value, Mapping) else {}
    if keys.keys() - {"mean"} == {"precision"}:
        return priors.finite(keys.get("mean", 0.0)), priors.positive(keys["precision"])
    if priors.keyword(value) != "flat":
        forms = '"flat" or { precision = 0.01 }, which may have a mean'
        raise ValueError(f"expected {forms}, got {value!r:.60}")
    return 0.0, 0.0


def _flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"expected true or false, got {value!r:.60}")
    return value


def _write_by_term(value: Any) -> Any:
    return dict(value) if isinstance(value, tuple) else priors.write_precision(value)


def _write_inclusion(inclusion: Any) -> Any:
    if isinstance(inclusion, BetaPrior):
        return {"beta": [inclusion.a, inclusion.b]}
    return dict(inclusion) if isinstance(inclusion, tuple) else inclusion


def _as_list(values: Any) -> Any:
    return list(values)


Column = Annotated[str, PlainValidator(_text)]
Names = Annotated[tuple[str, ...], PlainValidator(distinct_names), PlainSerializer(_as_list)]
Count = Annotated[int, PlainValidator(whole_count)]
Flag = Annotated[bool, PlainValidator(_flag)]
ByTerm = tuple[tuple[str, float], ...]


class Table(BaseModel):
    """A frozen table that refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    FIRST_KEYS: ClassVar[tuple[str, ...]] = ()  # as it is written
    # Written only where they differ from their defaults. A checkpoint holds its model as text, so
    # every key that is added after a release belongs here, unless its default is None or empty.
    RARE_KEYS: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def key_order(cls) -> list[str]:
        return list(dict.fromkeys([*cls.FIRST_KEYS, *cls.model_fields]))

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        # A default that is written as in a file, such as a prior, is read as one.
        written = {k: f.default for k, f in cls.model_fields.items() if isinstance(f.default, dict)}
        return cls._complete(written | _folded(data, cls.key_order()))

    @classmethod
    def _complete(cls, data: dict[str, Any]) -> dict[str, Any]:
        """Fill in the keys that depend on other keys."""
        return data

    @model_serializer(mode="wrap")
    def _keys_in_use(self, serialize: Any) -> Any:
        values = serialize(self)
        for key in self.RARE_KEYS:
            if getattr(self, key) == self.default_of(key):
                values.pop(key, None)
        return {k: values[k] for k in self.key_order() if values.get(k) not in (None, [], (), {})}

    def default_of(self, key: str) -> Any:
        return type(self).model_fields[key].default


def _folded(given: Mapping[Any, Any], known: Collection[str]) -> dict[str, Any]:
    data = {}
    for key, value in given.items():
        if priors.keyword(key) not in known:
            raise BadKey(key, f"unknown key; {suggest(str(key), known)}")
        if priors.keyword(key) in data:
            raise BadKey(key, "given twice; keep one")
        data[priors.keyword(key)] = value
    return data


def registered(switch: str, classes: Mapping[str, type[Table]]) -> BeforeValidator:
    """Reads a table as the class that its key `switch` names."""

    def read(data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        data = _folded(data, {key: 0 for each in classes.values() for key in each.key_order()})
        name = data[switch] = priors.keyword(data.get(switch))
        if not isinstance(name, str) or name not in classes:
            problem = "missing" if name is None else f"unknown value {name!r:.60}"
            raise BadKey(switch, f"{problem}; {suggest(str(name or ''), classes)}")
        keys = classes[name].key_order()
        for key in data:
            if key not in keys:
                takes = ", ".join(each for each in keys if each != switch)
                raise BadKey(key, f"not a key of {name}, which takes {takes}; remove it")
        return classes[name].model_validate(data)

    return BeforeValidator(read)


class Component(Table):
    """A part of a model that may have hyperparameters: the family, the covariates or a term."""

    @property
    def prefix(self) -> str:
        """What the names of its hyperparameters start with."""
        raise NotImplementedError

    @property
    def variant(self) -> str:
        """Which functions it has, where its keys choose among several sets of them."""
        return ""

    def hyperparameters(self) -> list[Hyperparameter]:
        """By default, one for each key of the type `Parameter`."""
        return [
            priors.hyperparameter(f"{self.prefix}.{key}", getattr(self, key))
            for key, field in type(self).model_fields.items()
            if priors.READS_A_PARAMETER in field.metadata
        ]

    def initial_points(self, gap: float, variance: float) -> list[tuple[float, ...]]:
        """Internal values of its hyperparameters from which to look for modes, the likeliest first.

        `gap` is the usual distance between sites, and `variance` that of the linear predictor.
        """
        return [self.at_prior_modes()]

    def at_prior_modes(self, *first: float) -> tuple[float, ...]:
        """An initial point that starts with these values."""
        rest = self.hyperparameters()[len(first) :]
        return *first, *(h.distribution.mode if h.distribution else 0.0 for h in rest)


def internal_values(component: Component, named: Mapping[str, Any]) -> list[Any]:
    """Its theta, from the natural values of at least its free hyperparameters."""
    return [h.internal(named.get(h.name, h.fixed)) for h in component.hyperparameters()]


class Covariates(Component):
    """The formula and its priors. `intercept` holds a precision, which is 0 if flat."""

    formula: Column = "1"
    offset: Column | None = None  # or an expression
    mean: Annotated[float | ByTerm, PlainSerializer(_write_by_term)] = 0.0
    precision: Annotated[Any, PlainSerializer(_write_by_term)] = DEFAULT_PRECISION
    intercept: float = 0.0
    intercept_mean: float = 0.0  # written within `intercept`
    inclusion: Annotated[
        float | BetaPrior | tuple[tuple[str, float], ...], PlainSerializer(_write_inclusion)
    ] = DEFAULT_INCLUSION
    always: Names = ()
    max_terms: Count | None = None
    heredity: Annotated[str, PlainValidator(_heredity)] | None = None
    max_leaves: Annotated[int, PlainValidator(_leaf_count)] | None = None

    RARE_KEYS = ("mean",)

    @classmethod
    def key_order(cls) -> list[str]:
        return [key for key in super().key_order() if key != "intercept_mean"]

    @classmethod
    def _complete(cls, data: dict[str, Any]) -> dict[str, Any]:
        try:
            data["intercept_mean"], data["intercept"] = _intercept(data.get("intercept", "flat"))
        except ValueError as error:
            raise BadKey("intercept", str(error)) from None
        return data

    @field_serializer("intercept")
    def _write_intercept(self, precision: float) -> Any:
        mean = {"mean": self.intercept_mean} if self.intercept_mean else {}
        return mean | {"precision": precision} if precision else "flat"

    @field_validator("mean", mode="plain")
    @classmethod
    def _means(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, Mapping):
            return _by_term(value, priors.finite, info) or 0.0
        return priors.finite(value)

    @field_validator("precision", mode="before")
    @classmethod
    def _precisions(cls, value: Any, info: ValidationInfo) -> float | Prior | ByTerm:
        terms = parse_formula(info.data.get("formula", "1"))
        if isinstance(value, Mapping) and (len(value) != 1 or _is_entry(value, terms)):
            return _by_term(value, priors.positive, info) or DEFAULT_PRECISION
        return priors.read_precision(value)

    @field_validator("formula")
    @classmethod
    def _readable(cls, formula: str) -> str:
        parse_formula(formula)
        return formula

    @field_validator("inclusion", mode="before")
    @classmethod
    def _probabilities(cls, value: Any, info: ValidationInfo) -> Any:
        if not isinstance(value, Mapping):
            return priors.probability(value)
        if isinstance(pair := value.get("beta"), list | tuple):  # A term may be called beta.
            if len(value) != 1 or len(pair) != 2:
                raise ValueError("write { beta = [a, b] }, with two numbers and no other key")
            return BetaPrior(*map(priors.positive, pair))
        return _by_term(value, priors.probability, info) or DEFAULT_INCLUSION

    @field_validator("always")
    @classmethod
    def _terms_of_the_formula(cls, names: tuple[str, ...], info: ValidationInfo) -> tuple[str, ...]:
        return tuple(_term_name(name, info) for name in names)

    @model_validator(mode="after")
    def _always_obeys_heredity(self) -> "Covariates":
        kept = all if self.heredity == "strong" else any
        for name, parents in self.parents().items():
            if name in self.always and not kept(parent in self.always for parent in parents):
                needed = (" and " if kept is all else " or ").join(map(repr, parents))
                raise BadKey("always", f"under heredity {name!r} needs {needed}; list that too")
        return self

    @property
    def terms(self) -> tuple[FormulaTerm, ...]:
        return parse_formula(self.formula)

    def inclusion_of(self, term: str) -> float:
        if isinstance(self.inclusion, tuple):
            return dict(self.inclusion).get(term, DEFAULT_INCLUSION)
        if isinstance(self.inclusion, BetaPrior):
            return self.inclusion.a / (self.inclusion.a + self.inclusion.b)
        return self.inclusion

    def parents(self) -> dict[str, list[str]]:
        """Under heredity: for each interaction, the formula's largest terms that it contains."""
        terms = [(term.name, term.key) for term in self.terms] if self.heredity else []
        found = {}
        for name, key in sorted(terms, key=lambda term: len(term[1])):
            inside = {other: part for other, part in terms if part < key}
            if inside:
                parts = inside.values()
                found[name] = [n for n, part in inside.items() if not any(part < p for p in parts)]
        return found

    def hyperparameters(self) -> list[Hyperparameter]:
        shared = 1.0 if isinstance(self.precision, tuple) else self.precision
        return [priors.hyperparameter("covariates.precision", shared)]

    def initial_points(self, gap: float, variance: float) -> list[tuple[float, ...]]:
        return [(-math.log(variance),)]

    def prior_of(self, term: str) -> tuple[float, float]:
        """Each of its coefficients is mean + scale N(0, 1 / the hyperparameter): (mean, scale)."""
        mean = dict(self.mean).get(term, 0.0) if isinstance(self.mean, tuple) else self.mean
        if not isinstance(self.precision, tuple):
            return mean, 1.0
        return mean, dict(self.precision).get(term, DEFAULT_PRECISION) ** -0.5


def _is_entry(table: Mapping[Any, Any], terms: tuple[FormulaTerm, ...]) -> bool:
    """Whether a table's only item gives a term a number, rather than naming a prior."""
    ((key, value),) = table.items()
    is_prior = priors.keyword(key) in priors.PRIORS and not find_term(str(key), terms)
    return not (is_prior or isinstance(value, list | tuple))


def _by_term(
    table: Mapping[Any, Any], read: Callable[[Any], float], info: ValidationInfo
) -> ByTerm:
    return tuple(sorted({_term_name(name, info): read(v) for name, v in table.items()}.items()))


def _term_name(name: Any, info: ValidationInfo) -> str:
    terms = parse_formula(info.data.get("formula", "1"))
    if term := find_term(_text(name), terms):
        return term.name
    hint = suggest(name, [term.name for term in terms])
    raise ValueError(f"{name!r:.60} is not a term of the formula; {hint}")
