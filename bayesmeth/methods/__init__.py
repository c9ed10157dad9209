"""The methods, by the name that `--method` gives them."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, cast

from bayesmeth._arguments import one_of
from bayesmeth._errors import InputError
from bayesmeth.methods.base import Estimator, Method, UsersMethod
from bayesmeth.methods.ep import EP, CorrectedEP
from bayesmeth.methods.exact import Exact
from bayesmeth.methods.general import GENERAL
from bayesmeth.methods.laplace import Laplace
from bayesmeth.methods.nuts import HarmonicMean, PyMC, Stan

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
        *GENERAL,
    )
}
COMPARED = ("laplace", "ep", "exact", "pymc", "stan", "harmonic-mean")  # by default
BENCHMARKED = ("laplace", "ep", "ep-corrected", "exact", "importance")


def method_names(having: str | None = None) -> tuple[str, ...]:
    """Of all methods, or of those whose attribute `having` is true."""
    return tuple(name for name, each in METHODS.items() if not having or getattr(each, having))


def as_method(method: str | Estimator, having: str | None = None) -> Method:
    """A user's estimator as a Method, or the one of that name among `method_names(having)`."""
    if isinstance(method, Method):
        return method
    if not hasattr(method, "estimate"):
        one_of("method", method, method_names(having))
        return METHODS[str(method)]
    name = getattr(method, "name", None)
    if isinstance(method, type):
        raise InputError(f"the method is the class {method.__name__}; give {method.__name__}()")
    if not isinstance(name, str) or not name.strip() or name in METHODS:
        raise InputError(
            f"the estimator {type(method).__name__} has the name {name!r:.60}; set its attribute "
            "`name` to text that no built-in method has"
        )
    if having:
        raise InputError(f"the method {name!r} gives an evidence, and no posterior")
    return UsersMethod(cast(Estimator, method))


def method(name: str) -> Estimator:
    """A built-in method as an object, which follows the protocol of your own.

    Parameters
    ----------
    name
        Any method of `evidence`.

    Examples
    --------
    >>> class Shifted:
    ...     name = "shifted"
    ...     def estimate(self, problem, rng):
    ...         return bm.method("ep").estimate(problem, rng).log_evidence + 1
    >>> found = bm.evidence("toy", pd.DataFrame({"y": [2]}), method=Shifted())
    >>> round(found.log_evidence, 3)
    -6.827
    """
    return as_method(name)


class Variant(NamedTuple):
    """What a label such as "laplace:ccd" stands for: a method, and fields of its Options."""

    method: Method
    keywords: dict[str, Any]


def as_labels(methods: Iterable[Any], having: str | None = None) -> list[Any]:
    """From a list, or from text with commas. An estimator stays as it is."""
    given = methods.split(",") if isinstance(methods, str) else methods
    given = [given] if hasattr(given, "estimate") else given
    listed = list(given) if isinstance(given, Iterable) else []
    if not listed:
        raise InputError(f"methods must list one or more of {', '.join(method_names(having))}")
    return [each if hasattr(each, "estimate") else str(each).strip() for each in listed]


def as_variants(methods: Iterable[Any], *, posterior: bool = False) -> dict[str, Variant]:
    """By label. After a colon comes a rule of integration or, for a `posterior`, a strategy."""
    having, variants = "has_posterior" if posterior else None, dict[str, Variant]()
    for label in as_labels(methods, having):
        if not isinstance(label, str):
            if (method := as_method(label, having)).name in variants:
                raise InputError(f"two methods have the name {method.name!r}; rename one")
            variants[method.name] = Variant(method, {})
            continue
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
