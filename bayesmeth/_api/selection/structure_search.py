"""The joint search over terms and latent structures.

A pilot finds each structure's best model, and there the gap from Laplace to EP. The search then
runs on quick scores with those gaps added, so that it spends its models where EP puts the mass.
Last, the models that hold the mass are scored in full.
"""

import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from bayesmeth._api.selection import averaging
from bayesmeth._api.selection.covariate_search import with_always
from bayesmeth._api.selection.evaluator import Evaluator
from bayesmeth._api.selection.searching import Selection, Settings, model_prior, prior_inclusion
from bayesmeth._api.selection.structure_scorer import StructureScorer
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError
from bayesmeth.model.spec import Model
from bayesmeth.results.selection import build_selection, require_mass, split_structures
from bayesmeth.search import rescore
from bayesmeth.search.mjmcmc import Limits, Outcome, search
from bayesmeth.search.scores import Store
from bayesmeth.search.space import ChoicePrior, ModelPrior, from_rows, to_rows

_PILOT_MODELS_A_TERM = 8
_MOST_ANCHORS = 4
_WORTH_AN_ANCHOR = 1.0
_RESCORED_MASS, _MOST_DEAR_MODELS = 0.99, 64


def count_bits(model: Model, design: Design) -> int:
    return ChoicePrior(model_prior(design), [weight for _, weight in model.structures]).n_bits


def search_structures(
    model: Model,
    designs: Mapping[str, Design],
    evaluator: Evaluator,
    settings: Settings,
    store: Store | None,
    start: int = 0,
) -> Selection:
    """`designs` holds one for each of the model's structures. The pilot begins at `start`."""
    design, method = next(iter(designs.values())), settings.rescore or "laplace"
    prior = ChoicePrior(model_prior(design), [weight for _, weight in model.structures])
    scorers = [StructureScorer(each, evaluator) for each in designs.values()]
    began = time.perf_counter()
    anchors, _ = pilot(scorers, prior.terms, start, settings.seed, evaluator.threads)
    pilot_seconds = time.perf_counter() - began
    gaps = _gaps(scorers, anchors, prior.n_terms, method, evaluator.threads)

    def quick(rows: np.ndarray) -> np.ndarray:
        terms, choices = prior.split(rows)
        values = gaps[choices]
        for choice in np.unique(choices[~np.isnan(values)]):
            values[choices == choice] += scorers[choice].quick(terms[choices == choice])
        return values

    starts = [prior.join(anchors[i] or 0, i) for i in range(len(gaps)) if not np.isnan(gaps[i])]
    if not starts:
        raise FitError(f"no latent structure could be fitted by {method}; try fit on one of them")
    outcome = settings.search(
        quick,
        prior.n_bits,
        prior,
        evaluator.threads,
        store,
        starts=starts,
        block_flips=prior.block_flips,
    )
    outcome = replace(outcome, seconds=outcome.seconds + pilot_seconds)
    require_mass(outcome)

    # From here on each structure is one more term, of which a model has exactly one.
    terms, choices = prior.split(outcome.included)
    marked = np.hstack([with_always(design, terms), np.eye(len(scorers), dtype=bool)[choices]])
    probes = np.flatnonzero([each in starts for each in from_rows(outcome.included)])
    rescoring = _rescore(replace(outcome, included=marked), probes, scorers, method, evaluator)
    result = build_selection(
        outcome,
        np.array([*design.terms, *designs], dtype=str),
        settings.attrs(model),
        expand=lambda _: marked,
        inclusion_prior=np.append(prior_inclusion(design, prior.terms), prior.weights),
        rescoring=rescoring,
        gaps=gaps[choices],
    )
    if method != "ep":
        result = result.drop_vars(["log_evidence_laplace", "inclusion_laplace", "rescore_shift"])
    result = split_structures(result, len(design.terms), -gaps if method == "ep" else None)

    # Only the first few models can be averaged, and the rest count for their weight alone.
    by_name, rows = dict(zip(designs, scorers, strict=True)), result.models.values
    models: list[averaging.Candidate] = list(rows)
    for index, name in enumerate(result.model_structure.values[: averaging.MOST_MODELS]):
        models[index] = by_name[name].candidate(rows[index, ~design.always])
    return Selection(result, designs[result.model_structure.values[0]], models)


def pilot(
    scorers: Sequence[StructureScorer], prior: ModelPrior, start: int, seed: int, threads: int
) -> tuple[list[int | None], np.ndarray]:
    """Each structure's best model by a short search, or None, and its log posterior.

    The cheap structures go first, and each search starts from the best model so far.
    """
    anchors: list[int | None] = [None] * len(scorers)
    heights = np.full(len(scorers), -np.inf)
    for index in sorted(range(len(scorers)), key=lambda index: len(scorers[index].free)):
        leader = anchors[heights.argmax()]
        for first in dict.fromkeys([start if leader is None else leader, 0]):
            try:
                anchors[index], heights[index] = _climb(scorers[index], prior, first, seed, threads)
                break
            except FitError:
                continue
    return anchors, heights


def _climb(
    scorer: StructureScorer, prior: ModelPrior, model: int, seed: int, threads: int
) -> tuple[int, float]:
    """Search around the anchor, and move it to the best model, until that gains little."""
    n_terms = len(prior.inclusion)
    limits = Limits(models=_PILOT_MODELS_A_TERM * n_terms + 1).for_scores_alone(n_terms)
    for anchors_left in reversed(range(_MOST_ANCHORS)):
        scorer.anchor_at(to_rows([model], n_terms)[0])
        outcome = search(
            scorer.quick,
            n_terms,
            limits,
            seed=seed,
            log_prior=prior,
            starts=[model],
            threads=threads,
        )
        require_mass(outcome)
        heights = dict(zip(from_rows(outcome.included), outcome.log_posterior, strict=True))
        best = max(heights, key=heights.__getitem__)
        if scorer.is_cheap:
            return best, heights[best]
        if not anchors_left or heights[best] < heights[model] + _WORTH_AN_ANCHOR:
            break
        model = best
    return model, heights[model]


def _gaps(
    scorers: Sequence[StructureScorer],
    anchors: Sequence[int | None],
    n_terms: int,
    method: str,
    threads: int,
) -> np.ndarray:
    """The full score less the quick one at each anchor. NaN marks a structure that failed."""

    def gap(scorer: StructureScorer, anchor: int | None) -> float:
        return np.nan if anchor is None else scorer.gap(to_rows([anchor], n_terms)[0], method)

    with ThreadPoolExecutor(threads, "bayesmeth-rescore") as pool:
        return np.array(list(pool.map(gap, scorers, anchors)))


def _rescore(
    outcome: Outcome,
    probes: np.ndarray,
    scorers: Sequence[StructureScorer],
    method: str,
    evaluator: Evaluator,
) -> rescore.Rescoring:
    """`outcome` has a column for each term, and then one for each structure."""
    free = np.flatnonzero(~scorers[0].design.always)

    def score(rows: np.ndarray) -> np.ndarray:
        found = [scorers[row[-len(scorers) :].argmax()].full(row[free], method) for row in rows]
        return np.array([one.log_evidence if one and one.converged else np.nan for one in found])

    most = rescore.MOST_MODELS if all(each.is_cheap for each in scorers) else _MOST_DEAR_MODELS
    rescoring = rescore.rescore_best(
        outcome, score, evaluator.threads, mass=_RESCORED_MASS, most=most, probes=probes
    )
    if not rescoring.rescored.any():
        raise FitError(f"no model could be scored in full by {method}; try tighter priors")
    return rescoring
