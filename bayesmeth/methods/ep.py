"""Expectation propagation, plain and with its third-order correction."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bayesmeth.methods.deterministic import Deterministic

if TYPE_CHECKING:
    from bayesmeth._core.engine import Engine
    from bayesmeth._core.integration import Integrated
    from bayesmeth._design.design import Design

_DOUBTFUL = 0.3  # nats


class EP(Deterministic):
    name, rank = "ep", 20
    by_blocks = True

    @property
    def engine(self) -> type[Engine]:
        from bayesmeth._core.engine import EPEngine

        return EPEngine

    def check(self, design: Design, integrated: Integrated) -> tuple[dict[str, float], str | None]:
        from bayesmeth._core.checks import approximation_errors, caution

        errors = approximation_errors(design, integrated)
        note = caution("EP", errors.ep, "use the method 'ep-corrected'")
        return {"estimated_error": abs(errors.ep) + errors.corrected}, note


class CorrectedEP(Deterministic):
    name, rank = "ep-corrected", 15

    @property
    def engine(self) -> type[Engine]:
        from bayesmeth._core.engine import CorrectedEngine

        return CorrectedEngine

    def check(self, design: Design, integrated: Integrated) -> tuple[dict[str, float], str | None]:
        from bayesmeth._core.checks import approximation_errors

        error, note = approximation_errors(design, integrated).corrected, None
        if not error <= _DOUBTFUL:
            size = f"up to {error:.1f} nats" if error > 0 else "an unknown amount"
            note = f"on these data corrected EP may be off by {size}; use the method 'exact'"
        return {"estimated_error": error}, note
