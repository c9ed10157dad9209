"""The integrals of one latent structure's models, worked out wherever the evaluator puts them."""

import threading
from functools import partial
from typing import Any

import numpy as np

from bayesmeth._api.selection.anchor import TOLERANCE, Anchor
from bayesmeth._core.engine import ENGINES, Engine
from bayesmeth._core.integration import Integrated
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError


class Integrator:
    """Rows are over all terms. No answer depends on an earlier call, and threads may share one."""

    def __init__(self, design: Design, anchor: Anchor | None = None) -> None:
        self._design, self._anchor, self._local = design, anchor, threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return Integrator, (self._design, self._anchor)

    def integrate(
        self, terms: np.ndarray, method: str, laplace: Integrated | None
    ) -> Integrated | None:
        """Carried over from the model's `laplace` integral, if that is given and in reach.

        None if the fit fails.
        """
        try:
            carried = None
            if laplace:
                own, other = self._engine(terms, "laplace"), self._engine(terms, method)
                carried = Anchor(own, laplace).refine(_density(own), _density(other))
            return carried or self._engine(terms, method).integrate()
        except FitError:
            return None

    def anchor_at(self, terms: np.ndarray, laplace: Integrated) -> Anchor:
        return Anchor(self._engine(terms, "laplace"), laplace)

    def estimate(self, rows: np.ndarray) -> np.ndarray:
        """Rough Laplace evidence, from the anchor."""
        assert self._anchor is not None
        engines = (self._engine(terms, "laplace") for terms in rows)
        return np.array([self._anchor.estimate(_density(engine)) for engine in engines])

    def _engine(self, terms: np.ndarray, method: str) -> Engine:
        """This thread's engine, turned to that model and cold."""
        engines = vars(self._local)
        if method not in engines:
            engines[method] = ENGINES[method](self._design)
        engines[method].choose(terms)
        return engines[method]


def _density(engine: Engine) -> partial[np.ndarray]:
    return partial(engine.log_density, tolerance=TOLERANCE)
