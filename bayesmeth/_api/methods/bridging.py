"""A model's evidence by bridge sampling, one mode of the hyperparameters at a time.

Chains seldom cross between modes, so their split says nothing of the modes' masses. Each mode gets
its own chains and its own cell of hyperparameter space, and the cells' integrals are added up.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from bayesmeth._backends.estimators import Estimate, FittedNormal, bridge
from bayesmeth._errors import FitError
from bayesmeth._mcmc.approximation import Peak, nearest_peak
from bayesmeth._mcmc.conditional import ConditionalGaussian
from bayesmeth._mcmc.run import CHAINS, MIN_DRAWS, Plan, Run

_NEGLIGIBLE_SHARE = 0.001
MINOR_SHARE = 0.05
_FEWEST_IN_A_CELL = 100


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
    conditional = ConditionalGaussian(layout, run.preconditioner, plan.approximation)

    at_posterior = run.sampler.log_density(kept) - marginal.logpdf(layout.split(kept)[0])
    at_posterior -= conditional.log_density(kept)

    theta = marginal.rvs(len(points), rng)
    inside = nearest_peak(cells, theta) == cells.index(peak)
    proposed, log_conditional = conditional.draw(theta[inside], rng)
    at_proposal = np.full(len(theta), -np.inf)
    at_proposal[inside] = run.sampler.log_density(proposed) - log_conditional
    return bridge(at_posterior, at_proposal - marginal.logpdf(theta))
