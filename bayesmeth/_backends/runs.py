"""Running a sampler at each mode of the hyperparameters, and the evidence from those runs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from bayesmeth._arguments import whole_number
from bayesmeth._backends.chains import (
    Approximation,
    Chains,
    Sampler,
    WeightedMode,
    approximate,
    nearest_mode,
)
from bayesmeth._backends.coordinates import Coordinates, Preconditioner, precondition
from bayesmeth._backends.estimators import FittedNormal, NoOverlap, bridge
from bayesmeth._backends.layout import Layout
from bayesmeth._backends.stan import StanliSampler, parameter_shapes, stan_data
from bayesmeth._errors import FitError, InputError, suggest, warn
from bayesmeth._estimate import Estimate

# Choosing a sampler. Each library is imported only when it is asked for.

STAN_ENGINES = ("auto", "cmdstan", "stanli")
LIBRARIES = {"pymc": ("pymc", "pytensor"), "stanli": ("stanli",), "cmdstan": ("cmdstanpy",)}


def choose_engine(method: str, engine: str) -> str:
    """Which of "pymc", "cmdstan" and "stanli" will run. A CmdStan that fails is not chosen."""
    if engine not in STAN_ENGINES:
        raise InputError(f"unknown Stan engine {engine!r}; {suggest(str(engine), STAN_ENGINES)}")
    if method == "pymc":
        return "pymc"
    if engine == "stanli":
        return engine
    from bayesmeth._backends.cmdstan_sampler import compiled_program, find_cmdstan

    if engine == "auto" and find_cmdstan() is None:
        return "stanli"
    try:
        compiled_program(retry=engine != "auto")
    except FitError as error:
        if engine != "auto":
            raise
        warn(f"Stan runs through stanli instead: {error}")
        return "stanli"
    return "cmdstan"


def make_sampler(engine: str, layout: Layout, preconditioner: Preconditioner) -> Sampler:
    if engine == "pymc":
        from bayesmeth._backends.pymc_sampler import PymcSampler

        return PymcSampler(layout, preconditioner)
    if engine == "stanli":
        return StanliSampler(stan_data(layout, preconditioner))
    from bayesmeth._backends.cmdstan_sampler import CmdStanSampler, compiled_program

    shapes = parameter_shapes(layout)
    return CmdStanSampler(compiled_program(), stan_data(layout, preconditioner), shapes)


# Chains started at one mode of the hyperparameters.

CHAINS = 4
DEFAULT_DRAWS = 4000
MIN_DRAWS = 400
_MOST_NUMBERS = 2**27  # 1 GB an array, of which a fit holds about six


@dataclass(frozen=True, eq=False)
class Run:
    preconditioner: Preconditioner
    sampler: Sampler
    chains: Chains


@dataclass(frozen=True, eq=False)
class Plan:
    """What all runs of one call share."""

    layout: Layout
    approximation: Approximation
    engine: str
    threads: int
    rng: np.random.Generator

    def run(self, mode: WeightedMode, n_chains: int, draws_a_chain: int) -> Run:
        preconditioner = self.approximation.preconditioner(self.layout, mode)
        starts = self.rng.uniform(-1.5, 1.5, (n_chains, self.layout.dimension))
        theta = self.layout.split(starts)[0]
        theta[:] = mode.centre + theta @ mode.scale.T
        sampler = make_sampler(self.engine, self.layout, preconditioner)
        chains = sampler.sample(
            starts,
            warmup=warmup_for(draws_a_chain),
            draws=draws_a_chain,
            seed=int(self.rng.integers(1, 2**31)),
            threads=self.threads,
        )
        return Run(preconditioner, sampler, chains)


def plan_runs(
    backend: str, layout: Layout, engine: str, threads: int, rng: np.random.Generator, draws: int
) -> Plan:
    """For so many draws a chain. `backend` is "pymc" or "stan"."""
    layout.check_forms(backend)
    check_size(layout, CHAINS * draws)
    return Plan(layout, approximate(layout), choose_engine(backend, engine), threads, rng)


def run_by_mass(plan: Plan, draws_a_chain: int) -> list[Run]:
    modes = plan.approximation.modes
    counts = zip(modes, chains_by_mode([mode.share for mode in modes]), strict=True)
    return [plan.run(mode, n_chains, draws_a_chain) for mode, n_chains in counts if n_chains]


def chain_length(draws: int | None) -> int:
    total = DEFAULT_DRAWS if draws is None else whole_number(draws, "draws", MIN_DRAWS)
    return -(-total // CHAINS)


def warmup_for(draws_a_chain: int) -> int:
    return min(max(draws_a_chain // 2, 200), 1000)


def check_size(layout: Layout, draws: int) -> None:
    n_sites = len(layout.design.row)
    if draws * max(layout.dimension, n_sites) > _MOST_NUMBERS:
        raise InputError(
            f"{draws:,} MCMC draws of {n_sites:,} sites would not fit in memory; "
            "take a smaller region or fewer draws, or use the method 'ep'"
        )


def chains_by_mode(shares: list[float]) -> list[int]:
    """Deal out the chains so that their split comes closest to the split of the mass."""
    counts = np.zeros(len(shares), dtype=int)
    for _ in range(CHAINS):
        counts[np.argmax(CHAINS * np.array(shares) - counts)] += 1
    return counts.tolist()


# A model's evidence by bridge sampling, one mode of the hyperparameters at a time.
#
# Chains seldom cross between modes, so their split says nothing of the modes' masses. Each mode
# gets its own chains and its own cell of hyperparameter space, and the cells' integrals are added.

_NEGLIGIBLE_SHARE = 0.001
MINOR_SHARE = 0.05
_FEWEST_IN_A_CELL = 100
# Annealing divides the gap between the two samples' log ratios by its number of stages.
_GAP_A_STAGE, _FEWEST_STAGES, _MOST_STAGES = 3.0, 4, 64
_WIDEST_GAP = 8 * _MOST_STAGES
_DRAWS_A_PATH, _FEWEST_PATHS, _PILOT_DRAWS = 8, 200, 16


def run_in_cells(plan: Plan, draws_a_chain: int) -> dict[WeightedMode, Run]:
    """For each mode that matters, heaviest first, the draws of its own chains in its own cell."""
    short = max(draws_a_chain // 4, MIN_DRAWS // CHAINS)
    runs = {
        mode: plan.run(mode, CHAINS, draws_a_chain if mode.share > MINOR_SHARE else short)
        for mode in plan.approximation.modes
        if mode.share > _NEGLIGIBLE_SHARE
    }

    def in_cell(mode: WeightedMode, cells: Sequence[WeightedMode]) -> np.ndarray:
        theta = plan.layout.split(runs[mode].chains.points)[0]
        return nearest_mode(cells, theta) == cells.index(mode)

    # A mode that its own chains leave is within reach of the others, and needs no cell.
    held = [mode for mode in runs if in_cell(mode, list(runs)).sum() >= _FEWEST_IN_A_CELL]
    cells = held or [next(iter(runs))]
    return {
        mode: replace(runs[mode], chains=runs[mode].chains.only(in_cell(mode, cells)))
        for mode in cells
    }


def bridge_over_cells(
    plan: Plan, runs: dict[WeightedMode, Run]
) -> tuple[Estimate, dict[WeightedMode, float]]:
    """The sum over cells, with the diagnostics of the heaviest one, and each cell's share of it."""
    cells, left_out = list(runs), 0.0
    parts = {}
    for mode in cells:
        try:
            parts[mode] = _bridge_in_cell(plan, runs[mode], cells, mode)
        except FitError:
            left_out += mode.share
            if left_out > MINOR_SHARE or len(cells) == 1:
                raise
    total = float(logsumexp([part.log_evidence for part in parts.values()]))
    shares = {mode: float(np.exp(part.log_evidence - total)) for mode, part in parts.items()}
    errors = [shares[mode] * (part.se or 0.0) for mode, part in parts.items()]
    diagnostics = {**parts[max(shares, key=shares.__getitem__)].diagnostics, "modes": len(parts)}
    se = float(np.linalg.norm([*errors, left_out]))
    return Estimate(total, se, diagnostics=diagnostics), shares


def _bridge_in_cell(
    plan: Plan, run: Run, cells: Sequence[WeightedMode], mode: WeightedMode
) -> Estimate:
    """The proposal is a normal for theta, times the Gaussian of the latent values given theta."""
    layout, rng = plan.layout, plan.rng
    points = run.chains.points.reshape(-1, layout.dimension)
    # Draws that shaped the proposal would sit too well under it, so they are set aside.
    aside = len(points) // 4 if layout.free else 0
    kept = points[aside:]
    marginal = FittedNormal(layout.split(points[:aside] if aside else points)[0])
    conditional = ConditionalGaussian(layout, run.preconditioner, plan.approximation, rng)

    def log_ratios(drawn: np.ndarray, n_proposals: int) -> tuple[np.ndarray, np.ndarray]:
        at_posterior = run.sampler.log_density(drawn) - marginal.logpdf(layout.split(drawn)[0])
        at_posterior -= conditional.log_density(drawn)
        theta = marginal.rvs(n_proposals, rng)
        inside = nearest_mode(cells, theta) == cells.index(mode)
        proposed, log_conditional = conditional.draw(theta[inside])
        at_proposal = np.full(len(theta), -np.inf)
        at_proposal[inside] = run.sampler.log_density(proposed) - log_conditional
        return at_posterior, at_proposal - marginal.logpdf(theta)

    at_posterior, at_proposal = log_ratios(kept, len(points))
    try:
        return bridge(at_posterior, at_proposal)
    except NoOverlap:
        reached = at_proposal[np.isfinite(at_proposal)]
        gap = np.median(at_posterior) - np.median(reached) if reached.size else np.inf
        if gap > _WIDEST_GAP:
            raise
    stages = int(np.clip(np.ceil(gap / _GAP_A_STAGE), _FEWEST_STAGES, _MOST_STAGES))
    conditional.anneal(stages, points[:: len(points) // _PILOT_DRAWS])
    kept = kept[:: np.clip(len(kept) // _FEWEST_PATHS, 1, _DRAWS_A_PATH)]
    estimate = bridge(*log_ratios(kept, len(kept)))
    return replace(estimate, diagnostics={**estimate.diagnostics, "annealing_stages": stages})


# The latent part of the proposal for bridge sampling.
#
# It is EP's Gaussian at each theta, which follows a process along the sites as no normal fitted to
# the draws can in thousands of dimensions. Yet each skewed site, as one with no methylated read is,
# adds to its distance from the posterior, and the overlap falls exponentially with their sum.
#
# Annealing shortens that distance (Neal, 2001). A draw passes through the densities
# Gaussian * exp(power * remainder), for powers that rise to 1, by one Hamiltonian move in each. A
# posterior draw takes the same moves backwards. The bridge then joins the two laws of whole paths,
# whose ratio has the same normaliser however well the moves mix.

_LEAPFROGS = (3, 4, 6, 8, 12, 16, 24, 32)
_ACCEPTANCE = 0.7


class ConditionalGaussian:
    """Over the points of a sampler that uses `preconditioner`. At each theta it is the standard
    normal in the coordinates of one built for that very theta. Once it anneals, a "log density" is
    the random stand-in for one that makes posterior / proposal the ratio of the paths' laws."""

    def __init__(
        self,
        layout: Layout,
        preconditioner: Preconditioner,
        approximation: Approximation,
        rng: np.random.Generator,
    ) -> None:
        self._layout, self._preconditioner = layout, preconditioner
        self._approximation, self._rng = approximation, rng
        self._powers, self._leapfrogs = np.zeros(1), 0

    def anneal(self, stages: int, pilot: np.ndarray) -> None:
        """From now on, with the fewest leapfrog steps that move the posterior draws `pilot`."""
        self._powers = np.linspace(0, 1, stages + 1) ** 1.5  # The remainder varies most near 0.
        starts = [
            (own, self._carry(pilot[row], samplers, own))
            for row, own, samplers in self._coordinates(self._layout.split(pilot)[0])
        ]
        for leapfrogs in _LEAPFROGS:
            self._leapfrogs = leapfrogs
            chances = [self._trajectory(own, 1.0, (z, *own.remainder(z)))[1] for own, z in starts]
            if np.mean(chances) > _ACCEPTANCE:
                break

    def draw(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A point for each row of `theta`, and its log density given theta."""
        d, log_density = theta.shape[1], np.empty(len(theta))
        z = self._rng.standard_normal((len(theta), self._layout.dimension - d))
        points = np.hstack([theta, z])
        for row, own, samplers in self._coordinates(theta):
            points[row, d:], log_density[row] = self._walk(own, z[row], forwards=True)
            if own is not samplers:
                points[row, d:] = self._carry(points[row], own, samplers)
                log_density[row] += samplers.log_jacobian - own.log_jacobian
        return points, log_density

    def log_density(self, points: np.ndarray) -> np.ndarray:
        theta, values = self._layout.split(points)[0], np.empty(len(points))
        for row, own, samplers in self._coordinates(theta):
            values[row] = self._walk(own, self._carry(points[row], samplers, own), forwards=False)[
                1
            ]
            if own is not samplers:
                values[row] += samplers.log_jacobian - own.log_jacobian
        return values

    def _carry(self, point: np.ndarray, source: Coordinates, target: Coordinates) -> np.ndarray:
        if source is target:
            return point
        return target.standardised(source.latent(self._layout.split(point)[1:]))

    def _coordinates(self, theta: np.ndarray) -> Iterator[tuple[int, Coordinates, Coordinates]]:
        """Each row, with the coordinates built for it and those of the sampler."""
        layout = self._layout
        if not layout.free:
            shared = Coordinates(layout, self._preconditioner, ())
            yield from ((row, shared, shared) for row in range(len(theta)))
            return
        # Neighbours in theta come in turn, so that each fit starts from a similar one.
        rows = np.lexsort(np.round(theta).T)
        for row, observed in zip(rows, self._approximation.observe(theta[rows]), strict=True):
            own = Coordinates(layout, precondition(layout, theta[row], observed), theta[row])
            yield row, own, Coordinates(layout, self._preconditioner, theta[row])

    def _walk(self, own: Coordinates, z: np.ndarray, *, forwards: bool) -> tuple[np.ndarray, float]:
        """The posterior's end of a path that starts at z, and its stand-in for a log density."""
        correction = 0.0
        if self._leapfrogs:
            path = [(z, *own.remainder(z))]
            for power in self._powers[1:] if forwards else self._powers[:0:-1]:
                moved, chance = self._trajectory(own, power, path[-1])
                path.append(moved if self._rng.random() < chance else path[-1])
            path = path if forwards else path[::-1]
            *before, last = (state[1] for state in path)
            z, correction = path[-1][0], float(last - np.diff(self._powers) @ before)
        return z, correction - 0.5 * (z @ z + len(z) * np.log(2 * np.pi))

    def _trajectory(self, own: Coordinates, power: float, state: tuple) -> tuple[tuple, float]:
        """A quarter turn, which the Gaussian alone would make an independent draw, and the chance
        of accepting it. A state is z with its remainder and gradient."""
        (z, value, gradient), step = state, np.pi / 2 / self._leapfrogs
        cos, sin, momentum = np.cos(step), np.sin(step), self._rng.standard_normal(len(z))
        energy = (z @ z + momentum @ momentum) / 2 - power * value
        with np.errstate(all="ignore"):  # Overflow is a rejection.
            for _ in range(self._leapfrogs):
                momentum = momentum + step / 2 * power * gradient
                z, momentum = cos * z + sin * momentum, cos * momentum - sin * z
                value, gradient = own.remainder(z)
                momentum = momentum + step / 2 * power * gradient
            gain = energy - (z @ z + momentum @ momentum) / 2 + power * value
        return (z, value, gradient), np.exp(min(gain, 0.0)) if np.isfinite(gain) else 0.0
