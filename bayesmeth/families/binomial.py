"""y successes in n trials, each with the probability 1 / (1 + exp(-eta))."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bayesmeth.families.base import Family, Level, add_node, centre_node
from bayesmeth.model.tables import Column, Count

if TYPE_CHECKING:
    from bayesmeth._design.columns import Columns

# Beyond this a probability is 0 or 1 for every purpose, and its products would be denormal.
_SATURATED = 200.0
_TINY = 1e-100  # likewise
_NEAR = 40  # within this many nodes of the peak, no factor of `near_nodes` can overflow


class Binomial(Family):
    successes: Column = "methylated"
    trials: Column = "total"
    min_trials: Count = 1

    level = Level("methylation", 0, 1, "a probability above 0 and below 1", "logit")
    allows_single_precision = True

    @property
    def columns(self) -> tuple[str, ...]:
        return self.successes, self.trials

    def read(self, table: Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        successes = table.counts(self.successes, "response.successes")
        trials = table.counts(self.trials, "response.trials")
        table.refuse_missing(self.trials, np.isnan(trials) & ~np.isnan(successes))
        table.refuse(
            successes > trials,
            lambda row: (
                f"{self.successes!r} ({successes[row]:.0f}) is above {self.trials!r} "
                f"({trials[row]:.0f}); the second must count all reads, methylated or not"
            ),
        )
        trials = np.where(np.isnan(successes), 0.0, trials)
        return np.nan_to_num(successes), trials, trials >= self.min_trials

    def why_nothing_fits(self, size: np.ndarray) -> str:
        way_out = "lower min_trials" if size.any() else "use a region with reads"
        return f"has {self.trials!r} of {self.min_trials} or more; {way_out}"

    @staticmethod
    def link(level: Any) -> Any:
        with np.errstate(divide="ignore"):
            return np.log(level) - np.log1p(-level)

    @staticmethod
    def inverse_link(eta: Any) -> Any:
        return 1.0 / (1.0 + np.exp(np.minimum(-eta, 700.0)))

    @staticmethod
    def initial_eta(y: np.ndarray, n: np.ndarray) -> np.ndarray:
        return np.log((y + 0.5) / (n - y + 0.5))

    @staticmethod
    def bounds(y: np.ndarray, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return y > 0, y < n

    @staticmethod
    def log_constant(y: np.ndarray, n: np.ndarray) -> np.ndarray:
        from scipy.special import gammaln

        return gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)

    @staticmethod
    def log_kernel(y: Any, n: Any, theta: Any, eta: Any) -> Any:
        return np.where(eta < 0.0, y, y - n) * eta - n * np.logaddexp(0.0, _rarer_logit(eta))

    @staticmethod
    def derivatives(y: Any, n: Any, theta: Any, eta: Any) -> tuple[Any, Any]:
        odds = np.exp(_rarer_logit(eta))
        larger = 1.0 / (1.0 + odds)
        rarer = n * odds * larger
        return np.where(eta < 0.0, y - rarer, rarer + (y - n)), rarer * larger

    @classmethod
    def third_derivative(cls, y: Any, n: Any, theta: Any, eta: np.ndarray) -> np.ndarray:
        contrast = np.tanh(eta / 2)  # p - q
        return n / 4 * contrast * (1 - contrast * contrast)

    @staticmethod
    def near_nodes(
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

    def distribution(self, n: Any, theta: Any, eta: Any) -> Any:
        from scipy import special, stats

        return stats.binom(np.asarray(n, dtype=np.int64), special.expit(eta))

    stan = "return binomial_logit_lpmf(counts[1] | counts[2], eta);"

    def stan_columns(self, y: np.ndarray, n: np.ndarray) -> list[np.ndarray]:
        return [y.astype(np.int64), n.astype(np.int64)]

    def to_pymc(self, pm: Any, pt: Any, y: Any, n: Any, theta: Any, eta: Any, dims: Any) -> None:
        pm.Binomial("y", n=n.astype(np.int64), logit_p=eta, observed=y.astype(np.int64), dims=dims)


def _rarer_logit(eta: Any) -> Any:
    return np.maximum(-np.abs(eta), -_SATURATED)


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
