"""One latent structure's scores in a joint search: quick ones to search by, and full ones."""

import math

import numpy as np

from bayesmeth._api.selection.averaging import Explored
from bayesmeth._api.selection.covariate_search import with_always
from bayesmeth._api.selection.evaluator import Evaluator
from bayesmeth._api.selection.integrator import Integrator
from bayesmeth._core.integration import Integrated
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError
from bayesmeth.model.priors import Hyperparameter

_MOST_HYPERPARAMETERS_IN_FULL = 2
_SURELY_OFF = 0.95


class StructureScorer:
    """Rows are over the terms that may be dropped. Threads may share one once it is anchored.

    With few hyperparameters the quick score is the Laplace evidence itself. With more it is
    carried over from the anchor, which is the best model known.
    """

    def __init__(self, design: Design, evaluator: Evaluator) -> None:
        self.design = design
        self.free = [each for each in design.model.hyperparameters() if each.fixed is None]
        self.is_cheap = len(self.free) <= _MOST_HYPERPARAMETERS_IN_FULL
        self._laplace = evaluator.scorer(design, "laplace")
        self._evaluator, self._ask = evaluator, evaluator.share(Integrator(design.by_column()))
        self._is_anchored = False
        self._integrals: dict[tuple[bytes, str], Integrated | None] = {}
        self._off = np.array([_off_above(each) for each in self.free])
        self._idle = np.zeros(len(self.free), dtype=bool)  # off at the anchor, even under EP

    def anchor_at(self, row: np.ndarray) -> None:
        """Raises FitError if that model cannot be fitted."""
        if not self.is_cheap:
            if (integrated := self.full(row, "laplace")) is None:
                raise FitError("the anchor could not be fitted")
            anchor = self._ask(Integrator.anchor_at, self._marks(row), integrated)
            self._ask = self._evaluator.share(Integrator(self.design.by_column(), anchor))
            self._is_anchored = True

    def quick(self, rows: np.ndarray) -> np.ndarray:
        values, rows = np.full(len(rows), np.nan), with_always(self.design, rows)
        if self._is_anchored:
            values = self._ask(Integrator.estimate, self.design.marks(rows))
        if (left := np.isnan(values)).any():
            values[left] = self._laplace(rows[left])
        return values

    def gap(self, row: np.ndarray, method: str) -> float:
        """The full score less the quick one at the anchor, or NaN. Call it before `full`."""
        integrated = self.full(row, method)
        if integrated is None:
            return math.nan
        self._idle = integrated.weight @ (integrated.theta > self._off) > _SURELY_OFF
        return integrated.log_evidence - self.quick(row[None])[0]

    def full(self, row: np.ndarray, method: str) -> Integrated | None:
        """None if the fit fails."""
        if (key := (row.tobytes(), method)) not in self._integrals:
            laplace = self._to_carry(row) if method == "ep" else None
            terms = self._marks(row)
            self._integrals[key] = self._ask(Integrator.integrate, terms, method, laplace)
        return self._integrals[key]

    def candidate(self, row: np.ndarray) -> Design | Explored:
        """The model, for averaging."""
        design = self.design.keep(self._terms(row))
        known = None if self.is_cheap else self._integrals.get((row.tobytes(), "ep"))
        return Explored(design, known) if known else design

    def _to_carry(self, row: np.ndarray) -> Integrated | None:
        """The Laplace integral, if EP may start from it.

        Laplace is too low where a latent term is on, and so may have dropped that mode. So if it
        has a term switched off in every mode, EP searches for itself, unless it has done that at
        the anchor and agreed.
        """
        laplace = None if self.is_cheap else self.full(row, "laplace")
        if laplace is None:
            return None
        lowest = np.min([mode.centre for mode in laplace.modes], axis=0)
        return None if ((lowest > self._off) & ~self._idle).any() else laplace

    def _terms(self, row: np.ndarray) -> np.ndarray:
        return with_always(self.design, row[None])[0]

    def _marks(self, row: np.ndarray) -> np.ndarray:
        return self.design.marks(self._terms(row)[None])[0]


def _off_above(hyperparameter: Hyperparameter) -> float:
    """Near the high mode of its Gamma prior, a log precision has switched its term off."""
    if hyperparameter.prior != "gamma":
        return math.inf
    shape, rate = hyperparameter.parameters
    return max(math.log(shape / rate) - 5, 3)
