"""exp and log on lanes, to about one part in 1e15. The C library has no portable vector forms."""

import math
from typing import Any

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
# log 2 in two parts, the first short enough that its product with an exponent is exact.
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds to an integer, and leaves it, with the exponent's bias, in the low bits.
_ROUNDER = 1.5 * 2**52 + 1023
_EXP = tuple(1 / math.factorial(k) for k in range(13))
_ATANH = tuple(2 / (2 * k + 1) for k in range(10))


@inline
def exp(x: Any) -> Any:
    """2^k exp(r) with |r| <= log(2) / 2. The argument is clamped to [-700, 700]."""
    x = at_most(at_least(x, -700.0), 700.0)
    rounded = x * (1 / _LOG2) + _ROUNDER
    k = rounded - _ROUNDER
    r = x - k * _LOG2_HIGH - k * _LOG2_LOW
    # Estrin's scheme: short chains of dependence keep the vector units full.
    c, r2 = _EXP, r * r
    r4 = r2 * r2
    low = c[0] + c[1] * r + r2 * (c[2] + c[3] * r)
    middle = c[4] + c[5] * r + r2 * (c[6] + c[7] * r)
    high = c[8] + c[9] * r + r2 * (c[10] + c[11] * r) + r4 * c[12]
    return (low + r4 * (middle + r4 * high)) * low_bits_as_exponent(rounded)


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
