"""Chains of NUTS: what a sampler returns, where it is told to look, and whether to trust it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from bayesmeth._backends.coordinates import (
    Preconditioner,
    PseudoObservations,
    precondition,
    rough_observations,
)
from bayesmeth._backends.layout import Layout
from bayesmeth._core.dispersed import SecondSearch, dispersed_peaks, searched_again
from bayesmeth._core.engine import Engine, EPEngine
from bayesmeth._core.hyperparameters import MOST_FREE
from bayesmeth._core.lanes import WIDTH
from bayesmeth._errors import FitError

TARGET_ACCEPTANCE = 0.9
MAX_TREE_DEPTH = 10
# ArviZ's names for the statistics of a transition, with Stan's.
STATISTICS = {
    "lp": "lp__",
    "acceptance_rate": "accept_stat__",
    "step_size": "stepsize__",
    "tree_depth": "treedepth__",
    "n_steps": "n_leapfrog__",
    "diverging": "divergent__",
    "energy": "energy__",
}


@dataclass(frozen=True, eq=False)
class Chains:
    """Points by (chain, draw, coordinate), and `STATISTICS` by (chain, draw)."""

    points: np.ndarray
    statistics: dict[str, np.ndarray]

    def only(self, kept: np.ndarray) -> "Chains":
        """The draws marked in `kept`, in their order, cut again into as many equal chains."""
        if kept.all():
            return self
        flat = np.flatnonzero(kept)
        by_chain = flat[: len(flat) - len(flat) % len(kept)].reshape(len(kept), -1)
        index = np.unravel_index(by_chain, kept.shape)
        return Chains(self.points[index], {k: v[index] for k, v in self.statistics.items()})


class Sampler(Protocol):
    """One model with one preconditioner, over the points of its layout."""

    engine: str

    def sample(
        self, starts: np.ndarray, *, warmup: int, draws: int, seed: int, threads: int
    ) -> Chains:
        """Run NUTS from each row of `starts`."""

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The log of prior times likelihood times Jacobian at each row, with all constants."""


# What the samplers are told in advance. It says where to look, and enters no density.


@dataclass(frozen=True, eq=False)
class WeightedMode:
    """A mode of the hyperparameters: theta is about centre + scale @ z, z standard normal."""

    centre: np.ndarray
    scale: np.ndarray
    share: float  # of the posterior mass


@dataclass(frozen=True, eq=False)
class Approximation:
    """The modes, heaviest first, and a stand-in for the likelihood at each row of theta."""

    modes: Sequence[WeightedMode]
    observe: Callable[[np.ndarray], Iterable[PseudoObservations]]
    notes: Sequence[str] = ()
    search: SecondSearch = SecondSearch()
    log_density: Callable[[np.ndarray, float], np.ndarray] | None = None  # of theta, if it is had

    def preconditioner(self, layout: Layout, mode: WeightedMode) -> Preconditioner:
        (observations,) = self.observe(mode.centre[None])
        return precondition(layout, mode.centre, observations)


def nearest_mode(modes: Sequence[WeightedMode], theta: np.ndarray) -> np.ndarray:
    """For each theta on the last axis, the index of the mode that is fewest deviations away."""
    distances = [
        np.linalg.norm((theta - mode.centre) @ np.linalg.inv(mode.scale).T, axis=-1)
        for mode in modes
    ]
    return np.argmin(distances, axis=0)


# The native fit, as the hints that the samplers take.

_TOLERANCE = 0.01


def approximate(layout: Layout) -> Approximation:
    """EP's modes and site factors, with a note if there are none to be had."""
    d = len(layout.free)
    for kind in (EPEngine, Engine):
        engine = kind(layout.design)
        observe = partial(_observe, layout, engine)
        if d > MOST_FREE:
            peaks, count = dispersed_peaks(layout.design)
            if not peaks:
                break
            note = (
                f"with more than {MOST_FREE} free hyperparameters the chains all start near the "
                "highest mode found, and the mass of any other is left out"
            )
            mode = WeightedMode(peaks[0].theta, np.linalg.cholesky(peaks[0].covariance), 1.0)
            return Approximation([mode], observe, [note], SecondSearch(count), engine.log_density)
        try:
            integrated = engine.integrate()
        except FitError:
            continue
        integrated, search = searched_again(engine, engine.log_density, integrated)
        found = zip(integrated.modes, integrated.mode_shares(), strict=True)
        modes = [WeightedMode(mode.centre, mode.scale, float(share)) for mode, share in found]
        modes.sort(key=lambda mode: -mode.share)
        return Approximation(modes, observe, search.notes(), search, engine.log_density)
    note = (
        "the fast fit that preconditions the sampler failed, so the chains start blind "
        "and a second mode of the hyperparameters would go unseen"
    )
    rough = partial(map, partial(rough_observations, layout))
    return Approximation([WeightedMode(np.zeros(d), np.eye(d), 1.0)], rough, [note])


def _observe(layout: Layout, engine: Engine, theta: np.ndarray) -> Iterator[PseudoObservations]:
    for first in range(0, len(theta), WIDTH):
        values = engine.log_density(theta[first : first + WIDTH], _TOLERANCE)
        factors = engine.solver.factors
        for lane, converged in enumerate(np.isfinite(values)):
            precision = factors.weight[:, lane].clip(0)
            shift = factors.slope[:, lane] + precision * factors.centre[:, lane]
            yield (
                (precision, shift) if converged else rough_observations(layout, theta[first + lane])
            )


# Whether chains can be trusted, and what to tell the user if not.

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


def check_modes(layout: Layout, modes: Sequence[WeightedMode], theta: np.ndarray) -> list[str]:
    """A note if the draws split between the modes otherwise than the mass does, or only by design.

    `theta` is by (chain, draw, hyperparameter).
    """
    nearest = nearest_mode(modes, theta)
    visits = np.bincount(nearest.ravel(), minlength=len(modes))
    shares, seen = np.clip([mode.share for mode in modes], 0, 1), visits / visits.sum()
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
    values = zip(layout.free, modes[worst].centre, strict=True)
    where = ", ".join(f"{each.name} = {each.natural(value):.3g}" for each, value in values)
    return [
        f"the hyperparameters have a mode at {where} with about {shares[worst]:.0%} of the "
        f"posterior mass but {seen[worst]:.0%} of the draws, as chains seldom cross between modes; "
        f"{_WAY_OUT}"
    ]


def _percentages(shares: np.ndarray) -> str:
    return ", ".join(f"{share:.0%}" for share in shares)
