"""Simulated regions like the paper's, with known truth."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesmeth._errors import InputError, suggest
from bayesmeth.io.paper import COVARIATES
from bayesmeth.io.positions import distance_indicators
from bayesmeth.model.tables import internal_values
from bayesmeth.terms import TERMS
from bayesmeth.terms.base import Places, Process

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
        The number of rows.
    effects
        Coefficients on the logit scale, by covariate; the others are zero. The default is
        ``{"CHG": 1.5, "CG": 3.0, "CODE": 1.5}``. `EXPR` is around 10,000, so give it a small one.
    intercept
        On the logit scale.
    depth
        Mean reads a site. Depth is negative binomial, so some sites have none.
    latent
        The process along the genome: "rw1", "ou" (with `decay`), "ar" (with `pacf`), "iid" for
        the independent term alone, or "none" for neither.
    precision
        Of that process. The default gives it a standard deviation of about 1 on each chromosome.
    decay
        Of "ou": the correlation over d bases is exp(-decay d).
    pacf
        Of "ar": its one to three partial autocorrelations.
    iid_precision
        Of the independent term; None leaves the term out.
    chromosomes
        The sites are shared evenly among this many independent chromosomes.
    seed
        Fixes the result. By default one is drawn, and recorded.

    Returns
    -------
    pandas.DataFrame
        The sites. The truth is in the columns `true_probability` and `true_latent` (the process
        along the genome), and in ``attrs["truth"]``.

    Examples
    --------
    >>> sites = bm.simulate(100, effects={"CG": 3}, latent="ou", seed=1)
    >>> len(sites), sites.attrs["truth"]["terms"]
    (100, ['CG'])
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
        paths = [_path(term, theta, *pair) for pair in zip(gaps, noises, strict=True)]
        process = np.concatenate(paths)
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


def _path(term: Process, theta: list[float], gaps: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """A walk is centred, since a fit's intercept takes up its mean too."""
    everywhere = np.ones(len(gaps), dtype=bool)
    nodes = term.nodes(
        Places(np.zeros(len(gaps), dtype=int), np.cumsum(gaps), everywhere), everywhere
    )
    path = term.from_normals(theta, nodes, noise)
    return path if term.stationary else path - path.mean()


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
