"""PyMC's own NUTS on the preconditioned model."""

import errno
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.exceptions import SamplingError
from pytensor import config

from bayesmeth._errors import FitError, cannot
from bayesmeth._mcmc.guide import Preconditioner
from bayesmeth._mcmc.layout import Layout
from bayesmeth._mcmc.pymc_model import preconditioned_model
from bayesmeth._mcmc.sampler import MAX_TREE_DEPTH, STATISTICS, TARGET_ACCEPTANCE, Chains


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
