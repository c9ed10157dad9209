"""What a method is: a way from a problem to its evidence, and perhaps to its posterior.

The command reads the methods' attributes for its help. So a module that defines a method imports
NumPy and all that is heavier inside its functions.
"""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Protocol

from bayesmeth._arguments import as_seed
from bayesmeth._errors import FitError, InputError, NotApplicable, warn
from bayesmeth._estimate import Estimate

if TYPE_CHECKING:
    import numpy as np

    from bayesmeth._design.design import Design
    from bayesmeth.problems.base import Problem
    from bayesmeth.problems.latent import ModelProblem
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


def report(found: Estimate, method: str, **record: Any) -> Evidence:
    """Give the warnings, and return the result. `record` is for `provenance`."""
    from bayesmeth.results.evidence import KIND, Evidence
    from bayesmeth.results.storage import provenance

    for note in found.notes:
        warn(note)
    return Evidence(
        log_evidence=found.log_evidence,
        se=found.se,
        method=method,
        converged=found.converged,
        seconds=found.seconds,
        diagnostics={**found.diagnostics, "warnings": list(found.notes)},
        attrs=provenance(KIND, seed=found.diagnostics.get("seed"), **record),
    )


class Estimator(Protocol):
    """What a user's own method needs."""

    @property
    def name(self) -> str: ...

    def estimate(self, problem: Any, rng: Any) -> Any: ...


class Method(ABC):
    """An `Estimator`, with what the studies need to know of it. Threads may share one."""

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
    remark = ""  # that tables put beside its number

    @abstractmethod
    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        """Raises NotApplicable for a model that it does not cover, and FitError if it fails."""

    def solve(self, problem: Problem) -> Estimate:
        """`estimate`, seeded and timed."""
        import numpy as np

        seed = 0 if self.deterministic else as_seed(problem.options.seed)
        started, found = time.perf_counter(), self.estimate(problem, np.random.default_rng(seed))
        if not math.isfinite(found.log_evidence):
            raise FitError(f"the method {self.name!r} gave {found.log_evidence}, and no evidence")
        if math.isnan(found.seconds):
            found = replace(found, seconds=time.perf_counter() - started)
        diagnostics = problem.diagnostics() | ({} if self.deterministic else {"seed": seed})
        notes = [*problem.cautions(), *found.notes]
        return replace(found, notes=notes, diagnostics={**found.diagnostics, **diagnostics})

    def run(self, design: Design, options: Options) -> Estimate:
        from bayesmeth.problems.latent import ModelProblem

        return self.solve(ModelProblem(design, options))

    def latent(self, problem: Problem) -> ModelProblem:
        """For a method that needs the structure of a latent Gaussian model."""
        from bayesmeth.problems.latent import ModelProblem

        if not isinstance(problem, ModelProblem):
            raise NotApplicable(
                f"the method {self.name!r} needs a bayesmeth Model; for a PyMC model or a Stan "
                "program use 'bridge'"
            )
        return problem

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
        return report(
            outcome, self.name, spec=model.to_toml(), settings=settings, libraries=self.libraries
        )

    def posterior(self, design: Design, options: Options) -> Any:
        """The result of `fit`, if it `has_posterior`."""
        raise InputError(f"the method {self.name!r} gives an evidence, and no posterior")

    def scorer(self, design: Design) -> Callable[[np.ndarray], np.ndarray]:
        """What a search calls: the log evidence of each row of bool[n, terms], or NaN.

        Every model gets the same seed, so that no score depends on the order of visits.
        """
        import numpy as np

        failed: list[int] = []

        def score(rows: np.ndarray) -> np.ndarray:
            log_evidence = np.full(len(rows), np.nan)
            for index, terms in enumerate(rows):
                try:
                    outcome = self.run(design.keep(terms), Options(seed=0))
                except FitError as error:
                    if not failed:
                        warn(f"a model is left out of the search, since {error}")
                    failed.append(index)
                else:
                    log_evidence[index] = outcome.log_evidence if outcome.converged else np.nan
            return log_evidence

        return score


class UsersMethod(Method):
    """Whatever goes wrong in a user's estimator is a failed fit."""

    def __init__(self, estimator: Estimator) -> None:
        self.name, self._estimator = estimator.name, estimator

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        try:
            found = self._estimator.estimate(problem, rng)
        except (FitError, NotApplicable):
            raise
        except Exception as error:
            cause = " ".join(f"{type(error).__name__}: {error}".split())
            raise FitError(f"the method {self.name!r} raised {cause:.300}") from error
        found = found if isinstance(found, Estimate) else Estimate(found)
        value, se = _number(found.log_evidence), None if found.se is None else _number(found.se)
        if value is None or (found.se is not None and (se is None or se < 0)):
            given = found.log_evidence if value is None else found
            raise FitError(
                f"the method {self.name!r} returned {given!r:.80}; return one number, or "
                "bayesmeth.Estimate(log_evidence, se) with an se of 0 or more"
            )
        se = None if se is None or math.isnan(se) else se
        notes = [found.notes] if isinstance(found.notes, str) else list(map(str, found.notes))
        if not (found.converged or notes):
            notes = [f"the method {self.name!r} says that it did not converge"]
        return replace(
            found, log_evidence=value, se=se, converged=bool(found.converged), notes=notes
        )


def _number(value: Any) -> float | None:
    value = value.item() if getattr(value, "size", None) == 1 else value
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else None
