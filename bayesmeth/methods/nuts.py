"""The methods that take the draws of NUTS, and the log density, from PyMC or from Stan."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from bayesmeth._errors import NotApplicable
from bayesmeth._estimate import Estimate
from bayesmeth.methods.base import Method, Options

if TYPE_CHECKING:
    import numpy as np

    from bayesmeth._design.design import Design
    from bayesmeth.problems.base import Problem


class Nuts(Method):
    """Bridge sampling, with EP's Gaussian as the proposal. Its name is that of its backend."""

    rank = 10
    has_posterior = samples = True

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        from bayesmeth.methods.sampling import by_bridge, sample_evidence

        return sample_evidence(self.name, self.latent(problem), rng, by_bridge)

    def posterior(self, design: Design, options: Options) -> Any:
        from bayesmeth.methods.sampling import sample_posterior

        return sample_posterior(self.name, design, options)


class PyMC(Nuts):
    name, libraries = "pymc", ("pymc", "pytensor")


class Stan(Nuts):
    name, libraries = "stan", ("stanli", "cmdstanpy")


class HarmonicMean(Method):
    """Of the likelihood over Stan's draws. Its variance is often infinite."""

    name, libraries, remark = "harmonic-mean", Stan.libraries, "unreliable"

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        from bayesmeth._estimators.draws import by_harmonic_mean
        from bayesmeth.methods import sampling
        from bayesmeth.problems.latent import ModelProblem

        if obstacle := problem.why_no_prior():
            raise NotApplicable(f"the harmonic mean estimates nothing under {obstacle}")
        if not isinstance(problem, ModelProblem):
            return by_harmonic_mean(problem, rng)
        return sampling.sample_evidence(Stan.name, problem, rng, sampling.by_harmonic_mean)
