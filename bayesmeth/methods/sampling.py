"""Posteriors and evidence from the draws of NUTS. `backend` is "pymc" or "stan"."""

import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bayesmeth._arguments import as_seed, whole_number
from bayesmeth._backends import estimators
from bayesmeth._backends.chains import STATISTICS, Health, approximate, check_chains, check_modes
from bayesmeth._backends.coordinates import Draws, unpack
from bayesmeth._backends.estimators import Estimate
from bayesmeth._backends.layout import Layout
from bayesmeth._backends.runs import (
    CHAINS,
    DEFAULT_DRAWS,
    LIBRARIES,
    MIN_DRAWS,
    MINOR_SHARE,
    Plan,
    Run,
    bridge_over_cells,
    chains_by_mode,
    check_size,
    choose_engine,
    run_in_cells,
    warmup_for,
)
from bayesmeth._backends.stan import PROGRAM_NAME, stan_data, stan_program
from bayesmeth._core.marginals.levels import log_likelihood_without_iid
from bayesmeth._design.design import Design
from bayesmeth._errors import warn
from bayesmeth._files import replacing
from bayesmeth.methods.base import Estimation, Options
from bayesmeth.results import posterior

_STATISTIC_TYPES = {"diverging": bool, "tree_depth": int, "n_steps": int}
# For each mode of the hyperparameters, its share of the mass and its draws of the named scalars.
Modes = list[tuple[float, dict[str, np.ndarray]]]
_Estimated = tuple[Estimate, list[Health], list[str], Modes]


def sample_posterior(backend: str, design: Design, options: Options) -> Any:
    """The result of `fit`. `options.draws` counts those of all four chains together."""
    seed, draws_a_chain = as_seed(options.seed), _draws_a_chain(options.draws)
    plan, notes = _plan(backend, design, options, seed, draws_a_chain)
    threshold = options.threshold
    sample = _Sample(plan, _run_by_mass(plan, draws_a_chain))
    drawn, fitted = sample.draws, design.fitted
    notes += sample.health().notes + check_modes(plan.layout, plan.approximation.modes, drawn.theta)
    for note in notes:
        warn(note)
    pointwise = log_likelihood_without_iid(design, drawn.structured[..., fitted], sample.parameters)
    settings = {"chains": CHAINS, "draws": CHAINS * draws_a_chain, "threshold": threshold}
    result = posterior.build_posterior(
        design,
        sample.parameters,
        posterior.SiteDraws(
            drawn.nodes, drawn.delta, drawn.structured, drawn.linear_predictor, pointwise
        ),
        posterior.summarise_sites(design, drawn.linear_predictor, threshold),
        method=backend,
        engine=plan.engine,
        seed=seed,
        settings=settings | {"warmup": warmup_for(draws_a_chain)},
        sample_stats=sample.statistics,
        notes=notes,
        libraries=LIBRARIES[plan.engine],
    )
    for each in result["posterior"].data_vars.values():
        each.attrs.update(mean=float(each.mean()), sd=float(each.std(ddof=1)))
    return result


def sample_evidence(
    backend: str, design: Design, options: Options, estimator: Callable[[Plan, int], _Estimated]
) -> Estimation:
    started = time.perf_counter()
    seed, draws_a_chain = as_seed(options.seed), _draws_a_chain(options.draws)
    plan, notes = _plan(backend, design, options, seed, draws_a_chain)
    estimate, checked, remarks, modes = estimator(plan, draws_a_chain)
    notes += remarks + list(dict.fromkeys(note for health in checked for note in health.notes))
    diagnostics = {"engine": plan.engine, "seed": seed, **checked[0].diagnostics}
    return Estimation(
        log_evidence=estimate.log_evidence,
        se=estimate.se,
        converged=all(health.converged for health in checked),
        seconds=time.perf_counter() - started,
        notes=notes,
        diagnostics=diagnostics | estimate.diagnostics,
        draws=modes,
    )


def write_stan(design: Design, folder: Path) -> tuple[Path, Path]:
    """The program and the data that Stan is given, preconditioned at the main mode."""
    layout = Layout(design)
    layout.check_forms("stan")
    approximation, _ = approximate(layout)
    data = stan_data(layout, approximation.preconditioner(layout, approximation.modes[0]))
    program_file, data_file = folder / PROGRAM_NAME, folder / "data.json"
    with replacing(program_file) as new_program, replacing(data_file) as new_data:
        new_program.write_text(stan_program(), encoding="utf-8")
        new_data.write_text(data, encoding="utf-8")
    return program_file, data_file


class _Sample:
    """The chains of one or more runs, side by side, as the user will see them."""

    def __init__(self, plan: Plan, runs: Sequence[Run]) -> None:
        design = plan.layout.design
        parts = [
            vars(unpack(plan.layout, r.preconditioner, r.chains.points, plan.rng)) for r in runs
        ]
        joined: dict[str, Any] = {name: _join(part[name] for part in parts) for name in parts[0]}
        self.draws = drawn = Draws(**joined)
        self.statistics: dict[str, np.ndarray] = {
            name: np.concatenate([run.chains.statistics[name] for run in runs]).astype(
                _STATISTIC_TYPES.get(name, float)
            )
            for name in STATISTICS
        }
        self.parameters = posterior.name_parameters(
            design, drawn.intercept, drawn.coefficients, drawn.theta
        )

    def health(self) -> Health:
        return check_chains(self.statistics, posterior.convergence(self.parameters))


def by_bridge(plan: Plan, draws_a_chain: int) -> _Estimated:
    runs = run_in_cells(plan, draws_a_chain)
    estimate, shares = bridge_over_cells(plan, runs)
    checked: list[Health] = []
    by_mode = []
    for mode, share in sorted(shares.items(), key=lambda item: -item[1]):
        sample = _Sample(plan, [runs[mode]])
        if share > MINOR_SHARE or not checked:
            checked.append(sample.health())
        by_mode.append((share, sample.parameters))
    return estimate, checked, [], by_mode


def by_harmonic_mean(plan: Plan, draws_a_chain: int) -> _Estimated:
    design, sample = plan.layout.design, _Sample(plan, _run_by_mass(plan, draws_a_chain))
    predictor = sample.draws.linear_predictor[..., design.fitted]
    pointwise = design.log_likelihood(predictor, sample.parameters)
    estimate = estimators.harmonic_mean(pointwise.sum(axis=-1).ravel())
    return estimate, [sample.health()], [estimators.HARMONIC_MEAN_WARNING], []


def _run_by_mass(plan: Plan, draws_a_chain: int) -> list[Run]:
    modes = plan.approximation.modes
    counts = zip(modes, chains_by_mode([mode.share for mode in modes]), strict=True)
    return [plan.run(mode, n_chains, draws_a_chain) for mode, n_chains in counts if n_chains]


def _plan(
    backend: str, design: Design, options: Options, seed: int, draws_a_chain: int
) -> tuple[Plan, list[str]]:
    layout, threads = Layout(design), options.threads
    layout.check_forms(backend)
    check_size(layout, CHAINS * draws_a_chain)
    engine = choose_engine(backend, options.engine)
    approximation, notes = approximate(layout)
    return Plan(layout, approximation, engine, threads, np.random.default_rng(seed)), notes


def _draws_a_chain(draws: int | None) -> int:
    total = DEFAULT_DRAWS if draws is None else whole_number(draws, "draws", MIN_DRAWS)
    return -(-total // CHAINS)


def _join(arrays: Iterable[np.ndarray | None]) -> np.ndarray | None:
    present = [array for array in arrays if array is not None]
    return np.concatenate(present) if len(present) > 1 else next(iter(present), None)
