"""One latent structure's scores in a joint search: quick ones to search by, and full ones."""

import math
import threading
from functools import partial

import numpy as np

from bayesmeth._api.anchor import TOLERANCE, Anchor
from bayesmeth._api.covariate_search import with_always
from bayesmeth._api.evaluator import Evaluator
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError
from bayesmeth._native.engine import Engine
from bayesmeth._native.integration import Integrated

_MOST_HYPERPARAMETERS_IN_FULL = 2
_OFF = 3.0  # A log precision this near to its Gamma prior's mode has switched its term off.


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
        self._integrals: dict[tuple[bytes, str], Integrated] = {}
        self._full: dict[tuple[bytes, str], tuple[float, bool]] = {}

    def anchor_at(self, row: np.ndarray) -> None:
        """Raises FitError if that model cannot be fitted."""
        if not self.is_cheap:
            integrated = self._integral(row, "laplace")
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

    def full(self, row: np.ndarray, method: str) -> tuple[float, bool]:
        """The log evidence, or NaN, and whether its integral converged."""
        if (key := (row.tobytes(), method)) not in self._full:
            try:
                self._full[key] = self._evidence(row, method)
            except FitError:
                self._full[key] = math.nan, False
        return self._full[key]

    def _evidence(self, row: np.ndarray, method: str) -> tuple[float, bool]:
        if method == "ep" and not self.is_cheap:
            laplace = self._integral(row, "laplace")
            if not self._hides_a_mode(laplace):
                own, other = self._engine(row, "laplace"), self._engine(row, "ep")
                value = Anchor(own, laplace).refine(_density(own), _density(other))
                if not math.isnan(value):
                    return value, laplace.converged
        integrated = self._integral(row, method)
        return integrated.log_evidence, integrated.converged

    def _hides_a_mode(self, laplace: Integrated) -> bool:
        """Laplace is too low where a latent term is on, and so may have dropped that mode."""
        lowest = np.min([mode.centre for mode in laplace.modes], axis=0)
        return any(
            each.prior == "gamma"
            and theta > max(math.log(each.parameters[0] / each.parameters[1]) - _OFF, _OFF)
            for each, theta in zip(self.free, lowest, strict=True)
        )

    def _integral(self, row: np.ndarray, method: str) -> Integrated:
        if (key := (row.tobytes(), method)) not in self._integrals:
            self._integrals[key] = self._engine(row, method).integrate()
        return self._integrals[key]

    def _engine(self, row: np.ndarray, method: str) -> Engine:
        """This thread's engine, turned to that model and cold."""
        engines = vars(self._local)
        if method not in engines:
            engines[method] = Engine(self.design, method)
        engines[method].choose(with_always(self.design, row[None])[0])
        return engines[method]


def _density(engine: Engine) -> partial[np.ndarray]:
    return partial(engine.log_density, tolerance=TOLERANCE)
