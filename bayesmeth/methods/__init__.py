"""The methods, by the name that `--method` gives them."""

from collections.abc import Iterable

from bayesmeth._arguments import one_of
from bayesmeth.methods.base import Method
from bayesmeth.methods.ep import EP
from bayesmeth.methods.exact import Exact
from bayesmeth.methods.harmonic_mean import HarmonicMean
from bayesmeth.methods.laplace import Laplace
from bayesmeth.methods.nuts import PyMC, Stan

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        Laplace(),
        EP(),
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


def libraries_of(methods: Iterable[Method]) -> tuple[str, ...]:
    return tuple(name for method in methods for name in method.libraries)
