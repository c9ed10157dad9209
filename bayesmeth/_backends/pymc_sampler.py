"""A spec as a PyMC model: plain, to read and extend, or preconditioned, for PyMC's own NUTS."""

import errno
import logging
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.exceptions import SamplingError
from pytensor import config
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayesmeth._backends.chains import MAX_TREE_DEPTH, STATISTICS, TARGET_ACCEPTANCE, Chains
from bayesmeth._backends.coordinates import Coordinates, Layout, Preconditioner, check_forms
from bayesmeth._errors import FitError, cannot
from bayesmeth.terms.base import recur


def plain_model(layout: Layout) -> pm.Model:
    """Named variables with their own priors, and the latent terms non-centred."""
    design = layout.design
    with pm.Model(coords={"site": design.row[design.fitted], "column": design.columns}) as model:
        of_family, (log_precision,), *of_terms = layout.by_component(_hyperparameters(layout))
        if precision := layout.model.intercept_precision:
            predictor = pm.Normal("Intercept", sigma=np.float64(precision**-0.5))
        else:
            predictor = pm.Flat("Intercept")
        predictor = predictor + np.zeros(len(layout.value))
        if design.columns:
            sd = pt.exp(-log_precision / 2)
            predictor += pt.dot(layout.x, pm.Normal("coefficients", sigma=sd, dims="column"))
        for k, (each, theta) in enumerate(zip(layout.terms, of_terms, strict=True)):
            name, z, dim = (
                ("zeta", "z_iid", "site") if each.is_noise else ("delta", "z_process", "node")
            )
            suffix = f"_{k}" if name in model.named_vars else ""
            if not each.is_noise:
                model.add_coord(dim := dim + suffix, range(each.size))
            weights, variance = each.conditionals(pt, theta)
            values = pt.sqrt(variance) * pm.Normal(z + suffix, dims=dim)
            if weights is not None:
                values = _Symbolic.recur(weights, values)
            predictor += pm.Deterministic(name + suffix, each.at_sites(values), dims="site")
        predictor = pm.Deterministic("linear_predictor", predictor, dims="site")
        design.model.response.to_pymc(
            pm, pt, layout.value, layout.size, of_family, predictor, "site"
        )
    return model


def preconditioned_model(layout: Layout, preconditioner: Preconditioner) -> pm.Model:
    """The same posterior over z, with free variables in the order of the layout."""
    with pm.Model() as model:
        theta = _hyperparameters(layout)
        of_family, (log_precision,), *_ = layout.by_component(theta)
        sizes = enumerate(layout.block_sizes[1:])
        z = [pm.Flat(f"z{k}", shape=size) if size else np.empty(0) for k, size in sizes]
        coordinates = _Symbolic(layout, preconditioner, theta)
        coefficients, intercept, *terms = latent = coordinates.latent(z)

        total = coordinates.log_jacobian + _log_normal(coefficients, pt.exp(-log_precision))
        if precision := layout.model.intercept_precision:
            total += _log_normal(intercept, np.float64(1 / precision))
        for each, values, prior in zip(layout.terms, terms, coordinates.priors, strict=True):
            if prior[0] is not None:
                values = values - (prior[0] * lagged(values, each.nodes.order)).sum(axis=1)
            total += _log_normal(values, prior[1])
        pm.Potential("latent", total)
        predictor = coordinates.predictor(latent)
        layout.model.response.to_pymc(pm, pt, layout.value, layout.size, of_family, predictor, None)
    return model


class _Symbolic(Coordinates):
    xp = pt

    @staticmethod
    def recur(weights: Any, shocks: Any) -> Any:
        return Recurrence(weights.type.shape[1])(weights, shocks)

    @staticmethod
    def sum_by_node(node: np.ndarray, by_site: Any, size: int) -> Any:
        return pt.zeros(size, dtype="float64")[node].inc(by_site)


def _log_normal(value: Any, variance: Any) -> Any:
    return pm.logp(pm.Normal.dist(sigma=pt.sqrt(variance)), value).sum()


def _hyperparameters(layout: Layout) -> list[Any]:
    """The free ones, on the internal scale, which is also the scale on which PyMC samples them."""
    check_forms(layout.model, "pymc")
    return [h.distribution.to_pymc(pm, pt, h.name, h.scale) for h in layout.free if h.distribution]


# A linear recurrence as one PyTensor operation. As a scan it would take most of a gradient.


class Recurrence(Op):
    """x[n] = shocks[n] + sum_k weights[n, k] x[n - 1 - k], or the transposed system."""

    __props__ = ("order", "transposed")

    def __init__(self, order: int, transposed: bool = False) -> None:
        self.order, self.transposed = order, transposed

    def make_node(self, *inputs: Any) -> Apply:
        weights, shocks = (pt.as_tensor(each).astype("float64") for each in inputs)
        return Apply(self, [weights, shocks], [shocks.type()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = recur(inputs[0], inputs[1], transposed=self.transposed)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], grads: Sequence[Any]) -> Any:
        adjoint = Recurrence(self.order, not self.transposed)(inputs[0], grads[0])
        later, earlier = (outputs[0], adjoint) if self.transposed else (adjoint, outputs[0])
        return [pt.shape_padright(later) * lagged(earlier, self.order), adjoint]

    L_op: Any = pullback  # its name before PyTensor 3


def lagged(values: Any, order: int) -> Any:
    """Column k holds values[n - 1 - k], and 0 before the start."""
    padded = pt.concatenate([np.zeros(order), values])
    return pt.stack([padded[order - lag : -lag] for lag in range(1, order + 1)], axis=1)


@register_funcify_default_op_cache_key(Recurrence)
def _for_numba(op: Recurrence, **_: Any) -> Callable[..., np.ndarray]:
    order, transposed = op.order, op.transposed

    @numba_njit
    def solve(weights: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        x = shocks.copy()
        for step in range(len(x)):
            n = len(x) - 1 - step if transposed else step
            for k in range(min(order, n)):
                if transposed:
                    x[n - 1 - k] += weights[n, k] * x[n]
                else:
                    x[n] += weights[n, k] * x[n - 1 - k]
        return x

    return solve


class PymcSampler:
    engine = "pymc"

    def __init__(self, layout: Layout, preconditioner: Preconditioner) -> None:
        self._layout, self._model = layout, preconditioned_model(layout, preconditioner)
        self._names = [variable.name for variable in self._model.value_vars]
        sizes = [size for size in layout.block_sizes[1:] if size]
        shapes = [()] * len(layout.free) + [(size,) for size in sizes]
        self._blocks = tuple(
            (name, shape, int(np.prod(shape)), np.dtype(float))
            for name, shape in zip(self._names, shapes, strict=True)
        )
        # One compiled function serves both NUTS and the evidence.
        origin = self._by_name(np.zeros(layout.dimension))
        with _quiet():
            self._density = self._model.logp_dlogp_function(ravel_inputs=True, initial_point=origin)
        self._density.set_extra_values({})

    def sample(
        self, starts: np.ndarray, *, warmup: int, draws: int, seed: int, threads: int
    ) -> Chains:
        with self._model, _quiet():
            step = pm.NUTS(
                logp_dlogp_func=self._density,
                initial_point=self._by_name(starts[0]),
                target_accept=TARGET_ACCEPTANCE,
                max_treedepth=MAX_TREE_DEPTH,
            )
            initial: list[Any] = [self._by_name(start) for start in starts]
            try:
                trace = pm.sample(
                    draws,
                    tune=warmup,
                    step=step,
                    nuts_sampler="pymc",
                    chains=len(starts),
                    initvals=initial,
                    cores=min(threads, len(starts)),
                    random_seed=seed,
                    progressbar=False,
                    compute_convergence_checks=False,
                    idata_kwargs={"include_transformed": True},
                )
            except SamplingError as error:
                reason = str(error).splitlines()[0]
                raise FitError(f"PyMC could not sample ({reason}); try method 'stan'") from error
            except ValueError as error:
                if "Not enough samples" not in str(error):
                    raise
                raise KeyboardInterrupt from None
        # PyMC swallows Ctrl-C, and returns what it has or complains that it has nothing.
        posterior, shape = trace["posterior"], (len(starts), draws)
        if (posterior.sizes["chain"], posterior.sizes["draw"]) != shape:
            raise KeyboardInterrupt
        points = [posterior[name].values.reshape(*shape, -1) for name in self._names]
        statistics = {name: trace["sample_stats"][name].values for name in STATISTICS}
        return Chains(np.concatenate(points, axis=-1), statistics)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.array([float(self._density(np.ascontiguousarray(point))[0]) for point in points])

    def _by_name(self, point: np.ndarray) -> dict[str, np.ndarray]:
        return DictToArrayBijection.rmap(RaveledVars(point, self._blocks))


@contextmanager
def _quiet() -> Iterator[None]:
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        # Overflow in a wild warm-up step is a rejection, and no product here is large.
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            yield
    except Exception as error:  # PyTensor passes on its compiler's words in errors of many types.
        if os.strerror(errno.ENOSPC) not in str(error):
            raise
        full = OSError(errno.ENOSPC, "")
        raise cannot("compile in", f"{config.base_compiledir} or TMPDIR", full) from None
    finally:
        logger.setLevel(level)
