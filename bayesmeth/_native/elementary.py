"""exp and log on lanes, to about one part in 1e13. The C library has no portable vector forms."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from bayesmeth._native.jit import inline
from bayesmeth._native.lanes import (
    at_least,
    at_most,
    exponent_field,
    if_less,
    low_bits_as_exponent,
    mantissa,
)

_LOG2 = math.log(2)
# Adding this rounds to an integer, and leaves it, with the exponent's bias, in the low bits.
_ROUNDER = 1.5 * 2**52 + 1023
_EXP = tuple(
    Chebyshev.interpolate(np.exp, 9, (-_LOG2 / 2, _LOG2 / 2)).convert(kind=Polynomial).coef.tolist()
)
_ATANH = tuple(2 / (2 * k + 1) for k in range(10))


@inline
def exp(x: Any) -> Any:
    """The argument is clamped to [-700, 700]."""
    return exp_in_range(at_most(at_least(x, -700.0), 700.0))


@inline
def exp_in_range(x: Any) -> Any:
    """2^k exp(r) with |r| <= log(2) / 2, for |x| <= 700."""
    rounded = x * (1 / _LOG2) + _ROUNDER
    r = x - (rounded - _ROUNDER) * _LOG2
    # The even and the odd powers apart: short chains of dependence keep the vector units full.
    c, r2 = _EXP, r * r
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
    middle = c[4] + c[5] * z + z2 * (c[6] + c[7] * z)
    return s * (low + z4 * (middle + z4 * (c[8] + c[9] * z)))


@inline
def log(x: Any) -> Any:
    """NaN unless x is positive and finite."""
    m = mantissa(x)
    k = exponent_field(x) - if_less(math.sqrt(2), m, 1022.0, 1023.0)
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
