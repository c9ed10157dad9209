"""Simulated regions like the paper's, with known truth."""

import json
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from bayesmeth._design.build import prepare
from bayesmeth._design.columns import find_column
from bayesmeth._design.design import Design
from bayesmeth._errors import BayesmethWarning, FitError, InputError, suggest, warn
from bayesmeth.io.paper import COVARIATES
from bayesmeth.io.positions import distance_indicators
from bayesmeth.model.priors import BetaPrior, Hyperparameter
from bayesmeth.model.spec import Model
from bayesmeth.model.tables import internal_values
from bayesmeth.terms import TERMS
from bayesmeth.terms.base import Process

_EFFECTS = {"CHG": 1.5, "CG": 3.0, "CODE": 1.5}
_LATENT = ("rw1", "ou", "ar", "iid", "none")
_CONTEXTS = {"CG": 0.17, "CHG": 0.16, "CHH": 0.67}
_MEAN_GAP = 3.2
_SITES_PER_GENE = 100
_SITES_PER_EXON = 20
_DEPTH_SHAPE = 2.0


def simulate(
    n_sites: int = 1500,
    *,
    effects: Mapping[str, float] | None = None,
    intercept: float = -3.0,
    depth: float = 8.0,
    latent: str = "rw1",
    precision: float | None = None,
    decay: float = 0.01,
    pacf: Sequence[float] = (0.9,),
    iid_precision: float | None = 4.0,
    chromosomes: int = 1,
    seed: int | None = None,
) -> pd.DataFrame:
    """Draw sites with the paper's 17 covariates from a binomial model with known parameters.

    Parameters
    ----------
    n_sites
        Rows in all, shared evenly among `chromosomes`, whose segments are independent.
    effects
        Coefficients on the logit scale, by covariate; the others are zero. The default is
        ``{"CHG": 1.5, "CG": 3.0, "CODE": 1.5}``.
    depth
        Mean reads a site. Depth is negative binomial, so some sites have none.
    latent
        The process along the genome: "rw1", "ou" (with `decay`), "ar" (with `pacf`), "iid" for
        the independent term alone, or "none" for neither.
    precision
        Of that process. The default gives it a standard deviation of about 1 on each chromosome.
    iid_precision
        Of the independent term; None leaves the term out.

    Returns
    -------
    The sites. The truth is in the columns `true_probability` and `true_latent` (the process along
    the genome), and in ``attrs["truth"]``.
    """
    true_effects = _checked_effects(_EFFECTS if effects is None else effects)
    _require_whole("n_sites", n_sites, 1)
    _require_whole("chromosomes", chromosomes, 1)
    if seed is not None:
        _require_whole("seed", seed, 0)
    if chromosomes > n_sites:
        raise InputError(f"{n_sites} sites cannot fill {chromosomes} chromosomes; ask for more")
    if latent not in _LATENT:
        raise InputError(f"unknown latent process {latent!r}; {suggest(str(latent), _LATENT)}")
    _require_between("intercept", intercept, -math.inf, math.inf)
    _require_between("depth", depth, 0, 1e8)
    _require_between("decay", decay, 0, math.inf)
    for name, value in (("precision", precision), ("iid_precision", iid_precision)):
        if value is not None:
            _require_between(name, value, 0, math.inf)
    for partial in pacf:
        _require_between("each pacf", partial, -1, 1)

    seeds = np.random.SeedSequence(seed)
    rng = np.random.default_rng(seeds)
    starts = np.arange(chromosomes + 1) * n_sites // chromosomes
    columns = _covariates(n_sites, rng)
    gaps = np.split(columns["DIST"], starts[1:-1])

    parameters = {"Intercept": float(intercept), **true_effects}
    process = np.concatenate([rng.standard_normal(len(part)) for part in gaps])
    if term := _process(latent, decay=decay, pacf=list(pacf)):
        if precision is None:
            # A walk of length L has variance L / (6 precision) about its own mean.
            precision = 1.0 if term.stationary else max(1.0, _MEAN_GAP * n_sites / chromosomes / 6)
        own, *shape = term.hyperparameters()
        parameters |= {own.name: float(precision)} | {h.name: float(h.fixed or 0) for h in shape}
        theta, noises = internal_values(term, parameters), np.split(process, starts[1:-1])
        paths = [term.path(theta[1:], *pair) for pair in zip(gaps, noises, strict=True)]
        process = np.concatenate(paths) / math.sqrt(precision)
    else:
        process[:] = 0.0

    logit = intercept + process
    for name, effect in true_effects.items():
        logit += effect * columns[name]
    if iid_precision is not None and latent != "none":
        logit += rng.standard_normal(n_sites) / math.sqrt(iid_precision)
        parameters["iid.precision"] = float(iid_precision)
    probability = expit(logit)
    total = rng.negative_binomial(_DEPTH_SHAPE, _DEPTH_SHAPE / (_DEPTH_SHAPE + depth), n_sites)

    sites = pd.DataFrame(
        {
            "chrom": pd.Categorical.from_codes(
                np.repeat(np.arange(chromosomes, dtype=np.int32), np.diff(starts)),
                [f"chr{number + 1}" for number in range(chromosomes)],
            ),
            "pos": np.concatenate([np.cumsum(part) for part in gaps]),
            "methylated": rng.binomial(total, probability),
            "total": total,
            **{name: columns[name] for name in ("strand", "context", *COVARIATES)},
            "true_probability": probability,
            "true_latent": process,
        },
        copy=False,
    )
    sites.attrs = {
        "format": "simulated",
        "description": f"Simulated {n_sites:,} sites with the latent process {latent}.",
        "truth": {
            "terms": list(true_effects),
            "parameters": parameters,
            "latent": latent,
            "seed": int(seeds.entropy),  # type: ignore[arg-type]
        },
    }
    return sites


def _process(kind: str, **shape: object) -> Process | None:
    """The term of this kind, with those of the keys `shape` that it takes."""
    term = TERMS.get(kind)
    if term is None or not issubclass(term, Process):
        return None
    keys = {key: value for key, value in shape.items() if key in term.model_fields}
    return term.model_validate({"kind": kind} | keys)


def _covariates(n_sites: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    # A few long gaps, as in a real genome, keep the reference class of distance from being empty.
    distance = rng.geometric(1 / (_MEAN_GAP - 0.2), n_sites) + 20 * (rng.random(n_sites) < 0.01)
    context = rng.choice(3, n_sites, p=list(_CONTEXTS.values())).astype(np.int8)
    plus = rng.integers(2, size=n_sites, dtype=np.int8)

    # Short regions get short genes and exons, so that no covariate is constant.
    gene = np.arange(n_sites) // max(1, min(_SITES_PER_GENE, n_sites // 6))
    exon = np.arange(n_sites) // max(1, min(_SITES_PER_EXON, n_sites // 12))
    group = rng.permutation(np.arange(gene[-1] + 1) % 3).astype(np.int8)[gene]
    coding = rng.permutation(np.arange(exon[-1] + 1) % 3 == 0)[exon]
    expression = rng.lognormal(9.0, 1.0, gene[-1] + 1)[gene] + rng.normal(0.0, 800.0, n_sites)
    flags = {"CG": context == 0, "CHG": context == 1, "Ma": group == 0, "Mg": group == 1}
    return {
        "strand": pd.Categorical.from_codes(1 - plus, ["+", "-"]),
        "context": pd.Categorical.from_codes(context, list(_CONTEXTS)),
        "DIST": distance,
        **distance_indicators(distance),
        **{name: flag.astype(np.int8) for name, flag in flags.items()},
        "CODE": coding.astype(np.int8),
        "STRD": plus,
        "EXPR": expression,
        **{f"EXPR{name}": np.where(group == k, expression, 0.0) for k, name in enumerate("agd")},
    }


def _checked_effects(effects: Mapping[str, float]) -> dict[str, float]:
    if not hasattr(effects, "items"):  # a pandas Series will do
        raise InputError(f'effects must give coefficients, as in {{"CG": 3}}, not {effects!r:.60}')
    for name, effect in effects.items():
        if name not in COVARIATES:
            raise InputError(f"no simulated covariate {name!r}; {suggest(name, COVARIATES, 17)}")
        _require_between(f"the effect of {name}", effect, -math.inf, math.inf)
    return {name: float(effects[name]) for name in COVARIATES if effects.get(name)}


def _require_whole(name: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")


def _require_between(name: str, value: object, low: float, high: float) -> None:
    if not isinstance(value, Real) or not low < float(value) < high:
        raise InputError(f"{name} must be a number between {low:g} and {high:g}, not {value!r}")


# Draws from a model's prior, and of data given them.
#
# Studies judge the methods by these draws, so nothing here is shared with any method.

_LARGEST_MEAN_COUNT = 1e15  # beyond it a float no longer holds every whole number
_TRIES, _TRIES_AT_ONCE = 100, 2000


@dataclass(frozen=True)
class Truth:
    """One draw. Sites are in the design's order.

    `parameters` has the intercept as a fit reports it, each column, and every hyperparameter.
    """

    parameters: dict[str, float]
    linear_predictor: np.ndarray
    value: np.ndarray


def draw_from_prior(
    design: Design, rng: np.random.Generator, given: Mapping[str, float] | None = None
) -> Truth:
    """Parameters, latent values and observations, with the parameters in `given` held fixed.

    A flat intercept must be given. Under a walk a given intercept includes its mean.
    """
    model, given = design.model, given or {}
    with np.errstate(all="ignore"):  # a wild draw is refused below
        named = {
            each.name: given.get(each.name, _draw(each, rng)) for each in model.hyperparameters()
        }
        noise = rng.standard_normal(len(design.columns))
        drawn = np.exp(-internal_values(model.covariates, named)[0] / 2) * noise
        coefficients = {
            k: given.get(k, float(v)) for k, v in zip(design.columns, drawn, strict=True)
        }
        eta, level = design.x @ np.array([*coefficients.values()]), 0.0
        # Processes, intercept, other terms: a seed's data depend on this order of the draws.
        processes = [term for term in model.latent if isinstance(term, Process)]
        for term in processes:
            values = term.draw(internal_values(term, named), design.places, rng)
            level += 0.0 if term.stationary else float(values[design.fitted].mean())
            eta += values
        if "Intercept" in given:
            intercept = given["Intercept"]
        else:
            intercept = level + rng.standard_normal() / math.sqrt(model.intercept_precision)
        eta += intercept - level
        for other in model.latent:
            if other not in processes:
                eta += other.draw(internal_values(other, named), design.places, rng)
        theta = internal_values(model.response, named)
        distribution = model.response.distribution(design.size, theta, eta)
        mean, is_discrete = distribution.mean(), hasattr(distribution.dist, "pmf")
    if not np.isfinite([eta, mean]).all() or (is_discrete and mean.max() > _LARGEST_MEAN_COUNT):
        raise InputError("a draw from the prior is too large to simulate; tighten the priors")
    value = np.asarray(distribution.rvs(len(eta), random_state=rng), dtype=float)
    return Truth({"Intercept": intercept} | coefficients | named, eta, value)


def draw_terms(design: Design, rng: np.random.Generator) -> np.ndarray:
    """Which terms are in, under the prior over models. `max_terms` is met by rejection."""
    covariates, index = design.model.covariates, design.terms.index
    cap, shared = covariates.max_terms, covariates.inclusion
    enough = np.any if covariates.heredity == "weak" else np.all
    count = 1 if cap is None else _TRIES_AT_ONCE
    for _ in range(_TRIES):
        chance = design.inclusion
        if isinstance(shared, BetaPrior):
            chance = rng.beta(shared.a, shared.b, (count, 1))
        rows = design.always | (rng.random((count, len(design.terms))) < chance)
        for child, parents in covariates.parents().items():  # lower orders come first
            rows[:, index(child)] &= enough(rows[:, [*map(index, parents)]], axis=1)
        if cap is not None:
            rows = rows[rows[:, ~design.always].sum(axis=1) <= cap]
        if len(rows):
            return rows[0]
    raise InputError(f"the prior hardly ever draws {cap} terms or fewer; lower its inclusion")


def _draw(each: Hyperparameter, rng: np.random.Generator) -> float:
    return float(
        each.natural(each.distribution.draw(rng)) if each.distribution else each.fixed or 0
    )


# What `accuracy` and `calibration` share: the user's table with simulated responses.


class Simulator:
    """Keeps a table's positions, covariates and depths, and replaces its responses.

    The table needs no responses of its own. Where it has them, an empty one stays empty.
    """

    def __init__(self, model: Model, sites: pd.DataFrame) -> None:
        self._label: Any = model.response.columns[0]
        self.sites = sites
        if isinstance(sites, pd.DataFrame):
            if (found := find_column(sites, self._label)) is None:
                self.sites = sites.assign(**{self._label: 0})
            else:
                self._label = found.name
        self.design = self.layout(model)

    def layout(self, model: Model) -> Design:
        """A model's design on the table, whose own responses need not bound a flat intercept."""
        tables = model.model_dump()
        tables["covariates"]["intercept"] = {"precision": 1.0}
        design = prepare(Model(**tables), self.sites)
        return replace(design, model=model)

    def draw(
        self,
        rng: np.random.Generator,
        given: Mapping[str, float] | None = None,
        design: Design | None = None,
    ) -> tuple[Truth, pd.DataFrame]:
        """`design` may be one with other columns."""
        truth, table = draw_from_prior(design or self.design, rng, given), self.sites.copy()
        in_input_order = truth.value[np.argsort(self.design.row)]
        table[self._label] = np.where(table[self._label].isna(), np.nan, in_input_order)
        table.attrs = {}  # no message about these numbers may point into the user's file
        return truth, table


def replicate_streams(seed: int, replicate: int) -> tuple[np.random.Generator, int]:
    """A generator for a replicate's data and a seed for its fits, whatever else is run."""
    rng = np.random.default_rng([seed, replicate])
    return rng, int(rng.integers(2**31))


@contextmanager
def recording(record: Callable[[str], object], *errors: type[Exception]) -> Iterator[None]:
    """Run one step of a study without its warnings. Any of `errors` is recorded, not raised."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesmethWarning)
        try:
            yield
        except errors as error:
            record(str(error))


def report(result: xr.Dataset, attrs: Mapping[str, Any], notes: list[str]) -> xr.Dataset:
    """Stamp a study, and warn of its failed replicates and of `notes`."""
    failure = result["failure"].transpose("method", "replicate").values
    if (failure != "").all():
        raise FitError(f"every replicate failed, the first because {failure[0, 0]}")
    failed = [
        f"{method} failed in {len(reasons)} of {len(row)} replicates, which its summaries leave "
        f"out; the first because {reasons[0]}"
        for method, row in zip(result["method"].values, failure, strict=True)
        if len(reasons := row[row != ""])
    ]
    for note in failed + notes:
        warn(note)
    return result.assign_attrs({**attrs, "warnings": json.dumps(failed + notes)})
