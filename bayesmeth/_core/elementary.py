"""NumPy's functions on lanes, and the compiling of a family's or a term's NumPy code with them.

exp and log hold to 1e-13, or 1e-6 in single precision. C has no portable vector forms.
"""

import hashlib
import inspect
import math
import os
from functools import cache
from pathlib import Path
from types import CellType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, ClassVar

import numpy as np
from numba import njit
from numba.core import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)
from numpy.polynomial import Chebyshev, Polynomial

from bayesmeth._core.jit import inline
from bayesmeth._core.lanes import (
    MOST_HYPERPARAMETERS,
    absolute,
    any_of,
    binary_exponent,
    is_single,
    lanes,
    low_bits_as_exponent,
    mantissa,
    maximum,
    minimum,
    spread_like,
    sqrt,
    theta_vector,
    where,
)
from bayesmeth._errors import InputError


def _exp_polynomial(degree: int) -> tuple[float, ...]:
    fitted = Chebyshev.interpolate(np.exp, degree, (-_LOG2 / 2, _LOG2 / 2))
    return tuple(float(each) for each in fitted.convert(kind=Polynomial).coef)


_LOG2 = math.log(2)
# Adding this rounds to an integer, and leaves it, with the exponent's bias, in the low bits.
_ROUNDER, _SINGLE_ROUNDER = 1.5 * 2**52 + 1023, 1.5 * 2**23 + 127
_EXP, _SINGLE_EXP = _exp_polynomial(9), _exp_polynomial(5)
_ATANH = tuple(2 / (2 * k + 1) for k in range(10))


@inline
def exp(x: Any) -> Any:
    """2^k exp(r) with |r| <= log(2) / 2. The argument is clamped, to keep products normal."""
    x = minimum(maximum(x, -30.0), 80.0) if is_single(x) else minimum(maximum(x, -700.0), 700.0)
    rounder = _SINGLE_ROUNDER if is_single(x) else _ROUNDER
    rounded = x * (1 / _LOG2) + rounder
    r = x - (rounded - rounder) * _LOG2
    # The even and the odd powers apart: short chains of dependence keep the vector units full.
    c, s, r2 = _EXP, _SINGLE_EXP, r * r
    if is_single(x):
        even, odd = s[0] + r2 * (s[2] + r2 * s[4]), s[1] + r2 * (s[3] + r2 * s[5])
    else:
        even = c[0] + r2 * (c[2] + r2 * (c[4] + r2 * (c[6] + r2 * c[8])))
        odd = c[1] + r2 * (c[3] + r2 * (c[5] + r2 * (c[7] + r2 * c[9])))
    return (even + r * odd) * low_bits_as_exponent(rounded)


@inline
def _log_ratio(s: Any) -> Any:
    """log((1 + s) / (1 - s)) for |s| <= 0.172."""
    c, z = _ATANH, s * s
    z2 = z * z
    z4 = z2 * z2
    low = c[0] + c[1] * z + z2 * (c[2] + c[3] * z)
    if is_single(s):
        return s * low
    middle = c[4] + c[5] * z + z2 * (c[6] + c[7] * z)
    return s * (low + z4 * (middle + z4 * (c[8] + c[9] * z)))


@inline
def log(x: Any) -> Any:
    """NaN unless x is positive and finite."""
    m = mantissa(x)
    k = binary_exponent(x) + where(math.sqrt(2) < m, 1.0, 0.0)
    m = where(math.sqrt(2) < m, 0.5 * m, m)
    return k * _LOG2 + _log_ratio((m - 1.0) / (m + 1.0)) + where(x > 0.0, 0.0 * x, math.nan)


@inline
def _log1p_unit(x: Any) -> Any:
    """log(1 + x) for x in [0, 1], with full relative accuracy near 0."""
    edge = math.sqrt(2) - 1
    s = where(edge < x, x - 1.0, x) / (x + where(edge < x, 3.0, 2.0))
    return _log_ratio(s) + where(edge < x, _LOG2, 0.0)


@inline
def logaddexp(a: Any, b: Any) -> Any:
    return maximum(b, a) + _log1p_unit(exp(-absolute(a - b)))


@inline
def log1p(x: Any) -> Any:
    return where(absolute(x) < 0.25, _log_ratio(x / (2.0 + x)), log(1.0 + x))


@inline
def expm1(x: Any) -> Any:
    series = x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120)))))
    return where(absolute(x) < 3e-3, series, exp(x) - 1.0)


@inline
def zeros_like(x: Any) -> Any:
    return spread_like(x, 0.0)


@inline
def _itself(number: float) -> float:
    """The largest of y or of n, which in a kernel are one site's."""
    return number


@njit(inline="always")  # so that the registers belong to its caller
def own_theta(theta: np.ndarray, start: int, stop: int) -> Any:
    """Some rows, padded with zeros, in registers: what depends on them alone then leaves a loop."""
    own = theta_vector(lanes(theta))
    for k in range(MOST_HYPERPARAMETERS):
        if start + k < stop:
            own[k] = lanes(theta)[start + k]
    return own


# What stands for `np` in the functions of a family or a term.
_NUMPY = ModuleType("numpy_on_lanes")
vars(_NUMPY).update(abs=absolute, any=any_of, max=_itself, pi=math.pi, inf=math.inf)
vars(_NUMPY).update(exp=exp, expm1=expm1, log=log, log1p=log1p, logaddexp=logaddexp, sqrt=sqrt)
vars(_NUMPY).update(maximum=maximum, minimum=minimum, where=where, zeros_like=zeros_like)


@cache
def on_lanes(function: FunctionType) -> Any:
    """A NumPy function, and the plain functions that it calls, as a piece of a kernel."""

    def compilable(value: Any) -> Any:
        return _NUMPY if value is np else on_lanes(value) if type(value) is FunctionType else value

    scope = dict(function.__globals__)
    scope |= {name: compilable(scope[name]) for name in function.__code__.co_names if name in scope}
    cells = tuple(CellType(compilable(each.cell_contents)) for each in function.__closure__ or ())
    return inline(FunctionType(function.__code__, scope, function.__name__, None, cells))


class StaticMethods(types.Dummy):
    """To the compiler, a class whose static methods a kernel may call. It has no value at run
    time, so a call by address leaves it out."""

    components: ClassVar[dict[str, Any]] = {}


def maths(component: Any) -> Any:
    """A family or a term, as the first argument of a kernel."""
    own: Any = type(component)
    handle = _handle(own, component.variant)
    if (name := handle._numba_type_.name) not in StaticMethods.components:
        if (count := len(component.hyperparameters())) > MOST_HYPERPARAMETERS:
            raise InputError(
                f"the class {own.__name__} has {count} hyperparameters, and compiled code takes "
                f"at most {MOST_HYPERPARAMETERS}; write the others into its functions"
            )
        StaticMethods.components[name] = component
    return handle


@cache
def _handle(own: Any, variant: str) -> SimpleNamespace:
    """Machine code is cached under this name, so it holds a digest of the class's sources: for one
    of ours, all files of its folder."""
    digest = hashlib.sha256(variant.encode())
    for each in own.__mro__:
        if each is own or any(isinstance(member, staticmethod) for member in vars(each).values()):
            try:
                path, is_ours = (
                    Path(inspect.getfile(each)),
                    each.__module__.startswith("bayesmeth."),
                )
                for source in sorted(path.parent.glob("*.py")) if is_ours else [path]:
                    digest.update(source.read_bytes())
            except (OSError, TypeError):  # defined in a notebook
                digest.update(os.urandom(16))
    name = f"{own.__qualname__}_{digest.hexdigest()[:16]}"
    return SimpleNamespace(_numba_type_=StaticMethods(name))


@register_model(StaticMethods)
class _NoValue(models.StructModel):
    def __init__(self, manager: Any, kind: StaticMethods) -> None:
        super().__init__(manager, kind, [])


@unbox(StaticMethods)
def _unbox(kind: StaticMethods, value: Any, unboxing: Any) -> Any:
    return NativeValue(unboxing.context.get_constant_null(kind))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = StaticMethods

    def generic_resolve(self, kind: StaticMethods, name: str) -> Any:
        return types.Dispatcher(on_lanes(getattr(kind.components[kind.name], name)))


lower_getattr_generic(StaticMethods)(lambda context, *_: context.get_dummy_value())
