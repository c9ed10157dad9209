"""Bridge sampling with the optimal bridge (Meng and Wong, 1996).

With p the unnormalised posterior, q a normalised proposal and l = log(p / q), a draw came from
the posterior with probability s = expit(l - log Z + log(n_posterior / n_proposal)). The estimate
of Z is the one at which each side expects as many draws to belong to the other:

    n_posterior * mean(1 - s) over posterior draws = n_proposal * mean(s) over proposal draws.

That count is the number of shared draws. The usual standard error is blind when it is small, so
such an estimate is refused. The overlap is the integral of 2 p q / (p + q), with p normalised.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, log_expit, logsumexp

from bayesmeth._errors import FitError
from bayesmeth._estimators.error import Estimate, autocorrelation_time, variance_of_mean

MIN_SHARED_DRAWS = 10
_ROUNDING = 1e-9
_MISMATCH_SCORE = 6.0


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
    return FitError(
        f"bridge sampling failed: posterior and proposal overlap in {shared:.2g} draws, and "
        f"{MIN_SHARED_DRAWS} are needed; take more draws, or fewer sites or parameters"
    )
