"""What a method is: a way from a design to its evidence, and perhaps to its posterior.

The command reads the methods' attributes for its help. So a module that defines a method imports
NumPy and all that is heavier inside its functions.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from bayesmeth._errors import FitError, InputError, warn

if TYPE_CHECKING:
    import numpy as np

    from bayesmeth._design.design import Design
    from bayesmeth.results.evidence import Evidence

INTEGRATIONS = ("auto", "eb", "ccd", "grid")
STRATEGIES = ("gaussian", "simplified", "full")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `bayesmeth.evidence` and `bayesmeth.fit`. A method reads those it needs."""

    integration: str = "auto"
    strategy: str | None = None
    threshold: float = 0.5
    draws: int | None = None
    engine: str = "auto"  # what runs Stan
    seed: int | None = None
    threads: int = 1
    check: bool = True  # a deterministic method estimates its own error


@dataclass(frozen=True, kw_only=True)
class Estimation:
    """The numbers of an Evidence, and the warnings that are yet to be given."""

    log_evidence: float
    seconds: float
    se: float | None = None
    converged: bool = True
    notes: Sequence[str] = ()
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    # For each mode of the hyperparameters, its probability and its draws of the named scalars.
    draws: Sequence[tuple[float, Mapping[str, np.ndarray]]] = ()

    @property
    def estimated_error(self) -> float:
        """NaN where there is none."""
        error = self.diagnostics.get("estimated_error")
        return math.nan if error is None else error

    def report(self, method: str, **record: Any) -> Evidence:
        """Give the warnings, and return the result. `record` is for `provenance`."""
        from bayesmeth.results.evidence import KIND, Evidence
        from bayesmeth.results.storage import provenance

        for note in self.notes:
            warn(note)
        return Evidence(
            log_evidence=self.log_evidence,
            se=self.se,
            method=method,
            converged=self.converged,
            seconds=self.seconds,
            diagnostics={**self.diagnostics, "warnings": list(self.notes)},
            attrs=provenance(KIND, seed=self.diagnostics.get("seed"), **record),
        )


class Method(ABC):
    """A method needs a `name` and `run`. It keeps no state, so threads may share it."""

    name: str
    rank: int | None = None  # studies measure against the lowest, and never against None
    libraries: tuple[str, ...] = ()  # whose versions its results record, beyond the usual ones
    deterministic = False  # without Monte Carlo error; then it has an `engine`
    integrations: tuple[str, ...] = ()  # the rules of integration that it takes
    strategies: tuple[str, ...] = ()  # the kinds of marginal that it offers
    has_posterior = False
    samples = False  # its Estimation has draws, against which other methods' marginals are measured
    by_blocks = False  # `fit` can take many sites a block at a time
    compiled = False  # its first run compiles, so it is warmed up before it is timed
    unreliable = False

    @abstractmethod
    def run(self, design: Design, options: Options) -> Estimation:
        """Raises InputError for a model that it does not cover, and FitError if it fails."""

    def evidence(self, design: Design, options: Options) -> Evidence:
        """`run`, with its warnings given and its provenance recorded."""
        outcome, model = self.run(design, options), design.model
        # R-INLA's walk equals ours only under a flat intercept.
        is_alone = len(model.latent) - bool(model.iid) == 1
        process = model.process if is_alone and not model.intercept_precision else None
        if process and (constant := process.inla_constant(design.places)) is not None:
            inla = {"inla_log_evidence": outcome.log_evidence - constant}
            outcome = replace(outcome, diagnostics={**outcome.diagnostics, **inla})
        setting = "integration" if self.integrations else "draws"
        settings = {setting: getattr(options, setting)}
        return outcome.report(
            self.name, spec=model.to_toml(), settings=settings, libraries=self.libraries
        )

    def posterior(self, design: Design, options: Options) -> Any:
        """The result of `fit`, if it `has_posterior`."""
        raise InputError(f"the method {self.name!r} gives an evidence, and no posterior")

    def scorer(self, design: Design) -> Callable[[np.ndarray], np.ndarray]:
        """What a search calls: the log evidence of each row of bool[n, terms], or NaN.

        Every model gets the same seed, so that no score depends on the order of visits.
        """
        import numpy as np

        def score(rows: np.ndarray) -> np.ndarray:
            log_evidence = np.full(len(rows), np.nan)
            for index, terms in enumerate(rows):
                with suppress(FitError):
                    outcome = self.run(design.keep(terms), Options(seed=0))
                    if outcome.converged and np.isfinite(outcome.log_evidence):
                        log_evidence[index] = outcome.log_evidence
            return log_evidence

        return score
