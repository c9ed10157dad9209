"""The methods that need only a `Problem`, and so serve any PyMC model too."""

from __future__ import annotations

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from bayesmeth._arguments import whole_number
from bayesmeth._errors import NotApplicable
from bayesmeth._estimate import Estimate
from bayesmeth.methods.base import Method

if TYPE_CHECKING:
    import numpy as np

    from bayesmeth.problems.base import Problem

_FEWEST_DRAWS = 100


@dataclass(frozen=True, eq=False)
class General(Method):
    name: str
    function: str  # in `_estimators`, which is imported only when it runs
    most_dimensions: int
    needs_prior: bool = False  # proper, and apart from the likelihood
    rank: int | None = 12
    libraries: tuple[str, ...] = ()
    remark: str = ""

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        if problem.draws is not None:
            whole_number(problem.draws, "draws", _FEWEST_DRAWS)
        if self.needs_prior and (obstacle := problem.why_no_prior()):
            raise NotApplicable(
                f"the method {self.name!r} starts from the prior, and cannot under {obstacle}"
            )
        if problem.dim > self.most_dimensions:
            raise NotApplicable(
                f"the method {self.name!r} takes at most {self.most_dimensions:,} dimensions, and "
                f"this model has {problem.dim:,}; {problem.way_out}"
            )
        return resolve_name(f"bayesmeth._estimators.{self.function}")(problem, rng)


_PYMC = ("pymc", "pytensor")
GENERAL = (
    General("importance", "draws:by_importance", 5000),
    General("bridge", "draws:by_bridge", 1000),
    General("chib-jeliazkov", "draws:by_chib_jeliazkov", 50),
    General("stepping-stone", "stepping_stone:by_stepping_stones", 200, needs_prior=True),
    General("smc", "libraries:by_smc", 30, needs_prior=True, rank=13, libraries=_PYMC),
    General("nested", "libraries:by_nested", 30, needs_prior=True, rank=14),
    General("advi", "libraries:by_advi", 2500, rank=None, libraries=_PYMC, remark="lower bound"),
)
