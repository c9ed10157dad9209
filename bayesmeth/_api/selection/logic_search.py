"""The search that discovers Boolean terms.

Evolution finds the expressions. The likeliest then join the formula, each with its prior, and an
ordinary search of that model gives the result.
"""

import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmeth._api.selection.covariate_search import search_covariates
from bayesmeth._api.selection.evaluator import Evaluator
from bayesmeth._api.selection.logic_pool import LogicPool
from bayesmeth._api.selection.searching import Selection, Settings, model_prior
from bayesmeth._api.selection.structure_scorer import StructureScorer
from bayesmeth._api.selection.structure_search import count_bits, pilot, search_structures
from bayesmeth._design.build import build_designs
from bayesmeth._design.design import Design
from bayesmeth._design.logic import Expressions
from bayesmeth._errors import FitError, InputError
from bayesmeth.model.priors import BetaPrior
from bayesmeth.model.spec import Model
from bayesmeth.results.selection import without_visits
from bayesmeth.search.evolution import Evolution
from bayesmeth.search.mjmcmc import Progress
from bayesmeth.search.scores import KEY_BITS, Renamed, key_of

_EVOLUTION_SHARE = 0.8
# The likeliest expressions are kept: at least a few, and then while they have some probability.
_FEWEST_KEPT, _MOST_KEPT, _LEAST_INCLUSION = 5, 40, 2e-4


def search_logic(
    model: Model,
    sites: pd.DataFrame,
    designs: Mapping[str, Design],
    evaluator: Evaluator,
    settings: Settings,
) -> Selection:
    _check(model, settings)
    given, design = model.to_toml(), _host(designs, evaluator, settings)
    expressions = Expressions(design, sites)
    pool = LogicPool(expressions, evaluator)
    checkpoint = settings.store(model, design, KEY_BITS, **{"logic setting": True})
    scores = checkpoint.scores if checkpoint else {}
    evolution = Evolution(
        pool,
        seed=settings.seed,
        guided=settings.guided,
        threads=evaluator.threads,
        scores=scores,
        checkpoint=checkpoint,
    )
    budget = None if settings.models is None else int(settings.models)
    evaluator.scorer(design, "laplace")  # Compiling is not searching.
    began = time.perf_counter()
    try:
        evolution.run(
            budget and max(int(_EVOLUTION_SHARE * budget), 1),
            settings.seconds and _EVOLUTION_SHARE * settings.seconds,
            _counting_from(0, budget, settings),
        )
        evolution_seconds, spent = time.perf_counter() - began, len(evolution.heights)
        if evolution.heights[evolution.best] == -np.inf:
            raise FitError(f"none of the {spent:,} models tried could be fitted; try fit on one")

        model, names = _extended(model, expressions, pool, _likeliest(evolution, pool))
        designs = build_designs(model, sites, warn=False)
        design = next(iter(designs.values()))
        order = [names[name] for name in np.array(design.terms)[~design.always]]
        start = sum(1 << order.index(term) for term in evolution.best)
        rest = replace(
            settings,
            models=budget and max(budget - spent, 1),
            seconds=settings.seconds and (1 - _EVOLUTION_SHARE) * settings.seconds,
            progress=_counting_from(spent, budget, settings),
        )
        if len(designs) > 1:
            # A quick score depends on its anchor, and so on the whole formula.
            digits = range(len(order), count_bits(model, design))
            keys = [*map(pool.key, order), *(key_of(f"digit {n}".encode()) for n in digits)]
            store = Renamed(scores, keys, checkpoint, key_of(f"{start} {keys}".encode()))
            found = search_structures(model, designs, evaluator, rest, store, start)
        else:
            store = Renamed(scores, list(map(pool.key, order)), checkpoint)
            found = search_covariates(design, evaluator, rest, store=store, starts=[start])
    finally:
        if checkpoint:
            checkpoint.save()

    result = found.result
    n_models = spent + result.n_models.item()
    if len(designs) == 1:
        rows = np.vstack([result.models, result.failed_models])[:, ~design.always]
        n_models -= sum(frozenset(np.compress(row, order)) in evolution.heights for row in rows)
    result = without_visits(result).assign(
        discovered=("term", [names.get(name, -1) >= pool.n_founders for name in design.terms]),
        n_models=n_models,
        n_generations=evolution.generations,
        n_expressions=sum(term >= pool.n_founders for term in evolution.inclusion()),
        population_mass=evolution.mass_within(order),
    )
    seconds = result.attrs["search_seconds"] + evolution_seconds
    attrs = settings.attrs(model, logic=True) | {"search_seconds": seconds, "spec_given": given}
    return found._replace(result=result.assign_attrs(attrs))


def _check(model: Model, settings: Settings) -> None:
    if settings.models == "all" or settings.steps is not None:
        raise InputError("logic terms have no end and no single chain; limit models or seconds")
    if isinstance(model.covariates.inclusion, BetaPrior):
        raise InputError("logic terms have a prior on size of their own; make inclusion a number")


def _host(designs: Mapping[str, Design], evaluator: Evaluator, settings: Settings) -> Design:
    """The structure to evolve under: the best of the cheap ones, or else the cheapest."""
    if len(designs) == 1:
        return next(iter(designs.values()))
    scorers = [StructureScorer(each, evaluator) for each in designs.values()]
    cheap = [each for each in scorers if each.is_cheap]
    if not cheap:
        return min(scorers, key=lambda each: len(each.free)).design
    prior = model_prior(cheap[0].design)
    return cheap[pilot(cheap, prior, 0, settings.seed, evaluator.threads)[1].argmax()].design


def _counting_from(first: int, budget: int | None, settings: Settings) -> Progress | None:
    progress = settings.progress
    return progress and (lambda done, _: progress(min(first + done, budget or 2**62), budget))


def _likeliest(evolution: Evolution, pool: LogicPool) -> list[int]:
    inclusion = evolution.inclusion()
    bred = sorted((t for t in inclusion if t >= pool.n_founders), key=lambda t: (-inclusion[t], t))
    return [
        term
        for rank, term in enumerate(bred)
        if term in evolution.best
        or rank < _FEWEST_KEPT
        or (rank < _MOST_KEPT and inclusion[term] > _LEAST_INCLUSION)
    ]


def _extended(
    model: Model, expressions: Expressions, pool: LogicPool, kept: list[int]
) -> tuple[Model, dict[str, int]]:
    """The model with these expressions, and the number in the pool of each term it may drop."""
    covariates, terms = model.covariates, list(map(expressions.term, kept))
    free = [term.name for term in covariates.terms if term.name not in covariates.always]
    numbers = {name: number for number, name in enumerate(free)}
    numbers |= {term.name: number for term, number in zip(terms, kept, strict=True)}
    changes = {
        "formula": " + ".join(term.source for term in [*covariates.terms, *terms]),
        "inclusion": {name: pool.inclusion(number) for name, number in numbers.items()},
    }
    return Model(**model.model_dump() | {"covariates": covariates.model_dump() | changes}), numbers
