"""Choosing a sampler. Each library is imported only when it is asked for."""

import shutil
from pathlib import Path

from bayesmeth._errors import FitError, InputError, suggest, warn
from bayesmeth._mcmc.guide import Guide
from bayesmeth._mcmc.layout import BLOCKS, Layout
from bayesmeth._mcmc.sampler import Sampler
from bayesmeth._mcmc.stan_data import stan_data

STAN_ENGINES = ("auto", "cmdstan", "stanli")
LIBRARIES = {"pymc": ("pymc", "pytensor"), "stanli": ("stanli",), "cmdstan": ("cmdstanpy",)}


def has_cmdstan() -> bool:
    """Whether cmdstanpy finds a CmdStan that holds the sources to compile against."""
    import cmdstanpy

    try:
        home = Path(cmdstanpy.cmdstan_path())
    except ValueError:
        return False
    return (home / "src").is_dir() and shutil.which("stanc", path=home / "bin") is not None


def choose_engine(method: str, engine: str) -> str:
    """Which of "pymc", "cmdstan" and "stanli" will run. A CmdStan that fails is not chosen."""
    if engine not in STAN_ENGINES:
        raise InputError(f"unknown Stan engine {engine!r}; {suggest(str(engine), STAN_ENGINES)}")
    if method == "pymc":
        return "pymc"
    if engine == "stanli":
        return engine
    if not has_cmdstan():
        if engine == "auto":
            return "stanli"
        raise InputError(
            "no CmdStan was found; run install_cmdstan, or set CMDSTAN to its folder, "
            "or use the engine 'stanli'"
        )
    from bayesmeth._mcmc.cmdstan_sampler import compiled_program

    try:
        compiled_program()
    except FitError as error:
        if engine != "auto":
            raise
        warn(f"Stan runs through stanli instead: {error}")
        return "stanli"
    return "cmdstan"


def make_sampler(engine: str, layout: Layout, guide: Guide) -> Sampler:
    if engine == "pymc":
        from bayesmeth._mcmc.pymc_sampler import PymcSampler

        return PymcSampler(layout, guide)
    if engine == "stanli":
        from bayesmeth._mcmc.stanli_sampler import StanliSampler

        return StanliSampler(stan_data(layout, guide))
    from bayesmeth._mcmc.cmdstan_sampler import CmdStanSampler, compiled_program

    sizes = zip(BLOCKS, layout.block_sizes, strict=True)
    shapes = {name: () if name == "z_intercept" else (size,) for name, size in sizes}
    return CmdStanSampler(compiled_program(), stan_data(layout, guide), shapes)
