"""The public functions that set methods beside each other."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesmeth._arguments import as_draws, as_seed, check_hooks, one_of, thread_count, whole_number
from bayesmeth.api.models import fit, select
from bayesmeth.methods import BENCHMARKED, COMPARED, as_variants
from bayesmeth.methods.base import Estimator, Options
from bayesmeth.model.spec import Model, as_model

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def compare(
    model: Model | str | Path,
    sites: pd.DataFrame,
    *,
    methods: Iterable[str | Estimator] = COMPARED,
    terms: str | Iterable[str | Iterable[str]] | None = None,
    draws: int | None = None,
    engine: str = "auto",
    seed: int | None = None,
    threads: int | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> xr.Dataset:
    """The evidence by each method, with its error and its cost.

    Parameters
    ----------
    model
        A Model, a model file, or the name of a shipped model.
    sites
        A table with the model's columns, with one row for each site, in any order.
    methods
        Those of `evidence`, or your own estimators. A deterministic one may name a rule of
        integration, as in "laplace:ccd".
    terms
        A formula in place of the model's, or a list of covariate sets to weigh against each other,
        each a formula or a list of terms.
    draws, engine, seed, threads
        As in `evidence`, which gives the same numbers for the same seed.
    progress
        Called with the number of runs done and their total.

    Returns
    -------
    xarray.Dataset
        Over `method`: `log_evidence`, `se`, `converged`, `seconds`, and the `distance` from the
        method named by `reference`. A method that fails has NaN, and the reason in `failure`. One
        that cannot serve this kind of model is also marked in `applicable`. Pick a row with
        `by_method`.

        A list of sets adds the dimension `terms`, the `log_bayes_factor` against the first set, and
        each set's `probability` under equal prior odds.

        With "pymc" or "stan" among the methods it also has, over `parameter`, the posterior `mean`
        and `sd`, and against `marginal_reference` the `mean_shift`, `sd_ratio` and
        `kolmogorov_distance`.

    Examples
    --------
    >>> table = bm.compare("toy", pd.DataFrame({"y": [2]}), methods=["laplace", "exact"])
    >>> table.log_evidence.values.round(4), table.reference.item()
    (array([-7.8267, -7.8267]), 'exact')
    """
    from bayesmeth._backends.runs import STAN_ENGINES
    from bayesmeth.studies.comparison import compare_methods

    variants = as_variants(methods)
    one_of("engine", engine, STAN_ENGINES)
    check_hooks(None, progress)
    options = Options(
        draws=as_draws(draws), engine=engine, seed=as_seed(seed), threads=thread_count(threads)
    )
    return compare_methods(as_model(model), sites, terms, variants, options, progress)


def accuracy(
    model: Model | str | Path,
    sites: pd.DataFrame,
    *,
    truth: Mapping[str, float] | None = None,
    methods: Iterable[str | Estimator] = ("laplace", "ep", "exact"),
    replicates: int = 10,
    draws: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
) -> xr.Dataset:
    """How far each method's evidence is from a reference, over simulated responses.

    Parameters
    ----------
    model
        Each of its terms that is not in `always` is also left out in turn, for a Bayes factor.
    sites
        The design: positions, covariates and depths. Its responses are replaced, and may be absent.
    truth
        Values to simulate at, by the names that `fit` reports. Parameters not named are drawn from
        their priors in each replicate. A flat intercept must be named.
    methods
        As in `compare`. The reference is "exact", or without it "stan" or "pymc".
    replicates
        The number of simulated data sets.
    draws, threads
        As in `evidence`.
    seed
        A replicate's data depend on the seed and its number, and not on `methods`.

    Returns
    -------
    xarray.Dataset
        By `replicate` and `method`: `log_evidence`, `se`, `estimated_error`, `error` (against the
        reference), `converged`, `cpu_seconds` and `failure`. By `term` too: its `log_bayes_factor`,
        its `inclusion` at even prior odds with the other terms in, and the `_error` of each. By
        `method`: `bias`, its standard error `bias_se`, and `rmse`. Errors are NaN where the
        reference did not converge.

    Examples
    --------
    >>> design = pd.DataFrame({"x": np.linspace(-1, 1, 10)})
    >>> prior = {"precision": 1, "intercept": {"precision": 1}}
    >>> model = bm.Model("y ~ x", precision=1, covariates=prior)
    >>> found = bm.accuracy(model, design, methods=["laplace", "exact"], replicates=2, seed=1)
    >>> bool(bm.by_method(found, "laplace").rmse < 1e-6)  # Laplace is exact for Gaussian data.
    True
    """
    from bayesmeth.studies.accuracy import measure_accuracy

    variants, replicates = as_variants(methods), whole_number(replicates, "replicates", 1)
    options = Options(draws=as_draws(draws), threads=thread_count(threads))
    return measure_accuracy(
        as_model(model), sites, truth, variants, options, replicates, as_seed(seed)
    )


def calibration(
    model: Model | str | Path,
    sites: pd.DataFrame,
    *,
    target: str = "posterior",
    methods: Iterable[str] = ("laplace", "ep"),
    generator: Model | str | Path | None = None,
    replicates: int = 200,
    seed: int | None = None,
    threads: int | None = None,
) -> xr.Dataset:
    """Simulate responses from a prior, fit each set, and hold the answers against the truth.

    Parameters
    ----------
    model
        A Model, a model file, or the name of a shipped model.
    sites
        The design: positions, covariates and depths. Its responses are replaced, and may be absent.
    target
        "posterior" checks `fit`, by the rank of each true value among 400 draws. "inclusion" checks
        `select`, with the true terms drawn from the prior over models.
    methods
        For "posterior", those of `fit`, with a rule or strategy if wanted: "ep:eb", "laplace:full".
        For "inclusion", "laplace", and "ep" for a rescored search.
    generator
        The model to simulate from, if not `model`: to see what a wrong model does. It needs a
        proper intercept.
    replicates
        The number of simulated data sets, at least 20.
    threads
        As in `fit`.
    seed
        A replicate's data depend on the seed and its number, and not on `model` or `methods`.

    Returns
    -------
    xarray.Dataset
        It has `calibrated` by `method` (no test rejects, at 1% for all together), the tests'
        `p_value`, and `failure` by `replicate` and `method`.

        For "posterior", by `quantity`: each replicate's `rank` from 0 to 1, the `coverage` of
        central 95% intervals, and the `bias` in posterior standard deviations. The quantities are
        the parameters that both models have, the linear predictor at a random site, and the log
        likelihood.

        For "inclusion": each replicate's `inclusion` and `included` by `term`; by `bin` of
        probability, the `predicted` and `observed` shares of so many `cases`; and the `brier`
        score.

    Examples
    --------
    >>> design = pd.DataFrame({"x": np.linspace(-1, 1, 10)})
    >>> prior = {"precision": 1, "intercept": {"precision": 1}}
    >>> model = bm.Model("y ~ x", precision=1, covariates=prior)
    >>> found = bm.calibration(model, design, methods=["ep"], replicates=20, seed=1)
    >>> found.coverage.quantity.values.tolist()
    ['Intercept', 'x', '(fitted site)', '(log likelihood)']
    """
    from bayesmeth.results.studies import FEWEST_REPLICATES
    from bayesmeth.studies.calibration import EXPERIMENTS, calibrate

    one_of("target", target, EXPERIMENTS)
    variants = EXPERIMENTS[target].variants(methods)
    replicates = whole_number(replicates, "replicates", FEWEST_REPLICATES)
    model, seed = as_model(model), as_seed(seed)
    generator = model if generator is None else as_model(generator)
    infer = partial(fit if target == "posterior" else select, model, threads=thread_count(threads))
    return calibrate(target, model, generator, sites, infer, variants, replicates, seed)


def benchmark(
    names: str | Iterable[str] | None = None,
    *,
    methods: Iterable[str | Estimator] = BENCHMARKED,
    repeats: int = 3,
    draws: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    scheduler: Any = None,
    checkpoint: str | Path | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> xr.Dataset:
    """Run methods on problems whose evidence is known.

    Parameters
    ----------
    names
        Problems, such as "toy" or "1a", or the groups "generated" and "published". By default all.
        Published data are read from ``BAYESMETH_DATA`` or downloaded. A problem whose data cannot
        be had is left out, with a warning.
    methods
        As in `compare`.
    repeats
        The number of seeds for each method with Monte Carlo error.
    draws
        As in `evidence`.
    seed
        The seed of the first repeat. The others follow it.
    threads
        Runs go one at a time, so that their times hold, and each may use this many threads. By
        default it uses one.
    scheduler
        The address of a Dask scheduler, or a Client. Its workers then take the runs.
    checkpoint
        A file that keeps the finished runs. If it exists, the benchmark resumes from it.
    progress
        Called with the number of runs done and their total.

    Returns
    -------
    xarray.Dataset
        By `benchmark`, `method` and `repeat`: `log_evidence`, `se`, `error`, `seconds`,
        `converged`, `applicable` and `failure`. By `benchmark`: the `reference` and its
        `reference_se`. The attribute `left_out` names the problems without data.

    Examples
    --------
    >>> found = bm.benchmark("toy", methods=["laplace", "importance"], repeats=2, seed=1)
    >>> bool(abs(found.error).max() < 0.05)
    True
    """
    from bayesmeth._runtime.checkpoint import resumed_seed
    from bayesmeth.studies.benchmark import run_benchmarks
    from bayesmeth.studies.suite import chosen

    variants, repeats = as_variants(methods), whole_number(repeats, "repeats", 1)
    check_hooks(checkpoint, progress)
    options = Options(
        draws=as_draws(draws),
        seed=resumed_seed(seed, checkpoint),
        threads=1 if threads is None else thread_count(threads),
        check=False,
    )
    return run_benchmarks(
        chosen(names), variants, repeats, options, scheduler, checkpoint, progress
    )
