"""The search over models, without a pass over the data for each.

One pass at a good model, the centre, summarises every candidate column. That gives each model's
evidence to second order, and the search runs on those values. Models that can hold mass are then
scored in full, and the errors found there correct the rest.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayesmeth._genome.approach import modes_of, require
from bayesmeth._genome.climb import Guess, Peak, log_evidence, peak_of
from bayesmeth._genome.passes import Passes
from bayesmeth._genome.quadratic import Quadratic
from bayesmeth.search.mjmcmc import Outcome
from bayesmeth.search.scores import BatchFunction

# A screened log evidence is taken to be in doubt by this share of the model's squared distance
# from the centre, which is half of what the data say for or against it.
_DOUBT = 0.25
_UNSCORED_MASS = 0.01  # scoring ends when the others hold this little, given that benefit
_TERM_MASS = 0.003  # a term whose change holds this much is scored on its own
_BETTER = 3.0  # nats by which a model must beat the centre to replace it
_MOST_CENTRES = 6


class Screen:
    """Every model's mode and evidence, as one pass at `peak` predicts them."""

    def __init__(self, passes: Passes, peak: Guess | Peak) -> None:
        assert peak.bend is not None
        self.passes, self._bend = passes, peak.bend
        axes = passes.axes()
        self._quadratic: Quadratic = passes.survey(
            axes, axes.embed.T @ peak.coefficients, peak.theta
        )
        self._known: dict[bytes, tuple[float, float]] = {}

    def predict(self, terms: np.ndarray) -> Peak | None:
        axes = self.passes.axes(terms)
        profile = self._quadratic.profile(axes)
        return profile and peak_of(profile, axes, self._bend)

    def look_up(self, models: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log evidence of each row of terms, and its squared distance from the centre."""
        for terms in models:
            if terms.tobytes() not in self._known:
                found = np.nan, np.inf
                if peak := self.predict(terms):
                    found = peak.log_evidence, max(self._quadratic.distance(peak.coefficients), 0.0)
                self._known[terms.tobytes()] = found
        values = np.array([self._known[terms.tobytes()] for terms in models]).reshape(-1, 2)
        return values[:, 0], values[:, 1]


class Screened(NamedTuple):
    outcome: Outcome
    in_full: np.ndarray  # by model of the outcome
    n_in_full: int
    screen: Screen
    modes: list[Peak]  # of the best model scored in full
    terms: np.ndarray  # of that model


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

    def __post_init__(self) -> None:
        self._rows: dict[bytes, np.ndarray] = {}
        self._scores: dict[bytes, float] = {}
        self._fitted_to: tuple[int, Screen] | None = None

    def run(self, centre: np.ndarray, starts: Sequence[Guess | Peak]) -> Screened:
        """`starts` are guesses at the modes of the model `centre`."""
        modes = require(self._score(centre, starts, probing=True))
        self._best = centre, modes
        for _ in range(_MOST_CENTRES):
            self._centre, self._modes = self._best
            self._screen = Screen(self.passes, self._modes[0])
            outcome = self._score_the_mass()
            if not self._centre_is_beaten():
                break
        in_full = np.array([row.tobytes() in self._scores for row in outcome.included])
        terms = self.expand(self._best[0][None])[0]
        return Screened(outcome, in_full, len(self._scores), self._screen, self._best[1], terms)

    def _score_the_mass(self) -> Outcome:
        """Returns a search on the corrected scores which finds nothing more to score."""
        outcome = self.search(self._corrected)
        for _ in range(_MOST_CENTRES):
            before = len(self._scores)
            while not self._centre_is_beaten() and (row := self._next(outcome)) is not None:
                self._score_from_screen(row)
            for row in outcome.included if self.every and not self._centre_is_beaten() else ():
                if row.tobytes() not in self._scores:
                    self.passes.pace.expect(3 * (len(outcome.included) - len(self._scores)))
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
        self, row: np.ndarray, starts: Sequence[Guess | Peak], *, probing: bool
    ) -> list[Peak]:
        axes = self.passes.axes(self.expand(row[None])[0])
        modes = modes_of(self.passes, axes, starts, probing=probing)
        self._rows[row.tobytes()] = row
        self._scores[row.tobytes()] = log_evidence(modes)
        return modes

    def _score_from_screen(self, row: np.ndarray) -> None:
        guess = self._screen.predict(self.expand(row[None])[0]) or self._modes[0]
        others = [each._replace(coefficients=guess.coefficients) for each in self._modes[1:]]
        moved = np.abs(guess.theta - self._modes[0].theta).max(initial=0.0) > 0.5
        modes = self._score(row, [guess, *others], probing=bool(moved))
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
            self.passes.pace.expect(2.0 * (by_term > _TERM_MASS).sum())
            return alone[by_term.argmax()]
        if mass.sum() < _UNSCORED_MASS:
            return None
        needed = np.searchsorted(np.cumsum(-np.sort(-mass)), mass.sum() - _UNSCORED_MASS) + 1
        self.passes.pace.expect(1.5 * min(needed, self.most - len(self._scores)))
        return rows[np.argmax(np.where(waiting, hoped, -np.inf))]


def first_centre(
    screening: Screening, guesses: list[Guess]
) -> tuple[np.ndarray, list[Guess | Peak]]:
    """The best model by a screen at a guess for all terms, and guesses at its own modes."""
    passes, axes = screening.passes, screening.passes.axes()
    guess: Guess | Peak = guesses[0]
    if guess.bend is None:
        guess = require(modes_of(passes, axes, [guess], probing=False))[0]
    screen = Screen(passes, guess)
    outcome = screening.search(lambda rows: screen.look_up(screening.expand(rows))[0])
    centre = outcome.included[outcome.log_posterior.argmax()]
    start = screen.predict(screening.expand(centre[None])[0]) or guess
    return centre, [
        start,
        *(each._replace(coefficients=start.coefficients) for each in guesses[1:]),
    ]
