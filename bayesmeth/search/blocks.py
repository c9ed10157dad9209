"""The space of models on many sites, which are screened a block at a time."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from bayesmeth._api.methods.genome import Genome, Resources, open_genome
from bayesmeth._genome import approach, marginals
from bayesmeth._genome.climb import log_evidence
from bayesmeth._genome.screening import Screen, Screening, first_centre
from bayesmeth.io.sites import SiteTable
from bayesmeth.methods.base import Method
from bayesmeth.model.spec import Model
from bayesmeth.search.estimates import inclusion, renormalise
from bayesmeth.search.mjmcmc import Outcome
from bayesmeth.search.selection import LAPLACE, Settings, Space, with_always
from bayesmeth.search.surrogate import Rescoring

_STAGES = {"coding": 1.0, "approach": 1.5, "search": 8.0, "ep": 16.0, "levels": 4.0}
_SCREENED_MODELS = 10_000
# Models are scored in full until that has taken this many sites, within these limits.
_MOST_WORK, _FEWEST_IN_FULL, _MOST_IN_FULL = 4e7, 24, 200
_RESCORED_BY_DEFAULT = 4
_FAR = 20.0  # nats
_AVERAGED_MASS, _MOST_AVERAGED = 0.99, 1000
_LEAST_MASS_IN_FULL = 0.5
_WIDEST_DISAGREEMENT = 0.3


class Blocks(Space):
    """`models` and `seconds` limit the scoring in full. Screening is too cheap to need it."""

    def __init__(self, model: Model, genome: Genome, settings: Settings) -> None:
        super().__init__(model, genome.passes.coded.shell, settings)
        self._genome, asked = genome, settings.models
        most = int(np.clip(_MOST_WORK / genome.table.n_sites, _FEWEST_IN_FULL, _MOST_IN_FULL))
        budget = asked if asked == "all" else max(int(asked or 0), _SCREENED_MODELS)
        searching = replace(settings, models=budget, seconds=None, progress=None)
        self.screening = Screening(
            genome.passes.by(settings.method.name),
            lambda score: searching.search(score, len(self.prior.inclusion), self.prior),
            self.prior,
            partial(with_always, self.design),
            most=most if asked in (None, "all") else min(most, int(asked or 0)),
            every=asked == "all",
            deadline=time.perf_counter() + (settings.seconds or np.inf),
        )

    def search(self) -> Outcome:
        genome, began = self._genome, time.perf_counter()
        genome.passes.pace.begin("search")
        found = self._found = self.screening.run(*first_centre(self.screening, genome.guesses))
        outcome = replace(found.outcome, seconds=time.perf_counter() - began)
        axes = genome.passes.axes(found.terms)
        self._cut_error = genome.cut_error(axes, found.modes[0])
        # EP gives the levels, and from one more pass its own opinion of every model.
        self._terms, self._modes = found.terms, genome.ep_modes(axes, found.modes)
        if not self.settings.rescore:
            self._screen = Screen(genome.passes.by("ep"), self._modes[0])
        return outcome

    def rescore(self, outcome: Outcome) -> Rescoring:
        """The screening again, by the final method, of the models that the search has met."""
        again = replace(
            self.screening,
            passes=self._genome.passes.by(self.settings.final.name),
            search=lambda score: replace(outcome, scores=score(outcome.included)),
            most=_RESCORED_BY_DEFAULT if self.settings.auto else _FEWEST_IN_FULL,
            every=False,
            deadline=np.inf,
        ).run(self._terms[~self.design.always], approach.require(self._modes))
        self._screen, self._terms, self._modes = again.screen, again.terms, again.modes
        failed = again.in_full & np.isnan(again.outcome.scores)
        corrections = again.outcome.scores - outcome.scores
        # Far from the best model a screen is poor, but much of that cancels between two screens.
        far = outcome.log_posterior < outcome.log_posterior.max() - _FAR
        far &= again.outcome.log_posterior < again.outcome.log_posterior.max() - _FAR
        far &= self._found.in_full & ~again.in_full
        rows = self.expand(outcome.included[far])
        corrections[far] = again.screen.look_up(rows)[0] - self._found.screen.look_up(rows)[0]
        corrections[np.isnan(corrections)] = np.nanmedian(corrections)
        return Rescoring(corrections, again.in_full & ~failed, failed)

    def laplace_error(self, result: xr.Dataset) -> float:
        passes, modes = self._genome.passes, self._found.modes
        if self.settings.method is not LAPLACE:
            axes = passes.axes(self._terms)
            modes = approach.modes_of(passes.by(LAPLACE.name), axes, self._modes, probing=False)
        error = log_evidence(modes) - log_evidence(self._modes)
        if self.settings.final is not LAPLACE:
            return error
        models, priors = result.models.values, (result.log_posterior - result.log_evidence).values
        heights = np.nan_to_num(self._screen.look_up(models)[0] + priors, nan=-np.inf)
        other = inclusion(renormalise(heights), models)
        if len(
            apart := np.flatnonzero(abs(other - result.inclusion.values) > _WIDEST_DISAGREEMENT)
        ):
            listed = ", ".join(f"{result.term.values[k]} {other[k]:.2f}" for k in apart[:8])
            self.notes.append(
                f"on these data the Laplace evidence is about {abs(error):,.0f} nats off, and it "
                f"matters: expectation propagation puts the inclusion at about {listed}; "
                "rescore with 'auto'"
            )
        return error

    def levels(self, result: xr.Dataset, threshold: float) -> xr.Dataset:
        """From the coefficients' posterior over the likely models."""
        genome, probability = self._genome, result.probability.values
        count = min(1 + np.searchsorted(np.cumsum(probability), _AVERAGED_MASS), _MOST_AVERAGED)
        predicted = enumerate(map(self._screen.predict, result.models.values[:count]))
        modes = {index: mode for index, mode in predicted if mode is not None}
        shares = probability[list(modes)]
        blended = marginals.blend(approach.require(list(modes.values())), shares)
        levels = genome.site_levels(genome.passes.axes(), blended, threshold)
        if genome.table.reported and np.array_equal(self._terms, result.best_model.values):
            seed = self.settings.seed
            genome.table.best_fit = genome.posterior(self._terms, self._modes, None, seed)
        return levels.assign(averaged_models=len(modes), averaged_mass=min(shares.sum(), 1.0))

    def describe(self, result: xr.Dataset) -> xr.Dataset:
        found = self._found
        scored = {row.tobytes() for row in self.expand(found.outcome.included[found.in_full])}
        in_full = np.array([row.tobytes() in scored for row in result.models.values])
        self.notes += self._genome.cautions(self._terms, self._modes, self._cut_error)
        if (mass := result.probability.values[in_full].sum()) < _LEAST_MASS_IN_FULL:
            self.notes.append(
                f"the {found.n_in_full:,} models scored in full have {mass:.0%} of the posterior "
                "probability; the others have their screened evidence, corrected by theirs"
            )
        return result.assign(
            n_models=found.n_in_full,
            n_screened=result.n_models,
            scored_in_full=("model", in_full),
            cut_error=self._cut_error,
        )


def obstacle(*methods: Method) -> str | None:
    """Names one of these methods that cannot work by blocks, if any."""
    barred = (each for each in methods if not (each is LAPLACE or each.by_blocks))
    return next((f"the method {each.name!r}" for each in barred), None)


@contextmanager
def open_blocks(
    model: Model, table: SiteTable, settings: Settings, threads: int, scheduler: object
) -> Iterator[Blocks]:
    stages = _STAGES | ({"levels": 0.0} if settings.threshold is None else {})
    resources = Resources(threads, scheduler, settings.checkpoint, settings.progress)
    with open_genome(model, table, resources, stages, settings.seed) as genome:
        yield Blocks(model, genome, settings)
