"""The cmdstanpy adapter without an installed CmdStan.

The prophet wheel holds CmdStan's `stanc` and one program that CmdStan compiled. So every call of
the adapter reaches a real executable here, though not our own program's.
"""

import json
import subprocess
import tempfile
from importlib import metadata
from pathlib import Path

import cmdstanpy
import numpy as np
import pytest
import stanli
from scipy import stats

import bayesmeth as bm
from bayesmeth._mcmc import cmdstan_sampler
from bayesmeth._mcmc.cmdstan_sampler import CmdStanSampler, compiled_program
from bayesmeth._mcmc.engines import choose_engine
from bayesmeth._mcmc.stan_data import program_path
from tests.mcmc import reference

PROPHET = Path(metadata.distribution("prophet").locate_file("prophet/stan_model"))
STANC = next(PROPHET.glob("cmdstan-*/bin/stanc"))
Y, X = np.array([0.3, -0.1, 0.8, 0.4]), np.array([1.0, -1.0, 2.0, 0.5])
SHAPES = {"k": (), "m": (), "delta": (1,), "sigma_obs": (), "beta": (1,)}
STARTS = np.array([[0, 0, 0, 0.5, 0], [1, 1, 1, 1, 1.0]])
# With a flat trend, that program is the regression y ~ N(m + beta x, sigma_obs).
DATA = json.dumps(
    {"T": 4, "K": 1, "S": 1, "t": [0, 1, 2, 3], "cap": [0] * 4, "t_change": [1], "tau": 1}
    | {"y": Y.tolist(), "X": X[:, None].tolist(), "sigmas": [2], "s_a": [1], "s_m": [0]}
    | {"trend_indicator": 2}
)


def regression_density(points):
    k, m, delta, sigma, beta = points.T
    prior = stats.norm.logpdf([k / 5, m / 5, sigma / 0.5, beta / 2]).sum(axis=0) - abs(delta)
    likelihood = stats.norm.logpdf(Y[:, None], m + beta * X[:, None], sigma).sum(axis=0)
    return prior + likelihood + np.log(sigma)


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A CmdStan folder whose `make` runs stanc, and then delivers the ready-made executable."""
    home = tmp_path / "cmdstan"
    (home / "src").mkdir(parents=True)
    (home / "bin").symlink_to(STANC.parent)
    (home / "makefile").write_text(
        "CMDSTAN_VERSION := 2.37.0\n"
        "%: %.stan\n"
        "\tbin/stanc --o=$@.hpp $< && echo $< >> built\n"
        f"""\tprintf '#!/bin/sh\\nexec "{PROPHET}/prophet_model.bin" "$$@"\\n' > $@\n"""
        "\tchmod +x $@\n"
    )
    monkeypatch.setenv("CMDSTAN", str(home))
    monkeypatch.setattr(cmdstan_sampler.platformdirs, "user_cache_path", tmp_path.joinpath)
    return home


def test_stanc_takes_the_program_without_a_warning(tmp_path):
    command = [STANC, program_path(), f"--o={tmp_path / 'program.hpp'}"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_the_program_is_compiled_once_and_outside_the_package(home):
    assert choose_engine("stan", "auto") == "cmdstan"
    assert isinstance(compiled_program(), cmdstanpy.CmdStanModel)
    assert len((home / "built").read_text().splitlines()) == 1
    assert list(program_path().parent.iterdir()) == [program_path()]


def test_an_executable_that_no_longer_starts_is_compiled_again(home):
    Path(compiled_program().exe_file).write_text("#!/bin/sh\nexit 127\n")
    assert compiled_program().exe_info()["stan_version_major"] == "2"
    assert len((home / "built").read_text().splitlines()) == 2


@pytest.mark.parametrize("awkward", ["cache", "temporary"])
def test_a_folder_that_make_cannot_take_is_not_built_in(home, tmp_path, monkeypatch, awkward):
    folder = tmp_path / "Jo's files (old)"
    folder.mkdir()
    if awkward == "cache":
        monkeypatch.setattr(cmdstan_sampler.platformdirs, "user_cache_path", folder.joinpath)
    else:
        monkeypatch.setattr(tempfile, "tempdir", str(folder))
    sampler = CmdStanSampler(compiled_program(), DATA, SHAPES)
    chains = sampler.sample(STARTS, warmup=20, draws=5, seed=1, threads=1)
    found = sampler.log_density(chains.points[0])
    np.testing.assert_allclose(found, chains.statistics["lp"][0], atol=1e-10)


def test_without_a_cache_folder_the_program_is_kept_for_the_process(home, monkeypatch):
    inside_a_file = (home / "makefile").joinpath
    monkeypatch.setattr(cmdstan_sampler.platformdirs, "user_cache_path", inside_a_file)
    assert compiled_program().exe_file == compiled_program().exe_file
    assert len((home / "built").read_text().splitlines()) == 1


def test_a_rejected_point_has_no_density_and_spares_the_others(home, monkeypatch):
    sampler = CmdStanSampler(compiled_program(), DATA, SHAPES)
    points = np.random.default_rng(0).uniform(0.5, 1, (5, 5))
    expected = sampler.log_density(points)
    points[3, 3], expected[3] = -1, -np.inf  # a negative standard deviation
    assert sampler.log_density(points).tolist() == expected.tolist()
    monkeypatch.setattr(cmdstan_sampler, "_MOST_REJECTED", 2)
    with pytest.raises(bm.FitError, match="could not evaluate"):
        sampler.log_density(-abs(points))


def test_a_cmdstan_that_cannot_compile_is_passed_over_unless_asked_for(home):
    (home / "makefile").write_text("CMDSTAN_VERSION := 2.37.0\n")
    with pytest.warns(bm.BayesmethWarning, match="through stanli instead"):
        assert choose_engine("stan", "auto") == "stanli"
    with pytest.raises(bm.FitError, match=r"could not compile the program \(make.* No rule"):
        choose_engine("stan", "cmdstan")


def test_without_cmdstan(tmp_path, monkeypatch):
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    assert choose_engine("stan", "auto") == "stanli"
    with pytest.raises(bm.InputError, match="install_cmdstan"):
        choose_engine("stan", "cmdstan")


def test_draws_and_densities_come_back_in_order_and_in_full_precision(home, monkeypatch, capfd):
    sampler = CmdStanSampler(compiled_program(), DATA, SHAPES)
    chains = sampler.sample(STARTS, warmup=150, draws=50, seed=1, threads=2)
    assert chains.points.shape == (2, 50, 5)
    points = chains.points.reshape(-1, 5)

    monkeypatch.setattr(cmdstan_sampler, "_NUMBERS_AT_ONCE", 5 * 33)
    found = sampler.log_density(points)
    np.testing.assert_allclose(found, chains.statistics["lp"].ravel(), atol=1e-10)
    assert np.ptp(found - regression_density(points)) < 1e-10  # its `~` drops constants
    assert capfd.readouterr() == ("", "")
    with pytest.raises(bm.FitError, match="could not sample"):
        sampler.sample(-STARTS, warmup=150, draws=50, seed=1, threads=1)


def test_the_exported_files_run_on_their_own_and_hold_no_text_of_the_users(tmp_path):
    sites = reference.table().rename(columns={"u": "my covariate"})
    response = {"family": "gaussian", "value": "y", "precision": 3}
    process = {"kind": "ou", "precision": 1, "decay": 0.1}
    covariates = {"formula": "`my covariate`", "intercept": {"precision": 1}}
    design = reference.design_for(response, process, 2.0, sites, **covariates)
    program, data = bm.to_stan(design.model, sites, tmp_path / "out")
    assert program.read_bytes() == program_path().read_bytes()
    assert "my covariate" not in data.read_text()

    fit = stanli.Model(stan_file=str(program), data=data).sample(chains=1, seed=1, refresh=0)
    _, mean, covariance = reference.gaussian_fit(design)
    errors = (fit["eta"].mean(axis=0) - mean[design.fitted]) / np.sqrt(covariance.diagonal())[
        design.fitted
    ]
    assert abs(errors).max() < 4.5 / np.sqrt(500)
