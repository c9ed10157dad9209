"""The estimators that other libraries run: PyMC's SMC and ADVI, and dynesty's nested sampling."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.special import stdtrit

from bayesmeth._errors import FitError, NotApplicable
from bayesmeth._estimate import Estimate
from bayesmeth.problems.base import Problem

_SMC_RUNS, _SMC_DRAWS, _TRUSTED_SPREAD, _TRUSTED_BIAS = 8, 8000, 1.0, 0.1
_LIVE_POINTS, _MOST_CALLS, _FREEDOM, _PRIOR_DRAWS = 500, 3_000_000, 7.0, 2000
_ADVI_STEPS, _ADVI_RATES, _ELBO_DRAWS, _TRUSTED_GAIN = 600, (0.08, 0.02), 4000, 0.1


@contextmanager
def _running(library: str, problem: Problem) -> Iterator[None]:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except (RuntimeError, ArithmeticError, np.linalg.LinAlgError) as error:
        cause = " ".join(str(error).split())
        raise FitError(f"{library} failed ({cause:.200}); {problem.way_out}") from error


def by_smc(problem: Problem, rng: np.random.Generator) -> Estimate:
    """Independent runs each estimate the evidence, so their mean does, and their spread its error.

    PyMC tunes its moves on the particles themselves, which biases every run alike. The bias falls
    as one over their number, or a little slower, so runs with a quarter of them reveal it.
    """
    from bayesmeth._core.exact.sampler import log_mean, standard_error

    particles = max((problem.draws or _SMC_DRAWS) // _SMC_RUNS, 20 * problem.dim, 200)
    totals, fewer = (_smc_runs(problem, count, rng) for count in (particles, particles // 4))
    spread, se, notes = float(totals.std(ddof=1)), standard_error(totals), []
    rise = log_mean(totals) - log_mean(fewer)
    if abs(rise) > max(3 * math.hypot(se, standard_error(fewer)), 2 * _TRUSTED_BIAS):
        se = math.hypot(se, rise / 2)
        notes.append(
            f"the estimate of SMC moves by {abs(rise):.1f} nats with a quarter of the particles, "
            "so it is still biased; ask for more draws"
        )
    if not spread < _TRUSTED_SPREAD:
        notes.append(
            f"the runs of SMC differ by {spread:.1f} nats, so their mean is too low; ask for more "
            "draws"
        )
    return Estimate(
        log_mean(totals),
        se,
        converged=not notes,
        notes=notes,
        diagnostics={"runs": _SMC_RUNS, "particles": particles, "spread": spread},
    )


def _smc_runs(problem: Problem, particles: int, rng: np.random.Generator) -> np.ndarray:
    """The log evidence of each."""
    import pymc as pm

    from bayesmeth._backends.pymc_sampler import quiet

    settings: dict[str, Any] = {"chains": _SMC_RUNS, "cores": problem.options.threads}
    settings |= {"progressbar": False, "compute_convergence_checks": False}
    model, seed = problem.to_pymc(), int(rng.integers(1, 2**31))
    with quiet(), _running("PyMC's SMC", problem):
        idata = pm.sample_smc(particles, model=model, random_seed=seed, **settings)
    # Each run has a value for each of its stages, of which the last is the total.
    by_run = np.reshape(idata["sample_stats"]["log_marginal_likelihood"].values, (_SMC_RUNS, -1))
    stages = [np.hstack(list(each)).astype(float) for each in by_run]
    return np.array(
        [each[~np.isnan(each)][-1] if (each == each).any() else np.nan for each in stages]
    )


def by_nested(problem: Problem, rng: np.random.Generator) -> Estimate:
    """dynesty needs the prior's quantiles. Student distributions of its centre and width stand in
    for it, and the likelihood takes up the ratio of the two, which leaves the evidence as it is."""
    try:
        import dynesty
    except ImportError:
        raise NotApplicable(
            "the method 'nested' needs dynesty; install bayesmeth with its extra [nested]"
        ) from None
    low, centre, high = np.quantile(
        problem.sample_prior(_PRIOR_DRAWS, rng), [0.16, 0.5, 0.84], axis=0
    )
    scale, half = (high - low) / 2, (_FREEDOM + 1) / 2
    constant = math.lgamma(half) - math.lgamma(half - 0.5) - math.log(_FREEDOM * math.pi) / 2
    constant = problem.dim * constant - np.log(scale).sum()

    def log_likelihood(t: np.ndarray) -> float:
        stand_in = constant - half * np.log1p(t * t / _FREEDOM).sum()
        return float(problem.log_density(centre + scale * t) - stand_in)

    live = max(problem.draws // 10 if problem.draws else _LIVE_POINTS, 10 * problem.dim, 50)
    with _running("dynesty", problem):
        sampler = dynesty.NestedSampler(
            log_likelihood, lambda u: stdtrit(_FREEDOM, u), problem.dim, nlive=live, rstate=rng
        )
        sampler.run_nested(dlogz=0.1, maxcall=_MOST_CALLS, print_progress=False)
    results = sampler.results
    converged = bool(sampler.ncall < _MOST_CALLS)
    note = f"nested sampling was stopped after {_MOST_CALLS:,} evaluations; {problem.way_out}"
    return Estimate(
        float(results.logz[-1]),
        float(results.logzerr[-1]),
        converged=converged,
        notes=[] if converged else [note],
        diagnostics={
            "live_points": live,
            "evaluations": int(sampler.ncall),
            "dynesty": dynesty.__version__,
        },
    )


def by_advi(problem: Problem, rng: np.random.Generator) -> Estimate:
    """Mean-field ADVI. Each coordinate is first scaled by the Gaussian approximation, which leaves
    the family as it is and gives all the same step size. The last steps are averaged."""
    import pymc as pm

    from bayesmeth._backends.pymc_sampler import quiet

    centre, scale = problem.gaussian.mean, np.linalg.inv(problem.gaussian.cov).diagonal() ** -0.5
    seed, seen = int(rng.integers(1, 2**31)), list[np.ndarray]()

    def keep(approximation: Any, *_: Any) -> None:
        mean, rho = (
            approximation.groups[0].params_dict[name].get_value() for name in ("mu", "rho")
        )
        seen.append(np.array([mean, np.logaddexp(0.0, rho)]))

    with quiet(), _running("PyMC's ADVI", problem), _as_pymc(problem, centre, scale):
        advi = pm.ADVI(random_seed=seed, start_sigma={"u": np.ones(problem.dim)})
        for rate in _ADVI_RATES:
            optimiser, options = pm.adam(learning_rate=rate), {"mode": "FAST_COMPILE"}
            steps = _ADVI_STEPS * (1 + (rate == _ADVI_RATES[-1]))
            advi.fit(
                steps,
                score=True,  # Without it, PyMC 5 takes the same draw at every step.
                callbacks=[keep],
                progressbar=False,
                obj_optimizer=optimiser,
                compile_kwargs=options,
            )
    z = rng.standard_normal((problem.draws or _ELBO_DRAWS, problem.dim))

    def bounds(iterates: Sequence[np.ndarray]) -> np.ndarray:
        mean, sd = np.mean(iterates, axis=0)
        log_q = -(z**2 / 2 + np.log(sd * scale * math.sqrt(2 * math.pi))).sum(axis=1)
        return problem.log_density(centre + scale * (mean + sd * z)) - log_q

    last = seen[_ADVI_STEPS:]
    values, gain = (
        bounds(last),
        bounds(last[_ADVI_STEPS:]).mean() - bounds(last[:_ADVI_STEPS]).mean(),
    )
    notes = ["ADVI gives a lower bound of the log evidence, which can be many nats below it"]
    if not (converged := bool(abs(gain) < _TRUSTED_GAIN * math.sqrt(problem.dim))):
        notes.append(f"the bound was still changing, by {gain:.2g} nats")
    return Estimate(
        float(values.mean()),
        math.hypot(values.std() / math.sqrt(len(values)), gain / 2),
        converged=converged,
        notes=notes,
        diagnostics={"lower_bound": True, "steps": len(seen)},
    )


def _as_pymc(problem: Problem, centre: np.ndarray, scale: np.ndarray) -> Any:
    """A model of u, where x = centre + scale u."""
    import pymc as pm
    import pytensor.tensor as pt
    from pytensor.graph import Op

    class Slope(Op):
        itypes = otypes = [pt.dvector]

        def perform(self, node: Any, inputs: Sequence[Any], outputs: Any) -> None:
            outputs[0][0] = np.nan_to_num(scale * problem.gradient(centre + scale * inputs[0]))

    class Density(Op):
        itypes, otypes = [pt.dvector], [pt.dscalar]

        def perform(self, node: Any, inputs: Sequence[Any], outputs: Any) -> None:
            outputs[0][0] = np.asarray(problem.log_density(centre + scale * inputs[0]))

        def pullback(self, inputs: Sequence[Any], outputs: Any, grads: Sequence[Any]) -> Any:
            return [grads[0] * Slope()(inputs[0])]

        L_op: Any = pullback  # its name before PyTensor 3

    with pm.Model() as model:
        pm.Potential("density", Density()(pm.Flat("u", shape=problem.dim)))
    return model
