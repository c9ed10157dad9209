"""exp and log on lanes, to 1e-13, or 1e-6 in single precision. C has no portable vector forms."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from bayesmeth._core.jit import inline
from bayesmeth._core.lanes import (
    at_least,
    at_most,
    binary_exponent,
    if_less,
    is_single,
    low_bits_as_exponent,
    mantissa,
)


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
    """The argument is clamped to [-700, 700], or [-80, 80] in single precision."""
    limit = 80.0 if is_single(x) else 700.0
    return exp_in_range(at_most(at_least(x, -limit), limit))


@inline
def exp_in_range(x: Any) -> Any:
    """2^k exp(r) with |r| <= log(2) / 2."""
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
    k = binary_exponent(x) + if_less(math.sqrt(2), m, 1.0, 0.0)
    m = if_less(math.sqrt(2), m, 0.5 * m, m)
    return k * _LOG2 + _log_ratio((m - 1.0) / (m + 1.0)) + if_less(0.0, x, 0.0 * x, math.nan)


@inline
def log1p_unit(x: Any) -> Any:
    """log(1 + x) for x in [0, 1], with full relative accuracy near 0."""
    edge = math.sqrt(2) - 1
    s = if_less(edge, x, x - 1.0, x) / (x + if_less(edge, x, 3.0, 2.0))
    return _log_ratio(s) + if_less(edge, x, _LOG2, 0.0)


@inline
def one_minus_exp(x: Any) -> Any:
    """1 - exp(-x) for x >= 0, without cancellation near 0."""
    series = x * (1.0 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120)))))
    return if_less(x, 3e-3, series, 1.0 - exp(0.0 - x))
