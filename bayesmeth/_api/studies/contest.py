"""One method's run in a comparison: timed, with its marginals, and with any failure caught."""

import time
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from bayesmeth._api.evidence import design_evidence
from bayesmeth._api.fit import design_fit
from bayesmeth._design.design import Design
from bayesmeth._errors import BayesmethWarning, FitError, InputError
from bayesmeth.methods import as_method
from bayesmeth.methods.base import Options
from bayesmeth.results.evidence import Evidence
from bayesmeth.results.studies import SAMPLERS, Marginal, MethodResult, weighted_marginal

_APPROXIMATE_DRAWS = 4000
_SITES_TO_REHEARSE, _DRAWS_TO_REHEARSE = 50, 100


@dataclass
class Contest:
    """What all runs of one comparison share."""

    draws: int | None
    engine: str
    seed: int
    threads: int
    marginals: bool
    _rehearsed: set[str] = field(default_factory=set)

    def run(self, design: Design, label: str) -> tuple[MethodResult, list[str]]:
        """The outcome, and what the user should be told of it."""
        method, _, rule = label.partition(":")
        rule, approximate = rule or "auto", method in ("laplace", "ep")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BayesmethWarning)  # an Evidence lists its own
            self._rehearse(design, method, rule)
            started = time.perf_counter()
            try:
                evidence, marginals = self._evidence(design, method, rule)
            except Exception as error:  # the samplers' libraries raise their own kinds
                reason = _reason(error)
                return MethodResult(None, time.perf_counter() - started, reason), [
                    f"failed: {reason}"
                ]
            notes = list(evidence.diagnostics["warnings"])
            if approximate and self.marginals:
                try:
                    marginals = self._approximate_marginals(design, method, rule)
                except Exception as error:
                    notes.append(f"no marginals: {_reason(error)}")
        return MethodResult(evidence, evidence.seconds, "", marginals), notes

    def _rehearse(self, design: Design, method: str, rule: str) -> None:
        """Run a native method once on a few sites, so that its time leaves out compiling."""
        if method in self._rehearsed or method not in ("laplace", "ep", "exact"):
            return
        self._rehearsed.add(method)
        few = design.fitted & (np.cumsum(design.fitted) <= _SITES_TO_REHEARSE)
        small = replace(design.keep(np.zeros(len(design.terms), dtype=bool)), fitted=few)
        with suppress(Exception):  # the real run will report whatever matters
            design_evidence(small, method, integration=rule, draws=_DRAWS_TO_REHEARSE, seed=0)

    def _evidence(
        self, design: Design, method: str, rule: str
    ) -> tuple[Evidence, dict[str, Marginal] | None]:
        if method not in SAMPLERS:
            options = {name: getattr(self, name) for name in ("draws", "engine", "seed", "threads")}
            return design_evidence(design, method, integration=rule, **options), None
        options = Options(
            draws=self.draws, engine=self.engine, seed=self.seed, threads=self.threads
        )
        outcome = as_method(method).run(design, options)
        evidence, modes = outcome.report(method), outcome.draws
        counts = [drawn["Intercept"].size for _, drawn in modes]
        weight = np.repeat(np.divide([share for share, _ in modes], counts), counts)
        pooled = {
            name: np.concatenate([drawn[name].ravel() for _, drawn in modes])
            for name in modes[0][1]
        }
        scaled = _on_internal_scale(design, pooled)
        return evidence, {name: weighted_marginal(draws, weight) for name, draws in scaled.items()}

    def _approximate_marginals(self, design: Design, method: str, rule: str) -> dict[str, Marginal]:
        posterior = design_fit(
            design, method, integration=rule, draws=_APPROXIMATE_DRAWS, seed=self.seed
        )["posterior"]
        drawn = {name: array.values.ravel() for name, array in posterior.data_vars.items()}
        marginals = {}
        for name, draws in _on_internal_scale(design, drawn).items():
            marginals[name] = weighted_marginal(draws, np.ones(len(draws)))
            if name in drawn:  # a coefficient, whose moments are known without sampling noise
                moments = {key: posterior[name].attrs[key] for key in ("mean", "sd")}
                marginals[name] = marginals[name]._replace(**moments)
        return marginals


def _on_internal_scale(design: Design, drawn: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A precision's own mean and sd say little, and under a pc prior they are infinite."""
    scaled = dict(drawn)
    for each in design.model.hyperparameters():
        if each.fixed is None:
            scaled[f"{each.scale}({each.name})"] = each.internal(scaled.pop(each.name))
    return scaled


def _reason(error: Exception) -> str:
    line = " ".join(str(error).split())
    known = isinstance(error, FitError | InputError)
    return line if known else f"{type(error).__name__}: {line:.300}"
