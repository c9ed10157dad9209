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

    `draws` has the shape (chain, draw, parameter), (draw, parameter) or, for one parameter,
    (draw,), in the order sampled. `log_density` takes a vector of parameters, or if `vectorized`
    a matrix with one in each row, and gives log prior + log likelihood with all constants, or
    -inf outside the support.

    `proposal` has `rvs` and `logpdf`, as a frozen SciPy distribution does. By default it is a
    normal fitted to the first half of each chain. Raises FitError if it overlaps the posterior
    too little, or if the draws do not follow `log_density`.
    """
    from bayesmeth._estimators.draws import bridge_from_draws

    found = bridge_from_draws(draws, log_density, proposal, vectorized, seed := as_seed(seed))
    return report(replace(found, diagnostics={"seed": seed, **found.diagnostics}), "bridge")


def harmonic_mean(
    draws: ArrayLike, log_likelihood: Callable[[np.ndarray], Any], *, vectorized: bool = False
) -> Evidence:
    """The harmonic mean of the likelihood over posterior draws. It is unreliable, and warns so.

    The arguments are as for `bridge_sampling`, but the function leaves out the prior, which must
    be proper.
    """
    from bayesmeth._estimators.draws import harmonic_mean_from_draws

    return report(harmonic_mean_from_draws(draws, log_likelihood, vectorized), "harmonic-mean")
