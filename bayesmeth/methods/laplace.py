"""The Laplace approximation at the mode of the latent values, as in INLA."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from bayesmeth.methods.base import STRATEGIES
from bayesmeth.methods.deterministic import Deterministic, finite_or_none

if TYPE_CHECKING:
    import numpy as np

    from bayesmeth._core.engine import Engine
    from bayesmeth._design.design import Design


class Laplace(Deterministic):
    name, rank = "laplace", 30
    strategies, default_strategy = STRATEGIES, "simplified"

    @property
    def engine(self) -> type[Engine]:
        from bayesmeth._core.engine import Engine

        return Engine

    def check(
        self, design: Design, theta: np.ndarray, *, posterior: bool = False
    ) -> tuple[dict[str, Any], str | None]:
        from bayesmeth._core.engine import caution, laplace_error

        error, way_out = laplace_error(design, theta), "use the method 'ep', or 'exact'"
        if posterior:
            way_out = "the posterior is off too, so use the method 'ep'"
        return {"laplace_error": finite_or_none(error)}, caution(error, way_out)
