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
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayesmeth._backends.chains import MAX_TREE_DEPTH, STATISTICS, TARGET_ACCEPTANCE, Chains
from bayesmeth._backends.coordinates import Coordinates, Preconditioner
from bayesmeth._backends.layout import Layout, Links, recur
from bayesmeth._core.graph import TermNodes
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError, cannot


def plain_model(layout: Layout) -> pm.Model:
    """Named variables with their own priors, and the latent terms non-centred."""
    design = layout.design
    with pm.Model(coords={"site": design.row[design.fitted], "column": design.columns}) as model:
        of_family, (log_precision,), *of_terms = layout.by_component(_hyperparameters(layout))
        weights, variance, noise = layout.prior(pt, of_terms)
        (first, *means), fitted = design.prior_means, design.fitted
        if precision := layout.model.intercept_precision:
            predictor = pm.Normal("Intercept", mu=first, sigma=np.float64(precision**-0.5))
        else:
            predictor = pm.Flat("Intercept")
        predictor += np.zeros(len(layout.value)) if design.offset is None else design.offset[fitted]
        if design.columns:
            sd = pt.exp(-log_precision / 2) * design.prior_scales
            coefficients = pm.Normal("coefficients", mu=np.array(means), sigma=sd, dims="column")
            predictor += pt.dot(design.x[fitted], coefficients)
        if layout.terms:
            model.add_coord("node", range(layout.n_nodes))
            nodes = pt.sqrt(variance) * pm.Normal("z_process", dims="node")
            if (used := layout.source > 0).any():
                links = Links(*(each[used] for each in layout.links))
                nodes = _Symbolic.recur(links, weights[np.flatnonzero(used)], nodes)
            predictor += pm.Deterministic("delta", layout.at_sites(nodes), dims="site")
            for each in layout.terms:
                _name_effects(model, design, each, nodes[each.rows])
        if design.model.iid:
            zeta = pt.sqrt(noise) * pm.Normal("z_iid", dims="site")
            predictor += pm.Deterministic("zeta", zeta, dims="site")
        predictor = pm.Deterministic("linear_predictor", predictor, dims="site")
        design.model.response.to_pymc(
            pm, pt, layout.value, layout.size, of_family, predictor, "site"
        )
    return model


def _name_effects(model: pm.Model, design: Design, own: TermNodes, nodes: Any) -> None:
    name, index, coords = design.effects_of(own.term, own.nodes)
    if not coords:
        index = index[design.fitted]
    model.add_coords({dim: list(labels) for dim, labels in coords.items()})
    pm.Deterministic(name, nodes[index], dims=tuple(coords) or "site")


def preconditioned_model(layout: Layout, preconditioner: Preconditioner) -> pm.Model:
    """The same posterior over z, with free variables in the order of the layout."""
    with pm.Model() as model:
        theta = _hyperparameters(layout)
        of_family, (log_precision,), *_ = layout.by_component(theta)
        sizes = enumerate(layout.block_sizes[1:])
        z = [pm.Flat(f"z{k}", shape=size) if size else np.empty(0) for k, size in sizes]
        coordinates = _Symbolic(layout, preconditioner, theta)
        coefficients, intercept, nodes, noise = latent = coordinates.latent(z)

        total = coordinates.log_jacobian + _log_normal(coefficients, pt.exp(-log_precision))
        if precision := layout.model.intercept_precision:
            total += _log_normal(intercept, np.float64(1 / precision))
        if layout.terms:
            total += _log_normal(
                coordinates.shocks(coordinates.weights, nodes), coordinates.variance
            )
        if layout.model.iid:
            total += _log_normal(noise, coordinates.noise)
        pm.Potential("latent", total)
        predictor = coordinates.predictor(latent) + layout.offset
        layout.model.response.to_pymc(pm, pt, layout.value, layout.size, of_family, predictor, None)
    return model


class _Symbolic(Coordinates):
    xp = pt

    @staticmethod
    def recur(links: Links, weights: Any, shocks: Any) -> Any:
        return Recurrence()(*links, weights, shocks)

    @staticmethod
    def sum_by(index: np.ndarray, values: Any, size: int) -> Any:
        return pt.zeros(size, dtype="float64")[index].inc(values)


def _log_normal(value: Any, variance: Any) -> Any:
    return pm.logp(pm.Normal.dist(sigma=pt.sqrt(variance)), value).sum()


def _hyperparameters(layout: Layout) -> list[Any]:
    """The free ones, on the internal scale, which is also the scale on which PyMC samples them."""
    layout.check_forms("pymc")
    return [h.distribution.to_pymc(pm, pt, h.name, h.scale) for h in layout.free if h.distribution]


# A linear recurrence as one PyTensor operation. As a scan it would take most of a gradient.


class Recurrence(Op):
    """`recur`, of the links, their weights and the shocks."""

    __props__ = ("transposed",)

    def __init__(self, transposed: bool = False) -> None:
        self.transposed = transposed

    def make_node(self, *inputs: Any) -> Apply:
        kinds = zip(inputs, ("int64", "int64", "float64", "float64"), strict=True)
        tensors = [pt.as_tensor(each).astype(kind) for each, kind in kinds]
        return Apply(self, tensors, [tensors[-1].type()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = recur(*inputs, self.transposed)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False], [False], [True], [True]]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], grads: Sequence[Any]) -> Any:
        (child, parent, weights, _), none = inputs, DisconnectedType()
        adjoint: Any = Recurrence(not self.transposed)(child, parent, weights, grads[0])
        later, earlier = (outputs[0], adjoint) if self.transposed else (adjoint, outputs[0])
        return [none(), none(), later[child] * earlier[parent], adjoint]

    L_op: Any = pullback  # its name before PyTensor 3


@register_funcify_default_op_cache_key(Recurrence)
def _for_numba(op: Recurrence, **_: Any) -> Callable[..., np.ndarray]:
    own, transposed = numba_njit(recur.py_func), op.transposed

    @numba_njit
    def solve(child: Any, parent: Any, weights: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        return own(child, parent, weights, shocks, transposed)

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
        with quiet():
            self._density = self._model.logp_dlogp_function(ravel_inputs=True, initial_point=origin)
        self._density.set_extra_values({})

    def sample(
        self, starts: np.ndarray, *, warmup: int, draws: int, seed: int, threads: int
    ) -> Chains:
        with self._model, quiet():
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
def quiet() -> Iterator[None]:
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
