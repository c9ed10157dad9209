"""The links of a probability p = 1 - q.

Each function of eta gives six values: log p, log q, the slope of log p, minus the slope of log q,
and minus the second derivative of each. All hold their digits far into both tails.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesmeth.families.special import mills_ratio

# Beyond this a probability is 0 or 1 for every purpose, and its products would be denormal.
SATURATED = 200.0
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
Logs = Callable[[Any], tuple[Any, ...]]


def _logit(eta: Any) -> tuple[Any, ...]:
    odds = np.exp(np.maximum(-np.abs(eta), -SATURATED))
    shared, larger = np.log1p(odds), 1.0 / (1.0 + odds)
    p, q = np.where(eta < 0, odds * larger, larger), np.where(eta < 0, larger, odds * larger)
    return np.minimum(eta, 0.0) - shared, np.minimum(-eta, 0.0) - shared, q, p, p * q, p * q


def _probit(eta: Any) -> tuple[Any, ...]:
    x = np.minimum(np.abs(eta), 1e4)
    ratio, log_density = mills_ratio(x), -0.5 * x * x - _LOG_ROOT_TWO_PI
    density = np.exp(np.maximum(log_density, -SATURATED))
    # Of the smaller probability, and of the larger.
    logs = log_density + np.log(ratio), np.log1p(-density * ratio)
    slopes = 1.0 / ratio, density / (1.0 - density * ratio)
    bends = slopes[0] * (slopes[0] - x), slopes[1] * (slopes[1] + x)
    return _in_order(eta, logs) + _in_order(eta, slopes) + _in_order(eta, bends)


def _in_order(eta: Any, pair: tuple[Any, Any]) -> tuple[Any, Any]:
    return np.where(eta < 0, pair[0], pair[1]), np.where(eta < 0, pair[1], pair[0])


def _cloglog(eta: Any) -> tuple[Any, ...]:
    rate = np.exp(np.minimum(np.maximum(eta, -SATURATED), SATURATED))
    held = np.minimum(rate, SATURATED)
    p = -np.expm1(-held)
    slope = held * np.exp(-held) / p
    bend = np.where(held < 1e-5, 0.5 * held, slope * (slope + held - 1.0))
    return np.log(p) + np.minimum(eta + SATURATED, 0.0), -rate, slope, rate, bend, rate


def _expit(eta: Any) -> Any:
    return 1.0 / (1.0 + np.exp(np.minimum(-eta, 700.0)))


def _inverse(logs: Logs) -> Callable[[Any], Any]:
    def inverse_link(eta: Any) -> Any:
        return np.exp(logs(eta)[0])

    return inverse_link


class Link(NamedTuple):
    logs: Logs
    function: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    # The most that minus the second derivative of one trial's expected log likelihood can be.
    information: float
    # log p and log q again: in PyTensor, which comes first, and in Stan.
    symbolic: Callable[[Any, Any], tuple[Any, Any]]
    stan: tuple[str, str]


def _log_normal_tail(pt: Any, x: Any) -> Any:
    return pt.log(pt.maximum(pt.erfc(x * np.float64(0.5**0.5)) / 2, 1e-300))


LINKS = {
    "logit": Link(
        _logit,
        special.logit,
        _expit,
        0.25,
        lambda pt, eta: (-pt.softplus(-eta), -pt.softplus(eta)),
        ("log_inv_logit(eta)", "log1m_inv_logit(eta)"),
    ),
    "probit": Link(
        _probit,
        special.ndtri,
        _inverse(_probit),
        0.64,
        lambda pt, eta: (_log_normal_tail(pt, -eta), _log_normal_tail(pt, eta)),
        ("log(erfc(-eta / sqrt(2)) / 2 + 1e-300)", "log(erfc(eta / sqrt(2)) / 2 + 1e-300)"),
    ),
    "cloglog": Link(
        _cloglog,
        lambda p: special.xlogy(1, -special.log1p(-p)),
        _inverse(_cloglog),
        0.65,
        lambda pt, eta: (pt.log1mexp(-pt.exp(eta)), -pt.exp(eta)),
        ("log1m_exp(-exp(eta))", "-exp(eta)"),
    ),
}
