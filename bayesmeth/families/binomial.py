"""y successes in n trials, each with the probability p that a link gives.

With `error_rates` (a, b), a trial is called a success with the probability a + (1 - a - b) p.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
from pydantic import PlainSerializer, PlainValidator
from scipy.special import gammaln

from bayesmeth._errors import suggest
from bayesmeth.families.base import Family, Level, add_node, centre_node
from bayesmeth.families.links import LINKS, SATURATED, Link
from bayesmeth.model.priors import Hyperparameter, finite, hyperparameter, keyword
from bayesmeth.model.tables import BadKey, Column, Count, whole_count

if TYPE_CHECKING:
    from bayesmeth._design.columns import Columns

_TINY = 1e-100  # a probability whose products are not denormal
_NEAR = 40  # within this many nodes of the peak, no factor of `_near_nodes` can overflow


def _link(value: Any) -> str:
    if not isinstance(name := keyword(value), str) or name not in LINKS:
        raise ValueError(f"unknown link {value!r:.60}; {suggest(str(value), LINKS)}")
    return name


def _error_rates(value: Any) -> tuple[float, ...]:
    rates = tuple(map(finite, value)) if isinstance(value, list | tuple) else ()
    if len(rates) != 2 or min(rates) < 0 or sum(rates) >= 1:
        raise ValueError(
            "expected [failed conversion, over-conversion], two probabilities that add up to less "
            f"than 1, got {value!r:.60}"
        )
    return rates if any(rates) else ()


def _trials(value: Any) -> str | int:
    return value if isinstance(value, str) and value.strip() else whole_count(value)


class Functions(NamedTuple):
    """Those static methods of a `Family` that depend on the link and on the error rates."""

    inverse_link: Callable[..., Any]
    log_kernel: Callable[..., Any]
    derivatives: Callable[..., Any]
    sharpness: Callable[..., Any]
    near_nodes: Callable[..., Any] = Family.near_nodes


def _chosen(name: str) -> Any:
    return property(lambda family: getattr(family.functions, name))


def variant_name(link: str, has_errors: bool) -> str:
    return link + " with errors" * has_errors


def stan_logs(link: Link) -> str:
    return f"vector[rows(eta)] log_p = {link.stan[0]};\nvector[rows(eta)] log_q = {link.stan[1]};\n"


def _stan(link: Link, has_errors: bool) -> str:
    errors = (
        "log_p = log(theta[1] + (1 - theta[1] - theta[2]) * exp(log_p));\n"
        "log_q = log(theta[2] + (1 - theta[1] - theta[2]) * exp(log_q));\n"
    )
    total = "return binomial_logit_lpmf(counts[1] | counts[2], log_p - log_q);"
    return stan_logs(link) + errors * has_errors + total


class Binomial(Family):
    successes: Column = "methylated"
    trials: Annotated[Any, PlainValidator(_trials)] | None = None
    failures: Column | None = None
    min_trials: Count = 1
    link: Annotated[str, PlainValidator(_link)] = "logit"
    error_rates: Annotated[
        tuple[float, ...], PlainValidator(_error_rates), PlainSerializer(lambda rates: list(rates))
    ] = ()

    RARE_KEYS = ("link",)

    @classmethod
    def _complete(cls, data: dict[str, Any]) -> dict[str, Any]:
        if data.get("failures") is None:
            return data | {"trials": "total"} if data.get("trials") is None else data
        if data.get("trials") is not None:
            raise BadKey("failures", "it takes the place of trials; keep one")
        return data

    @property
    def variant(self) -> str:
        return variant_name(self.link, bool(self.error_rates))

    @property
    def level(self) -> Level:  # type: ignore[override]
        return Level("methylation", 0, 1, "a probability above 0 and below 1", self.link)

    @property
    def is_concave(self) -> bool:
        return not self.error_rates

    @property
    def has_plateau(self) -> bool:
        return bool(self.error_rates)

    def without_plateau(self) -> Family:
        return self.model_copy(update={"error_rates": ()})

    @property
    def allows_single_precision(self) -> bool:
        return self.functions is _LOGIT

    def hyperparameters(self) -> list[Hyperparameter]:
        """The error rates come last."""
        names = "response.failed_conversion", "response.over_conversion"
        rates = zip(names, self.error_rates, strict=False)
        return super().hyperparameters() + [hyperparameter(*each, "identity") for each in rates]

    @property
    def columns(self) -> tuple[str, ...]:
        other = self.failures or self.trials
        return (self.successes, other) if isinstance(other, str) else (self.successes,)

    def read(self, table: Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        successes = table.counts(self.successes, "response.successes")
        if isinstance(self.trials, int):
            trials = np.full(len(successes), float(self.trials))
            limit, way_out = "trials", "raise it, or name a column of trials"
        else:
            name = self.columns[1]
            trials = table.counts(name, f"response.{'failures' if self.failures else 'trials'}")
            table.refuse_missing(name, np.isnan(trials) & ~np.isnan(successes))
            trials = trials + successes if self.failures else trials
            limit, way_out = repr(name), "the second must count all reads, methylated or not"
        table.refuse(
            successes > trials,
            lambda row: (
                f"{self.successes!r} ({successes[row]:.0f}) is above {limit} "
                f"({trials[row]:.0f}); {way_out}"
            ),
        )
        trials = np.where(np.isnan(successes), 0.0, trials)
        return np.nan_to_num(successes), trials, trials >= self.min_trials

    def write(self, y: np.ndarray, n: np.ndarray) -> dict[str, np.ndarray]:
        return {self.successes: y} | ({self.failures: n - y} if self.failures else {})

    def why_nothing_fits(self, size: np.ndarray) -> str:
        way_out = "lower min_trials" if size.any() else "use a region with reads"
        trials = repr(self.trials) if isinstance(self.trials, str) else "trials"
        return f"has {trials} of {self.min_trials} or more; {way_out}"

    def link_function(self, level: Any) -> Any:
        return LINKS[self.link].function(level)

    def initial_eta(self, y: np.ndarray, n: np.ndarray) -> np.ndarray:
        return self.link_function((y + 0.5) / (n + 1))

    def bounds(self, y: np.ndarray, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        failed, over = self.error_rates or (0, 0)
        return (y > 0) & (failed == 0), (y < n) & (over == 0)

    def why_unbounded(self, below: bool) -> str:
        if self.error_rates and self.error_rates[below]:
            return "could have its reads from the error rates alone"
        return "is fully methylated" if below else "has a count of zero"

    def log_constant(self, y: np.ndarray, n: np.ndarray) -> np.ndarray:
        return log_choose(n, y)

    @property
    def functions(self) -> Functions:
        return _functions(self.link, bool(self.error_rates))

    log_kernel, derivatives = _chosen("log_kernel"), _chosen("derivatives")
    sharpness, near_nodes = _chosen("sharpness"), _chosen("near_nodes")
    inverse_link = _chosen("inverse_link")

    def third_derivative(self, y: Any, n: Any, theta: Any, eta: np.ndarray) -> np.ndarray:
        if self.functions is not _LOGIT:
            return super().third_derivative(y, n, theta, eta)
        contrast = np.tanh(eta / 2)  # p - q
        return n / 4 * contrast * (1 - contrast * contrast)

    def distribution(self, n: Any, theta: Any, eta: Any) -> Any:
        from scipy import stats

        failed, over = self.error_rates or (0, 0)
        called = failed + (1 - failed - over) * self.inverse_link(eta)
        return stats.binom(np.asarray(n, dtype=np.int64), called)

    stan = {
        variant_name(name, has_errors): _stan(link, has_errors)
        for name, link in LINKS.items()
        for has_errors in (False, True)
    } | {"logit": "return binomial_logit_lpmf(counts[1] | counts[2], eta);"}

    def stan_columns(self, y: np.ndarray, n: np.ndarray) -> list[np.ndarray]:
        return [y.astype(np.int64), n.astype(np.int64)]

    def to_pymc(self, pm: Any, pt: Any, y: Any, n: Any, theta: Any, eta: Any, dims: Any) -> None:
        if self.functions is not _LOGIT:
            logs, rates = LINKS[self.link].symbolic(pt, eta), np.array(self.error_rates)
            if rates.size:
                kept = 1 - rates.sum()
                logs = (
                    pt.log(rates[0] + kept * pt.exp(logs[0])),
                    pt.log(rates[1] + kept * pt.exp(logs[1])),
                )
            eta = logs[0] - logs[1]
        pm.Binomial("y", n=n.astype(np.int64), logit_p=eta, observed=y.astype(np.int64), dims=dims)


def log_choose(n: Any, k: Any) -> Any:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


@cache
def _functions(name: str, has_errors: bool) -> Functions:
    if name == "logit" and not has_errors:
        return _LOGIT
    logs = LINKS[name].logs

    def without_errors(theta: Any, eta: Any) -> Any:
        return logs(eta)

    def with_errors(theta: Any, eta: Any) -> Any:
        log_p, log_q, rise, fall, bend_p, bend_q = logs(eta)
        kept = 1.0 - theta[0] - theta[1]
        p, q = (
            _floor(theta[0], kept, log_p, rise, bend_p),
            _floor(theta[1], kept, log_q, fall, bend_q),
        )
        return p[0], q[0], p[1], q[1], p[2], q[2]

    called = with_errors if has_errors else without_errors

    def log_kernel(y: Any, n: Any, theta: Any, eta: Any) -> Any:
        log_p, log_q = called(theta, eta)[:2]
        return y * log_p + (n - y) * log_q

    def derivatives(y: Any, n: Any, theta: Any, eta: Any) -> tuple[Any, Any]:
        rise, fall, bend_p, bend_q = called(theta, eta)[2:]
        return y * rise - (n - y) * fall, y * bend_p + (n - y) * bend_q

    return Functions(LINKS[name].inverse, log_kernel, derivatives, sharpness_of(name, has_errors))


def sharpness_of(link: str, may_have_two_peaks: bool) -> Callable[[float, float], float]:
    """The probit's wall steepens with the trials. A second peak can be the likelihood's own."""
    wall, own = 4.0 * (link == "probit"), 4.0 * LINKS[link].information * may_have_two_peaks

    def sharpness(y: float, n: float) -> float:
        return wall * math.log(1.0 + n) + own * y * (n - y) / (n + 1.0)

    return sharpness


def _floor(error: Any, kept: Any, log_p: Any, slope: Any, bend: Any) -> tuple[Any, Any, Any]:
    """The log of error + kept p, with its slope and minus its second derivative."""
    true = kept * np.exp(np.maximum(log_p, -SATURATED))
    share = true / (error + true) * np.where(log_p < -SATURATED, 0.0, 1.0)
    return np.log(error + true), share * slope, share * (bend - (1.0 - share) * slope * slope)


# The logit without errors, which is the model of whole genomes, has shorter forms.


def _log_kernel(y: Any, n: Any, theta: Any, eta: Any) -> Any:
    return np.where(eta < 0.0, y, y - n) * eta - n * np.logaddexp(0.0, _rarer_logit(eta))


def _derivatives(y: Any, n: Any, theta: Any, eta: Any) -> tuple[Any, Any]:
    odds = np.exp(_rarer_logit(eta))
    larger = 1.0 / (1.0 + odds)
    rarer = n * odds * larger
    return np.where(eta < 0.0, y - rarer, rarer + (y - n)), rarer * larger


def _near_nodes(
    n: float, eta: Any, slope: Any, cavity: Any, spacing: Any, negligible: float
) -> tuple[Any, int]:
    """With p = 1 - q the probability at eta, the integrand is

        exp(slope v - cavity v^2 / 2) / (p exp(q v) + q exp(-p v))^n,

    and on even steps each of these exponentials is a running product.
    """
    odds, sums = np.exp(_rarer_logit(eta)), centre_node(eta)
    one, larger = sums[0], 1.0 / (1.0 + odds)
    p, q = np.where(eta < 0, odds * larger, larger), np.where(eta < 0, larger, odds * larger)
    up, down, tilt = np.exp(q * spacing), np.exp(p * spacing), np.exp(slope * spacing)
    half = np.exp(-0.5 * cavity * spacing * spacing)
    over_up, over_down, whole, weight = 1.0 / up, 1.0 / down, half * half, n * p * q
    # Each pair is the left side, then the right.
    a, b, normal, ratio = (one, one), (one, one), (one, one), (half / tilt, half * tilt)
    for node in range(1, _NEAR + 1):
        a, b = (a[0] * over_up, a[1] * up), (b[0] * down, b[1] * over_down)
        normal = _floored(normal[0] * ratio[0], normal[1] * ratio[1])
        ratio = ratio[0] * whole, ratio[1] * whole
        left, right = p * a[0] + q * b[0], p * a[1] + q * b[1]
        both = 1.0 / (left * right)
        left, right = right * both, left * both
        powers, before, v = _powers(left, right, int(n)), sums[0], node * spacing
        sums = add_node(sums, -v, normal[0] * powers[0], weight * (b[0] - a[0]) * left)
        sums = add_node(sums, v, normal[1] * powers[1], weight * (b[1] - a[1]) * right)
        if not np.any(sums[0] - before > negligible * sums[0]):
            return sums, 0
    return sums, _NEAR + 1


_LOGIT = Functions(LINKS["logit"].inverse, _log_kernel, _derivatives, Family.sharpness, _near_nodes)


def _rarer_logit(eta: Any) -> Any:
    return np.maximum(-np.abs(eta), -SATURATED)


def _floored(one: Any, other: Any) -> tuple[Any, Any]:
    return np.maximum(one, _TINY), np.maximum(other, _TINY)


def _powers(one: Any, other: Any, n: int) -> tuple[Any, Any]:
    """Two numbers of at most 1, each to the power n, by squaring."""
    first = second = np.zeros_like(one) + 1.0
    while True:
        if n & 1:
            first, second = _floored(first * one, second * other)
        n >>= 1
        if n == 0:
            return first, second
        one, other = _floored(one * one, other * other)
