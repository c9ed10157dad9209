"""What the deterministic methods share: an engine of the core, integrated over theta."""

from __future__ import annotations

import math
import time
from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from bayesmeth._estimate import Estimate
from bayesmeth.methods.base import INTEGRATIONS, Method, Options

if TYPE_CHECKING:
    import numpy as np

    from bayesmeth._core.engine import Engine
    from bayesmeth._core.integration import Integrated
    from bayesmeth._design.design import Design
    from bayesmeth.problems.base import Problem


class Deterministic(Method):
    deterministic = has_posterior = compiled = True
    integrations = INTEGRATIONS
    default_strategy: str | None = None  # None is for the marginals of EP's tilted distributions

    @property
    @abstractmethod
    def engine(self) -> type[Engine]:
        """What evaluates log p(y, theta)."""

    @abstractmethod
    def check(self, design: Design, integrated: Integrated) -> tuple[dict[str, float], str | None]:
        """Its `estimated_error` with any other diagnostic, and a warning. It is not timed."""

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        from bayesmeth._core.checks import separation

        design, options = self.latent(problem).design, problem.options
        build, started = self.engine, time.perf_counter()
        engine = build(design)
        integrated = engine.integrate(options.integration)
        seconds, centre = time.perf_counter() - started, integrated.modes[0].centre
        modes = [
            {"probability": float(share)}
            | {
                each.name: float(each.natural(theta))
                for each, theta in zip(engine.free, mode.centre, strict=True)
            }
            for mode, share in zip(integrated.modes, integrated.mode_shares(), strict=True)
        ]
        notes, checked = [integrated.caution()], dict[str, float]()
        if options.check:
            notes.append(separation(engine, centre))
            del engine  # The check needs as much memory again.
            checked, note = self.check(design, integrated)
            notes.append(note)
        return Estimate(
            log_evidence=integrated.log_evidence,
            converged=integrated.converged,
            seconds=seconds,
            notes=list(filter(None, notes)),
            diagnostics={
                "modes": modes,
                "points": len(integrated.weight),
                "integration_error": finite_or_none(integrated.error),
                **{name: finite_or_none(value) for name, value in checked.items()},
            },
        )

    def check_posterior(self, design: Design, integrated: Integrated) -> str | None:
        """A warning for `fit`."""
        return None

    def posterior(self, design: Design, options: Options) -> Any:
        from bayesmeth.methods.marginals import approximate_posterior

        return approximate_posterior(self, design, options)

    def scorer(self, design: Design) -> Callable[[np.ndarray], np.ndarray]:
        """It is compiled before it returns."""
        import numpy as np

        from bayesmeth._core.engine import Scorer

        scorer = Scorer(design.by_column(), self.engine)
        scorer.warm_up()

        def score(rows: np.ndarray) -> np.ndarray:
            log_evidence, converged = scorer.score(design.marks(rows))
            return np.where(converged, log_evidence, np.nan)

        return score


def finite_or_none(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
