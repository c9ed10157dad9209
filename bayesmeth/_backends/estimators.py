"""Evidence from posterior draws. Nothing here knows what the draws mean."""

from typing import Any, Protocol

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.optimize import brentq
from scipy.special import expit, log_expit, logsumexp

from bayesmeth._errors import FitError
from bayesmeth._estimate import Estimate


def autocorrelation_time(series: np.ndarray) -> float:
    """How many draws are worth one independent draw: Geyer's initial positive sequence.

    Chains may be joined end to end. If they disagree, that shows as a long correlation.
    """
    centred = series - series.mean()
    length = next_fast_len(2 * len(series), real=True)
    covariance = irfft(np.abs(rfft(centred, length)) ** 2, length)[: len(series) // 2 * 2]
    if not covariance.size or covariance[0] <= 0:
        return 1.0
    pairs = covariance.reshape(-1, 2).sum(axis=1) / covariance[0]
    positive = pairs[: np.argmax(np.append(pairs, 0.0) <= 0)]
    return max(2 * float(positive.sum()) - 1, 1.0)


def variance_of_mean(series: np.ndarray) -> float:
    return float(series.var()) * autocorrelation_time(series) / len(series)


# Bridge sampling with the optimal bridge (Meng and Wong, 1996).
#
# With p the unnormalised posterior, q a normalised proposal and l = log(p / q), a draw came from
# the posterior with probability s = expit(l - log Z + log(n_posterior / n_proposal)). The estimate
# of Z is the one at which each side expects as many draws to belong to the other:
#
#     n_posterior * mean(1 - s) over posterior draws = n_proposal * mean(s) over proposal draws.
#
# That count is the number of shared draws. The usual standard error is blind when it is small, so
# such an estimate is refused. The overlap is the integral of 2 p q / (p + q), with p normalised.

MIN_SHARED_DRAWS = 10
_ROUNDING = 1e-9
_MISMATCH_SCORE = 6.0


class NoOverlap(FitError):
    """The proposal is too far from the posterior."""


def bridge(at_posterior: np.ndarray, at_proposal: np.ndarray) -> Estimate:
    """The evidence from l at the posterior draws, in their order, and at independent proposals."""
    if not np.isfinite(at_posterior).all() or not (at_proposal < np.inf).all():
        raise FitError(
            "bridge sampling failed: a log density is NaN or infinite where it cannot be; "
            "only a proposal outside the posterior's support may have -inf"
        )
    if np.isneginf(at_proposal).all():
        raise _no_overlap(0.0)
    # Correlated draws count for fewer. Under a perfect proposal only rounding is left to correlate.
    n_posterior = float(len(at_posterior))
    if at_posterior.std() > 1e-6:
        n_posterior /= autocorrelation_time(at_posterior)
    offset = np.log(n_posterior / len(at_proposal))

    def imbalance(log_z: float) -> float:
        toward = logsumexp(log_expit(at_proposal - log_z + offset))
        away = logsumexp(log_expit(log_z - offset - at_posterior))
        return toward - away - np.log(n_posterior / len(at_posterior))

    both = np.concatenate([at_posterior, at_proposal[np.isfinite(at_proposal)]])
    log_z = brentq(imbalance, both.min() - 100, both.max() + 100, xtol=1e-12, maxiter=2000)
    s_proposal = expit(at_proposal - log_z + offset)
    not_s_posterior = expit(log_z - offset - at_posterior)
    shared = float(s_proposal.sum())
    if shared < MIN_SHARED_DRAWS:
        raise _no_overlap(shared)
    _check_match(not_s_posterior, s_proposal)

    variance = variance_of_mean(not_s_posterior / not_s_posterior.mean())
    variance += np.var(s_proposal / s_proposal.mean()) / len(s_proposal)
    return Estimate(
        log_evidence=float(log_z),
        se=max(float(np.sqrt(variance)), _ROUNDING),
        diagnostics={
            "overlap": min(2 * float(expit(at_proposal - log_z).mean()), 1.0),
            "shared_draws": shared,
            "effective_draws": n_posterior,
        },
    )


def _check_match(not_s_posterior: np.ndarray, s_proposal: np.ndarray) -> None:
    """Weighted by 1 - s and by s, both samples follow the same bridge density, if the draws are
    from p. So they must agree on the mean of s."""
    means, variance = [], 0.0
    for weights, s in ((not_s_posterior, 1 - not_s_posterior), (s_proposal, s_proposal)):
        means.append(np.average(s, weights=weights))
        variance += variance_of_mean(weights * (s - means[-1]) / weights.mean())
    if abs(means[0] - means[1]) > max(_MISMATCH_SCORE * np.sqrt(variance), 1e-3):
        raise FitError(
            "bridge sampling failed: the draws do not follow the log density; check that the "
            "chains converged, and that the density has the Jacobian of every transform"
        )


def _no_overlap(shared: float) -> FitError:
    return NoOverlap(
        f"bridge sampling failed: posterior and proposal overlap in {shared:.2g} draws, and "
        f"{MIN_SHARED_DRAWS} are needed; take more draws, or fewer sites or parameters"
    )


# Proposals for bridge sampling.

_DRAWS_A_DIMENSION = 10


class Proposal(Protocol):
    """A normalised density that can be drawn from, as a frozen SciPy distribution is."""

    def rvs(self, size: int, random_state: np.random.Generator) -> Any: ...

    def logpdf(self, points: np.ndarray) -> Any: ...


class FittedNormal:
    """The normal with the draws' moments. It is diagonal if they are too few for a covariance."""

    def __init__(self, draws: np.ndarray) -> None:
        self._mean, self._sd = draws.mean(axis=0), draws.std(axis=0)
        if not self._sd.all():
            raise FitError(
                f"parameter {self._sd.argmin()} never moves in the draws; "
                "leave constants out, and check that the sampler is not stuck"
            )
        self._root = None
        if len(draws) >= _DRAWS_A_DIMENSION * draws.shape[1] > _DRAWS_A_DIMENSION:
            try:
                self._root = cholesky(np.corrcoef(draws.T), lower=True)
            except LinAlgError:
                raise FitError(
                    "a parameter is a linear function of the others; leave derived quantities out"
                ) from None

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        z = random_state.standard_normal((size, len(self._mean)))
        return self._mean + self._sd * (z if self._root is None else z @ self._root.T)

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        z, log_scale = (points - self._mean) / self._sd, np.log(self._sd).sum()
        if self._root is not None:
            z = solve_triangular(self._root, z.T, lower=True).T
            log_scale += np.log(self._root.diagonal()).sum()
        return -0.5 * (z**2 + np.log(2 * np.pi)).sum(axis=1) - log_scale


# The harmonic mean estimator (Newton and Raftery, 1994), here to be compared against.
#
# 1 / evidence = E[1 / likelihood] over the posterior. The terms usually have infinite variance:
# the mean is decided by draws far too rare to be seen, so the estimate comes out too high and
# hardly depends on the prior, and its standard error shows none of that.

HARMONIC_MEAN_WARNING = (
    "the harmonic mean is unreliable: it is usually many nats too high, whatever its standard "
    "error says; use it only to compare with other methods"
)


def harmonic_mean(log_likelihood: np.ndarray) -> Estimate:
    """From the log likelihood at each posterior draw."""
    lowest = log_likelihood.min()
    terms = np.exp(lowest - log_likelihood)
    return Estimate(
        log_evidence=float(lowest - np.log(terms.mean())),
        se=float(np.sqrt(variance_of_mean(terms)) / terms.mean()),
        diagnostics={"draws": len(terms), "largest_share": float(1 / terms.sum())},
    )
