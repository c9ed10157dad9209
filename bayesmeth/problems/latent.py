"""A latent Gaussian model as a `Problem`.

A point holds the free hyperparameters on their internal scale, the coefficients, the intercept, and
then a standard normal innovation for each latent value. So the prior has no funnel.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesmeth._design.design import Design
from bayesmeth._errors import FitError, NotApplicable
from bayesmeth.problems.base import Problem, Sampled, checked

if TYPE_CHECKING:
    from bayesmeth._backends.chains import Approximation
    from bayesmeth._backends.coordinates import Coordinates
    from bayesmeth._backends.layout import Layout
    from bayesmeth._backends.runs import Plan
    from bayesmeth._core.exact.sampler import StudentMixture
    from bayesmeth.methods.base import Options

_STEP = 1e-5  # of central differences in theta
_MOST_DENSE = 5000  # dimensions
_PILOT, _PILOT_ROUNDS = 512, 2


class ModelProblem(Problem):
    """It costs nothing until it is used, since the native methods need only its `design`."""

    way_out = "use the method 'exact', 'stan' or 'ep-corrected'"

    def __init__(self, design: Design, options: Options) -> None:
        self.design, self.options = design, options

    @cached_property
    def layout(self) -> Layout:
        from bayesmeth._backends.layout import Layout

        return Layout(self.design)

    @cached_property
    def approximation(self) -> Approximation:
        from bayesmeth._backends.chains import approximate

        return approximate(self.layout)

    @property
    def dim(self) -> int:
        return self.layout.dimension

    @cached_property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        design, layout = self.design, self.layout
        sizes = [(each.term.name, len(each.has_parent)) for each in layout.terms]
        sizes += [(iid.name, len(layout.value))] if (iid := design.model.iid) else []
        innovations = (f"{name}.z[{index}]" for name, size in sizes for index in range(size))
        free = (f"{each.scale}({each.name})" for each in design.free)
        return (*free, *design.columns, "Intercept", *innovations)

    def why_no_prior(self) -> str | None:
        if self.design.model.intercept_precision:
            return None
        return (
            "a flat intercept; set intercept = { precision = 0.01 } under [covariates], "
            "or use another method"
        )

    def cautions(self) -> list[str]:
        """Those of the approximation, if the estimator has used it."""
        return list(self.approximation.notes) if "approximation" in vars(self) else []

    def diagnostics(self) -> dict[str, Any]:
        return self.approximation.search._asdict() if "approximation" in vars(self) else {}

    def plan(self, backend: str, rng: np.random.Generator, draws_a_chain: int) -> Plan:
        from bayesmeth._backends.runs import plan_runs

        options = self.options
        plan = plan_runs(backend, self.layout, options.engine, options.threads, rng, draws_a_chain)
        self.approximation = plan.approximation
        return plan

    def to_pymc(self) -> Any:
        from bayesmeth._backends.pymc_sampler import plain_model

        return plain_model(self.layout)

    # The densities.

    @property
    def _width(self) -> int:
        return self.dim + len(self.layout.value)

    def _components(self, theta: np.ndarray) -> list[list[Any]]:
        return self.layout.by_component(theta.T[..., None])

    def _counted_from_means(self, x: np.ndarray) -> list[np.ndarray]:
        """The blocks of x, with the coefficients and the intercept as the layout has them."""
        theta, coefficients, intercept, *rest = self.layout.split(x)
        means, scales = self.design.prior_means, self.design.prior_scales
        return [theta, (coefficients - means[1:]) / scales, intercept - means[0], *rest]

    def _log_prior(self, x: np.ndarray) -> np.ndarray:
        theta, coefficients, intercept, *normals = self._counted_from_means(x)
        total = _log_normal(coefficients, self._components(theta)[1][0])
        total -= np.log(self.design.prior_scales).sum()
        if precision := self.design.model.intercept_precision:
            total += _log_normal(intercept, math.log(precision))
        for each, values in zip(self.design.free, theta.T, strict=True):
            total += each.distribution.log_density.at(values) if each.distribution else 0.0
        return total + sum(_log_normal(each, 0.0) for each in normals)

    def _terms(self, of_terms: list[list[Any]], n: int) -> tuple[np.ndarray, np.ndarray, Any]:
        """By row: the weights of `_links`, the nodes' standard deviations, and the noise's."""
        weights, variances = [np.zeros((n, 1))], [np.empty((n, 0))]
        for each, theta in zip(self.layout.terms, of_terms, strict=False):
            by_lag, variance = each.term.prior(np, theta, each.nodes)
            weights += [np.broadcast_to(own, (n, len(each.has_parent))) for own in by_lag]
            variances.append(np.broadcast_to(variance, (n, len(each.has_parent))))
        noise = np.exp(-of_terms[-1][0] / 2) if self.design.model.iid else 0.0
        return np.hstack(weights)[:, self._links[2]], np.sqrt(np.hstack(variances)), noise

    @cached_property
    def _links(self) -> np.ndarray:
        """Child, parent and source of those that have a weight in the prior."""
        return np.array([*self.layout.links, self.layout.source])[:, self.layout.source > 0]

    def _recur(self, weights: np.ndarray, shocks: np.ndarray, *, transposed: bool) -> np.ndarray:
        """`layout.recur` for all rows at once."""
        values, steps = shocks.T.copy(), list(zip(*self._links[:2], weights.T, strict=True))
        for child, parent, weight in reversed(steps) if transposed else steps:
            target, source = (parent, child) if transposed else (child, parent)
            values[target] += weight * values[source]
        return values.T

    def _predictor(self, x: np.ndarray) -> tuple[np.ndarray, list[Any], tuple[Any, ...]]:
        """With the family's theta, and the result of `_terms`."""
        layout, (theta, coefficients, intercept, nodes, noise) = (
            self.layout,
            self._counted_from_means(x),
        )
        of_family, _, *of_terms = self._components(theta)
        eta = layout.offset + intercept + coefficients @ layout.x.T
        if not of_terms:
            return eta, of_family, (np.empty((len(x), 0)), nodes, 0.0)
        terms = weights, sd, noise_sd = self._terms(of_terms, len(x))
        values = self._recur(weights, sd * nodes, transposed=False)
        for node, load in zip(layout.site_node.T, layout.site_load.T, strict=True):
            eta += values[:, node] * load
        return eta + noise_sd * noise if noise.size else eta, of_family, terms

    def _log_likelihood(self, x: np.ndarray) -> np.ndarray:
        (eta, of_family, _), layout = self._predictor(x), self.layout
        kernel = layout.model.response.log_kernel(layout.value, layout.size, of_family, eta)
        return self._constant + kernel.sum(axis=1)

    @cached_property
    def _constant(self) -> float:
        return self.layout.model.response.log_constant(self.layout.value, self.layout.size).sum()

    def _gradient(self, x: np.ndarray, power: float) -> np.ndarray:
        layout, (theta, coefficients, intercept, nodes, noise) = (
            self.layout,
            self._counted_from_means(x),
        )
        eta, of_family, (weights, sd, noise_sd) = self._predictor(x)
        slope = (
            power * layout.model.response.derivatives(layout.value, layout.size, of_family, eta)[0]
        )
        at_nodes = np.zeros(nodes.shape[::-1])
        for node, load in zip(layout.site_node.T, layout.site_load.T, strict=True):
            np.add.at(at_nodes, node, (slope * load).T)
        of_theta = np.empty_like(theta)
        for k, step in enumerate(_STEP * np.eye(theta.shape[1], self.dim)):
            up, down = (
                self._log_prior(y) + power * self._log_likelihood(y) for y in (x + step, x - step)
            )
            of_theta[:, k] = (up - down) / (2 * _STEP)
        shrinkage = np.exp(self._components(theta)[1][0]) * coefficients
        return np.hstack(
            [
                of_theta,
                (slope @ layout.x - shrinkage) / self.design.prior_scales,
                slope.sum(axis=1, keepdims=True) - layout.model.intercept_precision * intercept,
                sd * self._recur(weights, at_nodes.T, transposed=True) - nodes,
                noise_sd * slope[:, : noise.shape[1]] - noise,
            ]
        )

    def _sample_prior(self, n: int, rng: np.random.Generator) -> np.ndarray:
        x, design = rng.standard_normal((n, self.dim)), self.design
        theta, coefficients, intercept, *_ = self.layout.split(x)
        for values, each in zip(theta.T, design.free, strict=True):
            assert each.distribution
            values[:] = [each.distribution.draw(rng) for _ in range(n)]
        with np.errstate(over="ignore"):
            coefficients *= np.exp(-self._components(theta)[1][0] / 2) * design.prior_scales
        coefficients += design.prior_means[1:]
        intercept[:] = design.prior_means[0] + intercept / math.sqrt(
            design.model.intercept_precision
        )
        return x

    # From the samplers' coordinates.

    def _point(
        self, own: Coordinates, theta: np.ndarray, z: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """x, and log |dx / dz|. `z` is a point of the layout, whose theta is not read."""
        design, (coefficients, intercept, nodes, noise) = (
            self.design,
            own.latent(self.layout.split(z)[1:]),
        )
        means, scales = design.prior_means, design.prior_scales
        variances = np.append(own.variance, np.full(len(noise), own.noise))
        normals = np.append(own.shocks(own.weights, nodes), noise) / np.sqrt(variances)
        x = np.concatenate(
            [theta, means[1:] + scales * coefficients, means[0] + intercept, normals]
        )
        return x, own.log_jacobian + np.log(scales).sum() - np.log(variances).sum() / 2

    def _conditionals(self, theta: np.ndarray) -> Any:
        """For each row, the coordinates in which EP's Gaussian at that theta is standard normal."""
        from bayesmeth._backends.coordinates import Coordinates, precondition

        for row, observed in zip(theta, self.approximation.observe(theta), strict=True):
            yield Coordinates(self.layout, precondition(self.layout, row, observed), row)

    def chains(self, n: int | None, rng: np.random.Generator) -> Sampled:
        from bayesmeth._backends.chains import check_modes
        from bayesmeth._backends.coordinates import Coordinates
        from bayesmeth._backends.runs import chain_length, run_by_mass

        layout, length, d = self.layout, chain_length(n), len(self.design.free)
        plan = self.plan("stan", rng, length)
        runs = run_by_mass(plan, length)
        points = np.array(
            [
                [
                    self._point(Coordinates(layout, run.preconditioner, z[:d]), z[:d], z)[0]
                    for z in chain
                ]
                for run in runs
                for chain in run.chains.points
            ]
        )
        statistics = {
            name: np.concatenate([run.chains.statistics[name] for run in runs])
            for name in runs[0].chains.statistics
        }
        found = checked(self, points, statistics)
        split = check_modes(layout, plan.approximation.modes, points[..., :d])
        notes = [*found.notes, *split]
        return found._replace(converged=found.converged and not split, notes=notes)

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """EP's Gaussian at the main mode of theta, whose mean follows theta linearly."""
        if self.dim > _MOST_DENSE:
            raise NotApplicable(
                f"a dense Gaussian takes at most {_MOST_DENSE:,} dimensions, and this model has "
                f"{self.dim:,}; {self.way_out}"
            )
        mode, zero = self.approximation.modes[0], np.zeros(self.dim)
        d, theta = (
            len(mode.centre),
            mode.centre + np.vstack([0 * mode.centre, mode.scale.T, -mode.scale.T]),
        )
        at_mode, *beside = self._conditionals(theta)
        mean = self._point(at_mode, mode.centre, zero)[0]
        moved = [self._point(own, row, zero)[0] for own, row in zip(beside, theta[1:], strict=True)]
        columns = [(up - down) / 2 for up, down in zip(moved[:d], moved[d:], strict=True)]
        columns += [self._point(at_mode, mode.centre, z)[0] - mean for z in np.eye(self.dim)[d:]]
        return mean, np.transpose(columns) @ columns

    def proposals(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Theta from a Student mixture, and the rest from EP's Gaussian at that very theta, with
        Student tails for the coefficients."""
        from bayesmeth._core.exact.sampler import standard

        d, p = len(self.design.free), 1 + len(self.design.columns)
        z, student = rng.standard_normal((n, self.dim)), standard(p)
        z[:, d : d + p] = student.draw(rng, n)
        log_density = student.log_density(z[:, d : d + p]) + _log_normal(z[:, d + p :], 0.0)
        theta = z[:, :d]
        if d:
            mixture = self._mixture(rng)
            theta = mixture.draw(rng, n)
            theta = theta[np.lexsort(np.round(theta).T)]  # Neighbours in turn make warm starts.
            log_density += np.logaddexp.reduce(mixture.log_densities(theta), axis=0)
        conditionals = self._conditionals(theta) if d else [*self._conditionals(theta[:1])] * n
        x = np.empty_like(z)
        with np.errstate(all="ignore"):
            for row, own in enumerate(conditionals):
                x[row], log_jacobian = self._point(own, theta[row], z[row])
                log_density[row] -= log_jacobian
        return x, log_density

    def _mixture(self, rng: np.random.Generator) -> StudentMixture:
        """Fitted to EP's posterior of theta."""
        from bayesmeth._core.exact.sampler import Student, StudentMixture, covering, log_mean

        modes, log_density = self.approximation.modes, self.approximation.log_density
        if log_density is None:
            raise FitError("EP found no mode to draw around; give tighter priors, or use 'stan'")
        shares = 0.85 * np.array([mode.share for mode in modes]) + 0.15 / len(modes)
        parts = [Student(mode.centre, mode.scale @ mode.scale.T) for mode in modes]
        mixture = StudentMixture(parts, shares / shares.sum())
        for _ in range(_PILOT_ROUNDS):
            theta = mixture.draw(rng, _PILOT)
            values = np.nan_to_num(log_density(theta, 0.05), nan=-np.inf, neginf=-np.inf)
            log_weight = values - np.logaddexp.reduce(mixture.log_densities(theta), axis=0)
            mixture = covering(
                mixture.refit(theta, log_weight), theta, values - log_mean(log_weight)
            )
        return mixture


def _log_normal(values: np.ndarray, log_precision: Any) -> np.ndarray:
    """Summed over each row."""
    each = log_precision - math.log(2 * math.pi) - np.exp(log_precision) * values**2
    return each.sum(axis=1) / 2
