"""A user's PyMC model as a `Problem`, on the coordinates that PyMC samples."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import CircularTransform
from pymc.pytensorf import join_nonshared_inputs

from bayesmeth._backends.pymc_sampler import quiet
from bayesmeth._backends.runs import CHAINS, chain_length
from bayesmeth._errors import FitError, InputError
from bayesmeth.problems.base import Problem, Sampled, checked, draws_by_name

if TYPE_CHECKING:
    from bayesmeth.methods.base import Options

_TRIAL_DRAWS = 200
_IMPROPER = ("flat", "half_flat")


class PymcProblem(Problem):
    """The free variables make the prior. Observed ones and potentials make the likelihood."""

    def __init__(self, model: pm.Model, idata: Any, options: Options) -> None:
        if names := [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]:
            raise InputError(
                f"the model has the discrete parameters {', '.join(map(repr, names))}; sum them "
                "out, as pymc-extras' marginalize does"
            )
        if not model.free_RVs:
            raise InputError("the model has no free variable, so its evidence is its likelihood")
        self._model, self.options, self._chains = model, options, dict[int | None, Sampled]()
        self._values = [model.rvs_to_values[rv] for rv in model.free_RVs]
        with quiet():
            self._start = model.initial_point(random_seed=0)
            self._given = None if idata is None else self._sampled(idata)

    @cached_property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(
            value.name + (str(list(index)) if index else "")
            for value in self._values
            for index in np.ndindex(self._start[value.name].shape)
        )

    def cautions(self) -> list[str]:
        """Where the integral of the model's density is not the evidence that its user may mean."""
        notes = []
        if flat := self._flat:
            notes.append(
                f"the prior of {flat} is improper and counts as a density of 1, so compare this "
                "evidence only with that of a model with the same flat prior"
            )
        elif not self._model.potentials and (cut := self._cut_off):
            notes.append(
                f"the transform of {cut} leaves out part of its prior, and PyMC does not "
                "normalise the rest, so the evidence is too low by that share; add its log as a "
                "Potential, which is log K! for K ordered values that have one prior"
            )
        return notes

    def why_no_prior(self) -> str | None:
        if self._flat:
            return f"the flat prior of {self._flat}; give it a proper one, or {self.way_out}"
        if self._cut_off:
            return f"the transform of {self._cut_off}, which cuts its prior short; {self.way_out}"
        if self._forward_draws is None:
            return f"a prior that PyMC cannot draw from; {self.way_out}"
        return None

    def to_pymc(self) -> pm.Model:
        return self._model

    @cached_property
    def _flat(self) -> str:
        flat = (rv for rv in self._model.free_RVs if getattr(rv.owner.op, "name", "") in _IMPROPER)
        return ", ".join(repr(rv.name) for rv in flat)

    @cached_property
    def _forward_draws(self) -> list[np.ndarray] | None:
        try:
            with quiet():
                return self._draw(_TRIAL_DRAWS, np.random.default_rng(0))
        except (NotImplementedError, TypeError):
            return None

    @cached_property
    def _cut_off(self) -> str:
        """The variables with draws of the prior that their transforms cannot reach."""
        drawn = zip(self._model.free_RVs, self._forward_draws or (), strict=False)
        return ", ".join(repr(rv.name) for rv, values in drawn if np.isnan(values).any())

    def _draw(self, n: int, rng: np.random.Generator) -> list[np.ndarray]:
        drawn = pm.draw(self._model.free_RVs, max(n, 2), random_seed=rng)
        return [each[:n] for each in self._unconstrained(drawn)]

    def _unconstrained(self, constrained: list[np.ndarray]) -> list[np.ndarray]:
        """Each variable by (draw, coordinate)."""
        with np.errstate(all="ignore"):
            rows = [self._transform(*each) for each in zip(*constrained, strict=True)]
        return [np.reshape(each, (len(rows), -1)) for each in zip(*rows, strict=True)]

    @cached_property
    def _transform(self) -> Callable[..., Any]:
        """A transform's bounds may depend on other variables."""
        variables, transforms = self._model.free_RVs, self._model.rvs_to_transforms
        outputs = [
            transforms[rv].forward(rv, *rv.owner.inputs) if transforms[rv] else rv * 1
            for rv in variables
        ]
        return pytensor.function(
            variables, outputs, on_unused_input="ignore", allow_input_downcast=True
        )

    def _compiled(self, expression: Any, *, gradient: bool = False) -> Callable[..., np.ndarray]:
        (joined,), x = join_nonshared_inputs(self._start, [pt.as_tensor(expression)], self._values)
        if gradient:
            joined = pytensor.grad(joined, x, disconnected_inputs="ignore")
        with quiet():
            function = self._model.compile_fn(
                joined, inputs=[x], point_fn=False, on_unused_input="ignore"
            )
        function.trust_input = True
        return lambda rows: np.array([function(row) for row in rows.copy()], dtype=float)

    @cached_property
    def _parts(self) -> tuple[Any, Any]:
        model = self._model
        data = [*model.observed_RVs, *model.potentials]
        return model.logp(model.free_RVs, jacobian=True), model.logp(data) if data else 0.0

    @cached_property
    def _densities(self) -> list[Callable[..., np.ndarray]]:
        return [self._compiled(each) for each in self._parts]

    @cached_property
    def _gradients(self) -> list[Callable[..., np.ndarray]]:
        return [self._compiled(each, gradient=True) for each in self._parts]

    @cached_property
    def _is_angle(self) -> np.ndarray:
        """PyMC repeats the density of an angle along the whole line."""
        transforms = (self._model.rvs_to_transforms[rv] for rv in self._model.free_RVs)
        sizes = [self._start[value.name].size for value in self._values]
        return np.repeat([isinstance(each, CircularTransform) for each in transforms], sizes)

    def _log_prior(self, x: np.ndarray) -> np.ndarray:
        is_repeat = (np.abs(x[:, self._is_angle]) > np.pi).any(axis=1)
        return np.where(is_repeat, -np.inf, self._densities[0](x))

    def _log_likelihood(self, x: np.ndarray) -> np.ndarray:
        return self._densities[1](x)

    def _gradient(self, x: np.ndarray, power: float) -> np.ndarray:
        return self._gradients[0](x) + power * self._gradients[1](x)

    def _sample_prior(self, n: int, rng: np.random.Generator) -> np.ndarray:
        with quiet():
            return np.hstack(self._draw(n, rng))

    def chains(self, n: int | None, rng: np.random.Generator) -> Sampled:
        """PyMC's own starts are jittered, and owe nothing to any mode."""
        if self._given:
            return self._given
        if n not in self._chains:
            settings: dict[str, Any] = {"chains": CHAINS, "cores": 1, "progressbar": False}
            settings |= {"compute_convergence_checks": False, "nuts_sampler": "pymc"}
            try:
                with self._model, quiet():
                    seed = int(rng.integers(1, 2**31))
                    idata = pm.sample(chain_length(n), random_seed=seed, **settings)
                    self._chains[n] = self._sampled(idata)
            except pm.exceptions.SamplingError as error:
                raise FitError(f"PyMC could not sample: {str(error).splitlines()[0]}") from error
        return self._chains[n]

    def _sampled(self, idata: Any) -> Sampled:
        variables = self._model.free_RVs
        drawn, statistics = draws_by_name(idata, [rv.name for rv in variables])
        shape = drawn[0].shape[:2]
        try:
            blocks = self._unconstrained([each.reshape(-1, *each.shape[2:]) for each in drawn])
            points = np.hstack(blocks).reshape(*shape, self.dim)
        except (TypeError, ValueError):
            raise InputError("the draws have other shapes than the model; give its own") from None
        if not np.isfinite(points).all():
            raise InputError("some draws lie outside the model's support; give its own draws")
        return checked(self, points, statistics)
