"""The harmonic mean of the likelihood over Stan's draws, whose variance is often infinite."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bayesmeth._errors import InputError
from bayesmeth.methods.base import Estimation, Method, Options
from bayesmeth.methods.nuts import Stan

if TYPE_CHECKING:
    from bayesmeth._design.design import Design


class HarmonicMean(Method):
    name, libraries = "harmonic-mean", Stan.libraries
    unreliable = True

    def run(self, design: Design, options: Options) -> Estimation:
        from bayesmeth.methods.sampling import by_harmonic_mean, sample_evidence

        if design.model.intercept_precision == 0:
            raise InputError(
                "the harmonic mean estimates nothing under a flat intercept; "
                "set intercept = { precision = 0.01 } under [covariates], or use another method"
            )
        return sample_evidence(Stan.name, design, options, by_harmonic_mean)
