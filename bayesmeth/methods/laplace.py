"""The Laplace approximation at the mode of the latent values, as in INLA."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bayesmeth.methods.base import STRATEGIES
from bayesmeth.methods.deterministic import Deterministic

if TYPE_CHECKING:
    from bayesmeth._core.engine import Engine
    from bayesmeth._core.integration import Integrated
    from bayesmeth._design.design import Design


class Laplace(Deterministic):
    name, rank = "laplace", 30
    strategies, default_strategy = STRATEGIES, "simplified"

    @property
    def engine(self) -> type[Engine]:
        from bayesmeth._core.engine import Engine

        return Engine

    def check(self, design: Design, integrated: Integrated) -> tuple[dict[str, float], str | None]:
        from bayesmeth._core.checks import approximation_errors, caution

        errors = approximation_errors(design, integrated, thin=True)
        found = {
            "estimated_error": abs(errors.laplace) + errors.corrected,
            "laplace_error": errors.laplace_less_ep,
        }
        return found, caution("Laplace", errors.laplace, "use the method 'ep-corrected'")

    def check_posterior(self, design: Design, integrated: Integrated) -> str | None:
        from bayesmeth._core.checks import approximation_errors, caution

        error = approximation_errors(design, integrated, thin=True).laplace
        return caution("Laplace", error, "the posterior is off too, so use the method 'ep'")
