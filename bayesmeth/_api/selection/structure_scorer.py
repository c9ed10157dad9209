"""One latent structure's scores in a joint search: quick ones to search by, and full ones."""

import math
import threading
from functools import partial

import numpy as np

from bayesmeth._api.selection.anchor import TOLERANCE, Anchor
from bayesmeth._api.selection.averaging import Explored
from bayesmeth._api.selection.covariate_search import with_always
from bayesmeth._api.selection.evaluator import Evaluator
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError
from bayesmeth._native.engine import Engine
from bayesmeth._native.integration import Integrated
from bayesmeth._spec.priors import Hyperparameter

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
        self._anchor: Anchor | None = None
        self._local = threading.local()
        self._integrals: dict[tuple[bytes, str], Integrated | None] = {}
        self._off = np.array([_off_above(each) for each in self.free])
        self._idle = np.zeros(len(self.free), dtype=bool)  # off at the anchor, even under EP

    def anchor_at(self, row: np.ndarray) -> None:
        """Raises FitError if that model cannot be fitted."""
        if not self.is_cheap:
            if (integrated := self.full(row, "laplace")) is None:
                raise FitError("the anchor could not be fitted")
            self._anchor = Anchor(self._engine(row, "laplace"), integrated)

    def quick(self, rows: np.ndarray) -> np.ndarray:
        values = np.full(len(rows), np.nan)
        if self._anchor:
            for index, row in enumerate(rows):
                engine = self._engine(row, "laplace")
                values[index] = self._anchor.estimate(_density(engine))
        if (left := np.isnan(values)).any():
            values[left] = self._laplace(with_always(self.design, rows[left]))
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
            try:
                carried = self._carried_to_ep(row) if method == "ep" else None
                self._integrals[key] = carried or self._engine(row, method).integrate()
            except FitError:
                self._integrals[key] = None
        return self._integrals[key]

    def candidate(self, row: np.ndarray) -> Design | Explored:
        """The model, for averaging."""
        design = self.design.keep(with_always(self.design, row[None])[0])
        known = None if self.is_cheap else self._integrals.get((row.tobytes(), "ep"))
        return Explored(design, known) if known else design

    def _carried_to_ep(self, row: np.ndarray) -> Integrated | None:
        """Laplace is too low where a latent term is on, and so may have dropped that mode.

        So if it has a term switched off in every mode, EP searches for itself, unless it has done
        that at the anchor and agreed.
        """
        laplace = None if self.is_cheap else self.full(row, "laplace")
        if laplace is None:
            return None
        lowest = np.min([mode.centre for mode in laplace.modes], axis=0)
        if ((lowest > self._off) & ~self._idle).any():
            return None
        own, other = self._engine(row, "laplace"), self._engine(row, "ep")
        return Anchor(own, laplace).refine(_density(own), _density(other))

    def _engine(self, row: np.ndarray, method: str) -> Engine:
        """This thread's engine, turned to that model and cold."""
        engines = vars(self._local)
        if method not in engines:
            engines[method] = Engine(self.design, method)
        engines[method].choose(with_always(self.design, row[None])[0])
        return engines[method]


def _off_above(hyperparameter: Hyperparameter) -> float:
    """Near the high mode of its Gamma prior, a log precision has switched its term off."""
    if hyperparameter.prior != "gamma":
        return math.inf
    shape, rate = hyperparameter.parameters
    return max(math.log(shape / rate) - 5, 3)


def _density(engine: Engine) -> partial[np.ndarray]:
    return partial(engine.log_density, tolerance=TOLERANCE)
