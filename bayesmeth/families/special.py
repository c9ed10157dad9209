"""Special functions in the plain NumPy that the core can compile. They hold to about 1e-11."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

_SHIFT = 10  # from here on, five terms of Stirling's series are enough
_KNEE = 5.0


def _scaled_mills_ratio(t: np.ndarray) -> np.ndarray:
    x = _KNEE * (1 + t) / (1 - t)
    return (x + _KNEE) * math.sqrt(math.pi / 2) * erfcx(x / math.sqrt(2))


_FITTED = Chebyshev.interpolate(_scaled_mills_ratio, 21).convert(kind=Polynomial)
_MILLS = tuple(float(each) for each in _FITTED.coef[::-1])


def mills_ratio(x: Any) -> Any:
    """The normal distribution's tail beyond x >= 0, over its density at x."""
    scale = 1.0 / (x + _KNEE)
    t, total = (x - _KNEE) * scale, np.zeros_like(x)
    for coefficient in _MILLS:
        total = total * t + coefficient
    return total * scale


def log_rising(x: Any, n: Any) -> Any:
    """log Gamma(x + n) - log Gamma(x), in a form that does not cancel where x is large."""
    ratio, low = np.zeros_like(x) + 1.0, x + _SHIFT
    for k in range(_SHIFT):
        ratio = ratio * ((x + k) / (x + k + n))
    high = low + n
    leading = (low - 0.5) * np.log1p(n / low) + n * (np.log(high) - 1.0)
    return leading + _stirling(1.0 / high)[0] - _stirling(1.0 / low)[0] + np.log(ratio)


def log_rising_slopes(x: Any, n: Any) -> tuple[Any, Any]:
    """The first and the second derivative of `log_rising` in log x."""
    low, high = 1.0 / (x + _SHIFT), 1.0 / (x + _SHIFT + n)
    at_low, at_high = _stirling(low), _stirling(high)
    first = x * (np.log1p(n * low) + 0.5 * n * low * high + at_high[1] - at_low[1])
    squares = x * x * (n * low * high * (1.0 + 0.5 * (low + high)) + at_low[2] - at_high[2])
    for k in range(_SHIFT):
        near, far = x / (x + k), 1.0 / (x + k + n)
        step = n * near * far
        first, squares = first + step, squares + step * (near + x * far)
    return first, first - squares


def _stirling(u: Any) -> tuple[Any, Any, Any]:
    """At x = 1 / u: the series that ends Stirling's formula, and its first two derivatives."""
    v = u * u
    return (
        u * (1 / 12 - v * (1 / 360 - v * (1 / 1260 - v * (1 / 1680 - v * (1 / 1188))))),
        -v * (1 / 12 - v * (1 / 120 - v * (1 / 252 - v * (1 / 240 - v * (1 / 132))))),
        u * v * (1 / 6 - v * (1 / 30 - v * (1 / 42 - v * (1 / 30 - v * (5 / 66))))),
    )
