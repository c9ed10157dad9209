"""A finished search as a Dataset, with a verdict on whether it ran long enough."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesmeth._errors import FitError
from bayesmeth.search import estimates
from bayesmeth.search.estimates import missing_mass
from bayesmeth.search.mjmcmc import Outcome
from bayesmeth.search.surrogate import Rescoring

_MOST_MISSING = 0.05
_LEAST_KEPT = 0.8
_LARGEST_RESCORE_ERROR = 0.01
_WIDEST_GAP = 0.1
_LARGEST_R_HAT = 1.2
# A term that the data say nothing about sits at one half, and rounding must not let it in.
_MEDIAN = 0.5 + 1e-9


def require_mass(outcome: Outcome) -> None:
    if not (outcome.log_posterior > -np.inf).any():
        failed = np.isnan(outcome.scores).sum()
        raise FitError(
            f"none of the {len(outcome.scores):,} models tried has a finite score "
            f"({failed:,} failed), so there is no posterior; check that one model can be scored"
        )


def build_selection(
    outcome: Outcome,
    terms: np.ndarray,
    attrs: dict[str, Any],
    *,
    expand: Callable[[np.ndarray], np.ndarray] = lambda rows: rows,
    inclusion_prior: np.ndarray | None = None,
    rescoring: Rescoring | None = None,
    offsets: np.ndarray | float = 0.0,
) -> xr.Dataset:
    """Label an outcome. `expand` maps rows of searched coordinates to rows of `terms`.

    Give `inclusion_prior` if the scores are log evidences, apart from the prior. `offsets` is what
    was added to each model's evidence to make its score.
    """
    included = expand(outcome.included)
    failed = np.isnan(outcome.scores)
    chains = estimates.from_chains(outcome.paths, included)
    searched = estimates.renormalise(outcome.log_posterior)
    searched_inclusion = estimates.inclusion(searched, included)

    corrections = rescoring.corrections if rescoring else np.zeros(len(included))
    log_posterior = outcome.log_posterior + corrections
    probability = estimates.renormalise(log_posterior)
    inclusion = estimates.inclusion(probability, included)
    # Importance weights carry the chains' visits over to the rescored posterior.
    with np.errstate(divide="ignore"):
        frequency = estimates.renormalise(np.log(chains.frequency) + corrections)
    order = np.argsort(-log_posterior, kind="stable")
    order = order[~failed[order]]

    variables: dict[str, Any] = {
        "models": (("model", "term"), included[order]),
        "log_posterior": ("model", log_posterior[order]),
        "probability": ("model", probability[order]),
        "probability_mcmc": ("model", frequency[order]),
        "inclusion": ("term", inclusion),
        "inclusion_mcmc": ("term", estimates.inclusion(frequency, included)),
        "inclusion_mcmc_se": ("term", chains.standard_error),
        "r_hat": ("term", chains.r_hat),
        "best_model": ("term", included[order[0]]),
        "median_model": ("term", inclusion > _MEDIAN),
        "trace": ("scored", np.logaddexp.accumulate(outcome.log_posterior)),
        "failed_models": (("failure", "term"), included[failed]),
        "n_models": len(included),
        "n_failed": failed.sum(),
        "n_steps": sum(map(len, outcome.paths)),
        "n_jumps": outcome.jumps,
        "n_jumps_accepted": outcome.jumps_accepted,
        "stopped": outcome.stopped,
        "missing_mass": missing_mass(replace(outcome, scores=outcome.scores + corrections)),
        "estimator_gap": abs(searched_inclusion - chains.inclusion).max(initial=0.0),
    }
    if inclusion_prior is not None:
        variables["log_evidence"] = ("model", (outcome.scores + corrections)[order])
        variables["inclusion_prior"] = ("term", inclusion_prior)
    if rescoring:
        laplace = outcome.scores - offsets
        before = estimates.renormalise(np.where(failed, -np.inf, laplace + outcome.log_priors))
        variables |= {
            "rescored": ("model", rescoring.rescored[order]),
            "n_rescore_failed": rescoring.failed.sum(),
            "log_evidence_laplace": ("model", laplace[order]),
            "inclusion_laplace": ("term", estimates.inclusion(before, included)),
            "rescore_shift": abs(probability - before).sum() / 2,
            "rescore_error": rescoring.error,
        }
    coords = {"term": terms, "scored": np.arange(1, len(included) + 1)}
    result = xr.Dataset(variables, coords, attrs | {"search_seconds": outcome.seconds})
    return result.assign(long_enough=not _doubts(result))


def without_visits(result: xr.Dataset) -> xr.Dataset:
    """For a search whose terms changed as it ran, so that no chain's visits estimate anything."""
    names = [name for name in map(str, result) if "_mcmc" in name or name.endswith("r_hat")]
    result = result.drop_vars([*names, "estimator_gap"])
    return result.assign(long_enough=not _doubts(result))


def cautions(result: xr.Dataset) -> list[str]:
    """What a user should be told about a selection."""
    n_models = result.n_models.item()
    said = []
    if n_failed := result.n_failed.item():
        said.append(
            f"{n_failed:,} of {n_models:,} models could not be scored and are left out of every "
            "probability; the result lists them as failed_models"
        )
    if result.stopped == "stalled":
        said.append(
            f"the search ended after {n_models:,} models, as it had stopped finding new ones"
        )
    if doubts := _doubts(result):
        said.append(f"the search may be too short: {'; '.join(doubts)}. Allow it more models")
    if "structure" in result.dims:
        names = result.structure.values[np.isnan(result.structure_probability.values)]
        if len(names):
            said.append(
                f"no model could be scored under {', '.join(map(repr, names.tolist()))}, so the "
                "probabilities are among the other structures"
            )
    if "population_mass" in result and (mass := result.population_mass.item()) < _LEAST_KEPT:
        said.append(
            f"the expressions shown have {mass:.0%} of the posterior probability found, and the "
            "rest is spread over many others, which the probabilities leave out"
        )
    if "rescored" in result:
        if n_failed := result.n_rescore_failed.item():
            said.append(f"rescoring failed for {n_failed:,} models, whose correction is predicted")
        if (error := float(result.get("rescore_error", 0.0))) > _LARGEST_RESCORE_ERROR:
            mass = result.probability[result.rescored].sum().item()
            said.append(
                f"the rescored models have {mass:.0%} of the posterior probability, and for the "
                "others the correction is predicted from their terms, so an inclusion probability "
                f"may be off by up to {error:.2f}; to score every model so, search with that method"
            )
    return said


def _doubts(result: xr.Dataset) -> list[str]:
    if result.stopped == "enumerated":
        return []
    doubts = []
    if (missing := result.missing_mass.item()) > _MOST_MISSING:
        doubts.append(
            f"an estimated {missing:.0%} of the posterior probability is in models not scored"
        )
    if "estimator_gap" not in result:
        return doubts
    if (gap := result.estimator_gap.item()) > _WIDEST_GAP:
        doubts.append(f"the two estimates of inclusion differ by up to {gap:.2f}")
    if n_terms := (~(result.r_hat.values <= _LARGEST_R_HAT)).sum():
        doubts.append(f"the chains do not yet agree on {n_terms} of the terms (see r_hat)")
    if "structure_r_hat" in result and (result.structure_r_hat.values > _LARGEST_R_HAT).any():
        doubts.append("the chains do not yet agree on the structure (see structure_r_hat)")
    return doubts


# The latent structures of a selection.

_BY_STRUCTURE = {
    "inclusion": "structure_probability",
    "inclusion_mcmc": "structure_probability_mcmc",
    "inclusion_mcmc_se": "structure_probability_mcmc_se",
    "inclusion_laplace": "structure_probability_laplace",
    "inclusion_prior": "structure_prior",
    "r_hat": "structure_r_hat",
}


def split_structures(
    result: xr.Dataset, n_terms: int, laplace_error: np.ndarray | None
) -> xr.Dataset:
    """Give a dimension of their own to the structures, which follow the terms in `result`.

    A structure without a single scored model has no probability: NaN, and not zero.
    """
    structures = result.isel(term=slice(n_terms, None))
    names, scored = structures.term.values, structures.models.values.any(axis=0)
    variables = {
        new: ("structure", np.where(scored | (old == "inclusion_prior"), structures[old], np.nan))
        for old, new in _BY_STRUCTURE.items()
        if old in structures
    }
    variables["model_structure"] = ("model", names[structures.models.values.argmax(axis=1)])
    failed = structures.failed_models.values
    variables["failed_structure"] = ("failure", names[failed.argmax(axis=1)])
    if laplace_error is not None:
        variables["structure_laplace_error"] = ("structure", laplace_error)
    return result.isel(term=slice(n_terms)).assign(variables).assign_coords(structure=names)
