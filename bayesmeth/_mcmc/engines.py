"""Choosing a sampler. Each library is imported only when it is asked for."""

from bayesmeth._errors import FitError, InputError, suggest, warn
from bayesmeth._mcmc.guide import Preconditioner
from bayesmeth._mcmc.layout import Layout
from bayesmeth._mcmc.sampler import Sampler
from bayesmeth._mcmc.stan_data import parameter_shapes, stan_data

STAN_ENGINES = ("auto", "cmdstan", "stanli")
LIBRARIES = {"pymc": ("pymc", "pytensor"), "stanli": ("stanli",), "cmdstan": ("cmdstanpy",)}


def choose_engine(method: str, engine: str) -> str:
    """Which of "pymc", "cmdstan" and "stanli" will run. A CmdStan that fails is not chosen."""
    if engine not in STAN_ENGINES:
        raise InputError(f"unknown Stan engine {engine!r}; {suggest(str(engine), STAN_ENGINES)}")
    if method == "pymc":
        return "pymc"
    if engine == "stanli":
        return engine
    from bayesmeth._mcmc.cmdstan_sampler import compiled_program, find_cmdstan

    if engine == "auto" and find_cmdstan() is None:
        return "stanli"
    try:
        compiled_program(retry=engine != "auto")
    except FitError as error:
        if engine != "auto":
            raise
        warn(f"Stan runs through stanli instead: {error}")
        return "stanli"
    return "cmdstan"


def make_sampler(engine: str, layout: Layout, preconditioner: Preconditioner) -> Sampler:
    if engine == "pymc":
        from bayesmeth._mcmc.pymc_sampler import PymcSampler

        return PymcSampler(layout, preconditioner)
    if engine == "stanli":
        from bayesmeth._mcmc.stanli_sampler import StanliSampler

        return StanliSampler(stan_data(layout, preconditioner))
    from bayesmeth._mcmc.cmdstan_sampler import CmdStanSampler, compiled_program

    shapes = parameter_shapes(layout)
    return CmdStanSampler(compiled_program(), stan_data(layout, preconditioner), shapes)
