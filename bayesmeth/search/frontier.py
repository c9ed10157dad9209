"""A best-first search among the unscored neighbours of the scored models."""

import math
from array import array
from collections.abc import Sequence
from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from bayesmeth.search.scores import ScoreCache
from bayesmeth.search.space import to_rows

# An inherited gain fades toward the regression's, or toward zero, and is bounded. So a flip that
# failed far away is tried again: a term it competed with may have left since.
_FADE, _FADE_IF_FITTED = 0.9, 0.3
_LARGEST_GAIN = 8.0
_NEIGHBOURS_KEPT = 3
_MOST_LOOKS = 8
_COARSE_MARGIN = 2.0  # nats

# What a heap entry stands for, if not the flip of that rank.
_UNOPENED, _CANDIDATE = -1, -2

# The regression is fitted again whenever the models have grown by this factor.
_GROWTH, _FIRST_MODELS_A_TERM = 1.25, 3
_MOST_MODELS, _MOST_TERMS, _MOST_PAIRED = 1500, 128, 20
_WEIGHT_POWER, _RIDGE = 0.3, 0.3  # A model is weighted by this power of its posterior.


class PairRegression:
    """The log posterior of the best models, regressed on their terms and on pairs of those that
    vary most. A term's log odds given the others are `linear` + `pairs` x[`paired`]."""

    def __init__(self, n_terms: int, n_flips: int) -> None:
        self.n_terms, self.fitted = n_terms, np.zeros(n_flips, dtype=bool)
        self.linear, self.paired = np.zeros(n_terms), np.zeros(0, dtype=np.intp)
        self.pairs = np.zeros((n_terms, 0))
        self.by_pair: dict[int, float] = {}  # by the bits of both terms

    def fit(self, models: list[int], log_ps: np.ndarray) -> None:
        best = np.argsort(-log_ps, kind="stable")[:_MOST_MODELS]
        best = best[log_ps[best] > -np.inf]
        if len(best) < 2:
            return
        y, x = log_ps[best] - log_ps[best[0]], to_rows([models[k] for k in best], self.n_terms)
        weight = np.exp(_WEIGHT_POWER * y)
        weight /= weight.sum()
        mean = (weight * x.T).sum(axis=1)
        terms = np.argsort(abs(mean - 0.5), kind="stable")[:_MOST_TERMS]
        centred, self.paired = (x - mean)[:, terms], terms[:_MOST_PAIRED]
        i, j = np.triu_indices(len(self.paired), 1)
        z = np.column_stack([np.ones(len(y)), centred, centred[:, i] * centred[:, j]])
        z *= np.sqrt(weight)[:, None]
        penalty = np.append(np.full(1 + len(terms), 1e-3), np.full(len(i), _RIDGE))
        normal = z.T @ z + np.diag(penalty * (weight @ weight))
        # Rounding leaves nothing of how many threads the linear algebra had.
        slopes = np.linalg.solve(normal, (np.sqrt(weight) * y) @ z).round(3)
        own, joint = slopes[1 : 1 + len(terms)], slopes[1 + len(terms) :]
        self.pairs = np.zeros((self.n_terms, len(self.paired)))
        self.pairs[terms[i], j] = self.pairs[terms[j], i] = joint
        self.linear[:], self.fitted[:] = 0.0, False
        self.linear[terms], self.fitted[terms] = own, True
        self.linear -= (self.pairs * mean[self.paired]).sum(axis=1)
        bits = [1 << a | 1 << b for a, b in zip(terms[i].tolist(), terms[j].tolist(), strict=True)]
        self.by_pair = dict(zip(bits, joint.tolist(), strict=True))

    def gains(self, model: int) -> np.ndarray:
        """Of each flip. That of several terms is 0."""
        x, gains = to_rows([model], self.n_terms)[0], np.zeros(len(self.fitted), np.float32)
        odds = (self.linear + self.pairs @ x[self.paired]).clip(-_LARGEST_GAIN, _LARGEST_GAIN)
        gains[: self.n_terms] = np.negative(odds, out=odds, where=x)
        return gains


class _Node(NamedTuple):
    model: int
    log_p: float
    gains: array  # by term
    regressed: np.ndarray  # the regression's gains
    order: array  # terms, by falling gain
    neighbours: tuple[int, ...]  # the best that are scored


class Frontier:
    """The unscored neighbours of the scored models, for a best-first search.

    Flipping a term changes similar models by similar amounts. So each model carries the gain of
    every flip: measured where that neighbour is scored, else a regression's, with a residual from
    its best neighbour. A prediction only orders the work, and never enters a result.
    """

    def __init__(self, cache: ScoreCache, block_flips: Sequence[int]) -> None:
        self._known, self._models = cache.known, cache.models
        self._claimed = cache.claimed
        self._ruled_out = cache.ruled_out  # They say nothing of what a flip does elsewhere.
        self._bits = [1 << term for term in range(cache.n_terms)] + list(block_flips)
        self._index = {bit: index for index, bit in enumerate(self._bits)}
        self._heap: list[tuple[float, int, int]] = []
        self._nodes: dict[int, _Node] = {}
        self._quadratic = PairRegression(cache.n_terms, len(self._bits))
        self._fade = np.full(len(self._bits), _FADE, np.float32)
        self._fit_at: float = _FIRST_MODELS_A_TERM * cache.n_terms

    @property
    def best_prediction(self) -> float:
        """The highest log posterior predicted for an unscored model."""
        return -self._heap[0][0] if self._heap else -math.inf

    def add(self, models: list[int]) -> None:
        for model in models:
            if (log_p := self._known[model]) > -math.inf:
                heappush(self._heap, (-log_p, model, _UNOPENED))
        if len(scored := self._models) > self._fit_at:
            self._quadratic.fit(scored, np.fromiter(map(self._known.__getitem__, scored), float))
            self._fade[:] = np.where(self._quadratic.fitted, _FADE_IF_FITTED, _FADE)
            self._fit_at = _GROWTH * len(scored)

    def fill(self, batch: dict[int, None], size: int, *, coarsely: bool = False) -> None:
        """Add the most promising models to `batch` until it has `size`.

        `coarsely` takes all the promising flips of one model at a time, at a third of the cost.
        """
        while coarsely and self._heap and len(batch) < size:
            self._take_many(batch, size)
        while self._heap and len(batch) < size:
            if (model := self._take()) is not None:
                batch[model] = None

    def _take_many(self, batch: dict[int, None], size: int) -> None:
        _, model, rank = heappop(self._heap)
        if rank == _CANDIDATE:
            if model not in self._claimed:
                batch[model] = None
            return
        node = self._open(model) if rank == _UNOPENED else self._nodes[model]
        rank, order = max(rank, 0), node.order
        lowest = min(node.gains[order[rank]], 0.0) - _COARSE_MARGIN
        while rank < len(order) and len(batch) < size and node.gains[order[rank]] >= lowest:
            if (candidate := model ^ self._bits[order[rank]]) not in self._claimed:
                batch[candidate] = None
            rank += 1
        self._offer(model, node, rank)

    def _take(self) -> int | None:
        """The first candidate still on top after a second look, or the best of a few that fell."""
        heap, claimed = self._heap, self._claimed
        fallen: list[tuple[float, int, int]] = []
        while heap and len(fallen) < _MOST_LOOKS:
            _, model, rank = heappop(heap)
            if rank == _UNOPENED:
                self._offer(model, self._open(model), 0)
            elif rank == _CANDIDATE:
                if model not in claimed:
                    return model
            else:
                node = self._nodes[model]
                self._offer(model, node, rank + 1)
                term = node.order[rank]
                if (candidate := model ^ self._bits[term]) in claimed:
                    continue
                depth = -node.log_p - self._revise(node, term)
                if not heap or depth <= heap[0][0]:
                    return candidate
                fallen.append((depth, candidate, _CANDIDATE))
                heappush(heap, fallen[-1])
        return min(fallen)[1] if fallen else None

    def _open(self, model: int) -> _Node:
        known, nodes, bits = self._known, self._nodes, self._bits
        log_p = known[model]
        scored = [(known[model ^ bit], bit) for bit in bits if model ^ bit in known]
        if self._ruled_out:
            scored = [each for each in scored if model ^ each[1] not in self._ruled_out]
        scored.sort(reverse=True)
        inherited = regressed = self._quadratic.gains(model)
        for _, bit in scored:
            if parent := nodes.get(model ^ bit):
                residual = np.frombuffer(parent.gains, np.float32) - parent.regressed
                inherited = regressed + self._fade * residual
                break
        order = array("i", (-inherited).argsort(kind="stable").astype(np.intc).tobytes())
        gains = array("f", inherited.tobytes())
        for value, bit in scored:
            gains[self._index[bit]] = _bounded(value - log_p)
        neighbours = tuple(
            [model ^ bit for value, bit in scored[:_NEIGHBOURS_KEPT] if value > -math.inf]
        )
        node = nodes[model] = _Node(model, log_p, gains, regressed, order, neighbours)
        return node

    def _offer(self, model: int, node: _Node, first: int) -> None:
        """Queue the model's next flip, from rank `first` on, that leads somewhere new."""
        claimed, bits, order = self._claimed, self._bits, node.order
        for rank in range(first, len(order)):
            if model ^ bits[order[rank]] not in claimed:
                gain = node.gains[order[rank]]
                heappush(self._heap, (-node.log_p - (gain if gain < 0 else 0), model, rank))
                return

    def _revise(self, node: _Node, term: int) -> float:
        """The gain of a flip, from what it has done to the model's neighbours by now."""
        known, bit, by_pair = self._known, self._bits[term], self._quadratic.by_pair
        total, seen = 0.0, 0
        for neighbour in node.neighbours:
            value = known.get(neighbour ^ bit)
            if value is not None and neighbour ^ bit not in self._ruled_out:
                joint = by_pair.get(both := bit | neighbour ^ node.model, 0.0)
                alike = (node.model & both).bit_count() != 1
                total += value - known[neighbour] + (-joint if alike else joint)
                seen += 1
        if not seen:
            return min(node.gains[term], 0.0)
        gain = node.gains[term] = _bounded(total / seen)
        return gain


def _bounded(gain: float) -> float:
    return gain if -_LARGEST_GAIN < gain < _LARGEST_GAIN else math.copysign(_LARGEST_GAIN, gain)
