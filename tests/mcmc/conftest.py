import pytest

from bayesmeth._mcmc.engines import has_cmdstan


def _if_installed(request):
    if request.param == "cmdstan" and not has_cmdstan():
        pytest.skip("needs a real CmdStan")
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
