"""The driver of selection: search a space of models, rescore, label, and average the levels."""

from __future__ import annotations

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesmeth._errors import FitError, InputError, warn
from bayesmeth._runtime.checkpoint import Checkpoint, stored_identity
from bayesmeth.methods import METHODS, method_names
from bayesmeth.methods.base import Method, UsersMethod
from bayesmeth.model.priors import BetaPrior
from bayesmeth.results.selection import build_selection, cautions, require_mass
from bayesmeth.results.storage import provenance
from bayesmeth.search.mjmcmc import Budget, Limits, Outcome, Progress, as_limits, search
from bayesmeth.search.scores import BatchFunction
from bayesmeth.search.space import ChoicePrior, ModelPrior, to_rows
from bayesmeth.search.surrogate import MOST_RESCORED, Rescoring, rescore_best

if TYPE_CHECKING:
    from bayesmeth._design.design import Design
    from bayesmeth.model.spec import Model

LAPLACE = METHODS["laplace"]
# The most accurate method that has no Monte Carlo error.
DEFAULT_RESCORING = min(
    method_names("deterministic"), key=lambda name: METHODS[name].rank or math.inf
)
_TOLERANCE = 0.005  # of an inclusion probability: half of what is promised
_MASS, _AUTO_MASS = 0.999, 0.3  # that is rescored in any case
_RESCORED_SHARE = 0.1  # of the models, at most: at five times the cost, half the search again
_MOST_MODELS_LISTED = 2**20
_OWN_CODING = {"coding of products": "each model's own"}
TERMS_IN_MEMORY = "number of terms"  # in the identity of a checkpoint that is not of blocks
_RESCORE_SETTING = "rescore setting"


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `select`, checked. The probabilities are those of the method `final`."""

    models: Budget
    seed: int
    steps: int | None = None
    seconds: float | None = None
    method: Method = LAPLACE
    final: Method = LAPLACE
    auto: bool = False  # rescore no more models than the inclusion probabilities need
    guided: bool = True
    threshold: float | None = None
    checkpoint: str | Path | None = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        as_limits(self.models, self.steps, self.seconds, 1)

    @property
    def rescore(self) -> str | None:
        return None if self.final is self.method else self.final.name

    def store(self, model: Model, design: Design, n_bits: int, **more: Any) -> Checkpoint | None:
        """The checkpoint, if one is wanted. A resumed run must also share `more`."""
        if self.checkpoint is None:
            return None
        identity = {
            TERMS_IN_MEMORY: n_bits,
            "model": model.to_toml(),
            "table of sites": design.fingerprint(),
            "seed": self.seed,
            "guided setting": self.guided,
            "method": None if self.method is LAPLACE else self.method.name,
        }
        if len(model.structures) > 1:  # Their scores hold the gap to the final method.
            identity[_RESCORE_SETTING] = self.rescore
        identity |= more
        if design.coding is None:
            return Checkpoint(self.checkpoint, n_bits, identity)
        with suppress(InputError):
            return Checkpoint(self.checkpoint, n_bits, identity | _OWN_CODING)
        # A checkpoint without that mark scored each model on the columns of the whole formula.
        old = Checkpoint(self.checkpoint, n_bits, identity)
        valid = [] if more or len(model.structures) > 1 else _coded_alike(design, old.entries)
        old.entries = {each: old.entries[each] for each in valid}
        old.identity |= _OWN_CODING
        old.save()
        return old

    def search(
        self, score: BatchFunction, n_bits: int, prior: ModelPrior | ChoicePrior, **options: Any
    ) -> Outcome:
        """`options` are more keywords of `search`."""
        budget = _MOST_MODELS_LISTED if self.models == "all" else int(self.models or 0)
        allowed = prior.allowed(min(budget, _MOST_MODELS_LISTED))
        size = 2**n_bits if allowed is None else len(allowed)
        limits = as_limits(self.models, self.steps, self.seconds, size)
        options |= {"seed": self.seed, "guided": self.guided, "progress": self.progress}
        return search(score, n_bits, limits, log_prior=prior, allowed=allowed, **options)

    def attrs(self, model: Model, **more: Any) -> dict[str, Any]:
        settings = {"models": self.models, "steps": self.steps, "seconds": self.seconds} | more
        settings |= {"guided": self.guided, "threshold": self.threshold}
        settings |= {"method": self.method.name, "rescore": self.rescore}
        attrs = provenance("selection", spec=model.to_toml(), seed=self.seed, settings=settings)
        return attrs | {"method": self.final.name}


def default_rescoring(method: Method, checkpoint: str | Path | None) -> Method:
    """What `rescore="auto"` means. A resumed search among structures keeps what it began with,
    and a user's estimator keeps its scores."""
    stored = stored_identity(checkpoint).get(_RESCORE_SETTING)
    final = METHODS.get(str(stored), METHODS[DEFAULT_RESCORING])
    is_better = method.rank is not None and method.rank < (final.rank or 0)
    return method if is_better or isinstance(method, UsersMethod) else final


def _coded_alike(design: Design, models: Iterable[int]) -> Iterator[int]:
    """Those models whose terms have the columns that they have in the whole formula."""
    assert design.coding is not None
    for model in models:
        held = with_always(design, to_rows([model], (~design.always).sum()))[0]
        if design.coding.keep(held).own == list(compress(design.coding.own, held)):
            yield model


def model_prior(design: Design) -> ModelPrior:
    """The prior over the terms that may be dropped."""
    covariates = design.model.covariates
    index = {name: number for number, name in enumerate(compress(design.terms, ~design.always))}
    weak = covariates.heredity == "weak"
    parents = []
    for name, needed in covariates.parents().items():
        droppable = [index[parent] for parent in needed if parent in index]
        if name in index and droppable and not (weak and len(droppable) < len(needed)):
            parents.append((index[name], droppable))
    shared = covariates.inclusion
    beta = (shared.a, shared.b) if isinstance(shared, BetaPrior) else None
    return ModelPrior(design.inclusion[~design.always], beta, covariates.max_terms, parents, weak)


def with_always(design: Design, rows: np.ndarray) -> np.ndarray:
    """Rows over the terms that may be dropped, as rows over all terms."""
    included = np.ones((len(rows), len(design.terms)), dtype=bool)
    included[:, ~design.always] = rows
    return included


class Space(ABC):
    """A set of models, and how their scores and levels are got."""

    approximate = False  # whether the search's scores fall short of its method's own

    def __init__(self, model: Model, design: Design, settings: Settings) -> None:
        self.model, self.design, self.settings = model, design, settings
        self.prior = model_prior(design)
        self.notes: list[str] = []  # warnings of its own
        # Logic regression adds what it knows of the terms that it made.
        self.describe_expressions: Callable[[xr.Dataset], xr.Dataset] = lambda result: result

    @abstractmethod
    def search(self) -> Outcome:
        """By `settings.method`, over the terms that may be dropped."""

    @abstractmethod
    def rescore(self, outcome: Outcome) -> Rescoring:
        """By `settings.final`."""

    @abstractmethod
    def laplace_error(self, result: xr.Dataset) -> float:
        """Of the best model, where rescoring has not shown it."""

    @abstractmethod
    def levels(self, result: xr.Dataset, threshold: float) -> xr.Dataset:
        """The sites' levels, averaged over the models."""

    def describe(self, result: xr.Dataset) -> xr.Dataset:
        """The result, with the variables that only this space has."""
        return result

    def best_theta(self) -> np.ndarray | None:
        """The mode of a likely model's hyperparameters, if the search has kept one."""
        return None

    def expand(self, rows: np.ndarray) -> np.ndarray:
        """The search's rows, as rows over `features`."""
        return with_always(self.design, rows)

    def features(self) -> tuple[list[str], np.ndarray]:
        """What a model may have, each with its prior probability."""
        inclusion = np.ones(len(self.design.terms))
        inclusion[~self.design.always] = self.prior.marginal()
        return list(self.design.terms), inclusion

    def offsets(self, rows: np.ndarray) -> np.ndarray | float:
        """What the search added to its method's evidence."""
        return 0.0

    def rescore_by(
        self, score: BatchFunction, outcome: Outcome, threads: int, **options: Any
    ) -> Rescoring:
        """`rescore_best`, with any of these options changed. `score` takes expanded rows."""
        usual: dict[str, Any] = {
            "mass": _AUTO_MASS if self.settings.auto else _MASS,
            "tolerance": _TOLERANCE,
            "most": max(MOST_RESCORED, int(_RESCORED_SHARE * len(outcome.scores))),
        }
        outcome = replace(outcome, included=self.expand(outcome.included))
        return rescore_best(outcome, score, threads, **usual | options)


def select_in(space: Space) -> xr.Dataset:
    """The result of `bayesmeth.select`."""
    settings, rescoring = space.settings, None
    outcome = space.search()
    require_mass(outcome)
    if settings.rescore or space.approximate:
        rescoring = space.rescore(outcome)
        if not rescoring.rescored.any():
            raise FitError(
                f"no model could be scored in full by {settings.final.name}; try tighter priors, "
                "or rescore with another method"
            )
    features, inclusion_prior = space.features()
    result = build_selection(
        outcome,
        np.array(features, dtype=str),
        settings.attrs(space.model),
        expand=space.expand,
        inclusion_prior=inclusion_prior,
        rescoring=rescoring,
        offsets=space.offsets(outcome.included),
    )
    if rescoring and not settings.rescore:
        result = result.drop_vars("rescore_shift")
    if rescoring and not (settings.rescore and settings.method is LAPLACE):
        result = result.drop_vars(["log_evidence_laplace", "inclusion_laplace"])
    result = space.describe_expressions(space.describe(result))
    if "log_evidence_laplace" in result:
        result["laplace_error"] = (result.log_evidence_laplace - result.log_evidence).values[0]
    else:
        result["laplace_error"] = space.laplace_error(result)
    if settings.threshold is not None:
        result = result.assign(space.levels(result, settings.threshold).data_vars)
    return _with_warnings(result, space.notes)


def _with_warnings(result: xr.Dataset, more: Sequence[str] = ()) -> xr.Dataset:
    for note in (notes := [*cautions(result), *more]):
        warn(note)
    return result.assign_attrs(warnings=json.dumps(notes))


def search_by(
    score: Callable[[np.ndarray], Any],
    n_terms: int,
    limits: Limits,
    checkpoint: str | Path | None,
    *,
    seed: int,
    guided: bool,
    **options: Any,
) -> xr.Dataset:
    """The result of `bayesmeth.mjmcmc`. `options` are more keywords of `search`."""

    def score_batch(rows: np.ndarray) -> np.ndarray:
        return np.array([_as_score(score(row)) for row in rows])

    store = None
    if checkpoint is not None:
        identity = {"number of terms": n_terms, "seed": seed, "guided setting": guided}
        store = Checkpoint(checkpoint, n_terms, identity)
        if finite := {model: each for model, each in store.entries.items() if math.isfinite(each)}:
            best = max(finite, key=finite.__getitem__)
            again = score_batch(to_rows([best], n_terms))[0]
            if not math.isclose(again, finite[best], rel_tol=1e-9, abs_tol=1e-9):
                raise store.refusal("score function")
    outcome = search(
        score_batch, n_terms, limits, seed=seed, guided=guided, checkpoint=store, **options
    )
    require_mass(outcome)
    attrs = provenance("search", seed=seed, settings=limits._asdict() | {"guided": guided})
    return _with_warnings(build_selection(outcome, np.arange(n_terms), attrs))


def _as_score(value: Any) -> float:
    try:
        return float(value.item() if isinstance(value, np.ndarray) else value)
    except (TypeError, ValueError):
        raise InputError(f"score returned {value!r:.60}; it must return one number") from None
