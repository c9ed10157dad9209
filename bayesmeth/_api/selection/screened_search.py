"""`select` on many sites."""

import json
import time
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from bayesmeth._api.methods.genome import Genome, Resources, open_genome
from bayesmeth._api.selection.covariate_search import with_always
from bayesmeth._api.selection.searching import Settings, model_prior, prior_inclusion
from bayesmeth._errors import warn
from bayesmeth._genome import approach, marginals
from bayesmeth._genome.climb import Peak, log_evidence
from bayesmeth._genome.screening import Screen, Screened, Screening, first_centre
from bayesmeth.io.sites import SiteTable
from bayesmeth.model.spec import Model
from bayesmeth.results.selection import build_selection, cautions, require_mass
from bayesmeth.search.estimates import inclusion, renormalise
from bayesmeth.search.mjmcmc import Outcome
from bayesmeth.search.rescore import Rescoring
from bayesmeth.search.scores import BatchFunction

_STAGES = {"coding": 1.0, "approach": 1.5, "search": 8.0, "ep": 16.0, "levels": 4.0}
_SCREENED_MODELS = 10_000
# Models are scored in full until that has taken this many sites, within these limits.
_MOST_WORK, _FEWEST_IN_FULL, _MOST_IN_FULL = 4e7, 24, 200
_AVERAGED_MASS, _MOST_AVERAGED = 0.99, 1000
_LEAST_MASS_IN_FULL = 0.5
_WIDEST_DISAGREEMENT = 0.3


def select_genome(
    model: Model, table: SiteTable, settings: Settings, resources: Resources
) -> xr.Dataset:
    stages = _STAGES | ({"levels": 0.0} if settings.threshold is None else {})
    with open_genome(model, table, resources, stages, settings.seed) as genome:
        passes, design = genome.passes, genome.passes.coded.shell
        passes.pace.begin("search")
        began = time.perf_counter()
        screening = screening_of(genome, settings)
        found = screening.run(*first_centre(screening, genome.guesses))
        outcome = replace(found.outcome, seconds=time.perf_counter() - began)
        require_mass(outcome)
        axes = passes.axes(found.terms)
        cut_error = genome.cut_error(axes, found.modes[0])

        # EP gives the levels, and from one more pass its own opinion of every model.
        modes, rescoring, terms = genome.ep_modes(axes, found.modes), None, found.terms
        laplace_error = log_evidence(found.modes) - log_evidence(modes)
        if settings.rescore == "ep":
            again = _rescore(screening, outcome, terms[~design.always], modes)
            screen, modes, terms = again.screen, again.modes, again.terms
            failed = again.in_full & np.isnan(again.outcome.scores)
            corrections = again.outcome.scores - outcome.scores
            corrections[np.isnan(corrections)] = np.nanmedian(corrections)
            rescoring = Rescoring(corrections, again.in_full & ~failed, failed)
        else:
            screen = Screen(passes.by("ep"), modes[0])
        result = build_selection(
            outcome,
            np.array(design.terms, dtype=str),
            settings.attrs(model),
            expand=screening.expand,
            inclusion_prior=prior_inclusion(design, model_prior(design)),
            rescoring=rescoring,
        )
        notes = cautions(result) + genome.cautions(terms, modes, cut_error)
        scored = {row.tobytes() for row in screening.expand(outcome.included[found.in_full])}
        result = result.assign(
            n_models=found.n_in_full,
            n_screened=result.n_models,
            scored_in_full=("model", [row.tobytes() in scored for row in result.models.values]),
            cut_error=cut_error,
        )
        if not rescoring:
            result["laplace_error"] = laplace_error
            notes += _doubts(result, screen)
        if settings.threshold is not None:
            peak, used = _average(result, screen)
            levels = genome.site_levels(passes.axes(), peak, settings.threshold)
            mass = min(result.probability.values[used].sum(), 1.0)
            result = result.assign(levels.data_vars)
            result = result.assign(averaged_models=len(used), averaged_mass=mass)
            if table.reported and np.array_equal(terms, result.best_model.values):
                table.best_fit = genome.posterior(terms, modes, None, settings.seed)
    for note in notes:
        warn(note)
    return result.assign_attrs(warnings=json.dumps(notes))


def screening_of(genome: Genome, settings: Settings) -> Screening:
    """`models` and `seconds` limit the scoring in full. Screening is too cheap to need it."""
    design, asked = genome.passes.coded.shell, settings.models
    log_prior, n_free = model_prior(design), int((~design.always).sum())
    most = int(np.clip(_MOST_WORK / genome.table.n_sites, _FEWEST_IN_FULL, _MOST_IN_FULL))
    budget = asked if asked == "all" else max(int(asked or 0), _SCREENED_MODELS)
    searching = replace(settings, models=budget, seconds=None, progress=None)

    def search(score: BatchFunction) -> Outcome:
        return searching.search(score, n_free, log_prior, 1, None)

    return Screening(
        genome.passes,
        search,
        log_prior,
        partial(with_always, design),
        most=most if asked in (None, "all") else min(most, int(asked or 0)),
        every=asked == "all",
        deadline=time.perf_counter() + (settings.seconds or np.inf),
    )


def _rescore(laplace: Screening, outcome: Outcome, best: np.ndarray, modes: list[Peak]) -> Screened:
    """The same screening under EP, of the models that the search has met."""
    screening = replace(
        laplace,
        passes=laplace.passes.by("ep"),
        search=lambda score: replace(outcome, scores=score(outcome.included)),
        most=_FEWEST_IN_FULL,
        every=False,
        deadline=np.inf,
    )
    return screening.run(best, approach.require(modes))


def _doubts(result: xr.Dataset, by_ep: Screen) -> list[str]:
    notes, models = [], result.models.values
    if (mass := result.probability[result.scored_in_full].sum().item()) < _LEAST_MASS_IN_FULL:
        notes.append(
            f"the {result.n_models.item():,} models scored in full hold {mass:.0%} of the mass; "
            "the others have their screened evidence, corrected by what those showed"
        )
    heights = by_ep.look_up(models)[0] + (result.log_posterior - result.log_evidence).values
    other = inclusion(renormalise(np.nan_to_num(heights, nan=-np.inf)), models)
    if len(apart := np.flatnonzero(abs(other - result.inclusion.values) > _WIDEST_DISAGREEMENT)):
        listed = ", ".join(f"{result.term.values[k]} {other[k]:.2f}" for k in apart[:8])
        notes.append(
            f"on these data the Laplace evidence is about {abs(result.laplace_error.item()):,.0f} "
            f"nats off, and it matters: expectation propagation puts the inclusion at about "
            f"{listed}; rescore with 'ep'"
        )
    return notes


def _average(result: xr.Dataset, screen: Screen) -> tuple[Peak, list[int]]:
    """The coefficients' posterior over the models that hold the mass, and which those are."""
    probability = result.probability.values
    count = min(1 + np.searchsorted(np.cumsum(probability), _AVERAGED_MASS), _MOST_AVERAGED)
    predicted = enumerate(map(screen.predict, result.models.values[:count]))
    peaks = {index: peak for index, peak in predicted if peak is not None}
    used = list(peaks)
    return marginals.blend(approach.require(list(peaks.values())), probability[used]), used
