"""A model's evidence by bridge sampling, one mode of the hyperparameters at a time.

Chains seldom cross between modes, so their split says nothing of the modes' masses. Each mode gets
its own chains and its own cell of hyperparameter space, and the cells' integrals are added up.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from bayesmeth._backends.estimators import Estimate, FittedNormal, NoOverlap, bridge
from bayesmeth._errors import FitError
from bayesmeth._mcmc.approximation import Peak, nearest_peak
from bayesmeth._mcmc.conditional import ConditionalGaussian
from bayesmeth._mcmc.run import CHAINS, MIN_DRAWS, Plan, Run

_NEGLIGIBLE_SHARE = 0.001
MINOR_SHARE = 0.05
_FEWEST_IN_A_CELL = 100
# Annealing divides the gap between the two samples' log ratios by its number of stages.
_GAP_A_STAGE, _FEWEST_STAGES, _MOST_STAGES = 3.0, 4, 64
_WIDEST_GAP = 8 * _MOST_STAGES
_DRAWS_A_PATH, _FEWEST_PATHS, _PILOT_DRAWS = 8, 200, 16


def run_in_cells(plan: Plan, draws_a_chain: int) -> dict[Peak, Run]:
    """For each peak that matters, heaviest first, the draws of its own chains in its own cell."""
    short = max(draws_a_chain // 4, MIN_DRAWS // CHAINS)
    runs = {
        peak: plan.run(peak, CHAINS, draws_a_chain if peak.share > MINOR_SHARE else short)
        for peak in plan.approximation.peaks
        if peak.share > _NEGLIGIBLE_SHARE
    }

    def in_cell(peak: Peak, cells: Sequence[Peak]) -> np.ndarray:
        theta = plan.layout.split(runs[peak].chains.points)[0]
        return nearest_peak(cells, theta) == cells.index(peak)

    # A peak that its own chains leave is within reach of the others, and needs no cell.
    held = [peak for peak in runs if in_cell(peak, list(runs)).sum() >= _FEWEST_IN_A_CELL]
    cells = held or [next(iter(runs))]
    return {
        peak: replace(runs[peak], chains=runs[peak].chains.only(in_cell(peak, cells)))
        for peak in cells
    }


def bridge_over_cells(plan: Plan, runs: dict[Peak, Run]) -> tuple[Estimate, dict[Peak, float]]:
    """The sum over cells, with the diagnostics of the heaviest one, and each cell's share of it."""
    cells, left_out = list(runs), 0.0
    parts = {}
    for peak in cells:
        try:
            parts[peak] = _bridge_in_cell(plan, runs[peak], cells, peak)
        except FitError:
            left_out += peak.share
            if left_out > MINOR_SHARE or len(cells) == 1:
                raise
    total = float(logsumexp([part.log_evidence for part in parts.values()]))
    shares = {peak: float(np.exp(part.log_evidence - total)) for peak, part in parts.items()}
    errors = [shares[peak] * part.se for peak, part in parts.items()]
    diagnostics = parts[max(shares, key=shares.__getitem__)].diagnostics | {"modes": len(parts)}
    return Estimate(total, float(np.linalg.norm([*errors, left_out])), diagnostics), shares


def _bridge_in_cell(plan: Plan, run: Run, cells: Sequence[Peak], peak: Peak) -> Estimate:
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
        inside = nearest_peak(cells, theta) == cells.index(peak)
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
    return replace(estimate, diagnostics=estimate.diagnostics | {"annealing_stages": stages})
