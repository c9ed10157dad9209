"""Independent effects of variance 1 / precision: one for each level of `group`, or for each row.

With several columns in `times`, a level has a vector of effects. Its precision matrix is D R D,
where D^2 is the diagonal and R a correlation matrix. The hyperparameters are that diagonal, and the
partial correlations of R's C-vine with their signs turned; of two effects, that is simply their
correlation. Under a Wishart prior whose scale is a multiple of the identity, all of these are
independent: the diagonal is chi-squared, and R has an LKJ distribution.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator, model_validator

from bayesmeth.model import priors
from bayesmeth.model.priors import VAGUE, Hyperparameter, hyperparameter
from bayesmeth.model.tables import BadKey, Names
from bayesmeth.terms.base import Fixed, Nodes, Places, Term, by_history

_DEFAULT_DIAGONAL, _DEFAULT_LKJ = priors.HalfCauchy((1.0,)), 2.0


@dataclass(frozen=True)
class Wishart:
    df: float
    scale: float


def _read_precision(value: Any) -> Any:
    if not isinstance(value, Mapping) or list(map(priors.keyword, value)) != ["wishart"]:
        return priors.read_precision(value)
    if not isinstance(pair := next(iter(value.values())), list | tuple) or len(pair) != 2:
        raise ValueError("wishart takes two numbers; write { wishart = [df, scale] }")
    return Wishart(*map(priors.positive, pair))


def _write_precision(value: Any) -> Any:
    if isinstance(value, Wishart):
        return {"wishart": [value.df, value.scale]}
    return priors.write_precision(value)


class Independent(Term):
    group: Names = ()
    precision: Annotated[Any, PlainValidator(_read_precision), PlainSerializer(_write_precision)]

    FIRST_KEYS = ("kind", "name", "group")
    takes_several_times = True

    @classmethod
    def _complete(cls, data: dict[str, Any]) -> dict[str, Any]:
        several = isinstance(data.get("times"), list | tuple) and len(data["times"]) > 1
        return {"precision": _DEFAULT_DIAGONAL if several else VAGUE} | super()._complete(data)

    @model_validator(mode="after")
    def _effects_can_be_told_apart(self) -> "Independent":
        if self.width > 1 and not self.group:
            raise BadKey("times", "correlated effects need a group; name its column in group")
        if isinstance(self.precision, Wishart) and self.precision.df <= self.width - 1:
            raise BadKey("precision", f"{self.width} effects need a df above {self.width - 1}")
        return self

    @property
    def width(self) -> int:
        """How many effects a level has."""
        return max(len(self.times), 1)

    @property
    def segment_columns(self) -> tuple[str, ...]:
        return self.group

    @property
    def is_noise(self) -> bool:
        return not (self.group or self.times)

    def hyperparameters(self) -> list[Hyperparameter]:
        given, shape, name = self.precision, _DEFAULT_LKJ, self.name
        if isinstance(given, Wishart):
            shape = (given.df - self.width + 1) / 2
            given = priors.GammaPrior((given.df / 2, 0.5 / given.scale))
        if self.width == 1:
            return [hyperparameter(f"{name}.precision", given, is_noise=self.is_noise)]
        found = [hyperparameter(f"{name}.precision[{column}]", given) for column in self._labels]
        word = "correlation" if self.width == 2 else "partial_correlation"
        for i, j in combinations(range(self.width), 2):
            prior = priors.SymmetricBeta((shape + (self.width - 2 - i) / 2,))
            pair = f"{self._labels[i]}, {self._labels[j]}"
            found.append(hyperparameter(f"{name}.{word}[{pair}]", prior, "logit"))
        return found

    @property
    def _labels(self) -> list[str]:
        return [column.replace("/", "\N{DIVISION SLASH}") for column in self.times]

    def initial_points(self, gap: float, variance: float) -> list[tuple[float, ...]]:
        return [self.at_prior_modes(*[-math.log(variance)] * self.width)]

    def derived(self, theta: Sequence[Any]) -> dict[str, Any]:
        """The standard deviations and correlations of a level's effects."""
        if (k := self.width) == 1:
            return {}
        rows = np.broadcast_arrays(*(each for row in self._root(np, theta) for each in row))
        root = np.zeros((*rows[0].shape, k, k))
        root[..., *np.tril_indices(k)] = np.stack(rows, axis=-1)
        inverse = np.linalg.inv(root)
        covariance = np.swapaxes(inverse, -1, -2) @ inverse
        sd, labels = np.sqrt(np.einsum("...ii->i...", covariance)), self._labels
        found = {f"{self.name}.sd[{column}]": each for column, each in zip(labels, sd, strict=True)}
        for i, j in combinations(range(k * (k > 2)), 2):
            name = f"{self.name}.correlation[{labels[i]}, {labels[j]}]"
            found[name] = covariance[..., i, j] / (sd[i] * sd[j])
        return found

    def why_unfit(self, places: Places) -> str | None:
        if self.group and places.segment.max() == 0:
            return (
                f"has one level of {' and '.join(map(repr, self.group))}, so its effect cannot be "
                "told from a coefficient; remove the term"
            )
        return None

    def nodes(self, places: Places, kept: np.ndarray) -> Nodes:
        """A level's effects come last first, so that each depends on those after it in `times`."""
        level = places.segment if self.group else np.where(kept, np.cumsum(kept) - 1, -1)
        k, ones = self.width, np.ones(self.width * (level.max() + 1))
        of_site = k * level[:, None] + np.arange(k)[::-1]
        fixed = Fixed(np.empty((len(ones), 0)), ones, 0 * ones) if k == 1 else None
        return Nodes(of_site, ones, np.arange(len(ones)) % k, k - 1, fixed)

    def _root(self, xp: Any, theta: Any) -> list[list[Any]]:
        """The rows of the precision matrix's lower Cholesky factor."""
        k = self.width
        logits = dict(zip(combinations(range(k), 2), theta[k:], strict=True))
        root = []
        for j in range(k):
            left, row = xp.exp(theta[j] / 2), []
            for i in range(j):
                row.append(-left * xp.tanh(logits[i, j] / 2))
                left = left / xp.cosh(logits[i, j] / 2)
            root.append([*row, left])
        return root

    def conditionals(self, xp: Any, theta: Any, gap: Any, history: Any) -> tuple[list[Any], Any]:
        root, k = self._root(xp, theta), self.width
        columns = range(k - 1, -1, -1)
        weights = [
            by_history(
                history, [-root[i + lag][i] / root[i][i] if i + lag < k else 0 for i in columns]
            )
            for lag in range(1, k)
        ]
        return weights, by_history(history, [1 / root[i][i] ** 2 for i in columns])

    stan = """
        matrix[lags + 1, lags + 1] table = rep_matrix(0, lags + 1, lags + 1);
        vector[lags + 1] left = exp(head(theta, lags + 1) / 2);
        for (i in 1:(lags + 1)) {
          for (j in (i + 1):(lags + 1)) {
            real half = theta[i * (lags + 1) - (i * (i + 1)) %/% 2 + j] / 2;
            table[lags + 2 - i, j - i] = left[j] * tanh(half) / left[i];
            left[j] /= cosh(half);
          }
          table[lags + 2 - i, lags + 1] = inv_square(left[i]);
        }
        return table[depth];
    """

    def fill_in(
        self, theta: Sequence[Any], places: Places, at_nodes: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        if self.group:
            return at_nodes
        noise = rng.standard_normal((*at_nodes.shape[:-1], len(places.fitted)))
        values = np.exp(-np.asarray(theta[0]) / 2)[..., None] * noise
        values[..., places.fitted] = at_nodes
        return values
