"""What every latent term provides."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayesmeth.model.priors import VAGUE, Hyperparameter, Precision, hyperparameter
from bayesmeth.model.tables import Column, Component, Names

START = -1.0  # the gap before the first site of a segment


class Places(NamedTuple):
    """Where the sites lie, in order of (segment, position). Segments are independent."""

    segment: np.ndarray
    position: np.ndarray
    fitted: np.ndarray

    def segments(self) -> list[slice]:
        ends = [*(np.flatnonzero(np.diff(self.segment)) + 1), len(self.segment)]
        return list(map(slice, [0, *ends], ends))


class Nodes(NamedTuple):
    """The values of a term that a sampler holds. Each is normal given the `order` before it.

    Without `of_site`, each fitted site has an independent node, and the arrays describe one.
    """

    of_site: np.ndarray | None  # the node of each fitted site
    gap: np.ndarray  # to the node before; 1 where a segment starts
    history: np.ndarray  # the earlier nodes in its segment, counted up to `order`
    order: int


class Term(Component):
    """A table `[[latent]]`: a Gaussian prior of mean zero for one part of the linear predictor.

    `theta` holds the term's hyperparameters on their internal scale, the log precision first.
    """

    kind: str
    precision: Precision = VAGUE

    # Its variance is the same at every site. If not, results count its mean as the intercept's.
    stationary: ClassVar[bool] = True

    @property
    def name(self) -> str:
        """As `[structures]` calls it."""
        return self.kind

    @classmethod
    def variants(cls, kind: str) -> dict[str, str]:
        """Each `name` that it can have, with the keys of a table that has it."""
        return {kind: f'kind = "{kind}"'}

    def hyperparameters(self) -> list[Hyperparameter]:
        name = f"{self.kind}.precision"
        return [hyperparameter(name, self.precision, is_noise=self.stationary)]

    @abstractmethod
    def covariance(self, theta: Sequence[float], places: Places) -> np.ndarray:
        """Between all sites, as a dense matrix. This is the definition that tests trust."""

    @abstractmethod
    def draw(self, theta: Sequence[float], places: Places, rng: np.random.Generator) -> np.ndarray:
        """Its value at every site, from the prior. Studies judge the methods by such draws."""

    # The samplers' forms. A term may go without, and a subclass inherits neither `conditionals`
    # nor `stan`.

    # `conditionals` again, as the body of the Stan function of that name in stan/template.stan.
    stan: ClassVar[str]

    @property
    def stan_constants(self) -> tuple[float, ...]:
        """Numbers that follow its hyperparameters in Stan's `theta`."""
        return ()

    def nodes(self, places: Places) -> Nodes:
        return Nodes(None, np.ones(1), np.zeros(1, dtype=np.int64), 0)

    def conditionals(self, xp: Any, theta: Any, gap: Any, history: Any) -> tuple[list[Any], Any]:
        """(weights, variance) of x[n] ~ N(sum_k weights[k][n] x[n - 1 - k], variance[n]).

        `xp` is NumPy or `pytensor.tensor`. A weight that reaches beyond `history` must be 0.
        """
        raise NotImplementedError

    def fill_in(
        self, theta: Sequence[Any], places: Places, at_nodes: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draws at every site, from draws at the nodes (on the last axis) and of theta."""
        variance = self.conditionals(np, theta, 1.0, 0)[1]
        noise = rng.standard_normal((*at_nodes.shape[:-1], len(places.fitted)))
        values = np.sqrt(variance)[..., None] * noise
        values[..., places.fitted] = at_nodes
        return values


class Process(Term):
    """A Markov process along the column `over`, with a segment for each level of `by`.

    Sites of one segment at one position share its value.
    """

    over: Column = "pos"
    by: Names = ()

    FIRST_KEYS: ClassVar[tuple[str, ...]] = ("kind", "over", "by")
    # Gaps count distinct positions, whatever their distances.
    by_rank: ClassVar[bool] = False

    @property
    def state_size(self) -> int:
        """How many numbers its state has, at most 3. The first is the value."""
        return 1

    @staticmethod
    @abstractmethod
    def state_space(theta: Any, gap: float, lead: float, transition: Any, noise: Any) -> None:
        """Set A and Q, which come as zeros, in: state = A (state before) + N(0, Q).

        `gap` is the distance from the site before, or START. Unless the process is stationary,
        `lead` is the distance still to go to the segment's first fitted site, and -1 after it.
        This is compiled for the native core, as a family's functions are.
        """

    @abstractmethod
    def kernel(self, theta: Sequence[float], offset: np.ndarray) -> np.ndarray:
        """The covariance within a segment. `offset` counts from its first fitted site."""

    @abstractmethod
    def path(self, shape: Sequence[float], gaps: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """A draw at precision 1 from standard normals, in linear time. `shape` is the rest of
        theta. If the process is not stationary, the mean of the path may be anything."""

    def level(self, rng: np.random.Generator) -> float:
        """A draw of its value at a segment's first fitted site, if it is not stationary."""
        raise NotImplementedError

    def scale(self, position: np.ndarray) -> np.ndarray:
        """Sorted positions, on the scale that gaps are measured in."""
        if not self.by_rank:
            return position
        return np.cumsum(np.diff(position, prepend=position[:1]) != 0).astype(float)

    def covariance(self, theta: Sequence[float], places: Places) -> np.ndarray:
        matrix = np.zeros((len(places.segment),) * 2)
        for rows in places.segments():
            position = self.scale(places.position[rows])
            offset = position - position[places.fitted[rows].argmax()]
            matrix[rows, rows] = self.kernel(theta, offset)
        return matrix

    def draw(self, theta: Sequence[float], places: Places, rng: np.random.Generator) -> np.ndarray:
        values = np.empty(len(places.segment))
        for rows in places.segments():
            distinct, node = np.unique(places.position[rows], return_inverse=True)
            gaps, noise = np.diff(distinct, prepend=distinct[0]), rng.standard_normal(len(distinct))
            values[rows] = np.exp(-theta[0] / 2) * self.path(theta[1:], gaps, noise)[node]
            if not self.stationary:
                values[rows] += self.level(rng) - values[rows][places.fitted[rows].argmax()]
        return values

    def inla_constant(self, places: Places) -> float | None:
        """The part of its normalising constant that R-INLA omits, where its prior equals ours."""
        return None

    def _distinct(self, places: Places) -> tuple[np.ndarray, Places]:
        """Each site's index among the distinct places, and those, with the nodes as `fitted`.

        A process with a state of one number and any gaps needs only the places with a fitted site.
        """
        is_new = np.r_[True, (np.diff(places.segment) != 0) | (np.diff(places.position) != 0)]
        place = np.cumsum(is_new) - 1
        is_node = np.full(is_new.sum(), self.by_rank or self.state_size > 1)
        is_node[place[places.fitted]] = True
        return place, Places(places.segment[is_new], places.position[is_new], is_node)

    def nodes(self, places: Places) -> Nodes:
        place, (segment, position, is_node) = self._distinct(places)
        segment, position = segment[is_node], self.scale(position)[is_node]
        earlier = np.arange(len(segment)) - np.searchsorted(segment, segment)
        gap = np.where(earlier > 0, np.diff(position, prepend=0), 1.0)
        of_site = (np.cumsum(is_node) - 1)[place[places.fitted]]
        return Nodes(of_site, gap, np.minimum(earlier, self.state_size), self.state_size)

    def fill_in(
        self, theta: Sequence[Any], places: Places, at_nodes: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Each missing place is drawn given the place before it and the next node of its segment.

        This calls `conditionals` with arrays of theta, and one gap.
        """
        place, (segment, position, is_node) = self._distinct(places)
        nodes, missing = np.flatnonzero(is_node), np.flatnonzero(~is_node)
        values = np.empty((len(segment), *at_nodes.shape[:-1]))
        values[nodes] = np.moveaxis(at_nodes, -1, 0)
        for here, following in zip(missing, np.searchsorted(nodes, missing), strict=True):
            after = nodes[min(following, len(nodes) - 1)]
            has_after = after > here and segment[after] == segment[here]
            precision = shift = 0.0
            if here > 0 and segment[here - 1] == segment[here]:
                gap = position[here] - position[here - 1]
                (weight,), variance = self.conditionals(np, theta, gap, 1)
                precision, shift = 1 / variance, weight * values[here - 1] / variance
            elif self.stationary or not has_after:  # Else it runs backwards from the first node.
                precision = 1 / self.conditionals(np, theta, 1.0, 0)[1]
            if has_after:
                gap = position[after] - position[here]
                (weight,), variance = self.conditionals(np, theta, gap, 1)
                precision = precision + weight**2 / variance
                shift = shift + weight * values[after] / variance
            noise = rng.standard_normal(at_nodes.shape[:-1])
            values[here] = shift / precision + noise / np.sqrt(precision)
        return np.moveaxis(values[place], 0, -1)


def recur(weights: np.ndarray, shocks: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    """Solve x[n] = shocks[n] + sum_k weights[n, k] x[n - 1 - k], or the transposed system."""
    from scipy.linalg.lapack import dtbtrs

    band = np.zeros((weights.shape[1] + 1, len(weights)), order="F")
    for lag in range(1, len(band)):
        band[lag, :-lag] = -weights[lag:, lag - 1]
    return dtbtrs(band, shocks, uplo="L", trans="T" if transposed else "N", diag="U")[0]
