"""The search over the terms of one design."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bayesmeth._api.selection.evaluator import Evaluator
from bayesmeth._api.selection.searching import Selection, Settings, model_prior, prior_inclusion
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError
from bayesmeth.results.selection import build_selection, require_mass
from bayesmeth.search.rescore import rescore_best
from bayesmeth.search.scores import BatchFunction, Store


def search_covariates(
    design: Design,
    evaluator: Evaluator,
    settings: Settings,
    *,
    store: Store | None = None,
    starts: Sequence[int] = (),
) -> Selection:
    """The search sees only the terms that may be dropped. `store` replaces the checkpoint."""
    n_free = int((~design.always).sum())
    attrs = settings.attrs(design.model)
    store = store or settings.store(design.model, design, n_free)
    expand = partial(with_always, design)

    def scorer(method: str) -> BatchFunction:
        score = evaluator.scorer(design, method)
        return lambda rows: score(expand(rows))

    log_prior = model_prior(design)
    outcome = settings.search(
        scorer("laplace"), n_free, log_prior, evaluator.threads, store, starts=starts
    )
    require_mass(outcome)
    rescoring = None
    if settings.rescore:
        rescoring = rescore_best(outcome, scorer(settings.rescore), evaluator.threads)
        if not rescoring.rescored.any():
            raise FitError(
                "expectation propagation failed for every model; select without rescoring"
            )
    result = build_selection(
        outcome,
        np.array(design.terms, dtype=str),
        attrs,
        expand=expand,
        inclusion_prior=prior_inclusion(design, log_prior),
        rescoring=rescoring,
    )
    return Selection(result, design, list(result.models.values))


def with_always(design: Design, rows: np.ndarray) -> np.ndarray:
    included = np.ones((len(rows), len(design.terms)), dtype=bool)
    included[:, ~design.always] = rows
    return included
