"""The public functions that give the evidence of a model that is not ours."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any

from bayesmeth._arguments import as_draws, as_seed, thread_count
from bayesmeth._errors import InputError
from bayesmeth.methods import as_method
from bayesmeth.methods.base import Estimator, Options, report

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike

    from bayesmeth._backends.estimators import Proposal
    from bayesmeth.results.evidence import Evidence


def evidence_of(
    model: Any,
    idata: Any = None,
    *,
    data: Any = None,
    method: str | Estimator = "bridge",
    draws: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
) -> Evidence:
    """The log marginal likelihood of any PyMC model or Stan program with continuous parameters.

    It is the integral of the model's density as written, with the Jacobians of all transforms.
    Stan's ``~`` statements are evaluated with the constants that Stan drops. A prior that is flat,
    or that a constraint cuts short without normalising it, brings a warning.

    Parameters
    ----------
    model
        A `pymc.Model`; or a Stan program, as text, as a path or as a `CmdStanModel`.
    idata
        Your draws of its posterior: InferenceData or a DataTree, a fit of cmdstanpy or stanli, or
        a dict of arrays by (chain, draw, ...). Without them it runs NUTS where the method needs it.
    data
        For Stan: a dict, or the path of a JSON file.
    method
        "bridge", "importance", "chib-jeliazkov", "advi", or your own estimator. A PyMC model also
        takes "stepping-stone", "smc", "nested" and "harmonic-mean".
    draws
        The size of the Monte Carlo sample, as in `evidence`.
    seed
        Fixes the result. By default one is drawn, and recorded.
    threads
        For Stan's chains and the runs of "smc". By default one a core.

    Examples
    --------
    >>> program = (
    ...     "data { real y; } parameters { real mu; } "
    ...     "model { mu ~ normal(0, 10); y ~ normal(mu, 1); }"
    ... )
    >>> round(bm.evidence_of(program, data={"y": 2}, seed=1).log_evidence, 1)
    -3.2
    """
    chosen = as_method("bridge" if method in ("pymc", "stan") else method)
    options = Options(draws=as_draws(draws), seed=as_seed(seed), threads=thread_count(threads))
    problem: Any
    if hasattr(model, "free_RVs"):
        from bayesmeth.problems.pymc_model import PymcProblem

        if data is not None:
            raise InputError("a PyMC model holds its own data; leave out `data`")
        problem, libraries = PymcProblem(model, idata, options), ("pymc", "pytensor")
    elif isinstance(getattr(model, "stan_file", model), str | PathLike):
        from bayesmeth.problems.stan_program import StanProblem

        problem, libraries = StanProblem(model, data, idata, options), ("stanli", "cmdstanpy")
    else:
        raise InputError(
            f"the model is a {type(model).__name__}; give a pymc.Model or a Stan program, or use "
            "`evidence` for a bayesmeth Model"
        )
    found = chosen.solve(problem)
    return report(found, chosen.name, settings={"draws": draws}, libraries=libraries)


def bridge_sampling(
    draws: ArrayLike,
    log_density: Callable[[np.ndarray], Any],
    *,
    proposal: Proposal | None = None,
    vectorized: bool = False,
    seed: int | None = None,
) -> Evidence:
    """The log of the integral of exp(`log_density`), from posterior draws, with its error.

    Parameters
    ----------
    draws
        An array by (chain, draw, parameter), (draw, parameter) or, for one parameter, (draw,), in
        the order sampled. A chain needs at least 100 draws.
    log_density
        Maps a vector of parameters to log prior + log likelihood with all constants, or to -inf
        outside the support.
    proposal
        Anything with `rvs` and `logpdf`, such as a frozen SciPy distribution. By default it is a
        normal fitted to the first half of each chain, and diagonal if there are fewer than 10 such
        draws for each parameter.
    vectorized
        True if `log_density` takes a matrix with a point in each row.
    seed
        Fixes the result. By default one is drawn, and recorded.

    Raises
    ------
    FitError
        If the proposal overlaps the posterior too little, or the draws do not follow `log_density`.

    Examples
    --------
    The integral of exp(-x² / 2) is the square root of 2π, whose logarithm is 0.92.

    >>> draws = np.random.default_rng(1).normal(size=4000)
    >>> round(bm.bridge_sampling(draws, lambda x: -x @ x / 2, seed=1).log_evidence, 2)
    0.92
    """
    from bayesmeth._estimators.draws import bridge_from_draws

    found = bridge_from_draws(draws, log_density, proposal, vectorized, seed := as_seed(seed))
    return report(replace(found, diagnostics={"seed": seed, **found.diagnostics}), "bridge")


def harmonic_mean(
    draws: ArrayLike, log_likelihood: Callable[[np.ndarray], Any], *, vectorized: bool = False
) -> Evidence:
    """The harmonic mean of the likelihood over posterior draws. It is unreliable, and warns so.

    Parameters
    ----------
    draws, vectorized
        As in `bridge_sampling`. The prior must be proper.
    log_likelihood
        Maps a vector of parameters to the log likelihood with all constants, without the prior.

    Examples
    --------
    With y = 2 from N(mean, 1) and a prior sd of 1,000, the true log evidence is -7.83.

    >>> draws = np.random.default_rng(1).normal(2, 1, size=4000)
    >>> found = bm.harmonic_mean(draws, lambda x: -((2 - x[0]) ** 2 + np.log(2 * np.pi)) / 2)
    >>> found.log_evidence > -4
    True
    """
    from bayesmeth._estimators.draws import harmonic_mean_from_draws

    return report(harmonic_mean_from_draws(draws, log_likelihood, vectorized), "harmonic-mean")
