"""Whether chains can be trusted, and what to tell the user if not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesmeth._mcmc.approximation import Peak, nearest_peak
from bayesmeth._mcmc.layout import Layout
from bayesmeth._mcmc.sampler import MAX_TREE_DEPTH

_MISSED_SHARE = 0.03
_APART = 0.8  # the most that two chains' shares of draws in one mode may differ
_WAY_OUT = "the method 'ep' weighs all modes, and a penalised-complexity prior usually leaves one"


@dataclass(frozen=True)
class Health:
    """`converged` is False only for faults well past those that earn a note."""

    converged: bool
    diagnostics: dict[str, float]
    notes: list[str]


def check_chains(
    statistics: Mapping[str, np.ndarray], convergence: Mapping[str, tuple[float, float]]
) -> Health:
    """`convergence` holds each scalar's R-hat and ESS, which are NaN for a chain that is stuck."""
    r_hats = {name: np.nan_to_num(pair[0], nan=np.inf) for name, pair in convergence.items()}
    sizes = {name: np.nan_to_num(pair[1]) for name, pair in convergence.items()}
    least_mixed, slowest = max(r_hats, key=r_hats.__getitem__), min(sizes, key=sizes.__getitem__)
    r_hat, ess = float(r_hats[least_mixed]), float(sizes[slowest])
    n_draws, divergences = statistics["diverging"].size, int(statistics["diverging"].sum())
    capped = float(np.mean(statistics["tree_depth"] >= MAX_TREE_DEPTH))

    notes = []
    if divergences:
        notes.append(
            f"{divergences:,} of {n_draws:,} transitions diverged, so the draws may miss part of "
            "the posterior; more draws (and so more warm-up) or penalised-complexity priors help"
        )
    if r_hat > 1.01:
        notes.append(f"R-hat is {r_hat:.3f} for {least_mixed}, above 1.01; take more draws")
    if ess < 400:
        notes.append(f"the effective sample size is {ess:.0f} for {slowest}; take more draws")
    if capped > 0.05:
        notes.append(f"{capped:.0%} of transitions hit the largest tree depth, so mixing is slow")
    return Health(
        converged=r_hat < 1.1 and divergences <= 0.02 * n_draws,
        diagnostics={"r_hat": r_hat, "ess": ess, "divergences": divergences, "draws": n_draws},
        notes=notes,
    )


def check_peaks(layout: Layout, peaks: Sequence[Peak], theta: np.ndarray) -> list[str]:
    """A note if the draws split between the modes otherwise than the mass does, or only by design.

    `theta` is by (chain, draw, hyperparameter).
    """
    nearest = nearest_peak(peaks, theta)
    visits = np.bincount(nearest.ravel(), minlength=len(peaks))
    shares, seen = np.clip([peak.share for peak in peaks], 0, 1), visits / visits.sum()
    # A mode that chains do reach is allowed Monte Carlo error; one they never reach is not.
    allowed = np.where(seen > 0, _MISSED_SHARE + 0.2 * np.sqrt(shares * (1 - shares)), 0.01)
    worst = int(np.argmax(shares - seen - allowed))
    if shares[worst] - seen[worst] <= allowed[worst]:
        by_chain = (nearest == visits.argmax()).mean(axis=1)
        if np.ptp(by_chain) < _APART:
            return []
        return [
            "the chains keep to different modes of the hyperparameters, which raises R-hat; they "
            f"were dealt out by the modes' masses under EP ({_percentages(shares)}), and the draws "
            f"split {_percentages(seen)}; {_WAY_OUT}"
        ]
    values = zip(layout.free, peaks[worst].centre, strict=True)
    where = ", ".join(f"{each.name} = {each.natural(value):.3g}" for each, value in values)
    return [
        f"the hyperparameters have a mode at {where} with about {shares[worst]:.0%} of the "
        f"posterior mass but {seen[worst]:.0%} of the draws, as chains seldom cross between modes; "
        f"{_WAY_OUT}"
    ]


def _percentages(shares: np.ndarray) -> str:
    return ", ".join(f"{share:.0%}" for share in shares)
