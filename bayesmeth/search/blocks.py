"""The search over models, without a pass over the data for each.

One pass at a good model, the centre, summarises every candidate column. That gives each model's
evidence to second order, and the search runs on those values. Models that can hold mass are then
scored in full, and the errors found there correct the rest.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from bayesmeth._blocks.coefficients import Expansion
from bayesmeth._blocks.modes import (
    InitialPoint,
    JointMode,
    excess_of,
    log_evidence,
    mode_of,
    modes_of,
    require,
)
from bayesmeth._blocks.passes import Passes
from bayesmeth._blocks.routing import route
from bayesmeth._core.engine import Engine, EPEngine
from bayesmeth._runtime.checkpoint import stored_identity
from bayesmeth.io.sites import SiteTable
from bayesmeth.methods.base import Method
from bayesmeth.methods.by_blocks import Genome, Resources, blend, open_genome
from bayesmeth.methods.deterministic import Deterministic
from bayesmeth.model.spec import Model, is_sum
from bayesmeth.search.estimates import inclusion, renormalise
from bayesmeth.search.mjmcmc import MOST_TO_ENUMERATE, Budget, Outcome
from bayesmeth.search.scores import BatchFunction
from bayesmeth.search.selection import LAPLACE, TERMS_IN_MEMORY, Settings, Space, with_always
from bayesmeth.search.surrogate import Rescoring

# A screened log evidence is taken to be in doubt by this share of the model's squared distance
# from the centre, which is half of what the data say for or against it.
_DOUBT = 0.25
_UNSCORED_MASS = 0.01  # scoring ends when the others hold this little, given that benefit
_TERM_MASS = 0.003  # a term whose change holds this much is scored on its own
_BETTER = 3.0  # nats by which a model must beat the centre to replace it
_MOST_CENTRES = 6


class Screen:
    """Every model's mode and evidence, as one pass at `mode` predicts them."""

    def __init__(self, passes: Passes, mode: InitialPoint | JointMode) -> None:
        assert mode.hessian is not None
        self.passes, self._hessian = passes, mode.hessian
        axes = passes.axes()
        self._expansion: Expansion = passes.given(mode.covariance).expand(
            axes, axes.embed.T @ mode.coefficients, mode.theta
        )
        self._known: dict[bytes, tuple[float, float]] = {}

    def predict(self, terms: np.ndarray) -> JointMode | None:
        axes = self.passes.axes(terms)
        profile = self._expansion.profile(axes)
        return profile and mode_of(profile, axes, self._hessian)

    def look_up(self, models: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log evidence of each row of terms, and its squared distance from the centre."""
        for terms in models:
            if terms.tobytes() not in self._known:
                found = np.nan, np.inf
                if mode := self.predict(terms):
                    found = mode.log_evidence, max(self._expansion.distance(mode.coefficients), 0.0)
                self._known[terms.tobytes()] = found
        values = np.array([self._known[terms.tobytes()] for terms in models]).reshape(-1, 2)
        return values[:, 0], values[:, 1]


class Screened(NamedTuple):
    outcome: Outcome
    in_full: np.ndarray  # by model of the outcome
    n_in_full: int
    screen: Screen
    modes: list[JointMode]  # of the best model scored in full
    terms: np.ndarray  # of that model
    excess: float  # of its evidence over that of the normals at its modes


@dataclass
class Screening:
    """Rows are of the searched terms, and `expand` makes them rows of all terms."""

    passes: Passes
    search: Callable[[BatchFunction], Outcome]
    log_prior: BatchFunction
    expand: Callable[[np.ndarray], np.ndarray]
    most: int  # models to score in full
    every: bool = False
    deadline: float = np.inf
    probing: bool = True  # for modes that the starts lack
    excess: float | None = None  # as in `Screened`, if another method has shown it well enough

    def __post_init__(self) -> None:
        self._rows: dict[bytes, np.ndarray] = {}
        self._scores: dict[bytes, float] = {}
        self._fitted_to: tuple[int, Screen] | None = None

    def run(self, centre: np.ndarray, starts: Sequence[InitialPoint | JointMode]) -> Screened:
        """`starts` are initial points for the model `centre`."""
        if self.passes.engine.corrects:
            axes = self.passes.axes(self.expand(centre[None])[0])
            if not isinstance(starts[0], JointMode):
                starts = require(modes_of(self.passes.by(EPEngine), axes, starts, probing=True))
            first = starts[0]
            self.passes = self.passes.given(first.covariance).with_slopes(
                first.coefficients, first.theta
            )
        modes = require(self._score(centre, starts, probing=self.probing))
        self._best = centre, modes
        for _ in range(_MOST_CENTRES):
            self._centre, self._modes = self._best
            self._screen = Screen(self.passes, self._modes[0])
            outcome = self._score_the_mass()
            if not self._centre_is_beaten():
                break
        in_full = np.array([row.tobytes() in self._scores for row in outcome.included])
        terms = self.expand(self._best[0][None])[0]
        # How far theta is from normal hardly depends on the covariates, so one model shows it.
        modes = self._best[1]
        excess = self.excess
        if excess is None:
            excess = excess_of(self.passes, self.passes.axes(terms), modes)
        outcome = replace(outcome, scores=outcome.scores + excess)
        return Screened(outcome, in_full, len(self._scores), self._screen, modes, terms, excess)

    def _score_the_mass(self) -> Outcome:
        """Returns a search on the corrected scores which finds nothing more to score."""
        outcome = self.search(self._corrected)
        for _ in range(_MOST_CENTRES):
            before = len(self._scores)
            while not self._centre_is_beaten() and (row := self._next(outcome)) is not None:
                self._score_from_screen(row)
            for row in outcome.included if self.every and not self._centre_is_beaten() else ():
                if row.tobytes() not in self._scores:
                    self.passes.progress.expect(3 * (len(outcome.included) - len(self._scores)))
                    self._score_from_screen(row)
            if len(self._scores) == before:
                break
            if outcome.stopped == "enumerated" and self._centre_is_beaten():
                return replace(outcome, scores=self._corrected(outcome.included))
            outcome = self.search(self._corrected)
        return outcome

    def _height(self, row: np.ndarray) -> float:
        return self._scores[row.tobytes()] + self.log_prior(row[None])[0]

    def _centre_is_beaten(self) -> bool:
        return self._height(self._best[0]) > self._height(self._centre) + _BETTER

    def _score(
        self, row: np.ndarray, starts: Sequence[InitialPoint | JointMode], *, probing: bool
    ) -> list[JointMode]:
        axes = self.passes.axes(self.expand(row[None])[0])
        modes = modes_of(self.passes, axes, starts, probing=probing)
        self._rows[row.tobytes()] = row
        self._scores[row.tobytes()] = log_evidence(modes)
        return modes

    def _score_from_screen(self, row: np.ndarray) -> None:
        initial = self._screen.predict(self.expand(row[None])[0]) or self._modes[0]
        others = [each._replace(coefficients=initial.coefficients) for each in self._modes[1:]]
        moved = np.abs(initial.theta - self._modes[0].theta).max(initial=0.0) > 0.5
        modes = self._score(row, [initial, *others], probing=bool(moved))
        if modes and not self._height(row) <= self._height(self._best[0]):
            self._best = row, modes

    def _corrected(self, rows: np.ndarray) -> np.ndarray:
        """Full scores where there are any. Elsewhere the screen's errors are taken to add up over
        the terms in which a model differs from the centre."""
        if self._fitted_to != (len(self._scores), self._screen):
            self._fitted_to = len(self._scores), self._screen
            self._level, self._slopes = self._errors_by_term()
        values = self._screen.look_up(self.expand(rows))[0]
        values += self._level + np.where(rows != self._centre, self._slopes, 0.0).sum(axis=1)
        pairs = zip(rows, values.tolist(), strict=True)
        return np.array([self._scores.get(row.tobytes(), value) for row, value in pairs])

    def _errors_by_term(self) -> tuple[float, np.ndarray]:
        """Ridge regression, in which a far model counts for little."""
        rows = np.array(list(self._rows.values()))
        screened, distance = self._screen.look_up(self.expand(rows))
        errors = np.array(list(self._scores.values())) - screened
        level = np.nan_to_num(errors[list(self._rows).index(self._centre.tobytes())])
        known = np.isfinite(errors)
        weight = 1 / (0.02 + 0.01 * distance[known])
        changed = (rows != self._centre)[known] * weight[:, None]
        alone = self._centre ^ np.eye(len(self._centre), dtype=bool)
        spread = 0.05 + _DOUBT * self._screen.look_up(self.expand(alone))[1].clip(max=1e6)
        normal = changed.T @ changed + np.diag(spread**-2)
        return level, np.linalg.solve(normal, changed.T @ ((errors[known] - level) * weight))

    def _next(self, outcome: Outcome) -> np.ndarray | None:
        """The best model, then each term's change on its own, then the heaviest that are left."""
        if len(self._scores) >= self.most or time.perf_counter() > self.deadline:
            return None
        rows = outcome.included
        heights = np.nan_to_num(self._corrected(rows) + outcome.log_priors, nan=-np.inf)
        waiting = np.array([row.tobytes() not in self._scores for row in rows])
        if waiting[heights.argmax()]:
            return rows[heights.argmax()]
        # Once a term's change is scored on its own, most of the doubt that it brings is gone.
        alone = self._centre ^ np.eye(len(self._centre), dtype=bool)
        open_terms = np.array([row.tobytes() not in self._scores for row in alone], dtype=bool)
        changed = rows != self._centre
        distance = self._screen.look_up(self.expand(rows))[1].clip(max=1e300)
        doubt = _DOUBT * distance * np.where(changed[:, open_terms].any(axis=1), 1.0, 0.1)
        hoped = heights + waiting * doubt
        # Each term's own change is judged against the known mass, so that no far model drowns it.
        total = logsumexp(heights)
        mass = np.exp(np.minimum(hoped - total, 0.0)) * waiting
        by_term = mass @ changed * open_terms * (self.log_prior(alone) > -np.inf)
        if by_term.max(initial=0.0) > _TERM_MASS:
            self.passes.progress.expect(2.0 * (by_term > _TERM_MASS).sum())
            return alone[by_term.argmax()]
        if mass.sum() < _UNSCORED_MASS:
            return None
        needed = np.searchsorted(np.cumsum(-np.sort(-mass)), mass.sum() - _UNSCORED_MASS) + 1
        self.passes.progress.expect(1.5 * min(needed, self.most - len(self._scores)))
        return rows[np.argmax(np.where(waiting, hoped, -np.inf))]


def first_centre(
    screening: Screening, initial_points: list[InitialPoint]
) -> tuple[np.ndarray, list[InitialPoint | JointMode]]:
    """The best model by a screen of the model of all terms, and initial points for it."""
    passes, axes = screening.passes, screening.passes.axes()
    initial: InitialPoint | JointMode = initial_points[0]
    if initial.hessian is None:
        initial = require(modes_of(passes, axes, [initial], probing=False))[0]
    screen = Screen(passes, initial)
    outcome = screening.search(lambda rows: screen.look_up(screening.expand(rows))[0])
    centre = outcome.included[outcome.log_posterior.argmax()]
    start = screen.predict(screening.expand(centre[None])[0]) or initial
    return centre, [
        start,
        *(each._replace(coefficients=start.coefficients) for each in initial_points[1:]),
    ]


# The space of models on many sites, which are screened a block at a time.

_STAGES = {"coding": 1.0, "approach": 1.5, "search": 8.0, "ep": 16.0, "levels": 4.0}
_SCREENED_MODELS = 10_000
# Models are scored in full until that has taken this many sites, within these limits.
_MOST_WORK, _FEWEST_IN_FULL, _MOST_IN_FULL = 4e7, 24, 200
_RESCORING_WORK, _FEWEST_RESCORED = 4e5, 4  # likewise for the default rescoring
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
            genome.passes.by(_engine(settings.method)),
            lambda score: searching.search(score, len(self.prior.inclusion), self.prior),
            self.prior,
            partial(with_always, self.design),
            most=most if asked in (None, "all") else min(most, int(asked or 0)),
            every=asked == "all",
            deadline=time.perf_counter() + (settings.seconds or np.inf),
        )

    def search(self) -> Outcome:
        genome, began = self._genome, time.perf_counter()
        genome.passes.progress.begin("search")
        found = self._found = self.screening.run(
            *first_centre(self.screening, genome.initial_points)
        )
        outcome = replace(found.outcome, seconds=time.perf_counter() - began)
        axes = genome.passes.axes(found.terms)
        self._cut_error = genome.cut_error(axes, found.modes[0])
        # EP gives the levels, and from one more pass its own opinion of every model.
        self._terms = found.terms
        if self.screening.passes.engine.matches_moments:
            self._modes, self._screen = found.modes, found.screen
        else:
            self._modes = genome.ep_modes(axes, found.modes)
        if not (self.settings.rescore or self.screening.passes.engine.matches_moments):
            self._screen = Screen(genome.passes.by(EPEngine), self._modes[0])
        return outcome

    def rescore(self, outcome: Outcome) -> Rescoring:
        """The screening again, by the final method, of the models that the search has met."""
        is_alike = self.screening.passes.engine.matches_moments or is_sum(self.model)
        affordable = _RESCORING_WORK / self._genome.table.n_sites if self.settings.auto else np.inf
        again = replace(
            self.screening,
            passes=self._genome.passes.by(_engine(self.settings.final)),
            search=lambda score: replace(outcome, scores=score(outcome.included)),
            most=int(np.clip(affordable, _FEWEST_RESCORED, _FEWEST_IN_FULL)),
            every=False,
            deadline=np.inf,
            probing=False,
            excess=self._found.excess if is_alike else None,
        ).run(self._terms[~self.design.always], require(self._modes))
        self._screen, self._terms, self._modes = again.screen, again.terms, again.modes
        failed = again.in_full & np.isnan(again.outcome.scores)
        corrections = again.outcome.scores - outcome.scores
        # Far from the best model a screen is poor, but much of that cancels between two screens.
        far = outcome.log_posterior < outcome.log_posterior.max() - _FAR
        far &= again.outcome.log_posterior < again.outcome.log_posterior.max() - _FAR
        far &= self._found.in_full & ~again.in_full
        rows = self.expand(outcome.included[far])
        corrections[far] = again.screen.look_up(rows)[0] - self._found.screen.look_up(rows)[0]
        corrections[far] += again.excess - self._found.excess
        corrections[np.isnan(corrections)] = np.nanmedian(corrections)
        return Rescoring(corrections, again.in_full & ~failed, failed, np.nan)

    def laplace_error(self, result: xr.Dataset) -> float:
        passes, modes = self._genome.passes, self._found.modes
        if self.settings.method is not LAPLACE:
            axes = passes.axes(self._terms)
            modes = modes_of(passes.by(Engine), axes, self._modes, probing=False)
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
        blended = blend(require(list(modes.values())), shares)
        levels = genome.site_levels(genome.passes.axes(), blended, threshold)
        if genome.table.reported and np.array_equal(self._terms, result.best_model.values):
            seed = self.settings.seed
            genome.table.best_fit = genome.posterior(self._terms, self._modes, None, seed)
        mass = min(shares.sum(), 1.0)
        return levels.assign(
            averaged_models=len(modes), averaged_mass=mass, averaging_error=1 - mass
        )

    def best_theta(self) -> np.ndarray:
        return self._modes[0].theta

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


def _engine(method: Method) -> type[Engine]:
    assert isinstance(method, Deterministic)
    return method.engine


class _Costs(NamedTuple):
    """Of a selection, in microseconds. Only their ratios matter."""

    fixed: float
    a_site: float  # mostly for rescoring and for the levels
    a_model: float
    a_site_and_model: float

    def line(self, models: int) -> np.ndarray:
        """The intercept and the slope in the number of sites."""
        return np.array([self.fixed, self.a_site]) + models * np.array(self[2:])


# Up to two free hyperparameters, and then more, whose integral in memory takes hundreds of points.
_IN_MEMORY = _Costs(0.0, 90.0, 190.0, 0.16), _Costs(0.0, 3000.0, 400.0, 2.0)
_BY_BLOCKS = _Costs(350e3, 25.0, 800.0, 0.0), _Costs(1e6, 150.0, 800.0, 0.0)
_IN_FULL = _Costs(0.0, 0.0, 5000.0, 3.0)
_FEWEST_SITES = 1000  # Below this theta is too far from normal to screen the models.


def _break_even(model: Model, models: Budget) -> float:
    """The number of sites from which screening costs less than scoring each model in memory."""
    size = 2 ** (len(model.covariates.terms) - len(model.covariates.always))
    size = min(size, MOST_TO_ENUMERATE)
    budget = size if models == "all" else min(int(models or _SCREENED_MODELS), size)
    many = sum(each.fixed is None for each in model.hyperparameters()) > 2
    by_blocks = _BY_BLOCKS[many].line(min(max(budget, _SCREENED_MODELS), size))
    by_blocks += _IN_FULL.line(size * (models == "all"))
    saved_at_first, saved_a_site = _IN_MEMORY[many].line(budget) - by_blocks
    return max(-saved_at_first / saved_a_site, _FEWEST_SITES) if saved_a_site > 0 else math.inf


def route_search(
    model: Model,
    sites: Any,
    method: Method,
    models: Budget,
    *,
    logic: bool,
    checkpoint: str | Path | None,
) -> Any:
    """As `route`, by the cheaper way. A search that is resumed goes on as it began."""
    obstacle = None if isinstance(method, Deterministic) else f"the method {method.name!r}"
    many = _break_even(model, models)
    if stored := stored_identity(checkpoint):
        many = math.inf if TERMS_IN_MEMORY in stored else min(many, _FEWEST_SITES)
    return route(model, sites, "a search for logic terms" if logic else obstacle, many)


@contextmanager
def open_blocks(
    model: Model, table: SiteTable, settings: Settings, threads: int, scheduler: object
) -> Iterator[Blocks]:
    stages = _STAGES | ({"levels": 0.0} if settings.threshold is None else {})
    resources = Resources(threads, scheduler, settings.checkpoint, settings.progress)
    with open_genome(model, table, resources, stages, settings.seed) as genome:
        yield Blocks(model, genome, settings)
