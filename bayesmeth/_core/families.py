"""Log likelihoods of the linear predictor eta, and their derivatives. All are concave in eta."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from bayesmeth._core.elementary import exp, exp_in_range, log, log1p_unit
from bayesmeth._core.jit import inline
from bayesmeth._core.lanes import absolute, at_least, if_less, is_single

BINOMIAL, POISSON, GAUSSIAN = range(3)
_CODES = {"binomial": BINOMIAL, "poisson": POISSON, "gaussian": GAUSSIAN}
# Beyond this a probability is 0 or 1 for every purpose, and its products would be denormal.
_SATURATED = 200.0


class Observations(NamedTuple):
    """The response at each site. A site of size 0 is carried along without data."""

    family: int
    value: np.ndarray
    size: np.ndarray
    start: np.ndarray  # a first guess at eta
    # The likelihood is flat below `low_tail` and above `high_tail`: eta may leap there safely.
    low_tail: np.ndarray
    high_tail: np.ndarray
    constant: float  # the terms of the log likelihood that hold no parameter


def observations(family: str, value: np.ndarray, size: np.ndarray) -> Observations:
    code, seen = _CODES[family], size > 0
    if code == BINOMIAL:
        start = np.log((value + 0.5) / (size - value + 0.5))
        constant = gammaln(size + 1) - gammaln(value + 1) - gammaln(size - value + 1)
        low = np.where(value == 0, start - 1, -np.inf)
        high = np.where(value == size, start + 1, np.inf)
        low[value == size], high[value == 0] = np.inf, -np.inf
        # Newton's method walks down a tail one unit a step, so it gets a head start.
        start += 2.0 * ((value == size).astype(float) - (value == 0))
    elif code == POISSON:
        log_size = np.log(np.where(seen, size, 1))
        start = np.log(value + 0.5) - log_size
        constant = value * log_size - gammaln(value + 1)
        low = np.where(seen, np.where(value == 0, start - 1, -np.inf), np.inf)
        high = np.where(value == 0, -np.inf, np.inf)
    else:
        start, constant = value.copy(), -0.5 * np.log(2 * np.pi) * size
        low, high = np.full(len(value), np.inf), np.full(len(value), -np.inf)
    return Observations(code, value, size, start, low, high, float(constant.sum()))


@inline
def exponential(family: int, eta: Any) -> Any:
    """The costly part of the two functions below: the odds of the rarer outcome, or the rate."""
    if family == BINOMIAL:
        return exp_in_range(at_least(0.0 - absolute(eta), -30.0 if is_single(eta) else -_SATURATED))
    return exp(at_least(eta, -_SATURATED))


@inline
def derivatives(family: int, y: float, n: float, precision: Any, eta: Any) -> tuple[Any, Any]:
    """The slope of the log likelihood, and its negative curvature."""
    return derivatives_from(family, y, n, precision, eta, exponential(family, eta))


@inline
def derivatives_from(
    family: int, y: float, n: float, precision: Any, eta: Any, power: Any
) -> tuple[Any, Any]:
    if family == BINOMIAL:
        larger = 1.0 / (1.0 + power)
        rarer = n * power * larger
        return if_less(eta, 0.0, y - rarer, rarer + (y - n)), rarer * larger
    if family == POISSON:
        return y - n * power, n * power
    return n * precision * (y - eta), n * precision


@inline
def log_likelihood(family: int, y: float, n: float, precision: Any, eta: Any) -> Any:
    """Without the constant of `Observations`."""
    return log_likelihood_from(family, y, n, precision, eta, exponential(family, eta))


@inline
def log_likelihood_from(
    family: int, y: float, n: float, precision: Any, eta: Any, power: Any
) -> Any:
    if family == BINOMIAL:
        return if_less(eta, 0.0, y, y - n) * eta - n * log1p_unit(power)
    if family == POISSON:
        return y * eta - n * power
    return 0.5 * n * (log(precision) - precision * (y - eta) * (y - eta))
