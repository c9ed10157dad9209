"""Processes whose differences or sums are independent: rw1, rw2 and seasonal.

Each starts from values that are N(0, start_sd^2), so that its prior is proper.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from pydantic import model_validator

from bayesmeth.model.priors import Hyperparameter, Positive, hyperparameter
from bayesmeth.model.tables import BadKey, Count, Flag
from bayesmeth.terms.base import START, Fixed, Nodes, Places, Process

START_SD = 10.0
_MOST_WEIGHTS = 20_000_000  # nodes times the nodes that each depends on


class OnWholeNumbers(Process):
    """It has a node at every whole number from a segment's first position to its last."""

    start_sd: Positive = START_SD

    RARE_KEYS: ClassVar[tuple[str, ...]] = ("name", "start_sd")

    @property
    def is_cyclic(self) -> bool:
        return False

    def weights(self, step: np.ndarray, length: int) -> Fixed:
        """Of the nodes that are this many steps into a segment, or into a cycle of this length."""
        raise NotImplementedError

    def why_unfit(self, places: Places) -> str | None:
        position = places.position
        if (broken := position != np.round(position)).any():
            return (
                f"needs whole numbers in {self.over!r}, which has {position[broken][0]:g}; "
                "round or rescale the column, or use ou or matern32"
            )
        lengths = self._spans(places)[1]
        if self.is_cyclic and lengths[0] <= self.memory:
            return f"needs a cycle of at least {self.memory + 1} positions in {self.over!r}"
        if lengths.sum() * self.memory > _MOST_WEIGHTS:
            return (
                f"takes a step at each of {lengths.sum():,.0f} whole numbers of {self.over!r}, "
                "which is too many; give the positions in larger units, or use matern32"
            )
        return None

    def nodes(self, places: Places, kept: np.ndarray) -> Nodes:
        first, lengths = self._spans(places)
        lengths = lengths.astype(np.int64)
        starts = np.cumsum(lengths) - lengths
        along = (places.position - first[places.segment]).astype(np.int64)
        if self.is_cyclic:  # 0, last, 1, last but one, ...: the last nodes then end what is left
            along = np.minimum(2 * along, 2 * (lengths[0] - along) - 1)
        step = np.arange(lengths.sum()) - np.repeat(starts, lengths)
        of_site, order = (starts[places.segment] + along)[:, None], self.memory
        fixed = self.weights(step, int(lengths[0]))
        return Nodes(of_site, np.ones(len(step)), np.minimum(step, order), order, fixed)

    def fill_in(
        self, theta: Sequence[Any], places: Places, at_nodes: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return at_nodes

    def _spans(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """Each segment's first position and its length. All cycles span the whole table's."""
        first, last = np.full((2, places.segment.max() + 1), [[np.inf], [-np.inf]])
        np.minimum.at(first, places.segment, places.position)
        np.maximum.at(last, places.segment, places.position)
        if self.is_cyclic:
            first[:], last[:] = first.min(), last.max()
        return first, last - first + 1


class Seasonal(OnWholeNumbers):
    """Each sum of `period` consecutive values is N(0, 1 / precision)."""

    period: Count

    @model_validator(mode="after")
    def _repeats(self) -> "Seasonal":
        if self.period < 2:
            raise BadKey("period", "expected 2 or more")
        return self

    @property
    def memory(self) -> int:
        return self.period - 1

    def initial_points(self, gap: float, variance: float) -> list[tuple[float, ...]]:
        return [(math.log(20 / variance),)]

    def weights(self, step: np.ndarray, length: int) -> Fixed:
        later = 1.0 * (step >= self.memory)
        return Fixed(-np.outer(later, np.ones(self.memory)), later, self.start_sd**2 * (1 - later))


class Walk(OnWholeNumbers):
    """With `cyclic`, the first position follows the last, and the steps are conditioned on that."""

    cyclic: Flag = False

    RARE_KEYS = ("name", "start_sd", "cyclic")
    stationary = False

    @property
    def is_cyclic(self) -> bool:
        return self.cyclic


class SecondOrderWalk(Walk):
    """Second differences are N(0, 1 / precision)."""

    @property
    def memory(self) -> int:
        return 4 if self.cyclic else 2

    def initial_points(self, gap: float, variance: float) -> list[tuple[float, ...]]:
        return [(math.log((reach * gap) ** 3 / variance),) for reach in (12, 2)]

    def weights(self, step: np.ndarray, length: int) -> Fixed:
        if not self.cyclic:
            weights = np.array([[0, 0], [1, 0], [2, -1.0]])[np.minimum(step, 2)]
            return Fixed(weights, 1.0 * (step >= 2), self.start_sd**2 * (step < 2))
        # The two values at each end of what is left give a cubic, and m second differences remain.
        m = length - step + 2.0
        variance = (m - 1) * (m - 2) / (m * (m + 1))
        weights = np.column_stack([2 / m, 2 * (m - 2) / m, -2 * (m - 2) / (m * (m + 1)), -variance])
        # Until four values are known, one of them stands at both ends.
        second, third = step == 2, step == 3
        weights[second, :2] += weights[second, :1:-1]
        weights[third, 2] += weights[third, 3]
        weights[step < 2] = np.outer(step[step < 2], [1, 0, 0, 0])
        weights *= np.arange(4) < step[:, None]
        variance = np.where(step == 1, (length**2 - 1) / (12 * length), variance)
        return Fixed(weights, variance * (step > 0), self.start_sd**2 * (step == 0))


class RandomWalk(Walk):
    """A step over a gap has the variance gap / precision.

    Unless it is cyclic, positions may be any numbers. It then starts at the first fitted site of a
    segment, and runs both ways from there, so sites that are not fitted never change the evidence.
    """

    @property
    def memory(self) -> int:
        return 2 if self.cyclic else 1

    @property
    def state_size(self) -> int:
        return 0 if self.cyclic else 1

    def hyperparameters(self) -> list[Hyperparameter]:
        start = hyperparameter(f"{self.name}.start_sd", self.start_sd, "identity")
        return super().hyperparameters() + [start] * (self.start_sd != START_SD)

    def initial_points(self, gap: float, variance: float) -> list[tuple[float, ...]]:
        return [self.at_prior_modes(math.log(8 * gap / variance))]

    @staticmethod
    def state_space(theta: Any, gap: float, lead: float, transition: Any, noise: Any) -> None:
        variance, start_sd = np.exp(-theta[0]), np.where(theta[1] > 0, theta[1], START_SD)
        marginal = start_sd * start_sd + max(lead, 0.0) * variance
        if gap == START:
            noise[0, 0] = marginal
        elif lead < 0:
            transition[0, 0], noise[0, 0] = 1.0, gap * variance
        else:
            # A walk run backwards from the first fitted site is, read forwards, a bridge to it.
            shrink = marginal / (marginal + gap * variance)
            transition[0, 0], noise[0, 0] = shrink, shrink * gap * variance

    def why_unfit(self, places: Places) -> str | None:
        return super().why_unfit(places) if self.cyclic else None

    def weights(self, step: np.ndarray, length: int) -> Fixed:
        """A bridge between the two ends of what is left, which are this many steps apart."""
        steps = length - step + 1.0
        weights = np.column_stack([1 / steps, 1 - 1 / steps])
        weights[step < 2] = np.outer(step[step < 2], [1, 0])
        return Fixed(weights, (1 - 1 / steps) * (step > 0), self.start_sd**2 * (step == 0))

    def nodes(self, places: Places, kept: np.ndarray) -> Nodes:
        if self.cyclic:
            return super().nodes(places, kept)
        nodes = Process.nodes(self, places, kept)
        index, segment = np.arange(len(nodes.gap)), np.cumsum(nodes.history == 0) - 1
        # Each segment's origin: its first fitted node, or its first if it has none.
        origin = np.full(segment[-1] + 1, len(index))
        fitted = nodes.of_site[places.fitted, 0]
        np.minimum.at(origin, segment[fitted], fitted)
        side = np.sign(
            index - np.where(origin < len(index), origin, index[nodes.history == 0])[segment]
        )
        moves = np.abs(side).astype(float)
        step = moves * np.where(side < 0, np.roll(nodes.gap, -1), nodes.gap)
        return nodes._replace(
            fixed=Fixed(moves[:, None], step, self.start_sd**2 * (1 - moves)),
            parents=np.where(side == 0, -1, index - side)[:, None],
        )

    def conditionals(self, xp: Any, theta: Any, gap: Any, history: Any) -> tuple[list[Any], Any]:
        continues = 1.0 * (history > 0)
        steps = xp.exp(-theta[0]) * (continues * gap)
        return [continues], steps + self.start_sd**2 * (1 - continues)

    def fill_in(
        self, theta: Sequence[Any], places: Places, at_nodes: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return Process.fill_in(self, theta, places, at_nodes, rng)

    def draw(self, theta: Sequence[float], places: Places, rng: np.random.Generator) -> np.ndarray:
        if self.cyclic:
            return super().draw(theta, places, rng)
        values, order = np.empty(len(places.segment)), np.lexsort((places.position, places.segment))
        for rows in np.split(order, np.flatnonzero(np.diff(places.segment[order])) + 1):
            distinct, node = np.unique(places.position[rows], return_inverse=True)
            steps = np.sqrt(np.diff(distinct, prepend=distinct[0]) * np.exp(-theta[0]))
            walk = np.cumsum(steps * rng.standard_normal(len(distinct)))[node]
            values[rows] = walk - walk[places.fitted[rows].argmax()] + rng.normal(0, self.start_sd)
        return values if places.times is None else values * places.times[:, 0]

    def inla_constant(self, places: Places) -> float | None:
        if self.cyclic or self.times or np.ptp(places.segment[places.fitted]) > 0:
            return None
        nodes = np.unique(places.position[places.fitted])
        return float(np.log(len(nodes)) - np.log(np.diff(nodes)).sum()) / 2
