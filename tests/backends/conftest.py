import os
from pathlib import Path

import pytest

from bayesmeth._backends.cmdstan_sampler import find_cmdstan

FROM_CONDA = Path(os.environ.get("CMDSTAN_ENV", Path(__file__).parents[2] / ".cmdstan"))


@pytest.fixture
def cmdstan(monkeypatch):
    """The folder of a real CmdStan: that of `make cmdstan`, or else the user's own."""
    if (FROM_CONDA / ".installed").exists():
        monkeypatch.setenv("CMDSTAN", str(FROM_CONDA / "bin" / "cmdstan"))
    if (home := find_cmdstan()) is None:
        leave = pytest.fail if os.environ.get("BAYESMETH_NO_SKIPS") else pytest.skip
        leave("needs a real CmdStan: run `make cmdstan` with micromamba or conda on the path")
    return home


def _if_installed(request):
    if request.param == "cmdstan":
        request.getfixturevalue("cmdstan")
    return request.param


engine = pytest.fixture(_if_installed, params=["pymc", "stanli", "cmdstan"], name="engine")
stan = pytest.fixture(_if_installed, params=["stanli", "cmdstan"], name="stan")


@pytest.fixture
def uncompiled():
    """PyTensor runs its graphs in Python, which for a few evaluations beats compiling them."""
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture
def unoptimised():
    """PyTensor compiles as it does for users, but the C compiler spends no time on speed."""
    import pytensor

    with pytensor.config.change_flags(gcc__cxxflags="-O0"):
        yield
