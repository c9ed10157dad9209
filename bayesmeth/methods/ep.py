"""Expectation propagation, plain and with its third-order correction."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bayesmeth.methods.deterministic import Deterministic

if TYPE_CHECKING:
    from bayesmeth._core.engine import Engine


class EP(Deterministic):
    name, rank = "ep", 20
    by_blocks = True

    @property
    def engine(self) -> type[Engine]:
        from bayesmeth._core.engine import EPEngine

        return EPEngine


class CorrectedEP(Deterministic):
    name, rank = "ep-corrected", 15

    @property
    def engine(self) -> type[Engine]:
        from bayesmeth._core.engine import CorrectedEngine

        return CorrectedEngine
