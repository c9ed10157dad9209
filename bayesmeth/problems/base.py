"""What an estimator of the evidence is given."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayesmeth._arguments import whole_number
from bayesmeth._errors import InputError, NotApplicable

if TYPE_CHECKING:
    from bayesmeth.methods.base import Options

_NUMBERS_AT_ONCE = 2**19
_DRAWS_A_DIMENSION = 10  # that a covariance needs
_MOST_CHECKED = 40  # coordinates


class Sampled(NamedTuple):
    """Draws of the posterior by (chain, draw, coordinate)."""

    points: np.ndarray
    converged: bool
    notes: Sequence[str]
    diagnostics: dict[str, float]


class Problem(ABC):
    """A model with its data, as an estimator's ``estimate(problem, rng)`` receives it.

    A point x is a vector of `dim` unconstrained numbers, called `names`. The evidence is the
    integral of exp(log_prior(x) + log_likelihood(x)). Each function takes one point, or an array
    with points on its last axis. A value that overflows gives -inf.

    Examples
    --------
    >>> class Describe:
    ...     name = "describe"
    ...     def estimate(self, problem, rng):
    ...         print(problem.dim, problem.names)
    ...         x = problem.gaussian.mean  # Chib's identity, which is exact for this model
    ...         return problem.log_density(x) - problem.gaussian.logpdf(x)
    >>> round(bm.evidence("toy", pd.DataFrame({"y": [2]}), method=Describe()).log_evidence, 4)
    1 ('Intercept',)
    -7.8267
    """

    options: Options
    way_out = "use the method 'bridge'"  # from a method that cannot serve it

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The names of the coordinates."""

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return len(self.names)

    @property
    def draws(self) -> int | None:
        """The size of the Monte Carlo sample that the caller asked for, if any."""
        return self.options.draws

    def log_prior(self, x: ArrayLike) -> Any:
        """The normalised log prior density at `x`, Jacobian included. A flat prior counts as 1."""
        return self._by_rows(self._log_prior, x)

    def log_likelihood(self, x: ArrayLike) -> Any:
        """The log likelihood at `x`, with all constants."""
        return self._by_rows(self._log_likelihood, x)

    def log_density(self, x: ArrayLike) -> Any:
        """The sum of `log_prior` and `log_likelihood` at `x`."""
        return self._by_rows(self._log_density, x)

    def gradient(self, x: ArrayLike, power: float = 1.0) -> np.ndarray:
        """The gradient at `x` of `log_prior` plus `power` times `log_likelihood`."""
        return self._by_rows(lambda rows: self._gradient(rows, power), x)

    def sample_prior(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """`n` independent draws of the prior from the generator `rng`, by (draw, coordinate)."""
        if obstacle := self.why_no_prior():
            raise NotApplicable(f"there are no draws of the prior under {obstacle}")
        return self._sample_prior(whole_number(n, "n", 1), rng)

    def posterior_draws(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """`n` draws of the posterior by NUTS, seeded from `rng`, by (draw, coordinate)."""
        points = self.chains(max(whole_number(n, "n", 1), 400), rng).points.reshape(-1, self.dim)
        return points[np.linspace(0, len(points) - 1, n).round().astype(int)]

    @cached_property
    def gaussian(self) -> Any:
        """A normal approximation to the posterior, as SciPy's frozen `multivariate_normal`."""
        from scipy import stats

        mean, covariance = self._moments()
        root = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
        return stats.multivariate_normal(mean, root)

    # What the built-in methods also use.

    @abstractmethod
    def why_no_prior(self) -> str | None:
        """If the prior cannot be drawn from, the cause and the way out."""

    @abstractmethod
    def chains(self, n: int | None, rng: np.random.Generator) -> Sampled:
        """About `n` draws, or the usual number."""

    def proposals(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Independent draws from an approximation with heavy tails, and its log density there."""
        from bayesmeth._core.exact.sampler import Student

        student = Student(self.gaussian.mean, self.gaussian.cov)
        return (x := student.draw(rng, n)), student.log_density(x)

    def cautions(self) -> list[str]:
        """Warnings that hold for any estimate of its evidence."""
        return []

    def diagnostics(self) -> dict[str, Any]:
        return {}

    def to_pymc(self) -> Any:
        raise NotApplicable(f"this method needs a PyMC model; {self.way_out}")

    # Each of these takes points by rows.

    @abstractmethod
    def _log_prior(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _log_likelihood(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _gradient(self, x: np.ndarray, power: float) -> np.ndarray: ...

    @abstractmethod
    def _sample_prior(self, n: int, rng: np.random.Generator) -> np.ndarray: ...

    def _log_density(self, x: np.ndarray) -> np.ndarray:
        return self._log_prior(x) + self._log_likelihood(x)

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng([self.options.seed or 0, 1])
        return moments(self.chains(None, rng).points.reshape(-1, self.dim))

    @property
    def _width(self) -> int:
        """How many numbers an evaluation holds for each point."""
        return self.dim

    def _by_rows(self, function: Callable[[np.ndarray], np.ndarray], x: ArrayLike) -> Any:
        points = np.asarray(x, dtype=float)
        if points.shape[-1:] != (self.dim,):
            raise InputError(f"x has the shape {points.shape}; its last axis must be {self.dim}")
        rows, step = points.reshape(-1, self.dim), max(_NUMBERS_AT_ONCE // self._width, 1)
        with np.errstate(all="ignore"):
            parts = [
                function(rows[first : first + step]) for first in range(0, len(rows) or 1, step)
            ]
        values = np.concatenate(parts)
        if values.ndim == 1:
            values = np.where(values < np.inf, values, -np.inf)
        return values.reshape(points.shape[:-1] + values.shape[1:])[()]


def moments(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariance is diagonal if the points are too few for more."""
    if len(points) < _DRAWS_A_DIMENSION * points.shape[1]:
        return points.mean(axis=0), np.diag(points.var(axis=0))
    return points.mean(axis=0), np.atleast_2d(np.cov(points.T))


def checked(problem: Problem, points: np.ndarray, statistics: dict[str, np.ndarray]) -> Sampled:
    """Chains, with what their first coordinates and any of NUTS's `statistics` say of them."""
    from bayesmeth._backends.chains import check_chains
    from bayesmeth.results.posterior import convergence

    # R-hat needs two chains, and a single one's halves serve.
    halves = (
        points
        if len(points) > 1
        else points[0, : points.shape[1] // 2 * 2].reshape(2, -1, problem.dim)
    )
    named = dict(zip(problem.names[:_MOST_CHECKED], np.moveaxis(halves, -1, 0), strict=False))
    none = np.zeros(points.shape[:2])
    health = check_chains({"diverging": none, "tree_depth": none} | statistics, convergence(named))
    return Sampled(points, health.converged, health.notes, health.diagnostics)


def draws_by_name(fit: Any, names: Sequence[str]) -> tuple[list[np.ndarray], dict[str, np.ndarray]]:
    """Arrays by (chain, draw, ...) and NUTS's statistics, from what ArviZ takes, from a fit of
    cmdstanpy or stanli, or from a dict of such arrays."""
    if hasattr(fit, "draws_xr"):
        fit = fit.draws_xr()
    elif hasattr(fit, "to_arviz"):
        fit = {name: fit.draws(name) for name in names}
    if not hasattr(fit, "keys"):
        raise InputError(
            f"the draws are a {type(fit).__name__}; give InferenceData, a sampler's fit, or a dict "
            "of arrays by (chain, draw, ...)"
        )
    groups = {name: fit[name] for name in ("posterior", "sample_stats") if name in fit}
    posterior, stats = groups.get("posterior", fit), groups.get("sample_stats", {})
    if missing := [name for name in names if name not in posterior]:
        raise InputError(f"the draws lack {', '.join(map(repr, missing))}; give the model's own")
    arrays = [np.asarray(posterior[name], dtype=float) for name in names]
    if any(
        each.ndim < 2 or each.shape[:2] != arrays[0].shape[:2] or each.shape[1] < 100
        for each in arrays
    ):
        raise InputError(
            "give each parameter by (chain, draw, ...), with 100 draws a chain or more"
        )
    kept = [name for name in ("diverging", "tree_depth") if name in stats]
    return arrays, {name: np.asarray(stats[name]) for name in kept}
