"""y successes in n trials whose probability p is Beta(c m, c (1 - m)), with m the inverse link.

With `error_rates`, each trial is misread as in the binomial family. Then y is a mixture over k, the
true successes: its probability is choose(n, y) sum_k w_k E[p^k q^(n - k)], where w_k is the
coefficient of z^k in (a + (1 - b) z)^y (1 - a + b z)^(n - y).
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from bayesmeth.families.binomial import (
    Binomial,
    Functions,
    log_choose,
    sharpness_of,
    stan_logs,
    variant_name,
)
from bayesmeth.families.links import LINKS, SATURATED, Link
from bayesmeth.families.special import log_rising, log_rising_slopes
from bayesmeth.model.priors import GammaPrior, Parameter, Prior

_STAN_SHAPES = """\
vector[rows(eta)] a = exp(theta[1] + log_p);
vector[rows(eta)] b = exp(theta[1] + log_q);
"""
# reals has k's log weights, and then its true failures, for each k in turn.
_STAN_MIXTURE = """\
vector[rows(eta)] scale = lgamma(a + b + reals[2]) - lgamma(a + b) + lgamma(a) + lgamma(b);
vector[rows(eta)] total = rep_vector(0, rows(eta));
for (k in 1:(size(reals) %/% 2)) {
  total += exp(reals[2 * k - 1] + lgamma(a + (k - 1)) + lgamma(b + reals[2 * k]) - scale);
}
return sum(log(total));"""


def _stan(link: Link, has_errors: bool) -> str:
    plain = "return beta_binomial_lpmf(counts[1] | counts[2], a, b);"
    return stan_logs(link) + _STAN_SHAPES + (_STAN_MIXTURE if has_errors else plain)


class BetaBinomial(Binomial):
    concentration: Parameter = GammaPrior((1.0, 0.01))

    @property
    def is_concave(self) -> bool:
        return False

    @property
    def functions(self) -> Functions:
        return _functions(self.link, bool(self.error_rates))

    def initial_points(self, gap: float, variance: float) -> list[tuple[float, ...]]:
        return [self.at_prior_modes(2.5)]

    def why_unidentified(self, n: np.ndarray) -> str | None:
        if n.max() > 1 or not isinstance(self.concentration, Prior):
            return None
        return 'single trials say nothing of response.concentration; use the family "binomial"'

    def log_constant(self, y: np.ndarray, n: np.ndarray) -> np.ndarray:
        """With errors it holds w_y, and the kernel has the other terms relative to that one."""
        if not self.error_rates:
            return log_choose(n, y)
        (a, b), log_weight = self.error_rates, np.full(len(y), -np.inf)
        for j in range(int(np.minimum(y, n - y).max(initial=0)) + 1):  # j errors of each kind
            some = np.minimum(y, n - y) >= j
            ones, zeros = y[some], (n - y)[some]
            term = log_choose(ones, j) + log_choose(zeros, j) + xlogy(j, a * b)
            term += (ones - j) * np.log1p(-b) + (zeros - j) * np.log1p(-a)
            log_weight[some] = np.logaddexp(log_weight[some], term)
        return log_choose(n, y) + log_weight

    def distribution(self, n: Any, theta: Any, eta: Any) -> Any:
        from scipy import stats

        a, b = _shapes(theta, LINKS[self.link].logs(eta))
        true = stats.betabinom(np.asarray(n, dtype=np.int64), a, b)
        return Misread(true, *self.error_rates) if self.error_rates else true

    stan = {
        variant_name(name, has_errors): _stan(link, has_errors)
        for name, link in LINKS.items()
        for has_errors in (False, True)
    }

    def stan_columns(self, y: np.ndarray, n: np.ndarray) -> list[np.ndarray]:
        columns = super().stan_columns(y, n)
        for pair in zip(*self._mixture(y, n), strict=True) if self.error_rates else ():
            columns += pair
        return columns

    def to_pymc(self, pm: Any, pt: Any, y: Any, n: Any, theta: Any, eta: Any, dims: Any) -> None:
        a, b = (pt.exp(theta[0] + each) for each in LINKS[self.link].symbolic(pt, eta))
        given = {"observed": y.astype(np.int64), "dims": dims}
        if not self.error_rates:
            pm.BetaBinomial("y", n=n.astype(np.int64), alpha=a, beta=b, **given)
            return
        (log_weights, failures), (failed, over) = self._mixture(y, n), self.error_rates
        successes = np.arange(float(len(failures)))[:, None]

        def logp(observed: Any, a: Any, b: Any) -> Any:
            terms = log_weights + pt.gammaln(a + successes) + pt.gammaln(b + failures)
            scale = pt.gammaln(a + b + n) - pt.gammaln(a + b) + pt.gammaln(a) + pt.gammaln(b)
            return pt.logsumexp(terms - scale, axis=0)

        def random(a: Any, b: Any, rng: Any, size: Any) -> Any:
            called = failed + (1 - failed - over) * rng.beta(a, b, size)
            return rng.binomial(n.astype(np.int64), called)

        pm.CustomDist("y", a, b, logp=logp, random=random, dtype="int64", **given)

    def _mixture(self, y: np.ndarray, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By [k, row]: log(choose(n, y) w_k), and n - k. Where k cannot be, the first is vast."""
        k = np.arange(n.max() + 1)[:, None]
        failures = np.maximum(n - k, 0)
        with np.errstate(divide="ignore"):
            logs = np.log(_given_true(y, n, *self.error_rates)) + log_choose(k + failures, k)
        return np.maximum(logs, -1e6), failures


def _given_true(y: np.ndarray, n: np.ndarray, failed: float, over: float) -> np.ndarray:
    """By [k, row]: the probability of y calls from k true successes."""
    from scipy.stats import binom

    chances = np.zeros((int(n.max()) + 1, len(y)))
    for k in range(len(chances)):
        seen, some = np.arange(k + 1)[:, None], n >= k
        others = binom.pmf(y[some] - seen, n[some] - k, failed)
        chances[k, some] = (binom.pmf(seen, k, 1 - over) * others).sum(axis=0)
    return chances


class Misread(NamedTuple):
    """The calls of a frozen SciPy distribution's trials, with as much of its interface as we
    use."""

    true: Any
    failed: float
    over: float

    def mean(self) -> np.ndarray:
        return self.failed * self.true.args[0] + (1 - self.failed - self.over) * self.true.mean()

    def rvs(self, size: Any, random_state: np.random.Generator) -> np.ndarray:
        k = self.true.rvs(size, random_state=random_state)
        wrongly = random_state.binomial(self.true.args[0] - k, self.failed)
        return random_state.binomial(k, 1 - self.over) + wrongly

    def logpmf(self, y: np.ndarray) -> np.ndarray:
        chances = _given_true(y, self.true.args[0], self.failed, self.over)
        return np.log((chances * self.true.pmf(np.arange(len(chances))[:, None])).sum(axis=0))


def _shapes(theta: Any, logs: Any) -> tuple[Any, Any]:
    a = np.exp(theta[0] + np.maximum(logs[0], -SATURATED))
    return a, np.exp(theta[0] + np.maximum(logs[1], -SATURATED))


@cache
def _functions(name: str, has_errors: bool) -> Functions:
    logs = LINKS[name].logs
    others: Callable[..., Any] = _other_terms if has_errors else _no_other_terms

    def log_kernel(y: Any, n: Any, theta: Any, eta: Any) -> Any:
        link = logs(eta)
        a, b = _shapes(theta, link)
        plain = log_rising(a, y) + log_rising(b, n - y) - log_rising(np.exp(theta[0]), n)
        return plain + others(y, n, theta, a, b, link)[0]

    def derivatives(y: Any, n: Any, theta: Any, eta: Any) -> tuple[Any, Any]:
        link = logs(eta)
        (a, b), (rise, fall, bend_p, bend_q) = _shapes(theta, link), link[2:]
        of_a, of_b = log_rising_slopes(a, y), log_rising_slopes(b, n - y)
        weight = of_a[0] * bend_p - of_a[1] * rise * rise + of_b[0] * bend_q - of_b[1] * fall * fall
        more = others(y, n, theta, a, b, link)
        return of_a[0] * rise - of_b[0] * fall + more[1], weight + more[2]

    return Functions(LINKS[name].inverse, log_kernel, derivatives, sharpness_of(name, has_errors))


def _no_other_terms(y: Any, n: Any, theta: Any, a: Any, b: Any, link: Any) -> tuple[Any, ...]:
    return 0.0, 0.0, 0.0


def _other_terms(y: Any, n: Any, theta: Any, a: Any, b: Any, link: Any) -> tuple[Any, ...]:
    """The log of the mixture over its term k = y, with its slope and minus its second
    derivative."""
    of_p, of_q = (a, link[2], link[4]), (b, link[3], link[5])
    low, high = (
        _fewer(y, n, theta[1], theta[2], of_p, of_q),
        _fewer(n - y, n, theta[2], theta[1], of_q, of_p),
    )
    total = 1.0 + low[0] + high[0]
    slope = (low[1] - high[1]) / total
    return np.log(total), slope, slope * slope - (low[2] + high[2]) / total


def _fewer(y: Any, n: Any, failed: Any, over: Any, of_p: Any, of_q: Any) -> tuple[Any, Any, Any]:
    """The terms k < y over the term k = y, and two derivatives, by Horner's rule.

    Each ratio w_k / w_(k+1) follows from the one before, by a recurrence that is stable below y.
    """
    (a, rise, bend_p), (b, fall, bend_q) = of_p, of_q
    total = first = second = of_weights = np.zeros_like(a)
    for k in range(int(np.max(y))):
        on = np.where(k < y, 1.0, 0.0)  # where rows differ, each stops at its own y
        i = np.maximum(np.minimum(k, y - 1.0), 0.0)
        below = (y - i) * (1.0 - failed) * (1.0 - over) + (n - y - i) * failed * over
        below = below + (n - i + 1.0) * (1.0 - over) * over * of_weights + (1.0 - on)
        of_weights = on * (i + 1.0) * failed * (1.0 - failed) / below
        top = b + np.maximum(n - i - 1.0, 0.0)
        ratio, share_p, share_q = of_weights * top / (a + i), a / (a + i), b / top
        slope = -share_q * fall - share_p * rise
        bend = share_p * (bend_p - (1.0 - share_p) * rise * rise)
        bend = bend - share_q * (bend_q - (1.0 - share_q) * fall * fall) + slope * slope
        second = np.where(on, ratio * (second + 2.0 * slope * first + bend * (1.0 + total)), second)
        first = np.where(on, ratio * (first + slope * (1.0 + total)), first)
        total = np.where(on, ratio * (1.0 + total), total)
    return total, first, second
