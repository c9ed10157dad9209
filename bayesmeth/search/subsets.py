"""Spaces of models on sites in memory: subsets of terms, alone or with latent structures."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesmeth._core.checks import caution
from bayesmeth._core.integration import Integrated
from bayesmeth._core.lanes import WIDTH
from bayesmeth._core.marginals import tables
from bayesmeth._core.marginals.levels import Levels
from bayesmeth._core.marginals.mixture import point_count
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError
from bayesmeth.methods.base import Method
from bayesmeth.methods.marginals import LIMIT_SCORES, summarise_levels
from bayesmeth.model.priors import Hyperparameter
from bayesmeth.model.spec import Model, is_sum
from bayesmeth.results import posterior
from bayesmeth.results.selection import require_mass, split_structures
from bayesmeth.search.evaluator import Evaluator, ReferencePosterior, Workers
from bayesmeth.search.mjmcmc import Limits, Outcome, search
from bayesmeth.search.scores import Store
from bayesmeth.search.selection import LAPLACE, Settings, Space, with_always
from bayesmeth.search.space import ChoicePrior, ModelPrior, from_rows, to_rows
from bayesmeth.search.surrogate import Rescoring, choose_average

# Sites times models: the work that averaging takes in any case, and the most, which bounds memory.
_FIRST_WORK, _MOST_WORK = 100_000, 3_000_000
_MINOR_SHARE = 0.1  # a model below this is mixed over one batch of hyperparameter points
# Each model's marginals are kept as quantiles at these normal scores.
_SCORES = np.sort(np.concatenate([LIMIT_SCORES, [-3.0, -1.0, 0.0, 1.0, 3.0]]))

_MOST_HYPERPARAMETERS_IN_FULL = 2
_SURELY_NEAR_ZERO = 0.95
_PILOT_MODELS_A_TERM = 8
_MOST_REFERENCES = 4
_WORTH_A_REFERENCE = 1.0  # nats
_RESCORED_MASS, _MOST_DEAR_MODELS = 0.99, 64


class StructureScorer:
    """One latent structure's scores by `method`. Rows are over the terms that may be dropped.

    With many hyperparameters it may be given a reference model, the best one known, and its quick
    scores are then carried over from that. Threads may share one once that is done.
    """

    def __init__(self, design: Design, method: Method, workers: Workers) -> None:
        self.design, self.method, self.ask = design, method, workers.share(design, method)
        few = len(design.free) <= _MOST_HYPERPARAMETERS_IN_FULL
        self.is_cheap = few or not method.deterministic
        self._reference: ReferencePosterior | None = None
        self._integrals: dict[tuple[bytes, str], Integrated | None] = {}
        self._limits = np.array([_near_zero_above(each) for each in design.free])
        self._idle = np.zeros(len(design.free), dtype=bool)  # near zero by the final method too

    def refer_to(self, row: np.ndarray) -> None:
        """Raises FitError if that model cannot be fitted."""
        if not self.is_cheap:
            terms = with_always(self.design, row[None])[0]
            if (integrated := self._integral(terms, self.method)) is None:
                raise FitError("the reference model could not be fitted")
            self._reference = self.ask(Evaluator.reference, self.method, terms, integrated)

    def quick(self, rows: np.ndarray) -> np.ndarray:
        values, rows = np.full(len(rows), np.nan), with_always(self.design, rows)
        if self._reference:
            values = self.ask(Evaluator.estimate, self.method, rows, self._reference)
        if (left := np.isnan(values)).any():
            values[left] = self.ask(Evaluator.score, self.method, rows[left])
        return values

    def full(self, terms: np.ndarray, method: Method) -> float:
        """The log evidence of the model with these of all terms, or NaN."""
        if not (self._reference and method.deterministic):
            return self.ask(Evaluator.score, method, terms[None])[0]
        integrated = self._integral(terms, method)
        return integrated.log_evidence if integrated and integrated.converged else math.nan

    def gap(self, model: int | None, method: Method) -> float:
        """The full score less the quick one at the reference model, or NaN. It comes first."""
        if model is None:
            return math.nan
        rows = to_rows([model], (~self.design.always).sum())
        terms = with_always(self.design, rows)[0]
        score = self.full(terms, method)
        if integrated := self.known(terms, method):
            score = integrated.log_evidence  # It only guides the search, converged or not.
            self._idle = integrated.weight @ (integrated.theta > self._limits) > _SURELY_NEAR_ZERO
        return score - self.quick(rows)[0]

    def known(self, terms: np.ndarray, method: Method) -> Integrated | None:
        return self._integrals.get((terms.tobytes(), method.name))

    def _integral(self, terms: np.ndarray, method: Method) -> Integrated | None:
        """Another method reweighs the integral of this scorer's own, where it can.

        Laplace is too low where a latent term has variance, and so may have dropped that mode. So
        if a variance is near zero in every mode, the other method searches for itself, unless it
        has done that at the reference model and agreed.
        """
        if (key := (terms.tobytes(), method.name)) not in self._integrals:
            found = None
            if method is not self.method and (own := self._integral(terms, self.method)):
                lowest = np.min([mode.centre for mode in own.modes], axis=0)
                if not ((lowest > self._limits) & ~self._idle).any():
                    found = self.ask(Evaluator.reweigh, method, terms, self.method, own)
            self._integrals[key] = found or self.ask(Evaluator.integrate, method, terms)
        return self._integrals[key]


def _near_zero_above(hyperparameter: Hyperparameter) -> float:
    """Near the high mode of its Gamma prior, a log precision leaves its term no variance."""
    if hyperparameter.prior != "gamma":
        return math.inf
    shape, rate = hyperparameter.parameters
    return max(math.log(shape / rate) - 5, 3)


class Subsets(Space):
    """The subsets of a formula's terms. `start` is scored first, and `store` keeps the scores."""

    start: int | None = None
    store: Store | None = None  # by default the checkpoint
    _way_out = "much of that cancels between models, and rescoring with 'auto' corrects the rest"

    def __init__(
        self, model: Model, designs: Mapping[str, Design], settings: Settings, workers: Workers
    ) -> None:
        super().__init__(model, next(iter(designs.values())), settings)
        self.threads, self.n_bits = workers.threads, len(self.prior.inclusion)
        self.scorers = {
            name: StructureScorer(each, settings.method, workers) for name, each in designs.items()
        }

    def search(self) -> Outcome:
        (scorer,) = self.scorers.values()
        starts = [] if self.start is None else [self.start]
        if is_sum(self.model) and not scorer.is_cheap:
            (best,), _ = pilot(
                [scorer], self.prior, self.start or 0, self.settings.seed, self.threads
            )
            self.approximate = True
            starts += [] if best is None else [best]
        return self.settings.search(
            scorer.quick, self.n_bits, self.prior, starts=starts, **self._resources()
        )

    def rescore(self, outcome: Outcome) -> Rescoring:
        options = {"most": _MOST_DEAR_MODELS} if self.approximate else {}
        return self.rescore_by(self._full, outcome, self.threads, **options)

    def laplace_error(self, result: xr.Dataset) -> float:
        scorer, terms = self._split(self._rows(result)[0])
        error = scorer.ask(Evaluator.laplace_error, terms)
        if self.settings.final is LAPLACE:
            self.notes += filter(None, [caution("Laplace", error, self._way_out)])
        return error

    def levels(self, result: xr.Dataset, threshold: float) -> xr.Dataset:
        rows, probability = self._rows(result), result.probability.values
        final, n_sites = self.settings.final, len(self.design.row)

        def fit(index: int) -> Levels | None:
            scorer, terms = self._split(rows[index])
            known = None if final is LAPLACE else scorer.known(terms, final)
            n_points = point_count(n_sites) if probability[index] > _MINOR_SHARE else WIDTH
            return scorer.ask(Evaluator.levels, terms, known, n_points, threshold, _SCORES)

        best = self._split(rows[0])[0].design
        levels, notes = average_levels(best, rows, probability, fit, self.threads)
        self.notes += notes
        return levels

    def _resources(self) -> dict[str, Any]:
        store = self.store or self.settings.store(self.model, self.design, self.n_bits)
        return {"threads": self.threads, "checkpoint": store}

    def _rows(self, result: xr.Dataset) -> np.ndarray:
        """The result's models, as rows over `features`."""
        return result.models.values

    def _split(self, row: np.ndarray) -> tuple[StructureScorer, np.ndarray]:
        """A row over `features`, as its structure's scorer and its terms."""
        terms, structure = np.split(row, [len(self.design.terms)])
        return [*self.scorers.values()][structure.argmax() if len(structure) else 0], terms

    def _full(self, rows: np.ndarray) -> np.ndarray:
        models = map(self._split, rows)
        return np.array([scorer.full(terms, self.settings.final) for scorer, terms in models])


class Structures(Subsets):
    """Subsets of terms, each under one of several latent structures.

    A pilot finds each structure's best model, and there the gap to the final method. The search
    runs on quick scores with those gaps added, so that it spends its models where that method puts
    the probability. In the features, each structure is one more term.
    """

    approximate = True
    _way_out = "that does not cancel between latent structures, so rescore with 'auto'"

    def __init__(self, model: Model, *arguments: Any) -> None:
        super().__init__(model, *arguments)
        self._joint = ChoicePrior(self.prior, [weight for _, weight in model.structures])
        self.n_bits = self._joint.n_bits

    def search(self) -> Outcome:
        settings, joint, scorers = self.settings, self._joint, [*self.scorers.values()]
        resources, began = self._resources(), time.perf_counter()
        best, _ = pilot(scorers, self.prior, self.start or 0, settings.seed, self.threads)
        seconds = time.perf_counter() - began
        with ThreadPoolExecutor(self.threads, "bayesmeth-rescore") as pool:
            gap = partial(StructureScorer.gap, method=settings.final)
            self._gaps = np.array(list(pool.map(gap, scorers, best)))  # NaN for a failure
        self._starts = [
            joint.join(best[i] or 0, i) for i in range(len(best)) if self._gaps[i] < np.inf
        ]
        if not self._starts:
            raise FitError(
                f"no latent structure could be fitted by {settings.final.name}; try fit on one"
            )

        def quick(rows: np.ndarray) -> np.ndarray:
            (terms, choices), values = joint.split(rows), self.offsets(rows)
            for choice in np.unique(choices[~np.isnan(values)]):
                values[choices == choice] += scorers[choice].quick(terms[choices == choice])
            return values

        moves = {"starts": self._starts, "block_flips": joint.block_flips}
        outcome = settings.search(quick, self.n_bits, joint, **moves, **resources)
        return replace(outcome, seconds=outcome.seconds + seconds)

    def rescore(self, outcome: Outcome) -> Rescoring:
        probes = np.flatnonzero([each in self._starts for each in from_rows(outcome.included)])
        options: dict[str, Any] = {"probes": probes, "mass": _RESCORED_MASS}
        if not all(each.is_cheap for each in self.scorers.values()):
            options["most"] = _MOST_DEAR_MODELS
        return self.rescore_by(self._full, outcome, self.threads, **options)

    def expand(self, rows: np.ndarray) -> np.ndarray:
        terms, choices = self._joint.split(rows)
        return np.hstack([super().expand(terms), np.eye(len(self.scorers), dtype=bool)[choices]])

    def features(self) -> tuple[list[str], np.ndarray]:
        terms, inclusion = super().features()
        return [*terms, *self.scorers], np.append(inclusion, self._joint.weights)

    def offsets(self, rows: np.ndarray) -> np.ndarray:
        return self._gaps[self._joint.split(rows)[1]]

    def describe(self, result: xr.Dataset) -> xr.Dataset:
        errors = -self._gaps if "log_evidence_laplace" in result else None
        return split_structures(result, len(self.design.terms), errors)

    def _rows(self, result: xr.Dataset) -> np.ndarray:
        structures = result.model_structure.values[:, None] == result.structure.values
        return np.hstack([result.models.values, structures])


def space_of(
    model: Model, designs: Mapping[str, Design], settings: Settings, workers: Workers
) -> Subsets:
    """`designs` holds one for each of the model's structures."""
    return (Structures if len(designs) > 1 else Subsets)(model, designs, settings, workers)


def pilot(
    scorers: Sequence[StructureScorer], prior: ModelPrior, start: int, seed: int, threads: int
) -> tuple[list[int | None], np.ndarray]:
    """Each structure's best model by a short search, or None, and its log posterior.

    The cheap structures go first, and each search starts from the best model so far.
    """
    best: list[int | None] = [None] * len(scorers)
    heights = np.full(len(scorers), -np.inf)
    for index in sorted(range(len(scorers)), key=lambda index: len(scorers[index].design.free)):
        leader = best[heights.argmax()]
        for first in dict.fromkeys([start if leader is None else leader, 0]):
            try:
                best[index], heights[index] = _optimise(scorers[index], prior, first, seed, threads)
                break
            except FitError:
                continue
    return best, heights


def _optimise(
    scorer: StructureScorer, prior: ModelPrior, model: int, seed: int, threads: int
) -> tuple[int, float]:
    """Search around the reference model, and move it to the best one, until that gains little."""
    n_terms = len(prior.inclusion)
    limits = Limits(models=_PILOT_MODELS_A_TERM * n_terms + 1).for_scores_alone(n_terms)
    around = partial(search, scorer.quick, n_terms, limits, seed=seed, log_prior=prior)
    for moves_left in reversed(range(_MOST_REFERENCES)):
        scorer.refer_to(to_rows([model], n_terms)[0])
        require_mass(outcome := around(starts=[model], threads=threads))
        heights = dict(zip(from_rows(outcome.included), outcome.log_posterior, strict=True))
        best = max(heights, key=heights.__getitem__)
        if scorer.is_cheap:
            return best, heights[best]
        if not moves_left or heights[best] < heights[model] + _WORTH_A_REFERENCE:
            break
        model = best
    return model, heights[model]


def average_levels(
    design: Design,
    rows: np.ndarray,
    probability: np.ndarray,
    fit: Callable[[int], Levels | None],
    threads: int = 1,
) -> tuple[xr.Dataset, list[str]]:
    """What `bayesmeth.fit` gives in `sites`, for the mixture of these models, and any warning.

    `fit` gives the levels of the model of that number in input order, or None if it fails.
    """
    fitted: dict[int, Levels | None] = {}

    def measure(index: int) -> np.ndarray | None:
        levels = fitted[index] = fit(index)
        return levels and levels.mean

    first, most = averaging_limits(len(design.row))
    ends = design.model.response.inverse_link(np.array([-np.inf, np.inf]))
    average = choose_average(rows, probability, measure, threads, first, most, np.ptp(ends))
    if not (parts := [levels for index in average.models if (levels := fitted[index])]):
        raise FitError("expectation propagation failed for every likely model")
    mean, above, quantiles = map(np.array, zip(*parts, strict=True))
    limits = np.empty((len(design.row), len(LIMIT_SCORES)))
    tables.mix_quantiles(quantiles, _SCORES, average.weights, LIMIT_SCORES, limits)
    mean, above = (np.average(each, axis=0, weights=average.weights) for each in (mean, above))
    mixed = Levels(mean[design.row], above[design.row], limits[design.row])
    mass = min(probability[average.models].sum(), 1.0)
    sites = posterior.label_sites(design, summarise_levels(design, mixed)).assign(
        averaged_models=len(parts), averaged_mass=mass, averaging_error=average.error
    )
    note = (
        f"the site levels are averaged over {len(parts)} models that have {mass:.0%} of the "
        f"posterior probability, so a level may be off by {average.error:.2g}, and the intervals "
        "somewhat narrow"
    )
    return sites, [] if average.enough else [note]


def averaging_limits(n_sites: int) -> tuple[int, int]:
    """How many models are averaged in any case, if 99% needs them, and how many at most."""
    return min(max(_FIRST_WORK // n_sites, 3), 64), min(max(_MOST_WORK // n_sites, 8), 256)
