"""What every latent term provides.

A term is a list of normal values, its *nodes*, each given by its mean and variance conditional on a
few before it. Each site takes one node or more, which may be multiplied by a column.
"""

import math
import re
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import PlainSerializer, PlainValidator, model_validator

from bayesmeth.model.priors import VAGUE, Hyperparameter, Parameter, hyperparameter
from bayesmeth.model.tables import BadKey, Column, Component, Names, distinct_names

START = -1.0  # the gap before the first site of a segment
LARGEST_STATE = 3  # of the Kalman filter
ONES = "1"  # in `times`
_NAME = re.compile(r"[^\s/+:\[\]](?:(?:[^/+:\[\]\n]|:(?!:))*[^\s/+:\[\]])?")
_TAKEN = ("response", "covariates", "none")


class Places(NamedTuple):
    """What a term reads of the sites. Segments are independent."""

    segment: np.ndarray  # 0, 1, ...: the level of `by` or of `group`
    position: np.ndarray
    fitted: np.ndarray
    times: np.ndarray | None = None  # [sites, columns]


class Fixed(NamedTuple):
    """Conditionals that no hyperparameter shapes: the variance is step / precision + start."""

    weights: np.ndarray  # [nodes, order]
    step: np.ndarray
    start: np.ndarray


class Nodes(NamedTuple):
    """Each is normal given the `history` nodes before it."""

    of_site: np.ndarray  # [sites, columns of `times` or 1]; -1 at a site that was not asked for
    gap: np.ndarray  # to the place before; 1 where a segment starts
    history: np.ndarray
    order: int  # the most that `history` can be
    fixed: Fixed | None = None  # in place of `Term.conditionals`
    parents: np.ndarray | None = None  # [nodes, order], if they are not the nodes just before

    def parent_table(self) -> np.ndarray:
        """[nodes, order]: the node that each weight multiplies, or -1."""
        if self.parents is not None:
            return self.parents
        lags = np.arange(self.order)
        before = np.arange(len(self.gap))[:, None] - 1 - lags
        return np.where(lags < self.history[:, None], before, -1)


def _name(value: Any) -> str:
    if not isinstance(value, str) or not _NAME.fullmatch(value) or value.casefold() in _TAKEN:
        raise ValueError(
            f"{value!r:.60} cannot name a term; leave out / + [ ] and the words {', '.join(_TAKEN)}"
        )
    return value


def _times(value: Any) -> tuple[str, ...]:
    listed = value if isinstance(value, list | tuple) else [value]
    names = distinct_names([ONES if each == 1 and each is not True else each for each in listed])
    return () if names == (ONES,) else names


_Times = Annotated[
    tuple[str, ...],
    PlainValidator(_times),
    PlainSerializer(lambda names: names[0] if len(names) == 1 else list(names)),
]


class Term(Component):
    """A table `[[latent]]`: a Gaussian prior of mean zero for one part of the linear predictor.

    `theta` holds the term's hyperparameters on their internal scale, the log precision first.
    """

    kind: str
    name: Annotated[str, PlainValidator(_name)] = ""
    times: _Times = ()
    precision: Parameter = VAGUE

    RARE_KEYS: ClassVar[tuple[str, ...]] = ("name",)
    # Its variance is about the same at every site. If not, results count its mean over the fitted
    # sites as the intercept's.
    stationary: ClassVar[bool] = True
    takes_several_times: ClassVar[bool] = False

    @classmethod
    def _complete(cls, data: dict[str, Any]) -> dict[str, Any]:
        return {"name": data.get("kind")} | data

    def default_of(self, key: str) -> Any:
        return self.kind if key == "name" else super().default_of(key)

    @model_validator(mode="after")
    def _times_it_can_take(self) -> "Term":
        if len(self.times) > 1 and not self.takes_several_times:
            raise BadKey("times", f"{self.kind} takes one column; give each a table of its own")
        return self

    @property
    def prefix(self) -> str:
        return self.name

    @property
    def label(self) -> str:
        """As `[structures]` calls it."""
        return self.name

    @property
    def segment_columns(self) -> tuple[str, ...]:
        return ()

    @property
    def is_noise(self) -> bool:
        """Whether it is independent from site to site, with one variance."""
        return False

    @property
    def has_level(self) -> bool:
        """Whether results move its mean into the intercept."""
        return not (self.stationary or self.times)

    def hyperparameters(self) -> list[Hyperparameter]:
        first = hyperparameter(f"{self.name}.precision", self.precision, is_noise=self.stationary)
        return [first, *super().hyperparameters()[1:]]

    def initial_points(self, gap: float, variance: float) -> list[tuple[float, ...]]:
        return [self.at_prior_modes(-math.log(variance))]

    def derived(self, theta: Sequence[Any]) -> dict[str, Any]:
        """Functions of its hyperparameters that a fit reports beside them."""
        return {}

    def why_unfit(self, places: Places) -> str | None:
        """If it cannot be laid out on these sites, the reason and the way out."""
        return None

    def nodes(self, places: Places, kept: np.ndarray) -> Nodes:
        """At least those of the sites that `kept` marks, which include every fitted one."""
        raise NotImplementedError

    def conditionals(self, xp: Any, theta: Any, gap: Any, history: Any) -> tuple[list[Any], Any]:
        """(weights, variance) of x[n] ~ N(sum_k weights[k][n] x[n - 1 - k], variance[n]).

        `xp` is NumPy or `pytensor.tensor`, and each entry of theta broadcasts against the nodes. A
        weight that reaches beyond `history` must be 0.
        """
        raise NotImplementedError

    # `conditionals` again, as the body of the Stan function of that name in stan/template.stan. A
    # term may go without, and a subclass does not inherit it.
    stan: ClassVar[str | dict[str, str]]

    def prior(self, xp: Any, theta: Any, nodes: Nodes) -> tuple[list[Any], Any]:
        """`conditionals`, or what the nodes have in its place."""
        if (fixed := nodes.fixed) is None:
            return self.conditionals(xp, theta, nodes.gap, nodes.history)
        return list(fixed.weights.T), xp.exp(-theta[0]) * fixed.step + fixed.start

    def fill_in(
        self, theta: Sequence[Any], places: Places, at_nodes: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draws at the nodes of all sites, from draws at those of the fitted sites (on the last
        axis) and of theta."""
        return at_nodes

    def draw(self, theta: Sequence[float], places: Places, rng: np.random.Generator) -> np.ndarray:
        """What it adds at every site, from the prior."""
        nodes = self.nodes(places, np.ones_like(places.fitted))
        values = self.from_normals(theta, nodes, rng.standard_normal(len(nodes.gap)))
        return at_sites(values, nodes.of_site, places.times)

    def from_normals(self, theta: Sequence[float], nodes: Nodes, normals: np.ndarray) -> np.ndarray:
        """The values of its nodes, from a standard normal for each."""
        from scipy.linalg.lapack import dtbtrs

        weights, variance = self.prior(np, theta, nodes)
        band = np.zeros((len(weights) + 1, len(normals)), order="F")
        for lag, weight in enumerate(weights, 1):
            band[lag, :-lag] = -np.broadcast_to(weight, len(normals))[lag:]
        return dtbtrs(band, np.sqrt(variance) * normals, uplo="L", diag="U")[0]


def at_sites(values: np.ndarray, of_site: np.ndarray, times: np.ndarray | None) -> np.ndarray:
    """From values at nodes, on the last axis."""
    if times is None:
        return values[..., of_site[:, 0]]
    return np.einsum("...tk,tk->...t", values[..., of_site], times)


def by_history(history: Any, values: Sequence[Any]) -> Any:
    """values[history], where each value may be an array that broadcasts against the nodes."""
    return sum(1.0 * (history == k) * value for k, value in enumerate(values))


class Process(Term):
    """A Markov process along the column `over`, with a segment for each level of `by`.

    Sites of one segment at one position share its value.
    """

    over: Column = "pos"
    by: Names = ()

    FIRST_KEYS: ClassVar[tuple[str, ...]] = ("kind", "name", "over", "by")
    # Gaps count distinct positions, whatever their distances.
    by_rank: ClassVar[bool] = False

    @property
    def segment_columns(self) -> tuple[str, ...]:
        return self.by

    @property
    def memory(self) -> int:
        """How many earlier values each one depends on."""
        return 1

    @property
    def state_size(self) -> int:
        """How many numbers `state_space` has in its state, at most 3, or 0 if it has none."""
        return self.memory if "state_space" in vars(type(self)) else 0

    @staticmethod
    def state_space(theta: Any, gap: float, lead: float, transition: Any, noise: Any) -> None:
        """Set A and Q, which come as zeros, in: state = A (state before) + N(0, Q).

        The state's first number is the value. `gap` is the distance from the site before, or
        START. Unless the process is stationary, `lead` is the distance still to go to the segment's
        first fitted site, and -1 after it. This is compiled, as a family's functions are. It is
        optional: it lets the Kalman filter run the process, which whole genomes need.
        """

    def runs_beside(self, other: Term) -> bool:
        """Whether both have the same segments and positions."""
        return isinstance(other, Process) and (self.over, self.by) == (other.over, other.by)

    def scale(self, position: np.ndarray) -> np.ndarray:
        """Sorted positions, on the scale that gaps are measured in."""
        if not self.by_rank:
            return position
        return np.cumsum(np.diff(position, prepend=position[:1]) != 0).astype(float)

    def inla_constant(self, places: Places) -> float | None:
        """The part of its normalising constant that R-INLA omits, where its prior equals ours."""
        return None

    def distinct(self, places: Places, kept: np.ndarray) -> tuple[np.ndarray, Places]:
        """Each site's index among the distinct places, and those in order, with the nodes as
        `fitted`. A process that remembers one value over any gap needs no place without data."""
        order = np.lexsort((places.position, places.segment))
        segment, position = places.segment[order], places.position[order]
        is_new = np.r_[True, (np.diff(segment) != 0) | (np.diff(position) != 0)]
        place = np.empty_like(order)
        place[order] = np.cumsum(is_new) - 1
        is_node = np.full(is_new.sum(), self.by_rank or self.memory > 1)
        is_node[place[kept]] = True
        return place, Places(segment[is_new], position[is_new], is_node)

    def nodes(self, places: Places, kept: np.ndarray) -> Nodes:
        place, (segment, position, is_node, _) = self.distinct(places, kept)
        segment, position = segment[is_node], self.scale(position)[is_node]
        earlier = np.arange(len(segment)) - np.searchsorted(segment, segment)
        gap = np.where(earlier > 0, np.diff(position, prepend=0), 1.0)
        of_site = np.where(is_node, np.cumsum(is_node) - 1, -1)[place, None]
        return Nodes(of_site, gap, np.minimum(earlier, self.memory), self.memory)

    def fill_in(
        self, theta: Sequence[Any], places: Places, at_nodes: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Each missing place is drawn given the place before it and the next node of its
        segment."""
        segment, position, is_node, _ = self.distinct(places, places.fitted)[1]
        if is_node.all():
            return at_nodes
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
        return np.moveaxis(values, 0, -1)
