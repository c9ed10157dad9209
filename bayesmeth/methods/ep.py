"""Expectation propagation."""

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
