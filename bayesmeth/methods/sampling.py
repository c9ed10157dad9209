"""Posteriors and evidence from the draws of NUTS. `backend` is "pymc" or "stan"."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bayesmeth._arguments import as_seed
from bayesmeth._backends import estimators
from bayesmeth._backends.chains import STATISTICS, Health, approximate, check_chains, check_modes
from bayesmeth._backends.coordinates import Draws, unpack
from bayesmeth._backends.layout import Layout
from bayesmeth._backends.runs import (
    CHAINS,
    LIBRARIES,
    MINOR_SHARE,
    Plan,
    Run,
    bridge_over_cells,
    chain_length,
    plan_runs,
    run_by_mass,
    run_in_cells,
    warmup_for,
)
from bayesmeth._backends.stan import PROGRAM_NAME, stan_data, stan_program
from bayesmeth._core.marginals.levels import log_likelihood_without_iid
from bayesmeth._design.design import Design
from bayesmeth._errors import warn
from bayesmeth._estimate import Estimate, SampledEstimate
from bayesmeth._files import replacing
from bayesmeth.methods.base import Options
from bayesmeth.problems.latent import ModelProblem
from bayesmeth.results import posterior

_STATISTIC_TYPES = {"diverging": bool, "tree_depth": int, "n_steps": int}
# For each mode of the hyperparameters, its share of the mass and its draws of the named scalars.
Modes = list[tuple[float, dict[str, np.ndarray]]]
_Estimated = tuple[Estimate, list[Health], list[str], Modes]


def sample_posterior(backend: str, design: Design, options: Options) -> Any:
    """The result of `fit`. `options.draws` counts those of all four chains together."""
    seed, draws_a_chain = as_seed(options.seed), chain_length(options.draws)
    rng, threshold = np.random.default_rng(seed), options.threshold
    plan = plan_runs(backend, Layout(design), options.engine, options.threads, rng, draws_a_chain)
    notes = list(plan.approximation.notes)
    sample = _Sample(plan, run_by_mass(plan, draws_a_chain))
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
    backend: str,
    problem: ModelProblem,
    rng: np.random.Generator,
    estimator: Callable[[Plan, int], _Estimated],
) -> Estimate:
    draws_a_chain = chain_length(problem.draws)
    plan = problem.plan(backend, rng, draws_a_chain)
    estimate, checked, remarks, modes = estimator(plan, draws_a_chain)
    of_chains = dict.fromkeys(note for health in checked for note in health.notes)
    return SampledEstimate(
        estimate.log_evidence,
        estimate.se,
        converged=all(health.converged for health in checked),
        notes=[*remarks, *of_chains],
        diagnostics={"engine": plan.engine, **checked[0].diagnostics, **estimate.diagnostics},
        draws=modes,
    )


def write_stan(design: Design, folder: Path) -> tuple[Path, Path]:
    """The program and the data that Stan is given, preconditioned at the main mode."""
    layout = Layout(design)
    layout.check_forms("stan")
    approximation = approximate(layout)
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
    design, sample = plan.layout.design, _Sample(plan, run_by_mass(plan, draws_a_chain))
    predictor = sample.draws.linear_predictor[..., design.fitted]
    pointwise = design.log_likelihood(predictor, sample.parameters)
    estimate = estimators.harmonic_mean(pointwise.sum(axis=-1).ravel())
    return estimate, [sample.health()], [estimators.HARMONIC_MEAN_WARNING], []


def _join(arrays: Iterable[np.ndarray | None]) -> np.ndarray | None:
    present = [array for array in arrays if array is not None]
    return np.concatenate(present) if len(present) > 1 else next(iter(present), None)
