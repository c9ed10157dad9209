"""The methods, by the name that `--method` gives them."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from bayesmeth._arguments import one_of
from bayesmeth._errors import InputError
from bayesmeth.methods.base import Method
from bayesmeth.methods.ep import EP, CorrectedEP
from bayesmeth.methods.exact import Exact
from bayesmeth.methods.harmonic_mean import HarmonicMean
from bayesmeth.methods.laplace import Laplace
from bayesmeth.methods.nuts import PyMC, Stan

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        Laplace(),
        EP(),
        CorrectedEP(),
        Exact(),
        PyMC(),
        Stan(),
        HarmonicMean(),
    )
}
COMPARED = ("laplace", "ep", "exact", "pymc", "stan", "harmonic-mean")  # by default


def method_names(having: str | None = None) -> tuple[str, ...]:
    """Of all methods, or of those whose attribute `having` is true."""
    return tuple(name for name, each in METHODS.items() if not having or getattr(each, having))


def as_method(method: str | Method, having: str | None = None) -> Method:
    """A Method as it is, or the one of that name among `method_names(having)`."""
    if isinstance(method, Method):
        return method
    one_of("method", method, method_names(having))
    return METHODS[method]


class Variant(NamedTuple):
    """What a label such as "laplace:ccd" stands for: a method, and fields of its Options."""

    method: Method
    keywords: dict[str, Any]


def as_labels(methods: Iterable[str], having: str | None = None) -> list[str]:
    """From a list, or from text with commas."""
    given = methods.split(",") if isinstance(methods, str) else methods
    if not isinstance(given, Iterable) or not (labels := [str(each).strip() for each in given]):
        raise InputError(f"methods must list one or more of {', '.join(method_names(having))}")
    return labels


def as_variants(methods: Iterable[str], *, posterior: bool = False) -> dict[str, Variant]:
    """By label. After a colon comes a rule of integration or, for a `posterior`, a strategy."""
    having, variants = "has_posterior" if posterior else None, {}
    for label in as_labels(methods, having):
        name, colon, choice = label.partition(":")
        method, keywords = as_method(name, having), {}
        if colon:
            if not method.integrations:
                *others, last = method_names("integrations")
                listed = f"{', '.join(others)} and {last}"
                raise InputError(f"only {listed} take a rule of integration; write {name}")
            choices = method.integrations + (method.strategies if posterior else ())
            one_of(f"variant of {name}" if posterior else "integration", choice, choices)
            keywords = {"strategy" if choice in method.strategies else "integration": choice}
        variants[label] = Variant(method, keywords)
    return variants


def libraries_of(variants: Mapping[str, Variant]) -> tuple[str, ...]:
    return tuple(name for method, _ in variants.values() for name in method.libraries)
