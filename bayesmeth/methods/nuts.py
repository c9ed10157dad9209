"""NUTS in PyMC or in Stan, with bridge sampling on that backend's own draws and density."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from bayesmeth.methods.base import Estimation, Method, Options

if TYPE_CHECKING:
    from bayesmeth._design.design import Design


class Nuts(Method):
    """Its name is that of its backend."""

    rank = 10
    has_posterior = samples = True

    def run(self, design: Design, options: Options) -> Estimation:
        from bayesmeth.methods.sampling import by_bridge, sample_evidence

        return sample_evidence(self.name, design, options, by_bridge)

    def posterior(self, design: Design, options: Options) -> Any:
        from bayesmeth.methods.sampling import sample_posterior

        return sample_posterior(self.name, design, options)


class PyMC(Nuts):
    name, libraries = "pymc", ("pymc", "pytensor")


class Stan(Nuts):
    name, libraries = "stan", ("stanli", "cmdstanpy")
