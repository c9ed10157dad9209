import pytest

from bayesmeth._mcmc.engines import has_cmdstan


@pytest.fixture(params=["pymc", "stanli", "cmdstan"])
def engine(request):
    if request.param == "cmdstan" and not has_cmdstan():
        pytest.skip("needs a real CmdStan")
    return request.param


@pytest.fixture
def uncompiled():
    """PyTensor runs its graphs in Python, which for a few evaluations beats compiling them."""
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield
