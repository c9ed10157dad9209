"""What every kind of selection is asked for, and how it starts its search."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesmeth._api.mjmcmc import Budget, as_limits
from bayesmeth._api.selection.averaging import Candidate
from bayesmeth._design.design import Design
from bayesmeth._errors import InputError
from bayesmeth.model.priors import BetaPrior
from bayesmeth.model.spec import Model
from bayesmeth.results.storage import provenance
from bayesmeth.search.mjmcmc import Limits, Outcome, Progress, search
from bayesmeth.search.scores import BatchFunction, Checkpoint, Store
from bayesmeth.search.space import ChoicePrior, ModelPrior

_MOST_MODELS_LISTED = 2**20
_OWN_CODING = {"coding of products": "each model's own"}


class Selection(NamedTuple):
    """A search's result, and what its models are: marks on the terms of `design`, or designs."""

    result: xr.Dataset
    design: Design  # with the structure of the best model
    models: list[Candidate]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `select`, checked."""

    models: Budget
    steps: int | None
    seconds: float | None
    seed: int
    rescore: str | None
    guided: bool
    threshold: float | None
    checkpoint: str | Path | None
    progress: Progress | None

    def __post_init__(self) -> None:
        self.limits(0)

    def limits(self, n_bits: int, allowed: Sequence[int] | None = None) -> Limits:
        size = 2**n_bits if allowed is None else len(allowed)
        return as_limits(self.models, self.steps, self.seconds, size)

    def store(self, model: Model, design: Design, n_bits: int, **more: Any) -> Checkpoint | None:
        """The checkpoint, if one is wanted. A resumed run must also share `more`."""
        if self.checkpoint is None:
            return None
        identity = {
            "model": model.to_toml(),
            "table of sites": design.fingerprint(),
            "seed": self.seed,
            "guided setting": self.guided,
        }
        if len(model.structures) > 1:  # Their scores hold the gap to EP.
            identity["rescore setting"] = self.rescore
        identity |= more
        if design.coding is None:
            return Checkpoint(self.checkpoint, n_bits, identity)
        with suppress(InputError):
            return Checkpoint(self.checkpoint, n_bits, identity | _OWN_CODING)
        # A checkpoint without that mark scored each model on the columns of the whole formula.
        old = Checkpoint(self.checkpoint, n_bits, identity)
        valid = [] if more or len(model.structures) > 1 else _coded_alike(design, old.scores)
        old.scores = {each: old.scores[each] for each in valid}
        old.identity |= _OWN_CODING
        old.save()
        return old

    def search(
        self,
        score: BatchFunction,
        n_bits: int,
        log_prior: ModelPrior | ChoicePrior,
        threads: int,
        store: Store | None,
        **moves: Sequence[int],
    ) -> Outcome:
        """`moves` are the `starts` and `block_flips` of `search`."""
        budget = _MOST_MODELS_LISTED if self.models == "all" else int(self.models or 0)
        allowed = log_prior.allowed(min(budget, _MOST_MODELS_LISTED))
        return search(
            score,
            n_bits,
            self.limits(n_bits, allowed),
            seed=self.seed,
            log_prior=log_prior,
            allowed=allowed,
            **moves,
            guided=self.guided,
            threads=threads,
            checkpoint=store,
            progress=self.progress,
        )

    def attrs(self, model: Model, **more: Any) -> dict[str, Any]:
        settings = {"models": self.models, "steps": self.steps, "seconds": self.seconds} | more
        settings |= {"guided": self.guided, "rescore": self.rescore, "threshold": self.threshold}
        return provenance("selection", spec=model.to_toml(), seed=self.seed, settings=settings)


def _coded_alike(design: Design, models: Iterable[int]) -> Iterator[int]:
    """Those models whose terms have the columns that they have in the whole formula."""
    assert design.coding is not None
    for model in models:
        held = design.always.copy()
        held[~held] = [model >> bit & 1 for bit in range((~held).sum())]
        if design.coding.keep(held).own == list(compress(design.coding.own, held)):
            yield model


def model_prior(design: Design) -> ModelPrior:
    """The prior over the terms that may be dropped."""
    covariates = design.model.covariates
    free = [name for name, always in zip(design.terms, design.always, strict=True) if not always]
    index = {name: number for number, name in enumerate(free)}
    weak = covariates.heredity == "weak"
    parents = []
    for name, needed in covariates.parents().items():
        droppable = [index[parent] for parent in needed if parent in index]
        if name in index and droppable and not (weak and len(droppable) < len(needed)):
            parents.append((index[name], droppable))
    shared = covariates.inclusion
    beta = (shared.a, shared.b) if isinstance(shared, BetaPrior) else None
    return ModelPrior(design.inclusion[~design.always], beta, covariates.max_terms, parents, weak)


def prior_inclusion(design: Design, prior: ModelPrior) -> np.ndarray:
    inclusion = np.ones(len(design.terms))
    inclusion[~design.always] = prior.marginal()
    return inclusion
